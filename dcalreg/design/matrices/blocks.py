"""Terms as blocks of columns, which formulaic codes, multiplies and names."""

import itertools
import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from dcalreg._typing import FloatArray
from dcalreg.design import limits
from dcalreg.design.formulas.evaluation import Value
from dcalreg.design.formulas.terms import Atom, Term, term_name
from dcalreg.design.messages import quote
from dcalreg.design.record import Columns, Instruments
from dcalreg.errors import FormulaError

# formulaic sees atoms and levels as marked numbers: it would lose a level whose name starts with
# "__", and one of two columns of the same name.
_ATOM, _FIELD = "\ue000", "\ue001"
_PART = re.compile(rf"{_ATOM}(\d+)(.*?)(?=:{_ATOM}|\Z)", re.DOTALL)


@dataclass(frozen=True)
class Block:
    """A column for each choice of one name from every axis. The first axis varies fastest.

    Each of ``columns`` has its values and its place on every axis: a number or, for a factor that
    is not yet spread over its indicators, a number for each row, with -1 for the omitted level.
    """

    axes: list[list[str]]
    columns: list[tuple[FloatArray, tuple[Any, ...]]]

    @property
    def width(self) -> int:
        return math.prod(map(len, self.axes))

    def names(self) -> list[str]:
        return [":".join(names[::-1]) for names in itertools.product(*self.axes[::-1])]

    def entries(self) -> Iterator[tuple[Any, Any, FloatArray]]:
        """Rows, columns and values, in batches that have at most one entry a row."""
        for values, places in self.columns:
            by_row = [place >= 0 for place in places if isinstance(place, np.ndarray)]
            rows = np.flatnonzero(np.all(by_row, axis=0)) if by_row else slice(None)
            at: Any = 0
            for place, axis in zip(places[::-1], self.axes[::-1], strict=True):
                at = at * len(axis) + (place[rows] if isinstance(place, np.ndarray) else place)
            yield rows, at, values[rows]


def join_blocks(blocks: list[Block], n_rows: int) -> Columns:
    """Blocks of treatments or instruments side by side."""
    ends = [0, *itertools.accumulate(block.width for block in blocks)]
    limits.check_size("The treatments or instruments", n_rows, ends[-1])
    values = np.zeros((n_rows, ends[-1]), order="F")
    for block, start in zip(blocks, ends, strict=False):
        for rows, columns, entries in block.entries():
            values[rows, start + columns] = entries
    return Columns(tuple(name for block in blocks for name in block.names()), values)


def join_instruments(blocks: list[Block], n_rows: int) -> Instruments:
    """The same, but sparse if they are many and few of them differ from zero in a row."""
    ends = [0, *itertools.accumulate(block.width for block in blocks)]
    filled = sum(np.count_nonzero(values) for block in blocks for values, _ in block.columns)
    if ends[-1] <= limits.FEW_INSTRUMENTS or 4 * filled > n_rows * ends[-1]:
        joined = join_blocks(blocks, n_rows)
        return Instruments(joined.names, joined.values)
    batches = []
    for block, start in zip(blocks, ends, strict=False):
        for rows, columns, entries in block.entries():
            batch = np.broadcast_arrays(entries, np.arange(n_rows)[rows], start + columns)
            batches.append([each[entries != 0] for each in batch])
    entries, rows, columns = map(np.concatenate, zip(*batches, strict=True))
    values = sparse.csc_array((entries, (rows, columns)), (n_rows, ends[-1]), dtype=np.float64)
    return Instruments(tuple(name for block in blocks for name in block.names()), values)


def spread_over(block: Block, value: Value) -> Block:
    """Replace a column of ones that has a factor's name by that factor's indicators."""
    if [value.name] not in block.axes:
        return block
    j, (names, codes) = block.axes.index([value.name]), _indicators(value, reduced=True)
    return Block(
        [*block.axes[:j], names, *block.axes[j + 1 :]],
        [(values, (*places[:j], codes, *places[j + 1 :])) for values, places in block.columns],
    )


def lone_block(value: Value) -> Block:
    """The columns of an atom that is in no interaction."""
    if value.factor is None:
        numbers = value.numbers()
        return Block([list(numbers.names)], [(v, (j,)) for j, v in enumerate(numbers.values.T)])
    names, places = _indicators(value, reduced=True)
    return Block([names], [(np.ones(len(places)), (places,))])


def term_blocks(
    terms: list[Term], values: Mapping[Atom, Value], n_rows: int, n_other_columns: int = 0
) -> dict[Term, list[Block]]:
    """The columns that each term adds to an intercept and the terms before it."""
    crossed = {atom for term in terms if len(term) > 1 for atom in term}
    # The columns of arrays are all bare, so that a fit from arrays need not import formulaic.
    bare = [t for t in terms if t[0].kind != "python" and t[0] not in crossed]
    blocks = {term: [lone_block(values[term[0]])] for term in bare}
    if len(bare) == len(terms):
        return blocks
    n_columns = sum(math.prod(values[atom].width for atom in term) for term in terms)
    is_large = n_rows * (n_columns + n_other_columns) >= limits.SPARSE_MIN_CELLS
    # formulaic handles every indicator as a column of its own, which a large factor cannot afford.
    factors = {atom for term in terms for atom in factors_of(term, values)}
    deferred = {atom for atom in factors if is_large and values[atom].contrasts is None}
    terms = [term for term in terms if term not in blocks]
    n_dense = sum(math.prod(values[a].width for a in t if a not in deferred) for t in terms)
    limits.check_size("The design", n_rows, n_dense)
    return blocks | _materialise(terms, values, deferred, n_rows)


