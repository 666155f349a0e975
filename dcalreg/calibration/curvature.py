"""Smooth functions of the propensity, and how much of the outcome's residual they explain.

Balancing the controls removes the bias that is linear in them. When the outcome model is wrong,
most of what remains comes from curvature along the propensity index. On wide data that index is
noisy, so the products of the main confounders join in.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from dcalreg._typing import FloatArray, IntArray
from dcalreg.calibration.confounders import Confounders, unit_block
from dcalreg.nuisance.features import Features
from dcalreg.solvers.matrix import DenseMatrix

# Bumps one standard deviation wide, out to where a normal variable has 1% of its mass left.
_CENTRES = np.linspace(-2.5, 2.5, 12)[:, None]
_SIGNAL_GRID = np.r_[0.0, np.logspace(-4, 1, 61)][:, None]
_FEWEST_ROWS = 20
_MOST_LEVERAGE = 0.5
# A lasso follows a curve's slope within the arm, and carries it beyond. But it shrinks that slope,
# and shares it with the other arms, so this much of it is taken to be in the fit.
_SLOPE_IN_FIT = 0.5


@dataclass(frozen=True)
class Curvature:
    """Functions of shape (k, n), with mean 0 and total variance 1 over the target rows.

    ``signals`` has, for each outcome, the empirical-Bayes variance of their coefficients as a
    share of the variance of its noise. ``design_effect`` is how many rows, given the clusters, say
    as much about the functions as one independent row would.
    """

    functions: FloatArray
    signals: FloatArray
    design_effect: float


def find_curvature(
    features: Features,
    chance: FloatArray,
    rows: IntArray,
    target_mass: FloatArray,
    residuals: FloatArray,
    confounders: Confounders | None = None,
) -> Curvature | None:
    """The curvature in an arm's residuals, shape (outcomes, arm rows); None if they show none."""
    weights, index = features.weights, special.logit(np.clip(chance, 1e-9, 1 - 1e-9))
    # Odds relative to the arm's share keep the scale informative for a rare arm too.
    position = special.expit(index - special.logit(weights[rows].sum() / weights.sum()))
    position -= target_mass @ position
    spread = np.sqrt(target_mass @ position**2)
    if spread < 0.01 or rows.size < _FEWEST_ROWS:
        return None
    # In place, since on tall data these arrays would set the peak of memory.
    bumps = np.clip(position / spread, -2.5, 2.5) - _CENTRES
    np.exp(np.negative(np.square(bumps, out=bumps), out=bumps), out=bumps)
    root = np.sqrt(weights[rows] / weights[rows].mean())
    if confounders is not None:
        bumps = np.vstack([unit_block(bumps, target_mass), confounders.products])
        lines = np.vstack([np.ones(index.size), index, confounders.lines])
        slopes = np.linalg.lstsq((lines[:, rows] * root).T, (bumps[:, rows] * root).T, 1e-6)[0]
        bumps -= _SLOPE_IN_FIT * slopes.T @ lines
    bumps -= (bumps @ target_mass)[:, None]
    variances, axes = np.linalg.eigh(DenseMatrix(bumps).gram(target_mass, np.arange(len(bumps))))
    functions = (axes[:, variances > 1e-3 * variances[-1]].T / np.sqrt(variances.sum())) @ bumps
    del bumps

    # A straight line in the index is balanced with the controls, so it is no evidence.
    line, _ = np.linalg.qr(np.array([root, root * index[rows]]).T)
    curves, noise = functions.take(rows, axis=1), residuals.copy()
    for row in (*curves, *noise):
        row *= root
        row -= line @ (row @ line)
    effect = 1.0
    if features.clusters:
        terms = np.zeros_like(functions)
        terms[:, rows] = curves * noise[0]
        effect = features.design_effect(terms)
    if rows.size < _FEWEST_ROWS * effect:
        return None
    signals = np.array([_signal(curves, outcome, effect) for outcome in noise])
    return Curvature(functions, signals, effect) if signals.any() else None


def fit_curvature(
    curvature: Curvature, rows: IntArray, weights: FloatArray, residuals: FloatArray, price: float
) -> tuple[FloatArray, FloatArray]:
    """The ridge regression that balancing these functions amounts to.

    Returns its fit on all rows, and its leave-one-out residuals on the arm's rows.
    """
    design = np.vstack([np.ones(curvature.functions.shape[1]), curvature.functions])
    seen = design[:, rows]
    weighted = seen * (weights / weights.mean())
    effect = curvature.design_effect
    ridge = np.r_[0.0, np.full(len(seen) - 1, effect / (price * curvature.signals.max()))]
    smoother = np.linalg.solve(weighted @ seen.T + np.diag(ridge), weighted)
    fitted = residuals @ smoother.T @ design
    own = (smoother * seen).sum(axis=0)
    # A row's cluster leaves with it. The cap is for clusters that are less alike than the average.
    leverage = np.maximum(own, np.minimum(own * effect, _MOST_LEVERAGE))
    return fitted, (residuals - fitted[:, rows]) / (1 - leverage)


def _signal(curves: FloatArray, noise: FloatArray, design_effect: float) -> float:
    """Maximise the restricted likelihood of a random-coefficient regression."""
    total = noise @ noise
    if total == 0:
        return 0.0
    sizes, axes = np.linalg.eigh(curves @ curves.T)
    shrunk = _SIGNAL_GRID * np.maximum(sizes, 0.0) / design_effect
    explained = (_SIGNAL_GRID * (axes.T @ (curves @ noise)) ** 2 / (1 + shrunk)).sum(axis=1)
    left = np.maximum(1 - explained / (total * design_effect), 1e-12)
    deviance = (noise.size / design_effect - 2) * np.log(left) + np.log1p(shrunk).sum(axis=1)
    # A tie, as when the propensity takes only two values, must not be broken by rounding.
    return float(_SIGNAL_GRID[np.argmax(deviance <= deviance.min() + 1e-7), 0])
