"""``learner="auto"`` and the specification check, on an outcome and a treatment that are curved."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn.linear_model import LogisticRegression

import dcalreg
from dcalreg import DCal, OptionError, SpecificationWarning

N = 2000
EFFECTS = {"ate": "t", "plm": "d", "late": "[took ~ t]", "pliv": "[dose ~ d]"}


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.uniform(-2, 2, (N, 5)), columns=list("abcfg"))
    bend = frame.a.abs() - 1 + 0.5 * (frame.b > 0) * frame.c
    frame["unit"], frame["half"] = np.arange(N) // 5, np.arange(N) % 2
    frame["w"], frame["e"] = rng.uniform(1, 3, N), rng.normal(size=N)
    frame["t"], frame["d"] = (rng.random(N) < expit(bend)) * 1, bend + rng.normal(size=N)
    frame["took"] = (3 * frame.t - 1.5 + frame.e > 0) * 1
    frame["dose"] = frame.d + frame.e
    frame["curved"], frame["straight"] = 3 * bend + frame.e, frame.a + frame.e
    frame["sick"] = (rng.random(N) < expit(2 * bend)) * 1
    frame["visits"] = rng.poisson(np.exp(bend))
    frame["level"] = np.digitize(bend + rng.logistic(size=N), [-0.7, 0.7])
    return frame


def model(data, kind="ate", outcome="curved", **roles):
    """The true effect is 0."""
    return DCal.from_formula(f"{outcome} ~ {EFFECTS[kind]} | a + b + c + f + g", data, **roles)


@pytest.mark.parametrize("kind", EFFECTS)
def test_the_check_foretells_the_shift_that_auto_makes(data, kind):
    with pytest.warns(SpecificationWarning, match=r"'a'.*learner=.auto.") as seen:
        plain = model(data, kind).fit()
    auto = model(data, kind).fit(learner="auto")
    assert len(seen) == 1 and "too simple" in str(plain.summary())
    assert plain.tvalues.iloc[0] > 6 and abs(auto.tvalues.iloc[0]) < 3
    assert_allclose(plain.specification["shift"], auto.params - plain.params, rtol=0.2)
    unchecked = model(data, kind).fit(check_specification=False)
    assert unchecked.summary_frame().equals(plain.summary_frame())
    assert not hasattr(unchecked, "specification") and not hasattr(auto, "specification")


@pytest.mark.parametrize("kind", EFFECTS)
def test_a_formula_that_is_right_gets_a_quiet_line_and_loses_nothing(data, kind):
    plain, auto = (model(data, kind, "straight").fit(learner=each) for each in ("lasso", "auto"))
    assert "Specification: no clear shift" in str(plain.summary())
    assert abs(plain.specification["shift"].iloc[0]) < plain.bse.iloc[0]
    assert abs(auto.params - plain.params).iloc[0] < 1.5 * plain.bse.iloc[0]


def test_curves_that_do_not_confound_raise_no_alarm(data):
    randomised = data.assign(t=np.random.default_rng(1).integers(2, size=N))
    assert model(randomised).fit().specification["std err"].iloc[0] > 0


@pytest.mark.parametrize(
    ("kind", "roles", "options"),
    [
        ("ate", {"estimand": "att", "cluster": "unit"}, {"target": "sample"}),
        ("ate", {"estimand": "atu", "weights": "w", "link": "probit"}, {"penalty": "plugin"}),
        ("ate", {"by": "half", "always": "."}, {}),
        ("ate", {"outcome": "sick"}, {"n_folds": 3, "n_rep": 2}),
        ("ate", {"outcome": "visits", "family": "poisson"}, {"cov_type": "HC3"}),
        ("ate", {}, {"method": "tmle"}),
        ("ate", {}, {"treatment_learner": LogisticRegression()}),
        ("late", {"weights": "w", "cluster": "unit"}, {}),
        ("plm", {"absorb": "unit", "cluster": "unit"}, {}),
        ("pliv", {"absorb": ["unit", "half"], "weights": "w"}, {"n_folds": 5}),
    ],
)
def test_auto_goes_with_the_other_options(data, kind, roles, options):
    results = model(data, kind, **roles).fit(learner="auto", **options)
    assert (results.tvalues.abs() < 3.2).all()
    assert ("boosting" in set(results.nuisance_loss["learner"])) == ("absorb" not in roles)


def test_several_levels_and_their_means(data):
    formula = "curved ~ C(level) | a + b + c"
    with pytest.warns(SpecificationWarning):
        plain = DCal.from_formula(formula, data, estimand="means").fit()
    auto = DCal.from_formula(formula, data, estimand="means").fit(learner="auto")
    assert_allclose(auto.params, data.curved.mean(), atol=0.15)
    assert_allclose(plain.params + plain.specification["shift"], auto.params, atol=0.15)


def test_what_a_stack_reports(data, tmp_path):
    results = model(data).fit(outcome_learner="auto")
    losses = results.nuisance_loss.loc["curved | t=1"].set_index("learner")
    assert list(losses.index) == ["stack", "lasso", "basis lasso", "boosting"]
    assert losses["share"].iloc[1:].sum() == pytest.approx(1)
    assert losses["loss"]["stack"] <= losses["loss"].min() + 1e-9 < 0.6 * losses["loss"]["lasso"]
    assert results.nuisance_loss.loc["t=1", "learner"] == "lasso"
    assert list(results.balance_table().index) == list("abcfg")
    results.save(tmp_path / "auto.dcal")
    assert dcalreg.load(tmp_path / "auto.dcal").nuisance_loss.equals(results.nuisance_loss)


def test_the_weights_balance_the_curve_and_the_fitted_outcome(data):
    results = model(data).fit(learner="auto")
    weights = results.weights * data.t
    for values in (data.a.abs(), results.nuisance["E[curved | t=1]"]):
        assert abs(np.average(values, weights=weights) - values.mean()) < 0.01 * values.std()


def test_auto_ignores_units_and_workers(data):
    from joblib import parallel_config

    first = model(data, "plm").fit(learner="auto")
    with parallel_config("threading"):
        rescaled = data.assign(a=1e4 * data.a + 1e6, curved=1e-3 * data.curved + 50)
        second = model(rescaled, "plm").fit(learner="auto", n_jobs=2)
    assert_allclose(1e3 * second.params, first.params, atol=0.02 * first.bse.iloc[0])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"learner": "forest"}, "learner must be one of"),
        ({"learner": LogisticRegression()}, "Pass an estimator as"),
        ({"learner": "auto", "calibration": "coef"}, "no coefficients to move"),
        ({"learner": "auto", "method": "rcal"}, "takes no"),
        ({"learner": "auto", "penalty": 0}, "Leave out penalty=0"),
        ({"instrument_learner": "auto"}, "has no instrument"),
        ({"check_specification": "no"}, "True or False"),
    ],
)
def test_refusals(data, options, message):
    with pytest.raises(OptionError, match=message):
        model(data).fit(**options)


def test_a_missing_openmp_library_gets_its_remedy(data, monkeypatch):
    real = __import__

    def without_openmp(name, *arguments, **keywords):
        if name == "lightgbm":
            raise OSError("libomp.dylib not loaded")
        return real(name, *arguments, **keywords)

    monkeypatch.setattr("builtins.__import__", without_openmp)
    with pytest.raises(dcalreg.SolverError, match="brew install libomp"):
        model(data).fit(learner="auto")


def test_absorbing_pairs_does_not_make_noise_look_like_terms():
    rng = np.random.default_rng(3)
    X, pair = np.exp(0.5 * rng.normal(size=(300, 40))), np.arange(300) // 2
    for y, t in rng.normal(size=(3, 2, 300)):
        results = dcalreg.DCalPLM(y, t, X, absorb=pair).fit(learner="auto", n_rep=1)
        assert results.nuisance_loss["loss"].groupby("fit").agg(np.ptp).max() < 1e-9
