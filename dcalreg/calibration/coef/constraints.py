"""The constraints of program 9 as smooth functions of the index, with their derivatives."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dcalreg._typing import FloatArray, IntArray
from dcalreg.nuisance.links import Link
from dcalreg.solvers.losses import Derivatives
from dcalreg.solvers.matrix import Matrix

Curve = Callable[[FloatArray], Derivatives]


def link_curve(link: Link, index: FloatArray) -> Derivatives:
    """The identity, logit or probit link, with its first two derivatives."""
    value, slope = link.function(index), link.derivative(index)
    if link.name == "identity":
        return value, slope, np.zeros(index.size)
    return value, slope, slope * (1 - 2 * value if link.name == "logit" else -index)


def weight_curve(link: Link, least_index: float, index: FloatArray) -> Derivatives:
    """The inverse of the chance. It goes on straight below ``least_index``, and so stays finite."""
    inside = np.maximum(index, least_index)
    chance, slope, bend = link_curve(link, inside)
    fall = -slope / chance**2
    curvature = (2 * slope**2 / chance - bend) / chance**2
    return 1 / chance + fall * (index - inside), fall, curvature * (index == inside)


@dataclass(frozen=True)
class Moments:
    """Constraints 9b to 9d: ``|tests' (mass * curve(index)) - target| <= scale * bound``."""

    tests: Matrix
    mass: FloatArray
    target: FloatArray
    scale: FloatArray
    bound: FloatArray
    curve: Curve

    @property
    def limits(self) -> tuple[FloatArray, FloatArray]:
        return -self.bound, self.bound

    def of(self, values: FloatArray) -> FloatArray:
        """The standardised moments of these weights or residuals."""
        return (self.tests.transpose_times(self.mass * values) - self.target) / self.scale

    def values(self, index: FloatArray) -> FloatArray:
        return self.of(self.curve(index)[0])

    def change(self, index: FloatArray, move: FloatArray) -> FloatArray:
        return self.tests.transpose_times(self.mass * self.curve(index)[1] * move) / self.scale

    def gradients(self, index: FloatArray, chosen: IntArray) -> FloatArray:
        tests = self.tests.take_columns(chosen).to_array() / self.scale[chosen]
        return tests.T * (self.mass * self.curve(index)[1])

    def hessian(self, index: FloatArray, multipliers: FloatArray, moves: FloatArray) -> FloatArray:
        combined = self.tests.times(multipliers / self.scale)
        return (moves * (self.mass * self.curve(index)[2] * combined)) @ moves.T


@dataclass(frozen=True)
class LinearMoments:
    """The moments of a treatment's residual, then the further constraints of equation 15.

    With ``fit = treatment - residual`` and means under the moments' mass, these are::

        mean(residual * fit) - tolerance * norm(fit) <= 0
        mean(residual * fit) + tolerance * norm(fit) >= 0
        mean(residual**2) >= least_variance
    """

    moments: Moments
    treatment: FloatArray
    tolerance: float
    least_variance: float

    @property
    def limits(self) -> tuple[FloatArray, FloatArray]:
        lower, upper = self.moments.limits
        return np.r_[lower, -np.inf, 0.0, self.least_variance], np.r_[upper, 0.0, np.inf, np.inf]

    def values(self, index: FloatArray) -> FloatArray:
        mass, residual = self.moments.mass, self.moments.curve(index)[0]
        fit, norm = self._fit(residual)
        product, allowed = mass @ (residual * fit), self.tolerance * norm
        further = [product - allowed, product + allowed, mass @ residual**2]
        return np.concatenate([self.moments.of(residual), further])

    def change(self, index: FloatArray, move: FloatArray) -> FloatArray:
        residual, slope, _ = self.moments.curve(index)
        further = self._by_residual(residual) @ (slope * move)
        return np.concatenate([self.moments.change(index, move), further])

    def gradients(self, index: FloatArray, chosen: IntArray) -> FloatArray:
        count, (residual, slope, _) = self.moments.bound.size, self.moments.curve(index)
        further = self._by_residual(residual)[chosen[chosen >= count] - count] * slope
        return np.vstack([self.moments.gradients(index, chosen[chosen < count]), further])

    def hessian(self, index: FloatArray, multipliers: FloatArray, moves: FloatArray) -> FloatArray:
        mass, (residual, slope, bend) = self.moments.mass, self.moments.curve(index)
        fit, norm = self._fit(residual)
        above, below, variance = further = multipliers[-3:]
        on_norm = self.tolerance * (below - above)
        diagonal = mass * (2 * (variance - above - below) + on_norm / norm) * slope**2
        diagonal += further @ self._by_residual(residual) * bend
        along_fit = moves @ (mass * fit * slope)
        return (
            self.moments.hessian(index, multipliers[:-3], moves)
            + (moves * diagonal) @ moves.T
            - on_norm / norm**3 * np.outer(along_fit, along_fit)
        )

    def _fit(self, residual: FloatArray) -> tuple[FloatArray, float]:
        fit = self.treatment - residual
        # An empty lasso can fit exactly zero, where the norm has no derivative.
        return fit, float(np.sqrt(self.moments.mass @ fit**2 + 1e-14))

    def _by_residual(self, residual: FloatArray) -> FloatArray:
        """The further constraints' gradients in the residual, shape (3, n)."""
        fit, norm = self._fit(residual)
        product, allowed = fit - residual, -self.tolerance * fit / norm
        return self.moments.mass * np.stack([product - allowed, product + allowed, 2 * residual])
