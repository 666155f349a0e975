"""Adds the cells and their averages to the record of the overall effect."""

from dataclasses import replace

import numpy as np

from dcalreg._typing import IntArray
from dcalreg.design.record import Factor, Panel
from dcalreg.errors import FewClustersWarning, warn
from dcalreg.estimators.did.aggregation import (
    AGGREGATIONS,
    Aggregator,
    Average,
    CellValues,
    averages,
    cell_name,
)
from dcalreg.estimators.output import Fit
from dcalreg.inference.covariance import CovarianceRule
from dcalreg.results.did.record import Aggregation, CellRows, Staggered
from dcalreg.results.did.views import FEW, thin_note
from dcalreg.results.record import Record

_NO_SENSITIVITY = (
    "the bound is for one comparison, and DCalDiD averages many. For two periods, apply it to "
    "DCalATE with estimand='att' and the change as the outcome"
)


def with_cells(
    record: Record,
    panel: Panel,
    rule: CovarianceRule,
    aggregator: Aggregator,
    effects: CellValues,
    shifts: CellValues | None,
    fits: list[Fit],
    arms: list[Factor],
) -> Record:
    """Every covariance is worked out now, so that `aggregate` needs no values by row."""
    groups, summed = _by_cluster(rule)
    clusterings = [factor.codes for factor in rule.clusters] or [np.arange(rule.nobs)]

    def support(average: Average) -> int:
        cells = [panel.cells[j] for j in average.cells]
        arms = np.concatenate([cell.arms for cell in cells])
        rows = np.concatenate([cell.rows for cell in cells])
        counts = [len(np.unique(c[rows[arms == arm]])) for c in clusterings for arm in {*arms}]
        return min(counts)

    def aggregation(by: str) -> Aggregation:
        wanted = averages(panel, by, record.effects.names[0])
        cells = [[panel.cells[j] for j in average.cells] for average in wanted]
        return Aggregation(
            summed.apply(aggregator.estimates(wanted, effects, groups)),
            summed.apply(aggregator.estimates(wanted, shifts, groups)) if shifts else None,
            np.array([max(cell.period - cell.cohort for cell in own) for own in cells]),
            np.array([support(average) for average in wanted]),
            np.array([own[0].cohort for own in cells]),
        )

    aggregations = {by: aggregation(by) for by in AGGREGATIONS}
    notes, overall = record.description.notes, aggregations["overall"]
    # With few clusters in all, or in the effect, the fit has already said so.
    told = any("clusters" in note and "too small" in note for note in notes)
    if overall.support[0] < FEW and not told:
        notes = (*notes, thin_note(overall.effects.names, overall.support, bool(rule.clusters)))
        warn(notes[-1], FewClustersWarning)
    by_cell = {
        cell_name(panel, cell): CellRows(cell.rows, own, fit.nuisance, fit.weights, fit.propensity)
        for cell, own, fit in zip(panel.cells, arms, fits, strict=True)
    }
    return replace(
        record,
        description=replace(record.description, levels=(), notes=notes),
        no_sensitivity=_NO_SENSITIVITY,
        rows=replace(record.require_rows(""), cells=by_cell),
        did=Staggered(
            panel.time, panel.unit, panel.timing, panel.periods, _sizes(panel), aggregations, notes
        ),
    )


def _by_cluster(rule: CovarianceRule) -> tuple[IntArray | None, CovarianceRule]:
    """The finest clusters, and the same rule for influence values that are summed within them."""
    if not rule.clusters:
        return None, rule
    groups = rule.clusters[0].codes if rule.cells is None else rule.cells
    first = np.unique(groups, return_index=True)[1]
    clusters = tuple(replace(factor, codes=factor.codes[first]) for factor in rule.clusters)
    cells = None if rule.cells is None else rule.cells[first]
    return groups, replace(rule, clusters=clusters, cells=cells)


def _sizes(panel: Panel) -> tuple[tuple[str, int], ...]:
    cohorts = np.minimum(panel.cohorts, len(panel.periods))
    if panel.units is not None:
        cohorts = cohorts[np.unique(panel.units, return_index=True)[1]]
    labels = (*panel.periods, "never")
    return tuple((labels[j], int(size)) for j, size in enumerate(np.bincount(cohorts)) if size)
