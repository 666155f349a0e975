"""Minimise ``x @ H @ x / 2 - c @ x`` plus a penalty: the kernel under every other solver."""

from dataclasses import replace

import numpy as np
from scipy.linalg.lapack import dposv

from dcalreg._typing import FloatArray, IntArray
from dcalreg.errors import SolverError
from dcalreg.solvers.matrix import GramOperator
from dcalreg.solvers.penalty import Penalty

# A proximal term this small leaves the solution alone, but makes a singular face solvable.
_DAMPING = 1e-11
SLACK = 1e-11
# With this many nonzero coefficients, a factorisation costs as much as many first-order steps.
_LARGE_FACE = 200
_FEW_ENTERING = 8
_COLUMNS_PER_STEP = 14


def minimise_quadratic(
    hessian: FloatArray | GramOperator,
    gradient: FloatArray,
    penalty: Penalty,
    start: FloatArray,
    accuracy: float,
) -> FloatArray:
    """Minimise the penalised quadratic whose smooth part has this gradient at ``start``.

    An array is overwritten and solved exactly. An operator is solved to ``accuracy``. Callers
    judge convergence by their own optimality conditions.
    """
    if isinstance(hessian, GramOperator):
        linear, scale = hessian @ start - gradient, hessian.diagonal
        return _accelerated_descent(hessian, scale, linear, penalty, start, accuracy, 20_000)
    damp(hessian, penalty.l2)
    pull = -gradient - penalty.l2 * start
    entering = (start == 0) & (np.abs(pull) > penalty.threshold(start) + SLACK)
    if np.count_nonzero(start) > _LARGE_FACE and np.count_nonzero(entering) > _FEW_ENTERING:
        # Those steps find nearly the right signs, which the exact method would have to try for.
        linear, steps = pull + hessian @ start, start.size // _COLUMNS_PER_STEP
        ridged, scale = replace(penalty, l2=np.zeros(start.size)), 2 * hessian.diagonal()
        start = _accelerated_descent(hessian, scale, linear, ridged, start, accuracy, steps)
        pull = linear - hessian @ start
    return active_set(hessian, pull, penalty, start)


def damp(hessians: FloatArray, ridge: FloatArray) -> None:
    """Add the ridge and the proximal term, in place, to a C-ordered Hessian or a stack of them."""
    diagonal = hessians.reshape(*ridge.shape[:-1], -1)[..., :: ridge.shape[-1] + 1]
    floor = 1e-3 * _DAMPING * diagonal.max(axis=-1, keepdims=True) + 1e-30
    diagonal += ridge + (_DAMPING * diagonal + floor)


def active_set(
    hessian: FloatArray, pull: FloatArray, penalty: Penalty, start: FloatArray
) -> FloatArray:
    """Move from one sign pattern to a better one, changing many signs at a time.

    One Cholesky factorisation a pattern costs the same however correlated the columns are, which
    is where coordinate descent crawls. ``pull`` is minus the smooth part's gradient at ``start``.
    """
    signed = penalty.l1 > 0 if penalty.pooled is None else penalty.l1 + penalty.pooled > 0
    unsigned = ~signed
    coef, linear = start, pull + hessian @ start
    value = _objective(coef, pull, linear, penalty)
    for attempt in range(50 + 2 * start.size):
        active = np.logical_or(coef, unsigned)
        excess = np.abs(pull) - penalty.threshold(coef)
        excess[active] = 0.0
        entering = (excess > SLACK).nonzero()[0]
        if attempt and not entering.size:
            break
        room = 10 + np.count_nonzero(active) // 2
        if entering.size > room:
            entering = entering[excess[entering].argpartition(-room)[-room:]]
        signs = np.sign(coef)
        signs[entering] = np.sign(pull[entering])
        signs *= signed
        active[entering] = True
        for cautious in (False, True):
            trial = _settle(hessian, linear, penalty, coef, signs, active.nonzero()[0], cautious)
            trial_pull = linear - hessian.dot(trial)
            trial_value = _objective(trial, trial_pull, linear, penalty)
            if trial_value < value:
                break
        else:
            # Only rounding keeps the cautious step from improving, so it is still the better point.
            if attempt:
                return trial
        coef, pull, value = trial, trial_pull, trial_value
    return coef


