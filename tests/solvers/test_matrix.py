import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from dcalreg.solvers.matrix import DenseMatrix, GramOperator, SparseMatrix, side_by_side
from dcalreg.solvers.matrix.rows import SomeRows
from dcalreg.solvers.within import Within


def centred_sparse(n, p, density, rng):
    stored = sparse.random_array((n, p), density=density, format="csc", rng=rng)
    matrix = SparseMatrix(stored, np.ones((n, 1)), -stored.mean(axis=0)[:, None])
    return matrix, stored.toarray() - stored.mean(axis=0)


@pytest.mark.parametrize("kind", ["dense", "sparse", "some rows"])
def test_every_product_matches_the_plain_array(kind):
    rng = np.random.default_rng(0)
    matrix, plain = centred_sparse(5000, 40, 0.2, rng)
    if kind == "dense":
        matrix = DenseMatrix(np.ascontiguousarray(plain.T))
    if kind == "some rows":
        matrix = SomeRows(DenseMatrix(plain.repeat(2, axis=0).T.copy()), np.arange(0, 10_000, 2))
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
    every, coef = np.arange(81), rng.normal(size=81)
    assert_allclose(joined.times(coef), expected @ coef, atol=1e-12)
    assert_allclose(joined.transpose_times(weights), weights @ expected, atol=1e-10)
    assert_allclose(joined.hessian(weights, every), (expected.T * weights) @ expected, atol=1e-10)
    assert_allclose(joined.to_array(), expected, atol=1e-14)


@pytest.mark.parametrize("n", [700, 50_000])
@pytest.mark.parametrize("even", [True, False])
def test_known_cross_products_and_joined_columns_match_the_plain_array(n, even):
    rng = np.random.default_rng(3)
    plain, cells = rng.normal(size=(n, 93)), rng.integers(6, size=n)
    mass = np.ones(n) if even else rng.random(n)
    # The first column to be joined is expected, in other units, and the other two are not.
    matrix = DenseMatrix(plain.T[:90].copy()).with_grams(mass, cells, 5 - 3 * plain.T[90:91])
    for weights in (mass * (cells - 2), rng.random(n)):
        assert_allclose(matrix.transpose_times(weights), weights @ plain[:, :90], atol=1e-8)
    matrix = side_by_side([side_by_side([matrix, plain.T[90:91]]), plain.T[91:]])
    assert (matrix.tail is None, matrix.known.width) == ((True, 90) if n == 700 else (False, 91))
    columns, rows = rng.permutation(np.r_[0:93:2]), np.arange(0, n, 3)
    # The first two can be answered from what is known, and the others must not be.
    for weights in (3 * mass, mass * (cells % 2), mass * (np.arange(n) != n - 2), rng.random(n)):
        gram = (plain.T * weights) @ plain
        assert_allclose(matrix.squares(weights), gram.diagonal())
        assert_allclose(matrix.gram(weights, columns), gram[np.ix_(columns, columns)], atol=1e-8)
        for chosen in (np.sort(columns), columns):
            part = matrix.take_columns(chosen).gram(weights, np.arange(chosen.size))
            assert_allclose(part, gram[np.ix_(chosen, chosen)], atol=1e-8)
        for labels in (cells // 2, np.arange(n) % 3):
            expected = [(plain.T * (weights * (labels == k))) @ plain for k in range(3)]
            assert_allclose(matrix.grams(weights, labels, 3), expected, atol=1e-8)
    for share in (0.0, 0.3, 1.0):
        coef = rng.normal(size=(3, 93)) * (rng.random(93) < share)
        assert_allclose(matrix.times(coef), coef @ plain.T, atol=1e-12)
        assert_allclose(matrix.times(coef[0]), plain @ coef[0], atol=1e-12)
    assert_allclose(matrix.transpose_times(plain.T[:2]), plain.T[:2] @ plain, atol=1e-8)
    assert_allclose(matrix.take_rows(rows).to_array(), plain[rows])
    assert_allclose(np.vstack([block.to_array() for _, block in matrix.blocks()]), plain)


@pytest.mark.parametrize(("density", "n_full"), [(0.002, 0), (0.05, 0), (0.002, 12)])
def test_a_large_sparse_hessian_is_applied_without_being_formed(density, n_full):
    rng = np.random.default_rng(1)
    matrix, _ = centred_sparse(900, 700 - n_full, density, rng)
    matrix = side_by_side([matrix, rng.normal(size=(n_full, 900))])
    matrix = matrix.take_columns(rng.permutation(700))
    plain = matrix.to_array()
    for few in (np.arange(300), np.flatnonzero(np.diff(matrix.stored.indptr) == 900)):
        assert_allclose(matrix.gram(np.ones(900), few), plain.T[few] @ plain[:, few], atol=1e-10)
    weights, vector = rng.random(900), rng.normal(size=700)
    hessian = matrix.hessian(weights, np.arange(700))
    assert isinstance(hessian, GramOperator)
    assert_allclose(hessian @ vector, (weights * (plain @ vector)) @ plain, atol=1e-10)


@pytest.mark.parametrize("levels", [(60, 12, 3), (3, 60), (25, 24, 23), (40,)])
def test_absorbing_equals_weighted_regression_on_dummies(levels):
    rng = np.random.default_rng(2)
    factors = [np.unique(rng.integers(k, size=300), return_inverse=True)[1] for k in levels]
    weights = rng.random(300) + 0.1
    vectors = np.vstack([rng.normal(size=(2, 300)), np.zeros(300), factors[-1]])
    dummies = np.hstack([np.eye(codes.max() + 1)[codes] for codes in factors])
    root = np.sqrt(weights)[:, None]
    fitted = dummies @ np.linalg.lstsq(dummies * root, vectors.T * root)[0]
    assert_allclose(Within(factors, weights)(vectors), vectors - fitted.T, atol=1e-9)
