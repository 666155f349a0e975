"""A pandas index as JSON and plain arrays, without pickle."""

import datetime as dt
import re
import uuid
from collections.abc import Callable
from contextlib import suppress
from decimal import Decimal
from fractions import Fraction
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dcalreg.errors import DataWarning, StorageError, warn

Store = Callable[[NDArray[Any]], str]
Fetch = Callable[[str], NDArray[Any]]

# Labels that their own text describes exactly: tag, type, writer and reader.
_TEXTUAL: tuple[tuple[str, Any, Callable[[Any], str], Callable[[str], Any]], ...] = (
    ("float", float | np.floating, lambda x: repr(float(x)), float),
    ("complex", complex | np.complexfloating, lambda x: repr(complex(x)), complex),
    ("bytes", bytes, bytes.hex, bytes.fromhex),
    ("decimal", Decimal, str, Decimal),
    ("fraction", Fraction, str, Fraction),
    ("uuid", uuid.UUID, str, uuid.UUID),
    ("date", dt.date, dt.date.isoformat, dt.date.fromisoformat),
    ("time", dt.time, dt.time.isoformat, dt.time.fromisoformat),
)
_READERS = {tag: reader for tag, _, _, reader in _TEXTUAL}


def encode_index(index: pd.Index, store: Store) -> dict[str, Any]:
    """Describe an index in JSON, passing its arrays to ``store``."""
    return {"names": [_encode_label(name) for name in index.names], **_encode_values(index, store)}


def decode_index(tree: dict[str, Any], fetch: Fetch) -> pd.Index:
    """The inverse of `encode_index`."""
    index = _decode_values(tree, fetch)
    names = [_decode_label(name) for name in tree["names"]]
    return index.set_names(names) if isinstance(index, pd.MultiIndex) else index.rename(names[0])


def _encode_values(index: pd.Index, store: Store) -> dict[str, Any]:
    if isinstance(index, pd.RangeIndex):
        return {"kind": "range", "range": [int(index.start), int(index.stop), int(index.step)]}
    if isinstance(index, pd.MultiIndex):
        levels = [_encode_values(level, store) for level in index.levels]
        return {"kind": "multi", "levels": levels, "codes": [store(c) for c in index.codes]}
    if isinstance(index, pd.CategoricalIndex):
        return {
            "kind": "categorical",
            "categories": encode_index(index.categories, store),
            "codes": store(index.codes),
            "ordered": bool(index.ordered),
        }
    if isinstance(index, pd.IntervalIndex):
        left, right = (_encode_values(end, store) for end in (index.left, index.right))
        return {"kind": "interval", "left": left, "right": right, "closed": index.closed}
    if isinstance(index, pd.PeriodIndex):
        return {"kind": "period", "ordinals": store(index.asi8), "freq": index.freqstr}
    if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
        zone = _encode_zone(getattr(index, "tz", None))
        instants = (index if zone is None else index.tz_convert(None)).to_numpy()
        return {"kind": "time", "values": store(instants), "tz": zone, "freq": index.freqstr}
    if isinstance(index.dtype, np.dtype) and index.dtype.kind in "biufc":
        return {"kind": "array", "values": store(index.to_numpy())}
    dtype = str(index.dtype)
    if isinstance(index.dtype, pd.ArrowDtype) and dtype == "string[pyarrow]":
        # pandas reads that spelling as its own string type.
        dtype = "utf8[pyarrow]"
    return {"kind": "labels", "dtype": dtype, "labels": [_encode_label(label) for label in index]}


def _decode_values(tree: dict[str, Any], fetch: Fetch) -> pd.Index:
    match tree["kind"]:
        case "range":
            return pd.RangeIndex(*tree["range"])
        case "multi":
            levels = [_decode_values(level, fetch) for level in tree["levels"]]
            return pd.MultiIndex(levels, [fetch(codes) for codes in tree["codes"]])
        case "categorical":
            dtype = pd.CategoricalDtype(decode_index(tree["categories"], fetch), tree["ordered"])
            return pd.CategoricalIndex(pd.Categorical.from_codes(fetch(tree["codes"]), dtype=dtype))
        case "interval":
            left, right = (_decode_values(tree[end], fetch) for end in ("left", "right"))
            return pd.IntervalIndex.from_arrays(left, right, closed=tree["closed"])
        case "period":
            return pd.PeriodIndex.from_ordinals(fetch(tree["ordinals"]), freq=tree["freq"])
        case "time":
            index = pd.Index(fetch(tree["values"]))
            if tree["tz"] is not None:
                index = index.tz_localize("UTC").tz_convert(_decode_zone(tree["tz"]))
            # The labels are exact without it, and a custom calendar has no name to restore.
            with suppress(ValueError):
                index = type(index)(index, freq=tree["freq"])
            return index
        case "array":
            return pd.Index(fetch(tree["values"]))
        case "labels":
            return _labels_index([_decode_label(label) for label in tree["labels"]], tree["dtype"])
    raise ValueError(f"unknown kind of index {tree['kind']!r}")


