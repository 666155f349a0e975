"""The controls as every fit and program sees them: an intercept, then standardised columns."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from dcalreg._typing import BoolArray, FloatArray, IntArray
from dcalreg.solvers.matrix import DenseMatrix, Matrix, SparseMatrix, side_by_side
from dcalreg.solvers.span import Span

# A standardised column with less variance than this, among some rows, is constant there.
CONSTANT = 1e-12
_ROUNDING = 50 * float(np.finfo(float).eps)


@dataclass(frozen=True)
class Features:
    """Standardised controls with the rows' sampling weights, which average one.

    Attributes
    ----------
    origin, unit, whole
        For each of the user's controls, what leads back to its values.
    clusters
        The codes of each way in which the rows are clustered.
    free
        Marks the columns of ``matrix`` that are never penalised, the intercept first.
    local
        Marks the columns that vary in too few rows or clusters to be learnt out of fold.
    control
        The user's control that each column is, or was derived from; -1 for none.
    derived
        Marks the intercept, and the columns that `extended` added.
    rounding
        How far rounding may have moved each column.
    """

    matrix: Matrix
    weights: FloatArray
    origin: FloatArray
    unit: FloatArray
    whole: BoolArray
    clusters: tuple[IntArray, ...]
    free: BoolArray
    local: BoolArray
    control: IntArray
    derived: BoolArray
    rounding: FloatArray

    @classmethod
    def standardise(
        cls,
        controls: FloatArray | sparse.csc_array,
        always: BoolArray,
        weights: FloatArray | None,
        overwrite: bool = False,
    ) -> "Features":
        """With ``overwrite``, dense controls that follow a spare column become the features."""
        n = controls.shape[0]
        weights = np.ones(n) if weights is None else weights / weights.max()
        weights = weights / weights.mean()
        if isinstance(controls, np.ndarray):
            matrix, origin, unit, whole = _standardise_dense(controls, weights / n, overwrite)
        else:
            matrix, origin, unit, whole = _standardise_sparse(controls, weights / n)
        control = np.arange(-1, unit.size)
        return cls(
            matrix,
            weights,
            origin,
            unit,
            whole,
            clusters=(),
            free=np.r_[True, always],
            local=np.zeros(control.size, dtype=bool),
            control=control,
            derived=control < 0,
            rounding=_ROUNDING * np.r_[1.0, 1 + np.abs(origin) / unit],
        )

    @property
    def n_rows(self) -> int:
        return self.weights.size

    @cached_property
    def mass(self) -> FloatArray:
        """Weights that sum to one, so that a product with them is a mean."""
        return self.weights / self.n_rows

    @cached_property
    def effective_rows(self) -> float:
        return float(1 / (self.mass @ self.mass))

    @cached_property
    def n_free(self) -> int:
        """The number of unpenalised coefficients, not counting collinear columns twice."""
        return self.span_of(self.free).rank

    @cached_property
    def span(self) -> Span:
        """Least squares on every column."""
        return Span(self.matrix, self.mass)

    def span_of(self, columns: BoolArray) -> Span:
        if columns.all():
            return self.span
        return Span(self.matrix.take_columns(np.flatnonzero(columns)), self.mass)

    def design_effect(self, terms: FloatArray) -> float:
        """How many times the clusters multiply the variance of the sums of terms, shape (k, n)."""
        alone = float(np.sum(terms**2))
        together = (
            sum(float(np.sum(np.bincount(codes, row) ** 2)) for row in terms)
            for codes in self.clusters
        )
        return max([alone, *together]) / alone if alone else 1.0

    def by_control(self, values: FloatArray) -> FloatArray:
        """From a value for each column, on the last axis, to one for each of the user's controls.

        A control that least squares has taken out of the matrix gets 0.
        """
        scattered = np.zeros((*values.shape[:-1], self.unit.size))
        scattered[..., self.control[~self.derived]] = values[..., ~self.derived]
        return scattered

    def controls_kept(self, coef: FloatArray) -> BoolArray:
        """For fits of shape (K, columns), the controls that each uses, in any derived form too."""
        kept = np.ones((len(coef), self.unit.size + 1), dtype=bool)
        kept[:, self.control] = False
        fits, columns = np.nonzero(coef)
        kept[fits, self.control[columns]] = True
        return kept[:, :-1]

    def extended(
        self, columns: FloatArray, control: IntArray, free: BoolArray | bool
    ) -> "Features":
        """With more standardised columns, shape (k, n), each derived from one of the controls."""
        added = np.ones(len(columns), dtype=bool)
        return replace(
            self,
            matrix=side_by_side([self.matrix, columns]),
            free=np.r_[self.free, added & free],
            local=np.r_[self.local, ~added],
            control=np.r_[self.control, control],
            derived=np.r_[self.derived, added],
            rounding=np.r_[self.rounding, added * self.rounding.max()],
        )

    def take_columns(self, columns: IntArray) -> "Features":
        matrix = self.matrix.take_columns(columns)
        marks = ("free", "local", "control", "derived", "rounding")
        return replace(self, matrix=matrix, **{m: getattr(self, m)[columns] for m in marks})

    def raw(self, rows: IntArray) -> FloatArray | sparse.csr_array:
        """Some rows of the controls in the user's units, for an outside learner."""
        part, own = self.matrix.take_rows(rows), slice(1, 1 + self.unit.size)
        if isinstance(part, SparseMatrix):
            stored = part.stored[:, own] @ sparse.diags_array(self.unit, format="csc")
            stored.data += np.repeat(self.origin, np.diff(stored.indptr))
            whole = np.repeat(self.whole, np.diff(stored.indptr))
            stored.data[whole] = np.rint(stored.data[whole])
            by_row = stored.tocsr()
            # scikit-learn accepts only 32-bit indices.
            by_row.indices, by_row.indptr = sparse.safely_cast_index_arrays(by_row)
            return by_row
        values = part.to_array()[:, own] * self.unit + self.origin
        # Undo the rounding of standardising where a learner could notice: zeros and categories.
        values[np.abs(values) < 1e-14 * np.abs(self.origin)] = 0.0
        values[:, self.whole] = np.rint(values[:, self.whole])
        return values

    def take_rows(self, rows: IntArray) -> "Features":
        """These rows alone, standardised afresh."""
        part = Features.standardise(
            _column_major(self.raw(rows)), self.free[1:], self.weights[rows]
        )
        return replace(part, whole=self.whole)


