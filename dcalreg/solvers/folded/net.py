"""Elastic-net fits of one response under several sets of row weights, down a penalty path."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dcalreg._typing import FloatArray
from dcalreg.solvers.elastic_net import ElasticNet, accuracy_at
from dcalreg.solvers.folded.losses import FromGram, FromRows, State
from dcalreg.solvers.folded.quadratics import Quadratics
from dcalreg.solvers.losses import squared_loss
from dcalreg.solvers.matrix import DenseMatrix
from dcalreg.solvers.newton import FAST, is_tall, working_set
from dcalreg.solvers.penalty import Penalty

_PATH_RATIO = 0.8
# A likelihood that separation lets fall for ever needs an earlier end than least squares does.
_PATH_DEPTH = 1e-4
_SQUARES_DEPTH = 1e-7
# A fold that is not solved after this many steps with the others goes on alone.
_STEPS_TOGETHER = 8


@dataclass(frozen=True)
class FoldedNet:
    """A problem with each fold's training and test weights, both of shape (K, n).

    The fits advance together, so that one pass over the matrix serves them all. On tall data they
    share a Hessian too, if they ``may_share``.
    """

    problem: ElasticNet
    train: FloatArray
    test: FloatArray
    may_share: bool = True

    def solve(
        self, level: float, start: FloatArray | None = None, hessian: FloatArray | None = None
    ) -> tuple[FloatArray, float]:
        """The coefficients (K, p) at one level, and the worst breach of their optimality.

        ``hessian`` is as for `minimise_penalised`.
        """
        problem, penalty = self.problem, self.problem.penalty(level)
        coef: FloatArray = np.zeros((len(self.train), problem.loadings.size))
        coef += 0.0 if start is None else start
        breaches = np.full(len(coef), np.inf)
        if len(coef) > 1 and hessian is None and isinstance(problem.matrix, DenseMatrix):
            state, quadratics, previous = self._losses.at(coef), None, 0.0
            for step in range(_STEPS_TOGETHER + 1):
                violation = penalty.violation(state.coef, state.gradient)
                coef, breaches = state.coef, violation.max(axis=1)
                worst = float(breaches.max())
                if worst <= accuracy_at(level) or step == _STEPS_TOGETHER:
                    break
                working = working_set(coef, np.where(penalty.l1 > 0, violation, np.inf))
                if not (quadratics and worst < FAST * previous and quadratics.cover(working)):
                    quadratics = Quadratics(self._losses, state, working, penalty)
                state, previous = self._step(state, quadratics, penalty, 0.01 * worst), worst
        for fold in np.flatnonzero(~(breaches <= accuracy_at(level))):
            solution = problem.solve(self.train[fold], level, coef[fold], hessian)
            coef[fold], breaches[fold] = solution.coef, solution.violation
        return coef, float(breaches.max())

    def solve_free(self) -> FloatArray:
        """Where paths begin: the fits with every penalised coefficient zero."""
        problem, free = self.problem, np.flatnonzero(self.problem.loadings == 0)
        matrix = problem.matrix.take_columns(free)
        part = replace(problem, matrix=matrix, loadings=problem.loadings[free])
        net, coef = (
            FoldedNet(part, self.train, self.test, False),
            np.zeros((len(self.train), problem.loadings.size)),
        )
        if problem.loss is not squared_loss:
            coef[:, free] = net.solve(0.0)[0]
            return coef
        # Least squares takes one exact step, and on small data the checks around it cost more.
        losses = FromRows(matrix, part.derivatives, self.train, self.test, tall=False)
        state = losses.at(coef[:, free])
        quadratics = Quadratics(losses, state, np.ones(state.coef.shape, bool), part.penalty(0.0))
        coef[:, free] = quadratics.minimise(state.gradient, state.coef, 1e-11)
        return coef

    def path(self) -> Iterator[tuple[float, State]]:
        """The levels and their fits, from the emptiest model down, for as long as the caller asks.

        Each level takes one Newton step from the last. That tracks the path closely enough to
        choose a level, which ``solve`` then refines.
        """
        problem, state = self.problem, self._losses.at(self.solve_free())
        penalised, l1_ratio = problem.loadings > 0, max(problem.l1_ratio, 1e-2)
        steepest = np.abs(state.gradient[:, penalised] / problem.loadings[penalised]).max(initial=0)
        # Near ridge the fit is empty only at an enormous level, so start where it nearly is.
        level = max(float(steepest), 1e-12) / l1_ratio
        lowest = (
            level * l1_ratio * (_SQUARES_DEPTH if problem.loss is squared_loss else _PATH_DEPTH)
        )
        always = np.where(penalised, 0.0, np.inf)
        yield level, state
        while level > lowest:
            # On tall data the held-out loss is flat, and the path takes double steps.
            level *= _PATH_RATIO**2 if self._losses.tall else _PATH_RATIO
            penalty = problem.penalty(level)
            working = working_set(state.coef, np.abs(state.gradient) - (penalty.l1 - always))
            quadratics = Quadratics(self._losses, state, working, penalty)
            state = self._step(state, quadratics, penalty, 0.01 * level)
            yield level, state

    @cached_property
    def _losses(self) -> FromRows | FromGram:
        problem, matrix = self.problem, self.problem.matrix
        if problem.loss is squared_loss and FromGram.suits(matrix, self.train, self.test):
            assert isinstance(matrix, DenseMatrix)
            return FromGram(matrix, problem.response, self.train, self.test)
        tall = self.may_share and is_tall(matrix)
        return FromRows(matrix, problem.derivatives, self.train, self.test, tall)

    def _step(
        self, state: State, quadratics: Quadratics, penalty: Penalty, accuracy: float
    ) -> State:
        """A Newton step for each fold, halved until it does no harm."""
        trial = quadratics.minimise(state.gradient, state.coef, accuracy)
        before = state.train_loss + _penalties(state.coef, penalty) + 1e-10
        for _ in range(30):
            reached = self._losses.at(trial)
            overshot = reached.train_loss + _penalties(trial, penalty) > before
            if not overshot.any():
                break
            trial = np.where(overshot[:, None], (trial + state.coef) / 2, trial)
        return reached


def _penalties(coef: FloatArray, penalty: Penalty) -> FloatArray:
    return np.abs(coef) @ penalty.l1 + 0.5 * (coef * coef) @ penalty.l2
