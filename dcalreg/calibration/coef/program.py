"""Program 9: move the propensity's coefficients as little as possible, in l1, until it balances."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from dcalreg._typing import BoolArray, FloatArray
from dcalreg.calibration.coef.constraints import LinearMoments, Moments, link_curve, weight_curve
from dcalreg.calibration.coef.sample import MainSample
from dcalreg.calibration.operator import MET, Calibrated, Program
from dcalreg.nuisance.links import Link
from dcalreg.solvers.linearised import SmallestMove, admit
from dcalreg.solvers.losses import Derivatives
from dcalreg.solvers.sequential import PATIENCE, minimise_move

# The first trust region, in units of the index. An identity link's moments are linear in it.
_RADIUS = {"logit": 2.0, "probit": 1.2, "identity": 10.0}


@dataclass(frozen=True)
class Moved(Calibrated):
    """A solved program 9, with the change in each coefficient: controls, then synthetic ones."""

    move: FloatArray


@dataclass(frozen=True)
class _Attempt:
    """The program with some number of synthetic covariates."""

    problem: SmallestMove
    moments: Moments
    hopeless: Callable[[], bool]


def calibrate_propensity(
    sample: MainSample,
    members: BoolArray,
    index: FloatArray,
    link: Link,
    *,
    tolerance: float,
    max_weight: float,
    trimmed: FloatArray,
    weights_exist: bool = False,
    patience: int = PATIENCE,
) -> Moved:
    """Weights for an arm's main rows that meet constraints 9b to 9e.

    Parameters
    ----------
    members, index
        For each main row: whether it is in the arm, and the untrimmed index of its chance to be.
    tolerance
        The constant before ``sqrt(log(p) / n)``, for an arm with half the rows.
    trimmed
        Each main row's trimmed initial chance, which is kept if the program is infeasible.
    weights_exist
        Whether free weights are known to meet the constraints, which spares a costly proof.
    """
    rows, share = np.flatnonzero(members), float(sample.mass @ members)
    low = float(link.inverse(np.array(1 / max_weight)))
    curve = partial(weight_curve, link, low - 0.5)
    initial = 1 / trimmed[rows]

    def attempts() -> Iterable[_Attempt]:
        # A rare arm's moments are noisier, by the standard deviation of members / share.
        constant = tolerance * np.sqrt((1 - share) / share)
        for each in sample.paddings(constant, members / share - 1):
            tests, target = each.tests.take_rows(rows), each.tests.transpose_times(sample.mass)
            moments = Moments(tests, sample.mass[rows], target, each.scale, each.bound, curve)
            problem = SmallestMove(each.design.take_rows(rows), index[rows], moments, low, np.inf)
            hopeless = cache(partial(_no_weights_exist, moments, initial, max_weight))
            yield _Attempt(problem, moments, (lambda: False) if weights_exist else hopeless)

    return _solve(attempts(), initial, _RADIUS[link.name], patience)


def attainable_tightening(
    sample: MainSample, members: BoolArray, initial: FloatArray, max_weight: float, price: float
) -> float | None:
    """The share of the paper's tolerance for the controls that free weights buy at this price.

    Program 9's weights are among them, so it can balance no better. None if there are none.
    """
    rows, share = np.flatnonzero(members), float(sample.mass @ members)
    each = next(sample.paddings(np.sqrt((1 - share) / share), members / share - 1))
    bought = each.bound * (np.arange(each.bound.size) < sample.controls.shape[1])
    relative = bought / (bought.max() or 1.0)
    program = Program(
        tests=each.tests.take_rows(rows),
        mass=sample.mass[rows],
        centre=initial[rows],
        gain=np.maximum(initial[rows] - 1, 1e-3),
        target=each.tests.transpose_times(sample.mass),
        scale=each.scale,
        bound=each.bound - bought,
        share=relative * np.sqrt(sample.mass @ sample.mass / price),
        give=np.zeros(bought.size),
        lower=1.0,
        upper=max_weight,
    )
    solved = program.solve()
    if solved.status in ("infeasible", "not converged"):
        return None
    gaps = np.abs(program.moments(solved.values))[bought > 0] / bought[bought > 0]
    return float(gaps.max(initial=0.0))


def calibrate_treatment(
    sample: MainSample,
    treatment: FloatArray,
    index: FloatArray,
    link: Link,
    *,
    tolerance: float,
    bound: float,
    centre: float,
    spread: float,
) -> Moved:
    """The main rows' residuals of a treatment, under constraints 14 and 15.

    Parameters
    ----------
    index
        The index of the treatment's initial fit.
    tolerance
        The constant before ``sqrt(log(p) / n)``, in units of the initial residual's norm.
    bound
        The fit stays within this many ``spread`` of ``centre``, the treatment's standard deviation
        and mean, and its residual keeps one part in this many of its initial mean square.
    """
    residual = treatment - link.mean(index)
    unit = float(np.sqrt(sample.mass @ residual**2))
    observed = (treatment - centre) / unit
    if link.name == "identity":
        offset, origin, stretch = (index - centre) / unit, 0.0, 1.0
        low, high = -bound * spread / unit, bound * spread / unit
    else:
        offset, origin, stretch = index, (link.origin - centre) / unit, link.unit / unit
        ends = link.rescaled(centre + bound * spread * np.array([-1.0, 1.0]))
        low, high = link.inverse(np.clip(ends, 0.0, 1.0))

    def curve(index: FloatArray) -> Derivatives:
        value, slope, bend = link_curve(link, index)
        return observed - origin - stretch * value, -stretch * slope, -stretch * bend

    def attempts() -> Iterable[_Attempt]:
        for each in sample.paddings(tolerance, residual / unit):
            target = np.zeros(each.scale.size)
            moments = Moments(each.tests, sample.mass, target, each.scale, each.bound, curve)
            constraints = LinearMoments(moments, observed, each.tolerance, 1 / bound)
            problem = SmallestMove(each.design, offset, constraints, low, high)
            yield _Attempt(problem, moments, hopeless=lambda: False)

    solved = _solve(attempts(), residual / unit, _RADIUS[link.name])
    return replace(solved, values=solved.values * unit)


def _solve(
    attempts: Iterable[_Attempt], initial: FloatArray, radius: float, patience: int = PATIENCE
) -> Moved:
    """Stop at the first attempt that is feasible. If none is, keep the ``initial`` values."""
    report = None
    for attempt in attempts:
        problem, moments = attempt.problem, attempt.moments
        if report is None:
            nothing = np.zeros(problem.matrix.shape[1])
            before, allowed = np.abs(moments.of(initial)), float(moments.bound.max())
            breach = max(float((before - moments.bound).max()), problem.breach(nothing))
            report = Moved(initial, "infeasible", float(before.max()), allowed, breach, nothing)
        found = minimise_move(problem, radius, attempt.hopeless, patience)
        if found.status != "infeasible":
            values = moments.curve(problem.index(found.coef))[0]
            allowed, breach = float(moments.bound.max()), problem.breach(found.coef)
            return Moved(values, found.status, report.initial, allowed, breach, found.coef)
        if attempt.hopeless():
            break
    assert report is not None
    return report


def _no_weights_exist(moments: Moments, initial: FloatArray, max_weight: float) -> bool:
    """Whether even free weights fail. That is a linear program, and no padding changes a yes."""
    from scipy.optimize import linprog

    weights, chosen = np.clip(initial, 1.0, max_weight), np.zeros(moments.bound.size, dtype=bool)
    while admit(chosen, np.abs(moments.of(weights)) - moments.bound):
        tests = moments.tests.take_columns(np.flatnonzero(chosen)).to_array().T * moments.mass
        tests /= moments.scale[chosen, None]
        target, bound = (moments.target / moments.scale)[chosen], moments.bound[chosen]
        result = linprog(
            np.r_[np.zeros(weights.size), 1.0],
            np.column_stack([np.vstack([tests, -tests]), -np.ones(2 * bound.size)]),
            np.r_[bound + target, bound - target],
            bounds=[*[(1.0, max_weight)] * weights.size, (0.0, None)],
            options={"presolve": False},
        )
        # A failure here proves nothing, so the search goes on and reaches its own verdict.
        if result.status != 0:
            return False
        if result.fun > MET:
            return True
        weights = result.x[:-1]
    return False
