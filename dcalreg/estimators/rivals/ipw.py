"""Inverse probability weighting, normalised so that the outcome's origin does not matter."""

from dataclasses import replace

import numpy as np

from dcalreg._typing import FloatArray
from dcalreg.errors import DCalWarning
from dcalreg.estimators.arms.arm import Arm, ArmMeans, augmented_means
from dcalreg.estimators.arms.experiment import Experiment, ExperimentFit, InitialFits
from dcalreg.estimators.rivals.coefficient_error import coefficient_influence
from dcalreg.estimators.rivals.partial_fits import fit_propensities
from dcalreg.estimators.setting import Setting
from dcalreg.nuisance.features import Features


def ipw_experiment(setting: Setting, experiment: Experiment) -> ExperimentFit:
    """Each arm's weighted mean. The errors allow for the propensity's fit if it is unpenalised."""
    features = setting.features
    initial, arms = fit_propensities(setting, experiment)
    means = [_weighted_means(features, arm) for arm in arms]
    if all(fit.learner == "unpenalised" for fit in initial.propensities):
        for position, (arm, wanted) in enumerate(zip(arms, experiment.wanted, strict=True)):
            result = means[position]
            extra = _propensity_influence(features, experiment, initial, wanted, arm, result)
            means[position] = replace(result, influence=result.influence + extra)
    else:
        setting.caution(
            "IPW's standard error takes the fitted propensity for the true one. It ignores the "
            "bias and noise of a lasso or learner, so its tests and intervals are not valid. Use "
            "method='dcal' for inference, or an unpenalised fit if the controls are few.",
            DCalWarning,
        )
    return ExperimentFit(initial, arms, tuple(means))


def _weighted_means(features: Features, arm: Arm) -> ArmMeans:
    weights = arm.inverse_chance * arm.members
    share = features.mass @ arm.target
    weights = weights * (share / (features.mass @ weights))
    means = arm.observed @ (features.mass * weights) / share
    fitted = np.repeat(means[:, None], features.n_rows, axis=1)
    return augmented_means(features, arm, fitted, weights, sample_target=False)


def _propensity_influence(
    features: Features,
    experiment: Experiment,
    initial: InitialFits,
    wanted: tuple[int, int | None],
    arm: Arm,
    result: ArmMeans,
) -> FloatArray:
    """The influence, shape (k, n), that passes through each level's fit against the reference."""
    extra = np.zeros_like(result.influence)
    if arm.is_target:
        return extra
    code, target = wanted
    untrimmed = arm.chance == initial.chances[code]
    for fit in initial.propensities:
        level = experiment.arms.codes[np.argmax(fit.regression.response)]
        # The derivative of the log weight in this level's log odds, and of those in the index.
        chance = initial.chances[level]
        by_odds = untrimmed * (chance - (level == code))
        if target is not None:
            by_odds += (level == target) - chance
        pairwise = np.clip(fit.mean, 1e-12, 1 - 1e-12)
        by_index = by_odds * arm.link.slope_at(pairwise) / (pairwise * (1 - pairwise))
        # A mean's derivative in a row's log weight is that row's influence, over n.
        for total, known in zip(extra, result.influence, strict=True):
            total += coefficient_influence(features, fit, known * by_index / features.n_rows)
    return extra
