"""Reads the terms of one part of a formula.

formulaic takes quadratic time over a long sum, so it is handed one summand at a time, and a
summand that is one column or ``.`` goes round it.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass

from dcalreg.design.formulas.syntax import QUOTED, cut, has_dot, mask
from dcalreg.design.formulas.terms import Atom, Term, term_name
from dcalreg.design.frames.table import Table
from dcalreg.design.limits import check_size
from dcalreg.design.messages import Notes, listing, quote
from dcalreg.errors import FormulaError, FormulaWarning

WORD = re.compile(r"[\w.]+")
_NO_INTERCEPT = (
    "Every model has an intercept, so '0' and '- 1' cannot be used. Remove them, and write "
    "'y ~ t | 1' for no controls."
)


@dataclass
class TermReader:
    """Expands a part. Without ``notes`` it does not warn, and without ``dot`` it refuses ``.``."""

    table: Table
    notes: Notes | None
    make_atom: Callable[[str, str], Atom]
    dot: list[Term] | None = None
    after_dot: bool = False

    def read(self, text: str) -> list[Term]:
        """The terms, without the intercept, main effects first."""
        terms: dict[frozenset[Atom], Term] = {}
        summands, negative = list(cut(text, "+-")), False
        for place, (sign, summand) in enumerate(summands, start=1):
            negative ^= sign == "-"
            if not summand and place < len(summands):
                continue
            self.after_dot |= has_dot(summand)
            if WORD.fullmatch(summand) or WORD.fullmatch(mask(summand)):
                found = self.operand(summand)
            else:
                from dcalreg.design.formulas.algebra import expand  # formulaic is slow to import

                found = expand(summand, self)
            if negative:
                self.check_removal(found, [t for t in found if not terms.pop(frozenset(t), None)])
            else:
                for term in found:
                    terms.setdefault(frozenset(term), term)
                check_size("The design", self.table.n_rows, len(terms), n_bytes=0)
            negative = False
        return sorted(filter(None, terms.values()), key=len)

    def operand(self, word: str) -> list[Term]:
        """The terms of a name, a piece of code, ``.`` or ``1``."""
        if word == ".":
            if self.dot is None:
                raise FormulaError("'.' stands for controls only. Name the other columns.")
            return self.dot
        if word == "1":
            return [()]
        if word == "0":
            raise FormulaError(_NO_INTERCEPT)
        is_quoted = QUOTED.fullmatch(word)
        if not word.strip("0123456789.") or (is_quoted and word[0] != "`"):
            raise FormulaError(
                f"{quote(word)} is not a term. Put arithmetic inside I(), as in I(x / 100), "
                "and a column name that is a number or has spaces inside backticks."
            )
        kind = "name" if is_quoted or WORD.fullmatch(word) else "python"
        return [(self.make_atom(kind, word[1:-1] if is_quoted or word[0] == "{" else word),)]

    def check_removal(self, unwanted: list[Term], absent: list[Term]) -> None:
        """Refuse to remove the intercept, and warn if nothing is removed."""
        if () in unwanted:
            raise FormulaError(_NO_INTERCEPT)
        if self.after_dot:  # '.' has already left out the columns that have another role
            absent = [term for term in absent if len(term) > 1 or term[0].name not in self.table]
        if absent and len(absent) == len(unwanted):
            self.warn(
                f"In a formula '-' removes a term, and {listing(map(term_name, absent))} is not "
                "among those before it. Stata's range x1-x50 is written x1 + x2 + ... or '.', "
                "and a difference I(a - b).",
            )

    def warn(self, sentence: str) -> None:
        if self.notes is not None:
            self.notes.warn(sentence, FormulaWarning)
