"""Convex losses of a linear index, row by row.

Each returns its value, slope and curvature at once, because they share their costly parts.
"""

from collections.abc import Callable

import numpy as np
from scipy import special

from dcalreg._typing import FloatArray

Derivatives = tuple[FloatArray, FloatArray, FloatArray]
Loss = Callable[[FloatArray, FloatArray], Derivatives]

# A trial step may overshoot. Its loss must then be huge, and still finite.
_LARGEST_EXPONENT = 200.0


def squared_loss(index: FloatArray, response: FloatArray) -> Derivatives:
    residual = index - response
    return 0.5 * residual * residual, residual, np.ones(1)


def logit_loss(index: FloatArray, response: FloatArray) -> Derivatives:
    # In place, since on tall data this is most of a fit's time.
    larger = np.abs(index)
    np.negative(larger, out=larger)
    np.exp(larger, out=larger)
    larger += 1.0
    value = np.log(larger)
    np.reciprocal(larger, out=larger)
    slope = np.maximum(index, 0.0)
    value += slope
    value -= np.multiply(index, response, out=slope)
    curvature = 1.0 - larger
    curvature *= larger
    larger -= 0.5
    np.copysign(larger, index, out=slope)
    slope += 0.5 - response
    return value, slope, curvature


def probit_loss(index: FloatArray, response: FloatArray) -> Derivatives:
    sign = 2 * response - 1
    margin = sign * index
    log_chance = special.log_ndtr(margin)
    mills = np.exp(-0.5 * margin * margin - log_chance) / np.sqrt(2 * np.pi)
    return -log_chance, -sign * mills, np.maximum(mills * (mills + margin), 0.0)


def poisson_loss(index: FloatArray, response: FloatArray) -> Derivatives:
    """Half the deviance, so that it is zero at a perfect fit like the other losses."""
    mean = np.exp(np.minimum(index, _LARGEST_EXPONENT))
    saturated = special.xlogy(response, response) - response
    return mean - response * index + saturated, mean - response, mean
