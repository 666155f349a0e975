"""Clusters, fixed effects, groups and weights: the columns that options name."""

from typing import Any

import numpy as np

from dcalreg.design.formulas.scope import Scope
from dcalreg.design.formulas.terms import Atom
from dcalreg.design.frames.containers import as_series
from dcalreg.design.frames.text import check_grouping
from dcalreg.design.frames.variables import Variable, check_codes, label, read_variable
from dcalreg.design.limits import MAX_ARMS
from dcalreg.design.messages import quote
from dcalreg.design.record import Factor
from dcalreg.design.roles import MOST_COLUMNS, Roles, split_option
from dcalreg.errors import DataError


def option_atoms(roles: Roles, scope: Scope) -> dict[str, list[Atom]]:
    """The columns of ``cluster``, ``absorb``, ``weights``, ``by``, ``time`` and ``unit``."""
    found: dict[str, list[Atom]] = {option: [] for option in MOST_COLUMNS}
    for option, atoms in found.items():
        parts = split_option(getattr(roles, option), option)
        for place, part in enumerate(parts):
            if isinstance(part, str):
                scope.table.position(part)
                atoms.append(Atom("name", part))
                continue
            name = part_name(part, option, place, len(parts))
            series = as_series(part, name)
            scope.table.check_rows(part, len(series), name)
            atoms.append(scope.add_array(f"{option}{place}", name, series))
    return found


def option_columns(options: dict[str, list[Atom]], scope: Scope) -> set[str]:
    """The columns that the options name, or hold a copy of, as ``weights=data["w"]`` does."""
    atoms = [atom for atoms in options.values() for atom in atoms]
    names = {atom.name for atom in atoms if atom.kind == "name"}
    for atom in atoms:
        given = None if atom.kind == "name" else scope.variable(atom)
        if given is None or given.gaps.all():
            continue
        rows = np.flatnonzero(~given.gaps)
        # One row rules out nearly every column at a glance.
        first = label(given.decoded()[rows[0]])
        cells = scope.table.frame.iloc[[rows[0]]].to_numpy(dtype=object)[0]
        for name, cell in zip(scope.table.names, cells, strict=True):
            if label(cell) == first:
                column = read_variable(scope.table.column(name), name)
                if not column.gaps[rows].any() and np.array_equal(
                    column.decoded()[rows].astype(object), given.decoded()[rows].astype(object)
                ):
                    names.add(name)
    return names


def part_name(part: Any, option: str, place: int, n_parts: int) -> str:
    """A Series' own name, or else the option's."""
    name = getattr(part, "name", None)
    if isinstance(name, str) and name:
        return name
    return option if n_parts == 1 else f"{option}{place + 1}"


def as_factor(variable: Variable, option: str) -> Factor:
    name = quote(variable.name)
    check_codes(variable)
    check_grouping(variable)
    factor = variable.as_levels()
    labels = factor.labels()
    if option != "absorb" and len(labels) < 2:
        raise DataError(
            f"{option}={name} has the single value {quote(labels[0])} in the rows in use. "
            "At least two groups are needed: choose another column."
        )
    is_fractional = variable.kind == "number" and bool(np.any(variable.floats() % 1))
    if option == "by" and is_fractional and len(labels) > MAX_ARMS:
        raise DataError(
            f"by={name} is continuous, with {len(labels):,} values. Cut it into groups, as with "
            "pandas.qcut, or interact it with the treatment."
        )
    return Factor(variable.name, factor.values.astype(np.intp), labels)
