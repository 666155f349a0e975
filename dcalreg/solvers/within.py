"""Removes several high-dimensional fixed effects without building their dummies densely."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from dcalreg._typing import FloatArray, IntArray
from dcalreg.errors import SolverError

_ACCURACY = 1e-12
_MAX_STEPS = 20_000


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
            residuals[start : start + step] = (block - self._dummies @ self._effects(block)).T
        return residuals

    def _effects(self, block: FloatArray) -> FloatArray:
        enough = _ACCURACY**2 * (self._weights @ block**2)
        residual = self._sums @ block
        effects, direction = np.zeros_like(residual), residual / self._sizes
        progress = (residual * direction).sum(axis=0)
        for _ in range(_MAX_STEPS):
            going = progress > enough
            if not going.any():
                return effects
            product = self._gram @ direction
            length = going * progress / np.where(going, (direction * product).sum(axis=0), 1.0)
            effects += length * direction
            residual -= length * product
            scaled = residual / self._sizes
            previous, progress = progress, (residual * scaled).sum(axis=0)
            direction = scaled + going * progress / np.where(going, previous, 1.0) * direction
        raise SolverError(
            f"The fixed effects were not absorbed in {_MAX_STEPS} steps, which happens when few "
            "rows connect their levels. Absorb fewer, or use the largest connected set of rows."
        )
