"""The initial fits of a method that models only the assignment, or only the outcomes.

An arm always has a chance and outcome fits. The part that the method does not model is a constant,
which is left out of the list of fits, so that no diagnostic reports a regression for it.
"""

from dataclasses import replace

import numpy as np

from dcalreg.estimators.arms.arm import Arm
from dcalreg.estimators.arms.experiment import (
    Experiment,
    InitialFits,
    initial_fits,
    initial_regressions,
    wanted_arms,
)
from dcalreg.estimators.flexible.stacking import initial_predictions
from dcalreg.estimators.setting import Setting
from dcalreg.nuisance.crossfit import Prediction, Regression


def fit_propensities(
    setting: Setting, experiment: Experiment
) -> tuple[InitialFits, tuple[Arm, ...]]:
    """Fit the assignment alone. Each outcome's fit is its mean in the arm."""
    propensities, outcomes = split_regressions(experiment)
    predictions = [*initial_predictions(setting, propensities), *_means(setting, outcomes)]
    initial = initial_fits(experiment, predictions)
    return replace(initial, outcomes=()), wanted_arms(setting, experiment, initial)


def fit_outcomes(setting: Setting, experiment: Experiment) -> tuple[InitialFits, tuple[Arm, ...]]:
    """Fit the outcomes alone. Each arm's chance is its share of the rows."""
    propensities, outcomes = split_regressions(experiment)
    predictions = [*_means(setting, propensities), *initial_predictions(setting, outcomes)]
    initial = initial_fits(experiment, predictions)
    return replace(initial, propensities=()), wanted_arms(setting, experiment, initial)


def split_regressions(experiment: Experiment) -> tuple[list[Regression], list[Regression]]:
    """The regressions of the assignment, and those of the outcomes, arm by arm."""
    regressions, count = initial_regressions(experiment), len(experiment.arms.levels) - 1
    return regressions[:count], regressions[count:]


def _means(setting: Setting, regressions: list[Regression]) -> list[Prediction]:
    predictions = []
    for regression in regressions:
        weights = setting.features.weights * (True if regression.rows is None else regression.rows)
        mean = np.average(regression.response, weights=weights)
        predictions.append(Prediction(regression, "constant", np.full(weights.size, mean)))
    return predictions
