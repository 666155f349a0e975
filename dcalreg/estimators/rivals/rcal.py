"""Regularised calibrated estimation (Tan 2020): AIPW, with each fit on a loss of its own."""

from dataclasses import replace

import numpy as np

from dcalreg._typing import FloatArray
from dcalreg.errors import SolverError
from dcalreg.estimators.arms.arm import augmented_means
from dcalreg.estimators.arms.experiment import (
    Experiment,
    ExperimentFit,
    InitialFits,
    least_chance,
    wanted_arms,
)
from dcalreg.estimators.options import FitOptions
from dcalreg.estimators.rivals.partial_fits import split_regressions
from dcalreg.estimators.setting import Setting
from dcalreg.nuisance.crossfit import (
    LassoFit,
    Prediction,
    Regression,
    fit_lasso,
    lasso_prediction,
)
from dcalreg.nuisance.features import Features
from dcalreg.nuisance.folds import Split
from dcalreg.nuisance.links import LOGIT
from dcalreg.solvers.elastic_net import TIE_BREAKING_RIDGE
from dcalreg.solvers.losses import Derivatives

_LARGEST_EXPONENT = 200.0
# If the tie-breaking ridge stands in for this much imbalance, it alone keeps the fit finite.
_RUNAWAY = 1e-4
_LEVEL_STEP = 1.25
_MOST_STEPS = 12


def calibration_loss(index: FloatArray, member: FloatArray) -> Derivatives:
    """The loss whose slope is one minus a row's inverse-propensity weight in the arm."""
    odds = member * np.exp(np.minimum(-index, _LARGEST_EXPONENT))
    return odds + (1 - member) * index, 1 - member - odds, odds


_CALIBRATED_LOGIT = replace(LOGIT, loss=calibration_loss, metric="calibration loss")


def rcal_experiment(setting: Setting, experiment: Experiment) -> ExperimentFit:
    """Each of two arms has its own propensity, whose odds then weight that arm's outcome fit."""
    features, codes = setting.features, experiment.arms.codes
    propensities = {
        code: _fit_propensity(setting, experiment.subject(code), codes == code)
        for code, target in experiment.wanted
        if code != target
    }
    chances = np.stack(
        [
            propensities[c].mean if c in propensities else 1 - propensities[1 - c].mean
            for c in (0, 1)
        ]
    )
    outcomes = []
    for code, regression in enumerate(split_regressions(experiment)[1]):
        weights = features.weights
        if code in propensities:
            chance = np.clip(chances[code], least_chance(setting, codes == code), 1 - 1e-12)
            weights = weights * (1 - chance) / chance
        weighted = replace(features, weights=weights / weights.mean())
        outcomes.append(tuple(replace(setting, features=weighted).predict([regression])))
    initial = InitialFits(chances, tuple(propensities.values()), tuple(outcomes))
    arms = wanted_arms(setting, experiment, initial)
    means = (
        augmented_means(
            features, arm, arm.fitted, arm.inverse_chance, setting.options.sample_target
        )
        for arm in arms
    )
    return ExperimentFit(initial, arms, tuple(means))


def _fit_propensity(setting: Setting, subject: str, members: np.ndarray) -> Prediction:
    regression = Regression(subject, members.astype(float), _CALIBRATED_LOGIT)
    tasks = [(regression, split, setting.options) for split in setting.splits.repeats]
    fits = setting.workers.map(_fit_split, setting.features, tasks, "Initial fits")
    return lasso_prediction(regression, fits, setting.options.l1_ratio)


def _fit_split(
    features: Features, regression: Regression, split: Split, options: FitOptions
) -> LassoFit:
    """The penalty bounds the imbalance, so below what weights can reach the loss has no minimum.

    Such a level is no candidate for cross-validation, which then takes the next one that is.
    """
    rule = options.penalty
    for _ in range(_MOST_STEPS):
        fit = fit_lasso(features, regression, split, rule, options.l1_ratio)
        pull = TIE_BREAKING_RIDGE * np.abs(fit.coef[:, ~features.free]).max(initial=0.0)
        if fit.converged and (fit.level == 0 or pull <= _RUNAWAY):
            return fit
        if options.penalty not in ("cv", "cv1se") or fit.level == 0:
            break
        rule = fit.level * _LEVEL_STEP
    raise SolverError(
        f"RCAL's propensity for {regression.name} has no finite solution at a penalty of "
        f"{fit.level:.3g}: no weights on that arm balance the controls so closely. Check the "
        "overlap, put fewer controls in always, or use a larger penalty."
    )
