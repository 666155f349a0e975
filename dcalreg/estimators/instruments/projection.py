"""The least-squares first stage on many instruments, and its jackknife.

With H the projection on instruments and controls and W that on the controls alone, P = H - W and
M = I - H. The jackknife is C = P - D M, where D is block diagonal and makes the block of each row,
or cluster, zero. For rows that is Kolesar's unbiased jackknife, D = diag(P) / diag(M).

Variables are columns here, and carry the square root of the sampling weights.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import TypeAlias

import numpy as np
from scipy import sparse

from dcalreg._typing import BoolArray, FloatArray, IntArray
from dcalreg.estimators.output import Jackknife
from dcalreg.estimators.setting import Setting
from dcalreg.solvers.basis import Basis, summing
from dcalreg.solvers.matrix import DenseMatrix
from dcalreg.solvers.span import conjugate_gradients

Stored: TypeAlias = FloatArray | sparse.csc_array

# A row with less than this left by its own leverage is fitted exactly.
_EXACT = 1e-8
# Fixed effects beyond the largest may take this many dense entries, unless they are needed.
_CHEAP = 2**23
# Random signs measure a variance to sqrt(2 / (probes * instruments)), which is 1% to 5% here.
_PROBES_BY_INSTRUMENTS = 2**14
_FEWEST_PROBES, _MOST_PROBES = 16, 512
_PROBED_ENTRIES = 2**21
_BLOCK_ENTRIES = 2**18


@dataclass(frozen=True)
class Controls:
    """What a first stage fits by least squares besides the instruments.

    Attributes
    ----------
    stored, dense
        The columns that ``basis`` spans.
    whole
        Whether these have all the fixed effects. If not, leverage is unknown.
    n_added
        The coefficients that the small-sample correction does not yet count.
    """

    setting: Setting
    stored: sparse.csc_array
    dense: FloatArray
    whole: bool
    n_added: int

    @classmethod
    def of(cls, setting: Setting, kept: BoolArray, others: FloatArray, needed: bool) -> "Controls":
        """Fixed effects, local columns, the ``kept`` features, and ``others`` of shape (k, n)."""
        features, fitted = setting.features, setting.least_squares
        n, counted = features.n_rows, features.free | features.local | fitted.spans_all
        whole = needed or n * crossed_levels(setting) <= _CHEAP
        stored = [sparse.csc_array((n, 0))]
        stored += [summing(codes, np.ones(n)).T for codes in fitted.factors if whole]
        dense: list[FloatArray] = [np.ones((n, 1)), (others - (others @ features.mass)[:, None]).T]
        own = features.matrix.take_columns(np.flatnonzero(kept | counted)[1:])
        for matrix in (own, *([fitted.local.matrix] if fitted.n_removed and fitted.local else [])):
            if isinstance(matrix, DenseMatrix):
                dense.append(matrix.to_array())
            else:
                stored.append(matrix.stored)
        root = np.sqrt(features.mass)
        scaled = sparse.diags_array(root) @ sparse.hstack(stored, format="csc")
        n_added = int(np.count_nonzero(kept & ~counted & ~features.derived)) + len(others)
        return cls(setting, scaled.tocsc(), np.hstack(dense) * root[:, None], whole, n_added)

    @cached_property
    def root(self) -> FloatArray:
        return np.sqrt(self.setting.features.mass)[:, None]

    @cached_property
    def basis(self) -> Basis:
        return Basis.spanning(self.stored, self.dense)

    def leave(self, values: FloatArray) -> FloatArray:
        """What the controls leave of variables in the user's form, shape (k, n), as columns."""
        values = values - (values @ self.setting.features.mass)[:, None]
        columns = (values if self.whole else self.setting.least_squares.take_out(values)).T
        columns = np.ascontiguousarray(columns) * self.root
        return columns - self.basis.project(columns)

    def with_instruments(self, instruments: Stored) -> "Projection":
        """Dense instruments must come from `leave`, and sparse ones carry the weights."""
        if isinstance(instruments, np.ndarray):
            return Projection(self, self.basis.extended(instruments))
        stored = sparse.hstack([instruments, self.stored], format="csc")
        return Projection(self, Basis.spanning(stored, self.dense))


def crossed_levels(setting: Setting) -> int:
    """The levels of the fixed effects other than the largest."""
    return sum(sorted(int(codes.max()) + 1 for codes in setting.least_squares.factors)[:-1])