def _objective(coef: FloatArray, pull: FloatArray, linear: FloatArray, penalty: Penalty) -> float:
    size = np.abs(coef)
    value = penalty.l1.dot(size) - 0.5 * coef.dot(linear + pull)
    return float(value if penalty.pooled is None else value + 0.5 * (penalty.pooled @ size) ** 2)


def _settle(
    hessian: FloatArray,
    linear: FloatArray,
    penalty: Penalty,
    coef: FloatArray,
    signs: FloatArray,
    face: IntArray,
    cautious: bool,
) -> FloatArray:
    """Drop coefficients from the face until its minimiser has the assumed signs.

    Dropping all that disagree is quick and nearly always improves. The cautious way drops only
    the first to reach zero, and cannot make things worse.
    """
    right_side = linear - penalty.l1 * signs
    position = coef[face]
    settled = np.zeros(coef.size)
    while face.size:
        system = hessian.take(face, 0).take(face, 1)
        if penalty.pooled is not None:
            shared = penalty.pooled[face] * signs[face]
            system += shared[:, None] * shared
        solution = _solve_positive(system, right_side[face])
        wrong = solution * signs[face] < 0
        if not np.count_nonzero(wrong):
            settled[face] = solution
            break
        if cautious:
            reach = np.full(face.size, np.inf)
            reach[wrong] = position[wrong] / (position[wrong] - solution[wrong])
            wrong = reach <= reach.min()
            position = (position + reach.min() * (solution - position))[~wrong]
        face = face[~wrong]
    return settled


def _solve_positive(system: FloatArray, right_side: FloatArray) -> FloatArray:
    for extra in (1e-10, 1e-8, 1e-6, 1e-4):
        _, solution, failed = dposv(system.T, right_side, lower=True)
        if not failed:
            return solution
        # Rounding made a singular system indefinite; the caller's next step removes the damping.
        system[np.diag_indices_from(system)] += extra * system.diagonal().max()
    raise SolverError(
        "A Newton system could not be factorised. Look for extreme values in the controls, "
        "the outcome or the weights."
    )


def _accelerated_descent(
    hessian: FloatArray | GramOperator,
    scale: FloatArray,
    linear: FloatArray,
    penalty: Penalty,
    start: FloatArray,
    accuracy: float,
    max_steps: int,
) -> FloatArray:
    """FISTA with restarts. Alone, it suits thousands of sparse columns, nearly orthogonal."""
    metric = scale + 1e-6 * scale.max() + 1e-30
    coef = ahead = start
    product = ahead_product = hessian @ start
    momentum = 1.0
    for _ in range(max_steps):
        trial = _proximal(metric * ahead - ahead_product + linear, metric, penalty)
        trial_product = hessian @ trial
        move = trial - ahead
        if move @ (trial_product - ahead_product) > 1.001 * move @ (metric * move) + 1e-24:
            metric = 1.5 * metric
            continue
        if np.abs(metric * move).max() <= 0.25 * accuracy:
            return trial
        if (metric * move) @ (trial - coef) < 0:
            momentum = 1.0
        following = (1 + np.sqrt(1 + 4 * momentum**2)) / 2
        carry = (momentum - 1) / following
        ahead = trial + carry * (trial - coef)
        ahead_product = trial_product + carry * (trial_product - product)
        coef, product, momentum = trial, trial_product, following
    return coef


def _proximal(pull: FloatArray, metric: FloatArray, penalty: Penalty) -> FloatArray:
    """Minimise ``metric @ x**2 / 2 - pull @ x`` plus the penalty."""
    excess, curvature = np.abs(pull) - penalty.l1, metric + penalty.l2
    if penalty.pooled is not None:
        # The shared threshold solves a piecewise linear equation, so Newton's method is finite.
        shared, rate = 0.0, penalty.pooled / curvature
        while True:
            moving = rate * (excess > shared * penalty.pooled)
            updated = float(moving @ excess / (1 + moving @ penalty.pooled))
            if not updated > shared:
                break
            shared = updated
        excess = excess - shared * penalty.pooled
    return np.sign(pull) * np.maximum(excess, 0.0) / curvature
