"""The generalised linear models that the initial fits use."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from dcalreg._typing import FloatArray
from dcalreg.solvers import losses


@dataclass(frozen=True)
class Link:
    """A mean function of the index, with its inverse, its derivative and its likelihood."""

    name: str
    mean: Callable[[FloatArray], FloatArray]
    index: Callable[[FloatArray], FloatArray]
    derivative: Callable[[FloatArray], FloatArray]
    loss: losses.Loss
    metric: str

    def slope_at(self, mean: FloatArray) -> FloatArray:
        """The derivative where the link takes these values, so that any learner's fit has one."""
        if self.name == "identity":
            return np.ones_like(mean)
        inside = np.clip(mean, 1e-12, np.inf if self.name == "log" else 1 - 1e-12)
        return self.derivative(self.index(inside))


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
