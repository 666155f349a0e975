"""Out-of-fold predictions for every row, averaged over repeated splits."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dcalreg._parallel import Workers
from dcalreg._typing import BoolArray, FloatArray, IntArray
from dcalreg.errors import DataError
from dcalreg.nuisance.features import Features
from dcalreg.nuisance.folds import Folds, Split
from dcalreg.nuisance.lasso import PenaltyRule, fit_folds, is_compressed, refit_folds
from dcalreg.nuisance.learners import predict_fold, prepare_learner
from dcalreg.nuisance.links import Link
from dcalreg.solvers.elastic_net import ElasticNet
from dcalreg.solvers.matrix import side_by_side

_INDICES_AT_ONCE = 2**17


@dataclass(frozen=True)
class Regression:
    """One conditional mean to estimate.

    Attributes
    ----------
    rows
        The rows to learn from, if not all. Every row gets a prediction.
    learner
        None for the lasso, a scikit-learn estimator, or an array of predictions.
    option
        The argument that the learner came from, for messages.
    beside
        Standardised regressors, shape (k, n), that enter a linear lasso unpenalised. They are left
        out of ``Prediction.mean``; ``Prediction.beside`` has each row's coefficients on them.
    variable
        For a fit within one arm, the name that it shares with those of the other arms.
    offset
        An index that a lasso starts from, so that only departures from it are penalised.
    """

    name: str
    response: FloatArray
    link: Link
    rows: BoolArray | None = None
    learner: Any = None
    option: str = "learner"
    beside: FloatArray | None = None
    offset: FloatArray | None = None
    variable: str | None = None


@dataclass(frozen=True)
class Prediction:
    """A regression's out-of-fold fit.

    ``selected`` is how often each control was kept, and ``own_columns`` marks the penalised columns
    whose coefficients were learnt from the rows that they predict. For a fit on all rows,
    ``drift`` is how each row's index moves when the folds that chose the penalty hold it out.
    A stack has the name, fit and share of each of its ``candidates``.
    """

    regression: Regression
    learner: str
    mean: FloatArray
    beside: FloatArray | None = None
    level: float | None = None
    selected: FloatArray | None = None
    converged: bool = True
    own_columns: BoolArray | None = None
    drift: FloatArray | float = 0.0
    candidates: tuple[tuple[str, "Prediction", float], ...] = ()

    @property
    def total(self) -> FloatArray:
        """The mean with the regressors beside the controls put back."""
        regressors = self.regression.beside
        if regressors is None or self.beside is None:
            return self.mean
        return self.mean + (self.beside * regressors).sum(axis=0)

    def held_out(self, mean: FloatArray) -> FloatArray:
        """A mean made from this fit, as it would be for rows that the fit had not seen."""
        link = self.regression.link
        return link.mean(link.index(mean) + self.drift) if np.any(self.drift) else mean


@dataclass(frozen=True)
class LassoFit:
    """One split's lasso: each row's out-of-fold index, and the coefficients of each fold."""

    index: FloatArray
    beside: FloatArray
    coef: FloatArray
    kept: BoolArray
    own_columns: BoolArray
    level: float
    converged: bool
    drift: FloatArray


@dataclass(frozen=True)
class CrossFitter:
    """Fits regressions on the same controls and the same splits.

    With ``names``, outside learners get a data frame. ``refit`` makes each lasso a post-lasso.
    Outside learners fit the ``hidden`` controls, but leave their part out of the predictions.
    """

    features: Features
    splits: tuple[Split, ...]
    rule: PenaltyRule
    l1_ratio: float
    workers: Workers
    names: tuple[str, ...] | None = None
    refit: bool = False
    hidden: IntArray | None = None

    def predict(self, regressions: Sequence[Regression]) -> list[Prediction]:
        """Each row's prediction is the mean over the splits of fits that never saw that row."""
        plans = [self._plan(regression) for regression in regressions]
        tasks = [task for plan in plans for task in plan]
        done = iter(self.workers.map(_run, self.features, tasks, "Initial fits"))
        return [
            self._combine(regression, plan, [next(done) for _ in plan])
            for regression, plan in zip(regressions, plans, strict=True)
        ]

    def _plan(self, regression: Regression) -> list[tuple]:
        if isinstance(regression.learner, np.ndarray) or np.ptp(_seen(regression)) == 0:
            return []
        if regression.learner is None:
            return [
                (fit_lasso, regression, split, self.rule, self.l1_ratio, self.refit)
                for split in self.splits
            ]
        response, option = regression.link.rescaled(regression.response), regression.option
        learner = prepare_learner(regression.learner, option, response, self.features, self.names)
        rows = True if regression.rows is None else regression.rows
        return [
            (
                predict_fold,
                learner,
                response,
                (train & rows).nonzero()[0],
                test.nonzero()[0],
                seed,
                self.hidden,
            )
            for split in self.splits
            for seed, (train, test) in enumerate(
                zip(split.folds.train(), split.folds.test(), strict=True), split.seed
            )
            if test.any()
        ]

    def _combine(self, regression: Regression, plan: list[tuple], done: list[Any]) -> Prediction:
        if isinstance(regression.learner, np.ndarray):
            return Prediction(regression, "given", _checked(regression, regression.learner))
        if not plan:
            # As with one-sided noncompliance: nothing varies, so there is nothing to fit.
            return Prediction(
                regression, "constant", np.full(self.features.n_rows, _seen(regression)[0])
            )
        if regression.learner is not None:
            mean = np.zeros(self.features.n_rows)
            for (*_, test, _seed, _hidden), predicted in zip(plan, done, strict=True):
                mean[test] += predicted / len(self.splits)
            return Prediction(
                regression,
                type(regression.learner).__name__,
                _checked(regression, regression.link.origin + regression.link.unit * mean),
            )
        return lasso_prediction(regression, done, self.l1_ratio)