@dataclass(frozen=True)
class Projection:
    """Every method takes columns that the controls have left."""

    controls: Controls
    joint: Basis

    @property
    def count(self) -> int:
        """The number of independent instruments."""
        return self.joint.rank - self.controls.basis.rank

    @property
    def clusters(self) -> IntArray | None:
        return next(iter(self.controls.setting.features.clusters), None)

    @property
    def units(self) -> IntArray:
        return np.arange(len(self.joint.dense)) if self.clusters is None else self.clusters

    @cached_property
    def _own(self) -> tuple[Callable[[FloatArray], FloatArray], ...]:
        return self.joint.within(self.clusters), self.controls.basis.within(self.clusters)

    @cached_property
    def leverage(self) -> FloatArray:
        """The diagonal of P."""
        return self.joint.leverage() - self.controls.basis.leverage()

    def own_products(self, columns: FloatArray) -> FloatArray:
        """The part of x'Py that pairs each row or cluster with itself."""
        by_joint, by_controls = self._own
        return columns.T @ (by_joint(columns) - by_controls(columns))

    def left_out(self, columns: FloatArray) -> FloatArray:
        """C times the columns: their fits from the other rows or clusters."""
        errors = self._solve(columns - self.joint.project(columns))
        fitted = self.predictable(columns) - errors + self._own[1](errors)
        return fitted - self.controls.basis.project(fitted)

    def left_out_transposed(self, columns: FloatArray) -> FloatArray:
        return self._transposed(*self._loadings(columns))

    def jackknife(self, columns: FloatArray) -> tuple[Jackknife, FloatArray]:
        """The forms x'Cy, and as (q, q, q, q) the covariances that pairs of units give them."""
        n, q = columns.shape
        bases, lefts = (self.joint, self.controls.basis), self._loadings(columns)
        lefts = lefts[0], -lefts[1]
        # With these loadings a unit's product with itself is not zero, and is taken off.
        own = sum(
            left[:, :, None] * within(columns)[:, None]
            for left, within in zip(lefts, self._own, strict=True)
        )
        own = summing(self.units, np.ones(n)) @ np.reshape(own, (n, q * q))
        scores = [
            [[self._scores(basis, x) for x in side.T] for side in (left, columns)]
            for basis, left in zip(bases, lefts, strict=True)
        ]
        probes, covariances = self._probes(columns), np.zeros((q * q, q * q))
        for signs in np.array_split(
            probes, -(-probes.size // max(_BLOCK_ENTRIES, 8 * len(own))), 1
        ):
            # For each pair of variables, the matrix of the units' products and its transpose.
            both = -2 * (own.T[:, :, None] * signs).reshape(q, q, len(own), -1)
            for sides in scores:
                gathered = [[basis.coordinates(x * signs) for x, basis in side] for side in sides]
                for a, b in product(range(q), repeat=2):
                    for (x, basis), other in (
                        (sides[0][a], gathered[1][b]),
                        (sides[1][b], gathered[0][a]),
                    ):
                        both[a, b] += x * basis.combine(*other)
            both = both.reshape(q * q, -1)
            covariances += both @ both.T / 2
        # Residuals are smaller than the errors by what the controls fitted, where it counts.
        fitted = self.joint.project(columns[:, 1:])
        kept = 1 - np.mean((fitted * self._own[1](fitted)).sum(axis=0) / (fitted**2).sum(axis=0))
        forms = self._transposed(lefts[0], -lefts[1]).T @ columns
        covariances = covariances.reshape(q, q, q, q)
        record = Jackknife((forms + forms.T) / 2, covariances / kept**2, columns.T @ columns)
        return record, covariances

    def _scores(self, basis: Basis, values: FloatArray) -> tuple[FloatArray | float, Basis]:
        """Each unit's total of the basis times the values, as a product that rows need not form."""
        if self.clusters is None:
            return values[:, None], basis
        sums = summing(self.clusters, values).tocsr()
        return 1.0, Basis(sums @ basis.thin, sums @ basis.dense)

    def _probes(self, columns: FloatArray) -> FloatArray:
        """Columns whose products average to the identity matrix; itself, if the units are few."""
        mix = np.pi ** np.arange(columns.shape[1]) / (columns**2).sum(axis=0).clip(1e-300)
        sizes = np.bincount(self.units, columns**2 @ mix)
        if sizes.size <= _MOST_PROBES:
            return np.eye(sizes.size)
        wanted = min(_PROBES_BY_INSTRUMENTS // self.count, _PROBED_ENTRIES // sizes.size)
        count = int(np.clip(wanted, _FEWEST_PROBES, _MOST_PROBES))
        # Dealt by size and from a fixed seed, so that the order of the rows does not matter.
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (sizes.size, count))
        return signs[np.argsort(np.argsort(sizes))] / np.sqrt(count)

    def _transposed(self, by_joint: FloatArray, by_controls: FloatArray) -> FloatArray:
        fitted = by_controls - self.controls.basis.project(by_controls)
        return fitted - by_joint + self.joint.project(by_joint)

    def _loadings(self, columns: FloatArray) -> tuple[FloatArray, FloatArray]:
        """A and B such that, between different units, x'C is A'H - B'W."""
        predictable = self.predictable(columns)
        return self._solve(self.predictable(columns - self._own[1](columns))), predictable

    def predictable(self, columns: FloatArray) -> FloatArray:
        """Without what only a unit's own rows could fit, such as a judge who heard one case."""
        return self._solve(columns - self._own[0](columns))

    def _solve(self, columns: FloatArray) -> FloatArray:
        """Apply the pseudo-inverse of each unit's block of M."""
        by_joint = self._own[0]
        if self.clusters is None:
            left = 1 - by_joint(np.ones((1, 1)))
            return columns / np.where(left > _EXACT, left, np.inf)
        # The blocks are singular, so the solver must stop before it reaches the rounding.
        enough = 1e6 * (columns**2).sum(axis=0)
        return conjugate_gradients(
            lambda x: x - by_joint(x) + 1e-11 * x, columns, np.ones((1, 1)), enough
        )
