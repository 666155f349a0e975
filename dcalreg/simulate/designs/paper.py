"""The four designs of Liu, Wang and Wang (arXiv:2305.04174), section 5 and its appendix."""

import numpy as np
from scipy.interpolate import BSpline
from scipy.special import expit

from dcalreg._typing import FloatArray
from dcalreg.simulate.designs.primitives import autoregressive_normal, bernoulli, power_decay
from dcalreg.simulate.designs.sample import Sample, sample_means

CORRELATION = 0.9
SPLINE_DF = 100


def sparse_propensity(
    n: int, p: int, s: int, rng: np.random.Generator, *, random_signs: bool = False
) -> Sample:
    """Case I: a sparse logit propensity and a dense, nonlinear outcome."""
    X = autoregressive_normal(n, p, CORRELATION, rng)
    gamma = _unit(rng.uniform(1, 2, s))
    if random_signs:
        gamma *= rng.choice([-1.0, 1.0], s)
    x1, x2, x3, x4, x5 = X[:, :5].T
    transformed = (
        spline_combination(x1, power_decay(SPLINE_DF, 1))
        + _standardise(2 * expit(x2))
        - _standardise(np.exp(x3 / 2)) / 2
        + _standardise(x4 * expit(-x3)) / 3
        - _standardise(x4 * x5 / 10) / 4
    )
    outcome0 = 1 / (np.abs(transformed) + 0.05) + X @ _unit(power_decay(p, 1))
    return _observe(X, expit(X[:, :s] @ gamma), outcome0, -1.0, {}, rng)


def sparse_outcome(
    n: int, p: int, s: int, rng: np.random.Generator, *, random_signs: bool = False
) -> Sample:
    """Case II: a sparse linear outcome and a dense, nonlinear propensity."""
    X = autoregressive_normal(n, p, CORRELATION, rng)
    beta = _unit(rng.uniform(1, 2, s))
    if random_signs:
        gamma = _unit(power_decay(p, 0.5)) * rng.choice([-1.0, 1.0], p)
    else:
        gamma = 2 * _unit(power_decay(p, 1))
    x1, x2, x3, x4 = X[:, :4].T
    # The paper's text omits the standardising, but its tables and its authors' example need it.
    transformed = (
        _standardise(np.exp(x1 / 2))
        - _standardise(10 + x2 * expit(-x1)) / 2
        + _standardise((0.05 * x1 * x3 + 0.6) ** 2) / 4
        - _standardise((x2 + x4 + 10) ** 2) / 8
    )
    propensity = np.clip(expit(transformed + X @ gamma), 0.05, 0.95)
    return _observe(X, propensity, X[:, :s] @ beta - 1, 2.0, {"mean0": -1.0, "mean1": 1.0}, rng)


def spline_combination(x: FloatArray, coefficients: FloatArray) -> FloatArray:
    """Return R's ``bs(x, df = length(coefficients)) %*% coefficients``."""
    degree = 3
    breaks = np.quantile(x, np.linspace(0, 1, len(coefficients) - degree + 2))
    knots = np.pad(breaks, degree, mode="edge")
    # Without an intercept, R leaves out the first basis function.
    return BSpline(knots, np.r_[0.0, coefficients], degree)(x)


def _observe(
    X: FloatArray,
    propensity: FloatArray,
    outcome0: FloatArray,
    effect: float,
    population_means: dict[str, float],
    rng: np.random.Generator,
) -> Sample:
    t = bernoulli(propensity, rng)
    outcome1 = outcome0 + effect
    return Sample(
        y=outcome0 + effect * t + rng.standard_normal(len(t)),
        t=t,
        X=X,
        truth={"ate": effect, "att": effect} | population_means | sample_means(outcome0, outcome1),
        oracle={"propensity": propensity, "outcome0": outcome0, "outcome1": outcome1},
    )


def _unit(vector: FloatArray) -> FloatArray:
    return vector / np.linalg.norm(vector)


def _standardise(column: FloatArray) -> FloatArray:
    return (column - column.mean()) / column.std(ddof=1)
