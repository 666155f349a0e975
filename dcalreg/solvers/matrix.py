"""Dense and sparse matrices behind the few products that the solvers need.

Vectors lie along the last axis, so a stack of K of them has shape (K, n) or (K, p).
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, sparse

from dcalreg._typing import FloatArray, IntArray

# Row blocks of this many entries stay in the processor's cache, and bound the temporaries.
_BLOCK_ENTRIES = 2**17
_BLOCK_ROWS = 2048
# Past this many columns, a sparse matrix's Gram matrix is applied instead of being formed.
_LARGEST_DENSE_GRAM = 600


@dataclass(frozen=True)
class KnownGram:
    """The Gram matrix of all columns under these row weights."""

    weights: FloatArray
    values: FloatArray


@dataclass(frozen=True)
class DenseMatrix:
    """An n x p matrix, stored as its C-ordered transpose so that columns are cheap to gather.

    A ``known`` Gram matrix follows the columns when they are taken or joined, and is used whenever
    the weights asked for are a multiple of its own.
    """

    by_column: FloatArray
    known: KnownGram | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return self.by_column.shape[1], self.by_column.shape[0]

    def times(self, coef: FloatArray) -> FloatArray:
        used = np.asarray(coef.any(axis=0) if coef.ndim == 2 else coef).nonzero()[0]
        if 2 * used.size > self.shape[1] or used.size * self.shape[0] > 8 * _BLOCK_ENTRIES:
            return coef @ self.by_column
        return coef.take(used, axis=-1) @ self.by_column[used]

    def transpose_times(self, rows: FloatArray) -> FloatArray:
        return rows @ self.by_column.T

    def squares(self, weights: FloatArray) -> FloatArray:
        """Weighted sum of squares of each column."""
        (n, p), total = self.shape, np.zeros(self.shape[1])
        height = min(n, _BLOCK_ROWS)
        width = _BLOCK_ENTRIES // 4 // max(height, 1)
        for left in range(0, p, width):
            for top in range(0, n, _BLOCK_ROWS):
                block = self.by_column[left : left + width, top : top + height]
                total[left : left + width] += np.square(block) @ weights[top : top + height]
        return total

    def gram(self, weights: FloatArray, columns: IntArray) -> FloatArray:
        large = columns.size * weights.size > _BLOCK_ENTRIES // 8
        if self.known and large and (multiple := multiple_of(weights, self.known.weights)):
            return multiple * self.known.values.take(columns, axis=0).take(columns, axis=1)
        root = np.sqrt(weights)
        if columns.size * root.size <= 4 * _BLOCK_ENTRIES or root.size <= 2 * columns.size:
            block = self.by_column.take(columns, axis=0)
            block *= root
            return block @ block.T
        total = np.zeros((columns.size, columns.size))
        for rows in self._row_blocks(columns.size):
            block = self.by_column[columns, rows]
            block *= root[rows]
            total += block @ block.T
        return total

    def hessian(self, weights: FloatArray, columns: IntArray) -> FloatArray:
        return self.gram(weights, columns)

    def with_gram(self, weights: FloatArray) -> "DenseMatrix":
        """The same matrix, knowing its Gram matrix under these weights."""
        if self.known and multiple_of(weights, self.known.weights):
            return self
        if np.ptp(weights) == 0:
            values: FloatArray = self.by_column @ self.by_column.T
            values *= weights[0]
        else:
            values = self.gram(weights, np.arange(self.shape[1]))
        return DenseMatrix(self.by_column, KnownGram(weights, values))

    def take_rows(self, rows: IntArray) -> "DenseMatrix":
        return DenseMatrix(self.by_column.take(rows, axis=1))

    def take_columns(self, columns: IntArray) -> "DenseMatrix":
        known = self.known and replace(self.known, values=self.known.values[columns][:, columns])
        return DenseMatrix(self.by_column[columns], known)

    def scale_rows(self, factor: FloatArray) -> "DenseMatrix":
        return DenseMatrix(self.by_column * factor)

    def scale_columns(self, factor: FloatArray) -> "DenseMatrix":
        return DenseMatrix(self.by_column * factor[:, None])

    def combine_rows(self, combination: sparse.csr_array) -> "DenseMatrix":
        """``combination @ self``, such as sums within clusters."""
        step = max(_BLOCK_ENTRIES // self.shape[0], 1)
        blocks = [self.by_column[j : j + step].T for j in range(0, self.shape[1], step)]
        return DenseMatrix(np.concatenate([(combination @ block).T for block in blocks]))

    def to_array(self) -> FloatArray:
        return self.by_column.T

    def blocks(self) -> Iterator[tuple[slice, "DenseMatrix"]]:
        """Views of consecutive rows, few enough that vectors of their length stay in cache."""
        for start in range(0, self.shape[0], _BLOCK_ROWS):
            rows = slice(start, start + _BLOCK_ROWS)
            yield rows, DenseMatrix(self.by_column[:, rows])

    def _row_blocks(self, n_columns: int) -> Iterator[slice]:
        step = max(_BLOCK_ENTRIES // max(n_columns, 1), 512)
        return (slice(start, start + step) for start in range(0, self.shape[0], step))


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
        correction = (self._cross_term(weights) * self.right).sum(axis=1)
        return np.maximum(self.stored.power(2).T @ weights + 2 * correction, 0.0)

    def gram(self, weights: FloatArray, columns: IntArray) -> FloatArray:
        part = self.take_columns(columns)
        correction = part._cross_term(weights) @ part.right.T
        return part._stored_gram(weights).toarray() + correction + correction.T

    def hessian(self, weights: FloatArray, columns: IntArray) -> "FloatArray | GramOperator":
        """The Gram matrix of some columns, as an operator if it is too large to hold."""
        if columns.size <= _LARGEST_DENSE_GRAM:
            return self.gram(weights, columns)
        part = self.take_columns(columns)
        per_row = np.bincount(part.stored.indices, minlength=self.shape[0])
        factors = [part._stored_gram(weights)] if per_row @ per_row <= 8 * per_row.sum() else None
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

    def blocks(self) -> Iterator[tuple[slice, "SparseMatrix"]]:
        """All rows at once, since slicing rows out of compressed columns costs a copy."""
        yield slice(None), self

    def _stored_gram(self, weights: FloatArray) -> sparse.csr_array:
        return self.stored.T @ _scale_rows(self.stored, weights)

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


Matrix = DenseMatrix | SparseMatrix


def side_by_side(blocks: Sequence[Matrix | FloatArray]) -> Matrix:
    """Join matrices, and arrays of shape (k, n), column after column. Sparse stays sparse."""
    matrices = [DenseMatrix(b) if isinstance(b, np.ndarray) else b for b in blocks]
    matrices = [matrix for matrix in matrices if matrix.shape[1]]
    if len(matrices) == 1:
        return matrices[0]
    dense = [matrix for matrix in matrices if isinstance(matrix, DenseMatrix)]
    if len(dense) == len(matrices):
        return _joined(dense)
    parts = [m if isinstance(m, SparseMatrix) else _as_sparse(m) for m in matrices]
    return SparseMatrix(
        sparse.hstack([part.stored for part in parts], format="csc"),
        np.hstack([part.left for part in parts]),
        linalg.block_diag(*(part.right for part in parts)),
    )


def squared_totals(matrix: Matrix, terms: FloatArray, codes: IntArray) -> FloatArray:
    """For each column times ``terms``, the sum over groups of the group's total squared."""
    totals = matrix.combine_rows(sparse.csr_array((terms, (codes, np.arange(codes.size)))))
    return totals.squares(np.ones(totals.shape[0]))


