"""The lasso and elastic net on each fold, with the rules that choose their penalty."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy import special

from dcalreg._typing import FloatArray, IntArray
from dcalreg.nuisance.folds import Folds
from dcalreg.solvers.elastic_net import ElasticNet
from dcalreg.solvers.folded.compression import compressed, fold_moments, is_compressible
from dcalreg.solvers.folded.net import FoldedNet
from dcalreg.solvers.losses import squared_loss
from dcalreg.solvers.matrix import Matrix, sum_variances
from dcalreg.solvers.newton import Solution, minimise_penalised

PenaltyRule = Literal["cv", "cv1se", "plugin", "sqrt"] | float

# The path stops at this share of its best level, or sooner once the loss has clearly turned up.
_PATIENCE = 0.35
_PATIENCE_ONCE_TURNED = 0.7
_CLEAR_RISE = 0.01
# But a control may still enter with a real effect while the level is above the noise in the score,
# or this many times that noise if the loss has turned.
_ABOVE_NOISE = 4.0
_TRACE = 1e-3
_CONVERGED = 1e-6
# A likelihood is expanded on this many rows or more, around a first fit to a sample of them.
_ROWS_TO_EXPAND = 50_000
_SAMPLED_ROWS = 10_000
_SAMPLED_PER_COLUMN = 200
# The expansion holds while the folds' fits stay this close to it, in the mean square of the index.
_NEAR = 0.15**2
_EXPANSIONS = 3


@dataclass(frozen=True)
class FoldFits:
    """Each fold's coefficients, shape (K, p), and the penalty level behind them.

    ``validated`` has the coefficients of the separate folds that chose the level, if any did.
    """

    coef: FloatArray
    level: float
    converged: bool
    validated: FloatArray | None = None


def fit_folds(
    problem: ElasticNet,
    weights: FloatArray,
    folds: Folds,
    rule: PenaltyRule,
    validation: Folds | None = None,
    clusters: Sequence[IntArray] = (),
) -> FoldFits:
    """Fit each fold's training rows.

    Cross-validation reuses the cross-fitting folds and their fits, which avoids a nested loop.
    ``validation`` gives other folds for it, for a fit that has no held-out rows of its own.
    """
    totals, squares = (folds.trains_on @ _by_fold(each, folds) for each in (weights, weights**2))
    sizes = totals**2 / squares
    if not problem.loadings.any():
        rule = 0.0
    if rule == "plugin" or rule == "sqrt":
        fits = [
            _self_tuned(problem, row, size, rule, clusters)
            for row, size in zip(_training_weights(weights, folds), sizes, strict=True)
        ]
        return FoldFits(
            np.stack([fit.coef for fit, _ in fits]),
            float(np.mean([level for _, level in fits])),
            all(fit.violation < _CONVERGED for fit, _ in fits),
        )

    weights, chooser = weights / weights.sum(), validation or folds
    searched: FoldedNet | None
    if problem.loss is squared_loss and is_compressed(problem.matrix, weights, chooser):
        moments = fold_moments(problem, weights, chooser.labels, chooser.count)
        searched = net = compressed(problem, moments, _by_fold(weights, chooser), chooser.trains_on)
        if validation is not None:
            net = compressed(problem, moments.sum(axis=0)[None], np.ones(1), folds.trains_on)
    else:
        net = _folded(problem, weights, folds)
        searched = net if validation is None else None
    start = validated = hessian = None
    if not isinstance(rule, str):
        level = rule
    elif problem.loss is not squared_loss and (
        found := _cross_validate_expanded(problem, weights, chooser, rule, sizes.min())
    ):
        level, start, hessian = found
    else:
        searched = searched or _folded(problem, weights, chooser)
        level, start = _cross_validate(searched, rule, sizes.min())
    if validation is not None and start is not None:
        start, validated = start[0] if hessian is None else start.mean(axis=0), start
    coef, violation = net.solve(level, start, hessian)
    return FoldFits(coef, level, violation < _CONVERGED, validated)


def is_compressed(matrix: Matrix, weights: FloatArray, folds: Folds) -> bool:
    """Whether least squares will see only each fold's cross-products."""
    return is_compressible(int(np.count_nonzero(weights)), matrix.shape[1], folds.count)


