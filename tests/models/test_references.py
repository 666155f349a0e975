"""Cases in which another package, or a plain formula, knows the answer."""

import warnings

import doubleml
import numpy as np
import pyfixest
import pytest
import statsmodels.formula.api as smf
from linearmodels import IV2SLS
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge

from dcalreg import DCal, DCalPLM, FewClustersWarning

CONTROLS = "x0 + x1 + x2"


def same(results, params, errors):
    assert_allclose(results.params, params, rtol=1e-6)
    assert_allclose(results.bse, errors, rtol=1e-6)


@pytest.mark.parametrize("terms", ["d", "t", "d + d2", "d + d:x0"])
@pytest.mark.parametrize("cov_type", ["HC0", "HC1", "nonrobust", "cluster"])
def test_with_nothing_penalised_the_plm_is_least_squares(frame, terms, cov_type):
    errors = {"cov_type": cov_type}
    if cov_type == "cluster":
        errors["cov_kwds"] = {"groups": frame.firm}
    model = DCal.from_formula(f"y ~ {terms} | {CONTROLS}", frame, always=".", model="plm")
    ours, peer = model.fit(**errors), smf.ols(f"y ~ {terms} + {CONTROLS}", frame).fit(**errors)
    names = ours.params.index
    same(ours, peer.params[names], peer.bse[names])
    assert_allclose(ours.cov_params(), peer.cov_params().loc[names, names], rtol=1e-6)


@pytest.mark.parametrize("block", ["t ~ z", "d ~ q1 + q2", "d + d2 ~ q1 + q2 + z"])
@pytest.mark.parametrize("weights", [None, "w"])
def test_with_nothing_penalised_the_pliv_is_two_stage_least_squares(frame, block, weights):
    formula = f"y ~ x3 + [{block}] | {CONTROLS}"
    ours = DCal.from_formula(formula, frame, always=".", weights=weights, model="pliv").fit()
    peer = IV2SLS.from_formula(
        f"y ~ 1 + x3 + {CONTROLS} + [{block}]", frame, weights=weights and frame[weights]
    ).fit(cov_type="robust", debiased=True)
    same(ours, peer.params[ours.params.index], peer.std_errors[ours.params.index])


@pytest.mark.parametrize("cluster", [None, ["firm"], ["firm", "year"]], ids=str)
@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("instrumented", [False, True])
def test_fixed_effects_match_pyfixest(frame, cluster, weights, instrumented):
    formula = f"y ~ {'[d ~ q1 + q2]' if instrumented else 'd'} | {CONTROLS}"
    options = {"absorb": ["firm", "year"], "cluster": cluster, "weights": weights, "always": "."}
    ours = DCal.from_formula(formula, frame, **options).fit(use_t=True)
    peer = pyfixest.feols(
        f"y ~ {CONTROLS} | firm + year | d ~ q1 + q2"
        if instrumented
        else f"y ~ d + {CONTROLS} | firm + year",
        frame,
        vcov={"CRV1": "+".join(cluster)} if cluster else "hetero",
        weights=weights,
    )
    same(ours, peer.coef()["d"], peer.se()["d"])
    assert_allclose(ours.conf_int().loc["d"], peer.confint().loc["d"], rtol=1e-6)


@pytest.mark.parametrize("absorb", [None, "year"])
@pytest.mark.parametrize("errors", ["HC1", "HC3", "nonrobust", "cluster"])
def test_each_group_is_its_own_regression(frame, absorb, errors):
    data = frame.assign(small=frame.firm < 40)
    groups = {"cluster": "firm"} if errors == "cluster" else {}
    model = DCal.from_formula("y ~ d | x0", data, always=".", by="small", absorb=absorb, **groups)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FewClustersWarning)
        ours = model.fit(cov_type=errors, use_t=True)
    for name, (_, part) in zip(ours.params.index, data.groupby("small"), strict=True):
        if absorb and errors == "HC3" and part.year.value_counts().min() == 1:
            continue  # statsmodels divides by zero where a row has a dummy to itself
        keywords = {"groups": part.firm} if groups else None
        formula = "y ~ d + x0" + (" + C(year)" if absorb else "")
        peer = smf.ols(formula, part).fit(cov_type=errors, cov_kwds=keywords, use_t=True)
        assert_allclose(ours.conf_int().loc[name], peer.conf_int().loc["d"], rtol=1e-6)
        assert_allclose(ours.t_test(f"`{name}` = 0.4").pvalue, peer.t_test("d = 0.4").pvalue, 1e-5)


@pytest.mark.parametrize("estimand", ["ate", "att", "atu"])
@pytest.mark.parametrize("outcome", ["y", "sick"])
def test_without_controls_the_effect_is_a_difference_in_means(frame, estimand, outcome):
    ours = DCal.from_formula(f"{outcome} ~ level | 1", frame, estimand=estimand, weights="w").fit()
    peer = smf.wls(f"{outcome} ~ level", frame, weights=frame.w).fit(cov_type="HC1")
    same(ours, peer.params[ours.params.index], peer.bse[ours.params.index])


def test_without_controls_the_late_is_the_wald_estimator(frame):
    peer = IV2SLS.from_formula("y ~ 1 + [t ~ z]", frame).fit(cov_type="robust", debiased=True)
    same(DCal.from_formula("y ~ [t ~ z] | 1", frame).fit(), peer.params["t"], peer.std_errors["t"])


