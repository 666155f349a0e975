"""The functions and operators that code in a formula runs with."""

import inspect
from collections.abc import Callable, Sized
from contextlib import suppress
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dcalreg.design.limits import MAX_BASIS, check_size


class DeclaredFactor(NamedTuple):
    """What ``C()`` returns. It is encoded later, once its size is known to fit."""

    data: Any
    contrasts: Any = None
    levels: Any = None


def as_declared(result: Any) -> Any:
    """formulaic's own ``C()``, which the caller's functions may return, as ours."""
    metadata = getattr(result, "__formulaic_metadata__", None)
    if metadata is None or metadata.kind.value != "categorical":
        return result
    given = inspect.getclosurevars(metadata.encoder).nonlocals if metadata.encoder else {}
    if not metadata.spans_intercept or (metadata.encoder and "contrasts" not in given):
        raise TypeError("it codes a factor in its own way, not as C(x, contrasts, levels=) does")
    return DeclaredFactor(result.__wrapped__, given.get("contrasts"), given.get("levels"))


def _kind(value: Any) -> str:
    """NumPy's letter for the kind of an array's values; empty for a scalar."""
    return value.dtype.kind if isinstance(value, pd.Series | np.ndarray) else ""


def _is_text(value: Any) -> bool:
    if isinstance(value, pd.Series) and isinstance(value.dtype, pd.CategoricalDtype):
        return any(isinstance(level, str) for level in value.dtype.categories)
    if _kind(value) in ("O", "U"):
        return pd.api.types.infer_dtype(value) == "string"
    return isinstance(value, str)


def _arithmetic(apply: Callable[..., Any], *operands: Any) -> Any:
    """In NumPy, True + True is True and small integers wrap around."""
    if any(map(_is_text, operands)) and not all(map(_is_text, operands)):
        raise TypeError("it does arithmetic on text")
    wide = apply(*(v.astype(np.float64) if _kind(v) in set("biuf") else v for v in operands))
    for widened in (set(), set("bi")):
        with suppress(ValueError, OverflowError, TypeError):
            own = apply(*(v.astype(np.int64) if _kind(v) in widened else v for v in operands))
            if _kind(own) == "i" and np.all(abs(wide) < 2.0 ** (8 * own.dtype.itemsize - 2)):
                return own
            if _kind(own) == "f" and np.all(np.isfinite(own)):
                return own
    return wide


def _logic(apply: Callable[..., Any], *operands: Any) -> Any:
    """Columns of 0 and 1 count as conditions."""
    if not all(np.isin(value, (0, 1)).all() for value in operands if _kind(value) != "b"):
        raise TypeError("&, | and ~ need conditions, each in brackets, as in (a > 1) & (b > 2)")
    return apply(*(v.astype(bool) if _kind(v) else np.bool_(v) for v in operands))


def _compare(apply: Callable[..., Any], left: Any, right: Any) -> Any:
    """A comparison with NaN, or of text with a number, would be False in silence."""
    for value, other in ((left, right), (right, left)):
        if _kind(value) == "f" and (undefined := int(np.isnan(value).sum())):
            raise ValueError(f"it compares a value that is undefined in {undefined:,} rows")
        is_numeric = isinstance(other, int | float) or _kind(other) in ("b", "i", "u", "f")
        if is_numeric and _is_text(value):
            raise TypeError("it compares text or value labels with a number")
    return apply(left, right)


OPERATIONS = {"_arithmetic_": _arithmetic, "_logic_": _logic, "_compare_": _compare}
OWN_FUNCTIONS: dict[str, Any] = {"C": DeclaredFactor, "I": lambda value: value}


def limited(function: Callable[..., Any]) -> Callable[..., Any]:
    """A function that, if it is one of formulaic's transforms, first checks the sizes passed."""

    def checked(data: Any, *arguments: Any, **options: Any) -> Any:
        given = inspect.signature(function).bind_partial(data, *arguments, **options).arguments
        for name, most in MAX_BASIS.items():
            size: Any = given.get(name)
            size = len(size) if name == "knots" and isinstance(size, Sized) else size
            if isinstance(size, int | float | np.number):
                if size > most:
                    raise ValueError(f"the limit for {name} is {most:,}, and it has {size:,}")
                check_size("its basis", len(data), int(size))
        return function(data, *arguments, **options)

    return checked if getattr(function, "__is_stateful_transform__", None) is True else function


@cache
def transforms() -> dict[str, Any]:
    """formulaic's transforms, less those that would give a wrong answer here."""
    from formulaic.transforms import TRANSFORMS

    # lag would reach across units and dropped rows; formulaic 1.2's exp10 computes x**10.
    usable = {k: v for k, v in TRANSFORMS.items() if k not in ("lag", "hashed", "C", "I", "Q")}
    return usable | {"exp10": lambda x: 10.0**x, "sqrt": np.sqrt, "pd": pd}
