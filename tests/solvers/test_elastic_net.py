from dataclasses import replace
from itertools import islice

import cvxpy as cp
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import sparse

from dcalreg.solvers import losses
from dcalreg.solvers.elastic_net import ElasticNet
from dcalreg.solvers.folded.net import FoldedNet
from dcalreg.solvers.matrix import DenseMatrix, SparseMatrix

LOSSES = {
    "gaussian": (losses.squared_loss, lambda u, y: cp.square(u - y) / 2),
    "logit": (losses.logit_loss, lambda u, y: cp.logistic(u) - cp.multiply(y, u)),
    "poisson": (losses.poisson_loss, lambda u, y: cp.exp(u) - cp.multiply(y, u)),
}


def problem(family, n, p, seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, p)) + rng.normal(size=(n, 1))
    X[:, 0] = 1
    index = 0.6 * X[:, 1] - 0.4 * X[:, 3]
    y = {
        "gaussian": index + rng.normal(size=n),
        "logit": 1.0 * (index > rng.logistic(size=n)),
        "poisson": 1.0 * rng.poisson(np.exp(index)),
    }[family]
    return X, y, rng.dirichlet(np.full(n, 5)), np.r_[0, 0, np.ones(p - 2)]


@pytest.mark.parametrize("family", LOSSES)
@pytest.mark.parametrize(("n", "p", "l1_ratio"), [(50, 90, 1.0), (200, 15, 0.5)])
def test_the_fit_matches_cvxpy_with_repeated_and_empty_columns(family, n, p, l1_ratio):
    X, y, weights, loadings = problem(family, n, p, seed=n)
    X[:, 5], X[:, 6] = X[:, 3], 0.0
    ours, stated = LOSSES[family]
    fit = ElasticNet(DenseMatrix(X.T.copy()), y, ours, loadings, l1_ratio).solve(weights, 0.03)

    coef = cp.Variable(p)
    penalty = l1_ratio * cp.norm1(coef[2:]) + (1 - l1_ratio) / 2 * cp.sum_squares(coef[2:])
    cp.Problem(cp.Minimize(weights @ stated(X @ coef, y) + 0.03 * penalty)).solve(cp.CLARABEL)
    assert fit.converged
    assert_allclose(fit.index, X @ coef.value, atol=2e-3)
    assert fit.coef[5] == pytest.approx(fit.coef[3], abs=1e-3)


def test_an_unpenalised_probit_matches_statsmodels():
    X, y, _, loadings = problem("logit", 300, 6, seed=3)
    net = ElasticNet(DenseMatrix(X.T.copy()), y, losses.probit_loss, loadings)
    assert_allclose(net.solve(np.full(300, 1 / 300), 0.0).coef, sm.Probit(y, X).fit(disp=0).params)


@pytest.mark.parametrize("family", LOSSES)
@pytest.mark.parametrize(("n", "p"), [(120, 200), (3000, 20)])
def test_the_path_tracks_the_exact_fits(family, n, p):
    X, y, _, loadings = problem(family, n, p, seed=4)
    held = np.arange(n) % 3 == np.arange(3)[:, None]
    train, test = ~held / (~held).sum(axis=1, keepdims=True), held / n
    net = ElasticNet(DenseMatrix(X.T.copy()), y, LOSSES[family][0], loadings)
    for _, (level, state) in zip(range(8), FoldedNet(net, train, test).path(), strict=False):
        exact = [net.loss(net.solve(row, level).index, y)[0] for row in train]
        assert state.test_loss.sum() == pytest.approx((test * exact).sum(), rel=0.01)


@pytest.mark.parametrize("family", LOSSES)
@pytest.mark.parametrize("collinear", [False, True])
def test_folds_solved_together_match_folds_solved_alone(family, collinear):
    X, y, weights, loadings = problem(family, 150, 200, seed=6)
    if collinear:
        X[:, 10:40] = X[:, 3:4] + 0.02 * X[:, 10:40]
    held = np.arange(150) % 3 == np.arange(3)[:, None]
    train = ~held * weights / (~held @ weights)[:, None]
    plain = ElasticNet(DenseMatrix(X.T.copy()), y, LOSSES[family][0], loadings)
    knowing = replace(plain, matrix=plain.matrix.with_gram(weights))
    alone = [plain.solve(row, 0.02).index for row in train]
    paths = []
    for net in (FoldedNet(each, train, held * weights) for each in (plain, knowing)):
        coef, violation = net.solve(0.02)
        assert violation <= 1e-8
        assert_allclose(coef @ X.T, alone, atol=1e-4)
        paths.append([state.test_loss for _, state in islice(net.path(), 10)])
    assert_allclose(*paths, rtol=1e-7)


def test_thousands_of_active_sparse_columns_match_the_dense_solver():
    rng = np.random.default_rng(5)
    n, p = 6000, 900
    level = rng.integers(1, p, size=n)
    stored = sparse.csc_array((np.full(n, 30.0), (np.arange(n), level)), shape=(n, p))
    matrix = SparseMatrix(stored, np.ones((n, 1)), np.r_[1.0, -stored.mean(axis=0)[1:]][:, None])
    y, weights = rng.normal(size=p)[level] + rng.normal(size=n), np.full(n, 1 / n)
    fits = [
        ElasticNet(each, y, losses.squared_loss, np.r_[0, np.ones(p - 1)]).solve(weights, 0.005)
        for each in (matrix, DenseMatrix(matrix.to_array().T.copy()))
    ]
    assert fits[0].converged
    assert np.count_nonzero(fits[0].coef) > 700
    assert_allclose(fits[0].index, fits[1].index, atol=1e-5)
