import copy
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dcalreg
from dcalreg.errors import OptionError
from dcalreg.estimators.output import Balance
from dcalreg.results.statsmodels_advice import ADVICE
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


def test_estimates_need_no_heavy_imports():
    code = (
        "import sys; from tests.inference.plain_fits import aipw; aipw().conf_int();"
        "print(*{'statsmodels', 'matplotlib'} & set(sys.modules))"
    )
    root = Path(__file__).parents[2]
    done = subprocess.run([sys.executable, "-c", code], cwd=root, capture_output=True, check=True)
    assert done.stdout.strip() == b""


@pytest.mark.parametrize("formula", ["y ~ t | .", None])
def test_the_stand_in_model_has_the_formula(formula, tmp_path):
    results = aipw(formula=formula)
    results.save(tmp_path / "fit.dcal")
    assert dcalreg.load(tmp_path / "fit.dcal").model.formula == formula
    assert results.remove_data().model.formula == formula


@pytest.mark.parametrize(
    ("member", "advice"),
    [
        ("summary2", "summary_frame"),
        ("rsquared", "nuisance_loss"),
        ("predict", "nuisance"),
        ("aic", "no likelihood"),
        ("HC1_se", "cov_type"),
        ("parms", "has no attribute 'parms'"),
        ("first_stage", "needs an instrument"),
    ],
)
def test_a_missing_member_says_what_to_use(member, advice):
    with pytest.raises(AttributeError, match=advice):
        getattr(aipw(), member)


def test_no_advice_is_kept_for_a_member_that_exists():
    assert not set(ADVICE) & set(dir(dcalreg.DCalResults))
