import datetime as dt
import hashlib
import io
import json
import os
import uuid
import zipfile
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal, assert_index_equal

from dcalreg.errors import StorageError
from dcalreg.results.load import load
from dcalreg.results.tables.compare import compare
from tests.inference.plain_fits import aipw, given, linear, panel

DAYS = pd.date_range("2021-10-31", periods=4, freq="h", name="when")
MIXED = [
    *(None, np.nan, pd.NA, pd.NaT, True, 1, 2**70, 0.1, -np.inf, "1", b"\xff", 1j),
    *((1, ("a", None)), frozenset([1]), Decimal("1.10"), uuid.UUID(int=5), dt.date(2020, 1, 2)),
    *(dt.time(1, 2), dt.datetime(2020, 1, 2, 3), pd.Timestamp(1, tz="Asia/Tokyo")),
    *(pd.Timedelta(1), pd.Period("2020Q1"), pd.Interval(0, 1.5)),
]
INDEXES = {
    "range": pd.RangeIndex(9, 1, -2, name=7),
    "int8": pd.Index([3, 3, -1, 0], dtype="int8"),
    "uint64": pd.Index([2**64 - 1, 0, 1], dtype="uint64"),
    "float": pd.Index([0.1, np.nan, np.inf], name=("a", 1)),
    "bool": pd.Index([True, False, True]),
    "text": pd.Index(["é", "a\0", "", None, "nan"]),
    "string": pd.Index(["a", None, "b"], dtype="string"),
    "nullable": pd.Index([2**62 + 1, None, 3], dtype="Int64"),
    "arrow integer": pd.Index([1, None, 3], dtype="int64[pyarrow]"),
    "arrow text": pd.Index(["a", None, "b"], dtype="utf8[pyarrow]"),
    "arrow date": pd.Index([dt.date(2020, 1, 1), None], dtype="date32[pyarrow]"),
    "dates": DAYS,
    "seconds": pd.DatetimeIndex(["1500-01-01", None, "2020-01-01"], dtype="datetime64[s]"),
    "utc": DAYS.tz_localize("UTC"),
    "clock change": DAYS.tz_localize("UTC").tz_convert("Europe/London"),
    "dateutil": DAYS.tz_localize("UTC").tz_convert("dateutil/America/New_York"),
    "offset": DAYS.tz_localize(dt.timezone(dt.timedelta(hours=5, minutes=30))),
    "calendar": pd.bdate_range("2021-01-04", periods=4, freq="C", holidays=["2021-01-05"]),
    "durations": pd.to_timedelta([1, None, 3], unit="D"),
    "periods": pd.PeriodIndex(["2020Q1", None, "2019Q4"], freq="Q-NOV"),
    "intervals": pd.interval_range(0, 3, closed="left"),
    "categories": pd.CategoricalIndex(["b", None, "a"], ["c", "b", "a"], ordered=True),
    "bins": pd.CategoricalIndex(pd.cut([1, 5, 9], 2)),
    "multi": pd.MultiIndex.from_arrays(
        [["a", None, "a", "b"], DAYS.tz_localize("Asia/Tokyo"), pd.Categorical([1, 2, 1, 1])],
        names=["unit", None, 3],
    ),
    "tuples": pd.Index([(1, 2), (3, 4)], tupleize_cols=False),
    "mixed": pd.Index(MIXED, dtype=object),
}


@pytest.fixture
def path(tmp_path):
    aipw().save(tmp_path / "fit.dcal")
    return tmp_path / "fit.dcal"


def labelled(index):
    return given("a", [1], np.arange(len(index)) - 0.5, index=index)


def pixels(ax):
    ax.figure.canvas.draw()
    return bytes(ax.figure.canvas.buffer_rgba())


