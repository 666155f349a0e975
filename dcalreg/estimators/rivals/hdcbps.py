"""The high-dimensional covariate balancing propensity score (Ning, Peng and Imai 2020)."""

import numpy as np

from dcalreg._typing import FloatArray
from dcalreg.calibration.operator import MET
from dcalreg.errors import SolverError
from dcalreg.estimators.arms.arm import Arm, ArmMeans, augmented_means
from dcalreg.estimators.options import FitOptions
from dcalreg.estimators.output import ProgramReport
from dcalreg.nuisance.features import Features
from dcalreg.nuisance.folds import Splits
from dcalreg.solvers.losses import Derivatives
from dcalreg.solvers.matrix import Matrix
from dcalreg.solvers.newton import Solution, minimise_penalised
from dcalreg.solvers.penalty import Penalty

_LARGEST_EXPONENT = 200.0
# As a ridge on the coefficients vanishes, the imbalance tends to the shortest that they can reach.
_RIDGES = 10.0 ** -np.arange(1, 7)


def hdcbps_means(features: Features, arm: Arm, options: FitOptions, splits: Splits) -> ArmMeans:
    """Refit the propensity's coefficients on the controls that the outcome fit kept, for balance.

    A linear fit on all rows then cancels from the augmented mean, which leaves the weighted mean
    of the outcome that defines the estimator.
    """
    weights = arm.inverse_chance
    if arm.is_target:
        return augmented_means(features, arm, arm.fitted, weights, options.sample_target)
    kept = features.free.copy()
    for outcome in arm.outcomes:
        if outcome.selected is not None:
            kept[1:] |= outcome.selected[features.control[1:]] >= 0.5
    tests, rows = features.matrix.take_columns(np.flatnonzero(kept)), np.flatnonzero(arm.members)
    mass = features.mass / (features.mass @ arm.target)

    def imbalance(weights: FloatArray) -> float:
        gaps = tests.transpose_times(mass * (weights * arm.members - arm.target))
        return float(np.abs(gaps).max())

    # A row stands for itself if it is in the target, and by its odds for target rows elsewhere.
    own, initial = arm.target[rows], imbalance(weights)
    odds = np.maximum(weights[rows] - own, 1e-12)
    elsewhere = tests.transpose_times(mass * arm.target * ~arm.members)
    solution = _tilt(tests.take_rows(rows), mass[rows] * odds, elsewhere, arm.subject)
    weights[rows] = own + odds * np.exp(solution.index)
    violation = imbalance(weights)
    # The nearest balance was solved for exactly, so what it leaves cannot be had.
    status = "optimal" if violation <= MET else "infeasible"
    report = ProgramReport("coef", arm.subject, True, status, initial, 0.0, violation)
    return augmented_means(features, arm, arm.fitted, weights, options.sample_target, (report,))


def _tilt(tests: Matrix, mass: FloatArray, target: FloatArray, subject: str) -> Solution:
    """Coefficients for which ``mass * exp(index)`` has the target's moments, or comes nearest.

    The intercept is always met, so that the estimate moves with the outcome's origin.
    """
    none, slopes = np.zeros(target.size), np.arange(target.size) > 0
    # By weak duality, weights with these moments keep the objective above this.
    floor = -target[0] * (abs(np.log(target[0] / mass.min())) + 1)
    solution = minimise_penalised(
        tests, _exponential, mass, Penalty(none, none), linear=target, floor=floor
    )
    if solution.violation <= MET:
        return solution
    start: FloatArray = none
    for ridge in _RIDGES:
        solution = minimise_penalised(
            tests, _exponential, mass, Penalty(none, ridge * slopes), linear=target, start=start
        )
        start = solution.coef
    if solution.violation > MET:
        raise SolverError(
            f"hdCBPS could not balance the {slopes.sum()} selected controls where {subject}. "
            "Check the overlap, or use a larger penalty."
        )
    return solution


def _exponential(index: FloatArray) -> Derivatives:
    value = np.exp(np.minimum(index, _LARGEST_EXPONENT))
    return value, value, value
