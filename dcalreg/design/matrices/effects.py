"""The outcome, treatments and instruments as numbers, with their levels the right way round."""

from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np

from dcalreg._typing import FloatArray
from dcalreg.design.formulas.evaluation import Value
from dcalreg.design.formulas.terms import Atom, Term, term_name
from dcalreg.design.frames.variables import Variable, check_finite, is_number
from dcalreg.design.limits import MAX_ARMS
from dcalreg.design.matrices.blocks import (
    Block,
    join_blocks,
    join_instruments,
    spread_over,
    term_blocks,
)
from dcalreg.design.matrices.main_effects import MainEffects
from dcalreg.design.messages import Notes, listing, quote, spelled
from dcalreg.design.record import Columns, Factor, Instruments
from dcalreg.errors import DataError, FormulaError, OptionError

_NO = {"no", "n", "false", "f", "control", "untreated", "placebo"}
_YES = {"yes", "y", "true", "t", "treated", "treatment"}


def read_outcome(value: Value, notes: Notes) -> FloatArray:
    """A numeric outcome as it is; a boolean or two-level one as 0 and 1."""
    data, name = value.data, quote(value.name)
    if isinstance(data, Columns):
        if len(data.names) != 1:
            raise FormulaError(f"The outcome {name} has several columns. Fit one at a time.")
        return data.values[:, 0].copy()
    if data.levels is None:
        return data.values.astype(np.float64)
    labels = data.labels()
    if len(labels) == 1:
        return np.zeros(len(data.values))  # refused with the other constant outcomes
    if len(labels) > 2:
        raise DataError(
            f"The outcome {name} has {len(labels):,} levels ({listing(labels)}), not numbers. "
            "Convert it to numbers, or model one level, as in I(y == 'level')."
        )
    if (zero := _negative_level(data)) is None and (zero := _natural_base(data)) is None:
        raise DataError(
            f"The outcome {name} has the levels {listing(labels)}, in no known order. Say which "
            f"is 1, as in I({spelled(data.name)} == {labels[1]!r})."
        )
    notes.append(
        f"The outcome {name} is 1 for {quote(labels[1 - zero])} and 0 for {quote(labels[zero])}."
    )
    return (data.values != zero).astype(np.float64)


def read_effects(
    mains: MainEffects, baseline: Any, discrete: bool | None
) -> tuple[Columns, Factor | None, Instruments | None, Factor | None]:
    """The treatments and their arms, and the instruments and theirs."""
    plan, n_rows, notes = mains.plan, mains.evaluate.n_rows, mains.evaluate.notes
    terms = dict.fromkeys(plan.treatments + plan.instruments)
    if left_out := list(filter(mains.is_absorbed, terms)):
        notes.append(f"Left out {listing(map(term_name, left_out))}, which the fixed effects span.")
    coded, arms_of = _code_atoms(mains, baseline, discrete, notes)

    # A cause loses its baseline in every term, so one column stands in for its indicators.
    spread = {atom: value for atom, value in coded.items() if atom in arms_of and value.factor}
    ones = np.ones((n_rows, 1))
    coded |= {atom: Value(v.name, Columns((v.name,), ones)) for atom, v in spread.items()}

    def blocks_of(terms: list[Term]) -> list[Block]:
        terms = [term for term in terms if term not in left_out]
        # formulaic omits a level where an earlier term spans it, so the spanned parts go first.
        by_term = term_blocks(mains.spanned_parts(terms, coded) + terms, coded, n_rows)
        blocks = [
            reduce(spread_over, [spread[atom] for atom in term if atom in spread], block)
            for term in terms
            for block in by_term[term]
        ]
        if not any(block.width for block in blocks):
            raise DataError(f"A factor in {listing(map(term_name, terms))} has a single level.")
        return blocks

    def only_arms(role_terms: list[Term]) -> Factor | None:
        return arms_of.get(role_terms[0][0]) if [len(t) for t in role_terms] == [1] else None

    treatments = join_blocks(blocks_of(plan.treatments), n_rows)
    for name, column in zip(treatments.names, treatments.values.T, strict=True):
        check_finite(name, column)
    instruments = None
    if plan.instruments:
        instruments = join_instruments(blocks_of(plan.instruments), n_rows)
    elif (given := plan.sparse_instruments) is not None:
        instruments = Instruments(given.names, given.values[mains.evaluate.kept])
    arms, instrument_arms = only_arms(plan.treatments), only_arms(plan.instruments)
    if instrument_arms is not None and len(instrument_arms.levels) != 2:
        instrument_arms = None
    if instruments is not None and len(instruments.names) < len(treatments.names):
        raise DataError(
            f"There are more treatments ({listing(treatments.names)}) than instruments "
            f"({listing(instruments.names)}). Add instruments, or write an exogenous regressor "
            "outside the brackets, as in 'y ~ w + [t ~ z] | x'."
        )
    if discrete and instruments is None and arms is None:
        raise DataError(
            f"The ATE model needs one treatment with at most {MAX_ARMS} values, or one factor, "
            f"which {listing(treatments.names)} is not. Use model='plm' (DCalPLM)."
        )
    if discrete and instruments and not (arms and len(arms.levels) == 2 and instrument_arms):
        raise DataError(
            "The LATE model needs one binary treatment and one binary instrument, not "
            f"{listing(treatments.names)} and {listing(instruments.names)}. Use model='pliv' "
            "(DCalPLIV)."
        )
    return treatments, arms, instruments, instrument_arms