def rewrite(path, change, reseal=True):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    manifest = json.loads(members.pop("manifest.json"))
    change(manifest, members)
    if reseal:
        manifest["sha256"] = {n: hashlib.sha256(data).hexdigest() for n, data in members.items()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in {"manifest.json": json.dumps(manifest), **members}.items():
            archive.writestr(name, content)


def test_a_loaded_result_is_the_same(path):
    results, loaded = aipw(), load(path)
    assert str(loaded.summary()) == str(results.summary())
    assert compare(loaded).as_csv() == compare(results).as_csv()
    for member in ("influence", "nuisance", "weights", "calibration", "selected", "nuisance_loss"):
        assert getattr(loaded, member).equals(getattr(results, member))
    assert loaded.sensitivity().summary_frame().equals(results.sensitivity().summary_frame())
    for plot in ("plot_balance", "plot_overlap", "plot_weights"):
        assert pixels(getattr(loaded, plot)()) == pixels(getattr(results, plot)())
    assert (loaded.model.endog_names, loaded.model.exog_names) == ("y", ["t"])


@pytest.mark.parametrize("slim", [False, True])
def test_clustered_iv_inference_survives(path, slim):
    results = linear(panel(), ["t", "w"], ["x"], ["z", "z2", "w"], cluster=["state", "year"])
    (results.remove_data() if slim else results).save(path)
    loaded = load(path)
    assert hasattr(loaded, "influence") is not slim
    assert loaded.weak_iv_conf_set() == results.weak_iv_conf_set()
    assert loaded.wald_test("t = w").pvalue == results.wald_test("t = w").pvalue
    assert_frame_equal(loaded.first_stage, results.first_stage, check_exact=True)
    assert_frame_equal(loaded.conf_int(joint=True), results.conf_int(joint=True), check_exact=True)


@pytest.mark.filterwarnings("ignore:assert_index_equal will check the 'freq'")
@pytest.mark.filterwarnings("error::dcalreg.errors.DCalWarning")
@pytest.mark.parametrize("kind", INDEXES)
def test_any_index_comes_back(path, kind):
    labelled(INDEXES[kind]).save(path)
    index = load(path).influence.index
    assert_index_equal(index, INDEXES[kind], exact=True)
    assert list(map(repr, index)) == list(map(repr, INDEXES[kind]))


def test_a_label_that_needs_pickle_is_refused_with_a_way_out(path):
    before, results = path.read_bytes(), labelled(pd.Index([object(), object()]))
    with pytest.raises(StorageError, match="remove_data"):
        results.save(path)
    assert path.read_bytes() == before
    results.remove_data().save(path)
    assert load(path).params["a"] == 1


def test_saving_again_gives_the_same_bytes(path):
    load(path).save(path.with_name("again"))
    assert path.with_name("again").read_bytes() == path.read_bytes()


def test_a_failed_write_leaves_the_old_file_whole(path, monkeypatch):
    def full_disk(descriptor):
        raise OSError("No space left on device")

    before = path.read_bytes()
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        aipw("other").save(path)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.skipif(os.name == "nt", reason="needs POSIX links and permissions")
def test_saving_keeps_a_link_and_the_permissions(path):
    path.chmod(0o600)
    link = path.with_name("link")
    link.symlink_to(path)
    aipw("other").save(link)
    assert list(load(path).params.index) == ["other"]
    assert path.stat().st_mode & 0o777 == 0o600


def test_paths_that_are_not_files(tmp_path):
    with pytest.raises(FileNotFoundError):
        load(tmp_path / "absent")
    with pytest.raises(FileNotFoundError, match="folder does not exist"):
        aipw().save(tmp_path / "absent" / "fit")
    with pytest.raises(OSError, match="not a file"):
        aipw().save(tmp_path)


def test_no_damage_changes_a_number_in_silence(path):
    whole, refused = path.read_bytes(), 0
    spots = [*range(0, len(whole), 211), *range(len(whole) - 300, len(whole), 5)]
    for spot in spots:
        path.write_bytes(whole[:spot] + bytes([whole[spot] ^ 0x55]) + whole[spot + 1 :])
        try:
            load(path).save(path)
        except StorageError:
            refused += 1
        else:
            assert path.read_bytes() == whole
    assert refused > len(spots) / 2


@pytest.mark.parametrize("length", [0, 10, 5000, -1])
def test_a_cut_file_is_refused(path, length):
    path.write_bytes(path.read_bytes()[:length])
    with pytest.raises(StorageError, match="damaged"):
        load(path)


def test_an_edited_file_fails_its_checksum(path):
    def edit(manifest, members):
        members["result.json"] = members["result.json"].replace(b'"nobs": 500', b'"nobs": 501')

    rewrite(path, edit, reseal=False)
    with pytest.raises(StorageError, match="checksum of result"):
        load(path)
    rewrite(path, lambda manifest, members: None)
    with pytest.raises(StorageError, match="sizes of its arrays"):
        load(path)


def test_a_newer_file_asks_for_an_upgrade(path):
    rewrite(path, lambda manifest, members: manifest.update(version=3, written_by="9.0"))
    with pytest.raises(StorageError, match=r"version 3, from dcalreg 9\.0.*Upgrade"):
        load(path)


def test_pickles_are_never_read(path):
    pickled = io.BytesIO()
    np.save(pickled, np.array([1.0], dtype=object), allow_pickle=True)
    rewrite(path, lambda manifest, members: members.update({"arrays/0.npy": pickled.getvalue()}))
    with pytest.raises(StorageError, match="allow_pickle"):
        load(path)
    pd.to_pickle(aipw(), path)
    with pytest.raises(StorageError, match="not written by"):
        load(path)
