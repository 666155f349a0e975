"""Our default fit, model construction included, against DoubleML with cross-validated lassos.

DoubleML: 5 folds and one repeat (ours repeats up to 10 times), on standardised controls, with
5-fold LassoCV over 20 penalties and L1 LogisticRegressionCV (liblinear, log loss) over 10. Both
grids run from the empty model down to 1/30 of its penalty, or 1/1000 with over 20 rows a column.
"grid" counts the fits that chose a penalty above the grid's lowest. The smallest partially
linear case also times LassoCV with its own defaults, as most users run it; no target rests on that.
A peer that takes over three seconds is run once.
"""

from typing import Any

import numpy as np

from benchmarks import data
from benchmarks.data import PAPER_SIZES, PENSION, QUICK_SIZE, Case
from benchmarks.measure import Cost, isolated, measure
from benchmarks.report import Report
from dcalreg._typing import FloatArray
from dcalreg.simulate import Sample

_PEERS = {"ate": "IRM", "plm": "PLR", "late": "IIVM"}
_DESIGNS = {"ate": "sparse_or", "plm": "plm_sparse_outcome", "late": "late_sparse_outcome"}
_FOLDS = 5


def run(report: Report) -> None:
    report.section("doubleml", __doc__)
    if not report.has("doubleml"):
        return
    sizes = [QUICK_SIZE] if report.quick else PAPER_SIZES
    cases = [Case(model, design, *size) for size in sizes for model, design in _DESIGNS.items()]
    if not report.quick:
        cases += [Case("ate", "sparse_ps", *size) for size in sizes]
        cases += [Case(model, PENSION) for model in _PEERS] if report.has("wooldridge") else []
    for case in cases:
        report.case(f"{_PEERS[case.model]} {case.label}", _compare, case)


def _compare(report: Report, case: Case) -> None:
    ours = isolated(data.time_fit, case, {})
    report.cost("dcalreg", ours, data.estimate_of(ours))
    theirs = isolated(_time_peer, case)
    report.cost("DoubleML", theirs, f"{data.estimate_of(theirs)}, grid {theirs.value[2]}")
    report.speedup(ours, theirs, 20 if (case.n, case.p) == (800, 1000) else 8)
    if case.model == "plm" and (case.n, case.p) == PAPER_SIZES[0]:
        stock = isolated(_time_peer, case, True)
        report.cost("DoubleML, stock LassoCV", stock, f"{stock.cpu / ours.cpu:.1f} times ours")


def _time_peer(case: Case, stock: bool = False) -> Cost:
    _fit_peer(case.model, Case(case.model, _DESIGNS[case.model], 200, 10).sample(), n_folds=2)
    sample = case.sample()
    return measure(lambda: _fit_peer(case.model, sample, _FOLDS, stock), runs=3)


def _fit_peer(
    model: str, sample: Sample, n_folds: int, stock: bool = False
) -> tuple[float, float, str]:
    import doubleml
    from sklearn.linear_model import LassoCV
    from sklearn.model_selection import KFold

    X, t, z = data.standardised(sample.X), sample.t, sample.z
    depth = 1000 if len(X) > 20 * X.shape[1] else 30
    tuned = LassoCV(alphas=20, eps=1 / depth, cv=KFold(_FOLDS, shuffle=True, random_state=0))
    lasso = LassoCV() if stock else tuned
    frame = doubleml.DoubleMLData.from_arrays(X, sample.y, t, z)
    np.random.seed(0)  # noqa: NPY002  (DoubleML draws its folds from the global state)
    if model == "ate":
        peer = doubleml.DoubleMLIRM(frame, lasso, _logit(X, t, depth), n_folds=n_folds)
    elif model == "plm":
        treatment = _logit(X, t, depth) if np.isin(t, (0, 1)).all() else lasso
        peer = doubleml.DoubleMLPLR(frame, lasso, treatment, n_folds=n_folds)
    else:
        assert z is not None
        subgroups = {"always_takers": bool(t[z == 0].any()), "never_takers": True}
        learners = lasso, _logit(X, z, depth), _logit(X[z == 1], t[z == 1], depth)
        peer = doubleml.DoubleMLIIVM(frame, *learners, n_folds=n_folds, subgroups=subgroups)
    peer.fit(store_models=True)
    fitted = [each for by_name in peer.models.values() for each in by_name["d"][0] or [] if each]
    inside = sum(map(_is_bracketed, fitted))
    return float(peer.coef[0]), float(peer.se[0]), f"{inside}/{len(fitted)}"


def _logit(X: FloatArray, response: FloatArray, depth: float) -> Any:
    from sklearn.linear_model import LogisticRegressionCV

    training_share = (1 - 1 / _FOLDS) ** 2
    emptiest = 1 / np.abs((response - response.mean()) @ X).max() / training_share
    return LogisticRegressionCV(
        Cs=np.geomspace(emptiest, emptiest * depth, 10),
        l1_ratios=[1.0],
        solver="liblinear",
        # liblinear penalises the intercept, and this makes that penalty slight.
        intercept_scaling=10.0,
        scoring="neg_log_loss",
        cv=_FOLDS,
        random_state=0,
        use_legacy_attributes=False,
    )


def _is_bracketed(learner: Any) -> bool:
    if hasattr(learner, "alpha_"):
        return bool(learner.alpha_ > learner.alphas_.min())
    return bool(learner.Cs_.max() > learner.C_)