def fit_lasso(
    features: Features,
    regression: Regression,
    split: Split,
    rule: PenaltyRule,
    l1_ratio: float,
    refit: bool = False,
) -> LassoFit:
    """Cross-fit on one split. The response is standardised, so penalties ignore its units.

    The folds pool their coefficients on local columns, which none could learn well alone.
    """
    matrix, weights, link = features.matrix, features.weights, regression.link
    response = link.rescaled(regression.response)
    folds, validation, free = split.folds, split.validation, features.free
    if link.name != "identity" and not free.all():
        # In a few rows the response may never vary, and then only a penalty keeps the fit finite.
        free = free & ~features.local
    loadings = 1.0 - free
    p, beside, clusters = loadings.size, regression.beside, features.clusters
    offset, rows = regression.offset, np.arange(weights.size)
    if beside is not None:
        matrix, loadings = side_by_side([matrix, beside]), np.r_[loadings, np.zeros(len(beside))]
    own = weights if regression.rows is None else weights * regression.rows
    by_moments = link.name == "identity" and rule not in ("plugin", "sqrt") and not refit
    if by_moments and is_compressed(matrix, own, validation or folds):
        # The other rows need only lose their weight, which spares a copy of the rest.
        weights = own
    elif regression.rows is not None:
        rows = np.flatnonzero(regression.rows)
        matrix, weights, response = matrix.take_rows(rows), weights[rows], response[rows]
        folds, validation = folds.take(rows), validation and validation.take(rows)
        clusters = tuple(codes[rows] for codes in clusters)
    shift = None
    if offset is not None:
        offset = offset - np.average(offset[rows], weights=weights)
        if link.name == "identity":
            response = response - offset[rows]
        else:
            shift = offset[rows]
    mean = float(np.average(response, weights=weights))
    origin, unit = 0.0, mean if link.name == "log" else 1.0
    if link.name == "identity":
        reach = np.abs(response - mean).max() or 1.0
        spread = np.sqrt(np.average(((response - mean) / reach) ** 2, weights=weights))
        origin, unit = mean, reach * spread or 1.0
    problem = ElasticNet(matrix, (response - origin) / unit, link.loss, loadings, l1_ratio, shift)
    fits = fit_folds(problem, weights, folds, rule, validation, clusters)
    if refit:
        fits = refit_folds(problem, weights, folds, fits)
    scale = unit if link.name == "identity" else 1.0
    coef = fits.coef * scale
    drift: FloatArray = np.zeros(features.n_rows)
    if fits.validated is not None and split.validation is not None:
        drift = _by_fold(features, scale * (fits.validated - fits.coef)[:, :p], split.validation)
    coef[:, 0] += np.log(unit) if link.name == "log" else origin
    shared = features.local | (split.folds.count == 1)
    kept = features.controls_kept(np.logical_or(coef[:, :p], features.free & ~free))
    coef[:, :p][:, shared] = coef[:, :p][:, shared].mean(axis=0)
    own_columns = shared & ~features.free & coef[:, :p].any(axis=0)
    index = _by_fold(features, coef[:, :p], split.folds)
    if offset is not None:
        index += offset
    if link.name == "log":
        # One held-out row with extreme controls must not predict an astronomical count.
        index = np.minimum(index, np.log(10 * response.max()))
    beside = coef[:, p:].T.take(split.folds.labels, axis=1)
    return LassoFit(
        index, beside, coef[:, :p], kept, own_columns, fits.level, fits.converged, drift
    )


def _by_fold(features: Features, coef: FloatArray, folds: Folds) -> FloatArray:
    """Each row's index under its own fold's coefficients."""
    if folds.count == 1:
        return features.matrix.times(coef[0])
    index = np.empty(features.n_rows)
    for rows, block in features.matrix.blocks(_INDICES_AT_ONCE // folds.count + 1):
        labels = folds.labels[rows]
        index[rows] = block.times(coef).take(labels * labels.size + np.arange(labels.size))
    return index


def lasso_prediction(regression: Regression, fits: list[LassoFit], l1_ratio: float) -> Prediction:
    """Average the fits of several splits, on the scale of the index."""
    level = float(np.mean([fit.level for fit in fits]))
    return Prediction(
        regression,
        "unpenalised" if level == 0 else "lasso" if l1_ratio == 1 else "elastic net",
        regression.link.mean(np.mean([fit.index for fit in fits], axis=0)),
        np.mean([fit.beside for fit in fits], axis=0),
        level,
        np.concatenate([fit.kept for fit in fits]).mean(axis=0),
        all(fit.converged for fit in fits),
        np.mean([fit.own_columns for fit in fits], axis=0) >= 0.5,
        np.mean([fit.drift for fit in fits], axis=0),
    )


def _run(features: Features, function: Any, *arguments: Any) -> Any:
    return function(features, *arguments)


def _seen(regression: Regression) -> FloatArray:
    return regression.response if regression.rows is None else regression.response[regression.rows]


def _checked(regression: Regression, mean: FloatArray) -> FloatArray:
    if not np.isfinite(mean).all():
        raise DataError(
            f"{regression.option} gave {np.count_nonzero(~np.isfinite(mean))} predictions that "
            f"are not finite for {regression.name}. Check the learner."
        )
    return mean
