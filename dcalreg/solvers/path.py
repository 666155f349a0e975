"""Elastic-net fits of one response under several sets of row weights, down a penalty path."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from dcalreg._typing import FloatArray
from dcalreg.solvers.losses import Loss
from dcalreg.solvers.matrix import Matrix
from dcalreg.solvers.newton import Solution, minimise_penalised, working_set
from dcalreg.solvers.penalty import Penalty
from dcalreg.solvers.quadratic import minimise_quadratic

# Splits a coefficient evenly among columns that coincide on the training rows. Without it the
# lasso has many solutions, and rounding would choose the held-out predictions.
TIE_BREAKING_RIDGE = 1e-6
_PATH_RATIO = 0.8
_PATH_LENGTH = 42


@dataclass(frozen=True)
class PathPoint:
    """Coefficients (K, p) and every row's loss (K, n) at one penalty level."""

    level: float
    coef: FloatArray
    losses: FloatArray


@dataclass(frozen=True)
class ElasticNet:
    """A penalised regression. ``loadings`` scale each column's penalty; 0 leaves it free."""

    matrix: Matrix
    response: FloatArray
    loss: Loss
    loadings: FloatArray
    l1_ratio: float = 1.0

    def penalty(self, level: float) -> Penalty:
        ridge = level * (1 - self.l1_ratio) + (TIE_BREAKING_RIDGE if level else 0.0)
        return Penalty(level * self.l1_ratio * self.loadings, ridge * (self.loadings > 0))

    def solve(self, weights: FloatArray, level: float, start: FloatArray | None = None) -> Solution:
        """The fit at one penalty level, for row weights that sum to one."""
        return minimise_penalised(
            self.matrix,
            lambda index: self.loss(index, self.response),
            weights,
            self.penalty(level),
            start=start,
            accuracy=1e-8 if level else 1e-11,
        )

    def solve_free(self, weights: FloatArray) -> FloatArray:
        """Coefficients with every penalised one at zero, where a path begins."""
        free = np.flatnonzero(self.loadings == 0)
        part = replace(self, matrix=self.matrix.take_columns(free), loadings=self.loadings[free])
        coef = np.zeros(self.loadings.size)
        coef[free] = part.solve(weights, 0.0).coef
        return coef

    def path(self, weights: FloatArray) -> Iterator[PathPoint]:
        """Follow the K fits, for weights of shape (K, n), from the emptiest model downwards.

        Each level takes one Newton step from the last. That tracks the path closely enough to
        choose a level, which ``solve`` then refines. The fits advance together, so that one pass
        over the matrix serves them all and the caller can stop as soon as it has seen enough.
        """
        coef = np.stack([self.solve_free(row) for row in weights])
        values, slope, curvature = self.loss(self.matrix.times(coef), self.response)
        gradient = self.matrix.transpose_times(weights * slope)
        penalised = self.loadings > 0
        steepest = np.abs(gradient[:, penalised] / self.loadings[penalised]).max(initial=0.0)
        # Near ridge the fit is empty only at an enormous level, so start where it nearly is.
        mixing = max(self.l1_ratio, 1e-2)
        level = max(float(steepest), 1e-12) / mixing
        yield PathPoint(level, coef, values)
        for _ in range(_PATH_LENGTH + int(np.log(mixing) / np.log(_PATH_RATIO))):
            level *= _PATH_RATIO
            penalty = self.penalty(level)
            curvature = weights * curvature
            trial = np.stack(
                [
                    self._step(*fit, penalty, level)
                    for fit in zip(coef, gradient, curvature, strict=True)
                ]
            )
            before = _objectives(weights, values, coef, penalty)
            for _ in range(30):
                values, slope, curvature = self.loss(self.matrix.times(trial), self.response)
                overshot = _objectives(weights, values, trial, penalty) > before + 1e-10
                if not overshot.any():
                    break
                trial[overshot] = (trial[overshot] + coef[overshot]) / 2
            coef = trial
            yield PathPoint(level, coef, values)
            slope *= weights
            gradient = self.matrix.transpose_times(slope)

    def _step(
        self,
        coef: FloatArray,
        gradient: FloatArray,
        curvature: FloatArray,
        penalty: Penalty,
        level: float,
    ) -> FloatArray:
        violation = np.abs(gradient) - penalty.l1
        violation[penalty.l1 == 0] = np.inf
        working = working_set(coef, violation)
        hessian = self.matrix.hessian(curvature, working)
        moved = np.zeros(coef.size)
        moved[working] = minimise_quadratic(
            hessian, gradient[working], penalty.take(working), coef[working], 0.01 * level
        )
        return moved


def _objectives(
    weights: FloatArray, values: FloatArray, coef: FloatArray, penalty: Penalty
) -> FloatArray:
    return np.vecdot(weights, values) + np.abs(coef) @ penalty.l1 + 0.5 * coef**2 @ penalty.l2
