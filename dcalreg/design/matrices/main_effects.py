"""Which parts of an interaction the fixed effects or the controls already account for."""

import itertools
from functools import cached_property

import numpy as np

from dcalreg.design.formulas.evaluation import Evaluator, Value
from dcalreg.design.formulas.terms import Atom, Plan, Term, collect
from dcalreg.design.frames.variables import is_constant_within
from dcalreg.design.matrices.blocks import factors_of
from dcalreg.design.record import Factor


class MainEffects:
    """A term is spanned if it is a control, or constant within the levels of one factor."""

    def __init__(self, plan: Plan, evaluate: Evaluator, absorbed: tuple[Factor, ...]) -> None:
        self.plan, self.evaluate = plan, evaluate
        self._absorbed = [factor.codes for factor in absorbed]
        self.interactions = [term for term in plan.treatments + plan.instruments if len(term) > 1]
        self.values = evaluate.all(plan.treatments + plan.instruments)

    def is_absorbed(self, term: Term) -> bool:
        """Whether a term is part of an interaction, and a fixed effect spans it."""
        is_part = any(set(term) < set(other) for other in self.interactions)
        return is_part and self._is_within(term, self._absorbed)

    def is_spanned(self, term: Term) -> bool:
        """Whether a fixed effect or a control spans a term."""
        controls, groupings = self._controls
        return frozenset(term) in controls or self._is_within(term, self._absorbed + groupings)

    def is_product(self, term: Term) -> bool:
        """Whether a term interacts atoms that are each spanned, as group:post usually does."""
        return len(term) > 1 and all(self.is_spanned((atom,)) for atom in term)

    def spanned_parts(self, terms: list[Term], coded: dict[Atom, Value]) -> list[Term]:
        """What is left of the terms without some of their factors, where that is spanned."""
        parts = collect(
            tuple(atom for atom in term if atom not in removed)
            for term in terms
            for size in range(len(term) - 1, 0, -1)
            for removed in itertools.combinations(factors_of(term, coded), size)
        )
        unreported = (part for key, part in parts.items() if not any(map(key.issuperset, terms)))
        return list(filter(self.is_spanned, unreported))

    def _is_within(self, term: Term, groupings: list[np.ndarray]) -> bool:
        arrays = [self.values[atom].data.values for atom in term]
        return any(all(is_constant_within(a, codes) for a in arrays) for codes in groupings)

    @cached_property
    def _controls(self) -> tuple[set[frozenset[Atom]], list[np.ndarray]]:
        """The control terms, and the codes of those that are factors or dummies of a moderator."""
        scope, groupings = self.evaluate.scope, []
        names = set().union(*map(scope.names_in, self.values))
        for atom in (term[0] for term in self.plan.controls if len(term) == 1):
            if scope.factor_column(atom) or scope.names_in(atom) & names:
                value = self.evaluate(atom)
                levels, codes = np.unique(value.data.values, return_inverse=True)
                if value.factor or (value.width == 1 and len(levels) == 2):
                    groupings.append(codes.ravel())
        return set(map(frozenset, self.plan.controls)), groupings