def _code_atoms(
    mains: MainEffects, baseline: Any, discrete: bool | None, notes: Notes
) -> tuple[dict[Atom, Value], dict[Atom, Factor | None]]:
    """Each atom as it enters the columns, and the arms of those that are causes."""
    plan, coded, arms = mains.plan, dict(mains.values), {}
    in_treatments = {atom for term in plan.treatments for atom in term}
    # As in group:post with fixed effects for both, where each factor loses a level.
    products = filter(mains.is_product, mains.interactions)
    compared = {a for term in products for a in term if coded[a].factor}
    treated = {a: v for a, v in coded.items() if a in in_treatments and a in plan.causes}
    if not any(_may_have(value, baseline) for value in treated.values()):
        treated |= {a: v for a, v in coded.items() if a in in_treatments and a in compared}
    targets = _baseline_targets(treated, baseline)
    for atom, value in mains.values.items():
        role = "treatment" if atom in in_treatments else "instrument"
        own = baseline if atom in targets else None
        is_one_of_several = role == "instrument" and len(plan.instruments) > len(plan.treatments)
        factor = value.factor
        if factor and atom in compared and value.contrasts is None:
            is_known = any(base is not None for base in (own, value.base, _natural_base(factor)))
            if atom not in plan.causes or not (is_known or role == "instrument"):
                # The columns are named for their levels, so the baseline need not be known.
                coded[atom] = replace(value, base=_choose_base(value, factor, "level", own, notes))
                continue
        if is_one_of_several and atom in plan.causes and np.ptp(1.0 * value.data.values) == 0:
            ones = np.ones((len(value.data.values), 1))  # left out later, with a note
            coded[atom] = Value(value.name, Columns((value.name,), ones))
        elif atom in plan.causes:
            coded[atom], arms[atom] = _read_cause(value, role, own, discrete, notes)
    return coded, arms


def _may_have(value: Value, level: Any) -> bool:
    return value.factor.find(level) is not None if value.factor else is_number(level)


def _baseline_targets(treatments: dict[Atom, Value], baseline: Any) -> list[Atom]:
    if baseline is None or len(treatments) == 1:
        return list(treatments)
    targets = [a for a, v in treatments.items() if v.factor and v.base is None]
    targets = [atom for atom in targets if _may_have(treatments[atom], baseline)]
    if not targets:
        raise OptionError(
            f"baseline={baseline!r} is not a level of a text or categorical treatment among "
            f"{listing(value.name for value in treatments.values())}. With several treatments, "
            "write C(t, Treatment(level)) for the one that is meant."
        )
    return targets


