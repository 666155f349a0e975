"""What formulas and arrays are both turned into, before any row is read."""

from dataclasses import dataclass

from scipy import sparse

from dcalreg.design.formulas.terms import Atom, Term


@dataclass(frozen=True)
class Plan:
    """The terms of each role.

    Attributes
    ----------
    causes
        The atoms that are treatments or instruments themselves, as opposed to their moderators.
    always
        The terms, among ``controls``, that are never penalised.
    sparse_controls
        A SciPy matrix with one column for each of ``controls``, if that is how they came.
    """

    outcome: Atom
    treatments: list[Term]
    instruments: list[Term]
    causes: set[Atom]
    controls: list[Term]
    always: set[frozenset[Atom]]
    options: dict[str, list[Atom]]
    formula: str | None = None
    sparse_controls: sparse.csc_array | None = None

    def atoms(self) -> list[Atom]:
        """Every atom that is read through the scope, once."""
        controls = self.controls if self.sparse_controls is None else []
        terms = [(self.outcome,), *self.treatments, *self.instruments, *controls]
        return list(dict.fromkeys(a for term in [*terms, *self.options.values()] for a in term))
