"""A real Dask cluster on loopback."""

import os
import time

import dask
import joblib
import numpy as np
import pandas as pd
import pytest
from distributed import Client, KilledWorker, LocalCluster, WorkerPlugin

from dcalreg._parallel import Workers
from dcalreg.nuisance.features import Features
from dcalreg.simulate import Cell, run
from tests.parallel.probes import FITS, Probe, numbers, processes


class CountDesigns(WorkerPlugin):
    """Counts the designs that a worker unpickles, however they arrive."""

    def setup(self, worker):
        worker.designs = 0

        def restore(features, state):
            worker.designs += 1
            features.__dict__.update(state)

        Features.__setstate__ = restore


def cluster_of(n_workers, **options):
    return LocalCluster(
        n_workers=n_workers,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        silence_logs=60,
        **options,
    )


@pytest.fixture(scope="module")
def client():
    with cluster_of(2) as cluster, Client(cluster) as client:
        yield client


def on_dask(client):
    client.wait_for_workers(2)
    return joblib.parallel_config(backend="dask")


def parcels(dask_worker):
    return [name for name in dask_worker.plugins if name.startswith("dcalreg")]


def test_the_cluster_changes_nothing(client, tmp_path):
    expected = {case: numbers(case) for case in FITS}
    with on_dask(client):
        for case in FITS:
            np.testing.assert_array_equal(numbers(case), expected[case])
        numbers("learner", outcome_learner=Probe(tmp_path, seconds=0.05))
    assert processes(tmp_path) == set(client.run(os.getpid).values())


def test_the_design_goes_once_to_each_worker_and_is_then_freed(client):
    client.register_plugin(CountDesigns())
    with on_dask(client):
        numbers("ate", n_rep=4)
    assert list(client.run(lambda dask_worker: dask_worker.designs).values()) == [1, 1]
    assert list(client.run(parcels).values()) == [[], []]


def test_a_worker_that_dies_changes_nothing(client, tmp_path):
    with on_dask(client):
        survived = numbers("learner", outcome_learner=Probe(tmp_path, deaths=1))
    assert (tmp_path / "death-0").exists()
    np.testing.assert_array_equal(survived, numbers("learner"))


def test_a_learners_error_reaches_the_caller_and_frees_the_design(client):
    with on_dask(client), pytest.raises(ZeroDivisionError, match="as asked"):
        numbers("learner", outcome_learner=Probe(error="as asked"))
    assert list(client.run(parcels).values()) == [[], []]


def span(_):
    start = time.monotonic()
    time.sleep(0.05)
    return start, time.monotonic()


def test_n_jobs_bounds_the_tasks_that_run_at_once(client):
    with on_dask(client), Workers(n_jobs=-2) as workers:
        times = np.ravel(workers.map(span, None, [()] * 4, ""))
    assert (np.diff(times) > 0).all()


def test_draws_and_a_callers_own_loop(client):
    cell = Cell("plm_sparse_outcome", 100, 10)
    with on_dask(client):
        draws = run(cell, draws=4)
        looped = joblib.Parallel()(joblib.delayed(numbers)("ate") for _ in range(3))
    expected = run(cell, draws=4)
    pd.testing.assert_frame_equal(draws.drop(columns="seconds"), expected.drop(columns="seconds"))
    np.testing.assert_array_equal(looped[2], numbers("ate"))


def test_a_lone_worker_restarts_with_the_design_until_dask_gives_up(tmp_path):
    expected = numbers("learner")
    settings = {
        "distributed.scheduler.allowed-failures": 1,
        # Otherwise the cluster drops a worker that is restarting 15 s after an earlier death.
        "distributed.deploy.lost-worker-timeout": "1h",
    }
    with (
        dask.config.set(settings),
        cluster_of(1) as cluster,
        Client(cluster, set_as_default=False) as lone,
        joblib.parallel_config(backend="dask", client=lone),
    ):
        survived = numbers("learner", outcome_learner=Probe(tmp_path, deaths=1))
        np.testing.assert_array_equal(survived, expected)
        with pytest.raises(KilledWorker):
            # One task at a time, so that Dask gives up after two deaths.
            numbers("learner", outcome_learner=Probe(tmp_path, deaths=50), n_jobs=-2)


@pytest.mark.parametrize("n_tasks", [2, 3], ids=["a lost result", "and a queued task"])
def test_a_cluster_that_loses_every_worker_raises(n_tasks, monkeypatch):
    monkeypatch.setattr("dcalreg._parallel.dask_backend.RESTART_SECONDS", 0)
    with (
        cluster_of(1, processes=False, protocol="tcp://") as cluster,
        Client(cluster, set_as_default=False) as lone,
        joblib.parallel_config(backend="dask", client=lone, wait_for_workers_timeout=1),
        Workers(n_jobs=2) as workers,
    ):
        results = workers.as_finished(span, None, [()] * n_tasks, "")
        next(results)
        while any(lone.processing().values()):
            time.sleep(0.05)
        lone.sync(cluster.workers[0].close)
        with pytest.raises(TimeoutError, match="no worker for 1 seconds"):
            list(results)
