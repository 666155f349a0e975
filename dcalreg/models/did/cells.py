"""One cell of a difference in differences, fitted as an effect on the treated."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from dcalreg._parallel import Workers
from dcalreg._typing import IntArray
from dcalreg.design import Cell, Design, Factor, Panel
from dcalreg.design.record import Columns
from dcalreg.errors import DataError, OptionError
from dcalreg.estimators.did.aggregation import cell_name, contrast
from dcalreg.estimators.did.selection import cell_effects
from dcalreg.estimators.did.small_cohort import effect_on_few
from dcalreg.estimators.options import FitOptions
from dcalreg.estimators.output import Fit
from dcalreg.estimators.setting import Setting
from dcalreg.models.discrete import DCalATE
from dcalreg.models.fitting.run import Fitted, Run
from dcalreg.nuisance.features import Features

_PANEL_ARMS = ("comparison", "cohort")
_CROSS_SECTION_ARMS = ("cohort", "cohort at base", "comparison", "comparison at base")
# Each of the other three arms is reweighted to the first, and compared with it.
_CROSS_SECTION_SIGNS = (-1.0, -1.0, 1.0)
# What the default folds need in an arm, and what an unpenalised coefficient of a logit does.
_FEWEST = 5
_UNITS_PER_COEFFICIENT = 3
# From this many cells on, workers take whole cells, and not the steps of one cell at a time.
_MANY_CELLS = 4
# Each task carries the data, so hundreds of cells go in this many batches.
_BATCHES = 32


def fit_cells(
    run: Run, features: Features, panel: Panel, learners: Mapping[str, Any]
) -> list[Fitted]:
    """Every cell's effect, in the panel's order."""
    named = [(cell, cell_name(panel, cell)) for cell in panel.cells]
    # An outside learner's folds are tasks enough, and need the caller's scikit-learn settings.
    if len(named) < _MANY_CELLS or run.options.trains_learners:
        return _fit_batch((run, features, learners), named)
    alone = replace(run, design=replace(run.design, panel=None), workers=Workers(1, progress=False))
    size = -(-len(named) // _BATCHES)
    tasks = [(named[start : start + size],) for start in range(0, len(named), size)]
    batches = run.workers.map(_fit_batch, (alone, features, learners), tasks, "Cells")
    return [fitted for batch in batches for fitted in batch]


def _fit_batch(
    shared: tuple[Run, Features, Mapping[str, Any]], named: list[tuple[Cell, str]]
) -> list[Fitted]:
    (run, features, learners), fits = shared, []
    for cell, name in named:
        try:
            fits.append(_fit_cell(run, features, cell, learners))
        except (DataError, OptionError) as error:
            raise type(error)(f"In the cell {name}: {error}") from None
    return fits


def _fit_cell(run: Run, features: Features, cell: Cell, learners: Mapping[str, Any]) -> Fitted:
    """The cell's one effect. ``learners`` has any predictions for all the rows in use."""
    is_panel = cell.base_rows is not None
    design = _cell_design(run.design, features, cell)
    estimand = "att" if is_panel else "atu"
    model = DCalATE._from_design(
        design, {"estimand": estimand, "family": "gaussian", "link": run.traits.link}
    )
    _check_not_marked(model._features, design.control_names, cell)
    own = {k: v[cell.rows] if isinstance(v, np.ndarray) else v for k, v in learners.items()}
    options, plan, notes = replace(run.options, learners=own), run.plan, []
    if plan.labels is not None:
        plan = replace(plan, labels=plan.labels[cell.rows])
    clusters = tuple(_on_rows(factor, cell.rows) for factor in run.clusters)

    fewest = max(_FEWEST, plan.n_folds)
    wanted = max(fewest, _UNITS_PER_COEFFICIENT * model._features.n_free)
    is_small = is_panel and cell.arms.sum() < (wanted if design.control_names else 2)
    fitted_arms = [0] if is_small else np.unique(cell.arms)
    spread = [len(np.unique(f.codes[cell.arms == arm])) for f in clusters for arm in fitted_arms]
    in_few_clusters = plan.labels is None and min(spread, default=fewest) < fewest
    if is_small:
        _check_small(options, cell, model._features, fewest)
        notes += [
            "The cohort is too small for a model of adoption, so the comparison units' weights "
            "are calibrated from equal ones."
        ] * bool(design.control_names)
    if in_few_clusters and design.control_names:
        notes.append("An arm lies in a few clusters, so folds split them; errors stay clustered.")

    def estimate(setting: Setting, rows: IntArray) -> Fit:
        if in_few_clusters:
            clustered = replace(setting.features, clusters=tuple(f.codes for f in clusters))
            setting = replace(setting, features=clustered)
        variables = model._assignment(options, "treatment_learner"), model._outcome(options)
        if is_small:
            return effect_on_few(setting, model._arms, *variables)
        return cell_effects(setting, model._arms, *variables, estimand)

    fitted = replace(
        run,
        design=model._design,
        arms=None if is_small else model._arms,
        traits=model._traits,
        options=options,
        clusters=() if in_few_clusters else clusters,
        plan=plan,
    ).fit(model._features, estimate)
    fit = _as_one_effect(fitted.fit, is_panel, options.cov_type in ("HC1", "cluster"))
    return replace(fitted, fit=fit, notes=notes + fitted.notes)


