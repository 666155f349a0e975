"""Each design's truths, checked against estimators that know the true nuisance functions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import logit
from sklearn.linear_model import LogisticRegression

from dcalreg.errors import OptionError
from dcalreg.simulate import DESIGNS, draw
from dcalreg.simulate.designs import indices
from dcalreg.simulate.designs.paper import spline_combination

LARGE = 150_000
ATE_DESIGNS = [d for d in DESIGNS if d.startswith(("sparse_", "ate_"))]
ATE_DESIGNS += ["weighted", "selection_on_gains", "nonlinear"]


def arm_terms(sample, arm, variable="outcome"):
    """The oracle's doubly robust terms for the mean of a variable in one arm."""
    assigned = sample.t if sample.z is None else sample.z
    propensity, fitted = sample.oracle["propensity"], sample.oracle[f"{variable}{arm}"]
    observed = sample.y if variable == "outcome" else sample.t
    return fitted + (assigned == arm) * (observed - fitted) / np.where(
        arm, propensity, 1 - propensity
    )


def effect_terms(sample, variable="outcome"):
    return arm_terms(sample, 1, variable) - arm_terms(sample, 0, variable)


def z_score(terms):
    """How many standard errors the terms' mean is from zero."""
    return abs(terms.mean()) / terms.std() * np.sqrt(len(terms))


def least_squares(X, y):
    X = np.column_stack([np.ones(len(X)), X])
    return np.linalg.solve(X.T @ X, X.T @ y)


@pytest.mark.parametrize("design", DESIGNS)
def test_a_seed_fixes_the_sample(design):
    first, again, other = (draw(design, 60, 80, random_state=seed) for seed in (1, 1, 2))
    assert first.X.shape == (60, 80)
    assert len(first.y) == len(first.t) == 60
    assert_array_equal(first.y, again.y)
    assert not np.array_equal(first.X, other.X)


@pytest.mark.parametrize("design", ATE_DESIGNS)
def test_the_oracle_recovers_means_and_effects(design):
    sample = draw(design, LARGE, 12, random_state=0)
    weights = 1 if sample.weights is None else sample.weights
    terms = {"mean0": arm_terms(sample, 0), "mean1": arm_terms(sample, 1)}
    terms["ate"] = effect_terms(sample)
    for name, truth in sample.truth.items():
        if name == "att":
            moment = sample.t * (sample.y - sample.oracle["outcome0"] - truth)
        else:
            moment = terms[name.removeprefix("sample_")] - truth
        assert z_score(weights * moment) < 4, name


@pytest.mark.parametrize("design", [d for d in DESIGNS if d.startswith(("late", "weak"))])
def test_the_oracle_recovers_the_late(design):
    sample = draw(design, LARGE, 12, random_state=0)
    moment = effect_terms(sample) - sample.truth["late"] * effect_terms(sample, "treatment")
    assert z_score(moment) < 4
    for arm in (0, 1):
        residual = (sample.y - sample.oracle[f"outcome{arm}"])[sample.z == arm]
        assert z_score(residual * sample.X[sample.z == arm, 0]) < 4
    assert sample.t[sample.z == 0].any() == ("one_sided" not in design)


@pytest.mark.parametrize(
    "design", [d for d in DESIGNS if d.startswith(("plm", "fixed", "several"))]
)
def test_the_oracle_recovers_coefficients(design):
    sample = draw(design, LARGE, 12, random_state=0)
    t = sample.t.reshape(LARGE, -1)
    variation = t - sample.oracle["treatment"].reshape(LARGE, -1)
    estimate = np.linalg.solve(variation.T @ t, variation.T @ sample.y)
    assert_allclose(estimate, list(sample.truth.values()), atol=0.05)


@pytest.mark.parametrize("s", [1, 5, None])
def test_quadrature_matches_the_indices_of_drawn_controls(s):
    nodes, probability = indices.quadrature(20, s)
    drawn = indices.indices_of(indices.draw_controls(LARGE, 20, np.random.default_rng(0)), s)
    nodes = np.array(list(vars(nodes).values()))
    covariance = nodes * probability @ nodes.T
    assert_allclose(np.diag(covariance), 1, atol=1e-8)
    assert_allclose(covariance, np.cov(list(vars(drawn).values())), atol=0.015)


def test_the_spline_matches_r():
    # x <- sin((1:300)^2) * 3; (splines::bs(x, df = 100) %*% (1 / (1:100)))[c(1, 2, 3, 50, 300)]
    x = np.sin(np.arange(1.0, 301) ** 2) * 3
    r = [0.012261934367273, 0.042991043776046, 0.015611173164888, 0.03540968823178]
    r += [0.024910376744724]
    assert_allclose(spline_combination(x, 1 / np.arange(1, 101))[[0, 1, 2, 49, 299]], r, rtol=1e-10)


