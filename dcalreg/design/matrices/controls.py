"""The matrix of controls, written once into its final storage."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from dcalreg._typing import BoolArray, FloatArray
from dcalreg.design import limits
from dcalreg.design.formulas.evaluation import Evaluator, Value
from dcalreg.design.formulas.plan import Plan
from dcalreg.design.formulas.terms import Atom
from dcalreg.design.frames.table import Table
from dcalreg.design.matrices.blocks import Block, Coder

# A plain numeric column is its name: it goes from the frame to the matrix in bulk.
Piece = str | Block


@dataclass
class Controls:
    """The controls, with their names and which of them are never penalised."""

    matrix: FloatArray | sparse.csc_array
    names: list[str]
    always: BoolArray


def build_controls(plan: Plan, evaluate: Evaluator) -> Controls:
    """Evaluate the control terms on the kept rows."""
    table, kept, n_rows = evaluate.scope.table, evaluate.kept, evaluate.n_rows
    if plan.sparse_controls is not None:
        matrix = plan.sparse_controls if kept.all() else plan.sparse_controls[kept]
        marks = np.array([frozenset(term) in plan.always for term in plan.controls], dtype=bool)
        return Controls(matrix, [term[0].name for term in plan.controls], marks)
    pieces, always = _pieces(plan, evaluate)
    widths = [1 if isinstance(piece, str) else piece.width for piece in pieces]
    is_sparse = _check_storage(pieces, sum(widths), table, n_rows)
    names = [n for piece in pieces for n in ([piece] if isinstance(piece, str) else piece.names())]
    build = _sparse_matrix if is_sparse else _dense_matrix
    marks = np.repeat(np.array(always, dtype=bool), widths)
    return Controls(build(pieces, len(names), table, kept), names, marks)


def _pieces(plan: Plan, evaluate: Evaluator) -> tuple[list[Piece], list[bool]]:
    table, coder = evaluate.scope.table, Coder()
    values: dict[Atom, Value] = {}
    is_always = [frozenset(term) in plan.always for term in plan.controls]
    by_term: list[list[Piece]] = [[] for _ in plan.controls]
    # Unpenalised terms are coded first, so that they span all they would span alone.
    for place in sorted(range(len(by_term)), key=lambda place: not is_always[place]):
        term = plan.controls[place]
        if len(term) == 1 and term[0].kind == "name" and table.storage(term[0].name):
            by_term[place] += [term[0].name] if coder.claim(term) else []
            continue
        values.update({atom: evaluate(atom) for atom in term if atom not in values})
        for block in coder.blocks(term, values):
            if block.width:
                by_term[place].append(block)
            elif len(term) == 1:
                evaluate.notes.append(f"Left out {term[0].name!r}, which has a single level.")
    marks = [mark for mark, pieces in zip(is_always, by_term, strict=True) for _ in pieces]
    return [piece for pieces in by_term for piece in pieces], marks


def _check_storage(pieces: list[Piece], width: int, table: Table, n_rows: int) -> bool:
    """Whether to store the controls sparse. Refuses them if they are too large."""
    storages = [table.storage(piece) for piece in pieces if isinstance(piece, str)]
    per_row = storages.count("dense") + sum(
        piece.entries_per_row for piece in pieces if isinstance(piece, Block)
    )
    is_sparse = "sparse" in storages or (
        n_rows * width >= limits.SPARSE_MIN_CELLS and per_row <= limits.SPARSE_MAX_DENSITY * width
    )
    # A sparse entry takes 12 bytes, and is held twice while the parts are joined.
    limits.check_size("The design", n_rows, width, 24 * n_rows * per_row if is_sparse else None)
    return is_sparse


def _consume(pieces: list[Piece]) -> Iterator[Piece]:
    """Empty the list on the way, so that evaluated terms are freed as the matrix fills."""
    pieces.reverse()
    while pieces:
        yield pieces.pop()


def _dense_matrix(pieces: list[Piece], width: int, table: Table, kept: BoolArray) -> FloatArray:
    out = np.zeros((int(kept.sum()), width), order="F")
    plain: dict[str, int] = {}
    start = 0
    for piece in _consume(pieces):
        if isinstance(piece, str):
            plain[piece] = start
            start += 1
        else:
            piece.write(out[:, start : start + piece.width])
            start += piece.width
    targets = np.array(list(plain.values()), dtype=np.intp)
    for rows, places, values in table.tiles(list(plain)):
        if not kept[rows].all():
            values = values.T.compress(kept[rows], axis=1).T
        top, columns = np.count_nonzero(kept[: rows.start]), targets[places]
        is_run = columns[-1] - columns[0] == len(columns) - 1
        where = slice(columns[0], columns[-1] + 1) if is_run else columns
        out[top : top + len(values), where] = values
    return out


def _sparse_matrix(
    pieces: list[Piece], width: int, table: Table, kept: BoolArray
) -> sparse.csc_array:
    n_rows = int(kept.sum())
    new_row = (np.cumsum(kept) - 1).astype(np.int32 if n_rows < 2**31 else np.int64)
    data, indices, sizes = [], [], [0]
    for piece in _consume(pieces):
        if isinstance(piece, Block):
            part = _sparse_block(piece, n_rows)
            values, rows = part.data, part.indices.astype(new_row.dtype, copy=False)
            sizes += np.diff(part.indptr).tolist()
        else:
            values, rows = _stored_entries(table, piece)
            used = kept[rows] & (values != 0)
            values, rows = values[used], new_row[rows[used]]
            sizes.append(len(rows))
        data.append(values)
        indices.append(rows)
    ends = np.cumsum(sizes, dtype=new_row.dtype if sum(sizes) < 2**31 else np.int64)
    arrays = (np.concatenate(data), np.concatenate(indices), ends)
    return sparse.csc_array(arrays, shape=(n_rows, width))


def _stored_entries(table: Table, name: str) -> tuple[FloatArray, np.ndarray]:
    column = table.column(name)
    if table.storage(name) == "sparse":
        return column.array.sp_values.astype(np.float64), column.array.sp_index.indices
    return column.to_numpy(dtype=np.float64, na_value=np.nan), np.arange(len(column))


def _sparse_block(block: Block, n_rows: int) -> sparse.csc_array:
    batches = [
        (values, np.arange(n_rows)[rows], np.broadcast_to(columns, values.shape))
        for rows, columns, values in block.entries(n_rows)
    ]
    values, rows, columns = map(np.concatenate, zip(*batches, strict=True))
    matrix = sparse.csc_array((values, (rows, columns)), shape=(n_rows, block.width))
    matrix.eliminate_zeros()
    return matrix
