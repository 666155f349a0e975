"""The terms of a formula, and the plan that gives each its role."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

from scipy import sparse

from dcalreg.design.record import Instruments


class Atom(NamedTuple):
    """One factor of a term. ``kind`` is "name", "python" or, for an array, its argument's name."""

    kind: str
    name: str


# The empty term is the intercept.
Term = tuple[Atom, ...]


@dataclass(frozen=True)
class Plan:
    """The terms of each role; formulas and arrays are both turned into it."""

    outcome: Atom
    treatments: list[Term]
    instruments: list[Term]
    causes: set[Atom]  # the treatments and instruments themselves, not their moderators
    controls: list[Term]
    always: set[frozenset[Atom]]  # the controls that are never penalised
    options: dict[str, list[Atom]]
    formula: str | None = None
    sparse_controls: sparse.csc_array | None = None  # if the controls came as a SciPy matrix
    sparse_instruments: Instruments | None = None  # likewise

    def atoms(self) -> list[Atom]:
        """Every atom that is read through the scope, once."""
        controls = self.controls if self.sparse_controls is None else []
        terms = [(self.outcome,), *self.treatments, *self.instruments, *controls]
        return list(dict.fromkeys(a for term in [*terms, *self.options.values()] for a in term))


def collect(terms: Iterable[Term]) -> dict[frozenset[Atom], Term]:
    """Terms in order, each under the spelling it first had, since a:b is b:a."""
    found: dict[frozenset[Atom], Term] = {}
    for term in terms:
        found.setdefault(frozenset(term), term)
    return found


def term_name(term: Term) -> str:
    return ":".join(atom.name for atom in term)
