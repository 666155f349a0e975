"""``calibration="coef"`` on the paper's three samples, through the three models."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import sparse, special

from dcalreg import DCalATE, DCalLATE, DCalPLM, Tuning
from dcalreg.errors import CalibrationWarning, DataError, DCalWarning, OptionError
from dcalreg.estimators.coef import rotated

KINDS = ["ate", "plm", "binary plm", "late"]
# A fixed penalty is quicker, and so large that both programs have work to do.
QUICK = {"calibration": "coef", "n_folds": 3, "penalty": 0.15}


@pytest.fixture(autouse=True)
def no_unexpected_warnings():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        yield


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(3)
    n = 360
    X = np.column_stack([rng.normal(size=(n, 5)), np.eye(3)[rng.integers(3, size=n)]])
    z = (0.6 * X[:, 0] + 0.5 * X[:, 5] > rng.logistic(size=n)).astype(float)
    t = (3 * z - 1.5 + X[:, 1] > rng.logistic(size=n)).astype(float)
    d = X[:, 0] + X[:, 1] + rng.normal(size=n)
    return {"X": X, "z": z, "t": t, "d": d, "rest": X[:, 0] + X[:, 1] + rng.normal(size=n)}


def columns(data, kind):
    """Arrays whose true effect is 2."""
    t = data[{"ate": "z", "plm": "d", "binary plm": "z", "late": "t"}[kind]]
    arrays = {"y": 2 * t + data["rest"], "t": t, "X": data["X"]}
    return arrays | ({"z": data["z"]} if kind == "late" else {})


def model(kind, arrays, **options):
    return {"ate": DCalATE, "late": DCalLATE}.get(kind, DCalPLM)(*arrays.values(), **options)


def numbers(results):
    return np.r_[results.params, results.bse]


def spy(monkeypatch, name):
    """Record the arguments and the answer of each call of one of the estimator's steps."""
    calls, function = [], getattr(rotated, name)

    def recorded(*arguments, **options):
        calls.append((arguments, options, function(*arguments, **options)))
        return calls[-1][2]

    monkeypatch.setattr(rotated, name, recorded)
    return calls


def assert_finds_the_effect(results, truth=2.0):
    assert (np.abs(results.params - truth) < 3 * results.bse).all()
    assert (results.bse < 0.6).all()
    assert set(results.calibration["program"]) == {"outcome", "coef"}
    assert results.calibration["violation"].max() < 1e-6


@pytest.mark.parametrize("kind", KINDS)
def test_units_origins_and_sparsity_change_nothing(data, kind):
    arrays = columns(data, kind)
    results = model(kind, arrays).fit(calibration="coef", n_folds=3)
    assert_finds_the_effect(results)
    stretch = 50.0 if kind == "plm" else 1.0
    changed = arrays | {
        "y": 1e4 * arrays["y"] - 3e5,
        "t": stretch * arrays["t"] + 7 * (kind == "plm"),
        "X": arrays["X"] * np.geomspace(1e-4, 1e5, 8) * (-1) ** np.arange(8) + 40,
    }
    other = model(kind, changed).fit(calibration="coef", n_folds=3)
    np.testing.assert_allclose(numbers(other) * stretch / 1e4, numbers(results), rtol=1e-5)
    stored = model(kind, arrays | {"X": sparse.csr_array(arrays["X"])}).fit(
        calibration="coef", n_folds=3
    )
    np.testing.assert_allclose(numbers(stored), numbers(results), rtol=1e-5)


@pytest.mark.parametrize(
    ("kind", "column", "sign"),
    [("ate", "t", -1), ("binary plm", "t", -1), ("late", "t", -1), ("late", "z", 1)],
)
@pytest.mark.parametrize("link", ["logit", "probit"])
def test_swapping_arms(data, kind, column, sign, link):
    arrays = columns(data, kind)
    results, swapped = (
        model(kind, each, link=link).fit(**QUICK)
        for each in (arrays, arrays | {column: 1 - arrays[column]})
    )
    assert "optimal" in set(results.calibration.query("program == 'coef'")["status"])
    np.testing.assert_allclose(numbers(swapped) * [sign, 1], numbers(results), rtol=1e-6)


def test_each_row_takes_each_role_and_clusters_stay_whole(data, monkeypatch):
    calls, cluster = spy(monkeypatch, "draw_rotations"), np.arange(360) // 4
    model("ate", columns(data, "ate"), cluster=cluster).fit(calibration="coef", n_folds=3, n_rep=2)
    rotations = calls[0][2]
    roles = np.array([[each.training, each.auxiliary, each.main] for each in rotations])
    assert (roles.sum(axis=0) == 2).all()
    assert (roles.sum(axis=1) == 1).all()
    assert (roles[..., ::4].repeat(4, axis=-1) == roles).all()
    for each in rotations:
        labels = each.split.validation.labels
        assert (labels[::4].repeat(4) == labels).all()


