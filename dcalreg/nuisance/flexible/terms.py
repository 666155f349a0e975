"""Steps, hinges and their products, and a quick score for every one that could be added."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from dcalreg._typing import FloatArray, IntArray

LINE, STEP, HINGE, ARM = range(4)
_FEWEST_ROWS = 10
_TILE = 2**16


class Factor(NamedTuple):
    """One control as it is, or above (``side`` 1) or below (-1) a knot; or the dummy of an arm."""

    kind: int
    column: int
    knot: float = 0.0
    side: int = 1

    @property
    def mirrored(self) -> "Factor":
        return self._replace(side=-self.side) if self.kind != LINE else self


# The product of its factors, which are sorted. The empty term is the intercept.
Term = tuple[Factor, ...]


@dataclass(frozen=True)
class Inputs:
    """Standardised controls of shape (q, n), and each row's arm if there are arms."""

    controls: FloatArray
    arms: IntArray | None = None

    def values(self, terms: Sequence[Term]) -> FloatArray:
        products = np.ones((len(terms), self.controls.shape[1]))
        for product, term in zip(products, terms, strict=True):
            for factor in term:
                product *= self._factor(factor)
        return products

    def _factor(self, factor: Factor) -> np.ndarray:
        if factor.kind == ARM:
            return np.equal(np.asarray(self.arms), factor.column) == (factor.side > 0)
        values = self.controls[factor.column]
        if factor.kind == LINE:
            return values
        beyond = (values - factor.knot) * factor.side
        return beyond > 0 if factor.kind == STEP else np.maximum(beyond, 0.0)


