"""Each rival method against a plain second implementation of its definition."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
import statsmodels.api as sm
from scipy import optimize, special
from statsmodels.treatment.treatment_effects import TreatmentEffect

from dcalreg import DCalATE, DCalLATE, Tuning
from dcalreg.errors import CalibrationWarning, DataError, DCalWarning, SolverError
from dcalreg.estimators.rivals import rcal

pytestmark = pytest.mark.filterwarnings(
    "ignore::dcalreg.OverlapWarning",
    "ignore::dcalreg.InfluenceWarning",
    "ignore::dcalreg.SpecificationWarning",
)

PLAIN = {"cov_type": "HC0", "n_folds": 1}


def sample(n=300, p=4, strength=0.6, seed=0):
    """Controls come standardised, so that a numeric penalty means the same to cvxpy."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, p))
    X = (X - X.mean(axis=0)) / X.std(axis=0)
    t = (strength * (X[:, 0] - X[:, 1]) > rng.logistic(size=n)).astype(int)
    y = t * (1 + X[:, 0]) + X[:, 0] + X[:, 2] + 0.5 * X[:, 1] ** 2 + rng.normal(size=n)
    return y, t, X


def error_of(terms):
    return terms.std() / np.sqrt(terms.size)


def assert_influence_is_the_derivative(build, n, **options):
    """An M-estimator's influence value is n times its derivative in the row's log weight."""
    weights = np.random.default_rng(1).uniform(0.5, 2, n)
    direction = np.random.default_rng(2).normal(size=n)
    at, above, below = (
        build(weights * np.exp(step * direction)).fit(**options) for step in (0, 1e-4, -1e-4)
    )
    numerical = (above.params - below.params).to_numpy() / 2e-4
    assert direction @ at.influence.to_numpy() / n == pytest.approx(numerical, rel=1e-4, abs=1e-7)


@pytest.mark.parametrize(("estimand", "group"), [("ate", "all"), ("att", 1), ("atu", 0)])
@pytest.mark.parametrize(("method", "theirs"), [("ipw", "ipw"), ("gformula", "ra")])
def test_unpenalised_fits_match_statsmodels(method, theirs, estimand, group):
    y, t, X = sample()
    design = sm.add_constant(X)
    peer = TreatmentEffect(sm.OLS(y, design), t, results_select=sm.Probit(t, design).fit(disp=0))
    expected = getattr(peer, theirs)(effect_group=group)
    link = "probit" if method == "ipw" else "auto"
    ours = DCalATE(y, t, X, always=".", estimand=estimand, link=link).fit(method=method, **PLAIN)
    assert ours.params.item() == pytest.approx(expected.effect[0], rel=1e-5)
    assert ours.bse.item() == pytest.approx(expected.sd[0], rel=1e-3)


@pytest.mark.parametrize("estimand", ["means", "att", "atu"])
@pytest.mark.parametrize("link", ["logit", "probit"])
def test_ipw_influence_with_three_levels_and_trimming(estimand, link):
    y, t, X = sample(strength=1.2)
    level = t + (X[:, 3] > np.random.default_rng(3).logistic(size=t.size))

    def build(weights):
        return DCalATE(y, level, X, estimand=estimand, link=link, weights=weights, always=".")

    assert_influence_is_the_derivative(build, t.size, method="ipw", tuning=Tuning(trim=0.08))


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_gformula_influence_in_each_family(family):
    y, t, X = sample()
    y = {"gaussian": y, "binomial": 3 + 4.0 * (y > 1), "poisson": np.round(np.abs(y))}[family]
    assert_influence_is_the_derivative(
        lambda w: DCalATE(y, t, X, family=family, weights=w), t.size, method="gformula", penalty=0
    )


@pytest.mark.parametrize("estimand", ["ate", "att"])
def test_unpenalised_rcal_influence(estimand):
    y, t, X = sample()
    assert_influence_is_the_derivative(
        lambda w: DCalATE(y, t, X, estimand=estimand, weights=w), t.size, method="rcal", penalty=0
    )


@pytest.mark.parametrize("method", ["ipw", "gformula", "tmle"])
@pytest.mark.parametrize("one_sided", [False, True])
def test_the_late_is_a_wald_ratio(method, one_sided):
    y, z, X = sample()
    t = (2 * z - 1 + 0.3 * X[:, 2] > np.random.default_rng(4).normal(size=z.size)) * 1.0
    t *= z if one_sided else 1
    late = DCalLATE(y, t, X, z, always=".").fit(method=method)
    top, bottom = (DCalATE(v, z, X, always=".").fit(method=method) for v in (y, t))
    ratio = top.params.item() / bottom.params.item()
    influence = (top.influence - ratio * bottom.influence) / bottom.params.item()
    assert late.params.item() == pytest.approx(ratio)
    assert late.influence.to_numpy() == pytest.approx(influence.to_numpy())


