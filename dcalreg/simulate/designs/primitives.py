"""Random building blocks of the designs."""

import numpy as np

from dcalreg._typing import FloatArray


def autoregressive_normal(
    n: int, p: int, correlation: float, rng: np.random.Generator
) -> FloatArray:
    """Draw n standard normal rows whose columns i and j correlate as ``correlation**|i - j|``."""
    columns = rng.standard_normal((p, n))
    columns[1:] *= np.sqrt(1 - correlation**2)
    for j in range(1, p):
        columns[j] += correlation * columns[j - 1]
    return columns.T


def bernoulli(probability: FloatArray, rng: np.random.Generator) -> FloatArray:
    """Draw one 0/1 float for each probability."""
    return (rng.random(len(probability)) < probability).astype(float)


def power_decay(p: int, exponent: float) -> FloatArray:
    """Return ``j**-exponent`` for j = 1, ..., p."""
    return np.arange(1.0, p + 1) ** -exponent
