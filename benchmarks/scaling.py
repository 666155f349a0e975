"""A default ATE fit on ten times the rows, and on ten times the columns.

The memory ratio is of the growth in peak resident size once everything is imported, so it counts
the caller's data but not Python and its libraries. The default n_rep depends on the rows.
"""

from benchmarks import data
from benchmarks.data import Case
from benchmarks.measure import Cost, isolated, measure, peak_memory
from benchmarks.report import Report

_MOST = 13


def run(report: Report) -> None:
    report.section("scaling", __doc__)
    shrink = 20 if report.quick else 1
    n, p = 20_000 // shrink, 100 // shrink
    report.case(f"rows: n={n} to {10 * n}, p={p}", _compare, (n, p), (10 * n, p))
    n, p = 2000 // max(shrink, 2), 2000 // shrink
    report.case(f"columns: p={p} to {10 * p}, n={n}", _compare, (n, p), (n, 10 * p))


def _compare(report: Report, *sizes: tuple[int, int]) -> None:
    costs = []
    for n, p in sizes:
        cost, growth = isolated(_time_and_growth, Case("ate", "ate_sparse_outcome", n, p))
        remark = f"grew by {growth / 1e6:,.0f} MB; {data.estimate_of(cost)}"
        report.cost(f"n={n} p={p}", cost, remark)
        costs.append((cost, growth))
    (small, small_growth), (large, large_growth) = costs
    time, memory = large.cpu / small.cpu, large_growth / max(small_growth, 1)
    figure = f"{time:.1f} ({large.wall / small.wall:.1f}) times the time"
    report.judge(figure, f"at most {_MOST}", time <= _MOST)
    report.judge(f"{memory:.1f} times the memory", f"at most {_MOST}", memory <= _MOST)


def _time_and_growth(case: Case) -> tuple[Cost, int]:
    data.warm_up()
    before = peak_memory()
    sample = case.sample()
    cost = measure(lambda: data.fit(case.model, sample), runs=3, enough=6.0)
    return cost, cost.peak - before
