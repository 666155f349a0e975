"""statsmodels' tables and summaries, made safe for any name in every format.

statsmodels lays out the text. Its other writers escape a few characters or none, so those are
replaced here.
"""

import csv
import io
import textwrap
from collections.abc import Iterable, Sequence
from os import PathLike
from pathlib import Path

from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

from dcalreg.errors import OptionError
from dcalreg.results.summary.escaping import (
    one_line,
    to_html,
    to_latex,
    to_markdown,
    to_spreadsheet,
)

WIDTH = 78

Row = Sequence[str]


class Table(SimpleTable):
    """Blocks of rows with a rule between them. ``aligns`` has "l", "c" or "r" for each column."""

    def __init__(
        self,
        header: Sequence[Row],
        *blocks: Sequence[Row],
        aligns: str,
        title: str = "",
        width: int = WIDTH,
    ) -> None:
        filled = [block for block in (header, *blocks) if block]
        rows = [[one_line(cell) for cell in row] for block in filled for row in block]
        self._aligns, self._n_header = aligns, len(header)
        self._rules = [sum(map(len, filled[:end])) - 1 for end in range(1, len(filled))]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        spare = max(width - sum(widths) - 2 * (len(widths) - 1), 0)
        # Spare room goes to the columns after the first, so that stacked tables are equally wide.
        for position in range(spare):
            widths[-1 - position % (len(widths) - 1)] += 1
        layout = {
            "data_aligns": aligns,
            "colwidths": widths,
            "colsep": "  ",
            "table_dec_below": "=",
            "header_dec_below": "-",
        }
        super().__init__(rows, title=one_line(title), txt_fmt=layout)
        for position in self._rules:
            self[position].dec_below = "header_dec_below"

    def as_html(self) -> str:
        """The table as HTML."""
        sides = {"l": "left", "c": "center", "r": "right"}
        # The classes stop a notebook from typesetting whatever lies between two dollar signs.
        lines = ['<table class="simpletable tex2jax_ignore mathjax_ignore">']
        if self.title:
            lines.append(f"<caption>{to_html(self.title)}</caption>")
        for position, row in enumerate(self._cells()):
            tag = "th" if position < self._n_header else "td"
            rule = ' style="border-bottom: 1px solid"' if position in self._rules else ""
            cells = "".join(
                f'<{tag} style="text-align: {sides[align]}">{to_html(cell)}</{tag}>'
                for cell, align in zip(row, self._aligns, strict=True)
            )
            lines.append(f"<tr{rule}>{cells}</tr>")
        return "\n".join([*lines, "</table>"])

    def as_latex_tabular(self, center: bool = True, notes: Iterable[str] = ()) -> str:
        """The table as a booktabs ``tabular``, without its title."""
        lines = [rf"\begin{{tabular}}{{{self._aligns}}}", r"\toprule"]
        for position, row in enumerate(self._cells()):
            lines.append(" & ".join(map(to_latex, row)) + r" \\")
            if position in self._rules:
                lines.append(r"\midrule")
        lines.append(r"\bottomrule")
        span = rf"\multicolumn{{{len(self._aligns)}}}{{l}}"
        lines += [rf"{span}{{\footnotesize {to_latex(note)}}} \\" for note in notes]
        lines.append(r"\end{tabular}")
        return "\n".join([r"\begin{center}", *lines, r"\end{center}"] if center else lines)

    def as_markdown(self) -> str:
        """The table as a Markdown pipe table."""
        rows = [[to_markdown(cell) for cell in row] for row in self._cells()]
        if not self._n_header:
            rows.insert(0, [""] * len(self._aligns))
        rows.insert(1, [{"l": ":--", "c": ":-:", "r": "--:"}[align] for align in self._aligns])
        title = f"**{to_markdown(self.title.strip())}**\n\n" if self.title else ""
        return title + "\n".join(f"| {' | '.join(row)} |" for row in rows)

    def as_csv(self) -> str:
        """The table as comma-separated values."""
        return csv_lines([[self.title]] * bool(self.title) + self._cells())

    def _cells(self) -> list[list[str]]:
        # A caller may have put numbers in the cells, as statsmodels allows.
        return [[cell if isinstance(cell, str) else str(cell) for cell in row] for row in self.data]


