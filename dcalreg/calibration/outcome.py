"""Program 6: correct the outcome fit on some rows, using the residuals of others."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dcalreg._typing import BoolArray, FloatArray, IntArray
from dcalreg.calibration.operator import Calibrated, Program, Solver, worst_of
from dcalreg.calibration.tuning import Tuning
from dcalreg.nuisance.features import Features
from dcalreg.nuisance.folds import Folds
from dcalreg.solvers.matrix import sum_variances

# Widening the tolerance costs a hundred times what meeting it does. So it stays put, except where
# the program would otherwise be infeasible.
_LAST_RESORT = 0.1


@dataclass(frozen=True)
class OutcomeMoments:
    """The two sides of constraint 6b, whose test functions are ``slope * X``.

    On the auxiliary rows the moment is of ``weight * residual``. On the main rows it is of
    ``density * mu``, where ``density`` is the weight's fitted mean given the controls.
    """

    residual: FloatArray
    weight: FloatArray
    density: FloatArray
    slope: FloatArray


def calibrate_outcome(
    features: Features,
    moments: OutcomeMoments,
    halvings: Sequence[Folds],
    clusters: Sequence[IntArray],
    tuning: Tuning,
    solver: Solver,
) -> Calibrated:
    """The correction mu for every row, from the other half, averaged over the halvings."""
    correction, solved = np.zeros(features.n_rows), []
    for halves in halvings:
        for main, auxiliary in zip(halves.test(), halves.train(), strict=True):
            if main.any() and auxiliary.any():
                solved.append(
                    correct_rows(features, moments, main, auxiliary, clusters, tuning, solver)
                )
                correction[main] += solved[-1].values / len(halvings)
    return worst_of(solved, correction)


def correct_rows(
    features: Features,
    moments: OutcomeMoments,
    main: BoolArray,
    auxiliary: BoolArray,
    clusters: Sequence[IntArray],
    tuning: Tuning,
    solver: Solver,
    *,
    fixed_tolerance: bool = False,
) -> Calibrated:
    """Solve the program once. The values are for the main rows, whose outcomes it never reads."""
    seen = moments.residual[auxiliary & (moments.weight != 0)]
    unit = np.abs(seen).max(initial=0.0)
    if unit == 0:
        return Calibrated(np.zeros(np.count_nonzero(main)), "not needed", 0.0, 0.0, 0.0)
    mass = features.mass * auxiliary / (features.mass @ auxiliary)
    terms = mass * moments.weight * moments.slope * moments.residual / unit
    target = features.matrix.transpose_times(terms)
    # Standard deviations, such that a moment's standard error is scale / sqrt(n_auxiliary).
    n_auxiliary = 1 / (mass @ mass)
    scale = np.sqrt(n_auxiliary * sum_variances(features.matrix, terms, clusters))
    scale = np.maximum(scale, 1e-6 * scale.max() + 1e-300)
    bound = tuning.outcome_tolerance * np.sqrt(np.log(2 * scale.size) / n_auxiliary)
    initial = np.abs(target) / scale
    if np.mean(initial > bound) <= max(tuning.skip_share - 1e-12, 0.0):
        return Calibrated(np.zeros(np.count_nonzero(main)), "not needed", initial.max(), bound, 0.0)

    rows = np.flatnonzero(main)
    slope = np.maximum(moments.slope[rows], 1e-12)
    typical = float(np.median(scale[scale > 1e-5 * scale.max()]))
    mass = features.mass[rows] / features.mass[rows].sum()
    # In these units mu, like the moments, is of order one.
    program = Program(
        tests=features.matrix.take_rows(rows),
        mass=mass * moments.density[rows] * slope,
        centre=np.zeros(rows.size),
        gain=slope,
        target=target / typical,
        scale=scale / typical,
        bound=np.full(scale.size, bound),
        share=np.full(scale.size, 0.0 if fixed_tolerance else _LAST_RESORT),
        give=np.zeros(scale.size),
        lower=-tuning.outcome_bound / typical,
        upper=tuning.outcome_bound / typical,
    )
    solved = program.solve(solver)
    return replace(solved, values=solved.values * typical * unit)
