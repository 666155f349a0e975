"""The smallest coefficients, in l1, under smooth constraints: the problem and its linear model."""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from dcalreg._typing import BoolArray, FloatArray, IntArray
from dcalreg.solvers.matrix import Matrix
from dcalreg.solvers.simplex import WarmSimplex

# Dummies tie in an l1 objective, and rounding would then choose among different answers.
_TIE_BREAKING = 1e-4
_SLACK = 1e-8
_LEAST_ENTERING = 20


class Constraints(Protocol):
    """Smooth functions of an index of length n, each with a lower and an upper limit."""

    @property
    def limits(self) -> tuple[FloatArray, FloatArray]: ...

    def values(self, index: FloatArray) -> FloatArray: ...

    def change(self, index: FloatArray, move: FloatArray) -> FloatArray:
        """Every function's derivative along a move of the index."""

    def gradients(self, index: FloatArray, chosen: IntArray) -> FloatArray:
        """The gradients of some functions, in rising order; shape (k, n)."""

    def hessian(self, index: FloatArray, multipliers: FloatArray, moves: FloatArray) -> FloatArray:
        """The second derivatives of ``multipliers @ values`` along moves of shape (c, n)."""


@dataclass(frozen=True)
class SmallestMove:
    """Minimise ``|coef|_1`` while the index ``offset + matrix @ coef`` meets the constraints.

    The index must also lie between ``low`` and ``high``. Its entries follow the constraints'
    own functions in ``values``, ``limits`` and any vector of multipliers.
    """

    matrix: Matrix
    offset: FloatArray
    constraints: Constraints
    low: float
    high: float

    @cached_property
    def costs(self) -> FloatArray:
        return 1 + _TIE_BREAKING * np.random.default_rng(0).random(self.matrix.shape[1])

    @cached_property
    def limits(self) -> tuple[FloatArray, FloatArray]:
        (lower, upper), ones = self.constraints.limits, np.ones(self.offset.size)
        return np.concatenate([lower, self.low * ones]), np.concatenate([upper, self.high * ones])

    def index(self, coef: FloatArray) -> FloatArray:
        return self.offset + self.matrix.times(coef)

    def values(self, index: FloatArray) -> FloatArray:
        return np.concatenate([self.constraints.values(index), index])

    def breach(self, coef: FloatArray) -> float:
        values, (lower, upper) = self.values(self.index(coef)), self.limits
        return float(np.maximum(values - upper, lower - values).max(initial=0.0))

    def gradients(self, index: FloatArray, chosen: IntArray) -> FloatArray:
        count = self.limits[0].size - index.size
        own = chosen < count
        gradients = np.zeros((chosen.size, index.size))
        gradients[own] = self.constraints.gradients(index, chosen[own])
        gradients[~own, chosen[~own] - count] = 1.0
        return gradients

    def columns(self, chosen: IntArray) -> FloatArray:
        return self.matrix.take_columns(chosen).to_array().T


@dataclass(frozen=True)
class LinearStep:
    """A linear model's solution. Multipliers are positive at upper limits, negative at lower."""

    coef: FloatArray
    breach: float
    multipliers: FloatArray


class LinearModel:
    """Solves the linearised problem on the few constraints and columns that matter.

    Both sets grow until the solution holds for all of them, and carry over to the next call.
    """

    def __init__(self, problem: SmallestMove) -> None:
        self._problem = problem
        n, p = problem.matrix.shape
        # Upper and lower sides of each constraint, and then of each row's trust region.
        self._sides = np.zeros((2, problem.limits[0].size + n), dtype=bool)
        self._columns = np.zeros(p, dtype=bool)
        self._simplex = WarmSimplex(self._sides.size, problem.costs)

    def step(self, coef: FloatArray, radius: float, price: float) -> LinearStep:
        """The best point whose index is within ``radius`` of this one's in every row.

        It may breach the constraints, and pays ``price`` for each unit of its worst breach.
        """
        problem, sides, used = self._problem, self._sides, self._columns
        index, (lower, upper) = problem.index(coef), problem.limits
        values, count = problem.values(index), lower.size
        room = np.full(sides.shape, radius)
        room[:, :count] = upper - values, values - lower
        soft = np.arange(room.shape[1]) < count
        used |= coef != 0
        admit(sides, -room)
        if not used.any():
            broken = np.flatnonzero(sides.any(axis=0))
            steepest = problem.matrix.transpose_times(problem.gradients(index, broken))
            used[np.abs(steepest).argmax(axis=1)] = True
        while True:
            side, chosen = np.nonzero(sides)
            signs, columns = 1.0 - 2 * side, np.flatnonzero(used)
            distinct, position = np.unique(
                np.where(soft[chosen], chosen, chosen - index.size), return_inverse=True
            )
            gradients = problem.gradients(index, distinct)[position] * signs[:, None]
            slopes = gradients @ problem.columns(columns).T
            trial = np.zeros(coef.size)
            trial[columns], breach, duals = self._simplex.solve(
                np.flatnonzero(sides),
                columns,
                price,
                slopes,
                room[sides] + slopes @ coef[columns],
                soft[chosen],
            )
            move = problem.matrix.times(trial - coef)
            change = np.concatenate([problem.constraints.change(index, move), move, move])
            excess = np.stack([change, -change]) - room - breach * soft
            gain = np.abs(problem.matrix.transpose_times(duals @ gradients)) / problem.costs - 1
            if not admit(sides, excess) + admit(used, gain):
                break
        # Keep only what is binding or nearly so, since a program's time grows with its size.
        sides &= excess > -0.05
        used &= gain > -0.2
        multipliers = np.bincount(chosen, duals * signs, soft.size)[:count].astype(float)
        return LinearStep(trial, breach, multipliers)


def admit(members: BoolArray, excess: FloatArray) -> int:
    """Add the outsiders with the largest positive excess, and count them."""
    entering = np.flatnonzero((excess > _SLACK) & ~members)
    most = _LEAST_ENTERING + np.count_nonzero(members) // 2
    entering = entering[np.argsort(-excess.flat[entering])[:most]]
    members.flat[entering] = True
    return entering.size
