"""A formula's text, cut into its parts and summands."""

import re
from collections.abc import Iterator

from dcalreg.design.limits import MAX_FORMULA_LENGTH, MAX_NESTING
from dcalreg.design.messages import quote
from dcalreg.errors import FormulaError

SPELLING = (
    "Write 'y ~ t | x1 + x2' (outcome ~ treatment | controls), 'y ~ t | 1' for no controls, or "
    "'y ~ [t ~ z] | x1 + x2' with an instrument. Fixed effects go in absorb=."
)
QUOTED = re.compile(r"`[^`]*`" + r"|'(?:\\.|[^'\\])*'" + r'|"(?:\\.|[^"\\])*"')


def mask(text: str) -> str:
    """The text with quotes and code as underscores, so that every operand is one word.

    formulaic's tokenizer misreads brackets inside strings, and methods after a call.
    """
    if len(text) > MAX_FORMULA_LENGTH:
        raise FormulaError(
            f"The formula has {len(text):,} characters; the limit is {MAX_FORMULA_LENGTH:,}. "
            "Write '.' for all the other columns."
        )
    masked = QUOTED.sub(lambda match: "_" * len(match[0]), text)
    chars, code_start = list(masked), None
    opened: list[str] = []
    for match in re.finditer(r"""(?<=[\w)])\s+\(|[][(){}`'"]""", masked):
        char, start = match[0][-1], match.start()
        if char in "`'\"":
            raise FormulaError(f"Cannot read {quote(text)}: a {char} is never closed. Close it.")
        if char in "([{":
            if code_start is None and (char == "{" or re.match(r"\w", chars[start - 1][:start])):
                code_start, outside = start, len(opened)
            opened.append({"(": ")", "[": "]", "{": "}"}[char])
            if code_start is None and len(opened) > MAX_NESTING:
                raise FormulaError(
                    f"The formula nests brackets more than {MAX_NESTING} deep. Write it flatter."
                )
        elif not opened or opened.pop() != char:
            raise FormulaError(f"{quote(text)} has a {char!r} that closes nothing. Remove it.")
        elif code_start is not None and len(opened) == outside:
            chars[code_start : match.end()], code_start = "_" * (match.end() - code_start), None
    if opened:
        raise FormulaError(f"Cannot read {quote(text)}: it lacks a closing {opened[-1]!r}. Add it.")
    return "".join(chars)


def cut(text: str, separators: str) -> Iterator[tuple[str, str]]:
    """The pieces between separators that no bracket holds, each after its separator."""
    depth, start, separator = 0, 0, ""
    for match in re.finditer(rf"[][(){re.escape(separators)}]", mask(text)):
        depth += (match[0] in "([") - (match[0] in ")]")
        if depth == 0 and match[0] in separators:
            yield separator, text[start : match.start()].strip()
            start, separator = match.end(), match[0]
    yield separator, text[start:].strip()


def has_dot(text: str) -> bool:
    return "." in text and bool(re.search(r"(?<![\w.])\.(?![\w.])", mask(text)))


def split_formula(formula: str) -> tuple[str, str, str, str | None]:
    """The outcome, treatments, controls and instruments. Exogenous regressors are in two."""
    if not isinstance(formula, str):
        raise FormulaError(f"The formula must be a string, not {type(formula).__name__}.")
    sides = [side for _, side in cut(formula, "~")]
    if len(sides) != 2:
        fault = "a second '~', as in fixest" if len(sides) > 2 else "no '~' after the outcome"
        raise FormulaError(f"{quote(formula)} has {fault}. {SPELLING}")
    parts = [part for _, part in cut(sides[1], "|")]
    if len(parts) == 1:
        raise FormulaError(
            f"{quote(formula)} has no '|', so the treatment cannot be told from the controls. "
            f"{SPELLING}"
        )
    if len(parts) > 3 or not all([sides[0], *parts]):
        raise FormulaError(f"{quote(formula)} has an empty part or too many parts. {SPELLING}")
    treatments, instruments = parts[0], parts[2] if len(parts) == 3 else None
    if bracket := re.search(r"\[[^][]*\]", mask(treatments)):
        before, after = treatments[: bracket.start()].strip(), treatments[bracket.end() :].strip()
        stages = [s for _, s in cut(treatments[bracket.start() + 1 : bracket.end() - 1], "~")]
        if instruments or len(stages) != 2 or not all(stages) or {*before[-1:], *after[:1]} - {"+"}:
            raise FormulaError(
                f"Cannot read the instruments of {quote(formula)}. Name them once, as in "
                "'y ~ w + [t1 + t2 ~ z1 + z2] | x'."
            )
        treatments, instruments = (f"{before}({stage}){after}" for stage in stages)
    return sides[0], treatments, parts[1], instruments