def test_the_gformulas_sample_error_is_that_of_least_squares():
    y, t, X = sample()
    expected = sm.OLS(y, np.c_[t, t[:, None] * X, sm.add_constant(X)]).fit(cov_type="HC1")
    ours = DCalATE(y, t, X, always=".").fit(method="gformula", target="sample")
    assert ours.params.item() == pytest.approx(expected.params[0])
    assert ours.bse.item() == pytest.approx(expected.bse[0])


def test_the_gformula_refuses_to_extrapolate_along_a_control_that_an_arm_lacks():
    y, t, X = sample()
    lacking = np.c_[X, t * (X[:, 3] > 1)]
    with pytest.raises(DataError, match=r"y \| t=0 does not determine"):
        DCalATE(y, t, lacking, always=".").fit(method="gformula")


@pytest.mark.parametrize("method", ["ipw", "gformula"])
def test_errors_that_ignore_a_lasso_say_so(method):
    y, t, X = sample(p=20)
    with pytest.warns(DCalWarning, match="not valid"):
        results = DCalATE(y, t, X, estimand="means").fit(method=method, **PLAIN)
    assert any("not valid" in note for note in results.summary().extra_txt.split("\n"))
    if method == "ipw":
        weights = t / results.nuisance["P(t=1)"].to_numpy()
        mean = np.average(y, weights=weights)
        terms = weights * (y - mean) / weights.mean()
    else:
        fit = results.nuisance["E[y | t=1]"].to_numpy()
        mean, terms = fit.mean(), fit + t * (y - fit) / t.mean()
    assert results.params["t[1]"] == pytest.approx(mean)
    assert results.bse["t[1]"] == pytest.approx(error_of(terms))


def test_the_gformula_with_an_empty_lasso_is_the_difference_in_means():
    y, t, X = sample()
    expected = sm.OLS(y, sm.add_constant(t)).fit(cov_type="HC0")
    with pytest.warns(DCalWarning, match="not valid"):
        ours = DCalATE(y, t, X).fit(method="gformula", penalty=9.0, **PLAIN)
    assert [*ours.params, *ours.bse] == pytest.approx([expected.params[1], expected.bse[1]])


@pytest.mark.parametrize("estimand", ["means", "att"])
def test_tmle_is_a_logistic_regression_with_an_offset(estimand):
    y, t, X = sample()
    results = DCalATE(y, t, X, estimand=estimand).fit(method="tmle", **PLAIN)
    chance, fit = (results.nuisance[name].to_numpy() for name in ("P(t=1)", "E[y | t=0]"))
    clever = (chance if estimand == "att" else 1) / (1 - chance)
    offset, rows = special.logit((fit - y.min()) / np.ptp(y)), t == 0
    scaled = (y - y.min()) / np.ptp(y)
    step = sm.GLM(scaled[rows], clever[rows], sm.families.Binomial(), offset=offset[rows]).fit()
    targeted = y.min() + np.ptp(y) * special.expit(offset + step.params[0] * clever)
    noise = rows * clever * (y - targeted)
    if estimand == "att":
        estimate = (y - targeted)[~rows].mean()
        terms = (t * (y - targeted - estimate) - noise) / t.mean()
    else:
        estimate, terms = targeted.mean(), targeted + noise
    assert results.params.iloc[0] == pytest.approx(estimate)
    assert results.bse.iloc[0] == pytest.approx(error_of(terms))


@pytest.mark.parametrize("solver", ["auto", "cvxpy"])
@pytest.mark.parametrize("estimand", ["means", "att"])
def test_arb_solves_its_program(estimand, solver):
    y, t, X = sample(n=100, p=60, strength=1.5)
    model = DCalATE(y, t, X, estimand=estimand, always=[3])
    results = model.fit(method="arb", target="sample", solver=solver, **PLAIN)
    rows, target = t == 0, t == 1 if estimand == "att" else t >= 0
    gamma = cp.Variable(rows.sum(), nonneg=True)
    gaps = X[target].mean(axis=0) - X[rows].T @ gamma
    objective = 0.5 * cp.sum_squares(gamma) + 0.5 * cp.square(cp.norm_inf(gaps))
    cp.Problem(cp.Minimize(objective), [cp.sum(gamma) == 1, gaps[3] == 0]).solve(cp.CLARABEL)
    assert results.weights[rows].to_numpy() / target.sum() == pytest.approx(gamma.value, abs=1e-4)
    fit = results.nuisance["E[y | t=0]"].to_numpy()
    noise = gamma.value * (y - fit)[rows]
    mean = fit[target].mean() + noise.sum()
    expected = y[target].mean() - mean if estimand == "att" else mean
    assert results.params.iloc[0] == pytest.approx(expected, abs=1e-3)
    if estimand == "means":
        assert results.bse.iloc[0] == pytest.approx(np.linalg.norm(noise), rel=0.01)


