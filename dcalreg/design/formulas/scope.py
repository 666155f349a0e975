"""The variables that a model reads, before and after incomplete rows are dropped."""

from collections import ChainMap
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from dcalreg._typing import BoolArray
from dcalreg.design.formulas.expressions import Expression, read_expression
from dcalreg.design.formulas.terms import Atom
from dcalreg.design.frames.containers import as_columns, as_series, index_of, library_of
from dcalreg.design.frames.table import Table
from dcalreg.design.frames.variables import Variable, is_constant_within, read_variable
from dcalreg.design.messages import quote
from dcalreg.errors import DataError, FormulaError


class Scope:
    """Finds what a name stands for: a column first, then one of the caller's variables."""

    def __init__(self, table: Table, context: Mapping[str, Any]) -> None:
        self.table = table
        self.context: ChainMap[str, Any] = ChainMap({}, context)  # type: ignore[arg-type]
        self.expressions: dict[Atom, Expression] = {}
        self._variables: dict[Atom, Variable] = {}
        self._matrices: dict[str, Any] = {}
        self._whole: set[str] = set()

    def make_atom(self, kind: str, text: str) -> Atom:
        """The atom for a name or a piece of code. Unknown names are refused."""
        if kind == "name":
            if text not in self.table and not _is_array(self.context.get(text)):
                raise self.table.unknown(text)
            return Atom("name", text)
        expression = read_expression(text, self.table, self.context)
        atom = Atom("python", expression.name)
        self.expressions[atom] = expression
        return atom

    def add_array(self, argument: str, name: str, series: pd.Series) -> Atom:
        """Register a column that was passed as an argument, and has been checked for its rows."""
        atom = Atom(argument, name)
        self._variables[atom] = read_variable(series, name)
        return atom

    def names_in(self, atom: Atom) -> set[str]:
        """The columns, and caller's arrays of the same length, that an atom reads."""
        if atom.kind != "python":
            return {atom.name}
        return {
            name
            for name in self.expressions[atom].inputs.values()
            if name in self.table
            or (_is_array(self.context[name]) and len(self.context[name]) == self.table.n_rows)
        }

    def is_plain(self, atom: Atom) -> bool:
        """Whether an atom is a numeric column of the data."""
        return atom.kind == "name" and bool(self.table.storage(atom.name))

    def factor_column(self, atom: Atom) -> str | None:
        """The column behind ``C(column)``, or an atom's own name if it is not plain numbers."""
        if atom in self.expressions:
            return self.expressions[atom].factor_of
        return None if self.is_plain(atom) else atom.name

    def is_nested(self, atom: Atom, groupings: list[Atom]) -> bool:
        """Whether the variables of an atom are constant within the levels of one grouping."""
        for name in (names := self.names_in(atom)):
            self._adopt(name, needs_rows=True)
        variables = [self.variable(Atom("name", name)) for name in names]
        if not (found := [v for v in variables if v]) or len(found) < len(variables):
            return False
        for grouping in filter(None, map(self.variable, groupings)):
            rows = self.table.selected & ~np.any([v.gaps for v in (grouping, *found)], axis=0)
            codes = pd.factorize(grouping.values[rows])[0]
            if all(is_constant_within(v.values[rows], codes) for v in found):
                return True
        return False

    def variable(self, atom: Atom) -> Variable | None:
        """All the rows of a named vector; None for a caller's matrix or constant."""
        if atom not in self._variables and atom.name in self.table:
            return read_variable(self.table.column(atom.name), atom.name)
        return self._variables.get(atom)

    def matrix(self, name: str, kept: BoolArray) -> Any:
        """The kept rows of a caller's 2-D array or frame; None if the name is something else."""
        return self._matrices[name][kept] if name in self._matrices else None

    def gaps(self, atoms: Iterable[Atom]) -> Iterator[tuple[str, np.ndarray]]:
        """For each variable that the atoms read, its name and the positions of its gaps."""
        dense = []
        for atom in dict.fromkeys(source for each in atoms for source in self._sources(each)):
            storage = self.table.storage(atom.name) if atom.kind == "name" else ""
            if storage == "dense":
                dense.append(atom.name)
            elif storage == "sparse":
                array = self.table.column(atom.name).array
                yield atom.name, array.sp_index.indices[pd.isna(array.sp_values)]
            elif (variable := self.variable(atom)) is not None:
                yield atom.name, np.flatnonzero(variable.gaps)
            elif (matrix := self._matrices.get(atom.name)) is not None and (
                # A function that is handed a frame may read few of its columns.
                isinstance(matrix, np.ndarray) or atom.name in self._whole
            ):
                yield atom.name, np.flatnonzero(pd.isna(matrix).any(axis=1))
        for rows, places, values in self.table.tiles(dense):
            if not np.isnan(values.min(initial=0.0)):
                continue
            missing = np.isnan(values)
            for j in np.flatnonzero(missing.any(axis=0)):
                yield dense[places.start + j], rows.start + np.flatnonzero(missing[:, j])

    def _sources(self, atom: Atom) -> list[Atom]:
        if atom.kind == "name":
            self._adopt(atom.name, needs_rows=True)
            self._whole.add(atom.name)
        if atom.kind != "python":
            return [atom]
        expression = self.expressions[atom]
        sources = [Atom("name", name) for name in expression.inputs.values()]
        has_rows = bool(self.names_in(atom))
        for source in sources:
            self._adopt(source.name, needs_rows=source.name in expression.operands or not has_rows)
            variable = self.variable(source) if expression.handles_gaps else None
            if variable is not None and variable.gaps[self.table.selected].any():
                raise FormulaError(
                    f"{quote(atom.name)} would never see the gaps in {quote(source.name)}: "
                    "incomplete rows are dropped before any transform runs. Make it a column."
                )
        return sources

    def _adopt(self, name: str, needs_rows: bool) -> None:
        """Take in a caller's array if it is data, rather than, say, a list of knots."""
        if name in self.table or not _is_array(value := self.context[name]):
            return
        if not needs_rows and len(value) != self.table.n_rows:
            return
        self.table.check_rows(value, len(value), name)
        if isinstance(value, pd.DataFrame):
            self._matrices[name] = value
        elif (frame := as_columns(value, name)).shape[1] == 1:
            self.add_array("name", name, as_series(value, name))
        else:
            try:
                self._matrices[name] = frame.to_numpy(dtype=np.float64)
            except (TypeError, ValueError):
                raise DataError(f"The matrix {quote(name)} must hold numbers only.") from None


def _is_array(value: Any) -> bool:
    if isinstance(value, list | tuple | range) or index_of(value) is not None:
        return True
    is_data = library_of(value) in ("numpy", "pandas", "polars") and not isinstance(value, type)
    return is_data and len(getattr(value, "shape", ())) > 0
