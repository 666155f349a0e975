"""Tables, plots and the command, on made-up draws and plain estimators."""

import pandas as pd
import pytest

from dcalreg.simulate import Cell, run
from dcalreg.simulate.__main__ import main
from dcalreg.simulate.plots import error_box_plots
from dcalreg.simulate.runner import Experiment
from dcalreg.simulate.scoring import FunctionFit
from dcalreg.simulate.studies import STUDIES, Study
from dcalreg.simulate.tables import markdown, paper_tables, published, rival_tables


def summary_like_the_paper():
    paper = published().rename(columns={"method": "fit"})
    return paper.assign(estimand="sample_mean1", bias=0.0, draws=200, failures=0, warned=0)


def off_by_a_tenth(sample):
    return {"ate": (sample.truth["ate"] + 0.1, 1.0)}


def add_study(monkeypatch, estimator):
    experiment = Experiment(Cell("ate_approx_outcome", 25, 5), {"toy": FunctionFit(estimator)}, 2)
    monkeypatch.setitem(STUDIES, "toy", Study("Toy", lambda: [experiment]))


def test_the_paper_study_has_the_published_cells():
    experiments = STUDIES["paper"].experiments()
    cells = {(e.cell.name, e.cell.n, e.cell.p, e.cell.s) for e in experiments}
    assert cells == set(published()[["design", "n", "p", "s"]].itertuples(index=False, name=None))
    assert len(published()) == 48 * 8
    assert {e.cell.n: e.draws for e in experiments} == {200: 200, 400: 200, 800: 100, 1600: 100}


def test_headline_figures():
    summary = summary_like_the_paper().query("fit == 'dcal'").reset_index(drop=True)
    summary["length"] /= 2
    summary.loc[0, "rmse"] *= 2
    summary.loc[1, "failures"] = 3
    tables = paper_tables(summary)
    headline = tables["headline"][1].set_index("figure")["value"]
    assert headline["Cells with estimates, of 48"] == 48
    assert headline["Fits that failed"] == 3
    assert headline["Coverage, lowest"] == 0.755
    assert headline["Interval length, ratio of those means"] == pytest.approx(0.5)
    assert headline["RMSE over the paper's DCal, highest"] == pytest.approx(2)
    assert headline["RMSE over the paper's DCal, geometric mean"] == pytest.approx(2 ** (1 / 48))
    cell = tables["mean"][1].set_index(["design", "n", "s"]).loc["sparse_ps", 800, 10]
    assert (cell["best_method"], cell["best_ratio"]) == ("tmle", pytest.approx(0.4 / 0.39))


def test_each_rival_is_compared_with_its_own_figures():
    summary = summary_like_the_paper().query("n == 200").copy()
    summary.loc[summary["fit"] == "ipw", "rmse"] *= 1.5
    headline = rival_tables(summary)["headline"][1].set_index("method")
    assert headline.loc["ipw", "within_25_percent"] == 0
    assert (headline["within_25_percent"].drop("ipw") == 12).all()
    assert headline.loc["ipw", "geometric_mean_ratio"] == pytest.approx(1.5)


def test_markdown():
    table = pd.DataFrame({"text": ["a|b\nc", None], "x": [0.12345, float("nan")]})
    assert markdown(table).splitlines() == [
        "| text   |     x |",
        "| ------ | ----: |",
        r"| a\|b c | 0.123 |",
        "|        |       |",
    ]


def test_box_plots_show_root_n_error():
    cells = [Cell("sparse_or", 100, 10), Cell("ate_approx_outcome", 400, 10)]
    figure = error_box_plots(run(cells, {"toy": off_by_a_tenth}, draws=2))
    means = [
        line.get_ydata()[0]
        for axes in figure.axes
        for line in axes.lines
        if line.get_markerfacecolor() == "white"
    ]
    assert means == pytest.approx([1, 2])


def test_the_command_runs_extends_and_rebuilds(tmp_path, monkeypatch, capsys):
    add_study(monkeypatch, off_by_a_tenth)
    command = ["toy", "--out", str(tmp_path), "--jobs", "1"]
    assert main([*command, "--tables-only"]) == 1
    assert "no draws" in capsys.readouterr().err
    assert main(command) == 0
    assert capsys.readouterr().out.strip() == (tmp_path / "toy.md").read_text().strip()
    assert (tmp_path / "toy.png").read_bytes().startswith(b"\x89PNG")
    assert main([*command, "--draws", "4", "--no-plots"]) == 0
    (tmp_path / "toy-coverage.csv").unlink()
    assert main([*command, "--tables-only", "--no-plots"]) == 0
    row = pd.read_csv(tmp_path / "toy-coverage.csv").iloc[0]
    assert (row["draws"], row["bias"]) == (4, pytest.approx(0.1))


def test_the_command_reports_failures(tmp_path, monkeypatch, capsys):
    add_study(monkeypatch, lambda sample: {"late": (0.0, 1.0)})
    assert main(["toy", "--out", str(tmp_path), "--jobs", "1"]) == 1
    assert "2 fits of 'toy' failed" in capsys.readouterr().err
    assert "has no truth 'late'" in (tmp_path / "toy.md").read_text()


@pytest.mark.parametrize("arguments", [["papers"], ["--draws", "0"], ["--seed", "-1"]])
def test_the_command_refuses_bad_arguments(arguments):
    with pytest.raises(SystemExit, match="2"):
        main(arguments)
