"""Partially linear regressions of some outcomes on the same regressors (section 4.1).

The partially linear model is one of these. Its instrumental version is a ratio of several.
"""

from dataclasses import dataclass, replace

import numpy as np

from dcalreg._typing import FloatArray
from dcalreg.calibration.operator import Calibrated
from dcalreg.calibration.outcome import OutcomeMoments, calibrate_outcome
from dcalreg.calibration.weights import calibrate_residual
from dcalreg.errors import OverlapWarning
from dcalreg.estimators.flexible.basis import with_learnt_basis
from dcalreg.estimators.flexible.stacking import initial_predictions
from dcalreg.estimators.linear.system import LinearSystem, separation
from dcalreg.estimators.options import FitOptions
from dcalreg.estimators.output import FitReport, ProgramReport
from dcalreg.estimators.rank import ReproducedError, dependencies, sees_every_control
from dcalreg.estimators.setting import Setting, Variable, report_program
from dcalreg.nuisance.crossfit import Prediction, Regression
from dcalreg.nuisance.features import Features
from dcalreg.nuisance.folds import Splits

# The share of a regressor's variance that must survive the controls. A lasso never fits exactly,
# so an exact dependence leaves it more than it leaves least squares.
_LEAST_LEFT = 1e-11
_LEAST_LEFT_BY_LASSO = 1e-5
_LITTLE_LEFT = 0.005


@dataclass(frozen=True)
class LinearFit:
    """The coefficients (k, m) solve ``multipliers`` times ``residuals`` having mean zero.

    Attributes
    ----------
    outcome_means, corrections
        The initial fits of each outcome on the controls, and program 6's additions; (k, n).
    regressor_means, instruments
        The initial fits of each regressor, and its calibrated residual; (m, n).
    multipliers
        The Riesz representers, shape (m, n): a coefficient's influence values are its multiplier
        times its outcome's residual times the sampling weight.
    """

    coefficients: FloatArray
    multipliers: FloatArray
    residuals: FloatArray
    outcome_means: FloatArray
    corrections: FloatArray
    regressor_means: FloatArray
    instruments: FloatArray
    programs: tuple[ProgramReport, ...]
    fits: tuple[FitReport, ...]


def fit_linear(setting: Setting, system: LinearSystem) -> tuple[Setting, LinearFit]:
    """Fit, calibrate the outcomes and then the regressors' residuals, and solve the moments.

    The setting comes back with any basis that "auto" has learnt.
    """
    distinct, change = _distinct(setting, system)
    regressions = linear_regressions(setting.features, distinct)
    setting = with_learnt_basis(setting, regressions)
    fit = _calibrated(setting, distinct, initial_predictions(setting, regressions))
    if change is None:
        return setting, fit
    back = np.linalg.inv(change)
    return setting, replace(
        fit,
        coefficients=fit.coefficients @ change,
        multipliers=change.T @ fit.multipliers,
        regressor_means=back @ fit.regressor_means,
        instruments=back @ fit.instruments,
    )


def _distinct(setting: Setting, system: LinearSystem) -> tuple[LinearSystem, FloatArray | None]:
    change = separation(setting, system)
    if change is None:
        return system, None
    pairs = zip(system.regressors, change @ system.regressor_values, strict=True)
    return replace(system, regressors=tuple(replace(v, values=x) for v, x in pairs)), change


