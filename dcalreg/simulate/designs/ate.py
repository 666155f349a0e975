"""Designs with one binary treatment that is unconfounded given the controls."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.special import expit

from dcalreg._typing import FloatArray
from dcalreg.simulate.designs import indices
from dcalreg.simulate.designs.indices import Indices
from dcalreg.simulate.designs.primitives import bernoulli
from dcalreg.simulate.designs.sample import Sample, sample_means

Arms = tuple[FloatArray, FloatArray]


@dataclass(frozen=True)
class ATEDesign:
    """A propensity, the mean outcome in each arm, and the outcome's distribution."""

    propensity: Callable[[Indices], FloatArray]
    outcomes: Callable[[Indices], Arms]
    family: Literal["gaussian", "binomial", "poisson"] = "gaussian"

    def __call__(self, n: int, p: int, s: int | None, rng: np.random.Generator) -> Sample:
        X = indices.draw_controls(n, p, rng)
        x = indices.indices_of(X, s)
        propensity = self.propensity(x)
        outcome0, outcome1 = self.outcomes(x)
        t = bernoulli(propensity, rng)
        mean = np.where(t == 1, outcome1, outcome0)
        if self.family == "binomial":
            y = bernoulli(mean, rng)
        elif self.family == "poisson":
            y = rng.poisson(mean).astype(float)
        else:
            y = mean + (0.8 + 0.4 * t) * indices.noise_scale(x) * rng.standard_normal(n)
        return Sample(
            y=y,
            t=t,
            X=X,
            truth=self.population_truth(p, s) | sample_means(outcome0, outcome1),
            oracle={"propensity": propensity, "outcome0": outcome0, "outcome1": outcome1},
        )

    def population_truth(self, p: int, s: int | None) -> dict[str, float]:
        """Integrate the potential outcomes over the controls."""
        x, probability = indices.quadrature(p, s)
        outcome0, outcome1 = self.outcomes(x)
        effect = outcome1 - outcome0
        return {
            "mean0": float(probability @ outcome0),
            "mean1": float(probability @ outcome1),
            "ate": float(probability @ effect),
            "att": float(np.average(effect, weights=probability * self.propensity(x))),
        }


def sparse_linear(x: Indices) -> Arms:
    return x.sparse, x.sparse + 1 + 0.5 * x.first


def strong_sparse_linear(x: Indices) -> Arms:
    return 2 * x.sparse, 2 * x.sparse + 1


def confounding_propensity(x: Indices) -> FloatArray:
    """Dense and not a logit, and led by the controls that drive `strong_sparse_linear`."""
    return 0.05 + 0.9 * expit(1.5 * x.sparse + 0.75 * x.dense)


def sparse_logit(x: Indices) -> Arms:
    index0, index1 = sparse_linear(x)
    return expit(index0 - 0.5), expit(index1 - 0.5)


def sparse_loglinear(x: Indices) -> Arms:
    index0, index1 = sparse_linear(x)
    return np.exp(0.5 + 0.4 * index0), np.exp(0.5 + 0.4 * index1)


def dense_continuous(x: Indices) -> Arms:
    untreated = indices.dense_surface(x)
    return untreated, untreated + 0.5 * x.first + x.sparse**2


def dense_probability(x: Indices) -> Arms:
    index0, index1 = _opposite_curves(x)
    return expit(index0), expit(index1)


def dense_rate(x: Indices) -> Arms:
    probability0, probability1 = dense_probability(x)
    return 0.5 + 4 * probability0, 0.5 + 5 * probability1


def selection_on_gains(x: Indices) -> Arms:
    """Those likeliest to be treated gain most, which sets the ATT far from the ATE."""
    untreated = indices.dense_surface(x)
    return untreated, untreated + 1 + 2 * x.sparse


def curved_propensity(x: Indices) -> FloatArray:
    """A propensity that is even in the first control, so a linear index cannot see it."""
    return 0.1 + 0.8 * expit(0.5 * x.sparse - 1.5 * np.cos(1.5 * x.first) + 0.5)


def curved_outcomes(x: Indices) -> Arms:
    untreated = 0.5 * x.sparse + 2 * np.tanh(x.first**2)
    return untreated, untreated + 1 + 0.5 * np.sin(x.first)


def _opposite_curves(x: Indices) -> Arms:
    # Were the arms to bend alike, a GLM's two biases would cancel in the effect.
    bend = 2 * np.cos(1.2 * x.sparse)
    return x.dense + bend - 1.5, x.dense - bend + 1
