"""What the results remember of a model and its options."""

import numpy as np

from dcalreg.design import Design, Factor
from dcalreg.estimators.options import FitOptions
from dcalreg.models.compatibility import ModelTraits
from dcalreg.models.fitting.run import Fitted
from dcalreg.results.description import Description

_WIDE_COEF = (
    'Each of the three samples of calibration="coef" has fewer rows than there are controls. In '
    "simulations its intervals then cover too seldom. Leave out n_folds."
)


def describe(
    design: Design,
    traits: ModelTraits,
    options: FitOptions,
    fitted: Fitted,
    clusters: tuple[Factor, ...],
    penalised: bool,
) -> Description:
    arms = None if traits.linear else design.arms
    penalty = str(options.penalty)
    if options.l1_ratio != 1:
        penalty += f", l1_ratio={options.l1_ratio:g}"
    if options.post_lasso:
        penalty += ", post-lasso"
    notes = [*fitted.notes, *(caution.message for caution in fitted.cautions)]
    unsplit = [plan.unsplit for plan in fitted.plans]
    if any(unsplit):
        parts = "cells" if design.panel else "groups"
        where = "" if all(unsplit) else f" in {sum(unsplit)} of the {len(unsplit)} {parts}"
        notes.insert(0, f"The controls are few{where}, so the lassos use all rows, without folds.")
    elif penalised and fitted.plans[0].n_folds == 1 and options.method != "pds":
        notes = [*notes, "Nothing was cross-fitted, so residuals and errors may be too small."]
    if arms and options.rotates and _is_too_wide_for_thirds(design):
        notes = [*notes, _WIDE_COEF]
    given = design.instruments.names if design.instruments else ()
    used = {name for form in fitted.fit.reduced_forms for name in form.instruments}
    # A learnt instrument draws on all, and a least-squares one lists only those that are excluded.
    used |= set(design.treatments.names)
    is_all_used = options.iv_method == "lasso"
    return Description(
        model=traits.name,
        estimand=traits.estimand,
        target=options.target,
        formula=design.formula,
        outcome=design.outcome_name,
        treatments=(arms.name,) if arms else design.treatments.names,
        levels=arms.levels if arms else (),
        instruments=tuple(name for name in given if name in used or is_all_used),
        controls=design.control_names,
        n_always=int(design.always.sum()),
        n_dropped=design.n_dropped,
        method=options.method,
        calibration=options.calibration if options.method == "dcal" else None,
        family=traits.family,
        link=traits.link,
        penalty=penalty if penalised else None,
        n_folds=max(plan.n_folds for plan in fitted.plans),
        n_rep=max(int(plan.n_rep) for plan in fitted.plans),
        random_state=options.seed,
        clusters=_counted(clusters),
        absorbed=_counted(design.absorbed),
        weights=design.weights_name,
        by=design.groups.name if design.groups else None,
        learner="auto" if options.flexible else "lasso",
        iv_method=options.iv_method if traits.name == "DCalPLIV" else None,
        notes=(*design.notes, *notes),
    )


def _counted(factors: tuple[Factor, ...]) -> tuple[tuple[str, int], ...]:
    return tuple((factor.name, len(factor.levels)) for factor in factors)


def _is_too_wide_for_thirds(design: Design) -> bool:
    """Whether the controls outnumber a third of the rows, in any group that is fitted alone."""
    groups = design.groups
    n_rows = design.outcome.size if groups is None else int(np.bincount(groups.codes).min())
    return 3 * len(design.control_names) > n_rows
