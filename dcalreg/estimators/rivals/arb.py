"""Approximate residual balancing (Athey, Imbens and Wager 2018)."""

import numpy as np

from dcalreg.calibration.tuning import Tuning
from dcalreg.calibration.weights import calibrate_weights
from dcalreg.estimators.arms.arm import Arm, ArmMeans, augmented_means
from dcalreg.estimators.arms.experiment import Experiment, ExperimentFit
from dcalreg.estimators.options import FitOptions
from dcalreg.estimators.rivals.partial_fits import fit_outcomes
from dcalreg.estimators.setting import Setting, report_program
from dcalreg.nuisance.features import Features

# The share of the objective that is the squared largest imbalance; the rest is the weights' norm.
_ZETA = 0.5


def arb_experiment(setting: Setting, experiment: Experiment) -> ExperimentFit:
    """A linear fit in each arm, corrected by its residuals under weights that use no propensity."""
    initial, arms = fit_outcomes(setting, experiment)
    tasks = [(arm, setting.options) for arm in arms]
    means = setting.workers.map(_balanced_means, setting.features, tasks, "Calibration")
    return ExperimentFit(initial, arms, tuple(means))


def _balanced_means(features: Features, arm: Arm, options: FitOptions) -> ArmMeans:
    weights = arm.inverse_chance
    if arm.is_target:
        return augmented_means(features, arm, arm.fitted, weights, options.sample_target)
    rows = np.flatnonzero(arm.members)
    tuning = Tuning(
        distance="norm",
        imbalance_price=_ZETA / (1 - _ZETA),
        curvature_price=0.0,
        # No weight can reach this, so there is no cap.
        max_weight=2 / float(features.mass.min()),
        skip_share=0.0,
    )
    solved = calibrate_weights(
        features, rows, arm.target, weights[rows], tuning=tuning, solver=options.solver
    )
    weights[rows] = solved.values
    report = report_program("weights", arm.subject, solved)
    return augmented_means(features, arm, arm.fitted, weights, options.sample_target, (report,))