def _calibrated(setting: Setting, system: LinearSystem, predictions: list[Prediction]) -> LinearFit:
    features, options = setting.features, setting.options
    outcome_means, regressor_means = _conditional_means(setting, system, predictions)
    means = [*outcome_means, *regressor_means]
    fits = tuple(setting.report_fit(*pair) for pair in zip(predictions, means, strict=True))
    outcomes = system.outcome_values - outcome_means
    regressors = system.regressor_values - regressor_means
    if system.regressors[1:] and not sees_every_control(setting):
        _check_selected(setting, system, predictions[len(outcomes) :])
    check_variation(setting, system, regressors)

    corrections: FloatArray = np.zeros_like(outcomes)
    instruments, programs = regressors, []
    slopes = [
        v.link.slope_at(mean) for v, mean in zip(system.regressors, regressor_means, strict=True)
    ]
    run = setting.workers.map
    first_pass, _, residuals = solve_moments(features.mass, regressors, regressors, outcomes)
    if options.method != "aipw":
        slope = np.mean([each / (features.mass @ each) for each in slopes], axis=0)
        solved = run(
            _correct,
            features,
            [(row, slope, options, setting.splits) for row in residuals],
            "Calibration",
        )
        corrections = setting.least_squares.take_out(np.stack([each.values for each in solved]))
        programs += _reports("outcome", system.outcomes, solved)
    if options.method == "dcal":
        stacks = [fit.mean for fit in predictions[: len(outcomes)] if fit.candidates]
        tests = np.vstack([corrections, *(setting.least_squares.take_out(m[None]) for m in stacks)])
        terms = regressors * residuals[0] * features.mass
        effect = features.design_effect(
            terms / np.abs(terms).max(axis=1, keepdims=True).clip(1e-300)
        )
        tasks = [(*pair, tests, effect, options) for pair in zip(regressors, slopes, strict=True)]
        solved = run(_calibrate, features, tasks, "Calibration")
        instruments = np.stack([each.values for each in solved])
        programs += _reports("weights", system.regressors, solved)
    outcomes = outcomes - corrections
    coefficients, multipliers, residuals = solve_moments(
        features.mass, instruments, regressors, outcomes
    )
    if (span := setting.least_squares.span) is not None:
        # What the lasso's shrinkage left of these columns has been balanced, and is not noise.
        left = np.split(span.residuals(np.vstack([regressors, outcomes])), [len(regressors)])
        residuals = solve_moments(features.mass, instruments, *left)[2]
    if options.method == "dcal":
        # The outcome's fitted mean contains the initial coefficient times the regressor's. Putting
        # that back, and dividing by the regressor itself, takes that coefficient out altogether.
        fitted = regressor_means - (regressor_means @ features.mass)[:, None]
        initial = _initial_coefficients(features, system, predictions, first_pass)
        coefficients, multipliers, _ = solve_moments(
            features.mass, instruments, regressors + fitted, outcomes + initial @ fitted
        )
    return LinearFit(
        coefficients,
        multipliers,
        residuals,
        outcome_means,
        corrections,
        regressor_means,
        instruments,
        tuple(programs),
        fits,
    )


def linear_regressions(features: Features, system: LinearSystem) -> list[Regression]:
    """The outcomes' regressions, then the regressors'.

    An outcome's lasso includes the regressors, unpenalised. It is what remains, the controls' own
    effect, that the method needs to be sparse.
    """
    beside = _standardised(features, system.regressor_values, system)
    regressions = [
        Regression(v.name, v.values, v.link, None, v.learner, v.option)
        for v in (*system.outcomes, *system.regressors)
    ]
    for position, outcome in enumerate(system.outcomes):
        if outcome.learner is None:
            regressions[position] = replace(regressions[position], beside=beside)
    return regressions


def _conditional_means(
    setting: Setting, system: LinearSystem, predictions: list[Prediction]
) -> tuple[FloatArray, FloatArray]:
    """The fitted means, given the controls alone, of the outcomes and of the regressors."""
    features, k = setting.features, len(system.outcomes)
    regressor_means = np.stack([prediction.mean for prediction in predictions[k:]])
    expected = _standardised(features, regressor_means, system)
    outcome_means = np.stack(
        [
            p.mean if p.beside is None else p.mean + (p.beside * expected).sum(0)
            for p in predictions[:k]
        ]
    )
    # Folds have their own coefficients, so their predictions stray back into the fixed effects.
    observed = np.vstack([system.outcome_values, system.regressor_values])
    means = np.vstack([outcome_means, regressor_means])
    if (fitted := setting.least_squares).within or fitted.local:
        means = observed - fitted.take_out(observed - means)
    return means[:k], means[k:]


