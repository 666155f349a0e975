"""From a plan to a design: the steps that formulas and arrays share."""

import itertools
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse

from dcalreg.design.formulas.evaluation import Evaluator
from dcalreg.design.formulas.groupings import as_factor
from dcalreg.design.formulas.scope import Scope
from dcalreg.design.formulas.terms import Plan
from dcalreg.design.frames.rows import choose_rows
from dcalreg.design.matrices.controls import build_controls
from dcalreg.design.matrices.effects import read_effects, read_outcome
from dcalreg.design.matrices.main_effects import MainEffects
from dcalreg.design.matrices.screening import screen
from dcalreg.design.messages import Notes, quote
from dcalreg.design.panels.adoption import read_adoption
from dcalreg.design.panels.cells import lay_out
from dcalreg.design.panels.two_way import staggered_notes
from dcalreg.design.record import Design, Factor
from dcalreg.design.roles import Roles
from dcalreg.errors import DataError


def assemble(plan: Plan, scope: Scope, roles: Roles, discrete: bool | None, notes: Notes) -> Design:
    """Choose the rows, evaluate every role on them, and check the result."""
    table, options = scope.table, plan.options
    variables = {key: list(filter(None, map(scope.variable, v))) for key, v in options.items()}
    weights = next(iter(variables["weights"]), None)
    panel = None
    if roles.timing is not None:
        unit = next(iter(variables["unit"]), None)
        adoption = read_adoption(plan, scope, variables["time"][0], unit, notes)
        treated = scope.add_array("treated", adoption.name, adoption.treated)
        plan = replace(plan, treatments=[(treated,)], causes={treated})
    gaps = scope.gaps(plan.atoms())
    given = plan.sparse_instruments
    for name, matrix in (("X", plan.sparse_controls), ("z", given and given.values)):
        if isinstance(matrix, sparse.csc_array):
            gaps = itertools.chain(gaps, [(name, np.unique(matrix.indices[np.isnan(matrix.data)]))])
    kept, drops = choose_rows(table.selected, gaps, variables, roles.missing, notes)
    n_complete = int(kept.sum())
    if roles.timing is not None:
        panel, kept = lay_out(adoption, kept, roles.timing, notes)
    source_index = None if table.index is None else table.index.copy(deep=True)
    index = pd.RangeIndex(table.n_rows) if source_index is None else source_index
    index = index if kept.all() else index[kept]

    def factors(option: str) -> tuple[Factor, ...]:
        return tuple(as_factor(variable.take(kept), option) for variable in variables[option])

    clusters = factors("cluster") or factors("unit")
    absorbed, groups = factors("absorb"), factors("by")
    evaluate = Evaluator(scope, kept, index, notes)
    outcome = read_outcome(evaluate(plan.outcome), notes)
    mains = MainEffects(plan, evaluate, absorbed)
    treatments, arms, instruments, instrument_arms = read_effects(mains, roles.baseline, discrete)
    for cluster in clusters:
        check_not_arms(cluster, arms, instrument_arms)
    if instruments is None:
        notes.extend(staggered_notes(treatments, absorbed))
    controls, control_names, always = build_controls(plan, evaluate)
    design = Design(
        outcome_name=plan.outcome.name,
        outcome=outcome,
        treatments=treatments,
        arms=arms,
        instruments=instruments,
        instrument_arms=instrument_arms,
        controls=controls,
        control_names=control_names,
        always=always,
        clusters=clusters,
        absorbed=absorbed,
        groups=next(iter(groups), None),
        weights=None if weights is None else weights.values[kept].astype(np.float64),
        weights_name=None if weights is None else weights.name,
        index=index,
        kept=kept,
        source_index=source_index,
        formula=plan.formula,
        notes=(),
        n_missing=drops[0],
        n_zero_weight=drops[1],
        n_singletons=drops[2],
        is_reordered=table.is_reordered,
        is_product=all(map(mains.is_product, plan.instruments or plan.treatments)),
        panel=panel,
        n_outside_cells=n_complete - len(index),
    )
    return screen(design, notes)


def check_not_arms(cluster: Factor, *all_arms: Factor | None) -> None:
    """With one cluster an arm, the clustered standard error would be zero."""
    for arms in all_arms:
        if arms is not None and len(arms.levels) == len(cluster.levels):
            pairs = cluster.codes * len(arms.levels) + arms.codes
            if len(np.unique(pairs)) == len(arms.levels):
                raise DataError(
                    f"The clusters {quote(cluster.name)} are the arms of {quote(arms.name)}, and "
                    "one cluster an arm gives no standard error. Cluster at a finer level."
                )
