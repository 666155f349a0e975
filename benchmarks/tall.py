"""Default fits on many rows, model construction and every check included, against ``X.T @ X``.

The two are timed in turn, so that both meet the machine in the same state. The peak is of the whole
process: Python, its libraries and the caller's own data.
"""

import statistics
from dataclasses import replace

from benchmarks import data
from benchmarks.data import Case
from benchmarks.measure import Cost, isolated, measure
from benchmarks.report import Report

_MOST = {"plm": 8, "ate": 18}
_RUNS = 5


def run(report: Report) -> None:
    report.section("tall", __doc__)
    n, p = (5000, 10) if report.quick else (500_000, 100)
    for model in _MOST:
        case = Case(model, f"{model}_sparse_outcome", n, p)
        report.case(case.label, _compare, case)


def _compare(report: Report, case: Case) -> None:
    ours, product = isolated(_time_in_turn, case)
    report.cost("dcalreg", ours, data.estimate_of(ours))
    report.cost("X.T @ X", product)
    ratio, most = ours.cpu / product.cpu, _MOST[case.model]
    report.judge(f"{ratio:.1f} times X.T @ X", f"at most {most}", ratio <= most)
    design = 8 * case.n * case.p
    figure = f"peak {ours.peak / design:.2f} times the design's {design / 1e6:,.1f} MB"
    report.judge(figure, "under 4", ours.peak < 4 * design)


def _time_in_turn(case: Case) -> tuple[Cost, Cost]:
    data.warm_up()
    sample = case.sample()
    fits, products = [], []
    for _ in range(_RUNS):
        products.append(measure(lambda: sample.X.T @ sample.X, runs=1))
        fits.append(measure(lambda: data.fit(case.model, sample), runs=1))
    return _median(fits), replace(_median(products), peak=0, value=None)


def _median(costs: list[Cost]) -> Cost:
    cpu, wall = (statistics.median(getattr(c, name) for c in costs) for name in ("cpu", "wall"))
    return replace(costs[-1], cpu=cpu, wall=wall)
