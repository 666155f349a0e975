"""DCalDiD beside DoubleML's difference in differences, and beside published estimates.

    python -m benchmarks.did [--draws N] [--seed N] [--out DIR] [--quick]
    python -m benchmarks.did --published FOLDER

The first runs DoubleML on the data sets of the did study, with the lassos of against_doubleml.py,
and reuses the study's own draws in DIR. --quick keeps the wide cells, and cross-validates each
penalty once for a data set rather than in every fit.

The second needs mpdta.csv.gz from the R package did, and nsw_did.csv.gz: the experimental controls
and the CPS sample of nsw, in the R package DRDID.
"""

import argparse
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.against_doubleml import _logit
from dcalreg import DCalDiD
from dcalreg.simulate.designs.did import PanelSample
from dcalreg.simulate.did import DiDFit, did_cells, score_did
from dcalreg.simulate.runner import Experiment, run_experiments
from dcalreg.simulate.scoring import Scores
from dcalreg.simulate.summary import FIT_COLUMNS, summarize
from dcalreg.simulate.tables import markdown

# From the README of did.
MPDTA_CELLS = [
    *(-0.0105, -0.0704, -0.1373, -0.1008),
    *(0.0065, -0.0028, -0.0046, -0.0412),
    *(0.0305, -0.0027, -0.0311, -0.0261),
]


def doubleml_lasso(sample: PanelSample, tune_once: bool) -> Scores:
    from doubleml.data import DoubleMLPanelData
    from doubleml.did import DoubleMLDIDMulti
    from sklearn.linear_model import LassoCV
    from sklearn.model_selection import KFold

    names, is_panel = [f"x{j}" for j in range(sample.X.shape[1])], sample.unit is not None
    ids = sample.unit if is_panel else np.arange(sample.y.size)
    cohort = np.where(sample.t == 0, np.inf, sample.t)
    roles = pd.DataFrame({"y": sample.y, "g": cohort, "t": sample.time, "id": ids})
    frame = pd.concat([roles, pd.DataFrame(sample.X, columns=names)], axis=1)
    # One cell's rows set the grid of the logit's penalties.
    rows = (sample.t != 3) & (sample.time <= (1 if is_panel else 2))
    depth = 1000 if rows.sum() > 20 * len(names) else 30
    lasso = LassoCV(alphas=20, eps=1 / depth, cv=KFold(5, shuffle=True, random_state=0))
    logit = _logit(sample.X[rows], 1.0 * (sample.t[rows] == 2), depth)
    if tune_once:
        lasso, logit = _tuned(sample, rows, lasso, logit)
    warnings.filterwarnings("ignore", "The inplace keyword")
    np.random.seed(0)  # noqa: NPY002  (DoubleML draws its folds from the global state)
    data = DoubleMLPanelData(frame, "y", "g", "t", "id", names)
    peer = DoubleMLDIDMulti(data, lasso, logit, panel=is_panel).fit()
    overall = peer.aggregate("group").overall_aggregated_framework
    band = peer.aggregate("eventstudy").aggregated_frameworks.bootstrap(n_rep_boot=2000)
    limits = overall.confint().to_numpy(), band.confint(joint=True).to_numpy()
    return score_did(sample, overall.thetas[0], overall.ses[0], *limits)


def _tuned(sample: PanelSample, rows: np.ndarray, lasso: Any, logit: Any) -> tuple[Any, Any]:
    """Learners with the penalties that suit the never treated in the last period, and one cell."""
    from sklearn.compose import TransformedTargetRegressor
    from sklearn.linear_model import Lasso, LogisticRegression
    from sklearn.preprocessing import StandardScaler

    last, first = ((sample.t == 0) & (sample.time == time) for time in (3, 1))
    y = sample.y[last] - (0 if sample.unit is None else sample.y[first])
    alpha = lasso.fit(sample.X[last], y / y.std()).alpha_
    strength = logit.fit(sample.X[rows], sample.t[rows] == 2).C_
    return (
        TransformedTargetRegressor(Lasso(alpha), transformer=StandardScaler(), check_inverse=False),
        LogisticRegression(C=strength, l1_ratio=1.0, solver="liblinear", intercept_scaling=10.0),
    )


def beside_doubleml(draws: int, seed: int, out: Path, quick: bool) -> None:
    fits = {"dcal": DiDFit(), "DoubleML": partial(doubleml_lasso, tune_once=quick)}
    cells = [cell for cell in did_cells() if cell.p > cell.n or not quick]
    experiments = [Experiment(cell, fits, draws) for cell in cells]
    found = run_experiments(experiments, seed, out / "draws", n_jobs=1)
    seconds = found.groupby(FIT_COLUMNS)["seconds"].median().reset_index()
    print(markdown(summarize(found).merge(seconds, on=FIT_COLUMNS)))


def beside_published(folder: Path) -> None:
    counties = pd.read_csv(folder / "mpdta.csv.gz")
    model = DCalDiD.from_formula("lemp ~ first_treat | 1", counties, time="year", unit="countyreal")
    results = model.fit()
    gap = np.abs(results.aggregate("cell").params - MPDTA_CELLS).max()
    print(f"mpdta, largest gap in the 12 cells: {gap:.6f}")
    print(f"Mean over cohorts: {results.params.item():.4f}; published -0.031")
    events = results.aggregate("event", window=(0, 3)).params
    print(f"Mean over event times: {events.mean():.4f}; published -0.0772")
    print(f"Pre-trend test: p = {results.pretrend_test().pvalue:.3f}; published 0.168")

    men = pd.read_csv(folder / "nsw_did.csv.gz").rename_axis("man").reset_index()
    long = pd.concat([men.assign(year=1975, re=men.re75), men.assign(year=1978, re=men.re78)])
    formula = "re ~ I(1978 * experimental) | age + educ + black + married + nodegree + hisp + re74"
    results = DCalDiD.from_formula(formula, long, time="year", unit="man").fit()
    print(
        f"LaLonde: {results.params.item():.1f} ({results.bse.item():.1f}); published -901.3 (393.6)"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, default=Path("runs"))
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--published", type=Path, metavar="FOLDER")
    options = parser.parse_args()
    if options.published:
        beside_published(options.published)
    else:
        beside_doubleml(options.draws, options.seed, options.out, options.quick)


if __name__ == "__main__":
    main()
