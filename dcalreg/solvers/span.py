"""Least squares on many columns at once, whether or not they are independent."""

from collections.abc import Callable

import numpy as np
from scipy import linalg
from scipy.linalg.lapack import dpstrf

from dcalreg._typing import FloatArray
from dcalreg.errors import SolverError
from dcalreg.solvers.matrix import Matrix

# Past this many columns, conjugate gradients are quicker than a factorisation.
LARGEST_FACTORISED = 1500
# A column of variance one with less than this left by the others depends on them.
_DEPENDENT = 1e-11
_DISTINCT = 0.02
_ACCURACY = 1e-12
_MAX_STEPS = 20_000


class Span:
    """The weighted projection on columns that have variance one or are zero.

    ``rank`` is exact up to `LARGEST_FACTORISED` columns, and beyond that counts them all.
    """

    def __init__(self, matrix: Matrix, mass: FloatArray) -> None:
        self.matrix, self._mass, self._factor = matrix, mass, None
        p = matrix.shape[1]
        if p > LARGEST_FACTORISED:
            self.rank = min(int(np.count_nonzero(matrix.squares(mass) > _DEPENDENT)), mass.size)
            return
        factor, order, self.rank, _ = dpstrf(matrix.gram(mass, np.arange(p)), tol=_DEPENDENT)
        self._basis, self._factor = order[: self.rank] - 1, factor[: self.rank, : self.rank]

    def residuals(self, vectors: FloatArray) -> FloatArray:
        """What the columns leave of k vectors, shape (k, n)."""
        matrix, mass = self.matrix, self._mass
        if self._factor is None:
            coef = conjugate_gradients(
                lambda coef: matrix.transpose_times(mass * matrix.times(coef.T)).T,
                matrix.transpose_times(mass * vectors).T,
                np.ones((matrix.shape[1], 1)),
                vectors**2 @ mass,
            )
            return vectors - matrix.times(coef.T)
        # Nearly collinear columns cost the normal equations digits, which a second pass wins back.
        for _ in range(1 if self._factor.diagonal().min(initial=1.0) ** 2 > _DISTINCT else 2):
            moments = matrix.transpose_times(mass * vectors)
            coef = np.zeros_like(moments)
            solved = linalg.cho_solve((self._factor, False), moments[:, self._basis].T)
            coef[:, self._basis] = solved.T
            vectors = vectors - matrix.times(coef)
        return vectors


def conjugate_gradients(
    gram: Callable[[FloatArray], FloatArray],
    moments: FloatArray,
    diagonal: FloatArray,
    squares: FloatArray,
) -> FloatArray:
    """Solve normal equations for k responses. ``moments`` is (p, k); ``squares`` sets the scale."""
    enough, residual = _ACCURACY**2 * squares, moments.copy()
    coef, direction = np.zeros_like(residual), residual / diagonal
    progress = _dots(residual, direction)
    for _ in range(_MAX_STEPS):
        going = progress > enough
        if not going.any():
            return coef
        product = gram(direction)
        length = going * progress / np.where(going, _dots(direction, product), 1.0)
        coef += length * direction
        residual -= length * product
        scaled = residual / diagonal
        previous, progress = progress, _dots(residual, scaled)
        direction = scaled + going * progress / np.where(going, previous, 1.0) * direction
    raise SolverError(
        f"The fixed effects or factors were not fitted in {_MAX_STEPS} steps, which happens when "
        "few rows connect their levels. Use fewer, or the largest connected set of rows."
    )


def _dots(first: FloatArray, second: FloatArray) -> FloatArray:
    return np.einsum("ij,ij->j", first, second)
