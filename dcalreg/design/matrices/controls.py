"""The matrix of controls, written once into its final storage."""

from collections.abc import Sequence
from itertools import accumulate
from typing import Any

import numpy as np
from scipy import sparse

from dcalreg._typing import BoolArray
from dcalreg.design import limits
from dcalreg.design.formulas.evaluation import Evaluator
from dcalreg.design.formulas.terms import Plan
from dcalreg.design.frames.table import Table
from dcalreg.design.matrices.blocks import Block, term_blocks

# A plain numeric column is its name: it goes from the frame to the matrix in bulk.
Piece = str | Block


def build_controls(plan: Plan, evaluate: Evaluator) -> tuple[Any, tuple[str, ...], BoolArray]:
    """The matrix of controls on the kept rows, their names, and which are never penalised."""
    table, kept, n_rows = evaluate.scope.table, evaluate.kept, evaluate.n_rows
    always = np.array([frozenset(term) in plan.always for term in plan.controls], dtype=bool)
    if plan.sparse_controls is not None:
        matrix = plan.sparse_controls if kept.all() else plan.sparse_controls[kept]
        return matrix, tuple(term[0].name for term in plan.controls), always
    crossed = {atom for term in plan.controls if len(term) > 1 for atom in term}
    # Unpenalised terms are coded first, so that they span all they would span alone.
    terms = (plan.controls[j] for j in np.argsort(~always, kind="stable"))
    others = [term for term in terms if term[0] in crossed or not evaluate.scope.is_plain(term[0])]
    values = evaluate.all(others)
    blocks = term_blocks(others, values, n_rows, len(always) - len(others))
    for atom in (term[0] for term in others if len(term) == 1):
        if values[atom].factor and values[atom].width == 1:
            evaluate.notes.append(f"Left out {atom.name!r}, which has a single level.")
    by_term: list[Sequence[Piece]] = [blocks.get(term, [term[0].name]) for term in plan.controls]
    pieces = [piece for pieces in by_term for piece in pieces]
    widths = [1 if isinstance(piece, str) else piece.width for piece in pieces]
    build = _sparse_matrix if _check_storage(pieces, sum(widths), table, n_rows) else _dense_matrix
    names = [n for piece in pieces for n in ([piece] if isinstance(piece, str) else piece.names())]
    always = always.repeat(list(map(len, by_term))).repeat(widths)
    return build(pieces, [0, *accumulate(widths)], table, kept), tuple(names), always


def _check_storage(pieces: list[Piece], width: int, table: Table, n_rows: int) -> bool:
    """Whether to store the controls sparse. Refuses them if they are too large."""
    storages = [table.storage(piece) for piece in pieces if isinstance(piece, str)]
    per_row = storages.count("dense") + sum(
        min(len(piece.columns), piece.width) for piece in pieces if isinstance(piece, Block)
    )
    is_sparse = "sparse" in storages or (
        n_rows * width >= limits.SPARSE_MIN_CELLS and per_row <= limits.SPARSE_MAX_DENSITY * width
    )
    # A sparse entry takes 12 bytes, and about twice that again while the parts are joined.
    limits.check_size("The design", n_rows, width, 36 * n_rows * per_row if is_sparse else None)
    return is_sparse


def _dense_matrix(pieces: list[Piece], ends: list[int], table: Table, kept: BoolArray) -> Any:
    # With room for the intercept, the model can standardise the controls where they are.
    out = np.zeros((int(kept.sum()), 1 + ends[-1]), order="F")[:, 1:]
    plain: dict[str, int] = {}
    for piece, start in zip(pieces, ends, strict=False):
        if isinstance(piece, str):
            plain[piece] = start
        else:
            for rows, columns, values in piece.entries():
                out[rows, start + columns] = values
    targets = np.array(list(plain.values()), dtype=np.intp)
    for rows, places, values in table.tiles(list(plain)):
        if not kept[rows].all():
            values = values.T.compress(kept[rows], axis=1).T
        top, columns = np.count_nonzero(kept[: rows.start]), targets[places]
        is_run = columns[-1] - columns[0] == len(columns) - 1
        where = slice(columns[0], columns[-1] + 1) if is_run else columns
        out[top : top + len(values), where] = values
    return out


def _sparse_matrix(pieces: list[Piece], ends: list[int], table: Table, kept: BoolArray) -> Any:
    n_rows = int(kept.sum())
    new_row = (np.cumsum(kept) - 1).astype(np.int32 if n_rows < 2**31 else np.int64)
    batches = []
    for piece, start in zip(pieces, ends, strict=False):
        if isinstance(piece, Block):
            for rows, columns, values in piece.entries():
                batches.append((values, np.arange(n_rows)[rows], start + columns))
        else:
            column = table.column(piece)
            if table.storage(piece) == "sparse":
                values, rows = column.array.sp_values, column.array.sp_index.indices
            else:
                values, rows = column.to_numpy(np.float64, na_value=np.nan), np.arange(len(kept))
            batches.append((values[kept[rows]], new_row[rows[kept[rows]]], start))
    data = np.concatenate([values for values, _, _ in batches], dtype=np.float64)
    rows = np.concatenate([rows for _, rows, _ in batches], dtype=new_row.dtype)
    columns = np.concatenate([np.broadcast_to(c, r.shape) for _, r, c in batches], dtype=np.int32)
    batches.clear()
    matrix = sparse.csc_array((data, (rows, columns)), shape=(n_rows, ends[-1]))
    matrix.eliminate_zeros()
    return matrix
