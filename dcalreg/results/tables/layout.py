"""The layout of the table that `compare` returns."""

import re
from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path

from dcalreg.errors import OptionError
from dcalreg.results.summary.escaping import to_latex
from dcalreg.results.summary.formats import Report, Table, csv_lines, wrap, write_text
from dcalreg.results.summary.numerals import Numeral, beside, count, fixed
from dcalreg.results.tables.column import Column, label_rows


class Comparison(Report):
    """Several results side by side, as `dcalreg.compare` returns them.

    Print it, show it in a notebook, or call `as_text`, `as_html`, `as_markdown`, `as_latex` or
    `as_csv`. `save` writes any of these to a file.
    """

    def __init__(
        self,
        columns: Sequence[Column],
        *,
        headings: Sequence[str],
        shown: Sequence[str],
        labels: Mapping[str, str],
        digits: int | None,
        stars: Sequence[float],
        title: str,
        notes: Sequence[str],
    ) -> None:
        outcomes = [str(labels.get(column.outcome, column.outcome)) for column in columns]
        header = [["", *headings], ["", *outcomes]]
        body: list[list[str]] = []
        exact: list[list[str]] = []
        for label, names in label_rows(columns, shown, labels).items():
            found = [
                None if name is None else tuple(map(float, column.estimates.loc[name]))
                for column, name in zip(columns, names, strict=True)
            ]
            largest = dict.fromkeys(outcomes, 0.0)
            for outcome, numbers in zip(outcomes, found, strict=True):
                largest[outcome] = max(largest[outcome], numbers[1] if numbers else 0.0)
            cells = [
                _cells(numbers, largest[outcome], digits, stars)
                for outcome, numbers in zip(outcomes, found, strict=True)
            ]
            body += [[label, *(top for top, _ in cells)], ["", *(bottom for _, bottom in cells)]]
            for position, suffix in enumerate(["", " (std err)", " (p-value)"]):
                values = [Numeral(repr(numbers[position])) if numbers else "" for numbers in found]
                exact.append([label + suffix, *values])
        facts = _facts(columns, shown, labels)
        # A spreadsheet reads "(1)" as minus one.
        plain = [re.sub(r"^\((\d+)\)$", r"\1", heading) for heading in headings]
        self._spreadsheet = [
            *[[title]] * bool(title),
            *(["", *plain], header[1], *exact, *facts),
            *([note] for note in notes),
        ]
        table = Table(header, body, facts, aligns="l" + "c" * len(columns), title=title, width=0)
        key = ", ".join(f"{'*' * n} p < {level:g}" for n, level in enumerate(stars, 1))
        super().__init__([table], [f"Standard errors in parentheses. {key}".strip(), *notes])

    def as_latex(self, *, label: str | None = None) -> str:
        r"""The table in LaTeX. The document needs ``\usepackage{booktabs}``.

        Parameters
        ----------
        label : str, optional
            A key for ``\ref``. It needs a ``title``.

        Returns
        -------
        str
            A ``table`` float with a caption if there is a title, and otherwise a bare
            ``tabular``.
        """
        (table,) = self.tables
        width = max(len(table.as_text().splitlines()[-1]), 70)
        notes = [line for note in self._notes() for line in wrap(note, width)]
        tabular = table.as_latex_tabular(center=False, notes=notes)
        if label is not None and not (table.title and re.fullmatch(r"[\w:./-]+", label)):
            raise OptionError(
                "label needs a title, as in compare(..., title=...), and may hold only letters, "
                "digits and the characters _ : . / -"
            )
        if not table.title:
            return tabular
        opening = [r"\begin{table}[htbp]", r"\centering", rf"\caption{{{to_latex(table.title)}}}"]
        if label is not None:
            opening.append(rf"\label{{{label}}}")
        return "\n".join([*opening, tabular, r"\end{table}"])

    def as_csv(self) -> str:
        """The table for a spreadsheet.

        Estimates, standard errors and p-values are unrounded and in rows of their own, because a
        spreadsheet would read a number in parentheses as negative.

        Returns
        -------
        str
        """
        return csv_lines(self._spreadsheet)

    def save(self, path: str | PathLike[str], *, label: str | None = None) -> None:
        """Write the table in UTF-8, in the format that the file's suffix names.

        Parameters
        ----------
        path : str or path-like
            Ends in ".tex", ".html", ".md", ".csv" or ".txt". An existing file is replaced.
        label : str, optional
            For a ".tex" file, as in `as_latex`.
        """
        if label is None:
            super().save(path)
        elif Path(path).suffix.lower() == ".tex":
            write_text(path, self.as_latex(label=label))
        else:
            raise OptionError("label is a key for LaTeX. Leave it out, or save to a .tex file.")


def _cells(
    numbers: tuple[float, ...] | None,
    largest_error: float,
    digits: int | None,
    stars: Sequence[float],
) -> tuple[str, str]:
    if numbers is None:
        return "", ""
    estimate, error, pvalue = numbers
    # Columns with the same outcome share their decimals, if that leaves each error two digits.
    size = min(largest_error, 10 * error)
    top, bottom = (
        beside(value, size, 3) if digits is None else fixed(value, digits)
        for value in (estimate, error)
    )
    return Numeral(top + "*" * sum(pvalue < level for level in stars)), Numeral(f"({bottom})")


def _facts(
    columns: Sequence[Column], shown: Sequence[str], labels: Mapping[str, str]
) -> list[list[str]]:
    candidates = dict.fromkeys(name for column in columns for name in column.fixed_effects)
    controls, absorbed = [], []
    for column in columns:
        # Another library's result may have a fixed effect as dummies, and must not read "No".
        dummies = {name: _dummies(column, name) for name in candidates}
        hidden = set(column.slopes).difference(shown, *dummies.values())
        controls.append(len(hidden) if column.n_controls is None else column.n_controls)
        present = [*column.fixed_effects, *(name for name in dummies if dummies[name])]
        absorbed.append([str(labels.get(name, name)) for name in present])
    rows = [
        ["Method", *(column.method for column in columns)],
        ["Estimand", *(column.estimand for column in columns)],
        ["N", *(count(column.nobs) for column in columns)],
        ["Controls", *map(count, controls)],
        *(
            [f"{name} fixed effects", *("Yes" if name in own else "No" for own in absorbed)]
            for name in dict.fromkeys(name for own in absorbed for name in own)
        ),
        ["Std. errors", *(column.cov_type for column in columns)],
        ["Clusters", *(" and ".join(map(str, column.clusters)) for column in columns)],
    ]
    return [row for row in rows if any(row[1:])]


def _dummies(column: Column, factor: str) -> list[str]:
    prefixes = (f"{factor}[", f"C({factor})[", f"C({factor},")
    names = column.slopes if column.n_controls is None else []
    return [name for name in names if name.startswith(prefixes) and "]:" not in name]
