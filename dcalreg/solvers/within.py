"""Removes several high-dimensional fixed effects without building their dummies densely."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from dcalreg._typing import FloatArray, IntArray
from dcalreg.solvers.span import conjugate_gradients


class Within:
    """The weighted projection away from the fixed effects, by conjugate gradients."""

    def __init__(self, factors: Sequence[IntArray], weights: FloatArray) -> None:
        rows = np.arange(weights.size)
        self._dummies = sparse.hstack(
            [sparse.csr_array((np.ones(rows.size), (rows, codes))) for codes in factors], "csr"
        )
        self._sums = (self._dummies.T * weights).tocsr()
        self._gram = self._sums @ self._dummies
        self._sizes = self._gram.diagonal()[:, None]
        self._weights = weights

    def __call__(self, vectors: FloatArray) -> FloatArray:
        """The residuals of k vectors, shape (k, n)."""
        residuals = np.empty_like(vectors)
        step = max(2**20 // vectors.shape[1], 1)
        for start in range(0, len(vectors), step):
            block = vectors[start : start + step].T
            effects = conjugate_gradients(
                self._gram.dot, self._sums @ block, self._sizes, self._weights @ block**2
            )
            residuals[start : start + step] = (block - self._dummies @ effects).T
        return residuals
