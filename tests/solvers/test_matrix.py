import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from dcalreg.solvers.matrix import DenseMatrix, GramOperator, SparseMatrix, side_by_side
from dcalreg.solvers.within import Within


def centred_sparse(n, p, density, rng):
    stored = sparse.random_array((n, p), density=density, format="csc", rng=rng)
    matrix = SparseMatrix(stored, np.ones((n, 1)), -stored.mean(axis=0)[:, None])
    return matrix, stored.toarray() - stored.mean(axis=0)


@pytest.mark.parametrize("kind", ["dense", "sparse"])
def test_every_product_matches_the_plain_array(kind):
    rng = np.random.default_rng(0)
    matrix, plain = centred_sparse(5000, 40, 0.2, rng)
    if kind == "dense":
        matrix = DenseMatrix(np.ascontiguousarray(plain.T))
    weights, columns, rows = rng.random(5000), np.array([1, 7, 30]), np.arange(0, 5000, 3)
    coef = rng.normal(size=(3, 40)) * (rng.random(40) < 0.15)
    groups = sparse.csr_array((weights, (np.arange(5000) % 9, np.arange(5000))))

    assert_allclose(matrix.times(coef), coef @ plain.T, atol=1e-12)
    assert_allclose(matrix.transpose_times(weights), weights @ plain, atol=1e-10)
    assert_allclose(matrix.squares(weights), weights @ plain**2)
    assert_allclose(matrix.gram(weights, columns), (plain.T * weights)[columns] @ plain[:, columns])
    assert_allclose(matrix.take_rows(rows).to_array(), plain[rows])
    assert_allclose(matrix.scale_columns(coef[0]).to_array(), plain * coef[0], atol=1e-14)
    assert_allclose(matrix.combine_rows(groups).to_array(), groups @ plain, atol=1e-10)
    assert_allclose(np.vstack([block.to_array() for _, block in matrix.blocks()]), plain)
    joined = side_by_side([matrix, matrix.scale_rows(weights), weights[None]])
    assert type(joined) is type(matrix)
    expected = np.column_stack([plain, plain * weights[:, None], weights])
    assert_allclose(joined.to_array(), expected, atol=1e-14)


@pytest.mark.parametrize("density", [0.002, 0.05])
def test_a_large_sparse_hessian_is_applied_without_being_formed(density):
    rng = np.random.default_rng(1)
    matrix, plain = centred_sparse(900, 700, density, rng)
    weights, vector = rng.random(900), rng.normal(size=700)
    hessian = matrix.hessian(weights, np.arange(700))
    assert isinstance(hessian, GramOperator)
    assert_allclose(hessian @ vector, (weights * (plain @ vector)) @ plain, atol=1e-10)


def test_absorbing_equals_weighted_regression_on_dummies():
    rng = np.random.default_rng(2)
    factors = [np.unique(rng.integers(k, size=300), return_inverse=True)[1] for k in (60, 12, 3)]
    weights = rng.random(300) + 0.1
    vectors = np.vstack([rng.normal(size=(2, 300)), np.zeros(300), factors[1]])
    dummies = np.hstack([np.eye(codes.max() + 1)[codes] for codes in factors])
    root = np.sqrt(weights)[:, None]
    fitted = dummies @ np.linalg.lstsq(dummies * root, vectors.T * root)[0]
    assert_allclose(Within(factors, weights)(vectors), vectors - fitted.T, atol=1e-9)