def solve_moments(
    mass: FloatArray, instruments: FloatArray, regressors: FloatArray, outcomes: FloatArray
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Exactly identified instrumental variables: coefficients, multipliers and residuals."""
    instruments = instruments / np.sqrt(instruments**2 @ mass)[:, None]
    multipliers = np.linalg.inv((instruments * mass) @ regressors.T) @ instruments
    coefficients = outcomes @ (multipliers * mass).T
    return coefficients, multipliers, outcomes - coefficients @ regressors


def check_variation(setting: Setting, system: LinearSystem, residuals: FloatArray) -> None:
    """Refuse regressors that the controls, or the other regressors, reproduce."""
    mass, values = setting.features.mass, system.regressor_values
    scaled = residuals / np.sqrt((values - (values @ mass)[:, None]) ** 2 @ mass)[:, None]
    variances, axes = np.linalg.eigh((scaled * mass) @ scaled.T)
    involved = [
        v.name for v, part in zip(system.regressors, axes[:, 0], strict=True) if abs(part) > 0.01
    ]
    by_lasso = _penalised(setting) and not sees_every_control(setting)
    if variances[0] < (_LEAST_LEFT_BY_LASSO if by_lasso else _LEAST_LEFT):
        raise ReproducedError(involved)
    if variances[0] < _LITTLE_LEFT and _penalised(setting) and len(involved) == 1:
        setting.caution(
            f"Poor overlap: the controls explain {1 - variances[0]:.2%} of the variance of "
            f"{involved[0]!r}. Check that none of them is a copy or a consequence of it.",
            OverlapWarning,
            "poor overlap",
        )


def _check_selected(setting: Setting, system: LinearSystem, predictions: list[Prediction]) -> None:
    """Among many controls, a combination of regressors may be one of the few that fits keep."""
    selected = [each.selected >= 0.5 for each in predictions if each.selected is not None]
    if selected:
        columns = np.r_[np.any(selected, axis=0), True][setting.features.control]
        values = system.regressor_values
        for found in dependencies(setting, values, values, columns):
            raise ReproducedError([system.regressors[j].name for j in found])


def _initial_coefficients(
    features: Features, system: LinearSystem, predictions: list[Prediction], first_pass: FloatArray
) -> FloatArray:
    """Each outcome's lasso coefficients on the regressors; for a learner, those of plain DML."""
    values = system.regressor_values
    spread = np.sqrt((values - (values @ features.mass)[:, None]) ** 2 @ features.mass)
    return np.stack(
        [
            row if prediction.beside is None else prediction.beside @ features.mass / spread
            for prediction, row in zip(predictions, first_pass, strict=False)
        ]
    )


def _correct(
    features: Features, residual: FloatArray, slope: FloatArray, options: FitOptions, splits: Splits
) -> Calibrated:
    ones = np.ones(features.n_rows)
    moments = OutcomeMoments(residual, ones, ones, slope)
    return calibrate_outcome(
        features, moments, splits.halvings, splits.blocks, options.tuning, options.solver
    )


def _calibrate(
    features: Features,
    residual: FloatArray,
    slope: FloatArray,
    corrections: FloatArray,
    design_effect: float,
    options: FitOptions,
) -> Calibrated:
    return calibrate_residual(
        features,
        residual,
        slope,
        corrections=list(corrections),
        design_effect=design_effect,
        tuning=options.tuning,
        solver=options.solver,
    )


def _reports(
    program: str, variables: tuple[Variable, ...], solved: list[Calibrated]
) -> list[ProgramReport]:
    return [
        report_program(program, v.name, each) for v, each in zip(variables, solved, strict=True)
    ]


def _penalised(setting: Setting) -> bool:
    return not setting.features.free.all() and setting.options.penalty != 0


def _standardised(features: Features, values: FloatArray, system: LinearSystem) -> FloatArray:
    """Values of the regressors, on the scale on which the observed ones have variance one."""
    observed = system.regressor_values
    mean = (observed @ features.mass)[:, None]
    return (values - mean) / np.sqrt((observed - mean) ** 2 @ features.mass)[:, None]
