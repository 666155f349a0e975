"""An orthonormal basis for dummies and other columns, which stays sparse where their pattern does.

Judges nested in courts cost one entry a row. Factors that cross cost, in each row, the levels of
the smaller one that its rows connect.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dpstrf, dtrtri
from scipy.sparse.csgraph import connected_components

from dcalreg._typing import FloatArray, IntArray
from dcalreg.errors import DataError

# A column of length one with less than this squared length left by the others depends on them.
_DEPENDENT = 1e-11
# With a smaller pivot, cross-products have lost digits that a second pass wins back.
_WELL_APART = 1e-4
# Sparse columns pay if there are this many, and this many times their entries in a row.
_SPARSER = 8
_LARGEST_DENSE = 2**28
# With this many dense entries in each, clusters are quicker one at a time.
_WORTH_A_LOOP = 1000


@dataclass(frozen=True)
class Basis:
    """Orthonormal columns of length n: the sparse ``thin`` ones, and the ``dense`` ones."""

    thin: sparse.csr_array
    dense: FloatArray

    @classmethod
    def spanning(cls, stored: sparse.csc_array, dense: FloatArray) -> "Basis":
        n = len(dense)
        thin = sparse.csr_array((n, 0))
        rest: list[int] = []
        for run in sorted(_disjoint_runs(stored), key=lambda run: run.start - run.stop):
            added = (
                _thin_columns(thin, stored[:, run]) if run.stop - run.start >= _SPARSER else None
            )
            if added is None:
                rest += range(run.start, run.stop)
            else:
                thin = sparse.hstack([thin, added], format="csr")
        if n * (len(rest) + dense.shape[1]) > _LARGEST_DENSE:
            raise DataError(
                f"The instruments, controls and fixed effects cross in {len(rest):,} dummies, "
                f"whose leverage on {n:,} rows is too large to work out. Absorb fewer factors, or "
                "ones that are nested."
            )
        return cls(thin, np.empty((n, 0))).extended(np.hstack([dense, stored[:, rest].toarray()]))

    def extended(self, columns: FloatArray) -> "Basis":
        """With what more columns, shape (n, q), add."""
        for _ in range(2):
            lengths = np.sqrt(np.einsum("nq,nq->q", columns, columns)).clip(1e-300)
            columns = columns - self.project(columns)
            change, least = _whitening(columns.T @ columns / lengths / lengths[:, None])
            columns = columns @ (change / lengths[:, None])
            if least > _WELL_APART:
                break
        return Basis(self.thin, np.hstack([self.dense, columns]))

    @property
    def rank(self) -> int:
        return self.thin.shape[1] + self.dense.shape[1]

    def project(self, columns: FloatArray) -> FloatArray:
        """The least-squares fits of some columns, shape (n, q)."""
        return self.combine(*self.coordinates(columns))

    def coordinates(self, columns: FloatArray) -> tuple[FloatArray, FloatArray]:
        return self.thin.T @ columns, self.dense.T @ columns

    def combine(self, of_thin: FloatArray, of_dense: FloatArray) -> FloatArray:
        fitted = self.dense @ of_dense
        if of_thin.size:
            fitted += self.thin @ of_thin
        return fitted

    def leverage(self) -> FloatArray:
        return self.thin.power(2).sum(axis=1) + np.einsum("nr,nr->n", self.dense, self.dense)

    def within(self, clusters: IntArray | None) -> Callable[[FloatArray], FloatArray]:
        """`project` as a function, but with each row fitted from its own cluster's values alone."""
        if clusters is None:
            leverage = self.leverage()[:, None]
            return lambda columns: leverage * columns
        thin, n = self.thin, clusters.size
        pairs = np.repeat(clusters, np.diff(thin.indptr)) * np.int64(thin.shape[1]) + thin.indices
        found, places = np.unique(pairs, return_inverse=True)
        split = sparse.csr_array((thin.data, places, thin.indptr), (n, found.size))

        sizes, blocks = np.bincount(clusters), []
        if self.dense.size > _WORTH_A_LOOP * sizes.size:
            members = np.split(np.argsort(clusters, kind="stable"), np.cumsum(sizes)[:-1])
            blocks = [(rows, self.dense[rows]) for rows in members]

        def project(columns: FloatArray) -> FloatArray:
            fitted = split @ (split.T @ columns)
            for rows, block in blocks:
                fitted[rows] += block @ (block.T @ columns[rows])
            for column, fit in () if blocks else zip(columns.T, fitted.T, strict=True):
                totals = summing(clusters, column) @ self.dense
                fit += np.einsum("nr,nr->n", self.dense, totals[clusters])
            return fitted

        return project


def summing(codes: IntArray, values: FloatArray) -> sparse.csc_array:
    """The matrix that multiplies rows by ``values``, and adds them up within groups."""
    return sparse.csc_array((values, codes, np.arange(codes.size + 1)))


def _disjoint_runs(stored: sparse.csc_array) -> list[slice]:
    """Consecutive columns that share no row, as the dummies of one factor."""
    last, starts = np.full(stored.shape[0], -1), [0]
    for j in range(stored.shape[1]):
        rows = stored.indices[stored.indptr[j] : stored.indptr[j + 1]]
        if last[rows].max(initial=-1) >= starts[-1]:
            starts.append(j)
        last[rows] = j
    return list(map(slice, starts, [*starts[1:], stored.shape[1]]))


def _thin_columns(thin: sparse.csr_array, run: sparse.csc_array) -> sparse.csr_array | None:
    """What disjoint columns add to a sparse basis, or None if that would not be sparse."""
    n, width = run.shape
    run = run @ sparse.diags_array(1 / np.sqrt(run.power(2).sum(axis=0)).clip(1e-300))
    along = (thin.T @ run).tocsc()
    adds = np.flatnonzero(run.power(2).sum(axis=0) - along.power(2).sum(axis=0) > _DEPENDENT)
    run, along = run[:, adds], along[:, adds]
    if not (thin.shape[1] and adds.size):
        return run.tocsr()
    gram = (sparse.eye_array(adds.size) - along.T @ along).tocsr()
    labels = connected_components(gram, directed=False)[1]
    order, sizes = np.argsort(labels, kind="stable"), np.bincount(labels)
    if sizes.max() * _SPARSER > width or sizes.max() * n > _LARGEST_DENSE:
        return None
    gram, ends = gram[order][:, order], np.cumsum(sizes)
    blocks = [gram[a:b, a:b].toarray() for a, b in zip(ends - sizes, ends, strict=True)]
    change = sparse.block_diag([_whitening(block)[0] for block in blocks], format="csr")
    return sparse.csr_array(run[:, order] @ change - thin @ (along[:, order] @ change))


def _whitening(gram: FloatArray) -> tuple[FloatArray, float]:
    """Combinations of the columns that are orthonormal, and the least that one of them added."""
    if not gram.size or gram.diagonal().max() <= _DEPENDENT:
        return np.zeros((len(gram), 0)), 1.0
    factor, order, rank, _ = dpstrf(gram, tol=_DEPENDENT)
    change = np.zeros((len(gram), rank))
    change[order[:rank] - 1] = dtrtri(np.triu(factor[:rank, :rank]))[0]
    return change, float(factor[rank - 1, rank - 1] ** 2)
