"""The runner, driven by plain estimators."""

import json
import subprocess
import sys
import threading
import warnings
from functools import partial

import joblib
import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import Lasso
from threadpoolctl import threadpool_info, threadpool_limits

from dcalreg.errors import DataWarning, OptionError
from dcalreg.simulate import Cell, Sample, run, summarize
from dcalreg.simulate.fingerprint import fingerprint
from dcalreg.simulate.summary import problems


def normal_mean(n, p, s, rng):
    y = rng.standard_normal(n)
    return Sample(y=y, t=np.zeros(n), X=np.zeros((n, p)), truth={"mean": 0.0})


def average(sample, shift=0.0):
    return {"mean": (sample.y.mean() + shift, 1 / np.sqrt(len(sample.y)))}


def moody(sample):
    if sample.y[0] > 0.5:
        raise RuntimeError("no luck")
    if sample.y[0] < -0.5:
        warnings.warn("a low start", UserWarning, stacklevel=1)
    return average(sample)


CELLS = [Cell(normal_mean, 25, 1), Cell(normal_mean, 100, 1)]
FITS = {"average": average, "moody": moody}


def assert_same(left, right):
    pd.testing.assert_frame_equal(left.drop(columns="seconds"), right.drop(columns="seconds"))


def lines_on_disk(folder):
    return sum(len(file.read_text().splitlines()) for file in folder.iterdir())


def test_summaries_match_theory():
    draws = run(CELLS[1], {"plain": average, "shifted": partial(average, shift=0.2)}, draws=200)
    plain, shifted = summarize(draws).to_dict("records")
    assert plain["bias"] == pytest.approx(0, abs=0.025)
    assert plain["rmse"] == pytest.approx(0.1, rel=0.15)
    assert plain["coverage"] == pytest.approx(0.95, abs=0.045)
    assert plain["mean_se"] == pytest.approx(0.1)
    assert plain["length"] == pytest.approx(0.392, abs=1e-4)
    assert (plain["draws"], plain["failures"], plain["warned"]) == (200, 0, 0)
    assert shifted["bias"] == pytest.approx(plain["bias"] + 0.2)
    assert shifted["coverage"] == pytest.approx(0.484, abs=0.11)


def test_failures_and_warnings_are_counted():
    def first(sample):
        return {"mean": (sample.y[0], 1.0)}

    fits = {"first": first, "moody": moody, "nan": partial(average, shift=np.nan)}
    draws = run(CELLS[0], fits, draws=30)
    starts = draws.loc[draws["fit"] == "first", "estimate"]
    summary = summarize(draws).set_index("fit")
    assert summary.loc["moody", "failures"] == (starts > 0.5).sum() > 0
    assert summary.loc["moody", "warned"] == (starts < -0.5).sum() > 0
    assert summary.loc["nan", "failures"] == summary.loc["nan", "draws"] == 30
    assert np.isnan(summary.loc["nan", "coverage"])
    found = problems(draws).set_index("class")
    assert found.loc["RuntimeError", "example"] == "no luck"
    assert found.loc["UserWarning", "fits"] == summary.loc["moody", "warned"]


def test_a_draw_depends_on_seed_cell_and_number_alone():
    def overwrite(sample):
        sample.y[:] = 0
        return average(sample)

    both = run(CELLS, {"overwrite": overwrite, "average": average}, draws=4)
    alone = run(CELLS[1], {"average": average}, draws=3)
    shared = both.query("n == 100 and fit == 'average' and draw < 3").reset_index(drop=True)
    assert_same(shared, alone)
    other_seed = run(CELLS[1], {"average": average}, draws=3, seed=1)
    assert len({*alone["estimate"], *other_seed["estimate"]}) == 6


@pytest.mark.parametrize("backend", ["loky", "threading"])
def test_workers_change_nothing(backend):
    with joblib.parallel_config(backend=backend):
        assert_same(run(CELLS, FITS, draws=6, n_jobs=2), run(CELLS, FITS, draws=6, n_jobs=1))


def test_a_dask_cluster_changes_nothing():
    from distributed import Client, LocalCluster, get_worker

    def on_a_worker(sample):
        get_worker()  # Raises anywhere else.
        return moody(sample)

    cluster = LocalCluster(
        n_workers=2,
        processes=False,
        protocol="tcp://",
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
    )
    with cluster, Client(cluster), joblib.parallel_config(backend="dask"):
        remote = run(CELLS, {"moody": on_a_worker}, draws=6)
    assert_same(remote, run(CELLS, {"moody": moody}, draws=6))


def test_fits_get_one_blas_thread():
    def threads(sample):
        return {"mean": (max(pool["num_threads"] for pool in threadpool_info()), 1.0)}

    with threadpool_limits(2):
        assert run(CELLS[0], {"threads": threads}, draws=1)["estimate"].item() == 1


