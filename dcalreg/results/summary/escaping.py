"""The escapes that keep a user's names as text in each format."""

import html
import re
import unicodedata

from dcalreg.results.summary.numerals import Numeral

_LATEX = {
    **{character: "\\" + character for character in "&%$#_{}"},
    # In braces, or a line break before them would read them as its own arguments.
    **{character: "{" + character + "}" for character in "[]*"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    '"': r"\texttt{\char34}",
    "\N{LESS-THAN OR EQUAL TO}": r"$\leq$",
    "\N{GREATER-THAN OR EQUAL TO}": r"$\geq$",
    "\N{MINUS SIGN}": "$-$",
}
# pdflatex reads accented Latin letters, but not Greek ones.
for _name in (
    *("alpha", "beta", "gamma", "delta", "epsilon", "zeta", "eta", "theta", "iota", "kappa"),
    *("lambda", "mu", "nu", "xi", "pi", "rho", "sigma", "tau", "upsilon", "phi", "chi", "psi"),
    *("omega", "Gamma", "Delta", "Theta", "Lambda", "Xi", "Pi", "Sigma", "Phi", "Psi", "Omega"),
):
    _case, _letter = "SMALL" if _name.islower() else "CAPITAL", _name.upper().replace("MB", "M")
    _LATEX[unicodedata.lookup(f"GREEK {_case} LETTER {_letter}")] = f"$\\{_name}$"


def one_line(text: str) -> str:
    """Replace line breaks and other control characters, which would break a table, by spaces."""
    if isinstance(text, Numeral):
        return text
    return re.sub(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]", " ", text)


def shorten(text: str, width: int) -> str:
    """Cut out the middle of a long name: names that differ mostly do so at an end."""
    if len(text) <= width:
        return text
    tail = (width - 3) // 2
    return text[: width - 3 - tail] + "..." + text[-tail:]


def to_latex(text: str) -> str:
    """Escape for LaTeX's text mode."""
    if isinstance(text, Numeral):
        return re.sub(r"\*+", lambda stars: f"$^{{{stars[0]}}}$", re.sub("(?<!e)-", "$-$", text))
    composed = unicodedata.normalize("NFC", text)
    return re.sub("-(?=-)", "-{}", "".join(_LATEX.get(letter, letter) for letter in composed))


def to_html(text: str) -> str:
    """Escape for HTML."""
    return html.escape(text)


def to_markdown(text: str) -> str:
    """Escape for a cell or paragraph of Markdown."""
    return re.sub(r"([\\`*_\[\]<>|$&~#])", r"\\\1", text)


def to_spreadsheet(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    is_formula = not isinstance(text, Numeral) and text.lstrip().startswith(("=", "+", "-", "@"))
    return "'" + text if is_formula else text
