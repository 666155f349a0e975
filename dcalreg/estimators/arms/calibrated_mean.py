"""Double Calibration of one arm's means. SCal and AIPW are the same steps, stopped early."""

from dataclasses import replace

import numpy as np

from dcalreg._typing import FloatArray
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
    curvature = None
    if options.tuning.curvature_price:
        target_mass = features.mass * arm.target / (features.mass @ arm.target)
        curvature = find_curvature(features, arm.chance, rows, target_mass, residuals)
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
        design_effect=arm.design_effect,
        tuning=options.tuning,
        solver=options.solver,
    )
    programs.append(report_program("weights", arm.subject, solved))
    weights = np.zeros(features.n_rows)
    weights[rows] = solved.values
    result = augmented_means(features, arm, fitted, weights, options.sample_target, (*programs,))
    if curvature is None or solved.status != "optimal":
        return result
    return replace(result, influence=_curved_influence(features, arm, result, curvature, options))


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


def _curved_influence(
    features: Features, arm: Arm, result: ArmMeans, curvature: Curvature, options: FitOptions
) -> FloatArray:
    """Influence values that allow for what the weights did about the curvature.

    The part that they balanced is no longer noise, so it moves from the residuals to the fit. The
    part that they left is a bias of unknown sign, so its expected square widens the errors.
    """
    assert result.weights is not None
    rows = np.flatnonzero(arm.members)
    residuals = (arm.observed - result.fitted)[:, rows]
    sampling = features.weights[rows]
    curve, left = fit_curvature(
        curvature,
        rows,
        sampling * np.minimum(arm.inverse_chance[rows], result.weights.max()),
        residuals,
        options.tuning.curvature_price,
    )
    mass = (features.mass * result.weights)[rows] / (features.mass @ arm.target)
    imbalance = curvature.functions[:, rows] @ mass
    centred = residuals - np.average(residuals, axis=1, weights=sampling)[:, None]
    spread = np.average(centred**2, axis=1, weights=sampling)
    squared_bias = curvature.signals * spread * (imbalance @ imbalance)
    variance = left**2 @ mass**2 * arm.design_effect
    # One factor for all outcomes, so that a ratio of their means keeps its cancellations.
    widening = np.sqrt(1 + np.max(squared_bias[variance > 0] / variance[variance > 0], initial=0.0))
    noise = np.zeros_like(result.fitted)
    noise[:, rows] = widening * result.weights[rows] * left
    return mean_influence(features, arm, result.fitted + curve, noise, options.sample_target)
