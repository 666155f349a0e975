"""Double Calibration of one arm's means. SCal and AIPW are the same steps, stopped early."""

from dataclasses import replace

import numpy as np

from dcalreg._typing import FloatArray
from dcalreg.calibration.confounders import Confounders, find_confounders
from dcalreg.calibration.curvature import Curvature, find_curvature, fit_curvature
from dcalreg.calibration.outcome import OutcomeMoments, calibrate_outcome
from dcalreg.calibration.weights import calibrate_weights
from dcalreg.estimators.arms.arm import Arm, ArmMeans, augmented_means, mean_influence
from dcalreg.estimators.options import FitOptions
from dcalreg.estimators.output import ProgramReport
from dcalreg.estimators.setting import report_program
from dcalreg.nuisance.features import Features
from dcalreg.nuisance.folds import Splits


def calibrated_means(features: Features, arm: Arm, options: FitOptions, splits: Splits) -> ArmMeans:
    """Calibrate the outcome fits (program 6), then the weights, then average."""
    initial, fitted = arm.inverse_chance, arm.fitted
    if options.method == "aipw" or arm.is_target:
        return augmented_means(features, arm, fitted, initial, options.sample_target)

    observed = arm.observed
    corrections, programs = outcome_corrections(features, arm, options, splits)
    fitted = fitted + corrections
    if options.method == "scal":
        return augmented_means(features, arm, fitted, initial, options.sample_target, (*programs,))

    rows = np.flatnonzero(arm.members)
    residuals = (observed - fitted)[:, rows]
    target_mass = features.mass * arm.target / (features.mass @ arm.target)
    confounders = find_confounders(features, arm.members, target_mass) if arm.wide else None
    curvature = None
    if options.tuning.curvature_price:
        curvature = find_curvature(features, arm.chance, rows, target_mass, residuals, confounders)
    solved = calibrate_weights(
        features,
        rows,
        arm.target,
        initial[rows],
        slopes=[
            outcome.regression.link.slope_at(outcome.mean)
            for outcome in arm.outcomes
            if outcome.regression.link.name != "identity" and outcome.learner != "constant"
        ],
        corrections=corrections + [fit.mean for fit in arm.outcomes if fit.candidates],
        curvature=curvature,
        confounders=confounders,
        design_effect=arm.design_effect,
        tuning=options.tuning,
        solver=options.solver,
    )
    programs.append(report_program("weights", arm.subject, solved))
    weights = np.zeros(features.n_rows)
    weights[rows] = solved.values
    result = augmented_means(features, arm, fitted, weights, options.sample_target, (*programs,))
    if (curvature or confounders) is None or solved.status != "optimal":
        return result
    influence = _widened_influence(features, arm, result, curvature, confounders, options)
    return replace(result, influence=influence)


def outcome_corrections(
    features: Features, arm: Arm, options: FitOptions, splits: Splits
) -> tuple[list[FloatArray], list[ProgramReport]]:
    """Program 6 for each of the arm's outcomes, with its reports."""
    corrections, programs, weights = [], [], arm.inverse_chance * arm.members
    for outcome, residual in zip(arm.outcomes, arm.observed - arm.fitted, strict=True):
        moments = OutcomeMoments(residual, weights, arm.target_chance, arm.weight_slope)
        solved = calibrate_outcome(
            features, moments, splits.halvings, splits.blocks, options.tuning, options.solver
        )
        corrections.append(solved.values)
        programs.append(report_program("outcome", outcome.regression.name, solved))
    return corrections, programs


def _widened_influence(
    features: Features,
    arm: Arm,
    result: ArmMeans,
    curvature: Curvature | None,
    confounders: Confounders | None,
    options: FitOptions,
) -> FloatArray:
    """Influence values that allow for what the weights did about curvature and shrinkage.

    The curvature that they balanced is no longer noise, so it moves from the residuals to the fit.
    What they left of either is a bias of unknown sign, so its expected square widens the errors.
    """
    assert result.weights is not None
    rows = np.flatnonzero(arm.members)
    residuals: FloatArray = (arm.observed - result.fitted)[:, rows]
    sampling, fitted, left = features.weights[rows], result.fitted, residuals
    mass = (features.mass * result.weights)[rows] / (features.mass @ arm.target)
    relative_bias = np.zeros(len(residuals))
    if curvature is not None:
        curve, left = fit_curvature(
            curvature,
            rows,
            sampling * np.minimum(arm.inverse_chance[rows], result.weights.max()),
            residuals,
            options.tuning.curvature_price,
        )
        fitted = fitted + curve
        relative_bias += curvature.signals * np.sum((curvature.functions[:, rows] @ mass) ** 2)
    if confounders is not None:
        signal = confounders.signal * arm.design_effect
        relative_bias += signal * np.sum((confounders.lines[:, rows] @ mass) ** 2)
    centred = residuals - np.average(residuals, axis=1, weights=sampling)[:, None]
    squared_bias = relative_bias * np.average(centred**2, axis=1, weights=sampling)
    variance = left**2 @ mass**2 * arm.design_effect
    # One factor for all outcomes, so that a ratio of their means keeps its cancellations.
    widening = np.sqrt(1 + np.max(squared_bias[variance > 0] / variance[variance > 0], initial=0.0))
    noise = np.zeros_like(fitted)
    noise[:, rows] = widening * result.weights[rows] * left
    return mean_influence(features, arm, fitted, noise, options.sample_target)
