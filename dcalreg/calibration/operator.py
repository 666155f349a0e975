"""The paper's calibration operator (its equation 3), for a convex objective."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from dcalreg._typing import FloatArray
from dcalreg.errors import SolverError
from dcalreg.solvers.losses import Derivatives
from dcalreg.solvers.matrix import Matrix
from dcalreg.solvers.newton import minimise_penalised
from dcalreg.solvers.penalty import Penalty

Solver = Literal["auto", "cvxpy"]

# A constraint counts as met within this many standard deviations of its test function.
MET = 1e-6
# The values, their moments, eta, the slacks, and whether the solver converged.
_Answer = tuple[FloatArray, FloatArray, float, FloatArray, bool]
_STATUSES = ("not needed", "optimal", "feasible", "not converged", "infeasible")


@dataclass(frozen=True)
class Calibrated:
    """A program's answer, and how it went.

    ``initial``, ``tolerance`` and ``violation`` are in standard deviations of the test functions:
    the largest moment at the start, the largest bound at the end, and the worst breach of one.
    """

    values: FloatArray
    status: str
    initial: float
    tolerance: float
    violation: float


@dataclass(frozen=True)
class Program:
    """Move ``centre`` as little as possible until its moments are small::

        minimise    sum(mass * (x - centre)**2 / gain) + eta**2 + sum(slack**2)
        subject to  |tests' (mass * x) - target| <= scale * (bound + share * eta + give * |slack|)
                    lower <= x <= upper

    So each test function has a fixed tolerance (``bound``), a part in one that all of them buy
    together (``share``), one that it buys alone (``give``), or none, and is then met exactly.
    ``scale`` holds the test functions' standard deviations, and must be positive.
    """

    tests: Matrix
    mass: FloatArray
    centre: FloatArray
    gain: FloatArray
    target: FloatArray
    scale: FloatArray
    bound: FloatArray
    share: FloatArray
    give: FloatArray
    lower: float = -np.inf
    upper: float = np.inf

    def moments(self, values: FloatArray) -> FloatArray:
        """The standardised moments that the constraints bound."""
        if np.array_equal(values, self._start):
            return self._start_moments
        return self._moments(values)

    def _moments(self, values: FloatArray) -> FloatArray:
        return (self.tests.transpose_times(self.mass * values) - self.target) / self.scale

    @cached_property
    def _start(self) -> FloatArray:
        return np.clip(self.centre, self.lower, self.upper)

    @cached_property
    def _start_moments(self) -> FloatArray:
        return self._moments(self._start)

    def solve(self, solver: Solver = "auto") -> Calibrated:
        """Solve the program. If it is infeasible, the values are the centre, within the box."""
        start, before = self._start, np.abs(self._start_moments)
        # Tolerances bought alone are not bounds that a user could check against.
        hard = self.give == 0
        initial = float(before[hard].max(initial=0.0))
        if (before - self.bound).max() <= 1e-9:
            return Calibrated(start, "not needed", initial, float(self.bound.max()), 0.0)
        answer = self._by_cvxpy() if solver == "cvxpy" else self._by_dual()
        if answer is None:
            violation = float((before - self.bound)[hard & (self.share == 0)].max(initial=0.0))
            return Calibrated(start, "infeasible", initial, float(self.bound.max()), violation)
        values, moments, eta, slack, converged = answer
        allowed = self.bound + self.share * eta + self.give * np.abs(slack)
        violation = max(float((np.abs(moments) - allowed).max()), 0.0)
        status = "optimal" if converged and violation <= MET else "not converged"
        return Calibrated(values, status, initial, float(allowed[hard].max(initial=0.0)), violation)

    def _by_dual(self) -> _Answer | None:
        """The dual is a lasso with a coefficient for each test function: nothing is n x n."""
        tests, target, scale = self.tests, self.target, self.scale
        if scale.max() > 30 or scale.min() < 1 / 30:
            tests, target, scale = tests.scale_columns(1 / scale), target / scale, scale / scale
        pooled = self.share * scale
        penalty = Penalty(
            self.bound * scale, (self.give * scale) ** 2, pooled if pooled.any() else None
        )
        # No feasible point costs this much, so by weak duality passing it proves there is none.
        floor = -1e6 * float(1 + self.mass @ (self.centre**2 / self.gain))
        if self.share.any():
            floor /= min(self.share[self.share > 0].min() ** 2, 1.0)
        solution = minimise_penalised(
            tests,
            self._conjugate,
            self.mass,
            penalty,
            linear=target,
            gradient=self._start_moments * scale,
            floor=floor,
        )
        if solution.objective < floor:
            return None
        values = np.clip(self.centre + self.gain * solution.index, self.lower, self.upper)
        eta = float(pooled @ np.abs(solution.coef))
        # The dual's gradient is the moments of these values.
        return (
            values,
            solution.gradient / scale,
            eta,
            self.give * scale * solution.coef,
            solution.violation <= MET / 30,
        )

    def _conjugate(self, index: FloatArray) -> Derivatives:
        move = self.gain * index
        free = self.centre + move
        if self.lower <= free.min() and free.max() <= self.upper:
            return index * (free - 0.5 * move), free, self.gain
        values = np.clip(free, self.lower, self.upper)
        # A little curvature outside the box keeps Newton steps finite when many rows are clipped.
        curvature = self.gain * np.where(values == free, 1.0, 1e-7)
        return index * values - 0.5 * (values - self.centre) ** 2 / self.gain, values, curvature

    def _by_cvxpy(self) -> _Answer | None:
        import cvxpy as cp
        from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import CLARABEL

        x, eta, slack = cp.Variable(self.centre.size), cp.Variable(), cp.Variable(self.scale.size)
        tests = self.tests.to_array() / self.scale
        # Naming the moments puts the dense matrix into the problem once instead of twice.
        moments = cp.Variable(self.scale.size)
        allowed = self.bound + self.share * eta + cp.multiply(self.give, slack)
        constraints = [
            moments == (tests.T * self.mass) @ x - self.target / self.scale,
            cp.abs(moments) <= allowed,
        ]
        if np.isfinite(self.lower):
            constraints.append(x >= self.lower)
        if np.isfinite(self.upper):
            constraints.append(x <= self.upper)
        distance = cp.sum_squares(cp.multiply(np.sqrt(self.mass / self.gain), x - self.centre))
        problem = cp.Problem(cp.Minimize(distance + eta**2 + cp.sum_squares(slack)), constraints)
        # Keep a stalled solver's last point where cvxpy can; cvxpy 1.6 refuses the option.
        stalled = {"accept_unknown": True} if hasattr(CLARABEL, "ACCEPT_UNKNOWN") else {}
        try:
            problem.solve(solver=cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, **stalled)
        except cp.SolverError as error:
            raise SolverError(
                f"cvxpy failed on a calibration program; try solver='auto'. {error}"
            ) from error
        if problem.status in (cp.INFEASIBLE, cp.INFEASIBLE_INACCURATE):
            return None
        if x.value is None or eta.value is None or slack.value is None:
            raise SolverError(
                f"cvxpy ended a calibration program as {problem.status!r}; try solver='auto'."
            )
        values = np.clip(x.value, self.lower, self.upper)
        return (
            values,
            self.moments(values),
            max(float(eta.value), 0.0),
            slack.value,
            problem.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE),
        )


def worst_of(solved: Sequence[Calibrated], values: FloatArray) -> Calibrated:
    """One report for a program that was solved several times, with their combined values."""
    return Calibrated(
        values,
        max((each.status for each in solved), key=_STATUSES.index, default="not needed"),
        max((each.initial for each in solved), default=0.0),
        max((each.tolerance for each in solved), default=0.0),
        max((each.violation for each in solved), default=0.0),
    )
