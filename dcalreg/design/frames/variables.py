"""One column of any dtype as numbers or as levels, with its gaps marked."""

import datetime
import decimal
import numbers
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any, Literal

import numpy as np
import pandas as pd

from dcalreg._typing import BoolArray, FloatArray
from dcalreg.design.limits import MAX_COLUMNS, check_size
from dcalreg.design.messages import count, listing, quote
from dcalreg.errors import DataError

Kind = Literal["number", "boolean", "text", "category", "date"]

LARGEST = 1e150

_NUMBER_TYPES = (numbers.Real, decimal.Decimal, np.bool_)
_DATE_TYPES = (datetime.date, datetime.time, datetime.timedelta, pd.Period, np.datetime64)


@dataclass(frozen=True)
class Variable:
    """A column in one of a few forms. It may share memory with the caller's data."""

    name: str
    kind: Kind
    # Numbers, or codes into the levels. Integers stay so, as float64 cannot tell long ids apart.
    values: np.ndarray
    gaps: BoolArray
    levels: pd.Index | None = None
    ordered: bool = False  # by the user
    size: int = 8  # bytes of a number in the caller's column
    source_levels: pd.Index | None = None  # before rows were dropped

    def take(self, kept: BoolArray) -> "Variable":
        """The kept rows, which must be complete, without the levels that only others had."""
        values = self.values if kept.all() else self.values[kept]
        levels = self.levels
        if levels is not None:
            used = np.bincount(values, minlength=len(levels)) > 0
            values, levels = (np.cumsum(used) - 1)[values], levels[used]
        gaps = np.zeros(len(values), bool)
        return replace(self, values=values, gaps=gaps, levels=levels, source_levels=self.levels)

    def as_levels(self) -> "Variable":
        """Complete rows as codes, with numbers in rising order."""
        if self.levels is not None:
            return self
        codes, levels = pd.factorize(self.values, sort=True)
        return replace(self, values=codes, levels=pd.Index(levels))

    def reordered(self, levels: Any, term: str) -> "Variable":
        wanted = list(islice(levels, MAX_COLUMNS + 1)) if pd.api.types.is_list_like(levels) else []
        check_size(quote(term), len(self.values), len(wanted), n_bytes=0)
        rank = {level: place for place, level in enumerate(dict.fromkeys(wanted))}
        # A float32 level equals the number that was typed only as it is printed.
        floats = {label(level): place for level, place in rank.items() if isinstance(level, float)}
        places = [rank.get(v, floats.get(label(v), -1)) for v in self.level_list()]
        if extra := [v for v, place in zip(self.labels(), places, strict=True) if place < 0]:
            raise DataError(
                f"{quote(term)} meets values that are not among its levels: {listing(extra)}. "
                "List them, or drop their rows."
            )
        order = np.argsort(places)
        levels = pd.Index(self.levels)[order]
        return replace(self, values=np.argsort(order)[self.values], levels=levels, ordered=True)

    def floats(self) -> FloatArray:
        """Numbers as float64, copied only if they are of another type."""
        return self.values.astype(np.float64, copy=False)

    def decoded(self) -> np.ndarray:
        """The numbers, or each row's level as an object."""
        return self.values if self.levels is None else self.levels.to_numpy(object)[self.values]

    def check_distinct_as_floats(self) -> None:
        """Refuse long integers, such as ids, that would merge in floating point."""
        is_long = self.values.dtype.kind in "iu" and np.abs(self.floats()).max() >= 2**53
        if is_long and len(np.unique(self.floats())) < len(np.unique(self.values)):
            raise _unreadable(self.name, "integers too long to tell apart in floating point")

    def level_list(self) -> list[Any]:
        """The levels as Python objects; empty for numbers."""
        return [] if self.levels is None else self.levels.tolist()

    def find(self, wanted: Any) -> int | None:
        """The position of a level, given as itself or as its label."""
        pairs = ((self.level_list(), wanted), (list(self.labels()), label(wanted)))
        return next((known.index(key) for known, key in pairs if key in known), None)

    def labels(self) -> tuple[str, ...]:
        levels = self.level_list()
        short = tuple(map(label, levels))
        return short if len(set(short)) == len(short) else tuple(map(repr, levels))


def label(level: Any) -> str:
    """A level as people write it: 1, not 1.0."""
    if isinstance(level, float | np.floating):
        return str(int(level)) if float(level).is_integer() else f"{level:.7g}"
    if isinstance(level, datetime.datetime):
        return str(level).removesuffix(" 00:00:00")
    return str(level)


def is_number(value: Any) -> bool:
    return isinstance(value, _NUMBER_TYPES)


def is_constant_within(values: np.ndarray, codes: np.ndarray) -> bool:
    """Whether rows with the same code have the same values."""
    last = np.empty((codes.max(initial=0) + 1, *values.shape[1:]), values.dtype)
    last[codes] = values
    return np.array_equal(last[codes], values)


