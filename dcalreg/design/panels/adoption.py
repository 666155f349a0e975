"""Each row's time and its first treated time, from a cohort column or an on/off indicator."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from dcalreg._typing import BoolArray, FloatArray, IntArray
from dcalreg.design.formulas.evaluation import Evaluator
from dcalreg.design.formulas.scope import Scope
from dcalreg.design.formulas.terms import Atom, Plan
from dcalreg.design.frames.variables import Variable, check_finite, is_number, label
from dcalreg.design.messages import Notes, count, listing, quote
from dcalreg.errors import DataError, FormulaError

_MEANING = "the first treated period (0 for never), or an on/off indicator"


@dataclass(frozen=True)
class Adoption:
    """Times as numbers on one scale, for all the caller's rows. NaN is a gap.

    ``start`` is infinite for the never treated. ``last_off`` is the last time at which an indicator
    showed the unit untreated, and None for a cohort column.
    """

    name: str
    time: Variable
    unit: Variable | None
    now: FloatArray
    start: FloatArray
    last_off: FloatArray | None = None

    @property
    def treated(self) -> pd.Series:
        """Whether each row is treated, with a gap where its cohort has one."""
        return pd.Series(np.where(np.isnan(self.start), np.nan, self.now >= self.start))


def read_adoption(
    plan: Plan, scope: Scope, time: Variable, unit: Variable | None, notes: Notes
) -> Adoption:
    """Gaps in other columns play no part, so that they cannot move a unit's cohort."""
    if plan.instruments or [len(term) for term in plan.treatments] != [1]:
        raise FormulaError(
            f"DCalDiD takes 'y ~ cohort | controls', where cohort is one column: {_MEANING}. It "
            "has no instruments or interactions."
        )
    cohort = _all_rows(plan.treatments[0][0], scope, notes)
    rows = scope.table.selected & ~time.gaps & (True if unit is None else ~unit.gaps)
    now, scale = _as_numbers(time, time)
    check_finite(time.name, now[rows])
    if len(np.unique(now[rows])) < 2:
        raise DataError(
            f"{quote(time.name)} has fewer than two periods. Pass the data in long form, with a "
            "row for each unit in each period."
        )
    units = None if unit is None else pd.factorize(unit.values)[0]
    if unit is not None and units is not None:
        _check_one_row_each(unit, units, time, now, rows)
    values, own_scale = _as_numbers(cohort, time)
    known = rows & ~cohort.gaps
    if own_scale == "numbers" and np.isin(values[known], (0, 1)).all():
        steady = units is None or not _changes(values, units, known).any()
        # In periods 0 and 1, the dummy of the treated group is its first treated period.
        if not (scale == "numbers" and steady and _is_cohort_one(values, now, known)):
            return _from_indicator(cohort.name, values, time, now, unit, units, known)
        if len(np.unique(now[rows])) > 2:
            notes.warn(
                f"{quote(cohort.name)} is read as the first treated period, which is 1. If it "
                "only marks the treated group, multiply it by that period."
            )
    if own_scale != scale:
        raise DataError(
            f"{quote(cohort.name)} holds {own_scale}, but {quote(time.name)} holds {scale}. Give "
            "the first treated period in the same form, and leave it missing for never."
        )
    start = _with_never(cohort.name, values, now, rows, scale, notes)
    if unit is not None and units is not None:
        changing = _changes(start, units, rows & ~np.isnan(start))
        if changing.any():
            raise DataError(
                f"{quote(cohort.name)} changes within {_some_units(unit, changing)}. It must be "
                f"{_MEANING}, and a cohort is the same in all of a unit's rows."
            )
    return Adoption(cohort.name, time, unit, now, start)


def _all_rows(atom: Atom, scope: Scope, notes: Notes) -> Variable:
    gaps = [positions for _, positions in scope.gaps([atom])]
    if atom.kind != "python" and (variable := scope.variable(atom)) is not None:
        return variable
    table, kept = scope.table, scope.table.selected.copy()
    for positions in gaps:
        kept[positions] = False
    index = pd.RangeIndex(table.n_rows) if table.index is None else table.index
    found = Evaluator(scope, kept, index[kept], notes)(atom).data
    if not isinstance(found, Variable):
        raise FormulaError(f"{quote(atom.name)} must be one column: {_MEANING}.")
    values = np.zeros(table.n_rows, found.values.dtype)
    values[kept] = found.values
    return Variable(atom.name, found.kind, values, ~kept, found.levels, found.ordered)


