"""A cell's effects, with the controls that clearly predict adoption treated as in ``always``.

A cohort is a small part of the data, so its lasso shrinks hard and leaves its own predictors
unbalanced, which biases the effect if the trend is not sparse. They are chosen without the outcome.
"""

from dataclasses import replace

import numpy as np

from dcalreg.design.record import Factor
from dcalreg.estimators.arms.experiment import Experiment, initial_fits, initial_regressions
from dcalreg.estimators.ate import average_effects
from dcalreg.estimators.output import Fit
from dcalreg.estimators.setting import Setting, Variable

# The share of the folds that must keep a control, and the rows that each needs in every arm.
_CLEAR = 0.75
_ROWS_PER_CONTROL = 8


def cell_effects(
    setting: Setting, arms: Factor, adoption: Variable, outcome: Variable, estimand: str
) -> Fit:
    features, options = setting.features, setting.options
    room = int(np.bincount(arms.codes).min()) // _ROWS_PER_CONTROL - features.n_free + 1
    is_lasso = adoption.learner is None and options.penalty != 0 and not features.free.all()
    is_split = setting.splits.repeats[0].folds.count > 1
    if not (options.method == "dcal" and is_lasso and is_split and room > 0):
        return average_effects(setting, arms, adoption, outcome, estimand)

    experiment = Experiment(arms, adoption, (), ())
    fits = setting.predict(initial_regressions(experiment))
    kept = np.max([fit.selected for fit in fits if fit.selected is not None], axis=0)
    open_to_it = ~(features.derived | features.free | features.local)
    columns = np.flatnonzero(open_to_it & (kept[features.control] >= _CLEAR))
    responses = np.array([fit.regression.response for fit in fits])
    strength = np.abs(features.matrix.transpose_times(features.mass * responses)).max(axis=0)
    free = features.free.copy()
    free[columns[np.argsort(-strength[columns], kind="stable")[:room]]] = True

    reports: tuple = ()
    if not options.flexible:
        adoption = replace(adoption, learner=initial_fits(experiment, fits).chances.T)
        reports = tuple(map(setting.report_fit, fits))
    fit = None
    if columns.size:
        freed = replace(features, free=free)
        fitted = setting.least_squares.spanning(freed)
        trial = replace(setting, features=freed, least_squares=fitted, cautions=[])
        fit = average_effects(trial, arms, adoption, outcome, estimand)
        if any(each.status in ("infeasible", "not converged") for each in fit.programs):
            fit, note = None, "cannot be balanced exactly, so they are treated like the rest"
        else:
            setting.cautions.extend(trial.cautions)
            note = "are left unpenalised and balanced exactly"
        setting.notes.append(f"Controls that clearly predict adoption {note}.")
    fit = fit or average_effects(setting, arms, adoption, outcome, estimand)
    return replace(fit, fits=(*reports, *fit.fits[len(reports) :]))
