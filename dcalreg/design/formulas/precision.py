"""Running code on columns as pandas has them, without overflow.

No check can see inside a function, so code is run again on float64 and the results are compared.
"""

from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from dcalreg.design.formulas.expressions import Expression
from dcalreg.design.formulas.functions import OPERATIONS, DeclaredFactor, as_declared
from dcalreg.design.frames.variables import is_number
from dcalreg.design.messages import Notes, quote


def run_as_pandas(expression: Expression, inputs: dict, constants: dict, notes: Notes) -> Any:
    """What the code gives in pandas, except where a narrow type would spoil it."""
    names = OPERATIONS | expression.functions | constants

    def run(kinds: str = "", integers: type = np.float64) -> Any:
        types = {kind: np.float64 if kind == "f" else integers for kind in kinds}
        columns = {key: _cast(data, types) for key, data in inputs.items()}
        return as_declared(eval(expression.code, names | columns))

    def attempt(kinds: str, integers: type = np.float64) -> Any:
        with suppress(Exception):
            return run(kinds, integers)

    if expression.is_smooth or expression.factor_of:
        return run("biuf" if expression.is_smooth else "")
    dtypes = [t for v in inputs.values() for t in (v.dtypes if v.ndim > 1 else [v.dtype])]
    is_narrow = any(dtype.kind == "f" and dtype.itemsize < 8 for dtype in dtypes)
    try:  # Beside a float32, a wider integer would widen the float too.
        result = run("" if is_narrow else "iu", np.int64)
    except Exception:  # integers refuse negative powers, and booleans subtraction
        if (result := attempt("biuf")) is None:
            raise
        return result
    wide = attempt("f") if is_narrow else result
    floated = attempt("biuf") if any(dtype.kind in "biu" for dtype in dtypes) else None
    if floated is not None and not _agree(wide, floated, 1e-12):
        # Either integers wrapped around, or the code reads their digits. Python's own integers
        # tell which, but would take for ever where floats are infinite.
        exact = floated if np.isinf(_numbers(floated)).any() else attempt("biuf", object)
        if not _agree(wide, exact, 1e-12):
            if not (_agree(floated, exact, 1e-12) or _agree(wide, floated, 1e-3)):
                notes.warn(
                    f"{quote(expression.name)} gives other values on integers than on floats, and "
                    "was computed on floats. If that is not meant, make it a column of the data."
                )
            result, wide = run("biu"), floated
    if is_narrow and not isinstance(result, DeclaredFactor) and _numbers(result).dtype.kind == "f":
        # Beyond rounding, a difference means that a value on a cutoff changed sides.
        return wide if _agree(result, wide, 1e-5, ignore_infinite=True) else result
    return result


def _cast(data: pd.Series | pd.DataFrame, types: dict[str, type]) -> Any:
    """A private copy, with a new dtype for some of NumPy's kinds."""
    if isinstance(data, pd.DataFrame):
        return data.astype({n: types[t.kind] for n, t in data.dtypes.items() if t.kind in types})
    return data.astype(types[data.dtype.kind]) if data.dtype.kind in types else data.copy()


def _numbers(result: Any) -> np.ndarray:
    """A result as a matrix, with codes for labels; empty if it is not columns."""
    data = result.data if isinstance(result, DeclaredFactor) else result
    rows = []
    with suppress(TypeError, ValueError, OverflowError):
        for _, column in pd.DataFrame(getattr(data, "__wrapped__", data)).items():
            values = np.asarray(column)
            if values.dtype.kind not in "biuf":
                is_numeric = all(map(is_number, values))
                values = values.astype(np.float64) if is_numeric else pd.factorize(values)[0]
            rows.append(values)
    return np.array(rows)


def _agree(first: Any, second: Any, tolerance: float, ignore_infinite: bool = False) -> bool:
    a, b = _numbers(first).astype(np.float64), _numbers(second).astype(np.float64)
    if a.shape != b.shape or a.size == 0:
        return a.shape == b.shape
    close = np.isclose(a, b, tolerance, tolerance * np.median(np.nan_to_num(abs(b))), True)
    return bool(np.all(close | (ignore_infinite & ~np.isfinite(a))))
