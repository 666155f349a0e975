"""Finding columns that are constant, or the same as another up to units and origin."""

from collections.abc import Iterator
from itertools import product

import numpy as np
from scipy import sparse

from dcalreg._typing import BoolArray, FloatArray, IntArray

_EPS = float(np.finfo(np.float64).eps)
# Shares of a column's range: a copy that went through float32, and the signatures' own rounding.
_LOOSE = 1e-6
_WINDOW = 1e-11
_TILE_ENTRIES = 2**16
_TILE_ROWS = 2**13


def make_probes(n_rows: int) -> FloatArray:
    """Two fixed directions, orthogonal to a constant. They only decide which pairs are compared."""
    probes = np.random.default_rng(0).random((2, n_rows))
    probes -= probes.mean(axis=1, keepdims=True)
    return probes / np.sqrt(n_rows)


class Profile:
    """The range of every column, and a signature that a change of units or origin leaves alone.

    Comparing signatures finds the copies among p columns in one pass over the matrix rather
    than p squared. Every match is then confirmed on the columns themselves.
    """

    def __init__(self, matrix: FloatArray | sparse.csc_array, probes: FloatArray) -> None:
        self.matrix = matrix
        with np.errstate(all="ignore"):  # the caller reports infinite columns from ``size``
            self.low, self.high, projections = _scan(matrix, probes)
            self.size = np.maximum(np.abs(self.low), np.abs(self.high))
            self.range = self.high - self.low
            self.constant: BoolArray = self.range <= 4 * _EPS * self.size
            for j in np.flatnonzero(~self.constant & (self.size > 1e3 * self.range)).tolist():
                projections[j] = probes @ (self.column(j) - self.low[j])
            self.signatures = np.abs(projections) / self.range[:, None]
            self.signatures[self.constant] = np.nan
            self.rounding = np.minimum(64 * _EPS * self.size / self.range, _LOOSE)

    def column(self, j: int) -> FloatArray:
        """One column, dense."""
        if isinstance(self.matrix, np.ndarray):
            return self.matrix[:, j]
        entries = slice(self.matrix.indptr[j], self.matrix.indptr[j + 1])
        values = np.zeros(self.matrix.shape[0])
        values[self.matrix.indices[entries]] = self.matrix.data[entries]
        return values

    def unit(self, j: int) -> FloatArray:
        """One column, moved and scaled to run from 0 to 1."""
        return (self.column(j) - self.low[j]) / self.range[j]

    def copies_of(self, other: "Profile", k: int) -> Iterator[int]:
        """The columns that reproduce column k of another matrix, to single precision."""
        distance = np.abs(self.signatures - other.signatures[k]).max(axis=1)
        for j in np.flatnonzero(distance <= _LOOSE).tolist():
            mine, theirs = self.unit(j), other.unit(k)
            # Measured against the typical spread, so that a shared outlier is not a match.
            distances = np.abs(theirs - np.median(theirs))
            spread = distances + np.median(distances[distances > 0])
            if _agree(mine, theirs, _LOOSE * spread + self.rounding[j] + other.rounding[k]):
                yield j

    def repeats(self, priority: IntArray) -> dict[int, int]:
        """For each copy, the column that it repeats. The lowest ``priority`` is the original."""
        varying = np.flatnonzero(~self.constant)
        # Capped, or one nearly constant column would make every pair a candidate.
        window = _WINDOW + min(self.rounding[varying].max(initial=0), 1e-8)
        found: dict[int, int] = {}
        for loose in self._runs(varying, 0, window):
            for run in self._runs(loose, 1, window):
                originals: list[int] = []
                for j in run[np.argsort(priority[run])].tolist():
                    match = next((k for k in originals if self._same(j, k)), None)
                    if match is None:
                        originals.append(j)
                    else:
                        found[j] = match
        return found

    def _runs(self, columns: IntArray, probe: int, window: float) -> Iterator[IntArray]:
        """Groups of two or more columns whose signatures lie next to each other."""
        ordered = columns[np.argsort(self.signatures[columns, probe])]
        close = np.diff(self.signatures[ordered, probe]) <= window
        edges = np.flatnonzero(np.diff(np.concatenate([[False], close, [False]])))
        for start, stop in edges.reshape(-1, 2):
            yield ordered[start : stop + 1]

    def _same(self, j: int, k: int) -> bool:
        tolerance = self.rounding[j] + self.rounding[k]
        if np.abs(self.signatures[j] - self.signatures[k]).max() > _WINDOW + tolerance:
            return False
        return _agree(self.unit(j), self.unit(k), tolerance)


def _scan(
    matrix: FloatArray | sparse.csc_array, probes: FloatArray
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Each column's least and greatest value, and its products with the probes."""
    n, p = matrix.shape
    if p and not isinstance(matrix, np.ndarray):
        low, high = (extreme(axis=0).toarray().ravel() for extreme in (matrix.min, matrix.max))
        return low, high, np.asarray(matrix.T @ probes.T)
    low, high, products = np.full(p, np.inf), np.full(p, -np.inf), np.zeros((len(probes), p, 1))
    # A tile is read four times, but from memory only once.
    width = _TILE_ENTRIES // min(n, _TILE_ROWS)
    for top, left in product(range(0, n, _TILE_ROWS), range(0, p, width)):
        rows, part = slice(top, top + _TILE_ROWS), slice(left, left + width)
        tile = matrix[rows, part].T
        products[:, part] += tile @ probes[:, rows, None]
        np.minimum(low[part], tile.min(axis=1), out=low[part])
        np.maximum(high[part], tile.max(axis=1), out=high[part])
    return low, high, products[:, :, 0].T


def _agree(a: FloatArray, b: FloatArray, tolerance: float | FloatArray) -> bool:
    return bool(np.all(np.abs(a - b) <= tolerance) or np.all(np.abs(a + b - 1) <= tolerance))
