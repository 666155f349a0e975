"""Three absorbed effects on worker-firm rows, against pyfixest's plain least squares.

Each worker is seen for ten years and moves to another firm in one year of ten, or in every year,
which no labour market does but is the easiest case for pyfixest; no target rests on that. Firms
differ in size. Both sides start from the same frame and formula, with errors clustered by firm.
Ours is the default fit. pyfixest has its default demeaner, and is timed after a first small call.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd

from benchmarks import data
from benchmarks.measure import Cost, isolated, measure
from benchmarks.report import Report
from dcalreg import DCal

_YEARS = 10
_ROWS_PER_FIRM = 100
_CONTROLS = [f"x{j}" for j in range(20)]
_EFFECTS = ["worker", "firm", "year"]


def run(report: Report) -> None:
    report.section("absorbed", __doc__)
    if report.has("pyfixest"):
        n = 5000 if report.quick else 500_000
        for moves in (0.1, 1.0):
            report.case(f"n={n}, {len(_CONTROLS)} controls, {moves:.0%} move", _compare, n, moves)


def _compare(report: Report, n: int, moves: float) -> None:
    ours, theirs = (isolated(_time, fit, n, moves) for fit in (fit_ours, fit_pyfixest))
    for name, cost in (("dcalreg", ours), ("pyfixest", theirs)):
        report.cost(name, cost, data.estimate_of(cost, 5))
    if moves < 1:
        report.speedup(ours, theirs, 3)
    else:
        report.note(f"{theirs.cpu / ours.cpu:.1f} times as fast")


def _time(fit: Callable[[pd.DataFrame], tuple[float, float]], n: int, moves: float) -> Cost:
    fit(workers_and_firms(2000, moves))
    frame = workers_and_firms(n, moves)
    return measure(lambda: fit(frame), runs=3)


def fit_ours(frame: pd.DataFrame) -> tuple[float, float]:
    formula = f"y ~ t | {' + '.join(_CONTROLS)}"
    return data.first_effect(
        DCal.from_formula(formula, frame, absorb=_EFFECTS, cluster="firm").fit()
    )


def fit_pyfixest(frame: pd.DataFrame) -> tuple[float, float]:
    import pyfixest

    formula = f"y ~ t + {' + '.join(_CONTROLS)} | {' + '.join(_EFFECTS)}"
    results = pyfixest.feols(formula, frame, vcov={"CRV1": "firm"})
    return float(results.coef()["t"]), float(results.se()["t"])


def workers_and_firms(n: int, moves: float) -> pd.DataFrame:
    """The treatment and every control depend on the worker's and the firm's effects."""
    rng, n_workers, n_firms = np.random.default_rng(0), n // _YEARS, n // _ROWS_PER_FIRM
    sizes = rng.lognormal(size=n_firms)
    offers = rng.choice(n_firms, (n_workers, _YEARS), p=sizes / sizes.sum())
    joined = np.maximum.accumulate((rng.random(offers.shape) < moves) * np.arange(_YEARS), axis=1)
    firm = np.take_along_axis(offers, joined, axis=1).ravel()
    worker, year = np.divmod(np.arange(n), _YEARS)
    effects = rng.standard_normal(n_workers)[worker] + rng.standard_normal(n_firms)[firm]
    X = rng.standard_normal((n, len(_CONTROLS))) + 0.5 * effects[:, None]
    t = X[:, :3].sum(axis=1) / 2 + effects + 0.1 * year + rng.standard_normal(n)
    y = t + X[:, 1:5].sum(axis=1) + effects + 0.1 * year + rng.standard_normal(n)
    return pd.DataFrame(X, columns=_CONTROLS).assign(y=y, t=t, worker=worker, firm=firm, year=year)
