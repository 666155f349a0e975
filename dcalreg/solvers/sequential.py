"""Sequential linear programs in a trust region, finished by Newton steps on the active set.

The linear programs find which coefficients move and which constraints bind. Alone they would
zigzag wherever the optimum is not a vertex.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from dcalreg._typing import FloatArray, IntArray
from dcalreg.solvers.linearised import LinearModel, LinearStep, SmallestMove

_FEASIBLE = 1e-7
_MOST_STEPS = 80
# After this many steps the region only shrinks, which drives the breach to zero.
PATIENCE = 40
_NEWTON_STEPS = 8
# After this many steps, a feasible point stands once a step promises less than this share.
_QUICK, _NO_GAIN = 8, 1e-3
# The price of a breach rises only when the search stalls: a high one at once makes wild steps.
# A constraint that the last price cannot buy is out of reach.
_FIRST_PRICE, _PRICE_GROWTH, _LAST_PRICE = 40.0, 4.0, 1e4
_STALLED = 0.1


@dataclass(frozen=True)
class Move:
    """Where the search ended. ``status`` is as in a calibration report, and "optimal" is local."""

    coef: FloatArray
    status: str


def minimise_move(
    problem: SmallestMove, radius: float, hopeless: Callable[[], bool], patience: int = PATIENCE
) -> Move:
    """Search from zero, first moving no row's index by more than ``radius``.

    ``hopeless`` may prove that nothing is feasible. It is asked only when the search stalls.
    """
    coef: FloatArray = np.zeros(problem.matrix.shape[1])
    model, breach, best = LinearModel(problem), problem.breach(coef), None
    if breach <= _FEASIBLE:
        return Move(coef, "not needed")
    ceiling, price = _FIRST_PRICE, 0.0

    def size(point: FloatArray) -> float:
        return float(problem.costs @ np.abs(point))

    for count in range(_MOST_STEPS):
        step = model.step(coef, radius, ceiling)
        reachable = step.breach <= _FEASIBLE
        # Any price above the multipliers' sum makes the constrained optimum the merit's own.
        needed = 1.5 * float(np.abs(step.multipliers).sum()) + 1
        price = max(needed, np.sqrt(price * needed)) if reachable else ceiling
        current = size(coef) + price * breach
        promised = current - size(step.coef) - price * step.breach
        if not reachable and promised < _STALLED * price * step.breach:
            if ceiling >= _LAST_PRICE or hopeless():
                break
            ceiling *= _PRICE_GROWTH
            continue
        trials = [step.coef, _corrected(problem, step)]
        if reachable:
            refined, optimal = _newton(problem, step)
            if optimal and (best is None or size(refined) <= size(best) * (1 + 1e-6)):
                return Move(refined, "optimal")
            trials.append(refined)
            if breach <= _FEASIBLE and promised < current * (1e-8 if count < _QUICK else _NO_GAIN):
                break
        breaches = [problem.breach(trial) for trial in trials]
        gains = current - np.array([size(trial) for trial in trials]) - price * np.array(breaches)
        reach = float(np.abs(problem.matrix.times(step.coef - coef)).max())
        chosen = int(gains.argmax())
        if gains[chosen] > 0:
            coef, breach = trials[chosen], breaches[chosen]
            if breach <= _FEASIBLE and (best is None or size(coef) < size(best)):
                best = coef
        if gains[chosen] < 0.25 * promised or (count >= patience and reachable):
            radius = 0.4 * reach
        elif gains[:2].max() > 0.6 * promised:
            radius = max(radius, 2 * reach)
    if best is not None:
        return Move(best, "feasible")
    return Move(coef, "not converged" if reachable else "infeasible")


def _active_set(problem: SmallestMove, step: LinearStep) -> tuple[IntArray, IntArray, FloatArray]:
    """The coefficients that move, the constraints that bind, and the limits at which they do."""
    lower, upper = problem.limits
    binding = np.flatnonzero((np.abs(step.multipliers) > 1e-9) | (lower == upper))
    goal = np.where(step.multipliers > 0, upper + step.breach, lower - step.breach)[binding]
    return np.flatnonzero(np.abs(step.coef) > 1e-11), binding, goal


def _corrected(problem: SmallestMove, step: LinearStep) -> FloatArray:
    """Pull the step back to the binding constraints, whose curvature would otherwise spoil it."""
    moving, binding, goal = _active_set(problem, step)
    if not (binding.size and moving.size):
        return step.coef
    coef, columns = step.coef.copy(), problem.columns(moving)
    for _ in range(2):
        index = problem.offset + coef[moving] @ columns
        jacobian = problem.gradients(index, binding) @ columns.T
        coef[moving] += _solve(jacobian, goal - problem.values(index)[binding])
    return coef


def _solve(system: FloatArray, right_side: FloatArray) -> FloatArray:
    """Least squares, since collinear exact constraints make a system singular."""
    return linalg.lstsq(system, right_side, cond=1e-11, lapack_driver="gelsy")[0]


def _newton(problem: SmallestMove, step: LinearStep) -> tuple[FloatArray, bool]:
    """Solve the optimality conditions on the step's active set, and say if that is a minimum."""
    (lower, upper), (moving, binding, goal) = problem.limits, _active_set(problem, step)
    if not (binding.size and moving.size):
        return step.coef, False
    sides, signs = np.sign(step.multipliers[binding]), np.sign(step.coef[moving])
    columns, slope = problem.columns(moving), problem.costs[moving] * signs
    coef, multipliers = np.zeros(step.coef.size), np.zeros(lower.size)
    coef[moving], multipliers[binding] = step.coef[moving], step.multipliers[binding]
    corner = np.zeros((binding.size, binding.size))
    for _ in range(_NEWTON_STEPS):
        index = problem.offset + coef[moving] @ columns
        gradients = problem.gradients(index, binding)
        jacobian = gradients @ columns.T
        hessian = problem.constraints.hessian(index, multipliers[: -index.size], columns)
        errors = np.concatenate(
            [slope + multipliers[binding] @ jacobian, problem.values(index)[binding] - goal]
        )
        if np.abs(errors).max() < 1e-10:
            break
        update = _solve(np.block([[hessian, jacobian.T], [jacobian, corner]]), -errors)
        if np.abs(update[: moving.size] @ columns).max() > 3:
            return coef, False
        coef[moving] += update[: moving.size]
        multipliers[binding] += update[moving.size :]
    else:
        return coef, False
    pull = problem.matrix.transpose_times(multipliers[binding] @ gradients)
    free = linalg.null_space(jacobian, rcond=1e-10)
    return coef, bool(
        problem.breach(coef) <= _FEASIBLE
        and (coef[moving] * signs >= 0).all()
        and ((multipliers[binding] * sides >= -1e-9) | (lower == upper)[binding]).all()
        and (np.abs(pull) <= problem.costs + 1e-7).all()
        and (np.linalg.eigvalsh(free.T @ hessian @ free) >= -1e-9).all()
    )
