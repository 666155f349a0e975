"""The g-formula, or regression adjustment: the mean of an arm's outcome fit over the target."""

from dataclasses import replace

import numpy as np

from dcalreg.errors import DCalWarning, OptionError
from dcalreg.estimators.arms.arm import Arm, ArmMeans, augmented_means
from dcalreg.estimators.arms.experiment import Experiment, ExperimentFit
from dcalreg.estimators.rivals.coefficient_error import coefficient_influence
from dcalreg.estimators.rivals.partial_fits import fit_outcomes
from dcalreg.estimators.setting import Setting
from dcalreg.nuisance.features import Features


def gformula_experiment(setting: Setting, experiment: Experiment) -> ExperimentFit:
    """Each arm's mean fit. The errors allow for the outcome fits if those are unpenalised."""
    features, options = setting.features, setting.options
    penalised = options.penalty != 0 and not features.free.all()
    if penalised or any(outcome.learner is not None for outcome in experiment.outcomes):
        if options.sample_target:
            raise OptionError(
                "With a lasso or learner, the g-formula's standard error leaves out most of the "
                "fit's noise, which is all that target='sample' counts. Leave out target."
            )
        setting.caution(
            "The g-formula's standard error takes the outcome fit's slopes for the true ones. It "
            "ignores the bias and noise of a lasso or learner and is too small, so its tests and "
            "intervals are not valid. Use method='dcal' for inference, or an unpenalised fit if "
            "the controls are few.",
            DCalWarning,
        )
    initial, arms = fit_outcomes(setting, experiment)
    means = (_mean_fits(features, arm, options.sample_target) for arm in arms)
    return ExperimentFit(initial, arms, tuple(means))


def _mean_fits(features: Features, arm: Arm, sample_target: bool) -> ArmMeans:
    # An arm that is its own target needs no model: with unit weights, its mean is the observed one.
    weights = np.full(features.n_rows, float(arm.is_target))
    result = augmented_means(features, arm, arm.fitted, weights, sample_target)
    if arm.is_target:
        return replace(result, weights=None)
    extra = np.zeros_like(result.influence)
    target_mass = features.mass * arm.target / (features.mass @ arm.target)
    for position, fit in enumerate(arm.outcomes):
        if fit.learner == "unpenalised":
            link = fit.regression.link
            slope = link.unit * link.slope_at(fit.mean)
            extra[position] = coefficient_influence(features, fit, target_mass * slope)
        else:
            # The noise in the fit's level, without which an empty lasso would have no error at all.
            residual = (arm.observed - arm.fitted)[position]
            mass = features.mass * arm.members / (features.mass @ arm.members)
            extra[position] = features.n_rows * mass * (residual - mass @ residual)
    return replace(result, influence=result.influence + extra, weights=None)
