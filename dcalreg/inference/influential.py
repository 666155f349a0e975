"""Whether a few rows or clusters carry an estimate, so that its standard error cannot be trusted.

A sandwich variance is a sum over rows or clusters, and is only as good as the number of terms that
count in it. That number is the inverse of the sum of their squared shares.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from dcalreg._typing import FloatArray, IntArray

# With fewer than this many, 95% intervals cover under 90%; the second is for errors that allow for
# leverage, or that pool all residuals.
_FEWEST = 8.0
_FEWEST_IF_ADJUSTED = 3.0
# Equal leverage gives as many as there are, and a normal treatment a third as many.
_UNEVEN = 0.25
_LARGEST_SHARE = 0.8
_FEWEST_EVENTS = 3.0
_MANY_EVENTS = 10.0
_NAMED = 5


@dataclass(frozen=True)
class Units:
    """Rows or clusters: each row's code, what they are called, and the label of a code."""

    codes: IntArray
    plural: str
    label: Callable[[int], str]


@dataclass(frozen=True)
class Concentration:
    """What carries an estimate, in words, and the rows of the unit that carries the most."""

    finding: str
    rows: IntArray


def find_concentration(
    units: Units,
    pulls: FloatArray,
    influence: FloatArray,
    residuals: FloatArray,
    outcome: FloatArray,
    adjusted: bool,
) -> Concentration | None:
    """``pulls`` is what the estimate multiplies each row's outcome by. All have shape (n,)."""
    if not influence.any() or not pulls.any():
        return None
    pulls, influence = pulls / np.abs(pulls).max(), influence / np.abs(influence).max()
    leverage = leverage_shares(units.codes, pulls, residuals)
    count, total = 1 / (leverage @ leverage), np.count_nonzero(np.bincount(units.codes))

    def found(shares: FloatArray, finding: str) -> Concentration:
        order = np.argsort(-shares, kind="stable")[:_NAMED]
        order = order[shares[order] > shares.max() / 4]
        names = ", ".join(units.label(code) for code in order)
        return Concentration(
            finding.replace("{share}", f"{shares[order].sum():.0%}") + f": {names}",
            np.flatnonzero(units.codes == order[0]),
        )

    if count < min(_FEWEST_IF_ADJUSTED if adjusted else _FEWEST, _UNEVEN * total):
        return found(
            leverage,
            f"rests in effect on {count:.1f} of the {total:,} {units.plural}. These have {{share}} "
            "of the leverage",
        )
    variance = np.bincount(units.codes, influence) ** 2
    if variance.max() > _LARGEST_SHARE * variance.sum() and total >= 1 / _UNEVEN**2:
        return found(
            variance / variance.sum(),
            f"owes {{share}} of its variance to one of the {total:,} {units.plural}",
        )
    for side, events in _events(pulls, outcome):
        spread = np.bincount(units.codes, side**2)
        size = spread.sum() ** 2 / (spread @ spread)
        happened = np.bincount(units.codes, events * (side != 0)) > 0
        number = size * (spread @ happened) / spread.sum()
        # Few events matter if they are rare there, and not just because the side is small.
        # Where far more were to be expected, their absence is the finding.
        if number < min(_FEWEST_EVENTS, _UNEVEN * size) and size * events.mean() < _MANY_EVENTS:
            usual = outcome[~events][0]
            return Concentration(
                f"rests on few events: on one side of its comparison, the outcome differs from "
                f"{usual:g} in about {number:.0f} of the {size:.0f} {units.plural} that count",
                np.empty(0, dtype=np.intp),
            )
    return None


def leverage_shares(codes: IntArray, pulls: FloatArray, residuals: FloatArray) -> FloatArray:
    """Each unit's share of the variance, were all residuals of one size and alike in clusters."""
    alike, pulls = _correlation_within(codes, residuals), pulls / np.abs(pulls).max()
    shares = (1 - alike) * np.bincount(codes, pulls**2) + alike * np.bincount(codes, pulls) ** 2
    return shares / shares.sum()


def _correlation_within(codes: IntArray, residuals: FloatArray) -> float:
    """The correlation of two residuals in a cluster, with every cluster counting the same."""
    sizes = np.bincount(codes)
    paired = sizes > 1
    if not paired.any() or not residuals.any():
        return 0.0
    scaled = residuals / np.abs(residuals).max()
    sums, squares = np.bincount(codes, scaled)[paired], np.bincount(codes, scaled**2)[paired]
    products = (sums**2 - squares) / (sizes * (sizes - 1))[paired]
    return float(np.clip(products.sum() / max((squares / sizes[paired]).sum(), 1e-300), 0, 0.99))


def _events(pulls: FloatArray, outcome: FloatArray) -> Iterator[tuple[FloatArray, np.ndarray]]:
    """For an outcome that is mostly at its least or greatest, each side's pulls and the events."""
    for usual in (outcome.min(), outcome.max()):
        events = outcome != usual
        if events.mean() <= 0.5:
            sides = np.maximum(pulls, 0), np.minimum(pulls, 0)
            # A side with little pull, as the other arm has in one arm's mean, adds little noise.
            yield from ((side, events) for side in sides if side @ side > 0.2 * pulls @ pulls)
