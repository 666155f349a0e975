"""The caller's frame, read by position and never changed."""

import difflib
import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from dcalreg._typing import FloatArray
from dcalreg.design.frames.containers import check_index, index_of
from dcalreg.design.messages import listing, quote, spelled
from dcalreg.errors import DataError, FormulaError


class Table:
    """Named columns and the rows that every other array must match."""

    def __init__(
        self, frame: pd.DataFrame, index: pd.Index | None, names: list[str] | None = None
    ) -> None:
        if isinstance(frame.columns, pd.MultiIndex):
            raise DataError(
                "The columns have names on several levels. Flatten them, for example with "
                "data.columns = ['_'.join(map(str, name)) for name in data.columns]."
            )
        # Data without labels take those of the first pandas array.
        self.frame, self.index, self.n_rows = frame, index, len(frame)
        self.selected, self.is_reordered = np.ones(self.n_rows, dtype=bool), False  # by subset
        self.is_named = names is None  # else the names were made up
        self.names = names or [str(name) for name in frame.columns.tolist()]
        self._dtypes = frame.dtypes.tolist()
        self._storages = [_storage(dtype) for dtype in self._dtypes]
        self._positions: dict[str, int] = {}
        self._repeated = {
            name for j, name in enumerate(self.names) if self._positions.setdefault(name, j) != j
        }

    def __contains__(self, name: str) -> bool:
        return name in self._positions

    def position(self, name: str) -> int:
        """Where a column is; an error if there is not exactly one of that name."""
        if name in self._repeated:
            raise DataError(
                f"The column name {quote(name)} is repeated in the data. Rename the copies, or "
                "keep the first with data.loc[:, ~data.columns.duplicated()]."
            )
        if name not in self._positions:
            raise self.unknown(name)
        return self._positions[name]

    def column(self, name: str) -> pd.Series:
        return self.frame.iloc[:, self.position(name)]

    def storage(self, name: str) -> str:
        """``"dense"`` or ``"sparse"`` for plain numbers, which are read in bulk; else ``""``."""
        return self._storages[self.position(name)] if name in self._positions else ""

    def tiles(self, names: Sequence[str]) -> Iterator[tuple[slice, slice, FloatArray]]:
        """Rows, places in ``names`` and float64 values of dense columns, a small part at a time."""
        cells = max(2**18, self.n_rows * len(names) // 32)
        width = max(128, cells // max(self.n_rows, 1))
        for left in range(0, len(names), width):
            positions = [self.position(name) for name in names[left : left + width]]
            is_numpy = all(isinstance(self._dtypes[j], np.dtype) for j in positions)
            options = {} if is_numpy else {"na_value": np.nan}
            is_run = positions == list(range(positions[0], positions[0] + len(positions)))
            columns = slice(positions[0], positions[-1] + 1) if is_run else positions
            height = cells // len(positions)
            for top in range(0, self.n_rows, height):
                rows = slice(top, top + height)
                # Rows first: in one step, pandas would copy the columns at their full length.
                part = self.frame if height >= self.n_rows else self.frame.iloc[rows]
                values = part.iloc[:, columns].to_numpy(dtype=np.float64, **options)
                yield rows, slice(left, left + len(positions)), values

    def check_rows(self, values: Any, length: int, name: str) -> None:
        """Refuse an array whose length or labels are not those of the data."""
        if length != self.n_rows:
            raise DataError(
                f"{quote(name)} has {length:,} rows, but the data have {self.n_rows:,}. Pass one "
                "value for every row of the data, incomplete rows included."
            )
        if (index := index_of(values)) is not None:
            if self.index is None:
                self.index = index
            check_index(index, self.index, name)

    def looks_shifted(self) -> bool:
        """Whether read_csv seems to have taken a file's first column as the index.

        It does so when the rows, but not the header, end with a separator. Every name then sits
        above its neighbour's values, and the last column is empty.
        """
        index = self.frame.index
        # Filtering rows leaves rising integers, which say nothing.
        is_ordinary = index.dtype.kind == "i" and index.is_monotonic_increasing and index.is_unique
        if is_ordinary or any(index.names) or not self.names or self.frame.empty:
            return False
        return self._dtypes[-1].kind == "f" and bool(self.frame.iloc[:, -1].isna().all())

    def unknown(self, name: str) -> FormulaError:
        """The error for a name that is not a column, with the likeliest cause."""
        return FormulaError(f"There is no column {quote(name)} in the data. {self._advice(name)}")

    def _advice(self, name: str) -> str:
        if not self.names:
            return "The data have no named columns: pass an array instead."
        if name in self.frame.index.names:
            return "It is a level of the index: use data.reset_index()."
        if stata := re.fullmatch(r"(i|c|ib\d+)\.(.+)", name):
            ours = stata[2] if stata[1] == "c" else f"C({stata[2]})"
            return f"Stata's {name} is written {ours}."
        if re.search(r"[+^]", name) and all(p.strip() in self for p in re.split(r"[+^]", name)):
            return "Pass several columns as a list of names, and make a combined key a column."
        if cause := self.misread_file(name):
            return cause
        folded = {column.strip().casefold(): column for column in self.names}
        if close := difflib.get_close_matches(name.casefold(), folded, n=1):
            nearest = folded[close[0]]
            typed = "" if nearest.isidentifier() else f" In a formula: {spelled(nearest)}."
            return f"Did you mean {quote(nearest)}?{typed}"
        return f"The columns are {listing(self.names, 10)}."

    def misread_file(self, name: str) -> str | None:
        """Why a column is absent, if the frame shows that its file was read the wrong way."""
        for column in self.names[:3]:
            if column.startswith(("\ufeff", "ï»¿")) and name in column:
                return (
                    f"{quote(column)} starts with a byte-order mark: read the file with "
                    "encoding='utf-8-sig'."
                )
            if column.startswith("sep="):
                return f"The file's first line is {quote(column)}: read it with skiprows=1."
            for separator in ";\t|, ":
                fields = [field.strip("\"' ") for field in column.split(separator)]
                if len(fields) > 2 and name in fields and (separator != " " or len(self.names) < 2):
                    return (
                        f"The header was read as one name, {quote(column)}: read the file with "
                        f"sep={separator!r} (and decimal=',' if it has decimal commas)."
                    )
        top = self.frame.iloc[:20, :200]
        for label, row in zip(top.index, top.to_numpy(dtype=object), strict=True):
            cells = [*(label if isinstance(label, tuple) else [label]), *row]
            if any(isinstance(c, str) and name in re.split(r"\s*[;,\t]\s*", c) for c in cells):
                return (
                    "That name is in one of the first rows, so the file seems to have a title "
                    "above its header: read it with skiprows= or header=."
                )
        return None


def _storage(dtype: Any) -> str:
    if dtype.kind not in "biuf":
        return ""
    if isinstance(dtype, pd.SparseDtype):
        return "sparse" if pd.notna(dtype.fill_value) and dtype.fill_value == 0 else ""
    return "dense"
