"""Default fits on ten times the rows, columns, clusters, periods and instruments.

Rows grow with the clusters and the periods, which keep their size; the panel keeps its two cohorts.
The memory ratio is of the peak that Python and NumPy allocate, in a run of its own, so it counts
the caller's data but not the libraries. The default n_rep depends on the rows and the clusters.
"""

import tracemalloc
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from benchmarks import data
from benchmarks.data import Case
from benchmarks.measure import Cost, isolated, measure
from benchmarks.report import Report
from dcalreg import DCalATE, DCalDiD, DCalPLIV

_MOST = 13
_ROWS_PER_CLUSTER = 20

Fit = Callable[[], tuple[float, float]]


def run(report: Report) -> None:
    report.section("scaling", __doc__)
    shrink = 10 if report.quick else 1
    n = 20_000 // shrink
    cases: list[tuple[str, Callable[[int], Fit], int]] = [
        ("rows of an ATE with 100 controls", partial(_average_effect, p=100), n),
        ("columns of an ATE on 2,000 rows", partial(_average_effect, 2000), 2000 // shrink**2),
        ("clusters of an ATE with 20 controls", _clustered, 1000 // shrink),
        (
            "periods of a DiD with 20 controls",
            partial(_did, 2000 // shrink),
            6 if shrink == 1 else 4,
        ),
    ]
    for method in ("2sls", "liml", "jive", "lasso"):
        cases.append((f"instruments, {method}", partial(_instrumented, n, method), 20 // shrink))
    cases.append(("instruments, jive on judges", partial(_judges, 5 * n), 200 // shrink))
    for label, make, size in cases:
        report.case(f"{label}: {size:,} to {10 * size:,}", _compare, make, size)


def _compare(report: Report, make: Callable[[int], Fit], size: int) -> None:
    small, large = (isolated(_time_and_peak, make, each) for each in (size, 10 * size))
    for each, cost in ((size, small), (10 * size, large)):
        report.cost(f"{each:,}", cost, data.estimate_of(cost))
    time, memory = large.cpu / small.cpu, large.peak / small.peak
    figure = f"{time:.1f} ({large.wall / small.wall:.1f}) times the time"
    report.judge(figure, f"at most {_MOST}", time <= _MOST)
    report.judge(f"{memory:.1f} times the memory", f"at most {_MOST}", memory <= _MOST)


def _time_and_peak(make: Callable[[int], Fit], size: int) -> Cost:
    data.warm_up()
    cost = measure(make(size), runs=3)
    tracemalloc.start()
    fit = make(size)
    tracemalloc.reset_peak()
    fit()
    return replace(cost, peak=tracemalloc.get_traced_memory()[1])


def _average_effect(n: int, p: int) -> Fit:
    return partial(data.fit, "ate", Case("ate", "ate_sparse_outcome", n, p).sample())


def _clustered(count: int) -> Fit:
    sample = Case("ate", "ate_sparse_outcome", count * _ROWS_PER_CLUSTER, 20).sample()
    rng = np.random.default_rng(1)
    cluster = rng.permutation(sample.y.size) % count
    y = sample.y + rng.standard_normal(count)[cluster]
    return lambda: data.first_effect(DCalATE(y, sample.t, sample.X, cluster=cluster).fit())


def _did(units: int, periods: int) -> Fit:
    frame, formula = data.panel(units, periods, cohorts=2), "y ~ cohort | ."
    return lambda: data.first_effect(
        DCalDiD.from_formula(formula, frame, time="time", unit="unit").fit()
    )


def _instrumented(n: int, method: str, count: int) -> Fit:
    z = np.random.default_rng(1).standard_normal((n, count))
    y, t, X = _endogenous(0.3 * z[:, :5].sum(axis=1))
    return lambda: data.first_effect(DCalPLIV(y, t, X, z).fit(iv_method=method))


def _judges(n: int, count: int) -> Fit:
    rng = np.random.default_rng(1)
    judge = rng.integers(count, size=n)
    y, t, X = _endogenous(0.5 * rng.standard_normal(count)[judge])
    frame = pd.DataFrame(X).add_prefix("x").assign(y=y, t=t, judge=judge)
    formula = "y ~ [t ~ C(judge)] | ."
    return lambda: data.first_effect(DCalPLIV.from_formula(formula, frame).fit(iv_method="jive"))


def _endogenous(push: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """An outcome, a treatment with an effect of 1 that the instruments push, and 20 controls."""
    rng = np.random.default_rng(0)
    X, (shared, own) = rng.standard_normal((push.size, 20)), rng.standard_normal((2, push.size))
    t = push + X[:, 0] + shared
    return t + X[:, :3].sum(axis=1) + 0.5 * shared + own, t, X
