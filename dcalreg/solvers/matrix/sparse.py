"""A sparse matrix whose columns are centred without being filled in."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from dcalreg._typing import BoolArray, FloatArray, IntArray

# Past this many columns, the Gram matrix is applied instead of being formed.
_LARGEST_DENSE_GRAM = 600
_MOST_FULL = 100


@dataclass(frozen=True)
class SparseMatrix:
    """The matrix ``stored + left @ right.T``; the thin second term centres it implicitly."""

    stored: sparse.csc_array
    left: FloatArray
    right: FloatArray

    @property
    def shape(self) -> tuple[int, int]:
        return self.stored.shape

    def times(self, coef: FloatArray) -> FloatArray:
        return (self.stored @ coef.T + self.left @ (self.right.T @ coef.T)).T

    def transpose_times(self, rows: FloatArray) -> FloatArray:
        return (self.stored.T @ rows.T + self.right @ (self.left.T @ rows.T)).T

    def squares(self, weights: FloatArray) -> FloatArray:
        """Weighted sum of squares of each column."""
        stored = self.stored
        squared = sparse.csc_array((stored.data**2, stored.indices, stored.indptr), stored.shape)
        correction = (self._cross_term(weights) * self.right).sum(axis=1)
        return np.maximum(squared.T @ weights + 2 * correction, 0.0)

    def gram(self, weights: FloatArray, columns: IntArray) -> FloatArray:
        part = self.take_columns(columns)
        correction = part._cross_term(weights) @ part.right.T
        return part._stored_gram(weights).toarray() + correction + correction.T

    def grams(self, weights: FloatArray, labels: IntArray, count: int) -> FloatArray:
        """The Gram matrix of the rows with each label, shape (count, p, p)."""
        members, columns = (
            (np.flatnonzero(labels == k) for k in range(count)),
            np.arange(self.shape[1]),
        )
        return np.stack([self.take_rows(rows).gram(weights[rows], columns) for rows in members])

    def hessian(self, weights: FloatArray, columns: IntArray) -> "FloatArray | GramOperator":
        """The Gram matrix of some columns, as an operator if it is too large to hold."""
        if columns.size <= _LARGEST_DENSE_GRAM:
            return self.gram(weights, columns)
        part = self.take_columns(columns)
        factors = [part._stored_gram(weights)] if part._has_sparse_gram() else None
        return GramOperator(
            factors or [_scale_rows(part.stored, weights), part.stored.T],
            part._cross_term(weights),
            part.right,
            part.squares(weights),
        )

    def take_rows(self, rows: IntArray) -> "SparseMatrix":
        return SparseMatrix(self.stored[rows], self.left[rows], self.right)

    def take_columns(self, columns: IntArray) -> "SparseMatrix":
        return SparseMatrix(self.stored[:, columns], self.left, self.right[columns])

    def scale_rows(self, factor: FloatArray) -> "SparseMatrix":
        return SparseMatrix(
            _scale_rows(self.stored, factor), self.left * factor[:, None], self.right
        )

    def scale_columns(self, factor: FloatArray) -> "SparseMatrix":
        stored = self.stored @ sparse.diags_array(factor, format="csc")
        return SparseMatrix(stored, self.left, self.right * factor[:, None])

    def combine_rows(self, combination: sparse.csr_array) -> "SparseMatrix":
        """``combination @ self``, such as sums within clusters."""
        stored = (combination @ self.stored).tocsc()
        return SparseMatrix(stored, combination @ self.left, self.right)

    def to_array(self) -> FloatArray:
        return self.stored.toarray() + self.left @ self.right.T

    def blocks(self, height: int = 0) -> Iterator[tuple[slice, "SparseMatrix"]]:
        """All rows at once, since slicing rows out of compressed columns costs a copy."""
        yield slice(None), self

    def _has_sparse_gram(self) -> bool:
        """Whether it is quick to form, and has at most a few times the entries of the matrix."""
        (n, p), stored = self.shape, self.stored
        counts = np.diff(stored.indptr)
        # A few full columns beside a factor's dummies fill only their own rows and columns.
        is_full = self._is_full()
        rest = np.bincount(stored.indices[np.repeat(~is_full, counts)], minlength=n).astype(float)
        full = np.count_nonzero(is_full)
        return bool(full <= _MOST_FULL and 2 * full * p + rest @ rest <= 8 * stored.nnz)

    def _stored_gram(self, weights: FloatArray) -> sparse.csr_array:
        is_full = self._is_full()
        if np.count_nonzero(is_full) < 3:
            return self.stored.T @ _scale_rows(self.stored, weights)
        # Products with full columns are many times quicker in dense arithmetic.
        full, rest = self.stored[:, is_full].toarray(), self.stored[:, ~is_full]
        weighted = full * weights[:, None]
        across = sparse.csr_array(rest.T @ weighted)
        blocks = [
            [sparse.csr_array(full.T @ weighted), across.T],
            [across, rest.T @ _scale_rows(rest, weights)],
        ]
        places = np.argsort(np.argsort(~is_full, kind="stable"))
        return sparse.block_array(blocks, format="csr")[places][:, places]

    def _is_full(self) -> BoolArray:
        return np.diff(self.stored.indptr) > self.shape[0] // 2

    def _cross_term(self, weights: FloatArray) -> FloatArray:
        """C such that the Gram matrix is the stored part's plus ``C @ right.T`` both ways."""
        weighted = self.left * weights[:, None]
        return self.stored.T @ weighted + 0.5 * self.right @ (self.left.T @ weighted)


@dataclass(frozen=True)
class GramOperator:
    """A sparse matrix's Gram matrix, which can only be multiplied by a vector."""

    factors: list[sparse.sparray]
    cross: FloatArray
    right: FloatArray
    diagonal: FloatArray

    def __matmul__(self, vector: FloatArray) -> FloatArray:
        product = vector
        for factor in self.factors:
            product = factor @ product
        return product + self.cross @ (vector @ self.right) + self.right @ (vector @ self.cross)


def _scale_rows(matrix: sparse.csc_array, factor: FloatArray) -> sparse.csc_array:
    data = matrix.data * factor[matrix.indices]
    return sparse.csc_array((data, matrix.indices, matrix.indptr), shape=matrix.shape)