def sum_variances(
    matrix: Matrix, terms: FloatArray, clusters: Sequence[IntArray], centred: bool = False
) -> FloatArray:
    """The variance of each column's sum of terms: the largest under any of the clusterings.

    If ``centred``, the clusters' totals are measured from their mean.
    """
    variances = matrix.squares(terms**2)
    for codes in clusters:
        clustered = squared_totals(matrix, terms, codes)
        if centred:
            count = np.count_nonzero(np.bincount(codes, np.abs(terms)))
            clustered -= matrix.transpose_times(terms) ** 2 / count
        variances = np.maximum(variances, clustered)
    return variances


def multiple_of(weights: FloatArray, others: FloatArray) -> float:
    """The factor that turns ``others`` into ``weights``, up to rounding; 0 if there is none."""
    place = others.argmax()
    multiple = float(weights[place] / others[place])
    for part in (slice(16), slice(None)):
        if not (np.abs(weights[part] - multiple * others[part]) <= 1e-14 * weights[part]).all():
            return 0.0
    return multiple


def _joined(matrices: list[DenseMatrix]) -> DenseMatrix:
    by_column, known = np.concatenate([each.by_column for each in matrices]), matrices[0].known
    p, total = matrices[0].shape[1], len(by_column)
    if known is None or total > 2 * p:
        return DenseMatrix(by_column)
    values = np.empty((total, total))
    values[:p, :p] = known.values
    values[:, p:] = by_column @ (by_column[p:] * known.weights).T
    values[p:, :p] = values[:p, p:].T
    return DenseMatrix(by_column, replace(known, values=values))


def _as_sparse(matrix: DenseMatrix) -> SparseMatrix:
    n, p = matrix.shape
    return SparseMatrix(sparse.csc_array(matrix.to_array()), np.zeros((n, 0)), np.zeros((p, 0)))


def _scale_rows(matrix: sparse.csc_array, factor: FloatArray) -> sparse.csc_array:
    data = matrix.data * factor[matrix.indices]
    return sparse.csc_array((data, matrix.indices, matrix.indptr), shape=matrix.shape)
