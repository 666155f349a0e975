"""The one mask that decides which rows every role uses."""

from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from dcalreg._typing import BoolArray
from dcalreg.design.frames.containers import as_series, library_of
from dcalreg.design.frames.table import Table
from dcalreg.design.frames.text import check_not_numbers
from dcalreg.design.frames.variables import Variable, check_finite
from dcalreg.design.messages import Notes, count, join_some, quote
from dcalreg.errors import DataError, OptionError

Gaps = Iterable[tuple[str, np.ndarray]]
MANY_DROPPED = 0.1
_SUBSET = "Pass a boolean for every row, as in subset=data['age'] > 30, or index labels."


def select_rows(table: Table, subset: Any) -> None:
    """Mark the rows of ``data.loc[subset]`` as the table's selection."""
    if subset is None:
        return
    subset = subset(table.frame) if callable(subset) else subset
    if library_of(subset) in ("polars", "pyarrow"):
        subset = as_series(subset, "subset").convert_dtypes().array
    is_sequence = isinstance(subset, slice) or pd.api.types.is_list_like(subset)
    if not is_sequence or getattr(subset, "ndim", 1) > 1:
        raise OptionError(f"subset must be a vector, not this {type(subset).__name__}. {_SUBSET}")
    if isinstance(subset, pd.Series) and table.index is None:
        subset = subset.array
    positions = pd.Series(np.arange(table.n_rows), index=table.index)
    try:
        chosen = positions.loc[list(subset) if isinstance(subset, tuple | set) else subset]
    except (LookupError, TypeError, ValueError, pd.errors.IndexingError) as error:
        raise DataError(f"subset does not match the data ({error!s:.100}). {_SUBSET}") from None
    if chosen.empty or not chosen.is_unique:
        fault = "no rows" if chosen.empty else "some rows twice, as 0 and 1 read as labels would"
        raise DataError(f"subset selects {fault}. {_SUBSET}")
    table.selected = np.isin(positions, chosen)
    table.is_reordered = not chosen.is_monotonic_increasing


def choose_rows(
    selected: BoolArray, gaps: Gaps, options: dict[str, list[Variable]], missing: str, notes: Notes
) -> tuple[BoolArray, tuple[int, int, int]]:
    """The rows in use, and how many had gaps, had weight 0 or were alone in a fixed effect."""
    if (n_rows := int(selected.sum())) == 0:
        raise DataError("The data have no rows. Check the filter or the file that made them.")
    if n_rows < len(selected):
        notes.append(f"subset selects {n_rows:,} of {len(selected):,} rows.")
    kept = _complete_rows(selected, gaps, missing, notes)
    n_complete = int(kept.sum())
    for weights in options["weights"]:
        kept[kept] = _positive(weights.take(kept))
    n_weighted = int(kept.sum())
    if n_weighted < n_complete:
        notes.append(f"Dropped {count(n_complete - n_weighted, 'row')} with weight 0.")
    if absorbed := options["absorb"]:
        kept[kept] = _not_alone([variable.take(kept).as_levels() for variable in absorbed])
    n_singletons = n_weighted - int(kept.sum())
    if n_singletons:
        sentence = f"Dropped {count(n_singletons, 'row')} alone in a fixed-effect group."
        (notes.warn if n_singletons > MANY_DROPPED * n_rows else notes.append)(sentence)
    return kept, (n_rows - n_complete, n_complete - n_weighted, n_singletons)


def _complete_rows(selected: BoolArray, gaps: Gaps, missing: str, notes: Notes) -> BoolArray:
    kept, n_rows = selected.copy(), int(selected.sum())
    by_column: Counter[str] = Counter()
    for name, positions in gaps:
        if len(positions := positions[selected[positions]]):
            kept[positions] = False
            by_column[name] += len(positions)
    if not by_column:
        return kept
    dropped = n_rows - int(kept.sum())
    columns = join_some(f"{quote(name)} ({n:,})" for name, n in by_column.most_common())
    if missing == "raise":
        raise DataError(
            f"Values are missing in {count(dropped, 'row')}: {columns}. Fill them, or pass "
            "missing='drop'."
        )
    if dropped == n_rows:
        raise DataError(
            f"No rows are left: all {n_rows:,} have missing values, in {columns}. Leave out the "
            "columns with the most gaps, or fill them."
        )
    sentence = f"Dropped {dropped:,} of {n_rows:,} rows for missing values in {columns}."
    if dropped > MANY_DROPPED * n_rows:
        notes.warn(f"{sentence} To keep more, fill those columns or leave them out.")
    else:
        notes.append(sentence)
    return kept


def _positive(weights: Variable) -> BoolArray:
    name = quote(weights.name)
    if weights.levels is not None:
        check_not_numbers(weights)
        raise DataError(f"The weights {name} must be numbers. Convert them with .astype(float).")
    values = weights.floats()
    check_finite(weights.name, values)
    if negative := int((values < 0).sum()):
        raise DataError(
            f"The weights {name} are negative in {count(negative, 'row')}. If that is a code for "
            "missing, replace it with NaN."
        )
    if not values.any():
        raise DataError(f"No rows are left: the weights {name} are all 0. Check that column.")
    return values > 0


def _not_alone(factors: list[Variable]) -> BoolArray:
    """Dropping a row can leave another alone in its group of a second factor, hence the loop."""
    kept = np.ones(len(factors[0].values), dtype=bool)
    while kept.any():
        before = kept.sum()
        for factor in factors:
            sizes = np.bincount(factor.values, weights=kept)
            kept &= sizes[factor.values] > 1
        if kept.sum() == before:
            return kept
    raise DataError(
        "No rows are left: each is alone in a group of "
        f"{join_some(quote(factor.name) for factor in factors)}. Absorb a coarser grouping."
    )
