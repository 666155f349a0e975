"""Averages of the cells' effects (Callaway and Sant'Anna 2021), with their influence values."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from dcalreg._typing import FloatArray, IntArray
from dcalreg.design.record import Cell, Panel
from dcalreg.estimators.output import Estimates

AGGREGATIONS = ("overall", "event", "cohort", "time", "cell")


@dataclass(frozen=True)
class Average:
    """Some cells, by position, and the name of their average."""

    name: str
    cells: list[int]


@dataclass(frozen=True)
class CellValues:
    """An estimate for each of K cells, and its influence values on all rows, shape (n, K)."""

    params: FloatArray
    influence: sparse.csc_array


def cell_name(panel: Panel, cell: Cell) -> str:
    return f"cohort[{panel.periods[cell.cohort]}]:time[{panel.periods[cell.period]}]"


def averages(panel: Panel, by: str, treatment: str) -> list[Average]:
    """Only event times and cells reach back before the treatment."""
    found: dict[tuple[int, str], list[int]] = {}
    for position, cell in enumerate(panel.cells):
        event = cell.period - cell.cohort
        key = {
            "overall": (0, treatment),
            "event": (event, f"event[{event}]"),
            "cohort": (cell.cohort, f"cohort[{panel.periods[cell.cohort]}]"),
            "time": (cell.period, f"time[{panel.periods[cell.period]}]"),
            "cell": (position, cell_name(panel, cell)),
        }[by]
        if event >= 0 or by in ("event", "cell"):
            found.setdefault(key, []).append(position)
    return [Average(name, cells) for (_, name), cells in sorted(found.items())]


def on_all_rows(panel: Panel, values: Sequence[FloatArray]) -> sparse.csc_array:
    """The terms of each cell's mean, as terms of a mean over all n rows: shape (n, K)."""
    n, sizes = panel.cohorts.size, [cell.rows.size for cell in panel.cells]
    entries = np.concatenate([each * (n / each.size) for each in values])
    rows = np.concatenate([cell.rows for cell in panel.cells])
    return sparse.csc_array((entries, rows, np.cumsum([0, *sizes])), shape=(n, len(sizes)))


class Aggregator:
    """Averages within each cohort, and then over the cohorts by their weighted size."""

    def __init__(self, panel: Panel, weights: FloatArray) -> None:
        n = weights.size
        adopters, self._cohort_of = np.unique([c.cohort for c in panel.cells], return_inverse=True)
        rows = np.concatenate([_counted_rows(panel, cohort) for cohort in adopters])
        entries = weights[rows], (rows, np.searchsorted(adopters, panel.cohorts[rows]))
        self._members = sparse.csc_array(entries, shape=(n, adopters.size))
        self._sizes = self._members.sum(axis=0) / n

    def shares(self, average: Average) -> FloatArray:
        """Each cell's share in an average."""
        cohorts = self._cohort_of[average.cells]
        shares = np.zeros(self._cohort_of.size)
        shares[average.cells] = self._sizes[cohorts] / np.bincount(cohorts)[cohorts]
        return shares / shares.sum()

    def estimates(
        self, wanted: Sequence[Average], values: CellValues, groups: IntArray | None = None
    ) -> Estimates:
        """With ``groups``, the influence values of each group's rows are summed, to save memory."""
        shares = np.array([self.shares(average) for average in wanted])
        params = shares @ values.params
        slopes = np.array([*self._slopes(shares, values.params, params)])
        sources = sparse.hstack([values.influence, self._members], format="csr")
        if groups is not None:
            n = groups.size
            sources = sparse.csr_array((np.ones(n), (groups, np.arange(n)))) @ sources
        influence = sources @ np.hstack([shares, slopes]).T
        return Estimates(tuple(average.name for average in wanted), params, influence, 1)

    def _slopes(
        self, shares: FloatArray, cells: FloatArray, params: FloatArray
    ) -> Iterator[FloatArray]:
        # The sizes are estimates too. A common factor cancels, so their terms need no centring.
        for row, mean in zip(shares, params, strict=True):
            yield np.bincount(self._cohort_of, row * (cells - mean)) / self._sizes


def _counted_rows(panel: Panel, cohort: int) -> IntArray:
    """A cohort's rows or, in a panel, the base row of each unit that is also seen treated."""
    if panel.units is None:
        return np.flatnonzero(panel.cohorts == cohort)
    cells = [cell for cell in panel.cells if cell.cohort == cohort]
    cells = [cell for cell in cells if cell.period >= cohort] or cells
    rows = np.concatenate([np.asarray(cell.base_rows)[cell.in_cohort] for cell in cells])
    return rows[np.unique(panel.units[rows], return_index=True)[1]]


def contrast(estimates: Estimates, signs: FloatArray, corrected: bool) -> Estimates:
    """One combination of a cell's effects.

    Cells differ in their rows and coefficients, so if ``corrected`` the charge for those moves into
    the influence values. The covariance rule then charges for one more.
    """
    n = len(estimates.influence)
    charge = np.sqrt((n - 1) / (n - np.max(estimates.n_coefficients))) if corrected else 1.0
    influence = estimates.influence @ signs[:, None] * charge
    return replace(
        estimates, names=("",), params=signs[None] @ estimates.params, influence=influence
    )
