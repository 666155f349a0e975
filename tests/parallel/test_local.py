"""joblib's workers on one machine."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import joblib
import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from dcalreg import DCalATE
from dcalreg._parallel import Workers
from dcalreg.simulate import draw
from tests.parallel.probes import FITS, Probe, numbers, processes


def blas_threads(*_):
    return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}


@pytest.mark.parametrize("backend", ["loky", "threading"])
def test_workers_change_nothing(backend):
    for case in FITS:
        expected = numbers(case)
        with joblib.parallel_config(backend=backend):
            np.testing.assert_array_equal(numbers(case, n_jobs=2), expected)


def test_a_design_large_enough_to_be_mapped_from_disk():
    sample = draw("ate_sparse_outcome", 4000, 50, random_state=0)
    model = DCalATE(sample.y, sample.t, sample.X)
    np.testing.assert_array_equal(model.fit(n_jobs=2).influence, model.fit().influence)


@pytest.mark.parametrize(
    ("configured", "n_jobs", "elsewhere"),
    [(None, None, False), (None, 2, True), (2, None, True), (2, 1, False)],
)
def test_n_jobs_overrides_the_configuration(configured, n_jobs, elsewhere, tmp_path):
    with joblib.parallel_config(n_jobs=configured):
        numbers("learner", outcome_learner=Probe(tmp_path), n_jobs=n_jobs)
    assert processes(tmp_path)
    assert (os.getpid() not in processes(tmp_path)) == elsewhere


@pytest.mark.parametrize(
    "config", [{"backend": "threading"}, {"backend": "loky", "inner_max_num_threads": 2}], ids=str
)
@pytest.mark.parametrize("n_jobs", [1, 2])
def test_a_task_has_one_blas_thread_and_the_caller_keeps_its_own(config, n_jobs):
    with threadpool_limits(2), joblib.parallel_config(**config):
        before = blas_threads()
        with Workers(n_jobs) as workers:
            assert workers.map(blas_threads, None, [()] * 4, "") == [{1}] * 4
        assert blas_threads() == before


def test_fits_in_the_callers_threads_restore_the_limit_together():
    with threadpool_limits(2), ThreadPoolExecutor(3) as pool:
        before = blas_threads()
        together = list(pool.map(numbers, ["ate", "plm", "ate"]))
        assert blas_threads() == before
    np.testing.assert_array_equal(together[2], numbers("ate"))


def test_a_learners_error_reaches_the_caller():
    with pytest.raises(ZeroDivisionError, match="as asked"):
        numbers("learner", outcome_learner=Probe(error="as asked"), n_jobs=2)


def test_a_plain_fit_imports_neither_joblib_nor_tqdm():
    script = (
        "import sys, numpy, dcalreg; x = numpy.random.default_rng(0).normal(size=(4, 80));"
        "dcalreg.DCalATE(x[0], x[1] > 0, x[2:].T).fit(); print(*sys.modules)"
    )
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True, text=True)
    assert not {"joblib", "tqdm", "distributed"} & set(run.stdout.split())
