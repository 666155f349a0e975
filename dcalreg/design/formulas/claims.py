"""Which role each variable of a formula has, and so what is left for ``.``."""

from dcalreg.design.formulas.groupings import option_columns
from dcalreg.design.formulas.scope import Scope
from dcalreg.design.formulas.terms import Atom, Term, collect, term_name
from dcalreg.design.messages import Notes, listing, quote
from dcalreg.errors import FormulaError, FormulaWarning


class Claims:
    """The variables that the outcome, the treatments and the instruments are made of.

    An atom of one variable, such as ``log(y)``, claims it outright. One of several, such as
    ``I(y1 - y0)``, only keeps them out of ``.``, since ``y0`` is a reasonable control. ``typed``
    are the controls that are typed out rather than picked up by ``.``.
    """

    def __init__(
        self,
        scope: Scope,
        outcome: Atom,
        treatments: list[Term],
        instruments: list[Term],
        typed: list[Term],
        options: dict[str, list[Atom]],
    ) -> None:
        self._scope, self._outcome = scope, outcome
        self._typed = [term[0] for term in typed if len(term) == 1]
        self._option_names = option_columns(options, scope)
        self._owners: dict[str, str] = {}
        self._shared: set[str] = set()
        exogenous = collect(treatments).keys() & collect(instruments).keys()
        if len(exogenous) == len(treatments):
            raise two_roles(term_name(treatments[0]), "the treatment", "an instrument")
        factors = filter(None, map(scope.factor_column, self._typed))
        self._groupings = options["absorb"] + [Atom("name", name) for name in factors]
        self._inferred: list[Atom] = []
        crossed = {atom for term in treatments + instruments if term[1:] for atom in term}
        self._absorbed = {atom for atom in crossed if scope.is_nested(atom, options["absorb"])}
        self.causes = self._find_causes(treatments) | self._find_causes(instruments)
        atoms_of_interest = dict.fromkeys(a for term in treatments + instruments for a in term)
        self._moderators = [atom for atom in atoms_of_interest if atom not in self.causes]
        if instruments:  # the main effect of an instrument, or of what it moves, is no control
            self._inferred.clear()
        self._claim([(outcome,)], "the outcome", {outcome})
        self._claim([tuple(key) for key in exogenous], "a regressor", self.causes)
        for role, terms in (("the treatment", treatments), ("an instrument", instruments)):
            self._claim([t for t in terms if frozenset(t) not in exogenous], role, self.causes)
        for option, atoms in options.items():
            for atom in atoms:
                owner = self._owners.get(atom.name) if atom.kind == "name" else None
                # A continuous treatment that varies by group may name its own clusters.
                if owner and (option != "cluster" or owner == "the outcome"):
                    raise two_roles(atom.name, owner, f"{option}=")

    def _find_causes(self, terms: list[Term]) -> set[Atom]:
        """In ``group:post`` there is none if both are accounted for: the product is the cause."""
        scope, main_effects = self._scope, {term[0] for term in terms if len(term) == 1}
        causes = main_effects - self._absorbed
        for term in terms:
            if any(atom in main_effects or atom in causes for atom in term):
                continue
            known = self._option_names.union(*map(scope.names_in, self._typed))
            candidates = [atom for atom in term if not scope.names_in(atom) <= known]
            if len(candidates) > 1:
                candidates = [a for a in candidates if not scope.is_nested(a, self._groupings)]
                self._inferred += candidates
            if len(candidates) > 1:
                raise FormulaError(
                    f"In {quote(term_name(term))} the treatment or instrument cannot be told from "
                    "its moderator. Add its main effect, as in 't + t:x', or type the moderator "
                    "alone among the controls, as in 'y ~ t:C(g) | C(g) + .'."
                )
            causes.update(candidates)
        return causes

    def _claim(self, terms: list[Term], role: str, causes: set[Atom]) -> None:
        atoms = dict.fromkeys(atom for term in terms for atom in term)
        names_of = {atom: self._scope.names_in(atom) for atom in atoms}
        for atom in sorted(atoms, key=lambda atom: len(names_of[atom])):
            names = names_of[atom]
            for name in sorted(names):
                owner = self._owners.get(name, role)
                if owner not in (role, "a regressor"):
                    raise two_roles(name, owner, role)
            if atom in causes and len(names) == 1:
                self._owners.setdefault(next(iter(names)), role)
            elif atom in causes and not names & self._owners.keys():  # else it is like t:x
                self._shared |= names

    def dot(self, notes: Notes) -> list[Term]:
        """Every column with no other role, unless it is typed out as ``C(column)``."""
        expressions = self._scope.expressions
        factors = {expressions[atom].factor_of for atom in self._typed if atom in expressions}
        taken = self._owners.keys() | self._option_names | self._shared | factors
        if unused := self._shared - {atom.name for atom in self._typed} - self._owners.keys():
            sentence = f"'.' leaves out {listing(sorted(unused))}, which another role uses."
            if unused <= self._scope.names_in(self._outcome):
                notes.append(sentence)
            else:  # as in I(post * treated), whose parts are usually meant as controls
                notes.warn(f"{sentence} Type out any that are controls.", FormulaWarning)
        # With t:C(g), the main effect to control for is C(g), not a slope in g.
        as_factor = {expressions[a].factor_of: a for a in self._moderators if a in expressions}
        names = (name for name in self._scope.table.names if name not in taken)
        return [(as_factor.get(name, Atom("name", name)),) for name in names]

    def check_controls(self, controls: list[Term], notes: Notes) -> None:
        """Refuse controls that are made from the outcome, a treatment or an instrument."""
        used: set[str] = set()
        for atom in dict.fromkeys(atom for term in controls for atom in term):
            names = self._scope.names_in(atom)
            for name in sorted(names & self._owners.keys()):
                raise two_roles(name, self._owners[name], "a control")
            used |= names
        if (outcome_names := self._scope.names_in(self._outcome)) and outcome_names <= used:
            raise FormulaError(
                f"Every variable of the outcome {quote(self._outcome.name)} is also a control. "
                "Leave out those that the treatment can affect."
            )
        covered = used | self._option_names | self._owners.keys()
        uncovered = [a for a in self._moderators if not self._scope.names_in(a) <= covered]
        for atom in uncovered + self._inferred:
            if not self._scope.is_nested(atom, self._groupings):
                notes.warn(
                    f"{quote(atom.name)} is in an interaction but is not a control, so the "
                    "interaction also picks up its own effect. Add it after the '|'.",
                    FormulaWarning,
                )


def two_roles(name: str, first: str, second: str) -> FormulaError:
    fault = f"{quote(name)} has two roles: it is used in {first} and in {second}."
    advice = "Remove it from one."
    if (first, second) == ("the treatment", "a control"):
        advice += " Interactions with the treatment go before the bar, as in 'y ~ t + t:x | x'."
    return FormulaError(f"{fault} {advice}")
