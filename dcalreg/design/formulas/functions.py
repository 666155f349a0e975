"""The functions and operators that code in a formula runs with."""

import operator
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

_OPERATORS: dict[str, Callable[..., Any]] = {
    "Add": operator.add,
    "Sub": operator.sub,
    "Mult": operator.mul,
    "Div": operator.truediv,
    "FloorDiv": operator.floordiv,
    "Mod": operator.mod,
    "Pow": operator.pow,
    "UAdd": operator.pos,
    "USub": operator.neg,
    "BitAnd": operator.and_,
    "BitOr": operator.or_,
    "Invert": operator.invert,
    "Eq": operator.eq,
    "NotEq": operator.ne,
    "Lt": operator.lt,
    "LtE": operator.le,
    "Gt": operator.gt,
    "GtE": operator.ge,
}


@dataclass(frozen=True)
class DeclaredFactor:
    """What ``C()`` returns. It is encoded later, once its size is known to fit."""

    data: Any
    contrasts: Any = None
    levels: Any = None


def _kind(value: Any) -> str:
    """NumPy's letter for the kind of an array's values; empty for a scalar."""
    return value.dtype.kind if isinstance(value, pd.Series | np.ndarray) else ""


def _is_text(value: Any) -> bool:
    if isinstance(value, pd.Series) and isinstance(value.dtype, pd.CategoricalDtype):
        return any(isinstance(level, str) for level in value.dtype.categories)
    if _kind(value) in ("O", "U"):
        return pd.api.types.infer_dtype(value) == "string"
    return isinstance(value, str)


def _arithmetic(name: str, *operands: Any) -> Any:
    """In NumPy, True + True is True and small integers wrap around."""
    if any(map(_is_text, operands)) and not all(map(_is_text, operands)):
        raise TypeError("it does arithmetic on text")
    return _OPERATORS[name](
        *(v.astype(np.float64) if _kind(v) in ("b", "i", "u") else v for v in operands)
    )


def _logic(name: str, *operands: Any) -> Any:
    """Columns of 0 and 1 count as conditions."""
    if not all(np.isin(value, (0, 1)).all() for value in operands if _kind(value) != "b"):
        raise TypeError("&, | and ~ need conditions, each in brackets, as in (a > 1) & (b > 2)")
    return _OPERATORS[name](*(v.astype(bool) if _kind(v) else np.bool_(v) for v in operands))


def _compare(name: str, left: Any, right: Any) -> Any:
    """A comparison with NaN, or of text with a number, would be False in silence."""
    for value, other in ((left, right), (right, left)):
        if _kind(value) == "f" and (undefined := int(np.isnan(value).sum())):
            raise ValueError(f"it compares a value that is undefined in {undefined:,} rows")
        is_numeric = isinstance(other, int | float) or _kind(other) in ("b", "i", "u", "f")
        if is_numeric and _is_text(value):
            raise TypeError("it compares text or value labels with a number")
    return _OPERATORS[name](left, right)


OPERATIONS = {"_arithmetic_": _arithmetic, "_logic_": _logic, "_compare_": _compare}
OWN_FUNCTIONS: dict[str, Any] = {"C": DeclaredFactor, "I": lambda value: value}


@cache
def transforms() -> dict[str, Any]:
    """formulaic's transforms, less those that would give a wrong answer here."""
    from formulaic.transforms import TRANSFORMS

    # lag would reach across units and dropped rows; formulaic 1.2's exp10 computes x**10.
    usable = {k: v for k, v in TRANSFORMS.items() if k not in ("lag", "hashed", "C", "I", "Q")}
    return usable | {"exp10": lambda x: 10.0**x, "sqrt": np.sqrt, "pd": pd}