@pytest.mark.parametrize("code", [0, 1])
def test_rcal_minimises_its_two_losses(code):
    y, t, X = sample(n=200, p=30)
    level, rows, design = 0.08, t == code, sm.add_constant(X)
    results = DCalATE(y, t, X, estimand="means").fit(method="rcal", penalty=level, **PLAIN)
    coef = cp.Variable(design.shape[1])
    loss = cp.sum(cp.exp(-design[rows] @ coef)) + cp.sum(design[~rows] @ coef)
    cp.Problem(cp.Minimize(loss / y.size + level * cp.norm1(coef[1:]))).solve(cp.CLARABEL)
    odds = np.exp(-design @ coef.value) * rows
    unit = np.sqrt(np.cov(y, aweights=odds, bias=True))
    loss = 0.5 * (odds / odds.sum()) @ cp.square(y - design @ coef)
    cp.Problem(cp.Minimize(loss + level * unit * cp.norm1(coef[1:]))).solve(cp.CLARABEL)
    fit = design @ coef.value
    terms = fit + (rows + odds) * (y - fit)
    assert results.params.iloc[code] == pytest.approx(terms.mean(), abs=1e-4)
    assert results.bse.iloc[code] == pytest.approx(error_of(terms), rel=1e-3)
    assert results.weights[rows].to_numpy() == pytest.approx(1 + odds[rows], rel=1e-3)


@pytest.mark.parametrize("penalty", [0.01, 0])
def test_rcal_refuses_a_balance_that_no_weights_reach(penalty):
    y, t, X = sample(n=100, p=35, strength=2)
    with pytest.raises(SolverError, match="no finite solution"):
        DCalATE(y, t, X).fit(method="rcal", penalty=penalty, n_folds=1)


def test_rcals_cross_validation_passes_over_a_level_without_a_solution(monkeypatch):
    fit_lasso = rcal.fit_lasso

    def failing_below(*arguments):
        fit = fit_lasso(*arguments)
        return replace(fit, converged=fit.level > 0.3)

    monkeypatch.setattr(rcal, "fit_lasso", failing_below)
    losses = DCalATE(*sample()).fit(method="rcal", **PLAIN).nuisance_loss
    assert losses.loc[["t=0", "t=1"], "penalty"].between(0.3, 0.3 * 1.25).all()


def test_hdcbps_solves_the_balance_equations_of_the_selected_controls():
    y, t, X = sample(p=30)
    results = DCalATE(y, t, X, estimand="means").fit(method="hdcbps", penalty=0.06, **PLAIN)
    kept = results.selected["y | t=1"].reindex(results.balance_table().index).to_numpy() > 0
    assert 1 < kept.sum() < 15
    design, offset = sm.add_constant(X[:, kept]), special.logit(results.nuisance["P(t=1)"])

    def weights(shift):
        return t / special.expit(offset.to_numpy() + design @ shift)

    shift = optimize.fsolve(lambda s: (weights(s) - 1) @ design, np.zeros(kept.sum() + 1))
    fit = results.nuisance["E[y | t=1]"].to_numpy()
    assert results.params["t[1]"] == pytest.approx(np.mean(weights(shift) * y))
    assert results.bse["t[1]"] == pytest.approx(error_of(fit + weights(shift) * (y - fit)))


def test_hdcbps_warns_and_comes_nearest_when_balance_is_out_of_reach():
    y, t, X = sample(n=100, p=25, strength=2)
    model = DCalATE(y, t, X, estimand="means")
    with pytest.warns(CalibrationWarning, match="not converged"):
        results = model.fit(method="hdcbps", penalty=0.001, l1_ratio=0.01, **PLAIN)
    assert results.selected["y | t=1"].sum() == 25
    odds = cp.Variable(t.sum(), nonneg=True)
    gaps = X[t == 1].T @ (1 + odds) / t.size
    nearest = cp.Problem(cp.Minimize(cp.norm(gaps)), [cp.sum(1 + odds) == t.size]).solve()
    ours = results.weights.to_numpy() * t
    assert nearest > 0.05
    assert ours.mean() == pytest.approx(1)
    assert np.linalg.norm(ours @ X / t.size) == pytest.approx(nearest, rel=1e-3)


@pytest.mark.parametrize("estimand", ["ate", "att", "atu"])
def test_without_a_penalty_rcal_and_hdcbps_are_exact_balancing(estimand):
    model = DCalATE(*sample(), always=".", estimand=estimand)
    first, second = (model.fit(method=method) for method in ("rcal", "hdcbps"))
    assert first.params.item() == pytest.approx(second.params.item())
    assert first.balance_table()["after"].abs().max() < 1e-7
