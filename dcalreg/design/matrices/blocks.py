"""Terms as blocks of columns, with formulaic's names and its full-rank coding of factors."""

import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from dcalreg._typing import FloatArray, IntArray
from dcalreg.design.formulas.evaluation import Value
from dcalreg.design.formulas.scope import Matrix
from dcalreg.design.formulas.terms import Atom, Term, term_name
from dcalreg.design.frames.variables import Variable, label
from dcalreg.design.limits import MAX_FACTORS_IN_TERM, check_size
from dcalreg.design.messages import listing, quote
from dcalreg.errors import FormulaError


@dataclass(frozen=True)
class Coded:
    """The columns of one atom: ``numbers`` (n, k), or the column that is 1 in each row (or -1)."""

    names: tuple[str, ...]
    numbers: np.ndarray | None = None
    hot: IntArray | None = None


@dataclass(frozen=True)
class Block:
    """All products of one column from each part. The first part varies fastest."""

    parts: tuple[Coded, ...]

    @property
    def width(self) -> int:
        """The number of columns."""
        return math.prod(len(part.names) for part in self.parts)

    @property
    def entries_per_row(self) -> int:
        """At most this many columns are not zero in any row."""
        dense = math.prod(len(part.names) for part in self.parts if part.hot is None)
        return min(dense, self.width)

    def names(self) -> list[str]:
        """The names of the columns."""
        combinations = itertools.product(*(part.names for part in reversed(self.parts)))
        return [":".join(reversed(names)) for names in combinations]

    def entries(self, n_rows: int) -> Iterator[tuple[Any, Any, FloatArray]]:
        """Rows, columns and values, in batches that have at most one entry a row."""
        rows: Any = slice(None)
        if hots := [part.hot for part in self.parts if part.hot is not None]:
            rows = np.flatnonzero(np.all([hot >= 0 for hot in hots], axis=0))
            n_rows = len(rows)
        offset: Any = 0
        stride, choices = 1, []
        for part in self.parts:
            if part.hot is not None:
                offset = offset + stride * part.hot[rows]
            elif part.numbers is not None:
                choices.append([(stride * j, column) for j, column in enumerate(part.numbers.T)])
            stride *= len(part.names)
        for choice in itertools.product(*choices):
            values = np.ones(n_rows)
            with np.errstate(over="ignore", invalid="ignore"):  # reported with the column's name
                for _, column in choice:
                    values *= column[rows]
            yield rows, offset + sum(shift for shift, _ in choice), values

    def write(self, out: FloatArray) -> None:
        """Fill an array of zeros of shape (n, width)."""
        for rows, columns, values in self.entries(len(out)):
            out[rows, columns] = values


class Coder:
    """Codes terms one after another, so that none repeats what an earlier one spans."""

    def __init__(self) -> None:
        self._spanned: set[frozenset[Atom]] = {frozenset()}

    def claim(self, term: Term) -> bool:
        """Record a term of plain numbers; False if an earlier term spans it already."""
        key = frozenset(term)
        is_new = key not in self._spanned
        self._spanned.add(key)
        return is_new

    def blocks(self, term: Term, values: Mapping[Atom, Value | Coded]) -> list[Block]:
        """The columns that a term adds. An atom that is already ``Coded`` counts as numbers."""
        factors = [a for a in term if isinstance(v := values[a], Value) and v.factor is not None]
        if len(factors) > MAX_FACTORS_IN_TERM:
            raise FormulaError(
                f"{quote(term_name(term))} interacts more than {MAX_FACTORS_IN_TERM} factors. "
                "Combine them into one column."
            )
        pieces = []
        for present in itertools.product((True, False), repeat=len(factors)):
            reduced = frozenset(itertools.compress(factors, present))
            atoms = tuple(a for a in term if a in reduced or a not in factors)
            if self.claim(atoms):
                pieces.append(frozenset((a, a in reduced) for a in atoms))
        return [
            Block(tuple(code(values[a], flags[a]) for a in term if a in flags))
            for flags in map(dict, _merged(pieces))
        ]