@pytest.mark.parametrize("design", ["sparse_ps", "sparse_ps_supp", "sparse_or", "sparse_or_supp"])
def test_the_papers_designs_are_as_stated(design):
    sample = draw(design, 5000, 30, 20, random_state=0)
    lag = np.abs(np.subtract.outer(np.arange(30), np.arange(30)))
    assert_allclose(np.cov(sample.X.T), 0.9**lag, atol=0.07)
    if design.startswith("sparse_ps"):
        index = logit(sample.oracle["propensity"])
    else:
        index = sample.oracle["outcome1"] - 1
        assert 0.05 <= sample.oracle["propensity"].min() < sample.oracle["propensity"].max() <= 0.95
    intercept, active, rest = np.split(least_squares(sample.X, index), [1, 21])
    assert_allclose(np.r_[intercept, rest], 0, atol=1e-7)
    assert np.linalg.norm(active) == pytest.approx(1)
    assert abs(active).max() <= 2 * abs(active).min()
    assert (active < 0).any() == (design == "sparse_ps_supp")


@pytest.mark.parametrize("model", ["ate_sparse", "ate_approx", "late_sparse"])
@pytest.mark.parametrize("outcome_is_right", [True, False])
def test_the_wrong_model_alone_is_biased_at_4000_rows(model, outcome_is_right):
    other = "instrument" if model == "late_sparse" else "treatment"
    sample = draw(f"{model}_{'outcome' if outcome_is_right else other}", 60_000, 30, random_state=0)
    assigned, y, terms = sample.t, sample.y, effect_terms(sample)
    if sample.z is not None:
        assigned, y = sample.z, y - sample.truth["late"] * sample.t
        terms -= sample.truth["late"] * effect_terms(sample, "treatment")
    propensity = LogisticRegression(C=1e6).fit(sample.X, assigned).predict_proba(sample.X)
    weighting = [np.average(y, weights=(assigned == a) / propensity[:, a]) for a in (0, 1)]
    fits = [least_squares(sample.X[assigned == a], y[assigned == a]) for a in (0, 1)]
    regression = [fit[0] + sample.X.mean(axis=0) @ fit[1:] for fit in fits]
    right, wrong = (regression, weighting) if outcome_is_right else (weighting, regression)
    truth, se = sample.truth.get("ate", 0), terms.std() / np.sqrt(4000)
    assert abs(right[1] - right[0] - truth) < se
    assert abs(wrong[1] - wrong[0] - truth) > 2 * se


def test_ignoring_clusters_understates_the_error():
    errors, naive = [], []
    for seed in range(100):
        sample = draw("clustered", 1000, 5, random_state=seed)
        terms = effect_terms(sample)
        errors.append(terms.mean() - sample.truth["ate"])
        naive.append(terms.std() / np.sqrt(1000))
    assert len(np.unique(sample.cluster)) == 50
    assert z_score(np.array(errors)) < 4
    assert np.std(errors) > 1.8 * np.mean(naive)


def test_the_wald_interval_fails_with_the_weak_instrument():
    wald, robust = [], []
    for seed in range(300):
        sample = draw("weak_instrument", 1000, 5, random_state=seed)
        reduced, first = effect_terms(sample), effect_terms(sample, "treatment")
        estimate = reduced.mean() / first.mean()
        se = (reduced - estimate * first).std() / abs(first.mean()) / np.sqrt(1000)
        wald.append(abs(estimate - 1) < 1.96 * se)
        robust.append(z_score(reduced - first) < 1.96)
    assert np.mean(wald) < 0.88 < 0.91 < np.mean(robust)


@pytest.mark.parametrize(
    ("design", "truth"),
    [
        ("weighted", "ate"),
        ("fixed_effects", "coefficient"),
        ("selection_on_gains", "att"),
        ("nonlinear", "ate"),
    ],
)
def test_a_plain_regression_misses(design, truth):
    sample = draw(design, 20_000, 10, random_state=0)
    estimate = least_squares(np.column_stack([sample.t, sample.X]), sample.y)[1]
    assert abs(estimate - sample.truth[truth]) > 0.3


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("sparse", 100, 20), "Unknown design"),
        (("sparse_ps", 100, 4), "p must be"),
        (("sparse_ps", 100.0, 20), "n must be"),
        (("sparse_ps", 100, 20, 21), "s must be"),
        (("ate_approx_outcome", 100, 20, 5), "leave out s"),
        (("clustered", 40, 20), "50 clusters"),
    ],
)
def test_bad_sizes_are_refused(arguments, message):
    with pytest.raises(OptionError, match=message):
        draw(*arguments, random_state=0)
