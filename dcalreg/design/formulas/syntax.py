"""A formula's text, cut into its parts."""

import re
from dataclasses import dataclass
from typing import NamedTuple

from dcalreg.design.limits import MAX_FORMULA_LENGTH, MAX_NESTING
from dcalreg.design.messages import quote
from dcalreg.errors import FormulaError

SPELLING = (
    "Write 'y ~ t | x1 + x2' (outcome ~ treatment | controls), 'y ~ t | 1' for no controls, or "
    "'y ~ [t ~ z] | x1 + x2' with an instrument. Fixed effects go in absorb=."
)

_QUOTED = r"`[^`]*`" + r"|'(?:\\.|[^'\\])*'" + r'|"(?:\\.|[^"\\])*"'
_TOKEN = re.compile(rf"(?P<word>[\w.]+)|(?P<quoted>{_QUOTED})|\*\*|%in%|\S")
_BRACKET = re.compile(_QUOTED + r"|[][(){}]")
_CHAINED = re.compile(r"(?:\.[\w.]+)?(?=[(\[])")


class Token(NamedTuple):
    """``kind`` is "name", "python", "value" or "symbol"."""

    kind: str
    text: str


@dataclass(frozen=True)
class Parts:
    """The tokens of each role. Exogenous regressors are among treatments and instruments."""

    outcome: list[Token]
    treatments: list[Token]
    controls: list[Token]
    instruments: list[Token] | None


def symbol(text: str) -> Token:
    """The token of an operator or a bracket."""
    return Token("symbol", text)


def tokenize(text: str) -> list[Token]:
    """Names, numbers, pieces of code and single operators, with brackets that balance.

    formulaic's tokenizer reads the same language, but takes over a second for 20,000 terms.
    """
    if len(text) > MAX_FORMULA_LENGTH:
        raise FormulaError(
            f"The formula has {len(text):,} characters; the limit is {MAX_FORMULA_LENGTH:,}. "
            "Write '.' for all the other columns."
        )
    tokens: list[Token] = []
    position = 0
    while match := _TOKEN.search(text, position):
        word, position = match[0], match.end()
        if word == "{":
            position = _end_of_code(text, match.start())
            tokens.append(Token("python", text[match.end() : position - 1]))
        elif match["word"] and text.startswith(("(", "["), position) and word != ".":
            position = _end_of_code(text, position)
            while chained := _CHAINED.match(text, position):
                position = _end_of_code(text, chained.end())
            tokens.append(Token("python", text[match.start() : position]))
        elif match["word"] and word != ".":
            tokens.append(Token("name" if word.strip("0123456789.") else "value", word))
        elif match["quoted"]:
            tokens.append(Token("name", word[1:-1]) if word[0] == "`" else Token("value", word))
        elif word in "`'\"":
            raise FormulaError(f"Cannot read {quote(text)}: a {word} is never closed. Close it.")
        else:
            tokens.append(symbol("in" if word == "%in%" else word))
    _check_brackets(tokens, text)
    return tokens


def _end_of_code(text: str, start: int) -> int:
    """The position after the bracket that closes the one at ``start``."""
    depth = 0
    for match in _BRACKET.finditer(text, start):
        depth += (match[0] in ("(", "[", "{")) - (match[0] in (")", "]", "}"))
        if depth == 0:
            return match.end()
    raise FormulaError(f"Cannot read {quote(text)}: a {text[start]!r} is never closed. Close it.")


def split_formula(formula: str) -> Parts:
    """Find the outcome, the treatments, the controls and any instruments."""
    if not isinstance(formula, str):
        raise FormulaError(f"The formula must be a string, not {type(formula).__name__}.")
    sides = _split(tokenize(formula), "~")
    if len(sides) > 2:
        raise FormulaError(f"{quote(formula)} has a second '~', as in fixest. {SPELLING}")
    if len(sides) < 2:
        raise FormulaError(f"{quote(formula)} has no '~' after the outcome. {SPELLING}")
    parts = _split(sides[1], "|")
    if len(parts) == 1:
        raise FormulaError(
            f"{quote(formula)} has no '|', so the treatment cannot be told from the controls. "
            f"{SPELLING}"
        )
    if len(parts) > 3 or not all([sides[0], *parts]):
        raise FormulaError(f"{quote(formula)} has an empty part or too many parts. {SPELLING}")
    treatments, instruments = parts[0], parts[2] if len(parts) == 3 else None
    if symbol("[") in treatments:
        start, stop = treatments.index(symbol("[")), treatments.index(symbol("]"))
        before, after = treatments[:start], treatments[stop + 1 :]
        stages = _split(treatments[start + 1 : stop], "~")
        is_summand = all(token == symbol("+") for token in before[-1:] + after[:1])
        if instruments or len(stages) != 2 or not all(stages) or not is_summand:
            raise FormulaError(
                f"Cannot read the instruments of {quote(formula)}. Name them once, as in "
                "'y ~ w + [t1 + t2 ~ z1 + z2] | x'."
            )
        treatments, instruments = (
            [*before, symbol("("), *stage, symbol(")"), *after] for stage in stages
        )
    return Parts(sides[0], treatments, parts[1], instruments)


def _split(tokens: list[Token], separator: str) -> list[list[Token]]:
    parts: list[list[Token]] = [[]]
    depth = 0
    for token in tokens:
        if token.kind == "symbol":
            depth += (token.text in ("(", "[")) - (token.text in (")", "]"))
            if depth == 0 and token.text == separator:
                parts.append([])
                continue
        parts[-1].append(token)
    return parts


def _check_brackets(tokens: list[Token], text: str) -> None:
    expected: list[str] = []
    for kind, bracket in tokens:
        if kind == "symbol" and bracket in ("(", "["):
            expected.append(")" if bracket == "(" else "]")
            if len(expected) > MAX_NESTING:
                raise FormulaError(
                    f"The formula nests brackets more than {MAX_NESTING} deep. Write it flatter."
                )
        elif kind == "symbol" and bracket in (")", "]") and expected[-1:] != [bracket]:
            raise FormulaError(f"{quote(text)} has a {bracket!r} that closes nothing. Remove it.")
        elif kind == "symbol" and bracket in (")", "]"):
            expected.pop()
    if expected:
        raise FormulaError(f"{quote(text)} lacks a closing {expected[-1]!r}. Add it.")