_Piece = frozenset[tuple[Atom, bool]]


def _merged(pieces: list[_Piece]) -> list[_Piece]:
    """Join a piece and its product with a reduced factor into the product with the full factor."""
    merged: list[_Piece] = []
    for piece in sorted(pieces, key=len):
        for smaller in merged:
            extra = piece - smaller
            if len(piece) == len(smaller) + 1 and len(extra) == 1 and next(iter(extra))[1]:
                full = (piece - extra) | {(next(iter(extra))[0], False)}
                merged = _merged([*(other for other in merged if other != smaller), full])
                break
        else:
            merged.append(piece)
    return merged


def code(value: Value | Coded, reduced: bool) -> Coded:
    """An atom's columns. A reduced factor has one column fewer than it has levels."""
    if isinstance(value, Coded):
        return value
    data = value.data
    if isinstance(data, Matrix):
        return Coded(tuple(f"{value.name}[{field}]" for field in data.fields), data.values)
    if data.levels is None:
        return Coded((value.name,), data.values[:, None])
    if value.contrasts is not None and not is_treatment_coding(value.contrasts):
        return _code_contrasts(value, data, reduced)
    base = declared_base(value) or 0
    if reduced:
        return indicators(value.name, data, base)
    return Coded(tuple(f"{value.name}[{level}]" for level in data.labels()), hot=data.values)


def indicators(name: str, factor: Variable, base: int) -> Coded:
    """One indicator for each level but the base."""
    names = [f"{name}[T.{level}]" for j, level in enumerate(factor.labels()) if j != base]
    codes = factor.values
    return Coded(tuple(names), hot=np.where(codes == base, -1, codes - (codes > base)))


def is_treatment_coding(contrasts: Any) -> bool:
    """Whether the second argument of ``C()`` asks for plain indicators."""
    from formulaic.transforms.contrasts import TreatmentContrasts

    return contrasts is TreatmentContrasts or type(contrasts) is TreatmentContrasts


def declared_base(value: Value) -> int | None:
    """The position of the level that ``C(x, Treatment(level))`` names."""
    if value.contrasts is None or value.factor is None:
        return None
    from formulaic.utils.sentinels import UNSET

    base = getattr(value.contrasts, "base", UNSET)
    if base is UNSET:
        return None
    if (position := find_level(value.factor, base)) is None:
        raise FormulaError(
            f"{quote(value.name)} names a level that the rows in use do not have. Choose one of "
            f"{listing(value.factor.labels(), 10)}."
        )
    return position


def find_level(factor: Variable, wanted: Any) -> int | None:
    """The position of a level, given as itself or as its label."""
    for candidates, key in ((factor.level_list(), wanted), (list(factor.labels()), label(wanted))):
        if key in candidates:
            return candidates.index(key)
    return None


def _code_contrasts(value: Value, factor: Variable, reduced: bool) -> Coded:
    from formulaic.transforms.contrasts import Contrasts, CustomContrasts

    levels, contrasts = factor.level_list(), value.contrasts
    check_size(quote(value.name), len(factor.values), len(levels))
    try:
        if isinstance(contrasts, type):
            contrasts = contrasts()
        if not isinstance(contrasts, Contrasts):
            contrasts = CustomContrasts(contrasts)
        matrix = contrasts.get_coding_matrix(levels, reduced_rank=reduced)
        template = contrasts.get_factor_format(levels, reduced_rank=reduced)
        numbers = matrix.to_numpy(dtype=np.float64)[factor.values]
    except Exception as error:
        raise FormulaError(
            f"Cannot apply the contrasts of {quote(value.name)}: {error}. To choose the omitted "
            "level, write C(x, Treatment(level))."
        ) from error
    names = (template.format(name=value.name, field=label(field)) for field in matrix.columns)
    return Coded(tuple(names), numbers)
