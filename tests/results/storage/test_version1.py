"""Files in format version 1 must load for good."""

import json
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import dcalreg

FOLDER = Path(__file__).parent / "version1"
EXPECTED = json.loads((FOLDER / "expected.json").read_text())


def test_an_average_effect_with_its_rows():
    results = dcalreg.load(FOLDER / "ate.dcal")
    assert_allclose(results.summary_frame(), EXPECTED["ate"])
    assert_allclose(results.sensitivity().summary_frame(), EXPECTED["sensitivity"])
    assert_allclose(results.balance_table(), EXPECTED["balance"])
    assert_allclose(results.weights.iloc[:4], EXPECTED["weights"])
    assert results.influence.index[2] == ("s0", pd.Timestamp("2024-04-01", tz="Europe/London"))
    assert "school (60)" in str(results.summary())
    assert len(results.plot_overlap().patches) == 2


def test_local_effects_by_group_without_rows():
    results = dcalreg.load(FOLDER / "late.dcal")
    assert list(results.params.index) == ["t:g[even]", "t:g[odd]"]
    assert_allclose(results.summary_frame(), EXPECTED["late"])
    assert_allclose(results.first_stage, EXPECTED["first_stage"])
    assert_allclose(results.weak_iv_conf_set(group="odd"), EXPECTED["weak_iv"])


@pytest.mark.parametrize("name", ["ate.dcal", "late.dcal"])
def test_saving_again_loses_nothing(name, tmp_path):
    old = dcalreg.load(FOLDER / name)
    old.save(tmp_path / name)
    again = dcalreg.load(tmp_path / name)
    assert str(again.summary()) == str(old.summary())
    assert again.balance_table().equals(old.balance_table())


def test_members_that_need_newer_fields_say_so():
    with pytest.raises(dcalreg.OptionError, match="did not save"):
        dcalreg.load(FOLDER / "ate.dcal").most_influential()
