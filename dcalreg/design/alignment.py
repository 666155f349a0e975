"""Arrays that arrive after the design is built, cut to its rows."""

from typing import Any

import numpy as np
import pandas as pd

from dcalreg.design.assembly import check_not_arms
from dcalreg.design.formulas.groupings import as_factor, part_name
from dcalreg.design.frames.containers import as_columns, check_index, index_of
from dcalreg.design.frames.variables import Variable, check_finite, read_variable
from dcalreg.design.messages import count, quote
from dcalreg.design.record import Design, Factor
from dcalreg.design.roles import split_option
from dcalreg.errors import DataError, OptionError


def align_rows(design: Design, values: Any, name: str) -> np.ndarray:
    """A copy of the design's rows of a vector or matrix, such as predictions or fold labels.

    ``values`` has a row for each of the caller's rows, or for each kept row. Floats become float64,
    integers stay integers, and labels are objects.
    """
    columns = [variable.decoded() for variable in _kept_variables(design, values, name)]
    first = values[0] if isinstance(values, list | tuple) else None
    is_matrix = len(getattr(values, "shape", ())) == 2 or pd.api.types.is_list_like(first)
    return np.column_stack(columns) if is_matrix or len(columns) > 1 else columns[0].copy()


def align_clusters(design: Design, groups: Any) -> tuple[Factor, ...]:
    """One-way or two-way clusters from statsmodels' ``cov_kwds={"groups": groups}``."""
    parts = split_option(groups, "cluster")
    if not parts or any(isinstance(part, str) for part in parts):
        raise OptionError(
            "cov_kwds['groups'] must be one or two arrays. To name a column, pass cluster= to the "
            "model."
        )
    clusters = []
    for place, part in enumerate(parts):
        name = part_name(part, "groups", place, len(parts))
        clusters.append(as_factor(_kept_variables(design, part, name)[0], "cluster"))
        check_not_arms(clusters[-1], design.arms, design.instrument_arms)
    return tuple(clusters)


def _kept_variables(design: Design, values: Any, name: str) -> list[Variable]:
    frame = as_columns(values, name)
    n_all, n_kept = len(design.kept), len(design.index)
    if len(frame) not in (n_all, n_kept) or frame.shape[1] == 0:
        in_use = f", or one for each of the {n_kept:,} in use" if n_kept < n_all else ""
        raise DataError(
            f"{quote(name)} has {count(len(frame), 'row')} and {count(frame.shape[1], 'column')}. "
            f"Pass one row for each of the data's {n_all:,} rows{in_use}."
        )
    is_full = len(frame) == n_all
    if (index := index_of(values)) is not None and design.source_index is not None:
        check_index(index, design.source_index if is_full else design.index, name)
    elif design.is_reordered and not is_full:
        raise DataError(
            f"subset lists its rows in another order than the data, so the order of {quote(name)} "
            f"is unclear. Pass one row for each of the data's {n_all:,} rows."
        )
    kept = design.kept if is_full else np.ones(n_kept, dtype=bool)
    variables = []
    for j in range(frame.shape[1]):
        variable = read_variable(frame.iloc[:, j], name)
        if n_gaps := int(variable.gaps[kept].sum()):
            raise DataError(
                f"{quote(name)} is missing in {count(n_gaps, 'row')} that the model uses. Fill "
                "them, or drop those rows from the data."
            )
        variables.append(variable.take(kept))
        check_finite(name, variables[-1].values)
    return variables
