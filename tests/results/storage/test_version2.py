"""Files in format version 2 must load for good."""

import json
import zipfile
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

import dcalreg

FOLDER = Path(__file__).parent / "version2"
EXPECTED = json.loads((FOLDER / "expected.json").read_text())
INSTRUMENTS = json.loads((FOLDER / "instruments.json").read_text())


def test_a_stack_with_its_rows():
    results = dcalreg.load(FOLDER / "auto.dcal")
    assert_allclose(results.nuisance_loss[["loss", "share"]], EXPECTED["losses"])
    assert_allclose(results.most_influential(2), EXPECTED["influential"])


def test_groups_with_their_own_errors_and_checks():
    results = dcalreg.load(FOLDER / "pliv.dcal")
    assert_allclose(results.summary_frame(), EXPECTED["pliv"])
    assert_allclose(results.specification, EXPECTED["specification"])
    unclustered = results.get_robustcov_results("HC1").first_stage
    assert_allclose(unclustered.drop(columns="effective F"), EXPECTED["unclustered"])


def test_a_difference_in_differences():
    events = dcalreg.load(FOLDER / "did.dcal").aggregate("event")
    assert_allclose(events.summary_frame(), EXPECTED["events"])


@pytest.mark.parametrize("method", ["jive", "lasso"])
def test_many_instruments_with_their_evidence(method):
    results, kept = dcalreg.load(FOLDER / f"{method}.dcal"), INSTRUMENTS[method]
    assert_allclose(results.summary_frame(), kept["table"])
    assert_allclose(results.first_stage, kept["first_stage"])
    assert_allclose(results.weak_iv_conf_set(), kept["set"])
    assert results.selected.index.tolist() == kept["selected"]
    if method == "jive":
        assert_allclose(results.overid_test().pvalue, INSTRUMENTS["overid"])


@pytest.mark.parametrize("name", sorted(path.name for path in FOLDER.glob("*.dcal")))
def test_what_is_written_as_version_2_has_not_changed(name, tmp_path):
    """If a record loses a field, or gains one that is not optional, raise the format version."""

    def present(pairs):
        return {key: value for key, value in pairs if value is not None}

    def contents(path):
        with zipfile.ZipFile(path) as archive:
            parts = map(archive.read, ("manifest.json", "result.json"))
            return [json.loads(part, object_pairs_hook=present) for part in parts]

    dcalreg.load(FOLDER / name).save(tmp_path / name)
    (manifest, written), (_, kept) = contents(tmp_path / name), contents(FOLDER / name)
    assert manifest["version"] == 2
    assert written == kept
