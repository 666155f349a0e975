"""One default ATE fit on a factor with many levels.

The peak is of the whole process: Python, its libraries and the caller's own data. A tenth of
the levels shift both the outcome and the log odds of treatment.
"""

import numpy as np
import pandas as pd
from scipy import sparse, special

from benchmarks import data
from benchmarks.measure import Cost, isolated, measure
from benchmarks.report import Report
from dcalreg import DCal, DCalATE

_EFFECT = 1.0


def run(report: Report) -> None:
    report.section("large", __doc__)
    n, levels = (3000, 300) if report.quick else (200_000, 20_000)
    for source in ("formula", "SciPy matrix"):
        report.case(f"sparse n={n}, {levels} levels, from a {source}", _sparse, n, levels, source)


def _sparse(report: Report, n: int, levels: int, source: str) -> None:
    cost = isolated(_fit_sparse, n, levels, source)
    report.cost("dcalreg", cost, f"{data.estimate_of(cost)}, truth {_EFFECT:g}")
    report.judge(f"peak {cost.peak / 1e9:.2f} GB", "at most 4", cost.peak <= 4e9)


def _fit_sparse(n: int, levels: int, source: str) -> Cost:
    data.warm_up()
    frame = factor_data(n, levels)
    if source != "formula":
        dummies = sparse.csr_array((np.ones(n), (np.arange(n), frame["g"])), (n, levels))
        controls = sparse.hstack([sparse.csr_array(frame[["x"]].to_numpy()), dummies], "csr")

    def fit() -> tuple[float, float]:
        if source == "formula":
            results = DCal.from_formula("y ~ t | x + C(g)", frame).fit()
        else:
            results = DCalATE(frame["y"], frame["t"], controls).fit()
        return float(results.params.iloc[0]), float(results.bse.iloc[0])

    return measure(fit, runs=1)


def factor_data(n: int, levels: int) -> pd.DataFrame:
    """Outcome y, treatment t, one numeric control x, and a factor g that confounds."""
    rng = np.random.default_rng(0)
    g, x = rng.permutation(n) % levels, rng.standard_normal(n)
    shift = (rng.normal(0.0, 1.5, levels) * (rng.random(levels) < 0.1))[g]
    t = (rng.random(n) < special.expit(0.5 * x + shift)).astype(float)
    y = _EFFECT * t + x + shift + rng.standard_normal(n)
    return pd.DataFrame({"y": y, "t": t, "x": x, "g": g})
