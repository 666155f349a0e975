"""The least-squares first stage on many instruments, and its jackknife.

With H the projection on instruments and controls and W that on the controls alone, P = H - W and
M = I - H. The jackknife is C = P - D M, where D is block diagonal and makes the block of each row,
or cluster, zero. For rows that is Kolesar's unbiased jackknife, D = diag(P) / diag(M).

Variables are columns here, and carry the square root of the sampling weights.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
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
_PROBED_ENTRIES = 2**22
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
        fitted = self._predictable(columns) - errors + self._own[1](errors)
        return fitted - self.controls.basis.project(fitted)

    def left_out_transposed(self, columns: FloatArray) -> FloatArray:
        by_joint, by_controls = self._loadings(columns)
        fitted = by_controls - self.controls.basis.project(by_controls)
        return fitted - by_joint + self.joint.project(by_joint)

    def jackknife(self, columns: FloatArray) -> tuple[Jackknife, FloatArray]:
        """The forms x'Cy, and as (q, q, q, q) the covariances that pairs of units give them."""
        n, q = columns.shape
        by_joint, by_controls = self._loadings(columns)
        parts = ((self.joint, by_joint, 1.0), (self.controls.basis, by_controls, -1.0))
        units, count = self.units, int(self.units.max()) + 1
        # With these loadings a unit's product with itself is not zero, and is taken off.
        own = sum(
            sign * left[:, :, None] * within(columns)[:, None]
            for (_, left, sign), within in zip(parts, self._own, strict=True)
        )
        own = summing(units, np.ones(n)) @ np.reshape(own, (n, q * q))
        covariances, step = np.zeros((q * q, q * q)), max(_BLOCK_ENTRIES // n, 4)
        probes = self._probes(columns)
        for start in range(0, probes.shape[1], step):
            signs = probes[:, start : start + step]
            spread = signs[units]
            # For each pair of variables, the matrix of the units' products times the signs.
            forth = -(own.T[:, :, None] * signs).reshape(q, q, count, -1)
            back = forth.copy()
            for basis, left, sign in parts:
                for b in range(q):
                    right = basis.project(columns[:, [b]] * spread)
                    mirrored = basis.project(left[:, [b]] * spread)
                    for a in range(q):
                        forth[a, b] += summing(units, sign * left[:, a]) @ right
                        back[b, a] += summing(units, sign * columns[:, a]) @ mirrored
            both = (forth + back).reshape(q * q, -1)
            covariances += both @ both.T / 2
        # Residuals are smaller than the errors by what the controls fitted, where it counts.
        fitted = self.joint.project(columns[:, 1:])
        kept = 1 - np.mean((fitted * self._own[1](fitted)).sum(axis=0) / (fitted**2).sum(axis=0))
        forms = columns.T @ self.left_out(columns)
        covariances = covariances.reshape(q, q, q, q)
        record = Jackknife((forms + forms.T) / 2, covariances / kept**2, columns.T @ columns)
        return record, covariances

    def _probes(self, columns: FloatArray) -> FloatArray:
        """Columns whose products average to the identity matrix; itself, if the units are few."""
        sizes = np.bincount(
            self.units,
            columns**2
            @ (np.pi ** np.arange(columns.shape[1]) / (columns**2).sum(axis=0).clip(1e-300)),
        )
        wanted = _PROBES_BY_INSTRUMENTS // self.count if self.clusters is None else _MOST_PROBES
        count = int(
            np.clip(min(wanted, _PROBED_ENTRIES // len(columns)), _FEWEST_PROBES, _MOST_PROBES)
        )
        if sizes.size <= max(count, 2 * _PROBES_BY_INSTRUMENTS // _MOST_PROBES // self.count):
            return np.eye(sizes.size)
        # Dealt by size and from a fixed seed, so that the order of the rows does not matter.
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (sizes.size, count))
        return signs[np.argsort(np.argsort(sizes))] / np.sqrt(count)

    def _loadings(self, columns: FloatArray) -> tuple[FloatArray, FloatArray]:
        """A and B such that, between different units, x'C is A'H - B'W."""
        predictable = self._predictable(columns)
        return self._solve(self._predictable(columns - self._own[1](columns))), predictable

    def _predictable(self, columns: FloatArray) -> FloatArray:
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
