"""Dense and sparse matrices behind the few products that the solvers need.

Vectors lie along the last axis, so a stack of K of them has shape (K, n) or (K, p).
"""

from collections.abc import Sequence

import numpy as np
from scipy import linalg
from scipy.sparse import csc_array, hstack

from dcalreg._typing import FloatArray, IntArray
from dcalreg.solvers.basis import summing
from dcalreg.solvers.matrix.dense import DenseMatrix
from dcalreg.solvers.matrix.rows import SomeRows
from dcalreg.solvers.matrix.sparse import GramOperator, SparseMatrix

__all__ = [
    "DenseMatrix",
    "GramOperator",
    "Matrix",
    "SparseMatrix",
    "side_by_side",
    "some_rows",
    "squared_totals",
    "sum_variances",
]

Matrix = DenseMatrix | SparseMatrix

_LARGEST_COPY = 2**23


def side_by_side(blocks: Sequence[Matrix | FloatArray]) -> Matrix:
    """Join matrices, and arrays of shape (k, n), column after column. Sparse stays sparse."""
    matrices = [DenseMatrix(b) if isinstance(b, np.ndarray) else b for b in blocks]
    matrices = [matrix for matrix in matrices if matrix.shape[1]]
    if len(matrices) == 1:
        return matrices[0]
    dense = [matrix for matrix in matrices if isinstance(matrix, DenseMatrix)]
    if len(dense) == len(matrices):
        return dense[0].joined(np.concatenate([matrix.by_column for matrix in dense[1:]]))
    parts = [m if isinstance(m, SparseMatrix) else _as_sparse(m) for m in matrices]
    return SparseMatrix(
        hstack([part.stored for part in parts], format="csc"),
        np.hstack([part.left for part in parts]),
        linalg.block_diag(*(part.right for part in parts)),
    )


def some_rows(matrix: Matrix, rows: IntArray) -> Matrix:
    """These distinct rows, for a few passes: not copied if they are many, of a tall matrix."""
    n, p = matrix.shape
    is_large = rows.size * p > _LARGEST_COPY and 4 * rows.size > n > 100 * p
    return (
        SomeRows(matrix, rows)
        if is_large and isinstance(matrix, DenseMatrix)
        else matrix.take_rows(rows)
    )


def squared_totals(matrix: Matrix, terms: FloatArray, codes: IntArray) -> FloatArray:
    """For each column times ``terms``, the sum over groups of the group's total squared."""
    totals = matrix.combine_rows(summing(codes, terms).tocsr())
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


def _as_sparse(matrix: DenseMatrix) -> SparseMatrix:
    n, p = matrix.shape
    return SparseMatrix(csc_array(matrix.to_array()), np.zeros((n, 0)), np.zeros((p, 0)))
