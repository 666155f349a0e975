"""Sequential linear programs in a trust region, finished by Newton steps on the active set.

The linear programs find which coefficients move and which constraints bind. Alone they would
zigzag wherever the optimum is not a vertex.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from dcalreg._typing import FloatArray
from dcalreg.solvers.linearised import LinearModel, LinearStep, SmallestMove

_FEASIBLE = 1e-7
_MOST_STEPS = 80
# After this many steps the region only shrinks, which drives the breach to zero.
_PATIENCE = 40
_NEWTON_STEPS = 8


@dataclass(frozen=True)
class Move:
    """Where the search ended. ``status`` is as in a calibration report, and "optimal" is local."""

    coef: FloatArray
    status: str


def minimise_move(problem: SmallestMove, radius: float) -> Move:
    """Search from zero, first moving no row's index by more than ``radius``."""
    coef, model = np.zeros(problem.matrix.shape[1]), LinearModel(problem)
    breach, price, best = problem.breach(coef), 0.0, None
    if breach <= _FEASIBLE:
        return Move(coef, "not needed")

    def size(point: FloatArray) -> float:
        return float(problem.costs @ np.abs(point))

    def merit(point: FloatArray) -> float:
        return size(point) + price * problem.breach(point)

    for count in range(_MOST_STEPS):
        step = model.step(coef, radius)
        reachable = step.breach <= _FEASIBLE
        # Any price above the multipliers' sum makes the constrained optimum the merit's own.
        needed = 1.5 * float(np.abs(step.multipliers).sum()) + 1
        price = max(needed, np.sqrt(price * needed))
        current = size(coef) + price * breach
        promised = current - size(step.coef) - price * step.breach
        if not reachable and promised < 1e-3 * price * breach:
            break
        trials = [step.coef]
        if reachable:
            refined, optimal = _newton(problem, step)
            if optimal and (best is None or size(refined) <= size(best) * (1 + 1e-6)):
                return Move(refined, "optimal")
            trials.append(refined)
            if breach <= _FEASIBLE and promised < 1e-9 * current:
                break
        merits = [merit(trial) for trial in trials]
        reach = float(np.abs(problem.matrix.times(step.coef - coef)).max())
        if min(merits) < current:
            coef = trials[int(np.argmin(merits))]
            breach = problem.breach(coef)
            if breach <= _FEASIBLE and (best is None or size(coef) < size(best)):
                best = coef
        if current - min(merits) < 0.25 * promised or count >= _PATIENCE:
            radius = 0.4 * reach
        elif current - merits[0] > 0.7 * promised:
            radius = max(radius, 2 * reach)
    if best is not None:
        return Move(best, "feasible")
    return Move(coef, "not converged" if reachable else "infeasible")


def _newton(problem: SmallestMove, step: LinearStep) -> tuple[FloatArray, bool]:
    """Solve the optimality conditions on the step's active set, and say if that is a minimum."""
    lower, upper = problem.limits
    binding = np.flatnonzero((np.abs(step.multipliers) > 1e-9) | (lower == upper))
    moving = np.flatnonzero(np.abs(step.coef) > 1e-11)
    if not (binding.size and moving.size):
        return step.coef, False
    sides, signs = np.sign(step.multipliers[binding]), np.sign(step.coef[moving])
    goal = np.where(sides > 0, upper[binding], lower[binding])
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
        # Least squares, since collinear exact constraints make the system singular.
        system = np.block([[hessian, jacobian.T], [jacobian, corner]])
        update = linalg.lstsq(system, -errors, cond=1e-12, lapack_driver="gelsy")[0]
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
