"""The rows that ``subset`` selects."""

from typing import Any

import numpy as np
import pandas as pd

from dcalreg.design.frames.containers import as_series, library_of
from dcalreg.design.frames.table import Table
from dcalreg.errors import DataError, OptionError

_ADVICE = "Pass a boolean for every row, as in subset=data['age'] > 30, or index labels."


def select_rows(table: Table, subset: Any) -> None:
    """Mark the rows of ``data.loc[subset]`` as the table's selection."""
    if subset is None:
        return
    subset = subset(table.frame) if callable(subset) else subset
    if library_of(subset) in ("polars", "pyarrow"):
        subset = as_series(subset, "subset").convert_dtypes().array
    is_sequence = isinstance(subset, slice) or pd.api.types.is_list_like(subset)
    if not is_sequence or getattr(subset, "ndim", 1) > 1:
        raise OptionError(f"subset must be a vector, not this {type(subset).__name__}. {_ADVICE}")
    if isinstance(subset, pd.Series) and table.index is None:
        subset = subset.array
    positions = pd.Series(np.arange(table.n_rows), index=table.index)
    try:
        chosen = positions.loc[list(subset) if isinstance(subset, tuple | set) else subset]
    except (LookupError, TypeError, ValueError, pd.errors.IndexingError) as error:
        raise DataError(f"subset does not match the data ({error!s:.100}). {_ADVICE}") from None
    if chosen.empty or not chosen.is_unique:
        fault = "no rows" if chosen.empty else "some rows twice, as 0 and 1 read as labels would"
        raise DataError(f"subset selects {fault}. {_ADVICE}")
    table.selected = np.isin(positions, chosen)
    table.is_reordered = not chosen.is_monotonic_increasing