class Knots:
    """Each control cut at its quantiles, so that sums beyond every knot take one pass."""

    def __init__(self, controls: FloatArray, count: int) -> None:
        q, n = controls.shape
        self.knots, self.binary = np.full((q, count), np.inf), np.zeros(q, dtype=bool)
        self._middles, step = np.zeros(q), max(_TILE // n, 1)
        for part in (slice(start, start + step) for start in range(0, q, step)):
            ordered = np.sort(controls[part], axis=1)
            ends = (ordered == ordered[:, :1]) | (ordered == ordered[:, -1:])
            self.binary[part], self._middles[part] = ends.all(axis=1), ordered[:, [0, -1]].mean(1)
            self.knots[part] = np.where(self.binary[part, None], np.inf, _knots(ordered, count))
        self._cut = np.flatnonzero(~self.binary)
        self._controls, self.squares = controls, controls**2
        self._powers = _binned_powers(controls, self._cut, self.knots[self._cut])

    def plain(self, column: int) -> Factor:
        """A control as a factor. A dummy stays 0 or 1, so that products pick out groups."""
        if self.binary[column]:
            return Factor(STEP, column, float(self._middles[column]))
        return Factor(LINE, column)

    def best_factors(
        self, parents: FloatArray, weights: FloatArray, residual: FloatArray, count: int
    ) -> list[tuple[int, Factor]]:
        """The products of a parent, shape (m, n), and a factor that would fit the residual best.

        A knot is scored beside its parent and the parent's product with the plain control.
        """
        pulls, masses = parents * (weights * residual), parents**2 * weights
        total, mass = pulls.sum(axis=1), masses.sum(axis=1) + 1e-300
        mean = self._controls @ masses.T / mass
        spread = np.maximum(self.squares @ masses.T - mass * mean**2, 1e-9 * mass)
        along = self._controls @ pulls.T - mean * total
        gains = np.zeros((3, *mean.shape))
        gains[LINE] = along**2 / spread
        places = np.zeros(gains.shape, dtype=int)
        if self._cut.size:
            mean, spread, along = (each[self._cut, None] for each in (mean, spread, along))
            known = np.isfinite(self.knots[self._cut])[:, :, None]
            knots = np.where(known, self.knots[self._cut, :, None], 0.0)
            both = np.vstack([pulls, masses]).T.copy()
            (r0, m0), (r1, m1) = (np.split(self._beyond(j, both), 2, axis=2) for j in range(2))
            m2 = self._beyond(2, masses.T)
            hinge = m1 - knots * m0
            moments = {
                STEP: (r0, m0, m1, m0),
                HINGE: (r1 - knots * r0, hinge, m2 - knots * m1, m2 - knots * (m1 + hinge)),
            }
            for kind, (pull, size, with_line, square) in moments.items():
                with_line = with_line - mean * size
                left = square - size**2 / mass - with_line**2 / spread
                gain = (pull - size * total / mass - with_line * along / spread) ** 2
                gain /= np.where(known & (left > 1e-6 * mass), left, np.inf)
                gains[kind, self._cut], places[kind, self._cut] = gain.max(1), gain.argmax(1)
        found = []
        for flat in largest(gains.ravel(), count):
            kind, column, parent = map(int, np.unravel_index(flat, gains.shape))
            if gains[kind, column, parent] > 0:
                knot = float(self.knots[column, places[kind, column, parent]])
                found.append(
                    (parent, self.plain(column) if kind == LINE else Factor(kind, column, knot))
                )
        return found

    def _beyond(self, power: int, rows: FloatArray) -> FloatArray:
        """Sums of ``rows`` (n, m) times a power of each control beyond each knot: (q, knots, m)."""
        sums = (self._powers[power] @ rows).reshape(self._cut.size, -1, rows.shape[1])
        return sums[:, :0:-1].cumsum(axis=1)[:, ::-1]


def largest(gains: FloatArray, count: int) -> IntArray:
    """The places of the largest gains, in order. Of those that tie up to rounding, the first."""
    gains, count = gains.round(12), min(count, gains.size)
    near = np.flatnonzero(gains >= np.partition(gains, -count)[-count])
    return near[np.argsort(-gains[near], kind="stable")[:count]]


def _knots(ordered: FloatArray, count: int) -> FloatArray:
    """Up to ``count`` cuts near the quantiles of each sorted row, and then infinities."""
    n = ordered.shape[1]
    places = np.linspace(0, n - 1, count + 2)[1:-1].astype(int)
    above = np.array([values.searchsorted(values[places], "right") for values in ordered])
    # A quantile at the greatest value gives way to a cut just below that value.
    tops = np.argmax(ordered == ordered[:, -1:], axis=1)
    above = np.where(above < n, above, tops[:, None])
    usable = (above >= _FEWEST_ROWS) & (above <= n - _FEWEST_ROWS)
    usable[:, 1:] &= above[:, 1:] != above[:, :-1]
    # Half way between neighbours, so that rounding never decides a row's side.
    low, high = (np.take_along_axis(ordered, each, axis=1) for each in (above - 1, above))
    return np.sort(np.where(usable, (low + high) / 2, np.inf), axis=1)


def _binned_powers(
    controls: FloatArray, columns: IntArray, knots: FloatArray
) -> list[sparse.csc_array]:
    """Matrices that sum a vector times a control's powers 0, 1 and 2 between each pair of knots."""
    (q, count), n = knots.shape, controls.shape[1]
    entries, cells = np.empty((n, q)), np.empty((n, q), dtype=np.int32)
    step, firsts = max(_TILE // max(q, 1), 1), np.arange(q, dtype=np.int32) * (count + 1)
    for top in range(0, n, step):
        block = controls[columns, top : top + step]
        bins = np.zeros(block.shape, dtype=np.uint8)
        for knot in knots.T:
            bins += (block > knot[:, None]).view(np.uint8)
        entries[top : top + step] = block.T
        np.add(bins.T, firsts, out=cells[top : top + step])
    ends = np.arange(n + 1, dtype=np.min_scalar_type(-cells.size - 2**16)) * q
    return [
        sparse.csc_array((each.ravel(), cells.ravel(), ends), (q * (count + 1), n))
        for each in (np.ones(entries.size), entries, entries**2)
    ]
