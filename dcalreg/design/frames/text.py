"""Signs that a column of text is not the factor it would be read as."""

import re

import numpy as np

from dcalreg.design.frames.variables import Variable, is_number
from dcalreg.design.messages import Notes, count, listing, quote, spelled
from dcalreg.errors import DataError

_MARKER = re.compile(
    r"\.[a-z]?|\.\.+|#?n[/.]a\.?|nan|null|<na>|\?+|[-\u2013\u2014]+|#(div/0|value|ref|num|null)!",
    re.IGNORECASE,
)
_CURRENCY = r"(?:[$€£¥₹]|R\$|US\$|USD|EUR|GBP|CHF)"
_NUMBER = re.compile(
    rf"['(<>+\-\u2212\s]*{_CURRENCY}?[+\-\u2212\s]*[.,]?\d[\d.,'\u2019_\s]*(?:e[+-]?\d+)?"
    rf"\s*(?:%|{_CURRENCY})?[)*-]*|[+-]?inf",
    re.IGNORECASE,
)
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = re.compile(
    rf"(?:\d{{4}}([-/.])\d\d?\1\d\d?|\d\d?([-/.])\d\d?\2\d\d(?:\d\d)?"
    rf"|\d\d?[- ]?{_MONTH}[- ]?\d{{2,4}}|{_MONTH} \d\d?,? \d{{4}})(?:[T ]\d.*)?",
    re.IGNORECASE,
)


def check_not_numbers(variable: Variable) -> None:
    """Refuse text that is mostly numbers, and numbers of which only some have a value label."""
    levels = variable.level_list()
    name = spelled(variable.name)
    if variable.kind == "category":
        words = [level for level in levels if not is_number(level)]
        if words and len(words) < len(levels) - len(words):
            raise DataError(
                f"{quote(variable.name)} is numbers, some of them with a label "
                f"({listing(words)}). Read the file with convert_categoricals=False and recode "
                f"those values, or write C({name}) if a factor is meant."
            )
    if variable.kind != "text":
        return
    rows = np.bincount(variable.values[~variable.gaps], minlength=len(levels))
    numeric = np.array([_is_numeral(level) for level in levels], dtype=bool)
    marker = np.array([_is_marker(level, with_na=True) for level in levels], dtype=bool)
    if rows[numeric].sum() <= rows[~numeric & ~marker].sum():
        return
    # The cell that made the column text may be in a row that was dropped, such as one of units.
    cells = levels if variable.source_levels is None else variable.source_levels.tolist()
    culprits = sorted(
        filter(str.strip, cells), key=lambda level: (_is_float(level), _is_numeral(level))
    )
    raise DataError(
        f"{quote(variable.name)} is text, but mostly numbers: {listing(culprits)}. Convert it "
        "with pandas.to_numeric, or read the file with decimal=, thousands= or na_values=. "
        f"Write C({name}) if a factor is meant."
    )


def check_implicit_factor(variable: Variable) -> None:
    """Check a column that becomes a factor without ``C()`` to say so."""
    levels, name = variable.level_list(), spelled(variable.name)
    is_text = variable.kind == "text"
    if variable.kind == "date" or (
        is_text and 2 * sum(bool(_DATE.fullmatch(v.strip())) for v in levels) > len(levels)
    ):
        raise DataError(
            f"{quote(variable.name)} holds dates or times ({listing(variable.labels(), 2)}). "
            f"Leave it out with '. - {name}', turn it into a number, or write C({name}) for one "
            "dummy a value."
        )
    check_not_numbers(variable)
    if len(levels) > max(10, len(variable.values) // 2):
        raise DataError(
            f"{quote(variable.name)} has {len(levels):,} different values in "
            f"{count(len(variable.values), 'row')}, so it looks like an id. Leave it out with "
            f"'. - {name}', or write C({name}) if a factor is meant."
        )
    if is_text and (markers := [v for v in levels if _is_marker(v, with_na=True)]):
        raise DataError(f"{_marker_advice(variable, markers)} C({name}) keeps it as a level.")
    check_spelling(variable)


def check_explicit_factor(variable: Variable, notes: Notes) -> None:
    check_spelling(variable)
    if markers := _markers(variable):
        notes.warn(f"{_marker_advice(variable, markers)} It was kept as a level.")


def check_grouping(variable: Variable) -> None:
    """Check clusters, fixed effects or groups, where a gap must not become a group."""
    if markers := _markers(variable):
        raise DataError(f"{_marker_advice(variable, markers)} If it is a group, rename it.")
    check_spelling(variable)


def check_spelling(variable: Variable) -> None:
    """Refuse levels that differ only in case or spaces."""
    spellings: dict[str, list[str]] = {}
    for level in variable.level_list():
        if isinstance(level, str):
            spellings.setdefault("".join(level.split()).casefold(), []).append(level)
    for variants in spellings.values():
        if len(variants) > 1:
            raise DataError(
                f"{quote(variable.name)} has levels that differ only in case or spaces: "
                f"{listing(variants)}. Merge them, as with .str.strip().str.lower(), or, if they "
                "do differ, give them distinct names or codes."
            )


def _markers(variable: Variable) -> list[str]:
    words = [v for v in variable.level_list() if isinstance(v, str) and not _is_numeral(v)]
    # Among other words NA may be Namibia or North America; among numerals it is a gap.
    return [word for word in words if _is_marker(word, with_na=len(words) == 1)]


def _marker_advice(variable: Variable, markers: list[str]) -> str:
    return (
        f"{quote(variable.name)} has the value {listing(markers)}, which usually means missing. "
        f"Read the file with na_values={markers[:5]!r}, or replace it with NaN."
    )


def _is_marker(text: str, with_na: bool) -> bool:
    return bool(_MARKER.fullmatch(text.strip())) or (with_na and text.strip().upper() == "NA")


def _is_numeral(text: str) -> bool:
    return len(text) < 60 and bool(_NUMBER.fullmatch(text.strip()))


def _is_float(text: str) -> bool:
    return bool(re.fullmatch(r"\s*[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?\s*", text, re.IGNORECASE))
