"""The three linear indices through which the controls act in dcalreg's own designs.

They are jointly normal, so a population truth is a three-dimensional integral whatever p is.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy.special import expit

from dcalreg._typing import FloatArray
from dcalreg.simulate.designs.primitives import autoregressive_normal, power_decay

CORRELATION = 0.5
QUADRATURE_NODES = 48
# The best s-term approximation then errs by s**-0.75; the theory needs a rate above 0.5.
APPROXIMATELY_SPARSE_DECAY = 1.25
DENSE_DECAY = 0.5


@dataclass(frozen=True)
class Indices:
    """Standard normal combinations of the controls, by row or by quadrature node.

    Attributes
    ----------
    sparse
        Equal coefficients on the first s controls, or quickly decaying ones on all of them.
    dense
        Coefficients that decay too slowly for any few controls to approximate it.
    first
        The first control.
    """

    sparse: FloatArray
    dense: FloatArray
    first: FloatArray


def draw_controls(n: int, p: int, rng: np.random.Generator) -> FloatArray:
    """Draw the (n, p) controls."""
    return autoregressive_normal(n, p, CORRELATION, rng)


def indices_of(X: FloatArray, s: int | None) -> Indices:
    """Return each row's indices. ``s=None`` makes the sparse index only approximately sparse."""
    coefficients, _ = _coefficients_and_correlation(X.shape[1], s)
    return Indices(*(coefficients @ X.T))


@lru_cache(maxsize=8)
def quadrature(p: int, s: int | None) -> tuple[Indices, FloatArray]:
    """Return Gauss-Hermite nodes and their probabilities, for expectations over the controls."""
    _, correlation = _coefficients_and_correlation(p, s)
    # Not Cholesky: with s = 1 two of the indices coincide.
    variances, axes = np.linalg.eigh(correlation)
    points, masses = hermegauss(QUADRATURE_NODES)
    grid = np.indices((QUADRATURE_NODES,) * 3).reshape(3, -1)
    probability = (masses / masses.sum())[grid].prod(axis=0)
    matters = probability > 1e-14
    nodes = (axes * np.sqrt(variances.clip(0))) @ points[grid[:, matters]]
    return Indices(*nodes), probability[matters]


def sparse_propensity(x: Indices) -> FloatArray:
    """A logit in the sparse index."""
    return expit(0.8 * x.sparse - 0.3)


def dense_propensity(x: Indices) -> FloatArray:
    """A probability between 0.1 and 0.9 that no logit in the controls can match."""
    return 0.1 + 0.8 * expit(1.5 * x.dense + x.sparse**2 + 0.5 * x.sparse * x.first - 1.5)


def dense_surface(x: Indices) -> FloatArray:
    """A regression function that is dense, and curved in the confounders."""
    curvature = 0.5 * (x.sparse**2 - 1) + 0.25 * x.first * x.dense + 1.5 * np.sin(1.5 * x.sparse)
    return x.dense + curvature


def noise_scale(x: Indices) -> FloatArray:
    """A standard deviation that varies with a confounder, and has mean square 1."""
    return np.sqrt(0.5 + 0.5 * x.first**2)


@lru_cache(maxsize=8)
def _coefficients_and_correlation(p: int, s: int | None) -> tuple[FloatArray, FloatArray]:
    position = np.arange(p)
    sparse = power_decay(p, APPROXIMATELY_SPARSE_DECAY) if s is None else position < s
    coefficients = np.array([sparse, power_decay(p, DENSE_DECAY), position == 0])
    # Undo the AR(1) recursion, to write each index in the independent innovations.
    loadings = coefficients.copy()
    for j in range(p - 2, -1, -1):
        loadings[:, j] += CORRELATION * loadings[:, j + 1]
    loadings[:, 1:] *= np.sqrt(1 - CORRELATION**2)
    scale = np.linalg.norm(loadings, axis=1, keepdims=True)
    return coefficients / scale, (loadings / scale) @ (loadings / scale).T
