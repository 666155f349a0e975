"""The penalty that the lasso and the duals of the calibration programs share."""

from dataclasses import dataclass

import numpy as np

from dcalreg._typing import FloatArray, IntArray


@dataclass(frozen=True)
class Penalty:
    """``l1 @ |x| + l2 @ x**2 / 2 + (pooled @ |x|)**2 / 2``.

    The last term is the dual of a tolerance that the constraints share and that is itself a
    variable of the program. It is None when there is no such tolerance.
    """

    l1: FloatArray
    l2: FloatArray
    pooled: FloatArray | None = None

    def value(self, coef: FloatArray) -> float:
        size = np.abs(coef)
        total = self.l1.dot(size) + 0.5 * self.l2.dot(size * size)
        return float(total if self.pooled is None else total + 0.5 * (self.pooled @ size) ** 2)

    def threshold(self, coef: FloatArray) -> FloatArray:
        """How steep the smooth part must be for each coefficient to leave zero."""
        if self.pooled is None:
            return self.l1
        return self.l1 + (self.pooled @ np.abs(coef)) * self.pooled

    def violation(self, coef: FloatArray, gradient: FloatArray) -> FloatArray:
        """Each coefficient's distance from optimality, given the smooth part's gradient."""
        threshold = self.threshold(coef)
        moving = np.abs(gradient + self.l2 * coef + threshold * np.sign(coef))
        return np.where(coef == 0, np.abs(gradient) - threshold, moving)

    def take(self, columns: IntArray) -> "Penalty":
        pooled = None if self.pooled is None else self.pooled[columns]
        return Penalty(self.l1[columns], self.l2[columns], pooled)
