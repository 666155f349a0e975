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
# The folds' columns are gathered together while they have no more entries than the cache holds.
_GATHERED = 2**16


@dataclass(frozen=True)
class State:
    """Each fold's coefficients, losses and gradient, and its rows' weighted curvatures."""

    coef: FloatArray
    train_loss: FloatArray
    test_loss: FloatArray
    gradient: FloatArray
    curvature: FloatArray


class FromRows:
    """Any loss, from one pass over the rows. If ``tall``, one Hessian serves every fold."""

    def __init__(
        self,
        matrix: Matrix,
        derivatives: Callable[[FloatArray, slice], Derivatives],
        train: FloatArray,
        test: FloatArray,
        tall: bool,
    ) -> None:
        self.tall = tall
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
        return self._shared_at(state).take(columns, axis=0).take(columns, axis=1)

    def hessians(self, state: State, columns: IntArray, sizes: list[int]) -> FloatArray:
        """Each fold's Hessian on its row of ``columns``. Past its size, any finite values."""
        if self.tall:
            return _entries(self._shared_at(state), columns)
        matrix = self._matrix
        if isinstance(matrix, DenseMatrix) and columns.size * matrix.shape[0] <= _GATHERED:
            blocks = matrix.gather(columns.ravel()).reshape(*columns.shape, -1)
            blocks *= np.sqrt(state.curvature)[:, None]
            return blocks @ blocks.mT
        stack = np.zeros((*columns.shape, columns.shape[1]))
        for fold, size in enumerate(sizes):
            stack[fold, :size, :size] = matrix.gram(state.curvature[fold], columns[fold, :size])
        return stack

    def _shared_at(self, state: State) -> FloatArray:
        if state is not self._checked:
            self._checked, mean = state, state.curvature.mean(axis=0)
            if np.abs(mean - self._curvature).sum() > _STALE * mean.sum():
                self._curvature = mean
                self._shared = self._matrix.gram(mean, np.arange(self._matrix.shape[1]))
        return self._shared


class FromGram:
    """Least squares, from the Gram matrix of all rows less the few that each fold leaves out."""

    tall = False

    def __init__(
        self, matrix: DenseMatrix, response: FloatArray, train: FloatArray, test: FloatArray
    ) -> None:
        assert matrix.known is not None
        weights, self._gram = matrix.known.weights, DenseMatrix(matrix.whole_gram())
        self._scales = (train.sum(axis=1) / ((train > 0) @ weights))[:, None]
        self._moments = matrix.transpose_times(weights * response)
        # The rows that each fold leaves out come first, and then others with no weight.
        left_out = (train == 0) & (weights > 0)
        rows = np.argsort(~left_out, axis=1, kind="stable")[:, : left_out.sum(axis=1).max()]
        folds = self._folds = np.arange(len(train))[:, None]
        self._weights, self._test = weights[rows] * left_out[folds, rows], 0.5 * test[folds, rows]
        self._roots, self._response = np.sqrt(self._weights)[:, None], response[rows]
        self._blocks = matrix.take_rows(rows.ravel()).by_column.reshape(-1, *rows.shape)
        self._pulls = self._scales * (self._moments - self._sums(self._response))

    @staticmethod
    def suits(matrix: Matrix, train: FloatArray, test: FloatArray) -> bool:
        """Whether each fold trains on the known weights, but for some rows that are its own."""
        if not isinstance(matrix, DenseMatrix) or matrix.known is None or is_tall(matrix):
            return False
        left_out, weights = train == 0, matrix.known.weights
        if len(train) * left_out.sum(axis=1).max() > 2 * weights.size or test[~left_out].any():
            return False
        expected = ~left_out * weights * (train.sum(axis=1) / (~left_out @ weights))[:, None]
        return bool((np.abs(train - expected) <= 1e-13 * expected).all())

    def at(self, coef: FloatArray) -> State:
        used = np.flatnonzero(coef.any(axis=0))
        blocks = self._blocks if 2 * used.size > coef.shape[1] else self._blocks[used]
        own = coef if blocks is self._blocks else coef.take(used, axis=1)
        residuals = (own[:, None] @ blocks.transpose(1, 0, 2))[:, 0] - self._response
        gradient = self._scales * (self._gram.times(coef) - self._moments - self._sums(residuals))
        # Up to a constant, which is all that comparing two points needs.
        train_loss = 0.5 * np.vecdot(coef, gradient - self._pulls)
        test_loss = np.vecdot(self._test, residuals * residuals)
        return State(coef, train_loss, test_loss, gradient, np.empty(0))

    def hessian(self, state: State, fold: int, columns: IntArray) -> FloatArray:
        return self._hessians(columns[None], slice(fold, fold + 1))[0]

    def hessians(self, state: State, columns: IntArray, sizes: list[int]) -> FloatArray:
        if columns.size * columns.shape[1] <= _GATHERED:
            return self._hessians(columns, slice(None))
        stack = np.zeros((*columns.shape, columns.shape[1]))
        for fold, size in enumerate(sizes):
            stack[fold, :size, :size] = self.hessian(state, fold, columns[fold, :size])
        return stack

    def _hessians(self, columns: IntArray, folds: slice) -> FloatArray:
        blocks = self._blocks[columns, self._folds[folds]]
        blocks *= self._roots[folds]
        hessians = _entries(self._gram.by_column, columns)
        hessians -= blocks @ blocks.mT
        hessians *= self._scales[folds, None]
        return hessians

    def _sums(self, values: FloatArray) -> FloatArray:
        """Each column's weighted products with these values, over the rows left out."""
        return (self._blocks.transpose(1, 0, 2) @ (self._weights * values)[:, :, None])[:, :, 0]


def _entries(gram: FloatArray, columns: IntArray) -> FloatArray:
    return gram.take((columns * len(gram))[:, :, None] + columns[:, None])