def factors_of(term: Term, values: Mapping[Atom, Value]) -> list[Atom]:
    """The atoms of a term that have levels. Work doubles with each, hence the limit."""
    factors = [atom for atom in term if values[atom].factor]
    if len(factors) > limits.MAX_FACTORS_IN_TERM:
        raise FormulaError(
            f"{quote(term_name(term))} interacts more than {limits.MAX_FACTORS_IN_TERM} factors. "
            "Combine them into one column."
        )
    return factors


def _materialise(
    terms: list[Term], values: Mapping[Atom, Value], deferred: set[Atom], n_rows: int
) -> dict[Term, list[Block]]:
    from formulaic import SimpleFormula
    from formulaic.materializers import PandasMaterializer
    from formulaic.parser import types as parsed

    atoms = list(dict.fromkeys(itertools.chain(*terms)))
    keys = {a: parsed.Factor(f"{_ATOM}{j}", eval_method="lookup") for j, a in enumerate(atoms)}
    context = {keys[atom].expr: _for_formulaic(values[atom], atom in deferred) for atom in atoms}
    factors = [[parsed.Factor("1", eval_method="literal")], *([keys[a] for a in t] for t in terms)]
    formula = SimpleFormula(list(map(parsed.Term, factors)), _ordering="none")
    materializer = PandasMaterializer(pd.DataFrame(index=range(n_rows)), context=context)
    with np.errstate(over="ignore", invalid="ignore"):  # reported later, with the column's name
        matrix: Any = materializer.get_model_matrix(formula, na_action="ignore")
    columns = {name: column.to_numpy() for name, column in matrix.items()}
    blocks: dict[Term, list[Block]] = {term: [] for term in terms}
    for term, built in zip(terms, matrix.model_spec.structure[1:], strict=True):
        # A term has one block for each set of atoms that occurs among its columns.
        groups: dict[Term, dict[str, tuple[str, ...]]] = {}
        for name in built.columns:
            numbers, endings = zip(*_PART.findall(name), strict=True)
            groups.setdefault(tuple(atoms[int(j)] for j in numbers), {})[name] = endings
        for present, group in groups.items():
            along = zip(present, zip(*group.values(), strict=True), strict=True)
            axes, places = zip(
                *(_axis(values[a], ends, a in deferred) for a, ends in along), strict=True
            )
            located = zip(map(columns.pop, group), zip(*places, strict=True), strict=True)
            blocks[term].append(Block(list(axes), list(located)))
    return blocks


def _for_formulaic(value: Value, is_deferred: bool) -> Any:
    from formulaic import FactorValues
    from formulaic.transforms.contrasts import C, TreatmentContrasts

    if (factor := value.factor) is None:
        columns = value.numbers().values.T
        return columns[0] if len(columns) == 1 else dict(enumerate(columns))
    if is_deferred:  # one column of ones, whose name records the coding that formulaic chose
        ones = np.ones(len(factor.values))

        def encode(_: Any, reduced_rank: bool, **__: Any) -> Any:
            return FactorValues({"reduced" if reduced_rank else "full": ones})

        return FactorValues(ones, kind="categorical", spans_intercept=True, encoder=encode)
    levels = [f"{_FIELD}{j}" for j in range(value.width)]
    contrasts = value.contrasts
    if value.base is not None:
        contrasts = replace(contrasts or TreatmentContrasts(), base=levels[value.base])
    return C(pd.Categorical.from_codes(factor.values, levels), contrasts)


def _axis(value: Value, endings: tuple[str, ...], is_deferred: bool) -> tuple[list[str], list[Any]]:
    """One atom's names in a block, and the place among them of each of formulaic's columns."""
    if is_deferred:
        names, places = _indicators(value, reduced=endings[0] == "[reduced]")
        return names, [places] * len(endings)
    distinct = {end: j for j, end in enumerate(dict.fromkeys(endings))}
    if value.factor is None:
        names = list(value.numbers().names)
    else:
        labels = {f"{_FIELD}{j}": label for j, label in enumerate(value.factor.labels())}
        names = [value.name + re.sub(rf"{_FIELD}\d+", lambda m: labels[m[0]], e) for e in distinct]
    return names, [distinct[end] for end in endings]


def _indicators(value: Value, reduced: bool) -> tuple[list[str], np.ndarray]:
    assert value.factor is not None
    labels, codes, base = value.factor.labels(), value.factor.values, value.base or 0
    if not reduced:
        return [f"{value.name}[{level}]" for level in labels], codes
    names = [f"{value.name}[T.{level}]" for j, level in enumerate(labels) if j != base]
    return names, np.where(codes == base, -1, codes - (codes > base))