def _column_major(values: FloatArray | sparse.csr_array) -> FloatArray | sparse.csc_array:
    return values if isinstance(values, np.ndarray) else values.tocsc()


def _standardise_dense(
    controls: FloatArray, mass: FloatArray, overwrite: bool
) -> tuple[Matrix, FloatArray, FloatArray, BoolArray]:
    n, p = controls.shape
    by_column = _with_spare_column(controls) if overwrite else None
    if by_column is None:
        by_column = np.empty((p + 1, n))
        by_column[1:] = controls.T
    by_column[0] = 1.0
    origin, unit, top = by_column[1:, 0].copy(), np.ones(p), by_column[1:, :16]
    whole, is_even = (np.rint(top) == top).all(axis=1), mass.min() == mass.max()
    step = max(2**16 // n, 1)
    for start in range(0, p, step):
        part = slice(start, start + step)
        block = by_column[1:][part]
        if whole[part].any():
            whole[part] = (np.rint(block) == block).all(axis=1)
        # Subtracting a value of the column first leaves a constant one exactly zero.
        block -= origin[part, None]
        mean = block @ mass
        block -= mean[:, None]
        origin[part] += mean
        with np.errstate(over="ignore"):
            variance = np.vecdot(block, block) * mass[0] if is_even else np.square(block) @ mass
        if not ((variance > 1e-200) & (variance < 1e200)).all():
            # Dividing by the range keeps the squares of very large or small units finite.
            reach = np.abs(block).max(axis=1)
            unit[part] = np.where(reach > 0, reach, 1.0)
            block /= unit[part, None]
            variance = np.square(block) @ mass
        spread = np.sqrt(np.where(variance > 0, variance, 1.0))
        block *= 1 / spread[:, None]
        unit[part] *= spread
    return DenseMatrix(by_column), origin, unit, whole


def _with_spare_column(controls: FloatArray) -> FloatArray | None:
    """The transposed array of which these are the columns after the first, if there is one."""
    whole = controls.base
    if not isinstance(whole, np.ndarray) or whole.ndim != 2:
        return None
    wanted = whole[:, : controls.shape[1] + 1]
    is_same = wanted[:, 1:].__array_interface__ == controls.__array_interface__
    return wanted.T if is_same and whole.flags.f_contiguous else None


def _standardise_sparse(
    controls: sparse.csc_array, mass: FloatArray
) -> tuple[Matrix, FloatArray, FloatArray, BoolArray]:
    n, p = controls.shape
    counts = np.diff(controls.indptr)
    column = np.repeat(np.arange(p), counts)
    values, entry_mass = controls.data, mass[controls.indices]
    whole = np.bincount(column, values != np.rint(values), p) == 0
    # A column without zeros may have a huge origin, which implicit centring would round away.
    # Moving it just outside its range keeps every entry stored.
    low, high = (extreme(axis=0).toarray().ravel() for extreme in (controls.min, controls.max))
    origin = np.where(counts == n, low - np.where(high > low, high - low, 1.0), 0.0)
    values = values - origin[column]
    reach = np.maximum(np.maximum(high - origin, origin - low), np.finfo(float).tiny)
    values = values / reach[column]
    mean = np.bincount(column, entry_mass * values, p)
    zeros_mass = np.where(counts == n, 0.0, 1 - np.bincount(column, entry_mass, p))
    variance = np.bincount(column, entry_mass * (values - mean[column]) ** 2, p)
    spread = np.sqrt(variance + np.maximum(zeros_mass, 0.0) * mean**2)
    spread[spread < 1e-14] = 1.0
    scaled = sparse.csc_array((values / spread[column], controls.indices, controls.indptr), (n, p))
    stored = sparse.hstack([sparse.csc_array((n, 1)), scaled], format="csc")
    matrix = SparseMatrix(stored, np.ones((n, 1)), np.r_[1.0, -mean / spread][:, None])
    return matrix, origin, spread * reach, whole
