"""A penalised regression, and its fit at one penalty level."""

from dataclasses import dataclass

from dcalreg._typing import FloatArray
from dcalreg.solvers.losses import Derivatives, Loss
from dcalreg.solvers.matrix import Matrix
from dcalreg.solvers.newton import Solution, minimise_penalised
from dcalreg.solvers.penalty import Penalty

# Splits a coefficient evenly among columns that coincide on the training rows. Without it the
# lasso has many solutions, and rounding would choose the held-out predictions.
TIE_BREAKING_RIDGE = 1e-6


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

    def solve(
        self,
        weights: FloatArray,
        level: float,
        start: FloatArray | None = None,
        hessian: FloatArray | None = None,
    ) -> Solution:
        """The fit at one penalty level, for row weights that sum to one."""
        return minimise_penalised(
            self.matrix,
            self.derivatives,
            weights,
            self.penalty(level),
            start=start,
            hessian=hessian,
            accuracy=accuracy_at(level),
        )


def accuracy_at(level: float) -> float:
    """How far a fit at this level may breach its optimality conditions."""
    return 1e-8 if level else 1e-11