def _read_cause(
    value: Value, role: str, baseline: Any, discrete: bool | None, notes: Notes
) -> tuple[Value, Factor | None]:
    data = value.data
    if value.contrasts is not None:
        raise FormulaError(
            f"The {role} {quote(value.name)} must be coded against a baseline. Write C(t) or "
            "C(t, Treatment(level))."
        )
    most = MAX_ARMS if discrete or baseline is not None else 2
    too_many = (len(np.unique(part)) > most for part in (data.values[:200], data.values))
    if isinstance(data, Columns) or (data.levels is None and any(too_many)):
        if baseline is not None:
            raise OptionError(
                f"baseline={baseline!r} cannot apply: the treatment {quote(value.name)} is "
                f"numeric with more than {MAX_ARMS} values. Remove baseline, or write C(t)."
            )
        return value, None
    factor = data.as_levels()
    labels = factor.labels()
    if len(labels) == 1:
        raise DataError(
            f"The {role} {quote(data.name)} has one arm only: it is {quote(labels[0])} in all "
            f"{len(factor.values):,} rows in use. Check its coding and the rows that were dropped."
        )
    base = _choose_base(value, factor, role, baseline, notes)
    levels = (labels[base], *labels[:base], *labels[base + 1 :])
    codes = np.where(factor.values == base, 0, factor.values + (factor.values < base))
    arms = Factor(data.name, codes.astype(np.intp), levels)
    if data.levels is None and baseline is None:
        return value, arms
    if len(labels) > 2:
        return Value(data.name, factor, base), arms
    if levels not in (("0", "1"), ("False", "True")):
        notes.append(
            f"The {role} {quote(data.name)} is 1 for {quote(levels[1])} and 0 for "
            f"{quote(levels[0])}."
        )
    return Value(data.name, Columns((data.name,), 1.0 * codes[:, None])), arms


def _choose_base(value: Value, factor: Variable, role: str, baseline: Any, notes: Notes) -> int:
    name, labels = quote(factor.name), factor.labels()
    if baseline is not None:
        if (base := factor.find(baseline)) is None:
            raise OptionError(
                f"baseline={baseline!r} is not a level of {name} in the rows in use. Choose one "
                f"of {listing(labels, 10)}."
            )
        if value.base not in (None, base):
            raise OptionError(f"baseline={baseline!r} contradicts {quote(value.name)}. Keep one.")
        return base
    if value.base is not None:
        return value.base
    base, negative = _natural_base(factor), _negative_level(factor)
    if role == "level" and (earlier := [v for v in labels if v.casefold() in ("pre", "before")]):
        return labels.index(earlier[0])
    if role != "treatment":  # no estimate depends on which level of an instrument is omitted
        return negative if negative is not None else base or 0
    if base is None:
        raise DataError(
            f"The treatment {name} has the levels {listing(labels, 10)}, in no known order. Name "
            f"the untreated one, as in baseline={labels[negative or 0]!r} or, with several "
            "treatments, C(t, Treatment(level))."
        )
    if negative not in (None, base):
        notes.warn(
            f"The baseline of {name} is {quote(labels[base])}, its first level. If "
            f"{quote(labels[1 - base])} is the untreated level, pass baseline={labels[1 - base]!r}."
        )
    return base


def _natural_base(factor: Variable) -> int | None:
    """The first level of an ordered factor, or the lowest number."""
    levels = factor.level_list()
    if factor.ordered:
        return 0
    return levels.index(min(levels)) if all(map(is_number, levels)) else None


def _negative_level(factor: Variable) -> int | None:
    """Which of two levels says no, if their words leave no doubt."""
    words = [level.strip().casefold() for level in factor.labels()]
    if len(words) == 2:
        for place, (word, other) in enumerate((words, words[::-1])):
            negations = {prefix + other for prefix in ("not ", "no ", "non", "non-", "un")}
            if (word in _NO and other in _YES) or word in negations:
                return place
    return None
