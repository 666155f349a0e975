"""Joint intervals and Romano-Wolf p-values, by the Gaussian multiplier bootstrap.

Summing influence values (or their cluster totals) times independent standard normal multipliers
gives exactly a normal vector with the estimated covariance. So the draws are taken from that
distribution directly: the cost does not grow with the rows, and two-way clusters need no
special case. Under ``use_t`` each draw is divided by a chi variable, to make it multivariate t.
"""

from numbers import Integral

import numpy as np

from dcalreg._typing import FloatArray
from dcalreg.errors import OptionError
from dcalreg.inference.distribution import Distribution

_FEWEST_DRAWS = 100


def joint_critical_value(effects: Distribution, alpha: float, n_boot: int, seed: int) -> float:
    """The ``1 - alpha`` quantile of the largest absolute t statistic."""
    largest = _absolute_draws(effects, n_boot, seed).max(axis=1)
    if n_boot * alpha < 10:
        raise OptionError(
            f"n_boot={n_boot} draws are too few for alpha={alpha}. "
            f"Use n_boot={int(np.ceil(10 / alpha))} or more."
        )
    # The exact quantile lies between the pointwise and Sidak values; only noise is cut off.
    sidak = -np.expm1(np.log1p(-alpha) / len(effects.params))
    pointwise, independent = effects.critical_value(alpha / 2), effects.critical_value(sidak / 2)
    return float(np.clip(np.quantile(largest, 1 - alpha), pointwise, independent))


def romano_wolf_pvalues(effects: Distribution, n_boot: int, seed: int) -> FloatArray:
    """Step-down p-values that control the chance of any false rejection."""
    observed = np.abs(effects.statistics)
    tested = np.flatnonzero(~np.isnan(observed))
    weakest_first = tested[np.argsort(observed[tested], kind="stable")]
    draws = _absolute_draws(effects, n_boot, seed)[:, weakest_first]
    exceeded = np.maximum.accumulate(draws, axis=1) >= observed[weakest_first]
    simulated = (1 + exceeded.sum(axis=0)) / (1 + n_boot)
    # The same exact bounds as above, which also resolve p-values smaller than 1 / n_boot.
    single = effects.pvalues[weakest_first]
    with np.errstate(divide="ignore"):
        sidak = -np.expm1(np.arange(1, len(tested) + 1) * np.log1p(-single))
    stepwise = np.clip(simulated, single, np.maximum(single, sidak))
    adjusted = np.full(len(observed), np.nan)
    adjusted[weakest_first[::-1]] = np.maximum.accumulate(stepwise[::-1])
    return adjusted


def _absolute_draws(effects: Distribution, n_boot: int, seed: int) -> FloatArray:
    if not isinstance(n_boot, Integral) or n_boot < _FEWEST_DRAWS:
        raise OptionError(f"n_boot must be an integer of at least {_FEWEST_DRAWS}, not {n_boot!r}.")
    if not isinstance(seed, Integral) or seed < 0:
        raise OptionError(f"random_state must be a non-negative integer or None, not {seed!r}.")
    scale = np.where(effects.errors > 0, effects.errors, 1.0)
    spectrum, basis = np.linalg.eigh(effects.covariance / np.outer(scale, scale))
    # The symmetric root is unique, so the draws do not depend on the signs that LAPACK picks.
    root = (basis * np.sqrt(np.maximum(spectrum, 0.0))) @ basis.T
    rng = np.random.default_rng(seed)
    draws = np.abs(rng.standard_normal((n_boot, len(scale))) @ root)
    if effects.use_t:
        draws /= np.sqrt(rng.chisquare(effects.df_resid, (n_boot, 1)) / effects.df_resid)
    return draws