def refit_folds(problem: ElasticNet, weights: FloatArray, folds: Folds, fits: FoldFits) -> FoldFits:
    """The post-lasso: each fold fits the columns that it kept again, without their penalty."""
    # A likelihood keeps a trace of the penalty, or separation would leave it no finite fit.
    level = 0.0 if problem.loss is squared_loss else _TRACE * fits.level
    coef, converged = fits.coef.copy(), fits.converged
    for row, train in zip(coef, _training_weights(weights, folds), strict=True):
        kept = np.flatnonzero((row != 0) | (problem.loadings == 0))
        matrix, loadings = problem.matrix.take_columns(kept), problem.loadings[kept]
        solution = replace(problem, matrix=matrix, loadings=loadings).solve(train, level, row[kept])
        row[kept], converged = solution.coef, converged and solution.violation < _CONVERGED
    return replace(fits, coef=coef, converged=converged)


def _folded(problem: ElasticNet, weights: FloatArray, folds: Folds) -> FoldedNet:
    return FoldedNet(problem, _training_weights(weights, folds), folds.test() * weights)


def _cross_validate_expanded(
    problem: ElasticNet, weights: FloatArray, folds: Folds, rule: str, n_rows: float
) -> tuple[float, FloatArray, FloatArray] | None:
    """Search a second-order expansion of the loss, and return its Hessian too.

    None if the rows are few, or the folds' fits differ too much for any one expansion to hold.
    """
    n, p = problem.matrix.shape
    step = n // max(_SAMPLED_ROWS, _SAMPLED_PER_COLUMN * p)
    if n < _ROWS_TO_EXPAND or not step or not is_compressed(problem.matrix, weights, folds):
        return None
    rows = np.arange(0, n, step)
    offset = None if problem.offset is None else problem.offset[rows]
    matrix, response = problem.matrix.take_rows(rows), problem.response[rows]
    # Every column is penalised a little, as one that is free may separate the sample.
    loadings = np.maximum(problem.loadings, _TRACE)
    sample = replace(problem, matrix=matrix, response=response, offset=offset, loadings=loadings)
    noise = np.std(response) / np.sqrt(rows.size)
    mass, penalty = weights[rows] / weights[rows].sum(), sample.penalty(0.5 * noise + 1e-6)
    around = minimise_penalised(
        matrix, sample.derivatives, mass, penalty, accuracy=0.1 * noise
    ).coef
    for _ in range(_EXPANSIONS):
        moments = fold_moments(problem, weights, folds.labels, folds.count, around)
        net = compressed(problem, moments, _by_fold(weights, folds), folds.trains_on)
        level, coef = _cross_validate(net, rule, n_rows)
        hessian = moments[:, :p, :p].sum(axis=0)
        # The first column is the intercept, so its entry is the mean curvature.
        centre, scaled = coef.mean(axis=0), hessian / hessian[0, 0]
        if np.vecdot((coef - around) @ scaled, coef - around).max() <= _NEAR:
            return level, coef, hessian
        if np.vecdot((coef - centre) @ scaled, coef - centre).max() > _NEAR:
            break
        around = centre
    return None


