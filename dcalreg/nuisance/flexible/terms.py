"""Steps, hinges and their products, and a quick score for every one that could be added."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from dcalreg._typing import FloatArray, IntArray

LINE, STEP, HINGE, ARM = range(4)
_FEWEST_ROWS = 10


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
        ordered = np.sort(controls, axis=1)
        self.knots = np.full((q, count), np.inf)
        self.binary = ((ordered == ordered[:, :1]) | (ordered == ordered[:, -1:])).all(axis=1)
        self._cut = np.flatnonzero(~self.binary)
        self._middles = (ordered[:, 0] + ordered[:, -1]) / 2
        bins = np.empty((n, self._cut.size), dtype=np.int32)
        places = np.linspace(0, n - 1, count + 2)[1:-1].astype(int)
        for place, column in enumerate(self._cut):
            values = ordered[column]
            # Half way between neighbours, so that rounding never decides a row's side.
            above = np.unique(values.searchsorted(values[places], "right"))
            above = np.unique(np.where(above < n, above, values.searchsorted(values[-1])))
            above = above[(above >= _FEWEST_ROWS) & (above <= n - _FEWEST_ROWS)]
            knots = (values[above - 1] + values[above]) / 2
            self.knots[column, : knots.size] = knots
            bins[:, place] = knots.searchsorted(controls[column]) + place * (count + 1)
        self._controls, self._squares = controls, controls**2
        ends, shape = (
            np.arange(n + 1, dtype=np.min_scalar_type(-bins.size - 2**16)) * self._cut.size,
            (self._cut.size * (count + 1), n),
        )
        entries, cells = np.ascontiguousarray(controls[self._cut].T).ravel(), bins.ravel()
        self._powers = [
            sparse.csc_array((each, cells, ends), shape)
            for each in (np.ones(entries.size), entries, entries**2)
        ]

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
        spread = np.maximum(self._squares @ masses.T - mass * mean**2, 1e-9 * mass)
        along = self._controls @ pulls.T - mean * total
        gains = np.zeros((3, *mean.shape))
        gains[LINE] = along**2 / spread
        places = np.zeros(gains.shape, dtype=int)
        if self._cut.size:
            mean, spread, along = (each[self._cut, None] for each in (mean, spread, along))
            known = np.isfinite(self.knots[self._cut])[:, :, None]
            knots = np.where(known, self.knots[self._cut, :, None], 0.0)
            r0, r1 = (self._beyond(power, pulls) for power in range(2))
            m0, m1, m2 = (self._beyond(power, masses) for power in range(3))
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
        for flat in np.argsort(-gains.ravel().round(12), kind="stable")[:count]:
            kind, column, parent = map(int, np.unravel_index(flat, gains.shape))
            if gains[kind, column, parent] > 0:
                knot = float(self.knots[column, places[kind, column, parent]])
                found.append(
                    (parent, self.plain(column) if kind == LINE else Factor(kind, column, knot))
                )
        return found

    def _beyond(self, power: int, rows: FloatArray) -> FloatArray:
        """Sums of ``rows`` times a power of each control beyond each knot: (controls, knots, m)."""
        sums = (self._powers[power] @ rows.T).reshape(self._cut.size, -1, len(rows))
        return sums[:, :0:-1].cumsum(axis=1)[:, ::-1]
