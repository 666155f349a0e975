"""Running code on columns as pandas has them, without overflow.

No check can see inside a function, so code is run again on float64 and the results are compared.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from dcalreg.design.formulas.functions import DeclaredFactor
from dcalreg.design.frames.variables import is_number
from dcalreg.design.messages import Notes, quote

Inputs = dict[str, pd.Series | pd.DataFrame]


def cast(inputs: Inputs, kinds: str, dtype: type) -> Inputs:
    """Copies, in which numbers of the given NumPy kinds have another dtype."""
    return {
        key: data.astype({name: dtype for name, old in data.dtypes.items() if old.kind in kinds})
        if isinstance(data, pd.DataFrame)
        else (data.astype(dtype) if data.dtype.kind in kinds else data.copy())
        for key, data in inputs.items()
    }


def run_as_pandas(run: Callable[[Inputs], Any], inputs: Inputs, name: str, notes: Notes) -> Any:
    """What the code gives in pandas, except where a narrow type would spoil it."""
    try:
        result = run(cast(inputs, "i", np.int64))
    except Exception as error:
        with suppress(Exception):  # integers refuse negative powers, and booleans subtraction
            return run(cast(inputs, "biuf", np.float64))
        raise error

    def rerun(kinds: str, dtype: type) -> Any:
        with suppress(Exception):
            return run(cast(inputs, kinds, dtype))
        return None

    dtypes = [t for v in inputs.values() for t in (v.dtypes if v.ndim > 1 else [v.dtype])]
    if any(dtype.kind in "biu" for dtype in dtypes):
        floated = rerun("biu", np.float64)
        if floated is not None and not _agree(result, floated, 1e-12):
            # Either integers wrapped around, or the code reads their digits. Python's own
            # integers tell which, but would take for ever where floats are infinite.
            exact = floated if np.isinf(_numbers(floated)).any() else rerun("biu", object)
            if not _agree(result, exact, 1e-12):
                if not (_agree(floated, exact, 1e-12) or _agree(result, floated, 1e-3)):
                    notes.warn(
                        f"{quote(name)} gives other values on integers than on floats, and was "
                        "computed on floats. If that is not meant, make it a column of the data."
                    )
                result, inputs = floated, cast(inputs, "biu", np.float64)
    is_narrow = any(dtype.kind == "f" and dtype.itemsize < 8 for dtype in dtypes)
    if is_narrow and not isinstance(result, DeclaredFactor) and _numbers(result).dtype.kind == "f":
        # Beyond rounding, a difference means that a value on a cutoff changed sides.
        wide = rerun("f", np.float64)
        return wide if _agree(result, wide, 1e-5, ignore_infinite=True) else result
    return result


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
