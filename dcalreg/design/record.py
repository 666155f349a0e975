"""What the rest of the package sees of the user's data."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from dcalreg._typing import BoolArray, FloatArray, IntArray
from dcalreg.design.limits import check_size


@dataclass(frozen=True)
class Columns:
    """Named float64 columns; ``values`` has shape (n, len(names))."""

    names: tuple[str, ...]
    values: FloatArray


@dataclass(frozen=True)
class Instruments:
    """Named columns too, which are stored sparse if they are many dummies."""

    names: tuple[str, ...]
    values: FloatArray | sparse.csc_array

    def dense(self) -> Columns:
        values = self.values
        check_size("The instruments", *values.shape)
        return Columns(self.names, values if isinstance(values, np.ndarray) else values.toarray())


@dataclass(frozen=True)
class Factor:
    """A grouping of the rows. ``codes`` index ``levels``, and every level occurs."""

    name: str
    codes: IntArray
    levels: tuple[str, ...]


@dataclass(frozen=True)
class Timing:
    """The options of `DCalDiD` that say what is compared with what."""

    comparison: str = "never"
    anticipation: int = 0
    base_period: str = "varying"


@dataclass(frozen=True)
class Cell:
    """One cohort in one period, against a base period. All three are positions among the periods.

    In a panel, ``rows`` and ``base_rows`` are the same units' in the two periods, and ``arms`` is
    1 for the cohort and 0 for its comparison. In cross-sections, ``rows`` covers both periods, and
    ``arms`` is 0 and 1 for the cohort in the period and the base, and 2 and 3 for its comparison.
    """

    cohort: int
    period: int
    base: int
    rows: IntArray
    base_rows: IntArray | None
    arms: IntArray

    @property
    def in_cohort(self) -> BoolArray:
        return self.arms < 2 if self.base_rows is None else self.arms == 1


@dataclass(frozen=True)
class Panel:
    """The layout of a difference in differences. Repeated cross-sections have no units.

    ``cohorts`` has each row's first treated period, which lies beyond ``periods`` for never.
    """

    time: str
    unit: str | None
    timing: Timing
    periods: tuple[str, ...]
    cohorts: IntArray
    units: IntArray | None
    cells: tuple[Cell, ...]


@dataclass(frozen=True)
class Design:
    """Complete, finite rows for every role. No array shares memory with the caller's data.

    Attributes
    ----------
    treatments
        Numeric treatments as they are; a boolean, text or categorical one (or any with a
        ``baseline``) as an indicator for each level but the baseline. A single indicator has the
        treatment's own name; several are named ``t[T.level]``.
    arms
        The levels of a single binary or categorical treatment, baseline first; otherwise None.
    instruments, instrument_arms
        The same for the instruments. ``instrument_arms`` is set for a single binary instrument.
    controls
        Shape (n, p), without an intercept: column-major if dense, CSC if sparse.
    always
        Marks the controls that are never penalised.
    index
        The caller's labels of the rows that were kept.
    kept
        Marks, among the caller's rows, those that were kept.
    source_index
        The caller's labels of all rows, or None if the data had no labels.
    notes
        Sentences for the summary, such as which constant controls were left out.
    n_missing, n_zero_weight, n_singletons
        How many rows were dropped, in this order: for gaps, for a weight of 0, and for being alone
        in a fixed-effect group. Rows outside ``subset`` are not counted; ``n_dropped`` is the sum.
    is_reordered
        Whether ``subset`` listed its rows in another order than the data's, which is the one used.
    is_product
        Whether the instruments, or else the treatments, are products of controls or fixed effects.
    panel, n_outside_cells
        The cells of a difference in differences, and how many complete rows none of them uses.
    """

    outcome_name: str
    outcome: FloatArray
    treatments: Columns
    arms: Factor | None
    instruments: Instruments | None
    instrument_arms: Factor | None
    controls: FloatArray | sparse.csc_array
    control_names: tuple[str, ...]
    always: BoolArray
    clusters: tuple[Factor, ...]
    absorbed: tuple[Factor, ...]
    groups: Factor | None
    weights: FloatArray | None
    weights_name: str | None
    index: pd.Index
    kept: BoolArray
    source_index: pd.Index | None
    formula: str | None
    notes: tuple[str, ...]
    n_missing: int = 0
    n_zero_weight: int = 0
    n_singletons: int = 0
    is_reordered: bool = False
    is_product: bool = False
    panel: Panel | None = None
    n_outside_cells: int = 0

    def dense_causes(self) -> Iterator[tuple[str, FloatArray]]:
        """Each treatment and instrument by name, but for those that are stored sparse."""
        for columns in (self.treatments, self.instruments):
            if columns is not None and isinstance(columns.values, np.ndarray):
                yield from zip(columns.names, columns.values.T, strict=True)

    @property
    def n_dropped(self) -> int:
        return self.n_missing + self.n_zero_weight + self.n_singletons + self.n_outside_cells