def cell_arms(cell: Cell) -> Factor:
    levels = _CROSS_SECTION_ARMS if cell.base_rows is None else _PANEL_ARMS
    return Factor("group", cell.arms, levels)


def _cell_design(design: Design, features: Features, cell: Cell) -> Design:
    """In a panel: each unit's change, with its controls and weight in the earlier period."""
    name, outcome, source = design.outcome_name, design.outcome[cell.rows], cell.rows
    if cell.base_rows is not None:
        name, outcome = f"change in {name}", outcome - design.outcome[cell.base_rows]
        source = cell.base_rows if cell.base < cell.period else cell.rows
    controls, arms, index = features.raw(source), cell_arms(cell), design.index[source]
    dummies = 1.0 * (arms.codes[:, None] == np.arange(1, len(arms.levels)))
    return replace(
        design,
        outcome_name=name,
        outcome=outcome,
        treatments=Columns(arms.levels[1:], dummies),
        arms=arms,
        controls=controls if isinstance(controls, np.ndarray) else controls.tocsc(),
        clusters=(),
        weights=None if design.weights is None else design.weights[source],
        index=index,
        kept=np.ones(source.size, dtype=bool),
        source_index=None,
        panel=None,
    )


def _on_rows(factor: Factor, rows: IntArray) -> Factor:
    present, codes = np.unique(factor.codes[rows], return_inverse=True)
    return Factor(factor.name, codes, tuple(factor.levels[code] for code in present))


def _check_not_marked(features: Features, names: tuple[str, ...], cell: Cell) -> None:
    """Long data often carry a dummy of the treated group, which '.' then picks up."""
    centred = cell.in_cohort - features.mass @ cell.in_cohort
    centred /= np.sqrt(features.mass @ centred**2)
    correlations = features.matrix.transpose_times(features.mass * centred)[1:]
    for j in np.flatnonzero(np.abs(correlations) > 1 - 1e-9):
        raise DataError(
            f"The control {names[j]!r} marks the cohort, so that no comparison unit is like it. "
            "Leave it out: differences remove what is fixed within a group."
        )


def _check_small(options: FitOptions, cell: Cell, features: Features, fewest: int) -> None:
    n_treated, n_others = int(cell.arms.sum()), int((cell.arms == 0).sum())
    has_controls = features.unit.size > 0
    if options.method not in (("dcal",) if has_controls else ("dcal", "scal", "aipw")):
        raise OptionError(
            f"A cohort of {n_treated} unit(s) is too small for the fits of "
            f"method={options.method!r}. Use the default method, or leave the cohort out."
        )
    if n_others < (max(fewest, 2 * features.n_free) if has_controls else 2):
        raise DataError(
            f"{n_others} comparison unit(s) are too few to fit their trend. Add units, or use "
            "fewer controls."
        )


def _as_one_effect(fit: Fit, is_panel: bool, corrected: bool) -> Fit:
    assert fit.representers is not None
    signs = np.array((1.0,) if is_panel else _CROSS_SECTION_SIGNS)
    n, count = len(fit.representers), int(np.max(fit.effects.n_coefficients))
    if n <= count:
        raise DataError(
            f"There are {n} rows for {count} unpenalised coefficients, so no standard error "
            "exists. Put fewer controls in always."
        )
    check = fit.specification
    if check is not None:
        names = tuple(dict.fromkeys(name for each in check.controls for name in each))
        check = replace(check, shifts=contrast(check.shifts, signs, corrected), controls=(names,))
    chances = list(fit.propensity.values())
    return replace(
        fit,
        effects=contrast(fit.effects, signs, corrected),
        representers=fit.representers @ signs[:, None],
        specification=check,
        # The cohort's own rows are not reweighted.
        sizes=tuple(size for size in fit.sizes if size.subject != "group=cohort"),
        propensity={"cohort": chances[0] if is_panel else 1 - np.sum(chances, axis=0)},
    )
