"""Elastic-net fits of one response under several sets of row weights, down a penalty path."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from dcalreg._typing import FloatArray, IntArray
from dcalreg.solvers.losses import Derivatives, Loss, squared_loss
from dcalreg.solvers.matrix import GramOperator, Matrix
from dcalreg.solvers.newton import Solution, minimise_penalised, working_set
from dcalreg.solvers.penalty import Penalty
from dcalreg.solvers.quadratic import minimise_quadratic

# Splits a coefficient evenly among columns that coincide on the training rows. Without it the
# lasso has many solutions, and rounding would choose the held-out predictions.
TIE_BREAKING_RIDGE = 1e-6
_PATH_RATIO = 0.8
# A likelihood that separation lets fall for ever needs an earlier end than least squares does.
_PATH_DEPTH = 1e-4
_SQUARES_DEPTH = 1e-7
# With this many rows a column the held-out loss is flat, and the path takes double steps.
_TALL = 20
_WIDEST_SHARED = 600
# The shared Hessian is rebuilt once the rows' curvatures have moved by this share.
_STALE = 0.05


@dataclass(frozen=True)
class PathPoint:
    """Coefficients (K, p) and test losses (K,) at one penalty level."""

    level: float
    coef: FloatArray
    losses: FloatArray


@dataclass(frozen=True)
class _State:
    """Each fold's losses and gradient, and its rows' weighted curvatures."""

    train_loss: FloatArray
    test_loss: FloatArray
    gradient: FloatArray
    curvature: FloatArray


@dataclass(frozen=True)
class ElasticNet:
    """A penalised regression. ``loadings`` scale each column's penalty; 0 leaves it free.

    ``offset`` is added to each row's index. Least squares has none: take it from the response.
    """

    matrix: Matrix
    response: FloatArray
    loss: Loss
    loadings: FloatArray
    l1_ratio: float = 1.0
    offset: FloatArray | None = None

    def derivatives(self, index: FloatArray, rows: slice = slice(None)) -> Derivatives:
        shifted = index if self.offset is None else index + self.offset[rows]
        return self.loss(shifted, self.response[rows])

    def penalty(self, level: float) -> Penalty:
        ridge = level * (1 - self.l1_ratio) + (TIE_BREAKING_RIDGE if level else 0.0)
        return Penalty(level * self.l1_ratio * self.loadings, ridge * (self.loadings > 0))

    def solve(self, weights: FloatArray, level: float, start: FloatArray | None = None) -> Solution:
        """The fit at one penalty level, for row weights that sum to one."""
        return minimise_penalised(
            self.matrix,
            self.derivatives,
            weights,
            self.penalty(level),
            start=start,
            accuracy=1e-8 if level else 1e-11,
        )

    def solve_free(self, weights: FloatArray) -> FloatArray:
        """Where paths begin: for weights (K, n), the fits with every penalised coefficient zero."""
        free = np.flatnonzero(self.loadings == 0)
        part = replace(self, matrix=self.matrix.take_columns(free), loadings=self.loadings[free])
        coef = np.zeros((len(weights), self.loadings.size))
        if self.loss is not squared_loss:
            coef[:, free] = [part.solve(row, 0.0).coef for row in weights]
            return coef
        # Least squares takes one exact step, and on small data the checks around it cost more.
        gradients = -part.matrix.transpose_times(weights * self.response)
        columns, zeros, no_penalty = np.arange(free.size), np.zeros(free.size), part.penalty(0.0)
        for fold, (row, gradient) in enumerate(zip(weights, gradients, strict=True)):
            hessian = part.matrix.hessian(row, columns)
            coef[fold, free] = minimise_quadratic(hessian, gradient, no_penalty, zeros, 1e-11)
        return coef

    def path(self, train: FloatArray, test: FloatArray) -> Iterator[PathPoint]:
        """Follow K fits, with these weights of shape (K, n), from the emptiest model downwards.

        Each level takes one Newton step from the last. That tracks the path closely enough to
        choose a level, which ``solve`` then refines. The fits advance together, so that one pass
        over the matrix serves them all and the caller can stop as soon as it has seen enough.
        """
        coef = self.solve_free(train)
        state = self._evaluate(coef, train, test)
        penalised = self.loadings > 0
        steepest = np.abs(state.gradient[:, penalised] / self.loadings[penalised]).max(initial=0.0)
        # Near ridge the fit is empty only at an enormous level, so start where it nearly is.
        level = max(float(steepest), 1e-12) / max(self.l1_ratio, 1e-2)
        depth = _SQUARES_DEPTH if self.loss is squared_loss else _PATH_DEPTH
        lowest = level * max(self.l1_ratio, 1e-2) * depth
        hessians = _Hessians(self.matrix)
        yield PathPoint(level, coef, state.test_loss)
        while level > lowest:
            level *= _PATH_RATIO**2 if hessians.tall else _PATH_RATIO
            penalty, trial = self.penalty(level), np.zeros_like(coef)
            hessians.update(state.curvature)
            violations = np.where(penalised, np.abs(state.gradient) - penalty.l1, np.inf)
            for fold, (start, gradient) in enumerate(zip(coef, state.gradient, strict=True)):
                working = working_set(start, violations[fold])
                trial[fold, working] = minimise_quadratic(
                    hessians.of(fold, working),
                    gradient[working],
                    penalty.take(working),
                    start[working],
                    0.01 * level,
                )
            before = state.train_loss + _penalties(coef, penalty)
            for _ in range(30):
                state = self._evaluate(trial, train, test)
                overshot = state.train_loss + _penalties(trial, penalty) > before + 1e-10
                if not overshot.any():
                    break
                trial[overshot] = (trial[overshot] + coef[overshot]) / 2
            coef = trial
            yield PathPoint(level, coef, state.test_loss)

    def _evaluate(self, coef: FloatArray, train: FloatArray, test: FloatArray) -> _State:
        """One pass over the rows, in blocks that stay in the processor's cache."""
        losses, gradient = np.zeros((2, len(coef))), np.zeros_like(coef)
        curvatures = np.empty_like(train)
        for rows, block in self.matrix.blocks():
            values, slope, curvature = self.derivatives(block.times(coef), rows)
            losses += np.vecdot(train[:, rows], values), np.vecdot(test[:, rows], values)
            slope *= train[:, rows]
            gradient += block.transpose_times(slope)
            np.multiply(curvature, train[:, rows], out=curvatures[:, rows])
        return _State(losses[0], losses[1], gradient, curvatures)


class _Hessians:
    """Each fold's Hessian. On tall data they hardly differ, so one serves every fold."""

    def __init__(self, matrix: Matrix) -> None:
        n, p = matrix.shape
        self.tall = n >= _TALL * p and p <= _WIDEST_SHARED
        self._matrix = matrix
        self._curvature: FloatArray = np.zeros(1)

    def update(self, curvature: FloatArray) -> None:
        if not self.tall:
            self._curvature = curvature
            return
        mean = curvature.mean(axis=0)
        if np.abs(mean - self._curvature).sum() > _STALE * mean.sum():
            self._curvature = mean
            self._shared = self._matrix.gram(mean, np.arange(self._matrix.shape[1]))

    def of(self, fold: int, columns: IntArray) -> FloatArray | GramOperator:
        if self.tall:
            return self._shared.take(columns, axis=0).take(columns, axis=1)
        return self._matrix.hessian(self._curvature[fold], columns)


def _penalties(coef: FloatArray, penalty: Penalty) -> FloatArray:
    return np.abs(coef) @ penalty.l1 + 0.5 * coef**2 @ penalty.l2
