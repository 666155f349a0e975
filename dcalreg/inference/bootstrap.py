"""Joint intervals and Romano-Wolf p-values, by the Gaussian multiplier bootstrap.

Summing influence values (or their cluster totals) times independent standard normal multipliers
gives exactly a normal vector with the estimated covariance. So the draws are taken from that
distribution directly: the cost does not grow with the rows, and two-way clusters need no
special case. Under ``use_t`` each draw is divided by a chi variable, to make it multivariate t.
"""

from collections.abc import Iterator
from numbers import Integral

import numpy as np

from dcalreg._typing import FloatArray
from dcalreg.errors import OptionError
from dcalreg.inference.distribution import Distribution

_FEWEST_DRAWS, _MOST_DRAWS = 100, 1_000_000
# Draws are made in blocks of this many numbers, so that many effects take no more memory than few.
_BLOCK_ENTRIES = 2**19


def joint_critical_value(effects: Distribution, alpha: float, n_boot: int, seed: int) -> float:
    """The ``1 - alpha`` quantile of the largest absolute t statistic."""
    _check_options(n_boot, seed)
    if _MOST_DRAWS * alpha < 10:
        raise OptionError(
            f"Joint intervals need alpha={10 / _MOST_DRAWS:g} or more, not alpha={alpha}. For a "
            "smaller one, divide it by the number of effects and leave out joint=True (Bonferroni)."
        )
    if n_boot * alpha < 10:
        raise OptionError(
            f"n_boot={n_boot} draws are too few for alpha={alpha}. "
            f"Use n_boot={int(np.ceil(10 / alpha))} or more."
        )
    largest = np.concatenate(
        [draws.max(axis=1) for draws in _absolute_draws(effects, n_boot, seed)]
    )
    # The exact quantile lies between the pointwise and Sidak values; only noise is cut off.
    sidak = -np.expm1(np.log1p(-alpha) / len(effects.params))
    pointwise, independent = effects.critical_value(alpha / 2), effects.critical_value(sidak / 2)
    return float(np.clip(np.quantile(largest, 1 - alpha), pointwise, independent))


def romano_wolf_pvalues(effects: Distribution, n_boot: int, seed: int) -> FloatArray:
    """Step-down p-values that control the chance of any false rejection."""
    _check_options(n_boot, seed)
    observed = np.abs(effects.statistics)
    tested = np.flatnonzero(~np.isnan(observed))
    weakest_first = tested[np.argsort(observed[tested], kind="stable")]
    exceeded = np.zeros(len(tested))
    for draws in _absolute_draws(effects, n_boot, seed):
        largest = np.maximum.accumulate(draws[:, weakest_first], axis=1)
        exceeded += (largest >= observed[weakest_first]).sum(axis=0)
    simulated = (1 + exceeded) / (1 + n_boot)
    # The same exact bounds as above, which also resolve p-values smaller than 1 / n_boot.
    single = effects.pvalues[weakest_first]
    with np.errstate(divide="ignore"):
        sidak = -np.expm1(np.arange(1, len(tested) + 1) * np.log1p(-single))
    stepwise = np.clip(simulated, single, np.maximum(single, sidak))
    adjusted = np.full(len(observed), np.nan)
    adjusted[weakest_first[::-1]] = np.maximum.accumulate(stepwise[::-1])
    return adjusted


def _check_options(n_boot: int, seed: int) -> None:
    if not isinstance(n_boot, Integral) or not _FEWEST_DRAWS <= n_boot <= _MOST_DRAWS:
        raise OptionError(
            f"n_boot must be an integer from {_FEWEST_DRAWS} to {_MOST_DRAWS:,}, not {n_boot!r}."
        )
    if not isinstance(seed, Integral) or seed < 0:
        raise OptionError(f"random_state must be a non-negative integer or None, not {seed!r}.")


def _absolute_draws(effects: Distribution, n_boot: int, seed: int) -> Iterator[FloatArray]:
    """Absolute t statistics under the null, a block of draws at a time."""
    scale = np.where(effects.errors > 0, effects.errors, 1.0)
    spectrum, basis = np.linalg.eigh(effects.covariance / np.outer(scale, scale))
    # The symmetric root is unique, so the draws do not depend on the signs that LAPACK picks.
    root = (basis * np.sqrt(np.maximum(spectrum, 0.0))) @ basis.T
    step = max(_BLOCK_ENTRIES // len(scale), 1)
    shapes = [(min(step, n_boot - start), len(scale)) for start in range(0, n_boot, step)]
    normal, chi = np.random.default_rng(seed), np.random.default_rng(seed)
    if effects.use_t:
        # The chi variables follow all the normal ones in the seed's stream, whatever the blocks.
        for shape in shapes:
            chi.standard_normal(shape)
    for shape in shapes:
        draws = np.abs(normal.standard_normal(shape) @ root)
        if effects.use_t:
            draws /= np.sqrt(chi.chisquare(effects.df_resid, (shape[0], 1)) / effects.df_resid)
        yield draws
