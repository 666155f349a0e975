"""A new process that imports the package and fits an ATE with 200 rows and 10 controls.

DoubleML gets its cheapest learners here: least squares and a logit, with no cross-validation.
"""

import resource
import statistics
import sys
import time

from benchmarks.measure import Cost, run_command
from benchmarks.report import Report

_DATA = """
import numpy as np
rng = np.random.default_rng(0)
X = rng.standard_normal((200, 10))
t = (X[:, 0] + rng.logistic(size=200) > 0).astype(float)
y = t + X[:, 0] + rng.standard_normal(200)
"""
_FITS = {
    "dcalreg": "import dcalreg; dcalreg.DCalATE(y, t, X).fit().bse",
    "DoubleML": """
import doubleml
from sklearn.linear_model import LinearRegression, LogisticRegression
frame = doubleml.DoubleMLData.from_arrays(X, y, t)
doubleml.DoubleMLIRM(frame, LinearRegression(), LogisticRegression()).fit().se
""",
}
_PEAK = "from benchmarks.measure import peak_memory; print(peak_memory())"


def run(report: Report) -> None:
    report.section("startup", __doc__)
    if report.has("doubleml"):
        report.case("import and fit", _compare)


def _compare(report: Report) -> None:
    costs = []
    for name, fit in _FITS.items():
        # The median discards a first run that has to compile bytecode or read from the disk.
        runs = [_launch(f"{_DATA}\n{fit}\n{_PEAK}") for _ in range(1 if report.quick else 3)]
        cpu, wall = (statistics.median(each) for each in zip(*(r[:2] for r in runs), strict=True))
        costs.append(Cost(cpu, wall, runs[-1][2]))
        report.cost(name, costs[-1])
    report.speedup(costs[0], costs[1], 1)


def _launch(script: str) -> tuple[float, float, int]:
    cpu, wall = _children_cpu(), time.perf_counter()
    peak = int(run_command([sys.executable, "-c", script]))
    return _children_cpu() - cpu, time.perf_counter() - wall, peak


def _children_cpu() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime
