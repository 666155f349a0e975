"""Proximal Newton steps on a working set, for any penalised loss of a linear index."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dcalreg._typing import BoolArray, FloatArray
from dcalreg.solvers.losses import Derivatives
from dcalreg.solvers.matrix import GramOperator, Matrix
from dcalreg.solvers.penalty import Penalty
from dcalreg.solvers.quadratic import minimise_quadratic

# While steps shrink the violation at least this fast, the last Hessian is still good enough.
FAST = 0.03
# With this many rows a column, a Hessian costs several steps, so a slower rate will do.
_TALL = 20
_WIDEST_TALL = 600
_FAST_IF_TALL = 0.15
_ALWAYS_ROOM = 100
_LENGTHS = tuple(0.5**halvings for halvings in range(50))


@dataclass(frozen=True)
class Solution:
    """Where a solver stopped; ``violation`` is the worst breach of the optimality conditions."""

    coef: FloatArray
    index: FloatArray
    gradient: FloatArray
    objective: float
    violation: float
    converged: bool


def minimise_penalised(
    matrix: Matrix,
    loss: Callable[[FloatArray], Derivatives],
    weights: FloatArray,
    penalty: Penalty,
    *,
    linear: FloatArray | None = None,
    start: FloatArray | None = None,
    gradient: FloatArray | None = None,
    hessian: FloatArray | None = None,
    accuracy: float = 1e-9,
    max_steps: int = 200,
    floor: float = -np.inf,
) -> Solution:
    """Minimise ``weights @ loss(matrix @ coef) - linear @ coef`` plus the penalty.

    The search gives up, unconverged, if the objective falls below ``floor``. A ``hessian`` of all
    columns, from some point near the solution, is used for as long as it serves well. The
    ``gradient`` at the start, if it is known, spares a pass over the matrix.
    """
    coef = np.zeros(matrix.shape[1]) if start is None else start.copy()
    linear = np.zeros(coef.size) if linear is None else linear
    # A sum over many rows is no more exact than this.
    accuracy = max(accuracy, weights.size * float(np.finfo(float).eps))
    index = matrix.times(coef)
    values, slope, curvature = loss(index)
    charge = penalty.value(coef)
    objective = weights @ values - linear @ coef + charge
    kept: FloatArray | GramOperator | None = hessian
    covered, previous = np.full(coef.size, hessian is not None), np.inf
    fast = _FAST_IF_TALL if is_tall(matrix) else FAST
    for step in range(max_steps + 1):
        if step or gradient is None:
            gradient = matrix.transpose_times(weights * slope) - linear
        violation = penalty.violation(coef, gradient)
        worst = float(violation.max())
        if worst <= accuracy or step == max_steps or objective < floor:
            break
        wanted = working_set(coef[None], violation[None])[0]
        if worst < fast * previous and isinstance(kept, np.ndarray) and covered[wanted].all():
            working = covered.nonzero()[0]
        else:
            # The last few columns cost less to include than the extra step would if one entered.
            covered = wanted | (is_tall(matrix) and np.mean(wanted) > 0.75)
            working = covered.nonzero()[0]
            kept = matrix.hessian(weights * curvature, working)
        system = kept.copy() if isinstance(kept, np.ndarray) else kept
        previous = worst
        move = np.zeros(coef.size)
        move[working] = -coef[working] + minimise_quadratic(
            system, gradient[working], penalty.take(working), coef[working], 0.01 * worst
        )
        index_move = matrix.times(move)
        promised = gradient @ move + penalty.value(coef + move) - charge
        size = weights @ np.abs(values) + np.abs(linear) @ np.abs(coef) + charge
        rounding = 1e-13 * size
        for length in _LENGTHS:
            trial, trial_index = coef + length * move, index + length * index_move
            trial_values, slope, curvature = loss(trial_index)
            # Summing the rows' changes, since the rounding of two long sums can hide a last step.
            change = weights @ (trial_values - values) - length * (linear @ move)
            trial_charge = penalty.value(trial)
            change += trial_charge - charge
            if change <= 0.01 * length * promised + rounding:
                break
        else:
            break
        coef, index, values, charge = trial, trial_index, trial_values, trial_charge
        objective = weights @ values - linear @ coef + charge
    assert gradient is not None
    return Solution(coef, index, gradient, float(objective), max(worst, 0.0), worst <= accuracy)


def is_tall(matrix: Matrix) -> bool:
    n, p = matrix.shape
    return n >= _TALL * p and p <= _WIDEST_TALL


def working_set(coef: FloatArray, violation: FloatArray) -> BoolArray:
    """For K fits, the nonzero coefficients and the worst violators: a set at most triples."""
    active = coef != 0
    working = active | (violation > 0)
    if np.count_nonzero(working) <= _ALWAYS_ROOM:
        return working
    sizes = active.sum(axis=1)
    for fit in (working.sum(axis=1) > _ALWAYS_ROOM + 3 * sizes).nonzero()[0]:
        entering, room = violation[fit, working[fit] & ~active[fit]], _ALWAYS_ROOM + 2 * sizes[fit]
        # Equal columns tie up to rounding, and must enter together for results to be repeatable.
        cutoff = np.partition(entering, -room)[-room] * (1 - 1e-9)
        working[fit] = active[fit] | (violation[fit] >= cutoff)
    return working
