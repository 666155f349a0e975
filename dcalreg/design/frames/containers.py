"""Whatever holds the user's data, as a pandas Series or DataFrame, without copying if possible."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from dcalreg.design.messages import quote
from dcalreg.errors import DataError


def library_of(value: Any) -> str:
    """The package that defines a value's type, found without importing that package."""
    return type(value).__module__.partition(".")[0]


def index_of(value: Any) -> pd.Index | None:
    """The row labels of a pandas object; None for anything else."""
    return value.index if isinstance(value, pd.Series | pd.DataFrame) else None


def check_index(index: pd.Index, expected: pd.Index, name: str) -> None:
    """Refuse rows whose labels say that they are not the data's rows, in the data's order."""
    if not index.equals(expected):
        raise DataError(
            f"The index of {quote(name)} does not match the index of the data, so its rows may "
            "belong to other observations. Align it with .reindex(data.index) or, if the rows are "
            "in the same order, pass .to_numpy()."
        )


def as_series(values: Any, name: str) -> pd.Series:
    """One value a row. A single column of a 2-D container counts."""
    if isinstance(values, pd.Series):
        return values
    if library_of(values) == "polars" and hasattr(values, "dtype"):
        return _from_polars(values)
    if library_of(values) == "pyarrow" and hasattr(values, "type"):
        return values.to_pandas()
    if isinstance(values, pd.MultiIndex):
        return pd.Series(values.to_flat_index())
    if isinstance(values, pd.Index | pd.api.extensions.ExtensionArray | range):
        return pd.Series(values)
    frame = as_columns(values, name)
    if frame.shape[1] != 1:
        raise DataError(f"{quote(name)} must be one column, but has shape {frame.shape}.")
    return frame.iloc[:, 0]


def as_columns(values: Any, name: str) -> pd.DataFrame:
    """A vector, matrix or frame. Columns without names are numbered from 0."""
    if is_frame(values):
        return as_frame(values)[0]
    if sparse.issparse(values):
        values = values.toarray()
    if isinstance(values, list | tuple):
        # As objects, so that NumPy does not turn [1.5, "."] or [nan, "a"] into text.
        try:
            values = np.array(values, dtype=object)
        except ValueError:
            raise DataError(
                f"The entries of {quote(name)} differ in shape. Join them with np.column_stack."
            ) from None
    if library_of(values) in ("pandas", "polars", "pyarrow") or isinstance(
        values, pd.Series | range
    ):
        series = as_series(values, name)
        return series.to_frame(series.name if isinstance(series.name, str) else 0)
    array = np.asarray(values)
    if array.ndim not in (1, 2):
        raise DataError(
            f"{quote(name)} must be an array with one row an observation, not "
            f"{type(values).__name__} with {array.ndim} dimensions. To name columns, use a formula."
        )
    if array.dtype.kind in "SU":
        array = array.astype(object)
    if np.ma.is_masked(values):
        array = array.astype(np.float64 if array.dtype.kind == "f" else object)
        array[values.mask] = np.nan
    if not array.dtype.isnative:
        array = array.astype(array.dtype.newbyteorder("="))
    return pd.DataFrame(array, dtype=object if array.dtype == object else None, copy=False)


def is_frame(data: Any) -> bool:
    return (
        isinstance(data, pd.DataFrame | Mapping)
        or (isinstance(data, np.ndarray) and data.dtype.names is not None)
        or (library_of(data) == "polars" and hasattr(data, "collect_schema"))
        or (library_of(data) == "pyarrow" and hasattr(data, "column_names"))
    )


def as_frame(data: Any) -> tuple[pd.DataFrame, pd.Index | None]:
    """Named columns, and the caller's row labels if there are any."""
    if not is_frame(data):
        raise DataError(
            "data must be a pandas or polars frame or a dict of arrays, not "
            f"{type(data).__name__}. Arrays go to the class itself, as in DCalATE(y, t, X)."
        )
    if isinstance(data, pd.DataFrame):
        return data, data.index
    if isinstance(data, np.ndarray):
        return _from_mapping({name: data[name] for name in data.dtype.names or ()})
    if isinstance(data, Mapping):
        return _from_mapping(data)
    if library_of(data) == "pyarrow":
        return data.to_pandas(ignore_metadata=True, integer_object_nulls=True), None
    eager = data.collect() if type(data).__name__ == "LazyFrame" else data
    return _from_mapping({column.name: column for column in eager.get_columns()})


def _from_mapping(data: Mapping[Any, Any]) -> tuple[pd.DataFrame, pd.Index | None]:
    columns: dict[Any, Any] = {}
    index = None
    for name, values in data.items():
        if (own := index_of(values)) is not None:
            index = own if index is None else index
            check_index(own, index, name)
        if library_of(values) == "polars" and _is_plain_polars(values):
            values = values.to_numpy()
        is_plain = type(values) is np.ndarray and values.ndim == 1 and values.dtype.kind in "biuf"
        columns[name] = (
            values if is_plain and values.dtype.isnative else as_series(values, name).array
        )
        first = next(iter(columns))
        if len(columns[name]) != len(columns[first]):
            raise DataError(
                f"Column {quote(name)} has {len(columns[name]):,} rows, but {quote(first)} has "
                f"{len(columns[first]):,}. All columns must have the same length."
            )
    return pd.DataFrame(columns, copy=False), index


def _is_plain_polars(column: Any) -> bool:
    kind = column.dtype.base_type().__name__
    return column.dtype.is_float() or (
        (column.dtype.is_integer() or kind == "Boolean")
        and not kind.endswith("128")
        and not column.null_count()
    )


def _from_polars(column: Any) -> pd.Series:
    """Convert without pyarrow, which polars users need not have."""
    kind = column.dtype.base_type().__name__
    name = column.name or None
    if _is_plain_polars(column) or kind in ("Date", "Datetime", "Duration"):
        return pd.Series(column.to_numpy(), name=name, copy=False)
    if kind == "Enum":
        levels = column.dtype.categories.to_list()
        return pd.Series(pd.Categorical(column.to_list(), levels, ordered=True), name=name)
    return pd.Series(
        column.to_list(), name=name, dtype="category" if kind == "Categorical" else object
    )
