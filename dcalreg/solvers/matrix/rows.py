"""An arm's rows of a tall dense matrix, read in place where a copy would cost too much memory."""

from functools import cached_property

import numpy as np

from dcalreg._typing import FloatArray, IntArray
from dcalreg.solvers.matrix.dense import DenseMatrix


class SomeRows(DenseMatrix):
    """Distinct rows of ``source``, with a ``tail`` of their own.

    The products that a Newton step needs go through the source. Anything else makes the copy.
    """

    def __init__(self, source: DenseMatrix, rows: IntArray, tail: FloatArray | None = None) -> None:
        self._source, self._chosen = source, rows
        object.__setattr__(self, "tail", tail)

    @cached_property
    def head(self) -> FloatArray:  # type: ignore[override]
        return self._source.take_rows(self._chosen).by_column

    @cached_property
    def shape(self) -> tuple[int, int]:
        return self._chosen.size, self._source.shape[1] + self._own.shape[1]

    def times(self, coef: FloatArray) -> FloatArray:
        first, own = np.split(coef, [self._source.shape[1]], axis=-1)
        return self._source.times(first).take(self._chosen, axis=-1) + self._own.times(own)

    def transpose_times(self, rows: FloatArray) -> FloatArray:
        first = self._source.transpose_times(self._on_all(rows))
        return np.concatenate([first, self._own.transpose_times(rows)], axis=-1)

    def squares(self, weights: FloatArray) -> FloatArray:
        return np.r_[self._source.squares(self._on_all(weights)), self._own.squares(weights)]

    def gather(self, columns: IntArray, rows: slice = slice(None)) -> FloatArray:
        head = self._source.take_rows(self._chosen[rows]).by_column
        if np.array_equal(columns, np.arange(self.shape[1])):
            return head if self.tail is None else np.concatenate([head, self.tail[:, rows]])
        return DenseMatrix(head, self._own.head[:, rows]).gather(columns)

    def joined(self, columns: FloatArray) -> DenseMatrix:
        return SomeRows(self._source, self._chosen, np.concatenate([self._own.head, columns]))

    @property
    def _own(self) -> DenseMatrix:
        return DenseMatrix(np.empty((0, self._chosen.size)) if self.tail is None else self.tail)

    def _on_all(self, values: FloatArray) -> FloatArray:
        spread = np.zeros((*values.shape[:-1], self._source.shape[0]))
        spread[..., self._chosen] = values
        return spread
