"""Frames as people have them, each with the clean frame that it stands for."""

from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
from hypothesis import strategies as st

from tests.design.helpers import clean_frame

N = 120
NUMERIC = ["float32", "Float64", "double[pyarrow]", "object", "decimal"]
WHOLE = [*NUMERIC, "int8", "uint8", "Int8", "int16[pyarrow]"]
BINARY = [*WHOLE, "bool", "boolean", "bool[pyarrow]", "category"]
TEXT = ["object", "string", "string[pyarrow]", "category"]
DTYPES = {"y": NUMERIC, "t": BINARY, "z": BINARY[:-1], "age": WHOLE, "x": NUMERIC, "g": TEXT}
INDEXES = [
    pd.RangeIndex(N),
    pd.RangeIndex(N)[::-1],
    pd.Index(np.arange(N) % 7),
    pd.Index([None, "a"] * (N // 2)),
    pd.date_range("2020", periods=N),
    pd.MultiIndex.from_arrays([np.arange(N) % 3, np.arange(N) % 2]),
]
FORMULAS = [
    "{y} ~ {t} | .",
    "log({y}) ~ {t} | {age}*{x} + I({age}**2) + {g}",
    "{y} ~ [{t} ~ {z}] | scale({x}) + C({g}):{age}",
    "{y} ~ {x} | . - {g}",
]
# Only the first three are faults in a column of text.
FAULTS = ["East ", [1], 1j, np.inf, ".", "1,5", pd.Timestamp(0), 1e300, b"\xff", 10**400]
NAMES = st.text("aC1._ é'\"|~(\\{+", min_size=1, max_size=4) | st.integers(0, 9)


def convert(column, dtype):
    if dtype == "decimal":
        return column.map(Decimal)
    if column.isna().any() and dtype in ("int8", "uint8", "bool"):
        return column
    if dtype == "bool[pyarrow]":
        column = column.astype("boolean")
    return column.astype(dtype)


@st.composite
def frames(draw):
    """A formula and its data, the same for the clean frame, and whether the data are sound."""
    clean = clean_frame(N)
    clean["t"] = np.where(np.arange(N) % 5, clean.z, clean.t)  # so that z is an instrument
    for column, row in draw(st.lists(st.tuples(st.sampled_from(list(DTYPES)), st.integers(0, 4)))):
        clean.loc[row, column] = np.nan
    data = pd.DataFrame({c: convert(clean[c], draw(st.sampled_from(DTYPES[c]))) for c in clean})
    is_sound = draw(st.sampled_from([True, True, False]))
    if not is_sound:
        column = draw(st.sampled_from(list(DTYPES)))
        values = data[column].to_numpy(dtype=object, copy=True)
        values[50] = draw(st.sampled_from(FAULTS[:3] if column == "g" else FAULTS))
        data[column] = pd.Series(values, dtype=object)
    data.columns = draw(st.lists(NAMES, min_size=6, max_size=6, unique_by=str))
    typed = {old: f"`{new}`" for old, new in zip(clean, data, strict=True)}
    data.index = draw(st.sampled_from(INDEXES))
    container = draw(st.sampled_from(["pandas", "pandas", "dict", "polars"]))
    if container == "dict":
        data = {name: data[name].array for name in data}
    elif container == "polars" and is_sound and not any(data.dtypes == "object"):
        data = pl.from_pandas(data.astype({data.columns[1]: "Float64"}).rename(columns=str))
    formula = draw(st.sampled_from(FORMULAS))
    return formula.format(**typed), data, formula.format(**{c: c for c in clean}), clean, is_sound
