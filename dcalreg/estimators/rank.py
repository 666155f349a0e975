"""Finds the treatments and instruments that the controls, or one another, reproduce."""

from collections.abc import Sequence

import numpy as np

from dcalreg._typing import BoolArray, FloatArray
from dcalreg.errors import DataError
from dcalreg.estimators.setting import Setting
from dcalreg.solvers.span import LARGEST_FACTORISED

# With more controls than this share of the rows, anything is close to a combination of them.
_ROOM = 0.8
# Cross-products resolve no less than this share of a column's standard deviation.
_RESOLVED = 3e-7
_SINGLE_PRECISION = 2.0**-23
_MOST_DECIMALS = 8
# A column recorded in steps wider than these shares of its spread, within the fixed effects and
# overall, was counted rather than rounded.
_COARSEST_WITHIN = 1e-2
_COARSEST = 1e-3


class ReproducedError(DataError):
    """Some regressors depend on one another or on the controls. The last of ``names`` is spare."""

    def __init__(self, names: Sequence[str] = ()) -> None:
        self.names = tuple(names)

    def __str__(self) -> str:
        *others, subject = map(repr, self.names)
        if others:
            subject = f"{', '.join(others)} and {subject}"
        if len(self.names) == 1:
            return (
                f"{subject} can be reproduced from the controls, so no variation is left to "
                "estimate an effect from. Remove the controls that duplicate or determine it."
            )
        return (
            f"{subject} can be reproduced from one another and the controls or fixed effects, so "
            "their effects cannot be told apart. Leave one out as the reference; in an interaction "
            "with a factor, name it, as in C(year, Treatment(2010))."
        )


def sees_every_control(setting: Setting) -> bool:
    """Whether `dependencies` can check against all controls, or only the unpenalised ones."""
    p = setting.features.matrix.shape[1]
    return p <= min(_ROOM * setting.least_squares.n_spare, LARGEST_FACTORISED)


def dependencies(
    setting: Setting,
    observed: FloatArray,
    within: FloatArray,
    kept_by_fits: BoolArray | bool = False,
) -> list[list[int]]:
    """For each regressor that earlier ones and the controls reproduce, those involved, itself last.

    ``observed`` has the regressors as they came, shape (m, n), which shows their precision, and
    ``within`` has them without the fixed effects. Where there are too many controls to check
    against all, ``kept_by_fits`` marks the columns to try besides the unpenalised.
    """
    features, mass = setting.features, setting.features.mass
    columns = features.free | kept_by_fits | sees_every_control(setting)
    if columns.sum() > _ROOM * setting.least_squares.n_spare:
        columns = features.free
    span = features.span_of(columns)
    spread = _spreads(observed, mass)
    noise = rounding_shares(observed, spread, _spreads(within, mass))
    left = span.residuals((within - (within @ mass)[:, None]) / spread[:, None])
    return dependent_columns((left * mass) @ left.T, noise)


def rounding_shares(observed: FloatArray, spread: FloatArray, within: FloatArray) -> FloatArray:
    """For m variables, the share of each one's spread that may be rounding."""
    return np.array([_rounding(*each) for each in zip(observed, spread, within, strict=True)])


def dependent_columns(gram: FloatArray, noise: FloatArray) -> list[list[int]]:
    """As `dependencies`, from the cross-products of what is left of standardised variables."""
    # The inverse of the Cholesky factor of the columns kept so far.
    inverse, found = np.zeros_like(gram), []
    kept: list[int] = []
    for j in range(len(gram)):
        known = inverse[: len(kept), : len(kept)]
        along = known @ gram[j, kept]
        coef = along @ known
        own = np.sqrt(max(gram[j, j] - along @ along, 0.0))
        if own > np.hypot(noise[j], np.linalg.norm(coef * noise[kept])):
            inverse[len(kept), : len(kept) + 1] = np.r_[-coef, 1.0] / own
            kept.append(j)
        else:
            sizes = np.abs(coef) * np.sqrt(gram.diagonal()[kept])
            found.append([k for k, size in zip(kept, sizes, strict=True) if size > 30 * own + 1e-6])
            found[-1].append(j)
    return found


def _spreads(values: FloatArray, mass: FloatArray) -> FloatArray:
    return np.sqrt((values - (values @ mass)[:, None]) ** 2 @ mass)


def _rounding(values: FloatArray, spread: float, spread_within: float) -> float:
    """Twice the error that recording a column may have added, as a share of its spread."""
    if ((values == values.min()) | (values == values.max())).all():
        return _RESOLVED
    sample = np.unique(values[:: max(values.size // 2000, 1)])
    size, single = float(np.abs(values).max()), 0.0
    with np.errstate(over="ignore"):
        if (sample.astype(np.float32) == sample).all() and (size > 2**24 or (sample % 1).any()):
            single = _SINGLE_PRECISION * size
    slack, step = single + 1e-15 * size, 0.0
    for decimals in range(_MOST_DECIMALS, -1, -1):
        if np.abs(sample.round(decimals) - sample).max() <= slack:
            step = 10.0**-decimals
    coarsest = max(_COARSEST_WITHIN * spread_within, _COARSEST * spread)
    return max(_RESOLVED, single / spread, min(2 * step / np.sqrt(12), coarsest) / spread)
