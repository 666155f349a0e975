"""The two-by-two comparisons of a difference in differences: one for each cohort and period."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd

from dcalreg._typing import BoolArray, FloatArray, IntArray
from dcalreg.design.frames.variables import label
from dcalreg.design.messages import Notes, count, join_some, quote
from dcalreg.design.panels.adoption import Adoption
from dcalreg.design.record import Cell, Panel, Timing
from dcalreg.errors import DataError

# Months differ in length by less than this.
_UNEVEN = 1.15
_NEVER = np.iinfo(np.int32).max

# For a mask of the rows, a phrase such as "3 units".
Counter = Callable[[BoolArray], str]


def lay_out(
    adoption: Adoption, kept: BoolArray, timing: Timing, notes: Notes
) -> tuple[Panel, BoolArray]:
    """The cells among the complete rows, and the mask of the rows that any of them uses."""
    times, first, period = np.unique(adoption.now[kept], return_index=True, return_inverse=True)
    labels = tuple(map(label, adoption.time.take(kept).decoded()[first]))
    units = None if adoption.unit is None else adoption.unit.take(kept).as_levels().values

    def counted(rows: BoolArray) -> str:
        if units is None:
            return count(int(rows.sum()), "row")
        return count(len(np.unique(units[rows])), "unit")

    if len(times) < 2:
        raise DataError(f"The complete rows all have {adoption.time.name}={labels[0]}.")
    steps = np.diff(times)
    if steps.max() > _UNEVEN * steps.min():
        widest = int(steps.argmax())
        notes.append(
            f"The {len(times)} periods are uneven: the longest step is from {labels[widest]} to "
            f"{labels[widest + 1]}. Event time and anticipation count periods, whatever their "
            "length."
        )
    cohort, usable = _cohorts(adoption, kept, times, timing, counted, notes)
    cells = _cells(adoption.name, period, cohort, units, usable, labels, timing, notes)
    used = np.zeros(period.size, dtype=bool)
    for cell in cells:
        used[cell.rows] = True
        if cell.base_rows is not None:
            used[cell.base_rows] = True
    if units is not None:
        seen = np.bincount(units)[units]
        if (short := usable & (seen < len(times))).any():
            notes.append(
                f"The panel is unbalanced: periods are missing for {counted(short)}. Each cell "
                "uses the units that are seen in both of its periods."
            )
    if (idle := usable & ~used).any():
        notes.append(f"Dropped {count(int(idle.sum()), 'row')} that no cell can use.")

    place = np.cumsum(used) - 1
    cells = [
        replace(c, rows=place[c.rows], base_rows=None if units is None else place[c.base_rows])
        for c in cells
    ]
    panel = Panel(
        time=adoption.time.name,
        unit=None if adoption.unit is None else adoption.unit.name,
        timing=timing,
        periods=labels,
        cohorts=cohort[used],
        units=None if units is None else pd.factorize(units[used], sort=True)[0],
        cells=tuple(cells),
    )
    narrowed = kept.copy()
    narrowed[kept] = used
    return panel, narrowed


def _cohorts(
    adoption: Adoption,
    kept: BoolArray,
    times: FloatArray,
    timing: Timing,
    counted: Counter,
    notes: Notes,
) -> tuple[IntArray, BoolArray]:
    """The position of each row's first treated period, and the rows that have a usable one."""
    start, name = adoption.start[kept], quote(adoption.name)
    cohort = np.searchsorted(times, start)
    late = np.isfinite(start) & (start > times[-1])
    # Beyond the data, the number of steps matters only for anticipation.
    steps = np.ceil((start[late] - times[-1]) / np.diff(times).max())
    cohort[late] += np.minimum(steps, _NEVER // 2).astype(int) - 1
    cohort[np.isposinf(start)] = _NEVER
    early = cohort <= timing.anticipation
    if not (~early & (cohort < len(times))).any():
        raise DataError(
            f"{name} shows nobody who is first treated after a base period"
            + f" and {count(timing.anticipation, 'period')} of anticipation"
            * bool(timing.anticipation)
            + f". It must be the first treated value of {quote(adoption.time.name)} (0 for never), "
            "or switch from 0 to 1 then. If it only marks the treated group, multiply it by that "
            "period."
        )
    if early.any():
        when = "or anticipating it " * bool(timing.anticipation)
        notes.warn(
            f"Dropped {counted(early)} already treated {when}in the first period, for lack of a "
            f"base period. If they are never treated, set {name} to 0."
        )
    if late.any():
        notes.append(f"Counted as never treated: {counted(late)} treated after the last period.")
    usable = ~early
    if adoption.last_off is None:
        if (between := usable & (start < times[-1]) & ~np.isin(start, times)).any():
            notes.append(
                f"For {counted(between)}, {name} lies between two periods. The later one is "
                "taken as the first treated, and the earlier as untreated."
            )
    else:
        earliest = np.searchsorted(times, adoption.last_off[kept], side="right")
        if (unsure := usable & (cohort < len(times)) & (earliest < cohort)).any():
            usable &= ~unsure
            notes.warn(
                f"Dropped {counted(unsure)} not seen in the period before {name} is first on, so "
                "that the cohort is unknown. To keep them, pass the first treated period."
            )
    return cohort, usable


def _pairs(cohorts: IntArray, n_periods: int, timing: Timing) -> Iterator[tuple[int, int, int]]:
    """Each cohort, period and base period."""
    for cohort, period in product(cohorts.tolist(), range(n_periods)):
        base = cohort - 1 - timing.anticipation
        if timing.base_period == "varying":
            base = min(base, period - 1)
        if 0 <= base != period:
            yield cohort, period, base


def _cells(
    name: str,
    period: IntArray,
    cohort: IntArray,
    units: IntArray | None,
    usable: BoolArray,
    labels: tuple[str, ...],
    timing: Timing,
    notes: Notes,
) -> list[Cell]:
    n_periods = len(labels)
    adopters = np.unique(cohort[usable & (cohort < n_periods)])
    has_never = bool((usable & (cohort >= n_periods)).any())
    if not has_never and (timing.comparison == "never" or adopters.size < 2):
        remedy = 'Pass comparison="not yet"' if adopters.size > 1 else "Add untreated units"
        raise DataError(
            f"There are no comparison units: by {quote(name)}, all are treated by {labels[-1]}. "
            f"{remedy}, or check that the never treated have 0."
        )
    if not has_never:
        n_periods = int(adopters[-1]) - timing.anticipation
        notes.append(
            f"Nobody is never treated, so cohort {labels[adopters[-1]]} serves only for "
            f"comparison, and there are no effects from {labels[n_periods]} on."
        )
        adopters = adopters[adopters < n_periods]
    by_period = [np.flatnonzero(usable & (period == each)) for each in range(len(labels))]
    cells, lost = [], []
    for own, now, base in _pairs(adopters, n_periods, timing):
        untreated = (cohort > max(now, base) + timing.anticipation) & (cohort != own)
        if timing.comparison == "never":
            untreated &= cohort >= len(labels)
        member = untreated | (cohort == own)
        rows, before = (each[member[each]] for each in (by_period[now], by_period[base]))
        if units is not None:
            # In the order of the units, so that the order of the rows changes nothing.
            _, here, there = np.intersect1d(units[rows], units[before], return_indices=True)
            rows, before = rows[here], before[there]
        if not all(0 < untreated[each].sum() < each.size for each in (rows, before)):
            lost.append(f"cohort {labels[own]} in {labels[now]}")
            continue
        if units is None:
            arms = np.r_[2 * untreated[rows], 2 * untreated[before] + 1]
            cells.append(Cell(own, now, base, np.r_[rows, before], None, arms))
        else:
            cells.append(Cell(own, now, base, rows, before, 1 * ~untreated[rows]))
    if not any(cell.period >= cell.cohort for cell in cells):
        raise DataError(
            "No cohort is seen both before and after its treatment, with comparison units in the "
            "same two periods." + (units is not None) * " If no unit recurs, leave out unit."
        )
    if lost:
        notes.warn(
            f"Left out {count(len(lost), 'cell')} without treated or comparison units in both "
            f"periods: {join_some(lost)}. Averages are over the other cells."
        )
    return cells