def _labels_index(labels: list[Any], dtype: str) -> pd.Index:
    plain = pd.Index(np.fromiter(labels, dtype=object), dtype=object, tupleize_cols=False)
    # Before pandas 3, "str" is not a type of its own, and would turn gaps into the text "nan".
    if dtype == "object" or (
        dtype == "str" and isinstance(pd.api.types.pandas_dtype(dtype), np.dtype)
    ):
        return plain
    try:
        return plain.astype(dtype)
    except (ImportError, TypeError, ValueError, NotImplementedError):
        warn(
            f"The row labels had the type {dtype}, which cannot be rebuilt here. They are loaded "
            "as Python objects with the same values.",
            DataWarning,
        )
        return plain


def _encode_zone(zone: dt.tzinfo | None) -> str | float | None:
    """A zone's name in the IANA database, or a fixed offset in seconds."""
    if zone is None:
        return None
    file = str(getattr(zone, "_filename", "")) if "dateutil" in type(zone).__module__ else ""
    if match := re.search(r"(?:^|zoneinfo/)([A-Za-z][\w/+-]*)$", file):
        return "dateutil/" + match[1]
    if name := getattr(zone, "key", None) or getattr(zone, "zone", None):
        return str(name)
    offset = zone.utcoffset(None)
    if offset is None:
        raise _refusal(f"the time zone {zone!r}, which has no name")
    return offset.total_seconds()


def _decode_zone(zone: str | float) -> dt.tzinfo:
    if not isinstance(zone, str):
        return dt.timezone(dt.timedelta(seconds=zone))
    # ZoneInfo refuses any name outside the time zone database, such as a path.
    ZoneInfo(zone.removeprefix("dateutil/"))
    # By name, for pandas' own kind of zone: before pandas 3 that is pytz's, unequal to ZoneInfo.
    return pd.DatetimeTZDtype(tz=zone).tz


def _encode_label(label: Any) -> Any:
    if label is None or isinstance(label, str):
        return label
    if label is pd.NA or label is pd.NaT:
        return ["NA" if label is pd.NA else "NaT"]
    if isinstance(label, np.datetime64 | np.timedelta64):
        wrap = pd.Timestamp if isinstance(label, np.datetime64) else pd.Timedelta
        return _encode_label(wrap(label))
    if isinstance(label, bool | np.bool_):
        return bool(label)
    if isinstance(label, int | np.integer):
        return int(label)
    if isinstance(label, tuple | frozenset):
        return ["tuple" if isinstance(label, tuple) else "frozenset", *map(_encode_label, label)]
    if isinstance(label, dt.datetime):
        stamp = pd.Timestamp(label)
        tag = "timestamp" if isinstance(label, pd.Timestamp) else "datetime"
        return [tag, int(stamp.asm8.view("i8")), stamp.unit, _encode_zone(stamp.tz)]
    if isinstance(label, dt.timedelta):
        span = pd.Timedelta(label)
        return ["timedelta", int(span.asm8.view("i8")), span.unit]
    if isinstance(label, pd.Period):
        return ["period", int(label.ordinal), label.freqstr]
    if isinstance(label, pd.Interval):
        return ["interval", _encode_label(label.left), _encode_label(label.right), label.closed]
    for tag, kind, writer, _ in _TEXTUAL:
        if isinstance(label, kind):
            return [tag, writer(label)]
    raise _refusal(f"a label of type {type(label).__name__}")


def _decode_label(tree: Any) -> Any:
    match tree:
        case None | str() | int():
            return tree
        case ["NA"]:
            return pd.NA
        case ["NaT"]:
            return pd.NaT
        case ["tuple" | "frozenset" as tag, *items]:
            return (tuple if tag == "tuple" else frozenset)(map(_decode_label, items))
        case ["timestamp" | "datetime" as tag, ticks, unit, zone]:
            stamp = pd.Timestamp(np.datetime64(ticks, unit))
            if zone is not None:
                stamp = stamp.tz_localize("UTC").tz_convert(_decode_zone(zone))
            return stamp if tag == "timestamp" else stamp.to_pydatetime()
        case ["timedelta", ticks, unit]:
            return pd.Timedelta(np.timedelta64(ticks, unit))
        case ["period", ordinal, freq]:
            return pd.Period(ordinal=ordinal, freq=freq)
        case ["interval", left, right, closed]:
            return pd.Interval(_decode_label(left), _decode_label(right), closed)
        case [tag, str(text)] if tag in _READERS:
            return _READERS[tag](text)
    raise ValueError(f"unknown row label {tree!r}")


def _refusal(what: str) -> StorageError:
    return StorageError(
        f"The index of the data has {what}, which cannot be saved without pickle. Fit on "
        "data.reset_index(drop=True), or call remove_data() before saving."
    )