def test_a_main_sample_is_calibrated_without_its_outcomes(data, monkeypatch):
    rotations, programs = spy(monkeypatch, "draw_rotations"), spy(monkeypatch, "_calibrate_arm")
    arrays = columns(data, "ate")
    model("ate", arrays).fit(calibration="coef", n_folds=3)
    main = rotations[0][2][0].main
    model("ate", arrays | {"y": arrays["y"] + main * data["d"] ** 2}).fit(
        calibration="coef", n_folds=3
    )
    (before, _, first), (after, _, second) = programs[1], programs[7]
    np.testing.assert_allclose(before[1].fitted, after[1].fitted, atol=1e-10)
    np.testing.assert_allclose(first.corrections[0].values, second.corrections[0].values, atol=1e-8)
    np.testing.assert_allclose(first.coef.values, second.coef.values, atol=1e-8)


def test_the_effect_is_the_mean_of_the_reported_terms(data):
    arrays = columns(data, "ate")
    results = model("ate", arrays).fit(**QUICK)
    y, t, weights = arrays["y"], arrays["t"], np.ravel(results.weights)
    without, within = results.nuisance.filter(like="calibrated").to_numpy().T
    terms = within - without + weights * np.where(t == 1, y - within, without - y)
    assert results.params.iloc[0] == pytest.approx(terms.mean())
    np.testing.assert_allclose(np.ravel(results.influence), terms - terms.mean(), atol=1e-10)
    sample = model("ate", arrays).fit(**QUICK, target="sample")
    noise = terms - (within - without)
    np.testing.assert_allclose(np.ravel(sample.influence), noise - noise.mean(), atol=1e-10)


def test_the_linear_estimate_has_the_papers_form(data, monkeypatch):
    fits, programs = spy(monkeypatch, "train"), spy(monkeypatch, "_calibrate_linear")
    arrays = columns(data, "plm")
    results = model("plm", arrays).fit(**QUICK)
    y, t, estimates = arrays["y"], arrays["t"], []
    for (outcome, _), (arguments, _, solved) in zip(fits[0][2], programs, strict=True):
        main, residual = arguments[4].main, solved.coef.values
        start = outcome.prediction.beside[0, 0] / t.std()
        left = (y - start * (t - t.mean()) - outcome.index)[main] - solved.corrections[0].values
        estimates.append(start + np.mean(residual * left) / np.mean(residual**2))
    assert results.params.iloc[0] == pytest.approx(np.mean(estimates))


def test_the_late_balances_the_products_of_both_fits(data, monkeypatch):
    programs, arrays = spy(monkeypatch, "_calibrate_arm"), columns(data, "late")
    model("late", arrays).fit(calibration="coef", n_folds=3, penalty=0.05)
    X = np.column_stack([np.ones(360), (data["X"] - data["X"].mean(0)) / data["X"].std(0)])
    for (_, arm, _, _, rotation, _), _, solved in programs:
        main, members = rotation.main, arm.members[rotation.main]
        (y, t), residual = arm.fitted[:, main], -np.ones(120)
        residual[members] += solved.coef.values
        factors = [np.ones(120), t * (1 - t), t, 1 - t, t * (1 - t) * (y - arrays["y"].mean())]
        tests = [factor[:, None] * X[main] for factor in factors]
        tests = np.column_stack([*tests, *(each.values for each in solved.corrections)])
        eta = np.sqrt((1 / members.mean() - 1) * np.log(45) / 120)
        assert (np.abs(residual @ tests) / 120 <= eta * np.sqrt((tests**2).mean(0)) + 1e-6).all()


@pytest.mark.parametrize("kind", KINDS)
def test_always_columns_are_balanced_exactly_under_sampling_weights(data, kind):
    arrays, sampling = columns(data, kind), np.random.default_rng(0).uniform(0.5, 2, 360)
    frame = pd.DataFrame(arrays["X"], columns=list("abcdefgh"))
    results = model(kind, arrays | {"X": frame}, always=["a"], weights=sampling).fit(**QUICK)
    assert_finds_the_effect(results)
    weights, tests = np.ravel(results.weights), np.stack([np.ones(360), frame["a"]])
    residuals = [weights] if "plm" in kind else [weights * (data["z"] == a) - 1 for a in (0, 1)]
    np.testing.assert_allclose(tests * sampling @ np.transpose(residuals) / 360, 0, atol=1e-6)


