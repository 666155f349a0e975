import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.iolib.summary import Summary

from dcalreg.errors import OptionError
from dcalreg.estimators.output import EffectiveSize, ProgramReport
from tests.inference.plain_fits import aipw, given, linear, panel


def test_summary_gives_the_facts():
    results = aipw(n_dropped=7, notes=("Something to know.",), formula="y ~ t | .", method="dcal")
    summary = results.summary(alpha=0.1)
    text = " ".join(str(summary).split())
    low, high = results.conf_int(0.1).loc["t"]
    assert isinstance(summary, Summary)
    for fact in [
        "Double Calibration: average treatment effect",
        "Model: DCalATE",
        "Estimand: ATE (population)",
        "Rows used: 500",
        "Rows dropped: 7",
        "Controls: 4",
        "[0.05 0.95]",
        f"t {results.params['t']:.4f} {results.bse['t']:.4f}",
        f"{low:.4f} {high:.4f}",
        "Effective sample size",
        "weights t=1 optimal 0.310 0.0500 0",
        "Formula: y ~ t | .",
        "[1] Something to know.",
    ]:
        assert fact in text
    assert max(map(len, str(summary).splitlines())) == 78


@pytest.mark.parametrize("unit", [1e-12, 1e-5, 1.0, 1e5, 1e14])
def test_summary_shows_the_digits_in_any_units(unit):
    results = given("a", [3.21 * unit], panel()["u"] * unit)
    printed = results.summary().tables[1].data[1]
    assert_allclose([float(cell) for cell in printed[1:3]], [3.21 * unit, results.bse["a"]], 1e-3)


def test_a_long_summary_is_condensed_without_hiding_a_failure():
    programs = [
        ProgramReport("weights", f"g={j}", True, "optimal", 1, j / 100, 0) for j in range(40)
    ]
    programs.append(ProgramReport("weights", "g=last", True, "infeasible", 1, 0.1, 0.5))
    sizes = tuple(EffectiveSize(f"g={j}", 50, 45.0 - j) for j in range(41))
    text = " ".join(str(aipw(changes={"programs": programs, "sizes": sizes}).summary()).split())
    assert "worst of 40 optimal 1.00 0.390" in text
    assert "g=last infeasible" in text
    assert "12 smallest of 41" in text
    assert "g=40 50 5.0" in text


def test_summary_takes_statsmodels_options():
    results = linear(panel(), ["t", "w"], ["x"])
    named = results.summary(title="Pay", yname="Wage", xname=pd.Index(["Dose", "Age"]), alpha=0.1)
    assert named.tables[0].title == "Pay"
    assert "Outcome: Wage" in " ".join(str(named).split())
    effects, plain = named.tables[1].data, results.summary(0.1).tables[1].data
    assert [row[0] for row in effects] == ["", "Dose", "Age"]
    assert [row[1:] for row in effects] == [row[1:] for row in plain]
    assert list(results.params.index) == ["t", "w"]


def test_a_slim_summary_keeps_the_warnings():
    slim = aipw(notes=("Something to know.",)).summary(slim=True)
    assert len(slim.tables) == 2
    assert "Something to know." in str(slim)


@pytest.mark.parametrize("xname", [["const", "t", "w"], "tw", {"w": "a", "t": "b"}, 2])
def test_names_that_do_not_match_the_effects_are_refused(xname):
    with pytest.raises(OptionError, match=r"list of 2 name.*for t, w"):
        linear(panel(), ["t", "w"]).summary(xname=xname)


def test_an_outcome_name_in_first_place_gets_our_spelling():
    with pytest.raises(OptionError, match="use yname='wage'"):
        aipw().summary("wage")
