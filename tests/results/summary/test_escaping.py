import csv
import io
import os
import re
import shutil
import subprocess
from html.parser import HTMLParser

import maketables
import numpy as np
import pytest

from dcalreg.results.tables.compare import compare
from tests.inference.plain_fits import aipw, factor

NAMES = [
    "r&d_50%",
    "$a$ #1 {b} ~^",
    r"a\b \\ \endgroup",
    "<b>bold</b> &amp;",
    "[x]|*y*|`z`",
    "*starred",
    '=1+1,"q";@a',
    "-x--y",
    "año Δ ≥ 5",
]


def reports(name):
    groups = (factor(np.arange(500) % 40, name),)
    facts = {"outcome": name, "notes": (name,), "formula": name, "weights": name, "by": name}
    results = aipw(name, clusters=groups, absorbed=groups, **facts)
    table = compare({name: results}, title=name, notes=name)
    return results, [results.summary(), table, results.sensitivity().summary()]


class Page(HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.tags, self.texts = set(), []
        self.feed(source)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)

    def handle_data(self, data):
        self.texts.append(data)


@pytest.mark.parametrize("name", NAMES)
def test_html_shows_names_as_text(name):
    results, shown = reports(name)
    sources = [report._repr_html_() for report in (results, *shown, shown[0].tables[1])]
    for page in map(Page, sources):
        assert page.tags <= {"table", "caption", "tr", "th", "td", "p", "small"}
        assert name in page.texts


@pytest.mark.parametrize("name", NAMES)
def test_csv_keeps_names_whole_and_starts_no_formula(name):
    for report in reports(name)[1]:
        cells = [cell for row in csv.reader(io.StringIO(report.as_csv())) for cell in row]
        assert name in [cell.removeprefix("'") for cell in cells]
        assert not [cell for cell in cells if re.match(r"\s*([=+@]|-[^\d])", cell)]


@pytest.mark.parametrize("name", NAMES)
def test_markdown_keeps_its_columns(name):
    lines = [line for line in reports(name)[1][1].as_markdown().splitlines() if line[:1] == "|"]
    unescaped = [re.sub(r"\\.", "", line) for line in lines]
    assert {line.count("|") for line in unescaped} == {3}
    assert not re.search(r"[*<`$\[]", "".join(unescaped))
    assert name in re.sub(r"\\(.)", r"\1", lines[0])


def test_a_line_break_in_a_name_breaks_no_table():
    for plain, broken in zip(reports("a b")[1], reports("a\nb")[1], strict=True):
        assert broken.as_text() == plain.as_text()
        assert broken.as_latex() == plain.as_latex()


@pytest.mark.skipif(
    not shutil.which("pdflatex") and not os.environ.get("CI"), reason="needs pdflatex"
)
def test_latex_compiles(tmp_path):
    parts = [report.as_latex() + r"\clearpage" for name in NAMES for report in reports(name)[1]]
    preamble = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
    (tmp_path / "tables.tex").write_text("\n".join([preamble, *parts, r"\end{document}"]), "utf-8")
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "-no-shell-escape"]
    done = subprocess.run([*command, "tables.tex"], cwd=tmp_path, capture_output=True)
    assert done.returncode == 0, done.stdout.decode(errors="replace")[-1500:]
    assert r"r\&d\_50\%" in parts[1]


def test_maketables_gets_latex_names_on_request():
    source = maketables.ETable([reports("r&d_50%")[0].to_maketables(latex=True)]).make(type="tex")
    assert source.count(r"r\&d\_50\%") == 4
    assert "r&d" not in source