@pytest.mark.parametrize("kind", ["ate", "plm"])
@pytest.mark.parametrize(
    "options",
    [
        *({"penalty": rule} for rule in ("cv1se", "plugin", "sqrt", 0)),
        {"penalty": 0.05, "l1_ratio": 0.5, "n_rep": 3},
    ],
    ids=str,
)
def test_every_penalty(data, kind, options):
    results = model(kind, columns(data, kind)).fit(calibration="coef", n_folds=3, **options)
    assert_finds_the_effect(results)
    assert abs(np.mean(np.ravel(results.influence))) < 1e-10


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_outcome_families(data, family, monkeypatch):
    rng, index = np.random.default_rng(1), 0.7 * data["X"][:, 0]
    y = rng.poisson(np.exp(index)) if family == "poisson" else rng.binomial(1, special.expit(index))
    samples, programs = spy(monkeypatch, "_main_sample"), spy(monkeypatch, "_calibrate_arm")
    results = DCalATE(y, data["z"], data["X"], family=family).fit(calibration="coef", n_folds=3)
    assert_finds_the_effect(results, truth=0.0)
    for (arguments, _, sample), (arm_arguments, _, _) in zip(samples, programs, strict=True):
        mean = arm_arguments[1].fitted[0, arguments[3].main]
        slope = mean if family == "poisson" else mean * (1 - mean)
        np.testing.assert_allclose(sample.factors[0], slope)


def test_one_sided_noncompliance(data):
    t = data["t"] * data["z"]
    results = DCalLATE(2 * t + data["rest"], t, data["X"], data["z"]).fit(**QUICK)
    assert_finds_the_effect(results)


def test_groups_are_fitted_apart(data):
    arrays, group = columns(data, "plm"), np.arange(360) % 2
    results = model("plm", arrays, by=group).fit(**QUICK)
    alone = model("plm", {name: each[group == 1] for name, each in arrays.items()}).fit(**QUICK)
    assert results.params.iloc[1] == pytest.approx(alone.params.iloc[0])


@pytest.mark.parametrize(
    ("kind", "constant", "value"),
    [
        *((kind, "balance_tolerance", 0.7) for kind in ("ate", "plm")),
        *((kind, "outcome_tolerance", 0.6) for kind in ("ate", "plm")),
        *((kind, "outcome_bound", 0.1) for kind in ("ate", "plm")),
        ("ate", "trim", 0.3),
        ("ate", "max_weight", 3.0),
        ("plm", "max_weight", 1.5),
    ],
)
def test_each_constant_acts(data, kind, constant, value):
    warnings.simplefilter("ignore", DCalWarning)
    fitted, options = model(kind, columns(data, kind)), QUICK | {"penalty": 0.4}
    changed = fitted.fit(**options, tuning=Tuning(**{constant: value}))
    assert abs(changed.params.iloc[0] - fitted.fit(**options).params.iloc[0]) > 1e-5


def test_trim_is_refused_in_the_linear_model(data):
    with pytest.raises(OptionError, match="trim"):
        model("plm", columns(data, "plm")).fit(**QUICK, tuning=Tuning(trim=0.1))


def test_infeasibility_warns_and_keeps_the_initial_weights(data):
    with pytest.warns(CalibrationWarning, match="coef calibration .* infeasible"):
        results = model("ate", columns(data, "ate")).fit(**QUICK, tuning=Tuning(max_weight=1.1))
    chance = results.nuisance.iloc[:, 0]
    expected = 1 / np.where(data["z"] == 1, chance, 1 - chance)
    np.testing.assert_allclose(np.ravel(results.weights), expected)


@pytest.mark.parametrize(("n_controls", "noted"), [(30, False), (31, True)])
def test_the_summary_notes_samples_with_fewer_rows_than_controls(n_controls, noted):
    rng = np.random.default_rng(0)
    wide = DCalATE(rng.normal(size=90), np.arange(90) % 2, rng.normal(size=(90, n_controls)))
    assert ("seldom" in str(wide.fit(**QUICK).summary())) == noted
    assert "seldom" not in str(wide.fit().summary())


@pytest.mark.parametrize(("n_controls", "noted"), [(30, False), (31, True)])
def test_that_note_goes_by_the_smallest_group(n_controls, noted):
    rng, rows = np.random.default_rng(0), np.arange(240)
    y, X = rng.normal(size=240), rng.normal(size=(240, n_controls))
    grouped = DCalATE(y, rows % 2, X, by=rows < 90)
    assert ("seldom" in str(grouped.fit(**QUICK).summary())) == noted


def test_too_little_data_is_refused(data):
    y, X, rows = data["rest"], data["X"], np.arange(360)
    with pytest.raises(DataError, match=r"too few rows where t=True .* three samples has 4"):
        DCalATE(y, rows < 12, X).fit(calibration="coef", n_folds=3)
    with pytest.raises(DataError, match=r"10 unpenalised coefficients, but only 8 rows"):
        DCalPLM(y[:24], data["d"][:24], X[:24]).fit(calibration="coef", n_folds=3, penalty=0)
    with pytest.warns(DCalWarning), pytest.raises(DataError, match="too few clusters"):
        DCalPLM(y, data["d"], X, cluster=rows % 4).fit(calibration="coef", n_folds=3)
    with pytest.raises(DataError, match="constant in one of the three samples"):
        DCalPLM(y, np.where(rows < 2, rows + 1, 0), X).fit(calibration="coef", n_folds=3)
