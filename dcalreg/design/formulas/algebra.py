"""formulaic's parser and term algebra, with a check before each operator."""

import math
from functools import reduce
from typing import Any, Protocol

from formulaic.parser import DefaultOperatorResolver
from formulaic.parser import types as parsed
from formulaic.parser.algos import tokenize, tokens_to_ast

from dcalreg.design.formulas.syntax import SPELLING, mask
from dcalreg.design.formulas.terms import Atom, Term, term_name
from dcalreg.design.frames.table import Table
from dcalreg.design.limits import check_size
from dcalreg.design.messages import quote
from dcalreg.errors import FormulaError

_RESOLVER = DefaultOperatorResolver()


class Reader(Protocol):
    table: Table

    def operand(self, word: str) -> list[Term]: ...
    def check_removal(self, unwanted: list[Term], absent: list[Term]) -> None: ...
    def warn(self, sentence: str) -> None: ...


def expand(text: str, reader: Reader) -> list[Term]:
    """The terms of an expression such as ``(a + b)**2:c``."""
    tokens: list[parsed.Token] = []
    wants_operand = True
    for token in tokenize(mask(text)):
        if is_operand := token.kind in (token.Kind.NAME, token.Kind.VALUE):
            token.token = text[token.source_start : (token.source_end or 0) + 1]
        word, previous = token.token, tokens[-1].token if tokens else "("
        if previous in ("**", "^"):
            _check_exponent(word)
        elif not word.strip("+-") and (previous == "(" or not wants_operand):
            token.token = "+-"[word.count("-") % 2]
        elif (is_operand or word == "(") != wants_operand or not (
            is_operand or word in ("(", ")", "*", "/", ":", "in", "**", "^")
        ):
            raise _unexpected(word, is_operand)
        wants_operand = not is_operand and word != ")"
        tokens.append(token)
    if wants_operand:
        raise FormulaError("A part of the formula ends where a term should follow. Add one.")
    return _ours(_evaluate(tokens_to_ast(tokens, _RESOLVER), reader))


def _ours(terms: Any) -> list[Term]:
    return [tuple(Atom(*f.expr.split(" ", 1)) for f in term.factors) for term in terms]


def _evaluate(node: Any, reader: Reader) -> Any:
    pending = []  # a loop down the left side, since a long sum is as deep as it is long
    while isinstance(node, parsed.ASTNode):
        pending.append(node)
        node = node.args[0]  # type: ignore[index]
    factors = ([parsed.Factor(" ".join(a)) for a in term] for term in reader.operand(node.token))
    terms = parsed.OrderedSet(map(parsed.Term, factors))
    for step in reversed(pending):
        operator, (_, *right) = step.operator, step.args
        if operator.symbol in ("**", "^"):
            terms = _power(terms, _check_exponent(getattr(right[0], "token", "**")), reader)
        else:
            pair = (terms, _evaluate(right[0], reader)) if right else (parsed.OrderedSet(), terms)
            terms = _apply(operator, *pair, reader)
    return terms


def _apply(operator: parsed.Operator, left: Any, right: Any, reader: Reader) -> Any:
    symbol = operator.symbol
    if symbol == "+":  # in place: a new set at every step is what makes long sums slow
        left.values.update(right.values)
        return left
    if symbol == "-":
        reader.check_removal(_ours(right), _ours(right - left))
        return left - right
    if left == right:
        _warn_of_square(left, reader)
    if symbol in ("*", ":"):
        check_size("The design", reader.table.n_rows, len(left) * len(right))
    elif not (left if symbol == "/" else right):  # formulaic cannot nest in nothing
        return left | right
    terms = operator.to_terms(left, right)
    nested = _ours(terms)[-1] if symbol == "/" and len(right) == 1 else ()
    if nested and all(reader.table.storage(atom.name) for atom in nested):
        reader.warn(
            f"In a formula a/b means a + a:b, here with {quote(term_name(nested))}. Write "
            "I(a / b) for a ratio."
        )
    return terms


def _power(base: Any, exponent: int, reader: Reader) -> Any:
    """As repeated ``:``, because formulaic's power lists every ordering of the factors."""
    if exponent > 1:
        _warn_of_square(base, reader)
    degree = max(min(exponent, len(base)), 1)
    n_terms = sum(math.comb(len(base), k) for k in range(1, min(degree, 64) + 1))
    check_size("The design", reader.table.n_rows, n_terms)
    return reduce(_RESOLVER.operator_table[":"][0].to_terms, [base] * degree)


def _warn_of_square(base: Any, reader: Reader) -> None:
    if len(base) == 1 and (name := term_name(_ours(base)[0])):
        reader.warn(
            f"A formula reads {quote(name)} times itself, or to a power, as {quote(name)} alone. "
            f"Write I({name}**2) for the square."
        )


def _check_exponent(word: str) -> int:
    if not (word.isdecimal() and len(word) < 10 and int(word) > 0):
        raise FormulaError(
            f"In a formula ** takes a positive whole number, not {quote(word)}, and means "
            "interactions. Write I(x**0.5) for arithmetic."
        )
    return int(word)


def _unexpected(word: str, is_operand: bool) -> FormulaError:
    if is_operand or word == "(":
        advice = "Join terms with '+', and put a name that has spaces inside backticks."
    elif word[0] == "#":
        advice = "Stata's a#b is written a:b, and a##b is a*b."
    elif word in ("~", "|", "[", "]"):
        advice = SPELLING
    else:
        advice = "Put arithmetic and comparisons inside I(), and an unusual name inside backticks."
    return FormulaError(f"The formula has {quote(word)} where it cannot stand. {advice}")
