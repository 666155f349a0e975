"""The fits of all the cells as one fit of the overall effect, with one warning for each cause."""

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from dcalreg._typing import FloatArray
from dcalreg.design import Panel
from dcalreg.errors import CalibrationWarning
from dcalreg.estimators.did.aggregation import (
    Aggregator,
    Average,
    CellValues,
    cell_name,
    on_all_rows,
)
from dcalreg.estimators.imbalance import _MUCH, IMBALANCE
from dcalreg.estimators.options import FitOptions
from dcalreg.estimators.output import Estimates, Fit, Specification
from dcalreg.estimators.setting import Caution
from dcalreg.models.fitting import checks
from dcalreg.models.fitting.run import Fitted

_NAMED = 3


@dataclass(frozen=True)
class FittedCells(Fitted):
    """The overall fit, with what other averages of its cells need."""

    cells: list[Fit]
    aggregator: Aggregator
    effects: CellValues
    shifts: CellValues | None


def join_cells(
    panel: Panel, parts: list[Fitted], aggregator: Aggregator, overall: Average, options: FitOptions
) -> FittedCells:
    fits, names = [part.fit for part in parts], [cell_name(panel, cell) for cell in panel.cells]
    shares = aggregator.shares(overall)

    def values(estimates: list[Estimates]) -> CellValues:
        influence = on_all_rows(panel, [each.influence[:, 0] for each in estimates])
        return CellValues(np.concatenate([each.params for each in estimates]), influence)

    def averaged(by_cell: list[FloatArray]) -> FloatArray:
        return on_all_rows(panel, by_cell) @ shares

    def labelled(field: str, key: str) -> tuple:
        return tuple(
            replace(item, **{key: getattr(item, key) + f", {name}" * (len(names) > 1)})
            for fit, name in zip(fits, names, strict=True)
            for item in getattr(fit, field)
        )

    effects, shifts, specification = values([fit.effects for fit in fits]), None, None
    found = [fit.specification for fit in fits if fit.specification is not None]
    if len(found) == len(fits):
        shifts = values([check.shifts for check in found])
        behind: Counter[str] = Counter()
        for check, part in zip(found, shares * shifts.params, strict=True):
            behind.update(dict.fromkeys(check.controls[0], part * (shares @ shifts.params)))
        controls = tuple(name for name, part in behind.most_common(_NAMED) if part > 0)
        specification = Specification(aggregator.estimates([overall], shifts), (controls,))
    pulls = [np.ravel(np.asarray(fit.representers)) for fit in fits]
    # A row is in several cells, so its residual is their mean by the size of its pull in each.
    reach = averaged([np.abs(pull) for pull in pulls])
    noise = averaged([np.abs(pull) * fit.residuals for pull, fit in zip(pulls, fits, strict=True)])
    joined = Fit(
        aggregator.estimates([overall], effects),
        programs=labelled("programs", "subject"),
        fits=labelled("fits", "name"),
        balance=tuple(
            replace(each, subject=name if len(fit.balance) == 1 else f"{each.subject}, {name}")
            for fit, name in zip(fits, names, strict=True)
            for each in fit.balance
        ),
        sizes=labelled("sizes", "subject"),
        representers=averaged(pulls)[:, None],
        residuals=noise / np.where(reach > 0, reach, 1.0),
        specification=specification,
    )
    cautions, notes = _sort_findings(parts, shares)
    return FittedCells(
        joined,
        [plan for part in parts for plan in part.plans],
        np.zeros((panel.cohorts.size, 1), dtype=np.intp),
        _one_for_each_cause(names, cautions) + checks.unmet_programs(joined, options),
        [note.message for note in _one_for_each_cause(names, notes)],
        fits,
        aggregator,
        effects,
        shifts,
    )


def _sort_findings(
    parts: list[Fitted], shares: FloatArray
) -> tuple[list[list[Caution]], list[list[Caution]]]:
    """Each cell's warnings and notes. Unmet programs are reported for all cells together."""
    # Among many cells some are unbalanced by chance, which is only a note if it averages out.
    gaps = np.array([[each.after for each in part.fit.balance] for part in parts])
    averages_out = np.abs(np.tensordot(shares, gaps, 1)).max(initial=0.0) <= _MUCH
    cautions, notes = [], []
    for part in parts:
        found = [each for each in part.cautions if each.category is not CalibrationWarning]
        slight = [each for each in found if averages_out and each.sign == IMBALANCE]
        cautions.append([each for each in found if each not in slight])
        notes.append([Caution(n, cause=n.lstrip("0123456789,")) for n in part.notes] + slight)
    return cautions, notes


def _one_for_each_cause(names: list[str], by_cell: list[list[Caution]]) -> list[Caution]:
    """Cells can number hundreds, so they are counted, and the first speaks for all."""
    by_cause: dict[str, list[tuple[str, Caution]]] = {}
    for name, cautions in zip(names, by_cell, strict=True):
        for caution in cautions:
            by_cause.setdefault(caution.cause or caution.message, []).append((name, caution))
    joined = []
    for (name, first), *rest in by_cause.values():
        where = f"In {1 + len(rest)} of the {len(names)} cells, such as {name}: "
        if not rest:
            where = f"In the cell {name}: " if len(names) > 1 else ""
        joined.append(first._replace(message=where + first.message))
    return joined
