"""The convex weight programs: an arm's weights, and the residuals of the linear models."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dcalreg._typing import BoolArray, FloatArray, IntArray
from dcalreg.calibration.confounders import LINE_PRICE, REST_PRICE, Confounders
from dcalreg.calibration.curvature import Curvature
from dcalreg.calibration.operator import Calibrated, Program, Solver
from dcalreg.calibration.tuning import Tuning
from dcalreg.nuisance.features import CONSTANT, Features
from dcalreg.solvers.matrix import Matrix, side_by_side, some_rows


@dataclass(frozen=True)
class _Tests:
    """A block of test functions on the program's rows. ``exact`` ones have no tolerance."""

    matrix: Matrix | FloatArray
    target: FloatArray
    scale: FloatArray
    exact: BoolArray
    give: float = 0.0


def calibrate_weights(
    features: Features,
    rows: IntArray,
    target: FloatArray,
    initial: FloatArray,
    *,
    slopes: Sequence[FloatArray] = (),
    corrections: Sequence[FloatArray] = (),
    curvature: Curvature | None = None,
    confounders: Confounders | None = None,
    design_effect: float = 1.0,
    tuning: Tuning,
    solver: Solver,
) -> Calibrated:
    """Weights for an arm's rows, near ``initial``, that make them resemble the target rows.

    ``target`` is 1 on the target rows and 0 elsewhere. The test functions are the controls, their
    products with each of ``slopes``, the outcome ``corrections``, and the curvature's functions.
    ``confounders`` get a price of their own, which lowers that of the rest.
    Clusters multiply the estimate's variance by ``design_effect``, which makes rows count for less.
    """
    mass = features.mass / (features.mass @ target)
    target_mass = mass * target
    n_target = float(1 / (target_mass @ target_mass)) / design_effect
    controls = some_rows(features.matrix, rows)
    movable = ~constant_columns(controls, mass[rows])
    if not movable.all():
        # No weights can balance these, and trying would loosen the tolerance for all the rest.
        controls = controls.take_columns(np.flatnonzero(movable))
    means = features.matrix.transpose_times(target_mass)[movable]
    blocks = [_Tests(controls, means, np.ones(means.size), features.free[movable])]
    for slope in slopes:
        slope = slope / np.sqrt(features.mass @ slope**2)
        means = features.matrix.transpose_times(target_mass * slope)[movable]
        scale = np.sqrt(features.matrix.squares(features.mass * slope**2)[movable])
        products = controls.scale_rows(slope[rows])
        blocks.append(_Tests(products, means, np.maximum(scale, 1e-3), np.zeros(means.size, bool)))
    blocks += _vector_tests(corrections, features.mass, rows, target_mass)
    price = tuning.curvature_price * n_target
    if curvature is not None:
        blocks.append(_priced(curvature.functions[:, rows], price * curvature.signals.max()))
    if confounders is not None:
        signal = confounders.signal * design_effect
        blocks.append(_priced(confounders.lines[:, rows], LINE_PRICE * price * signal))
        tuning = replace(tuning, imbalance_price=REST_PRICE * tuning.imbalance_price)

    mean_weight = 1 / mass[rows].sum()
    cap = tuning.max_weight or float(max(np.sqrt(n_target), 5 * mean_weight))
    start = np.minimum(initial, cap)
    centre = np.full(rows.size, mean_weight) if tuning.distance == "norm" else start
    # The floor lets rows that the propensity all but rules out still help with exact balance.
    gain = (
        np.maximum(start, 1e-4 * mean_weight) if tuning.distance == "chi2" else np.ones(rows.size)
    )
    program = replace(
        _program(blocks, mass[rows], centre, gain, n_target, tuning), lower=0, upper=cap
    )
    solved = _solve(program, initial, n_target, tuning, solver)
    if solved.status in ("infeasible", "not converged") and tuning.max_weight is None:
        # Exact balance was asked for, and the cap was not.
        program = replace(program, upper=np.inf)
        solved = _solve(program, initial, n_target, tuning, solver)
    if solved.status == "optimal" and np.ptp(program.mass) > 0:
        shift = _sampling_shift(program, solved, target[rows])
        if shift.any():
            return _solve(
                replace(program, centre=centre + shift), initial, n_target, tuning, solver
            )
    return solved


def _priced(functions: FloatArray, price: float) -> _Tests:
    """Functions with mean zero over the target, whose squared imbalances each cost this much."""
    k = len(functions)
    return _Tests(functions, np.zeros(k), np.ones(k), np.zeros(k, bool), 1 / np.sqrt(price))


