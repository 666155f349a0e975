"""One loss under K sets of row weights: its value, gradient and Hessian for every fold at once."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dcalreg._typing import FloatArray, IntArray
from dcalreg.solvers.losses import Derivatives
from dcalreg.solvers.matrix import DenseMatrix, GramOperator, Matrix
from dcalreg.solvers.newton import is_tall

# The shared Hessian is rebuilt once the rows' curvatures have moved by this share.
_STALE = 0.05


@dataclass(frozen=True)
class State:
    """Each fold's coefficients, losses and gradient, and its rows' weighted curvatures."""

    coef: FloatArray
    train_loss: FloatArray
    test_loss: FloatArray
    gradient: FloatArray
    curvature: FloatArray


class FromRows:
    """Any loss, from one pass over the rows. On tall data, one Hessian serves every fold."""

    def __init__(
        self,
        matrix: Matrix,
        derivatives: Callable[[FloatArray, slice], Derivatives],
        train: FloatArray,
        test: FloatArray,
    ) -> None:
        self.tall = is_tall(matrix)
        self._matrix, self._derivatives, self._train, self._test = matrix, derivatives, train, test
        self._curvature: FloatArray = np.zeros(1)
        self._checked: State | None = None

    def at(self, coef: FloatArray) -> State:
        train, test = self._train, self._test
        losses, gradient = np.zeros((2, len(coef))), np.zeros(coef.shape)
        curvatures = np.empty_like(train)
        for rows, block in self._matrix.blocks():
            values, slope, curvature = self._derivatives(block.times(coef), rows)
            losses[0] += np.vecdot(train[:, rows], values)
            losses[1] += np.vecdot(test[:, rows], values)
            slope *= train[:, rows]
            gradient += block.transpose_times(slope)
            np.multiply(curvature, train[:, rows], out=curvatures[:, rows])
        return State(coef, losses[0], losses[1], gradient, curvatures)

    def hessian(self, state: State, fold: int, columns: IntArray) -> FloatArray | GramOperator:
        if not self.tall:
            return self._matrix.hessian(state.curvature[fold], columns)
        if state is not self._checked:
            self._checked, mean = state, state.curvature.mean(axis=0)
            if np.abs(mean - self._curvature).sum() > _STALE * mean.sum():
                self._curvature = mean
                self._shared = self._matrix.gram(mean, np.arange(self._matrix.shape[1]))
        return self._shared.take(columns, axis=0).take(columns, axis=1)


class FromGram:
    """Least squares, from the Gram matrix of all rows less the few that each fold leaves out."""

    tall = False

    def __init__(
        self, matrix: DenseMatrix, response: FloatArray, train: FloatArray, test: FloatArray
    ) -> None:
        assert matrix.known is not None
        self._matrix, weights = matrix, matrix.known.weights
        self._scales = train.sum(axis=1) / ((train > 0) @ weights)
        self._moments = matrix.transpose_times(weights * response)
        self._pulls, self._left_out = np.empty((len(train), matrix.shape[1])), []
        for fold, row in enumerate(train):
            rows = np.flatnonzero((row == 0) & (weights > 0))
            block = matrix.take_rows(rows).by_column
            self._left_out.append((block, weights[rows], response[rows], test[fold, rows]))
            self._pulls[fold] = self._moments - block @ (weights * response)[rows]
        self._pulls *= self._scales[:, None]

    @staticmethod
    def suits(matrix: Matrix, train: FloatArray, test: FloatArray) -> bool:
        """Whether each fold trains on the known weights, but for some rows that are its own."""
        if not isinstance(matrix, DenseMatrix) or matrix.known is None or is_tall(matrix):
            return False
        left_out, weights = train == 0, matrix.known.weights
        if np.count_nonzero(left_out) > weights.size or test[~left_out].any():
            return False
        expected = ~left_out * weights * (train.sum(axis=1) / (~left_out @ weights))[:, None]
        return bool((np.abs(train - expected) <= 1e-13 * expected).all())

    def at(self, coef: FloatArray) -> State:
        gradient, test_loss = (
            self._matrix.known_gram_times(coef) - self._moments,
            np.empty(len(coef)),
        )
        for fold, (block, weights, response, test) in enumerate(self._left_out):
            used = coef[fold].nonzero()[0]
            residuals = coef[fold, used].dot(block.take(used, axis=0)) - response
            gradient[fold] -= block.dot(weights * residuals)
            test_loss[fold] = 0.5 * test.dot(residuals * residuals)
        gradient *= self._scales[:, None]
        # Up to a constant, which is all that comparing two points needs.
        train_loss = 0.5 * np.vecdot(coef, gradient - self._pulls)
        return State(coef, train_loss, test_loss, gradient, np.empty(0))

    def hessian(self, state: State, fold: int, columns: IntArray) -> FloatArray:
        block, weights, *_ = self._left_out[fold]
        block = block.take(columns, axis=0)
        block *= np.sqrt(self._scales[fold] * weights)
        hessian = self._matrix.known_gram(columns, self._scales[fold : fold + 1])
        hessian -= block @ block.T
        return hessian
