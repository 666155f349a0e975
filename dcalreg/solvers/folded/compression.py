"""Tall data, with each fold replaced by p + 1 rows that have the same cross-products.

Those are all that least squares sees. Another loss becomes least squares once it is expanded to
second order, and on tall data every fit that matters lies close to the point of expansion.
"""

from dataclasses import replace

import numpy as np

from dcalreg._typing import BoolArray, FloatArray, IntArray
from dcalreg.solvers.elastic_net import ElasticNet
from dcalreg.solvers.folded.net import FoldedNet
from dcalreg.solvers.losses import squared_loss
from dcalreg.solvers.matrix import DenseMatrix, side_by_side

_WIDEST = 1000
_LEAST_CURVATURE = 1e-10


def is_compressible(n: int, p: int, count: int) -> bool:
    """Whether it pays for this many rows, columns and folds."""
    return 4 * count * p < n and p <= _WIDEST


def fold_moments(
    problem: ElasticNet,
    weights: FloatArray,
    labels: IntArray,
    count: int,
    around: FloatArray | None = None,
) -> FloatArray:
    """Each fold's cross-products of the columns and the response, shape (count, p + 1, p + 1).

    With coefficients to expand ``around``, they are those of Newton's working regression there.
    """
    if around is None:
        return side_by_side([problem.matrix, problem.response[None]]).grams(weights, labels, count)
    index = problem.matrix.times(around)
    values, slope, curvature = problem.derivatives(index)
    curvature = np.maximum(curvature, _LEAST_CURVATURE)
    working = side_by_side([problem.matrix, (index - slope / curvature)[None]])
    moments = working.grams(weights * curvature, labels, count)
    # The constant term, such that the two losses agree at the point itself.
    point = np.r_[around, -1.0]
    moments[:, -1, -1] = 0.0
    moments[:, -1, -1] = 2 * np.bincount(labels, weights * values, count) - moments @ point @ point
    return moments


def compressed(
    problem: ElasticNet, moments: FloatArray, shares: FloatArray, trains_on: BoolArray
) -> FoldedNet:
    """Least squares on folds with these moments, and these shares of the rows' weights."""
    spectrum, axes = np.linalg.eigh(moments)
    stacked = np.hstack(list(axes * np.sqrt(np.maximum(spectrum, 0.0))[:, None]))
    matrix = DenseMatrix(stacked[:-1]).with_gram(np.ones(stacked.shape[1]))
    train, test = trains_on / (trains_on @ shares)[:, None], np.eye(len(shares))
    return FoldedNet(
        replace(problem, matrix=matrix, response=stacked[-1], loss=squared_loss, offset=None),
        train.repeat(len(stacked), axis=1),
        test.repeat(len(stacked), axis=1),
    )
