"""The algebra of formula terms.

The terms and their order are formulaic's. Its own parser takes quadratic time over a long sum and
lists every product of a power before it can be counted, so the algebra is done here.
"""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

from dcalreg.design.formulas.syntax import SPELLING, Token, symbol
from dcalreg.design.frames.table import Table
from dcalreg.design.limits import check_size
from dcalreg.design.messages import Notes, listing, quote
from dcalreg.errors import FormulaError, FormulaWarning


class Atom(NamedTuple):
    """One factor of a term. ``kind`` is "name", "python" or, for an array, its argument's name."""

    kind: str
    name: str


Term = tuple[Atom, ...]
# Keyed by the set of atoms, because a:b is b:a. The empty term is the intercept.
Terms = dict[frozenset[Atom], Term]


def collect(terms: Iterable[Term]) -> Terms:
    """Terms in order, each under the spelling it first had."""
    found: Terms = {}
    for term in terms:
        found.setdefault(frozenset(term), term)
    return found


def term_name(term: Term) -> str:
    """A term as it is printed."""
    return ":".join(atom.name for atom in term)


class TermReader:
    """Expands one part of a formula.

    Parameters
    ----------
    notes
        Where warnings go; None for a first reading that must not warn.
    make_atom
        Turns a name or a piece of code into an atom, and refuses unknown names.
    dot
        The terms that ``.`` stands for, or None where it is not allowed.
    """

    def __init__(
        self,
        table: Table,
        notes: Notes | None,
        make_atom: Callable[[Token], Atom],
        dot: list[Term] | None = None,
    ) -> None:
        self._table, self._notes, self._make_atom, self._dot = table, notes, make_atom, dot
        self._pending: list[Token] = []
        self._dots_read = 0

    def read(self, tokens: list[Token]) -> list[Term]:
        """The terms, without the intercept, main effects first."""
        self._pending = tokens[::-1]
        terms = self._sum()
        if self._pending:
            raise _unexpected(self._pending[-1])
        return sorted(filter(None, terms.values()), key=len)

    def _warn(self, sentence: str) -> None:
        if self._notes is not None:
            self._notes.warn(sentence, FormulaWarning)

    def _accept(self, *operators: str) -> str | None:
        if self._pending:
            kind, text = self._pending[-1]
            if kind == "symbol" and text in operators:
                return self._pending.pop().text
        return None

    def _sum(self) -> Terms:
        terms: Terms = {}
        dots_before = self._dots_read
        sign = self._accept("+", "-") or "+"
        while True:
            while another := self._accept("+", "-"):
                sign = "+" if sign == another else "-"
            operand = self._product()
            if sign == "+":
                for key, term in operand.items():
                    terms.setdefault(key, term)
                check_size("The design", self._table.n_rows, len(terms), n_bytes=0)
            else:
                self._remove(terms, operand, after_dot=self._dots_read > dots_before)
            if (following := self._accept("+", "-")) is None:
                return terms
            sign = following

    def _remove(self, terms: Terms, unwanted: Terms, after_dot: bool) -> None:
        if frozenset() in unwanted:
            raise _no_intercept()
        absent = [term for key, term in unwanted.items() if terms.pop(key, None) is None]
        if after_dot:  # '.' has already left out the columns that have another role
            absent = [term for term in absent if len(term) > 1 or term[0].name not in self._table]
        if absent and len(absent) == len(unwanted):
            self._warn(
                f"In a formula '-' removes a term, and {listing(map(term_name, absent))} is not "
                "among those before it. Stata's range x1-x50 is written x1 + x2 + ... or '.', "
                "and a difference I(a - b).",
            )

    def _product(self) -> Terms:
        left = self._interaction()
        while operator := self._accept("*", "/", "in"):
            right = self._interaction()
            if operator == "*":
                left = collect([*left.values(), *right.values(), *self._cross(left, right)])
                continue
            if operator == "in":
                left, right = right, left
            common = tuple(dict.fromkeys(atom for term in left.values() for atom in term))
            nested = self._cross(collect([common]), right)
            if operator == "/" and len(nested) == 1 and self._are_numbers(nested[0]):
                self._warn(
                    f"In a formula a/b means a + a:b, here with {quote(term_name(nested[0]))}. "
                    "Write I(a / b) for a ratio.",
                )
            left = collect([*left.values(), *nested])
        return left

    def _are_numbers(self, term: Term) -> bool:
        return all(self._table.storage(atom.name) for atom in term)

    def _interaction(self) -> Terms:
        left = self._power()
        while self._accept(":"):
            left = collect(self._cross(left, self._power()))
        return left

    def _cross(self, left: Terms, right: Terms) -> list[Term]:
        check_size("The design", self._table.n_rows, len(left) * len(right))
        if len(left) == 1 and left.keys() == right.keys():
            self._warn_of_power(left)
        return _products(left, right)

    def _power(self) -> Terms:
        base = self._operand()
        if not self._accept("**", "^"):
            return base
        text = self._pending.pop().text if self._pending else ""
        if not (text.isdecimal() and len(text) < 10 and int(text) > 0):
            raise FormulaError(
                f"In a formula ** takes a positive whole number, not {quote(text)}, and means "
                "interactions. Write I(x**0.5) for arithmetic."
            )
        if len(base) == 1 and int(text) > 1:
            self._warn_of_power(base)
        degree = min(int(text), len(base))
        n_terms = sum(math.comb(len(base), k) for k in range(1, min(degree, 64) + 1))
        check_size("The design", self._table.n_rows, n_terms)
        terms = base
        for _ in range(degree - 1):
            terms = collect(_products(terms, base))
        return terms

    def _warn_of_power(self, base: Terms) -> None:
        if name := term_name(next(iter(base.values()))):
            self._warn(
                f"A formula reads {quote(name)} times itself, or to a power, as {quote(name)} "
                f"alone. Write I({name}**2) for the square.",
            )

    def _operand(self) -> Terms:
        if not self._pending:
            raise FormulaError("A part of the formula ends where a term should follow. Add one.")
        token = self._pending.pop()
        if token.kind in ("name", "python"):
            return collect([(self._make_atom(token),)])
        if token == symbol("("):
            terms = self._sum()
            if not self._accept(")"):
                raise _unexpected(self._pending[-1])
            return terms
        if token == symbol("."):
            if self._dot is None:
                raise FormulaError("'.' stands for controls only. Name the other columns.")
            self._dots_read += 1
            return collect(self._dot)
        if token == Token("value", "1"):
            return collect([()])
        if token == Token("value", "0"):
            raise _no_intercept()
        if token.kind == "value":
            raise FormulaError(
                f"{quote(token.text)} is not a term. Put arithmetic inside I(), as in I(x / 100), "
                "and a column name that is a number or has spaces inside backticks."
            )
        raise _unexpected(token)


def _products(left: Terms, right: Terms) -> list[Term]:
    return [tuple(dict.fromkeys(a + b)) for a in left.values() for b in right.values()]


def _no_intercept() -> FormulaError:
    return FormulaError(
        "Every model has an intercept, so '0' and '- 1' cannot be used. Remove them, and write "
        "'y ~ t | 1' for no controls."
    )


def _unexpected(token: Token) -> FormulaError:
    if token.kind != "symbol" or token.text in ("(", "."):
        advice = "Join terms with '+', and put a name that has spaces inside backticks."
    elif token.text == "#":
        advice = "Stata's a#b is written a:b, and a##b is a*b."
    elif token.text in ("~", "|", "[", "]"):
        advice = SPELLING
    else:
        advice = "Put arithmetic and comparisons inside I(), and an unusual name inside backticks."
    return FormulaError(f"The formula has {quote(token.text)} where it cannot stand. {advice}")
