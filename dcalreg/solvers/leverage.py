"""The hat matrix of a weighted regression, and residuals without their own pull on it."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from dcalreg._typing import FloatArray, IntArray

# A row or cluster with more leverage than this is fitted exactly, and its residual says nothing.
_EXACT = 1 - 1e-9


class Hat:
    """The projection on a factor's dummies, which are never built, and on columns (k, n)."""

    def __init__(self, factor: IntArray, columns: FloatArray, mass: FloatArray) -> None:
        self._factor, self._root = factor, np.sqrt(mass)
        self._dummy = self._root / np.sqrt(np.bincount(factor, mass))[factor]
        dummies = sparse.csr_array((self._dummy, (factor, np.arange(mass.size))))
        basis = columns * self._root
        basis /= np.maximum(np.linalg.norm(basis, axis=1, keepdims=True), 1e-300)
        basis -= (dummies.T @ (dummies @ basis.T)).T
        # The second pass restores the orthogonality that squaring the columns cost.
        for _ in range(2):
            spectrum, axes = np.linalg.eigh(basis @ basis.T)
            independent = spectrum > 1e-11
            basis = (axes[:, independent] / np.sqrt(spectrum[independent])).T @ basis
        self._basis = basis

    def without_rows(self, residuals: FloatArray, power: float) -> FloatArray:
        """Divide by one less the leverage to a power: 1 gives each row's leave-one-out residual."""
        leverage = self._dummy**2 + np.einsum("kn,kn->n", self._basis, self._basis)
        return residuals / np.where(leverage < _EXACT, 1 - leverage, 1.0) ** power

    def without_clusters(self, residuals: FloatArray, clusters: IntArray) -> FloatArray:
        """Each cluster's residuals, shape (k, n), under a fit to the other clusters."""
        scaled = residuals * self._root
        for rows in _members(clusters):
            levels = np.unique(self._factor[rows], return_inverse=True)[1]
            # A level that lies wholly in this cluster leaves with it.
            elsewhere = np.bincount(levels, self._dummy[rows] ** 2) < _EXACT
            dummies = (levels == np.flatnonzero(elsewhere)[:, None]) * self._dummy[rows]
            _, sizes, axes = np.linalg.svd(np.vstack([dummies, self._basis[:, rows]]), False)
            gain = sizes**2 / np.where(sizes**2 < _EXACT, 1 - sizes**2, np.inf)
            scaled[:, rows] += (scaled[:, rows] @ axes.T * gain) @ axes
        return scaled / self._root


def _members(codes: IntArray) -> Sequence[IntArray]:
    return np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