def _as_numbers(variable: Variable, time: Variable) -> tuple[FloatArray, str]:
    """The values, and the scale that they are on."""
    if variable.levels is None:
        return np.where(variable.gaps, np.nan, variable.floats()), "numbers"
    levels = variable.level_list()
    if all(map(is_number, levels)):
        numbers, scale = np.array(levels, dtype=float), "numbers"
    elif all(isinstance(level, pd.Period) for level in levels):
        numbers = np.array([level.ordinal for level in levels], dtype=float)
        scale = f"periods of frequency {levels[0].freqstr}"
    elif all(hasattr(level, "year") for level in levels):
        dates = pd.to_datetime(levels, utc=True)
        numbers = np.asarray((dates - pd.Timestamp(0, tz="UTC")).total_seconds())
        scale = "dates" if getattr(levels[0], "tzinfo", None) is None else "dates with a time zone"
    elif time.kind == "category" and time.ordered and None not in map(time.find, levels):
        numbers, scale = np.array([time.find(level) for level in levels], float), "ordered labels"
    else:
        raise DataError(
            f"{quote(variable.name)} holds {listing(variable.labels(), 3)}, which have no known "
            "order in time. Convert it to numbers, dates or an ordered categorical."
            + (variable is not time)
            * " Leave the never treated missing, or use True and False."
        )
    return np.where(variable.gaps, np.nan, np.append(numbers, np.nan)[variable.values]), scale


def _is_cohort_one(values: FloatArray, now: FloatArray, known: BoolArray) -> bool:
    marked = now[known & (values == 1)]
    return bool((marked < 1).any() and (marked == 1).any())


def _with_never(
    name: str, values: FloatArray, now: FloatArray, rows: BoolArray, scale: str, notes: Notes
) -> FloatArray:
    """Never is 0 or infinity or, in a column that has neither, a gap."""
    zeros = (values == 0) & (scale == "numbers")
    if zeros[rows].any() and now[rows].min() < 0 <= now[rows].max():
        if not np.isposinf(values[rows]).any():
            raise DataError(
                f"In {quote(name)}, 0 could mean never or the period 0. Mark the never treated "
                "with infinity, or number the periods from 1."
            )
        return values
    start = np.where(zeros, np.inf, values)
    gaps = np.isnan(start) & rows
    if gaps.any() and not np.isposinf(start[rows]).any():
        notes.append(
            f"{quote(name)} is missing in {count(int(gaps.sum()), 'row')}, which is read as never "
            "treated."
        )
        start[gaps] = np.inf
    return start


def _from_indicator(
    name: str,
    on: FloatArray,
    time: Variable,
    now: FloatArray,
    unit: Variable | None,
    units: IntArray | None,
    known: BoolArray,
) -> Adoption:
    if unit is None or units is None:
        raise DataError(
            f"{quote(name)} is an on/off indicator, which does not say who is treated later. In a "
            "panel, pass unit=. In repeated cross-sections, give each row the first treated "
            "period of its group (0 for never)."
        )
    start, last_off = np.full(units.max() + 1, np.inf), np.full(units.max() + 1, -np.inf)
    np.minimum.at(start, units[known & (on == 1)], now[known & (on == 1)])
    np.maximum.at(last_off, units[known & (on == 0)], now[known & (on == 0)])
    if (reverts := known & (last_off > start)[units]).any():
        raise DataError(
            f"{quote(name)} switches off again in {_some_units(unit, reverts)}, and DCalDiD is for "
            "a treatment that stays on. Drop those units or, for the effect of ever having been "
            "treated, pass the first treated period."
        )
    return Adoption(name, time, unit, now, np.where(known, start[units], np.nan), last_off[units])


def _check_one_row_each(
    unit: Variable, units: IntArray, time: Variable, now: FloatArray, rows: BoolArray
) -> None:
    positions = np.flatnonzero(rows)
    repeats = positions[pd.DataFrame({"u": units[rows], "t": now[rows]}).duplicated().to_numpy()]
    if repeats.size:
        first = ", ".join(f"{v.name}={label(v.decoded()[repeats[0]])}" for v in (unit, time))
        raise DataError(
            f"A unit and period are repeated in {count(repeats.size, 'row')}, such as {first}. "
            "Keep one row for each or, if these are repeated cross-sections of groups, pass "
            f"cluster={unit.name!r} in place of unit."
        )


def _changes(values: FloatArray, units: IntArray, rows: BoolArray) -> BoolArray:
    """The rows that differ from their unit's last."""
    last = np.zeros(units.max() + 1)
    last[units[rows]] = values[rows]
    return rows & (values != last[units])


def _some_units(unit: Variable, rows: BoolArray) -> str:
    labels = pd.unique(unit.decoded()[rows])
    return f"{count(len(labels), 'unit')} ({unit.name} {listing(map(label, labels), 3)})"