def test_a_rerun_makes_only_the_missing_draws(tmp_path):
    run(CELLS, {"moody": moody}, draws=3, out=tmp_path)
    extended = run(CELLS, FITS, draws=5, out=tmp_path)
    assert_same(extended, run(CELLS, FITS, draws=5))
    assert_same(run(CELLS, FITS, draws=2, out=tmp_path), run(CELLS, FITS, draws=2))
    assert lines_on_disk(tmp_path) == 2 * 2 * 5


@pytest.mark.parametrize("lost_bytes", [1, 40])
def test_a_write_cut_short_is_survived(tmp_path, lost_bytes):
    run(CELLS, FITS, draws=3, out=tmp_path)
    for file in tmp_path.iterdir():
        file.write_bytes(file.read_bytes()[:-lost_bytes])
    assert_same(run(CELLS, FITS, draws=5, out=tmp_path), run(CELLS, FITS, draws=5))
    repaired = lines_on_disk(tmp_path)
    run(CELLS, FITS, draws=5, out=tmp_path)
    assert lines_on_disk(tmp_path) == repaired


def test_an_interrupted_run_is_balanced(tmp_path):
    calls = []

    def impatient(sample):
        calls.append(None)
        if len(calls) == 7:
            raise KeyboardInterrupt
        return average(sample)

    with pytest.raises(KeyboardInterrupt):
        run(CELLS, {"impatient": impatient}, draws=10, out=tmp_path)
    for file in tmp_path.iterdir():
        assert [json.loads(line)["draw"] for line in file.read_text().splitlines()] == [0, 1, 2]
    assert lines_on_disk(tmp_path) == 6


def test_other_settings_never_share_draws(tmp_path):
    def shifted_by(shift):
        return lambda sample: average(sample, shift)

    variants = [
        (average, 0),
        (average, 1),
        (partial(average, shift=1), 0),
        (shifted_by(2), 0),
        (shifted_by(3), 0),
        (lambda sample: average(sample, 4), 0),
        (lambda sample: average(sample, 5), 0),
    ]
    for fit, seed in variants:
        stored = run(CELLS[0], {"fit": fit}, draws=2, seed=seed, out=tmp_path)
        assert_same(stored, run(CELLS[0], {"fit": fit}, draws=2, seed=seed))


def test_fingerprints_see_learners_arrays_and_globals(monkeypatch):
    assert fingerprint({"a": 1, "b": Lasso(0.1)}) == fingerprint({"b": Lasso(0.1), "a": 1})
    assert fingerprint(Lasso(0.1)) != fingerprint(Lasso(0.2))
    assert fingerprint(np.zeros(5000)) != fingerprint(np.eye(1, 5000, 2500)[0])
    before = fingerprint(moody)
    monkeypatch.setitem(globals(), "average", partial(average, shift=1))
    assert fingerprint(moody) != before
    with pytest.raises(OptionError, match="cannot be pickled"):
        fingerprint(threading.Lock())


def test_a_new_process_resumes_in_silence(tmp_path):
    script = (
        "from dcalreg.simulate import Cell, run\n"
        "def fit(sample):\n"
        "    return {k: (sample.y.mean(), 1.0) for k in {'mean0', 'mean1', 'ate'}}\n"
        f"run(Cell('sparse_or', 20, 10), {{'fit': fit}}, draws=N, out={str(tmp_path)!r})\n"
    )
    exec(script, {"__name__": "__main__", "N": 2})
    done = subprocess.run(
        [sys.executable, "-c", "N = 3\n" + script], capture_output=True, check=True
    )
    assert b"%|" not in done.stderr
    assert lines_on_disk(tmp_path) == 3


def test_draws_from_other_source_code_are_flagged(tmp_path, monkeypatch):
    run(CELLS[0], {"average": average}, draws=2, out=tmp_path)
    monkeypatch.setattr("dcalreg.simulate.runner.source_fingerprint", lambda: "edited")
    with pytest.warns(DataWarning, match="2 stored fits"):
        run(CELLS[0], {"average": average}, draws=3, out=tmp_path)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"cells": []}, "one or more"),
        ({"cells": CELLS * 2}, "Cells repeat"),
        ({"cells": Cell(lambda n, p, s, rng: None, 5, 5)}, "must return a Sample"),
        ({"fits": {"method": "aipw"}}, "under a label"),
        ({"fits": {}}, "must map labels"),
        ({"draws": 0}, "draws must be"),
        ({"seed": -1}, "seed must be"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(OptionError, match=message):
        run(**{"cells": CELLS, "fits": FITS} | arguments)