@pytest.mark.parametrize("link", ["logit", "probit"])
@pytest.mark.parametrize(
    ("outcome", "family", "glm"),
    [("y", "auto", smf.ols), ("sick", "auto", smf.logit), ("visits", "poisson", smf.poisson)],
)
def test_aipw_matches_a_plain_implementation(frame, link, outcome, family, glm):
    chance = getattr(smf, link)(f"t ~ {CONTROLS}", frame).fit(disp=0).predict()
    terms, noise = [], []
    for arm, own in ((0, 1 - chance), (1, chance)):
        mean = glm(f"{outcome} ~ {CONTROLS}", frame[frame.t == arm]).fit(disp=0).predict(frame)
        noise.append((frame.t == arm) * (frame[outcome] - mean) / own)
        terms.append(mean + noise[-1])
    options = {"always": ".", "estimand": "means", "family": family, "link": link}
    model = DCal.from_formula(f"{outcome} ~ t | {CONTROLS}", frame, **options)
    for target, spread in (("population", terms), ("sample", noise)):
        ours = model.fit(method="aipw", cov_type="HC0", target=target)
        same(ours, np.mean(terms, axis=1), np.std(spread, axis=1) / np.sqrt(len(frame)))


def test_a_saturated_model_gives_the_stratified_effect_on_the_treated(frame):
    cells = frame.groupby(["g", "t"]).y.mean().unstack()
    expected = (cells[1] - cells[0]) @ frame[frame.t == 1].g.value_counts(normalize=True)
    ours = DCal.from_formula("y ~ t | g", frame, always=".", estimand="att").fit()
    assert ours.params["t"] == pytest.approx(expected)


@pytest.mark.parametrize("kind", ["ate", "att", "plm", "late", "pliv"])
def test_dml_with_the_same_learners_and_folds_matches_doubleml(frame, kind):
    regressor, classifier = Ridge(alpha=30), LogisticRegression(tol=1e-10)
    treatment, instrument = {"plm": ("d", None), "late": ("t", "z"), "pliv": ("d", "q1")}.get(
        kind, ("t", None)
    )
    data = doubleml.DoubleMLData(frame, "y", treatment, ["x0", "x1", "x2"], instrument)
    learners = {"outcome_learner": regressor, "treatment_learner": classifier}
    if kind in ("ate", "att"):
        peer = doubleml.DoubleMLIRM(
            data, regressor, classifier, score={"ate": "ATE"}.get(kind, "ATTE")
        )
    elif kind == "plm":
        peer = doubleml.DoubleMLPLR(data, regressor, regressor)
        learners["treatment_learner"] = regressor
    elif kind == "late":
        peer = doubleml.DoubleMLIIVM(data, regressor, classifier, classifier)
        learners["instrument_learner"] = classifier
    else:
        peer = doubleml.DoubleMLPLIV(data, regressor, regressor, regressor)
        learners |= {"treatment_learner": regressor, "instrument_learner": regressor}
    folds = np.arange(len(frame)) % 4
    peer.set_sample_splitting(
        [(np.flatnonzero(folds != k), np.flatnonzero(folds == k)) for k in range(4)]
    )
    peer.fit()

    left = f"[{treatment} ~ {instrument}]" if instrument else treatment
    options = {"estimand": "att"} if kind == "att" else {}
    model = DCal.from_formula(f"y ~ {left} | {CONTROLS}", frame, **options)
    same(model.fit(method="dml", folds=folds, cov_type="HC0", **learners), peer.coef, peer.se)


def test_predictions_stand_in_for_the_learner_that_made_them(frame):
    model = DCal.from_formula(f"y ~ t | {CONTROLS}", frame, weights="w")
    learned = model.fit(outcome_learner=LinearRegression(), treatment_learner=LogisticRegression())
    fits = learned.nuisance
    given = model.fit(
        outcome_learner=fits[["E[y | t=0]", "E[y | t=1]"]],
        treatment_learner=fits["P(t=1)"],
        method="aipw",
    )
    again = model.fit(
        outcome_learner=LinearRegression(), treatment_learner=LogisticRegression(), method="aipw"
    )
    same(given, again.params, again.bse)
    assert_allclose(given.nuisance_loss["loss"], learned.nuisance_loss["loss"])
    untreated = frame.t == 0
    squares = (frame.y - fits["E[y | t=0]"])[untreated] ** 2
    expected = np.sqrt(np.average(squares, weights=frame.w[untreated]))
    assert learned.nuisance_loss["loss"]["y | t=0"] == pytest.approx(expected)


def test_a_product_of_controls_is_a_two_by_two_difference(frame):
    data = frame.assign(group=frame.firm % 2, post=(frame.year > 15) * 1)
    ours = DCal.from_formula("d ~ group:post | group + post", data).fit()
    peer = smf.ols("d ~ group * post", data).fit(cov_type="HC1")
    assert_allclose(ours.params, peer.params["group:post"], atol=0.02 * peer.bse["group:post"])
    assert_allclose(ours.bse, peer.bse["group:post"], rtol=0.01)


def test_a_subset_is_the_same_as_a_smaller_frame(frame):
    rows = frame.year > 8
    ours = DCalPLM(frame.y, frame.d, frame[["x0", "x2"]], subset=rows).fit()
    smaller = DCalPLM(frame.y[rows], frame.d[rows], frame.loc[rows, ["x0", "x2"]]).fit()
    assert list(map(str, ours.summary().tables)) == list(map(str, smaller.summary().tables))
