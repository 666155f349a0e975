"""Cross-products that are made once, in one pass over the rows, and then serve every fit."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dcalreg._typing import FloatArray, IntArray


@dataclass(frozen=True)
class KnownGram:
    """The weighted Gram matrix of a matrix's first q columns in each cell of rows, (cells, q, q).

    It answers for any weights that are, within each cell, a multiple of its own: those of all
    rows, of a fold's, or of an arm's.

    ``expected`` are vectors (k, n) that went through the same pass, because fits will join them to
    the matrix in some units or other: a constant, the outcome and the treatments. ``border`` has
    their products with the q columns and then with one another, (cells, k, q + k).
    """

    weights: FloatArray
    cells: IntArray
    parts: FloatArray
    expected: FloatArray | None = None
    border: FloatArray | None = None

    @property
    def width(self) -> int:
        return self.parts.shape[1]

    @cached_property
    def total(self) -> FloatArray:
        return self.parts[0] if len(self.parts) == 1 else self.parts.sum(axis=0)

    def multiples(self, weights: FloatArray) -> FloatArray | None:
        """What turns each cell's own weights into these, up to rounding, if anything does.

        If one number does for all cells, it comes alone.
        """
        if weights[0] == self.weights[0] and np.array_equal(weights, self.weights):
            return np.ones(1)
        multiples = weights[self._samples] / self.weights[self._samples]
        for rows in (slice(16), slice(None)):
            scaled = multiples.take(self.cells[rows])
            scaled *= self.weights[rows]
            gaps = weights[rows] - scaled
            scaled *= 1e-14
            if not (np.abs(gaps, out=gaps) <= np.abs(scaled, out=scaled)).all():
                return None
        return multiples[:1] if np.ptp(multiples) <= 1e-14 * multiples[0] else multiples

    def gram(self, multiples: FloatArray, columns: IntArray) -> FloatArray:
        if len(multiples) == 1:
            gram = self.total.take(columns, axis=0).take(columns, axis=1)
            gram *= multiples[0]
            return gram
        return np.tensordot(multiples, self.parts.take(columns, 1).take(columns, 2), 1)

    def grams(self, weights: FloatArray, labels: IntArray, count: int) -> FloatArray | None:
        """The Gram matrix of the rows with each label, if no cell has rows of two."""
        multiples, by_cell = self.multiples(weights), labels[self._samples]
        if multiples is None or not np.array_equal(by_cell[self.cells], labels):
            return None
        return np.tensordot((by_cell == np.arange(count)[:, None]) * multiples, self.parts, 1)

    def take(self, columns: IntArray) -> "KnownGram | None":
        """For a matrix of these columns, if those that are known come first."""
        own = columns[columns < self.width]
        if not own.size or (columns[: own.size] >= self.width).any():
            return None
        return KnownGram(self.weights, self.cells, self.parts.take(own, axis=1).take(own, axis=2))

    def sums(self, weights: FloatArray) -> FloatArray | None:
        """Each column's weighted sum, if it is known."""
        if self.border is None or (multiples := self.multiples(weights)) is None:
            return None
        return (multiples[:, None] * self.border[:, 0, : self.width]).sum(axis=0)

    def joined(self, columns: FloatArray) -> "KnownGram":
        """Knowing these further columns (m, n) too, if they combine the expected vectors."""
        expected, border, q = self.expected, self.border, self.width
        if expected is None or border is None:
            return self
        own = border[:, :, q:]
        moments = np.vecdot(expected[:, None], columns * self.weights)
        coef = np.linalg.lstsq(own.sum(axis=0), moments)[0].T
        for rows in (slice(16), slice(None)):
            gaps = coef @ expected[:, rows] - columns[:, rows]
            if not np.vecdot(gaps, gaps).sum() <= 1e-26 * np.vecdot(columns, columns).sum():
                return self
        across, among = coef @ border[:, :, :q], own @ coef.T
        parts = np.block([[self.parts, across.mT], [across, coef @ among]])
        return replace(self, parts=parts, border=np.concatenate([border[:, :, :q], among, own], 2))

    @cached_property
    def _samples(self) -> IntArray:
        """A row of each cell, with a weight that is not zero if it has one."""
        rows, samples = (
            np.flatnonzero(self.weights),
            np.full(len(self.parts), self.weights.argmax()),
        )
        samples[self.cells[rows]] = rows
        return samples
