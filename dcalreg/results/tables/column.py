"""One fitted model as tables and coefficient plots see it, and the rows that they show."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dcalreg.errors import OptionError

_INTERCEPTS = frozenset({"Intercept", "const"})


@dataclass(frozen=True)
class Column:
    """One fitted model.

    ``estimates`` has the columns coef, error and pvalue. ``n_controls`` is None if the controls
    are among the estimates. ``clusters`` holds the counts, where known. ``ancillary`` names the
    estimates that are no regressor's, such as variances.
    """

    outcome: str
    method: str
    estimand: str
    estimates: pd.DataFrame
    interval: Callable[[float], Any]
    nobs: int
    n_controls: int | None
    cov_type: str
    clusters: tuple[int, ...]
    fixed_effects: tuple[str, ...]
    ancillary: tuple[str, ...] = ()

    @property
    def slopes(self) -> list[str]:
        """The names of the estimates, less any intercept and ancillary parameters."""
        others = (*_INTERCEPTS, *self.ancillary) if self.n_controls is None else ()
        return [name for name in self.estimates.index if name not in others]


def estimates_frame(names: Iterable[Any], coef: Any, error: Any, pvalue: Any) -> pd.DataFrame:
    """The ``estimates`` of a `Column`."""
    if np.ndim(coef) != 1:
        raise AttributeError("several equations")
    values = np.column_stack([coef, error, pvalue])
    return pd.DataFrame(values, [str(name) for name in names], ["coef", "error", "pvalue"])


def choose_rows(columns: Sequence[Column], keep: str | Sequence[str] | None) -> list[str]:
    """The estimates to show: by default our effects, which other libraries' controls would bury."""
    known = list(dict.fromkeys(name for column in columns for name in column.estimates.index))
    if keep is not None:
        wanted = list(dict.fromkeys([keep] if isinstance(keep, str) else keep))
        if unknown := [name for name in wanted if name not in known]:
            raise OptionError(f"No result has {unknown[0]!r}. They have: {', '.join(known[:20])}.")
        if not wanted:
            raise OptionError("keep is empty. Name at least one estimate, or leave it out.")
        return wanted
    ours = [name for column in columns if column.n_controls is not None for name in column.slopes]
    # A result that shares no name with ours shows all its own, rather than an empty column.
    strangers = [column for column in columns if not set(ours) & set(column.slopes)]
    theirs = [name for column in strangers for name in column.slopes or column.estimates.index]
    return list(dict.fromkeys(ours + theirs))


def label_rows(
    columns: Sequence[Column], shown: Sequence[str], labels: Mapping[str, str]
) -> dict[str, list[str | None]]:
    """For each row's label, the estimate of each column that belongs there, if any."""
    rows: dict[str, list[str | None]] = {}
    for name in shown:
        label = str(labels.get(name, name))
        row = rows.setdefault(label, [None] * len(columns))
        for position, column in enumerate(columns):
            if name not in column.estimates.index:
                continue
            if row[position] is not None:
                raise OptionError(
                    f"{row[position]!r} and {name!r} are in the same result and both have the "
                    f"label {label!r}. Give them different labels."
                )
            row[position] = name
    return rows
