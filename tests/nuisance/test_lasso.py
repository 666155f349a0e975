import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse, special, stats
from sklearn.linear_model import ElasticNet as SklearnNet
from sklearn.linear_model import LassoCV

from dcalreg.nuisance.crossfit import Regression, fit_lasso
from dcalreg.nuisance.features import Features
from dcalreg.nuisance.folds import Folds, Split
from dcalreg.nuisance.lasso import fit_folds
from dcalreg.nuisance.links import IDENTITY
from dcalreg.solvers.elastic_net import ElasticNet
from dcalreg.solvers.losses import logit_loss


def standardised_data(n, p, seed=0):
    rng = np.random.default_rng(seed)
    X = stats.zscore(rng.normal(size=(n, p)) + 0.5 * rng.normal(size=(n, 1)))
    return X, stats.zscore(X[:, :4].sum(axis=1) + rng.normal(size=n) * (1 + np.abs(X[:, 0])))


def lasso(X, y, rule, labels=None, l1_ratio=1.0):
    features = Features.standardise(X, np.zeros(X.shape[1], bool), None)
    folds = Folds.from_labels(np.zeros(len(y), int) if labels is None else labels)
    return fit_lasso(features, Regression("y", y, IDENTITY), Split(folds, None, 0), rule, l1_ratio)


@pytest.mark.parametrize(("n", "p"), [(100, 150), (2000, 12)])
def test_out_of_fold_predictions_match_scikit_learn(n, p):
    (X, y), labels = standardised_data(n, p), np.arange(n) % 4
    fit = lasso(X, y, 0.05, labels, l1_ratio=0.7)
    for fold in range(4):
        peer = SklearnNet(alpha=0.05, l1_ratio=0.7, tol=1e-12, max_iter=10**5)
        peer.fit(X[labels != fold], y[labels != fold])
        assert_allclose(fit.index[labels == fold], peer.predict(X[labels == fold]), atol=1e-4)


@pytest.mark.parametrize(("n", "p"), [(150, 200), (1000, 30)])
def test_both_cross_validation_rules_choose_what_a_fine_grid_chooses(n, p):
    (X, y), labels = standardised_data(n, p), np.arange(n) % 5
    splits = [(np.flatnonzero(labels != k), np.flatnonzero(labels == k)) for k in range(5)]
    peer = LassoCV(alphas=np.geomspace(0.6, 0.005, 150), cv=splits, max_iter=10**5).fit(X, y)
    loss = peer.mse_path_.mean(axis=1)
    error = stats.sem(peer.mse_path_[loss.argmin()])
    assert np.mean((y - lasso(X, y, "cv", labels).index) ** 2) == pytest.approx(
        loss.min(), rel=3e-3
    )
    one_error = peer.alphas_[np.argmax(loss <= loss.min() + error)]
    assert lasso(X, y, "cv1se", labels).level == pytest.approx(one_error, rel=0.06)


def test_sqrt_is_the_square_root_lasso():
    X, y = standardised_data(120, 60)
    level = 1.1 * stats.norm.isf(0.05 / 120) / np.sqrt(120)
    intercept, coef = cp.Variable(), cp.Variable(60)
    loss = cp.norm(y - intercept - X @ coef) / np.sqrt(120)
    cp.Problem(cp.Minimize(loss + level * cp.norm1(coef))).solve(cp.CLARABEL)
    assert np.abs(coef.value).max() > 0.05
    assert_allclose(lasso(X, y, "sqrt").coef[0, 1:], coef.value, atol=2e-4)


def test_plugin_bounds_each_score_by_its_own_noise():
    X, y = standardised_data(300, 80)
    fit = lasso(X, y, "plugin")
    scores = X * (y - fit.index)[:, None]
    ratio = np.abs(scores.sum(axis=0)) / np.linalg.norm(scores, axis=0)
    limit, kept = 1.1 * stats.norm.isf(0.1 / np.log(300) / 160), fit.coef[0, 1:] != 0
    assert kept.any()
    assert_allclose(ratio[kept], limit, rtol=1e-4)
    assert ratio[~kept].max() < limit


@pytest.mark.parametrize("store", [np.asfortranarray, sparse.csc_array])
def test_learners_get_the_users_own_values_back(store):
    rng = np.random.default_rng(1)
    X = np.column_stack(
        [rng.integers(3, size=50), rng.random(50) * (rng.random(50) < 0.5), 1e8 + rng.random(50)]
    )
    features = Features.standardise(store(X), np.zeros(3, bool), rng.random(50))
    raw = features.raw(np.arange(50))
    raw = raw.toarray() if sparse.issparse(raw) else raw
    assert (raw[:, 0] == X[:, 0]).all()
    assert_allclose(raw, X, rtol=1e-13)
    assert_allclose(features.matrix.squares(features.mass), 1)
    assert_allclose(features.matrix.transpose_times(features.mass), [1, 0, 0, 0], atol=1e-12)


@pytest.mark.parametrize("folds_differ", [False, True])
def test_a_tall_logit_is_searched_by_expansion_only_where_that_holds(monkeypatch, folds_differ):
    rng = np.random.default_rng(8)
    n = 50_000
    X, labels = rng.normal(size=(n, 12)), np.arange(n) % 5
    index = X[:, :3] @ [0.8, -0.4, 0.05] - 1 + folds_differ * 3.0 * (labels == 0) * X[:, 3]
    response = (rng.random(n) < special.expit(index)).astype(float)
    features = Features.standardise(X, np.zeros(12, bool), None)
    problem = ElasticNet(features.matrix, response, logit_loss, 1.0 - features.free)
    arguments = problem, features.weights, Folds.from_labels(labels), "cv"
    quick = fit_folds(*arguments)
    monkeypatch.setattr("dcalreg.nuisance.lasso._ROWS_TO_EXPAND", n + 1)
    exact = fit_folds(*arguments)
    assert quick.converged
    assert (quick.level == exact.level) == folds_differ
    assert quick.level == pytest.approx(exact.level, rel=0.1)
    assert_allclose(quick.coef, exact.coef, atol=0.003)  # a quarter of a standard error