def _cross_validate(net: FoldedNet, rule: str, n_rows: float) -> tuple[float, FloatArray]:
    """The chosen level, and each fold's coefficients near it."""
    levels, coefs, fold_losses = [], [], []
    record = record_level = np.inf
    for level, state in net.path():
        levels.append(level)
        coefs.append(state.coef)
        fold_losses.append(state.test_loss)
        loss = fold_losses[-1].sum()
        # One useful coefficient gains about 1/n of the loss; a tenth of that is no progress.
        if not coefs[1:] or loss < record - abs(record) * 0.1 / n_rows:
            record, record_level = loss, level
        turned = loss - record > _CLEAR_RISE * abs(record)
        noise = np.sqrt(abs(record) / n_rows) * (_ABOVE_NOISE if turned else 1.0)
        patience = _PATIENCE_ONCE_TURNED if turned else _PATIENCE
        if level < min(record_level * patience, noise / net.problem.l1_ratio):
            break
    losses = np.sum(fold_losses, axis=1)
    best = int(np.argmax(losses <= losses.min() + 1e-10 * abs(losses.min())))
    if rule == "cv1se":
        shares = net.test.sum(axis=1) / net.test.sum()
        held = shares > 0
        deviations = fold_losses[best][held] / shares[held] - losses[best]
        error = np.sqrt(shares[held] @ deviations**2 / max(held.sum() - 1, 1))
        first = int(np.argmax(losses <= losses[best] + error))
        if first == 0:
            return levels[0], coefs[0]
        excess = (losses[best] + error - losses[first]) / (losses[first - 1] - losses[first])
        return levels[first] * (levels[first - 1] / levels[first]) ** excess, coefs[first]
    if best in (0, len(levels) - 1):
        return levels[best], coefs[best]
    # The vertex of a parabola through three points makes a coarse path as good as a fine one.
    above, below = losses[best - 1] - losses[best], max(losses[best + 1] - losses[best], 0.0)
    shift = 0.5 * (above - below) / (above + below)
    return levels[best] * (levels[best + 1] / levels[best]) ** shift, coefs[best]


def _self_tuned(
    problem: ElasticNet, weights: FloatArray, n_rows: float, rule: str, clusters: Sequence[IntArray]
) -> tuple[Solution, float]:
    """Alternate between the fit and a penalty just above the noise in its score.

    "plugin" gives each column its own loading (Belloni, Chen, Chernozhukov and Hansen 2012).
    "sqrt" shares one, whose fixed point is the square-root lasso (Belloni, Chernozhukov and
    Wang 2011). The constants are those papers' recommendations. Clusters enter the noise as in
    Belloni, Chernozhukov, Hansen and Kozbur (2016).
    """
    penalised = problem.loadings > 0
    risk = 0.1 / np.log(max(n_rows, 3.0)) if rule == "plugin" else 0.05
    quantile = -1.1 * special.ndtri(risk / (2 * penalised.sum())) / np.sqrt(n_rows)
    coef = FoldedNet(problem, weights[None], weights[None]).solve_free()[0]
    index, loadings = problem.matrix.times(coef), np.zeros(coef.size)
    for _ in range(100):
        score = weights * np.sqrt(n_rows) * problem.derivatives(index)[1]
        if rule == "plugin":
            # Centred, as few clusters' totals are mostly signal, which would keep the fit empty.
            noise = sum_variances(problem.matrix, score, clusters, centred=True)
        else:
            noise = np.full(coef.size, score @ score)
            if clusters:
                together, alone = (
                    sum_variances(problem.matrix, score, each, centred=True)[penalised].sum()
                    for each in (clusters, ())
                )
                noise *= together / max(alone, 1e-300)
        previous, loadings = loadings, np.sqrt(np.maximum(noise, 1e-10)) * penalised
        solution = replace(problem, loadings=loadings).solve(weights, quantile, coef)
        coef, index = solution.coef, solution.index
        if np.abs(loadings - previous).max() <= 1e-6 * loadings.max():
            break
    return solution, float(quantile * loadings[penalised].mean())


def _training_weights(weights: FloatArray, folds: Folds) -> FloatArray:
    train = folds.train() * weights
    train /= train.sum(axis=1, keepdims=True)
    return train


def _by_fold(values: FloatArray, folds: Folds) -> FloatArray:
    if folds.count == 1:
        return values.sum(keepdims=True)
    return np.bincount(folds.labels, values, folds.count).astype(float)
