"""The main confounders of an arm on wide data, and what balancing them does to the estimate."""

import warnings

import numpy as np
import pytest
from scipy.special import expit

from dcalreg import DCalATE, DCalWarning, Tuning
from dcalreg.calibration.confounders import find_confounders
from dcalreg.nuisance.features import Features


def confounders_of(X, members):
    features = Features.standardise(X, np.zeros(X.shape[1], bool), None)
    return find_confounders(features, members, features.mass)


def curved(seed, n=200, p=150):
    """An effect of 1, hidden by an outcome that falls and then bends along the confounder."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, p))
    t = (rng.random(n) < expit(1.2 * X[:, 0])).astype(float)
    y = t * X[:, 0] ** 2 - 2 * X[:, 0] + 0.5 * rng.standard_normal(n)
    return y, t, X


def fit(*arrays, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DCalWarning)
        return DCalATE(*arrays).fit(n_rep=1, check_specification=False, **options)


def test_the_clearest_confounder_leads_both_blocks():
    _, t, X = curved(0, n=600)
    found = confounders_of(X, t == 1)
    line, product = (block[block.var(axis=1).argmax()] for block in (found.lines, found.products))
    assert np.corrcoef(line, X[:, 0])[0, 1] == pytest.approx(1)
    assert np.corrcoef(product, X[:, 0] ** 2)[0, 1] > 0.98
    assert found.lines.var(axis=1).sum() == pytest.approx(1)
    assert found.products.var(axis=1).sum() == pytest.approx(1)


def test_column_order_does_not_break_ties_among_dummies():
    rng = np.random.default_rng(1)
    groups = np.repeat(np.arange(40), 5)
    X, members = (groups[:, None] == np.arange(40)).astype(float), rng.random(200) < 0.5
    first, second = (confounders_of(each, members) for each in (X, X[:, ::-1]))
    for block in ("lines", "products"):
        one, other = getattr(first, block), getattr(second, block)
        np.testing.assert_allclose(one.T @ one, other.T @ other, atol=1e-10)


def test_perfectly_balanced_controls_have_no_confounders():
    half = np.random.default_rng(2).standard_normal((30, 50))
    assert confounders_of(np.vstack([half, half]), np.arange(60) < 30) is None


def test_a_curve_in_a_confounder_no_longer_biases_a_wide_fit():
    errors = []
    for seed in range(12):
        y, t, X = curved(seed)
        truth = np.mean(X[:, 0] ** 2)
        plain = fit(y, t, X, tuning=Tuning(curvature_price=0))
        errors.append([each.params.iloc[0] - truth for each in (fit(y, t, X), plain)])
    default, without = np.sqrt(np.mean(np.square(errors), axis=0))
    assert default < 0.6 * without


def test_a_wide_fit_ignores_the_units_and_order_of_the_controls():
    y, t, X = curved(3)
    first, second = fit(y, t, X), fit(10 * y, t, 5 - 3 * X[:, ::-1])
    np.testing.assert_allclose(second.params, 10 * first.params, rtol=1e-5)
    np.testing.assert_allclose(second.bse, 10 * first.bse, rtol=1e-5)