def check_finite(name: str, values: np.ndarray) -> None:
    """Refuse infinite or undefined values, and those whose squares would be infinite."""
    if values.size == 0 or (values.min() >= -LARGEST and values.max() <= LARGEST):
        return
    bad = ~np.isfinite(values).reshape(len(values), -1).all(axis=1)
    if bad.any():
        raise DataError(
            f"{quote(name)} is infinite or undefined in {count(int(bad.sum()), 'row')}, as after "
            "the log of zero or a division by zero. Drop those rows, or use a transform that is "
            "defined there."
        )
    raise DataError(
        f"{quote(name)} has values beyond {LARGEST:g}. If they are codes for missing, replace "
        "them with NaN; otherwise rescale it."
    )


def check_codes(variable: Variable) -> None:
    """Check numbers that are about to be read as the names of groups."""
    if variable.values.dtype.kind == "f":
        check_finite(variable.name, variable.values)
        if np.abs(variable.values).max() > 2**53:
            raise DataError(
                f"{quote(variable.name)} holds ids too long for floating point, so different ids "
                "may have merged. Read it with dtype='Int64' or dtype=str."
            )


def read_variable(series: pd.Series, name: str) -> Variable:
    """Classify a column by what it holds, whatever its dtype."""
    dtype = series.dtype
    if isinstance(dtype, pd.SparseDtype):
        return read_variable(pd.Series(np.asarray(series.array)), name)
    if isinstance(dtype, pd.CategoricalDtype):
        codes, levels = series.cat.codes.to_numpy(), series.cat.categories
        gaps = np.append(_blank(levels), True)[codes]
        return Variable(name, "category", codes, gaps, levels, bool(dtype.ordered))
    if isinstance(dtype, pd.ArrowDtype) and str(dtype).startswith("dictionary"):
        return read_variable(series.array.__arrow_array__().to_pandas(), name)
    if dtype.kind == "f":
        values = series.to_numpy(dtype=np.float64, na_value=np.nan)
        return Variable(name, "number", values, np.isnan(values), size=min(dtype.itemsize, 8))
    if dtype.kind in "biu":
        exact = {"b": np.bool_, "i": np.int64, "u": np.uint64}[dtype.kind]
        gaps = series.isna().to_numpy()
        values = (series.fillna(exact(0).item()) if gaps.any() else series).to_numpy(dtype=exact)
        kind: Kind = "boolean" if dtype.kind == "b" else "number"
        return Variable(name, kind, values, gaps, size=dtype.itemsize)
    if dtype.kind in "mM" or isinstance(dtype, pd.PeriodDtype):
        codes, levels = pd.factorize(series, sort=True)
        return Variable(name, "date", codes, codes < 0, levels, ordered=True)
    return _read_objects(series, name)


def _read_objects(series: pd.Series, name: str) -> Variable:
    try:
        codes, uniques = pd.factorize(series)
    except (TypeError, NotImplementedError):
        raise _unreadable(name, "lists or other containers") from None
    found = [
        value.decode(errors="backslashreplace") if isinstance(value, bytes) else value
        for value in uniques.tolist()
    ]
    if any(isinstance(value, complex) for value in found):
        raise _unreadable(name, "complex numbers")
    if all(map(is_number, found)):
        return _read_numbers(name, codes, found)
    if any(isinstance(value, bool | np.bool_) for value in found):
        raise _unreadable(
            name, f"booleans mixed with {listing(v for v in found if not is_number(v))}"
        )
    if all(isinstance(value, _DATE_TYPES) for value in found):
        kind: Kind = "date"
    elif all(isinstance(value, tuple | pd.Interval) for value in found):
        kind = "category"
    else:
        kind, found = "text", [label(value) for value in found]
    try:
        order, levels = pd.factorize(pd.Index(found, tupleize_cols=False), sort=True)
    except TypeError:
        raise _unreadable(name, "values of types that cannot be compared") from None
    codes = np.append(order, -1)[codes]
    return Variable(name, kind, codes, np.append(_blank(levels), True)[codes], levels)


def _read_numbers(name: str, codes: np.ndarray, found: list[Any]) -> Variable:
    if found and all(isinstance(value, bool | np.bool_) for value in found):
        return Variable(name, "boolean", np.array([*found, False])[codes], codes < 0)
    if all(isinstance(v, int | np.integer) and abs(int(v)) < 2**63 for v in found):
        return Variable(name, "number", np.array([*found, 0], np.int64)[codes], codes < 0)
    try:
        floats = np.array([*found, np.nan], np.float64)
    except (OverflowError, TypeError):
        raise _unreadable(name, "values that do not fit in floating point") from None
    large = np.abs(floats[:-1]) >= 2**53
    if len(np.unique(floats[:-1][large])) < large.sum():
        raise _unreadable(name, "numbers too long to tell apart in floating point")
    return Variable(name, "number", floats[codes], np.isnan(floats)[codes])


def _blank(levels: pd.Index) -> BoolArray:
    """Empty text is how Stata and spreadsheets store a missing string."""
    return np.array([isinstance(v, str) and not v.strip() for v in levels.tolist()], dtype=bool)


def _unreadable(name: str, content: str) -> DataError:
    return DataError(
        f"{quote(name)} holds {content}. Recode it as ordinary numbers or text, or leave it out."
    )
