import copy
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from statsmodels.iolib.summary import Summary

from dcalreg.errors import OptionError
from dcalreg.estimators.output import Balance, EffectiveSize, ProgramReport
from tests.inference.plain_fits import aipw, aipw_fit, factor, given, linear, panel, trial, wrap

FRAMES = ["params", "bse", "tvalues", "pvalues", "influence", "nuisance", "weights", "selected"]


def test_results_cannot_be_changed():
    results = aipw()
    for name in ("params", "anything"):
        with pytest.raises(AttributeError, match="cannot be changed"):
            setattr(results, name, 0)
    with pytest.raises(AttributeError, match="cannot be changed"):
        del results.params


@pytest.mark.parametrize(
    "member", [*FRAMES, "cov_params", "conf_int", "summary_frame", "balance_table"]
)
def test_frames_do_not_write_through(member):
    results = aipw(index=pd.Index(np.arange(500) * 2, name="id"))

    def read():
        return getattr(results, member) if member in FRAMES else getattr(results, member)()

    before, frame = copy.deepcopy(read()), read()
    frame.iloc[:] = -7.0
    frame.index.name = "changed"
    assert read().equals(before)
    assert read().index.name != "changed"


def test_later_changes_to_the_callers_arrays_and_index_do_not_reach_the_result():
    fit, index = aipw_fit(*trial()), pd.RangeIndex(500, name="id")
    results = wrap(fit, index=index)
    before = results.nuisance
    fit.nuisance["propensity"][:] = 0
    index.name = "changed"
    assert results.nuisance.equals(before)
    assert results.nuisance.index.name == "id"


def test_values_by_row_keep_a_repeated_index():
    index = pd.Index(["b", "a"] * 250)
    results = aipw(index=index)
    for frame in (results.influence, results.nuisance, results.weights):
        assert frame.index.equals(index)
    assert_array_equal(results.nuisance["propensity"], trial()[3])
    assert isinstance(results.weights, pd.Series)
    assert list(linear(panel(), ["t", "w"]).weights.columns) == ["t", "w"]


def test_diagnostic_tables():
    results = aipw()
    assert results.selected.to_dict("split") == {
        "index": ["x1", "x0"],
        "columns": ["treatment"],
        "data": [[1.0], [0.4]],
    }
    assert results.nuisance_loss["loss"].to_dict() == {"treatment": 0.61, "outcome": 2.5}
    assert_allclose(results.nuisance_loss["n_selected"], [1.4, np.nan])
    assert list(results.calibration["status"]) == ["not needed", "optimal"]
    assert list(results.balance_table().columns) == ["before", "after"]
    assert list(results.balance_table(initial=True).columns) == ["before", "initial", "after"]
    assert list(results.balance_table().index) == ["x0", "x1", "x2", "x3"]


def test_several_subjects_get_an_outer_level():
    entries = tuple(Balance(name, *np.full((3, 4), size)) for name, size in [("b", 1), ("a", 2)])
    table = aipw(changes={"balance": entries}).balance_table()
    assert table.index.names == ["subject", "control"]
    assert table.loc[("a", "x2"), "after"] == 2


def test_members_that_do_not_apply_say_so():
    bare = given("a", [1], [1, -1, 0], method="gformula")
    for member in ("weights", "nuisance", "selected", "first_stage"):
        assert not hasattr(bare, member)
        with pytest.raises(OptionError):
            getattr(bare, member)
    for method in (bare.balance_table, bare.plot_balance, bare.plot_overlap, bare.plot_weights):
        with pytest.raises(OptionError, match="method='gformula' has no"):
            method()
    assert bare.calibration.empty
    assert bare.nuisance_loss.empty
    assert "Controls:" in str(bare.summary())


def test_remove_data_keeps_all_inference():
    results = aipw(n=5000, clusters=(factor(np.arange(5000) % 50, "school"),))
    before = [str(results.summary()), str(results.sensitivity()), str(results.t_test("t = 1"))]
    assert results.remove_data() is results
    assert before == [
        str(x) for x in (results.summary(), results.sensitivity(), results.t_test("t = 1"))
    ]
    assert (results.model.endog_names, results.model.exog_names) == ("y", ["t"])
    assert len(pickle.dumps(results)) < 5000
    with pytest.raises(OptionError, match="remove_data"):
        results.plot_weights()


def test_pickle_and_copy():
    results = aipw()
    for twin in (pickle.loads(pickle.dumps(results)), copy.deepcopy(results), copy.copy(results)):
        assert str(twin.summary()) == str(results.summary())
        assert twin.influence.equals(results.influence)
        twin.remove_data()
    assert len(results.influence) == 500
    assert str(pickle.loads(pickle.dumps(results.summary()))) == str(results.summary())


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


def test_estimates_need_no_heavy_imports():
    code = (
        "import sys; from tests.inference.plain_fits import aipw; aipw().conf_int();"
        "print(*{'statsmodels', 'matplotlib'} & set(sys.modules))"
    )
    root = Path(__file__).parents[2]
    done = subprocess.run([sys.executable, "-c", code], cwd=root, capture_output=True, check=True)
    assert done.stdout.strip() == b""