def _sampling_shift(program: Program, solved: Calibrated, target: FloatArray) -> FloatArray:
    """How each weight would change if its row had a typical sampling weight.

    A heavily weighted row pulls the solution towards itself, and so has its own weight shrunk
    more. Where sampling weights depend on the outcome, that is a bias in proportion to the number
    of binding constraints. Each row's leverage is taken to be its share of that number.
    """
    gaps = np.abs(program.moments(solved.values))[program.share > 0]
    binding = min(float(np.count_nonzero(gaps >= 0.999 * solved.tolerance)), solved.values.size / 2)
    pull = program.mass * program.gain
    odds = binding * pull / pull.sum() / (1 - binding / pull.size)
    typical = (program.mass @ program.mass) / program.mass.sum()
    return (solved.values - target) * ((1 + odds) / (1 + odds * typical / program.mass) - 1)


def calibrate_residual(
    features: Features,
    residual: FloatArray,
    slope: FloatArray,
    *,
    corrections: Sequence[FloatArray],
    design_effect: float = 1.0,
    tuning: Tuning,
    solver: Solver,
) -> Calibrated:
    """Move a treatment's residual until it is nearly orthogonal to the controls and corrections.

    ``slope`` is the derivative of the treatment's link; ``design_effect`` is as for weights.
    """
    n, p = features.matrix.shape
    everywhere, nothing = np.arange(n), np.zeros(n)
    blocks = [_Tests(features.matrix, np.zeros(p), np.ones(p), features.free)]
    blocks += _vector_tests(corrections, features.mass, everywhere, nothing)
    unit = np.sqrt(features.mass @ residual**2)
    gain = np.maximum(slope / (features.mass @ slope), 1e-4)
    n_rows = features.effective_rows / design_effect
    program = _program(blocks, features.mass, residual / unit, gain, n_rows, tuning)
    solved = _solve(program, program.centre, n_rows, tuning, solver)
    return replace(solved, values=solved.values * unit)


def constant_columns(controls: Matrix, mass: FloatArray) -> BoolArray:
    """The columns, other than the intercept, that do not vary on these rows."""
    mass = mass / mass.sum()
    squares = controls.squares(mass)
    constant = squares - controls.transpose_times(mass) ** 2 <= CONSTANT * np.maximum(squares, 1)
    constant[0] = False
    return constant


def _vector_tests(
    vectors: Sequence[FloatArray],
    mass: FloatArray,
    rows: IntArray,
    target_mass: FloatArray,
) -> list[_Tests]:
    """Each vector, standardised, as a test function. Constant ones repeat the intercept."""
    blocks = []
    for vector in vectors:
        centred = vector - mass @ vector
        spread = np.sqrt(mass @ centred**2)
        if spread > 1e-7 * np.abs(vector).max():
            test = centred[None] / spread
            blocks.append(_Tests(test[:, rows], test @ target_mass, np.ones(1), np.zeros(1, bool)))
    return blocks


def _program(
    blocks: list[_Tests],
    mass: FloatArray,
    centre: FloatArray,
    gain: FloatArray,
    n_rows: float,
    tuning: Tuning,
) -> Program:
    give = np.concatenate([np.full(block.scale.size, block.give) for block in blocks])
    shared = ~np.concatenate([block.exact for block in blocks]) & (give == 0)
    return Program(
        tests=side_by_side([block.matrix for block in blocks]),
        mass=mass,
        centre=centre,
        gain=gain,
        target=np.concatenate([block.target for block in blocks]),
        scale=np.concatenate([block.scale for block in blocks]),
        bound=np.zeros(give.size),
        share=shared / np.sqrt(tuning.imbalance_price * n_rows),
        give=give,
    )


def _solve(
    program: Program, initial: FloatArray, n_rows: float, tuning: Tuning, solver: Solver
) -> Calibrated:
    before = np.abs(program.moments(initial))[program.give == 0]
    threshold = tuning.balance_tolerance * np.sqrt(np.log(max(before.size, 2)) / n_rows)
    only_intercept_is_exact = np.count_nonzero(program.share + program.give == 0) == 1
    if only_intercept_is_exact and np.mean(before > threshold) < tuning.skip_share:
        return Calibrated(initial, "not needed", before.max(), threshold, 0.0)
    solved = program.solve(solver)
    values = initial if solved.status == "infeasible" else solved.values
    return replace(solved, values=values, initial=float(before.max()))
