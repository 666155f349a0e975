"""A formula and a frame in, a design out."""

import os
import sys
from collections import ChainMap
from collections.abc import Mapping
from pathlib import Path
from types import FrameType
from typing import Any

from dcalreg.design.assembly import assemble
from dcalreg.design.formulas.claims import Claims
from dcalreg.design.formulas.groupings import option_atoms
from dcalreg.design.formulas.plan import Plan
from dcalreg.design.formulas.scope import Scope
from dcalreg.design.formulas.syntax import SPELLING, Token, split_formula, symbol, tokenize
from dcalreg.design.formulas.terms import Atom, Term, TermReader, collect
from dcalreg.design.frames.containers import as_frame
from dcalreg.design.frames.table import Table
from dcalreg.design.messages import Notes, quote
from dcalreg.design.record import Design
from dcalreg.design.roles import Roles, always_items
from dcalreg.errors import FormulaError, OptionError


def caller_context(eval_env: int | Mapping[str, Any] = 0) -> Mapping[str, Any]:
    """The variables and functions that a formula may use besides the data's columns.

    Parameters
    ----------
    eval_env
        A mapping to use as it is, or how many frames to go up from the first one outside dcalreg.
    """
    if isinstance(eval_env, Mapping):
        return eval_env
    if isinstance(eval_env, bool) or not isinstance(eval_env, int) or eval_env < 0:
        raise OptionError(f"eval_env must be a mapping or an integer from 0 up, not {eval_env!r}.")
    package = str(Path(__file__).parents[1]) + os.sep
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame = frame.f_back
    for _ in range(eval_env):
        if frame is None:
            break
        frame = frame.f_back
    if frame is None:
        raise OptionError(f"eval_env={eval_env} is beyond the outermost caller. Use less.")
    return ChainMap(dict(frame.f_locals), frame.f_globals)


def design_from_formula(
    formula: str,
    data: Any,
    roles: Roles,
    *,
    context: Mapping[str, Any],
    discrete: bool | None = None,
) -> Design:
    """Read ``outcome ~ treatments | controls``, with instruments as ``[t ~ z]`` or a third part.

    Parameters
    ----------
    data
        A pandas, polars or Arrow frame, a dict of arrays or a structured array.
    context
        The caller's variables and functions; see `caller_context`.
    discrete
        True if the model needs one treatment with levels, and a binary instrument if any.
    """
    parts = split_formula(formula)
    scope, notes = Scope(Table(*as_frame(data)), context), Notes()
    if scope.table.looks_shifted():
        notes.warn(
            f"The last column, {quote(scope.table.names[-1])}, is empty. If the file's rows end "
            "with a separator, every column has moved by one: read it with index_col=False. "
            "Otherwise drop the empty column."
        )

    def read(tokens: list[Token], dot: list[Term] | None = None) -> list[Term]:
        return TermReader(scope.table, notes, scope.make_atom, dot).read(tokens)

    outcome = _outcome(parts.outcome, scope)
    treatments = read(parts.treatments)
    instruments = [] if parts.instruments is None else read(parts.instruments)
    if not treatments or (parts.instruments is not None and not instruments):
        raise FormulaError(f"{quote(formula)} lacks a treatment or an instrument. {SPELLING}")
    options = option_atoms(roles, scope)
    always_tokens = _always_tokens(roles.always, scope.table)
    has_dot = symbol(".") in parts.controls
    typed: list[Term] = []
    if has_dot or any(len(term) > 1 for term in treatments + instruments):
        # What '.' stands for depends on the controls that are typed out, so they are read first.
        quiet = TermReader(scope.table, None, scope.make_atom, dot=[])
        typed = [term for tokens in [parts.controls, *always_tokens] for term in quiet.read(tokens)]
    claims = Claims(scope, outcome, treatments, instruments, typed, options)
    controls = read(parts.controls, claims.dot(notes) if has_dot else [])
    if not controls and any(symbol(".") in tokens for tokens in always_tokens):
        raise OptionError("always='.' marks all the controls, but the formula has none.")
    always = collect(term for tokens in always_tokens for term in read(tokens, controls))
    controls = sorted(collect([*controls, *always.values()]).values(), key=len)
    claims.check_controls(controls, notes)
    plan = Plan(
        outcome, treatments, instruments, claims.causes, controls, set(always), None, formula
    )
    return assemble(plan, scope, options, roles, discrete, notes)


def _outcome(tokens: list[Token], scope: Scope) -> Atom:
    inner = [token for token in tokens if token not in (symbol("("), symbol(")"))]
    if len(inner) != 1 or inner[0].kind not in ("name", "python"):
        raise FormulaError(
            f"The outcome must be one column or expression, not "
            f"{quote(' '.join(token.text for token in tokens))}. Put arithmetic inside I(), as in "
            "I(y1 - y0), and an unusual name inside backticks. Fit several outcomes one at a time."
        )
    return scope.make_atom(inner[0])


def _always_tokens(always: Any, table: Table) -> list[list[Token]]:
    items = always_items(always)
    if not all(isinstance(item, str) and item.strip() for item in items):
        raise OptionError("With a formula, always takes terms, as in always='age + C(region)'.")
    return [[Token("name", item)] if item in table else tokenize(item) for item in items]
