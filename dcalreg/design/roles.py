"""The options that give columns a role outside the formula."""

from collections.abc import Mapping, Set
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dcalreg.design.record import Timing
from dcalreg.errors import OptionError


@dataclass(frozen=True, eq=False)
class Roles:
    """The model's options of these names, as given. Arrays have an entry for every row."""

    baseline: Any = None
    always: Any = None
    cluster: Any = None
    absorb: Any = None
    weights: Any = None
    by: Any = None
    missing: str = "drop"
    subset: Any = None
    time: Any = None
    unit: Any = None
    timing: Timing | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.missing, str) or self.missing not in ("drop", "raise"):
            raise OptionError(f"missing must be 'drop' or 'raise', not {self.missing!r}.")
        if self.baseline is not None and (
            pd.api.types.is_list_like(self.baseline) or pd.isna(self.baseline)
        ):
            raise OptionError(f"baseline must be one level of the treatment, not {self.baseline}.")
        always_items(self.always)
        for option in MOST_COLUMNS:
            split_option(getattr(self, option), option)


MOST_COLUMNS = {"cluster": 2, "absorb": None, "weights": 1, "by": 1, "time": 1, "unit": 1}


def always_items(always: Any) -> list[Any]:
    """The ``always`` option as a list of strings, of integers or of booleans."""
    if always is None:
        return []
    if isinstance(always, str | int | np.integer) and not isinstance(always, bool):
        always = [always]
    if pd.api.types.is_list_like(always) and hasattr(always, "__len__"):
        items = [item.item() if isinstance(item, np.generic) else item for item in always]
        if not isinstance(always, Mapping | pd.DataFrame) and any(
            all(type(item) is kind for item in items) for kind in (str, int, bool)
        ):
            return sorted(items) if isinstance(always, Set) else items
    raise OptionError(
        "always must be formula terms (a string or a list of strings) or, with arrays, the names "
        "or positions of columns of X or a boolean mask. always='.' marks every control."
    )


def split_option(value: Any, option: str) -> list[Any]:
    """One column name or one vector for each column that an option holds."""
    parts = _parts(value, option)
    most = MOST_COLUMNS[option]
    if most is not None and len(parts) > most:
        raise OptionError(
            f"{option} takes at most {most} column{'s' * (most > 1)}, but got {len(parts):,}. "
            "A list of strings is read as column names: pass labels by row as an array."
        )
    names = [part for part in parts if isinstance(part, str)]
    if len(set(names)) < len(names):
        raise OptionError(f"{option} names the same column twice. Name each once.")
    return parts


def _parts(value: Any, option: str) -> list[Any]:
    if value is None:
        return []
    if isinstance(value, str):
        return [value]
    if isinstance(value, list | tuple):
        if all(isinstance(item, str) or pd.api.types.is_list_like(item) for item in value):
            return [part for item in value for part in _parts(item, option)]
        return [value]
    shape: tuple[int, ...] = getattr(
        value, "shape", (len(value),) if isinstance(value, range) else ()
    )
    if len(shape) == 1:
        return [value]
    if len(shape) == 2 and shape[1] > 0:
        columns = value.iloc if isinstance(value, pd.DataFrame) else value
        if isinstance(value, np.matrix):
            columns = np.asarray(value)
        return [columns[:, j] for j in range(shape[1])]
    raise OptionError(
        f"{option} must be a column name (a string) or an array with one value a row, "
        f"not {type(value).__name__}."
    )