class Report(Summary):
    """Tables with notes under them, as text, HTML, LaTeX, Markdown or CSV."""

    def __init__(self, tables: Sequence[Table], notes: Iterable[str]) -> None:
        super().__init__()
        self.tables = list(tables)
        self.extra_txt = "\n".join(map(one_line, notes)) or None

    def __repr__(self) -> str:
        return self.as_text()

    def as_text(self) -> str:
        """Plain text, as ``print`` shows it."""
        text = ""
        for table in self.tables:
            lines = table.as_text().splitlines()
            if text and not table.title:
                # Adjoining tables share one rule.
                text = text.rsplit("\n", 1)[0]
            text += ("\n\n" if table.title else "\n") * bool(text) + "\n".join(lines)
        wrapped = [line for note in self._notes() for line in wrap(note, WIDTH, "  ")]
        return "\n".join(line.rstrip() for line in [*text.splitlines(), *wrapped])

    def as_html(self) -> str:
        """An HTML fragment."""
        notes = [
            f'<p class="tex2jax_ignore mathjax_ignore"><small>{to_html(note)}</small></p>'
            for note in self._notes()
        ]
        return "\n".join([*(table.as_html() for table in self.tables), *notes])

    def as_latex(self) -> str:
        r"""A LaTeX fragment. The document needs ``\usepackage{booktabs}``."""
        parts = []
        for table in self.tables:
            title = rf"\textbf{{{to_latex(table.title)}}}\par\nopagebreak\smallskip" + "\n"
            body = title * bool(table.title) + table.as_latex_tabular(center=False)
            parts.append(f"\\begin{{center}}\n{body}\n\\end{{center}}")
        notes = [rf"{{\footnotesize\noindent {to_latex(note)}\par}}" for note in self._notes()]
        return "\n".join([*parts, *notes])

    def as_markdown(self) -> str:
        """Markdown with pipe tables."""
        tables = [table.as_markdown() for table in self.tables]
        return "\n\n".join([*tables, *map(to_markdown, self._notes())])

    def as_csv(self) -> str:
        """Comma-separated values. Text that a spreadsheet would run gets a leading apostrophe."""
        notes = csv_lines([note] for note in self._notes())
        return "\n".join([*(table.as_csv() for table in self.tables), notes])

    def save(self, path: str | PathLike[str]) -> None:
        """Write a file in UTF-8, in the format that its suffix names.

        Parameters
        ----------
        path : str or path-like
            Ends in ".tex", ".html", ".md", ".csv" or ".txt". An existing file is replaced.
        """
        # Without a declaration browsers guess the encoding, and so does Excel without the mark.
        formats = {
            ".tex": ("", self.as_latex),
            ".html": ('<meta charset="utf-8">\n', self.as_html),
            ".md": ("", self.as_markdown),
            ".csv": ("\N{BYTE ORDER MARK}", self.as_csv),
            ".txt": ("", self.as_text),
        }
        suffix = Path(path).suffix.lower()
        if suffix not in formats:
            raise OptionError(
                f"Cannot tell the format of {Path(path).name!r}. End the name in one of "
                f"{', '.join(formats)}. Word opens .html, and Excel opens .csv."
            )
        opening, render = formats[suffix]
        write_text(path, opening + render())

    def _notes(self) -> list[str]:
        return self.extra_txt.split("\n") if self.extra_txt else []


def write_text(path: str | PathLike[str], text: str) -> None:
    """Write the same bytes on every system, with one line break at the end."""
    Path(path).write_bytes((text.rstrip("\n") + "\n").encode("utf-8"))


def wrap(note: str, width: int, indent: str = "") -> list[str]:
    """Break a note into lines, never inside a name."""
    return textwrap.wrap(
        note, width, subsequent_indent=indent, break_long_words=False, break_on_hyphens=False
    )


def csv_lines(rows: Iterable[Row]) -> str:
    """Rows as CSV that is safe to open in a spreadsheet."""
    buffer = io.StringIO()
    # Quoting everything keeps a cell whole where the list separator is a semicolon.
    writer = csv.writer(buffer, lineterminator="\n", quoting=csv.QUOTE_ALL)
    writer.writerows([to_spreadsheet(one_line(cell)) for cell in row] for row in rows)
    return buffer.getvalue()
