"""The generalised linear models that the initial fits use."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from dcalreg._typing import FloatArray
from dcalreg.solvers import losses


@dataclass(frozen=True)
class Link:
    """A mean function of the index, with its inverse, its derivative and its likelihood.

    These act on ``(response - origin) / unit``, which lets a logit serve any two values.
    """

    name: str
    function: Callable[[FloatArray], FloatArray]
    inverse: Callable[[FloatArray], FloatArray]
    derivative: Callable[[FloatArray], FloatArray]
    loss: losses.Loss
    metric: str
    origin: float = 0.0
    unit: float = 1.0

    def mean(self, index: FloatArray) -> FloatArray:
        return self.origin + self.unit * self.function(index)

    def index(self, mean: FloatArray) -> FloatArray:
        """The inverse, kept finite where a prediction lies on the edge of the link's range."""
        if self.name == "identity":
            return mean
        top = np.inf if self.name == "log" else 1 - 1e-12
        return self.inverse(np.clip(self.rescaled(mean), 1e-12, top))

    def rescaled(self, response: FloatArray) -> FloatArray:
        return (response - self.origin) / self.unit

    def slope_at(self, mean: FloatArray) -> FloatArray:
        """The derivative where the link takes these values, so that any learner's fit has one."""
        if self.name == "logit":
            chance = np.clip(self.rescaled(mean), 1e-12, 1 - 1e-12)
            return chance * (1 - chance)
        return self.derivative(self.index(mean))

    def score(self, mean: FloatArray, response: FloatArray, weights: FloatArray) -> float:
        """How badly these predictions fit, in the measure that ``metric`` names."""
        values = self.loss(self.index(mean), self.rescaled(response))[0]
        average = float(np.average(values, weights=weights))
        return {"identity": np.sqrt(2 * abs(average)), "log": 2 * average}.get(self.name, average)


def _same(values: FloatArray) -> FloatArray:
    return values


def _logistic_density(index: FloatArray) -> FloatArray:
    return special.expit(index) * special.expit(-index)


def _normal_density(index: FloatArray) -> FloatArray:
    return np.exp(-0.5 * index**2) / np.sqrt(2 * np.pi)


def _exp(index: FloatArray) -> FloatArray:
    return np.exp(np.minimum(index, 200.0))


IDENTITY = Link("identity", _same, _same, np.ones_like, losses.squared_loss, "RMSE")
LOGIT = Link(
    "logit", special.expit, special.logit, _logistic_density, losses.logit_loss, "log loss"
)
PROBIT = Link(
    "probit", special.ndtr, special.ndtri, _normal_density, losses.probit_loss, "log loss"
)
LOG = Link("log", _exp, np.log, _exp, losses.poisson_loss, "Poisson deviance")

LINKS = {"logit": LOGIT, "probit": PROBIT, "identity": IDENTITY}
FAMILIES = {"gaussian": IDENTITY, "binomial": LOGIT, "poisson": LOG}
