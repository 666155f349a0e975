"""One loss under K sets of row weights: its value, gradient and Hessian for every fold at once."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dcalreg._typing import FloatArray, IntArray
from dcalreg.solvers.losses import Derivatives
from dcalreg.solvers.matrix import DenseMatrix, GramOperator, Matrix, multiple_of

# With this many rows a column, the folds' Hessians hardly differ.
_TALL = 20
_WIDEST_SHARED = 600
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
        weights, self._gram = matrix.known.weights, DenseMatrix(matrix.known.values)
        self._scales = train.sum(axis=1) / ((train > 0) @ weights)
        self._moments = matrix.transpose_times(weights * response)
        self._pulls, self._left_out = np.empty((len(train), matrix.shape[1])), []
        for fold, row in enumerate(train):
            rows = np.flatnonzero((row == 0) & (weights > 0))
            root = np.sqrt(weights[rows])
            block, values = matrix.by_column.take(rows, axis=1), response[rows] * root
            block *= root
            self._left_out.append((block, values, 0.5 * test[fold, rows] / weights[rows]))
            self._pulls[fold] = self._scales[fold] * (self._moments - block @ values)

    @staticmethod
    def suits(matrix: Matrix, train: FloatArray, test: FloatArray) -> bool:
        if not isinstance(matrix, DenseMatrix) or matrix.known is None or is_tall(matrix):
            return False
        left_out, weights = train == 0, matrix.known.weights
        return bool(
            np.count_nonzero(left_out) <= weights.size
            and not test[~left_out].any()
            and all(multiple_of(row, weights * (row > 0)) for row in train)
        )

    def at(self, coef: FloatArray) -> State:
        gradient, test_loss = self._gram.times(coef) - self._moments, np.empty(len(coef))
        for fold, (block, values, test) in enumerate(self._left_out):
            used = coef[fold].nonzero()[0]
            residuals = coef[fold, used].dot(block.take(used, axis=0)) - values
            gradient[fold] -= block.dot(residuals)
            test_loss[fold] = test.dot(residuals * residuals)
        gradient *= self._scales[:, None]
        # Up to a constant, which is all that comparing two points needs.
        train_loss = 0.5 * np.vecdot(coef, gradient - self._pulls)
        return State(coef, train_loss, test_loss, gradient, np.empty(0))

    def hessian(self, state: State, fold: int, columns: IntArray) -> FloatArray:
        block = self._left_out[fold][0].take(columns, axis=0)
        hessian = self._gram.by_column.take(columns, axis=0).take(columns, axis=1)
        hessian -= block @ block.T
        hessian *= self._scales[fold]
        return hessian


def is_tall(matrix: Matrix) -> bool:
    n, p = matrix.shape
    return n >= _TALL * p and p <= _WIDEST_SHARED
