"""Arrays in, a design out, through the same checks as a formula."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from dcalreg.design.assembly import assemble
from dcalreg.design.formulas.claims import two_roles
from dcalreg.design.formulas.groupings import option_atoms
from dcalreg.design.formulas.scope import Scope
from dcalreg.design.formulas.terms import Atom, Plan
from dcalreg.design.frames.containers import as_columns, as_frame, index_of, is_frame
from dcalreg.design.frames.rows import select_rows
from dcalreg.design.frames.table import Table
from dcalreg.design.limits import FEW_INSTRUMENTS, check_size
from dcalreg.design.messages import Notes, listing, quote
from dcalreg.design.record import Design, Instruments
from dcalreg.design.roles import Roles, always_items
from dcalreg.errors import DataError, OptionError


def design_from_arrays(
    y: Any, t: Any, X: Any, z: Any, roles: Roles, *, discrete: bool | None = None
) -> Design:
    """Read the arrays that the model classes take; ``discrete`` is as for formulas.

    A column in both ``t`` and ``z`` is an exogenous regressor. Options may name columns of ``X``,
    which then are not controls.
    """
    outcome_frame = as_columns(y, "y")
    if outcome_frame.shape[1] != 1:
        raise DataError(f"y must be one column, but has shape {outcome_frame.shape}.")
    matrix = _own_csc(X, "X") if sparse.issparse(X) else None
    table = _control_table(None if matrix is not None else X, len(outcome_frame), index_of(y))
    scope = Scope(table, {})
    if matrix is not None:
        table.check_rows(matrix, matrix.shape[0], "X")
    (outcome,) = _add_columns(scope, y, "y", "the outcome")
    treatments = _add_columns(scope, t, "t", "the treatment")
    many = None
    if sparse.issparse(z):
        z = _own_csc(z, "z")
        table.check_rows(z, z.shape[0], "z")
        if z.shape[1] > FEW_INSTRUMENTS:
            many = Instruments(tuple(_numbered("z", z.shape[1])), z)
        z = None if many else z.toarray()
    instruments = [] if z is None else _add_columns(scope, z, "z", "an instrument")
    instruments = [_as_exogenous(atom, treatments, scope) for atom in instruments]
    options = option_atoms(roles, scope)
    select_rows(table, roles.subset)
    names = table.names if matrix is None else _numbered("x", matrix.shape[1])
    always = _always_names(roles.always, names, table)
    taken = {a.name for atoms in options.values() for a in atoms if a.kind == "name"} - always
    plan = Plan(
        outcome=outcome,
        treatments=[(atom,) for atom in treatments],
        instruments=[(atom,) for atom in instruments],
        causes={*treatments, *instruments},
        controls=[(Atom("name", name),) for name in names if name not in taken],
        always={frozenset([Atom("name", name)]) for name in always},
        options=options,
        sparse_controls=matrix,
        sparse_instruments=many,
    )
    return assemble(plan, scope, roles, discrete, Notes())


def _numbered(stem: str, n_columns: int) -> list[str]:
    return [f"{stem}{j + 1}" for j in range(n_columns)]


def _has_names(frame: pd.DataFrame) -> bool:
    return frame.columns.tolist() != list(range(frame.shape[1]))


def _control_table(X: Any, n_rows: int, index: pd.Index | None) -> Table:
    if X is None:
        return Table(pd.DataFrame(index=pd.RangeIndex(n_rows)), index)
    frame, own_index = as_frame(X) if is_frame(X) else (as_columns(X, "X"), index_of(X))
    if len(frame) != n_rows:
        raise DataError(
            f"X has shape {frame.shape}, but y has {n_rows:,} rows. Pass one row an observation."
        )
    check_size("X", n_rows, frame.shape[1], n_bytes=0)
    names = None if _has_names(frame) else _numbered("x", frame.shape[1])
    return Table(frame, own_index, names)


def _own_csc(X: Any, argument: str) -> sparse.csc_array:
    if X.dtype.kind not in "biuf":
        raise DataError(f"{argument} must hold real numbers, not {X.dtype}.")
    X = X.reshape((-1, 1)) if X.ndim == 1 else X
    check_size(argument, X.shape[0], X.shape[1], 12 * X.nnz)
    # Floats first: repeated entries are summed, and small integers would wrap around.
    matrix = sparse.csc_array(X.astype(np.float64, copy=True))
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix


def _add_columns(scope: Scope, values: Any, argument: str, role: str) -> list[Atom]:
    frame = as_columns(values, argument)
    scope.table.check_rows(values, len(frame), argument)
    if frame.shape[1] == 0:
        raise DataError(f"{argument} has no columns. Pass at least one.")
    if _has_names(frame):
        names = [str(name) for name in frame.columns]
        for name in names:
            if name in scope.table and scope.table.is_named:
                raise two_roles(name, role, "X")
        if len(set(names)) < len(names):
            raise DataError(f"{argument} repeats a column name: {listing(names)}. Rename one.")
    else:
        names = [argument] if frame.shape[1] == 1 else _numbered(argument, frame.shape[1])
    return [scope.add_array(argument, name, frame.iloc[:, j]) for j, name in enumerate(names)]


def _as_exogenous(instrument: Atom, treatments: list[Atom], scope: Scope) -> Atom:
    """The treatment that an instrument is, if it has that treatment's name and values."""
    for treatment in (atom for atom in treatments if atom.name == instrument.name):
        first, second = filter(None, map(scope.variable, (treatment, instrument)))
        if np.array_equal(first.values, second.values, equal_nan=True):
            if len(treatments) == 1:
                raise two_roles(treatment.name, "the treatment", "an instrument")
            return treatment
    return instrument


def _always_names(always: Any, names: list[str], table: Table) -> set[str]:
    items, known = always_items(always), set(names)
    if not items:
        return set()
    if not names:
        raise OptionError("always marks columns of X, but there are none.")
    if isinstance(items[0], bool):
        if len(items) != len(names):
            raise OptionError(f"always has {len(items):,} entries for {len(names):,} columns of X.")
        if isinstance(always, pd.Series) and set(map(str, always.index)) == known:
            names = list(map(str, always.index))
        return {name for name, marked in zip(names, items, strict=True) if marked}
    if isinstance(items[0], int):
        if len(set(items)) < len(items):
            raise OptionError("always repeats a position. For a mask, pass booleans, not 0 and 1.")
        if outside := [j for j in items if not -len(names) <= j < len(names)]:
            raise OptionError(
                f"always has the position {outside[0]}, but X has columns 0 to {len(names) - 1}."
            )
        if clash := [j for j in items if str(j) in known and names[j] != str(j)]:
            raise OptionError(
                f"always has {clash[0]}, which is the name of one column of X and the position of "
                f"another. Pass the name as a string, '{clash[0]}', or a boolean mask."
            )
        return {names[j] for j in items}
    if items == ["."]:
        return known
    for name in items:
        if name not in known:
            advice = table.unknown(name) if table.names else f"They are {listing(names)}."
            raise OptionError(f"always={quote(name)} must name a column of X. {advice}")
    return set(items)
