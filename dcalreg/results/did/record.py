"""What the record of a difference in differences holds besides the overall effect."""

from dataclasses import dataclass

from dcalreg._typing import FloatArray, IntArray
from dcalreg.design.record import Factor, Timing
from dcalreg.inference.distribution import Distribution


@dataclass(frozen=True)
class Aggregation:
    """The k averages of one kind.

    Attributes
    ----------
    events
        Each one's latest period, counted from its cohort's first treated.
    support
        The clusters, or rows, on the thinner side of each one's comparison.
    cohorts
        The position of each one's first cohort among the periods.
    """

    effects: Distribution
    specification: Distribution | None
    events: IntArray
    support: IntArray
    cohorts: IntArray


@dataclass(frozen=True)
class CellRows:
    """One cell's values by row. ``rows`` are positions among the rows in use."""

    rows: IntArray
    arms: Factor
    nuisance: dict[str, FloatArray]
    weights: dict[str, FloatArray]
    propensity: dict[str, FloatArray]


@dataclass(frozen=True)
class Staggered:
    """The layout, and every aggregation. ``shown`` is the one that the record's effects are from.

    ``sizes`` counts each cohort's units, or its rows in cross-sections, in order of adoption.
    """

    time: str
    unit: str | None
    timing: Timing
    periods: tuple[str, ...]
    sizes: tuple[tuple[str, int], ...]
    aggregations: dict[str, Aggregation]
    notes: tuple[str, ...]
    shown: str = "overall"
