"""A journal table of several results."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any

from dcalreg.errors import OptionError
from dcalreg.results.tables.column import choose_rows
from dcalreg.results.tables.readers import read_columns

if TYPE_CHECKING:
    from dcalreg.results.tables.layout import Comparison

_MOST_DIGITS = 50


def compare(
    results: Sequence[Any] | Mapping[str, Any],
    *,
    names: Sequence[str] | None = None,
    keep: str | Sequence[str] | None = None,
    labels: Mapping[str, str] | None = None,
    digits: int | None = None,
    stars: Sequence[float] | None = (0.1, 0.05, 0.01),
    title: str | None = None,
    notes: str | Sequence[str] = (),
) -> Comparison:
    """Put results side by side, with stars and standard errors in parentheses.

    Rows under the estimates give the method, the estimand, the numbers of observations, controls
    and clusters, the fixed effects and the kind of standard error. Every name stays plain text
    in every format.

    Parameters
    ----------
    results : list or dict
        Results of dcalreg, statsmodels, linearmodels, pyfixest or DoubleML. A dict's keys head
        the columns.
    names : list of str, optional
        Headings for the columns, if ``results`` is a list. By default they are numbered.
    keep : str or list of str, optional
        The estimates to show, in order. By default, the effects of the dcalreg results; another
        library's result that has none of these shows all its slopes. The slopes that are not
        shown are counted as its controls.
    labels : dict, optional
        Display names for estimates, outcomes and fixed effects. Estimates of different results
        that get the same label share a row.
    digits : int, optional
        The number of decimals, at most 50. By default, enough for two or three digits of each
        standard error.
    stars : sequence of float or None
        An estimate gets one star for each of these levels that its p-value is below.
    title : str, optional
        The table's caption.
    notes : str or list of str
        Lines to add under the table.

    Returns
    -------
    Comparison
        A statsmodels ``Summary``. Print it, or call ``as_text``, ``as_html``, ``as_markdown``,
        ``as_latex`` or ``as_csv``; ``save(path)`` writes one of them.

    Examples
    --------
    >>> compare({"OLS": ols, "DCal": results}).save("table.tex")  # doctest: +SKIP
    """
    from dcalreg.results.tables.layout import Comparison

    if digits is not None and (not isinstance(digits, Integral) or not 0 <= digits <= _MOST_DIGITS):
        raise OptionError(
            f"digits must be a whole number from 0 to {_MOST_DIGITS} or None, not {digits!r}."
        )
    levels = () if stars is None else stars
    if not isinstance(levels, list | tuple) or not all(
        isinstance(level, Real) and 0 < float(level) < 1 for level in levels
    ):
        raise OptionError(f"stars must be levels such as (0.1, 0.05, 0.01) or None, not {stars!r}.")
    columns, headings = read_columns(results, names)
    return Comparison(
        columns,
        headings=headings or [f"({number})" for number in range(1, len(columns) + 1)],
        shown=choose_rows(columns, keep),
        labels=labels or {},
        digits=digits,
        stars=sorted(set(levels), reverse=True),
        title=title or "",
        notes=[notes] if isinstance(notes, str) else list(notes),
    )
