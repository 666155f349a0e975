import re
import runpy

import matplotlib
import pytest
from matplotlib import pyplot

from tests.pages import BLOCK, PAGES, ROOT, run_blocks

WITH_CODE = [page for page in PAGES if BLOCK.search(page.read_text(encoding="utf-8"))]


@pytest.fixture(autouse=True)
def figures():
    matplotlib.use("Agg")
    yield
    pyplot.close("all")


def numbers(text):
    return [float(number) for number in re.findall(r"-?\d+\.?\d*(?:e[-+]\d+)?", text)]


@pytest.mark.parametrize("page", WITH_CODE, ids=lambda page: page.name)
def test_a_pages_code_prints_the_numbers_that_it_shows(page):
    for block, printed in run_blocks(page):
        if block["shown"] is not None:
            assert numbers(printed) == pytest.approx(numbers(block["shown"]), rel=0.02, abs=0.011)


@pytest.mark.filterwarnings("ignore::dcalreg.OverlapWarning")
@pytest.mark.parametrize(
    ("script", "shown", "saved"),
    [
        ("pension.py", ["DCalATE", "DCalPLM", "DCalLATE", "Takes part"], []),
        ("lalonde.py", ["1794***", "(671)"], ["lalonde.png"]),
        ("castle_doctrine.py", ["Two-way FE", "Calibrated", "event[0]"], ["castle.png"]),
        ("union_panel.py", ["Worker fixed effects", "545"], []),
        ("judges.py", ["DCal (JIVE)", "Anderson-Rubin set"], []),
    ],
)
def test_an_example_ends_in_a_table_or_a_figure(
    script, shown, saved, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(ROOT / "examples" / script), run_name="__main__")
    printed = capsys.readouterr().out
    assert [text for text in shown if text not in printed] == []
    assert [path.name for path in tmp_path.iterdir()] == saved
