"""Kinds of everyday data on which least squares is right, in all four models."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.special import expit

from dcalreg import DCal, DCalATE, DCalLATE, DCalPLIV, DCalPLM, OverlapWarning
from dcalreg.simulate import Sample
from dcalreg.simulate.least_squares import least_squares

MODELS = ["plm", "ate", "late", "pliv"]


def standard(values):
    return (values - values.mean()) / values.std()


def confounded(kind, confounder, rng):
    """The outcome, treatment and any instrument, for an effect of 1."""
    n, error = confounder.size, rng.normal(size=confounder.size)
    first = confounder + rng.normal(size=n)
    if kind in ("ate", "late"):
        first = 1.0 * (rng.random(n) < expit(0.7 * confounder))
    t = first
    if kind == "late":
        t = 1.0 * (3 * first - 1.5 + 0.6 * error > 0.5 * rng.normal(size=n))
    elif kind == "pliv":
        t = first + 0.5 * error + rng.normal(size=n)
    return t + 2 * confounder + error, t, first if kind in ("late", "pliv") else None


def fit(kind, y, t, X, z, options=None, **roles):
    model = {"plm": DCalPLM, "ate": DCalATE, "late": DCalLATE, "pliv": DCalPLIV}[kind]
    return model(y, t, X, *([] if z is None else [z]), **roles).fit(**options or {})


def assert_like_least_squares(results, y, t, X, z, cluster=None, within=1.5):
    sample = Sample(y=y, t=t, X=X, z=z, cluster=cluster, truth={"effect": 1.0})
    estimate, error = least_squares(sample)["effect"]
    assert abs(results.params.iloc[0] - estimate) < within * error
    assert 0.7 < results.bse.iloc[0] / error < 1.5


def collinear(kind, n, rng):
    if kind == "quartic":
        year = rng.integers(1990, 2020, n).astype(float)
        centred = standard(year)
        return year[:, None] ** np.arange(1, 5), standard(centred**2 + centred**3 - centred**4 / 3)
    gap = rng.normal(size=n)
    parts = rng.normal(1e6, 1e5, (n, 2))
    if kind == "difference":
        return np.column_stack([parts[:, 0], parts[:, 0] + gap]), gap
    return np.column_stack([parts, parts.sum(axis=1) + 100 * gap]), gap


@pytest.mark.parametrize("kind", MODELS)
@pytest.mark.parametrize("controls", ["quartic", "difference", "total"])
@pytest.mark.parametrize("layout", ["tall", "cross-fitted", "wide", "sparse"])
def test_nearly_collinear_controls(kind, controls, layout):
    rng = np.random.default_rng(1)
    X, confounder = collinear(controls, 400, rng)
    y, t, z = confounded(kind, confounder, rng)
    given, options = X, {"n_folds": 5, "n_rep": 1} if layout != "tall" else {}
    if layout == "wide":
        given = np.hstack([rng.normal(size=(400, 200)), X, rng.normal(size=(400, 220))])
    elif layout == "sparse":
        others = sparse.random_array((400, 420), density=0.2, rng=rng)
        given = sparse.hstack([others, sparse.csc_array(X)])
    results = fit(kind, y, t, given, z, options)
    assert_like_least_squares(results, y, t, X, z, within=1.5 if given is X else 2.5)
    assert len(results.balance_table()) == given.shape[1]


def test_unpenalised_powers_of_a_year_are_least_squares_exactly():
    rng = np.random.default_rng(2)
    X, confounder = collinear("quartic", 500, rng)
    y, t, _ = confounded("plm", confounder, rng)
    raw, centred = (
        DCalPLM(y, t, each, always=".").fit() for each in (X, standard(X[:, :1]) ** [1, 2, 3, 4])
    )
    np.testing.assert_allclose(raw.summary_frame(), centred.summary_frame(), rtol=1e-5, atol=1e-9)


def test_the_path_crosses_a_plateau():
    """Neither of two correlated controls predicts much alone, and no direction counts as weak."""
    rng = np.random.default_rng(3)
    first, gap, noise = rng.normal(size=(3, 5000))
    X = np.column_stack([first, first + 0.35 * gap, rng.normal(size=5000)])
    results = DCalPLM(30 * X[:, 2] + gap + noise, rng.normal(size=5000), X).fit(method="dml")
    assert results.nuisance_loss["loss"]["y"] < 1.03


@pytest.mark.parametrize("kind", MODELS)
@pytest.mark.parametrize("how", ["default", "always", "cross-fitted", "given folds", "sparse"])
def test_a_factor_nested_in_the_clusters(kind, how):
    rng = np.random.default_rng(4)
    unit = np.arange(960) // 16
    X = np.column_stack([rng.normal(size=960), np.eye(60)[unit][:, 1:]])
    y, t, z = confounded(kind, standard(rng.normal(size=60)[unit] + 0.5 * X[:, 0]) * 0.7, rng)
    roles = {"cluster": unit, "always": list(range(1, 60)) if how == "always" else None}
    options = {"cross-fitted": {"n_rep": 1}, "given folds": {"folds": unit % 5}}.get(how)
    with warnings.catch_warnings(action="ignore", category=OverlapWarning):
        results = fit(
            kind, y, t, sparse.csc_array(X) if how == "sparse" else X, z, options, **roles
        )
    assert_like_least_squares(results, y, t, X, z, unit)


def test_nested_dummies_equal_absorbing_them_among_many_controls():
    rng = np.random.default_rng(5)
    unit, X = np.arange(300) // 3, rng.normal(size=(300, 150))
    y, t, _ = confounded("plm", rng.normal(size=100)[unit] + X[:, 0], rng)
    absorbed = DCalPLM(y, t, X, absorb=unit, cluster=unit).fit(n_rep=1)
    dummies = DCalPLM(y, t, np.hstack([X, np.eye(100)[unit]]), cluster=unit).fit(n_rep=1)
    assert dummies.params.iloc[0] == pytest.approx(absorbed.params.iloc[0], abs=1e-6)
    assert dummies.bse.iloc[0] == pytest.approx(absorbed.bse.iloc[0], rel=0.01)


def test_a_learner_sees_every_level_of_a_nested_factor():
    from sklearn.linear_model import Ridge

    rng = np.random.default_rng(6)
    unit = np.arange(600) // 10
    X = np.eye(60)[unit]
    y, t, _ = confounded("plm", rng.normal(size=60)[unit], rng)
    learners = {"outcome_learner": Ridge(0.1), "treatment_learner": Ridge(0.1)}
    results = DCalPLM(y, t, X, cluster=unit).fit(method="dml", **learners)
    assert_like_least_squares(results, y, t, X, None, unit)
    assert "folds split its groups" in " ".join(str(results.summary()).split())


@pytest.mark.parametrize("clusters", ["market-year", "firm"])
def test_clusters_that_cross_the_fixed_effects_let_no_noise_through(clusters):
    rng = np.random.default_rng(7)
    worker, X = np.arange(400) // 2, rng.normal(size=(400, 150))
    groups = worker // 4 * 2 + np.arange(400) % 2
    if clusters == "firm":
        groups = rng.integers(50, size=400)
    results = DCalPLM(*rng.normal(size=(2, 400)), X, absorb=worker, cluster=groups).fit(n_rep=1)
    assert results.nuisance_loss["n_selected"].max() < 15


def test_many_small_groups_share_their_levels_between_the_arms():
    errors = []
    for rng in map(np.random.default_rng, range(12)):
        group = np.arange(480) // 8
        X = np.eye(60)[group][:, 1:]
        y, t, _ = confounded("ate", rng.normal(size=60)[group], rng)
        with warnings.catch_warnings(action="ignore", category=OverlapWarning):
            ours = DCalATE(y, t, X).fit().params.iloc[0]
        errors.append([ours, least_squares(Sample(y=y, t=t, X=X, truth={"a": 1}))["a"][0]])
    ours, ols = np.sqrt(np.mean((np.array(errors) - 1) ** 2, axis=0))
    assert ours < 1.4 * ols


@pytest.mark.parametrize("kind", MODELS)
@pytest.mark.filterwarnings("ignore::dcalreg.DCalWarning")
def test_the_seed_does_not_decide_with_few_unequal_clusters(kind):
    rng = np.random.default_rng(8)
    firm = np.unique(np.floor(24 * rng.random(1200) ** 3), return_inverse=True)[1]
    X = rng.normal(size=(24, 4))[firm] + rng.normal(size=(1200, 4))
    y, t, z = confounded(kind, 0.6 * X[:, 0], rng)
    y = y + rng.normal(size=24)[firm] * (1 + X[:, 1])
    fits = [fit(kind, y, t, X, z, {"random_state": seed}, cluster=firm) for seed in range(4)]
    assert np.std([each.params.iloc[0] for each in fits]) < 0.1 * fits[0].bse.iloc[0]


@pytest.mark.parametrize("penalty", ["plugin", "sqrt"])
def test_the_self_tuned_penalties_count_clusters(penalty):
    rng = np.random.default_rng(9)
    row = np.repeat(np.arange(100), 8)
    y, t, X = rng.normal(size=100)[row], rng.normal(size=100)[row], rng.normal(size=(100, 40))[row]
    results = DCalPLM(y, t, X, cluster=row).fit(penalty=penalty, n_rep=1)
    assert results.nuisance_loss["n_selected"].max() < 1


def test_repeats_follow_the_clusters_and_not_the_rows():
    rng = np.random.default_rng(10)
    data = pd.DataFrame(rng.normal(size=(40, 22))).add_prefix("x").loc[np.arange(1200) % 40]
    summary = DCal.from_formula("x0 ~ x1 | .", data, cluster=data.index.to_numpy()).fit().summary()
    assert "10 repeats" in str(summary)


def test_a_rare_dummy_leaves_the_reported_fits_in_the_users_units():
    rng = np.random.default_rng(11)
    X = np.column_stack([rng.normal(size=300), np.arange(300) < 4])
    y, t, _ = confounded("plm", X[:, 0] + 3 * X[:, 1], rng)
    results = DCalPLM(y + 100, t, X).fit()
    design = np.column_stack([np.ones(300), X])
    for name, values in (("y", y + 100), ("t", t)):
        expected = design @ np.linalg.lstsq(design, values)[0]
        np.testing.assert_allclose(results.nuisance[f"E[{name}]"], expected, atol=0.15)
    np.testing.assert_allclose(results.balance_table()["before"], np.corrcoef(t, X.T)[0, 1:])


def test_the_plugin_penalty_finds_strong_controls_among_few_clusters():
    rng = np.random.default_rng(12)
    X = rng.normal(size=(300, 70))
    y, t, _ = confounded("plm", X[:, :4].sum(axis=1), rng)
    results = DCalPLM(y, t, X, cluster=np.arange(300) % 30).fit(penalty="plugin", n_rep=1)
    assert results.selected["t"].loc[["x1", "x2", "x3", "x4"]].min() == 1
