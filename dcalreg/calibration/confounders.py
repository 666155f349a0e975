"""The few controls that most set an arm apart, which wide data must balance before the rest.

With many controls a row, most imbalance is chance in controls that do not matter, and removing it
only costs variance. The bias comes from these few: from the lasso's shrinkage of their slopes,
and from curves in them. They are chosen without the outcome.
"""

from dataclasses import dataclass

import numpy as np

from dcalreg._typing import BoolArray, FloatArray
from dcalreg.nuisance.features import Features

_MOST = 12
# Products of larger standardised values would rest on a row or two.
_CLIP = 3.0
# A lasso shrinks each slope that it keeps by about sqrt(2 log p / n) standard deviations of the
# noise. The errors allow for this many such slopes.
_SHRUNK_SLOPES = 5
# Balance in them is bought at this share of the curvature's price, since the outcome's fit has
# already removed most of their effect.
LINE_PRICE = 0.3
# What is left of the price of balance in all the other controls.
REST_PRICE = 0.04


@dataclass(frozen=True)
class Confounders:
    """Those controls, and their squares and products, of shapes (k, n) and (k (k + 1) / 2, n).

    Each block has mean 0 and total variance 1 over the target rows, shared out by how clearly a
    control sets the arm apart. ``signal`` is the variance of the errors in the slopes of ``lines``,
    as a share of the outcome's noise.
    """

    lines: FloatArray
    products: FloatArray
    signal: float


def find_confounders(
    features: Features, members: BoolArray, target_mass: FloatArray
) -> Confounders | None:
    """None if no control stands out, or those that do are constant over the target."""
    contrast = features.mass * members / (features.mass @ members) - target_mass
    gaps = features.matrix.transpose_times(contrast) ** 2 * ~features.local
    # Measuring from the best control left out means that a tie is never broken by column order.
    cutoff = np.sort(gaps)[-_MOST - 1] if gaps.size > _MOST else 0.0
    columns = np.flatnonzero(gaps > cutoff * (1 + 1e-9) + 1e-18)
    if not columns.size:
        return None
    values = features.matrix.take_columns(columns).to_array().T
    values = values - (values @ target_mass)[:, None]
    if (values**2 @ target_mass).max() < 1e-9:
        return None
    sizes = np.sqrt(gaps[columns] - cutoff)[:, None]
    clipped = np.clip(values, -_CLIP, _CLIP) * sizes / sizes.max()
    first, second = np.triu_indices(columns.size)
    products = clipped[first] * clipped[second] * np.where(first == second, 1, np.sqrt(2))[:, None]
    return Confounders(
        unit_block(values * sizes / sizes.max(), target_mass),
        unit_block(products, target_mass),
        _SHRUNK_SLOPES * 2 * np.log(gaps.size) / features.effective_rows,
    )


def unit_block(functions: FloatArray, mass: FloatArray) -> FloatArray:
    """Functions (k, n) with mean 0 and total variance 1, or all zero if they do not vary."""
    centred = functions - (functions @ mass)[:, None]
    total = (centred**2 @ mass).sum()
    return centred / np.sqrt(total) if total > 1e-12 else np.zeros_like(centred)
