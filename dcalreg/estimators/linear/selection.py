"""Post-double-selection (Belloni, Chernozhukov and Hansen 2014).

A lasso of each variable on the controls selects some, and least squares then takes all of those.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dcalreg._typing import BoolArray
from dcalreg.errors import DataError
from dcalreg.estimators.linear.regression import LinearFit, check_variation, solve_moments
from dcalreg.estimators.linear.system import LinearSystem
from dcalreg.estimators.setting import Setting, Variable
from dcalreg.nuisance.crossfit import Prediction, Regression
from dcalreg.nuisance.folds import Folds, Split
from dcalreg.nuisance.links import IDENTITY


def select_controls(
    setting: Setting, variables: Sequence[Variable]
) -> tuple[BoolArray, list[Prediction]]:
    """The features that any variable's lasso keeps. Other methods than "pds" use the plug-in."""
    features, options, splits = setting.features, setting.options, setting.splits
    if options.method != "pds":
        whole = Split(Folds.from_labels(np.zeros(features.n_rows, dtype=np.intp)), None, 0)
        options = replace(options, penalty="plugin", l1_ratio=1.0, post_lasso=False)
        splits = replace(splits, repeats=(whole,))
    own = features.take_columns(np.flatnonzero(~features.derived | (features.control < 0)))
    fits = replace(setting, features=own, options=options, splits=splits).predict(
        [Regression(v.name, v.values, IDENTITY, option=v.option) for v in variables]
    )
    shares = [fit.selected for fit in fits if fit.selected is not None]
    chosen = np.r_[np.max(shares, axis=0) > 0, False][features.control] & ~features.derived
    return chosen | features.free, fits


def double_selection(setting: Setting, system: LinearSystem) -> tuple[Setting, LinearFit]:
    """The fit, and a setting whose errors count the selected controls."""
    features, fitted = setting.features, setting.least_squares
    kept, fits = select_controls(setting, system.outcomes + system.regressors)
    span = features.span_of(kept)
    if span.rank + len(system.regressors) >= fitted.n_spare:
        raise DataError(
            f"The lassos kept {span.rank - 1:,} controls, which leaves least squares none of the "
            f"{features.n_rows:,} rows. Use a larger penalty, such as 'plugin'."
        )
    outcomes, regressors = map(span.residuals, (system.outcome_values, system.regressor_values))
    check_variation(setting, system, regressors)
    count = span.rank - features.n_free
    if n_penalised := np.count_nonzero(~features.free & ~features.derived):
        setting.notes.append(
            f"{count:,} of the {n_penalised:,} penalised controls passed selection, and least "
            "squares fitted those. See selected."
        )
    fit = LinearFit(
        *solve_moments(features.mass, regressors, regressors, outcomes),
        system.outcome_values - outcomes,
        np.zeros_like(outcomes),
        system.regressor_values - regressors,
        regressors,
        (),
        tuple(map(setting.report_fit, fits)),
    )
    # With clusters a coefficient can cost nothing, but least squares counts each.
    fitted = replace(fitted, span=span, n_selected=count)
    return replace(setting, least_squares=fitted), fit
