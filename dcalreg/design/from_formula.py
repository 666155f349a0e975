"""A formula and a frame in, a design out."""

import os
import sys
import traceback
from collections import ChainMap
from collections.abc import Mapping
from itertools import dropwhile
from pathlib import Path
from typing import Any

from dcalreg.design.assembly import assemble
from dcalreg.design.formulas.claims import Claims
from dcalreg.design.formulas.groupings import option_atoms
from dcalreg.design.formulas.reader import WORD, TermReader
from dcalreg.design.formulas.scope import Scope
from dcalreg.design.formulas.syntax import SPELLING, has_dot, mask, split_formula
from dcalreg.design.formulas.terms import Atom, Plan, Term, collect
from dcalreg.design.frames.containers import as_frame
from dcalreg.design.frames.rows import select_rows
from dcalreg.design.frames.table import Table
from dcalreg.design.messages import Notes, quote
from dcalreg.design.record import Design
from dcalreg.design.roles import Roles, always_items
from dcalreg.errors import FormulaError, OptionError


def caller_context(eval_env: int | Mapping[str, Any] = 0) -> Mapping[str, Any]:
    """What a formula may use besides columns: a mapping, or the scope so many callers up."""
    if isinstance(eval_env, Mapping):
        return eval_env
    if isinstance(eval_env, bool) or not isinstance(eval_env, int) or eval_env < 0:
        raise OptionError(f"eval_env must be a mapping or an integer from 0 up, not {eval_env!r}.")
    package = str(Path(__file__).parents[1]) + os.sep
    stack = (frame for frame, _ in traceback.walk_stack(sys._getframe()))
    outside = list(dropwhile(lambda frame: frame.f_code.co_filename.startswith(package), stack))
    if eval_env >= len(outside):
        raise OptionError(f"eval_env={eval_env} is beyond the outermost caller. Use less.")
    return ChainMap(dict(outside[eval_env].f_locals), outside[eval_env].f_globals)


def design_from_formula(
    formula: str,
    data: Any,
    roles: Roles,
    *,
    context: Mapping[str, Any],
    discrete: bool | None = None,
) -> Design:
    """Read ``outcome ~ treatments | controls``, with instruments as ``[t ~ z]`` or a third part.

    ``discrete`` asks for one treatment with levels, and a binary instrument if any.
    """
    outcome_text, treatment_text, control_text, instrument_text = split_formula(formula)
    scope, notes = Scope(Table(*as_frame(data)), context), Notes()
    select_rows(scope.table, roles.subset)
    if scope.table.looks_shifted():
        notes.warn(
            f"The last column, {quote(scope.table.names[-1])}, is empty. If the file's rows end "
            "with a separator, every column has moved by one: read it with index_col=False. "
            "Otherwise drop the empty column."
        )

    def read(text: str, dot: list[Term] | None = None, notes: Notes | None = notes) -> list[Term]:
        return TermReader(scope.table, notes, scope.make_atom, dot).read(text)

    def read_always(dot: list[Term], notes: Notes | None) -> list[Term]:
        named = ([(Atom("name", s),)] if s in scope.table else read(s, dot, notes) for s in items)
        return [term for terms in named for term in terms]

    outcome = _outcome(outcome_text, scope)
    treatments = read(treatment_text)
    instruments = read(instrument_text) if instrument_text else []
    if not treatments or (instrument_text and not instruments):
        raise FormulaError(f"{quote(formula)} lacks a treatment or an instrument. {SPELLING}")
    options, items = option_atoms(roles, scope), always_items(roles.always)
    if not all(isinstance(item, str) and item.strip() for item in items):
        raise OptionError("With a formula, always takes terms, as in always='age + C(region)'.")
    typed: list[Term] = []
    if (uses_dot := has_dot(control_text)) or any(len(t) > 1 for t in treatments + instruments):
        # What '.' stands for depends on the controls that are typed out, so they are read first.
        typed = read(control_text, [], None) + read_always([], None)
    claims = Claims(scope, outcome, treatments, instruments, typed, options)
    controls = read(control_text, claims.dot(notes) if uses_dot else [])
    if not controls and any(item not in scope.table and has_dot(item) for item in items):
        raise OptionError("always='.' marks all the controls, but the formula has none.")
    always = collect(read_always(controls, notes))
    controls = sorted(collect([*controls, *always.values()]).values(), key=len)
    claims.check_controls(controls, notes)
    causes = claims.causes
    plan = Plan(outcome, treatments, instruments, causes, controls, set(always), options, formula)
    return assemble(plan, scope, roles, discrete, notes)


def _outcome(text: str, scope: Scope) -> Atom:
    word = mask(text).strip("() \t\r\n")
    if not WORD.fullmatch(word) or not word.strip("0123456789."):
        raise FormulaError(
            f"The outcome must be one column or expression, not {quote(text)}. Put arithmetic "
            "inside I(), as in I(y1 - y0), and an unusual name inside backticks. Fit several "
            "outcomes one at a time."
        )
    return TermReader(scope.table, None, scope.make_atom).read(text)[0][0]
