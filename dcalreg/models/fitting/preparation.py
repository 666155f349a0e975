"""Decides, from the controls of one fit, what is cross-fitted and what is fitted on all rows."""

from dataclasses import dataclass, replace

import numpy as np

from dcalreg._typing import BoolArray, FloatArray, IntArray
from dcalreg.design import Factor
from dcalreg.estimators.least_squares import LeastSquares, residual_features
from dcalreg.estimators.options import FitOptions
from dcalreg.estimators.setting import Caution
from dcalreg.inference.fixed_effects import count_fixed_effects, is_nested
from dcalreg.models.compatibility import ModelTraits
from dcalreg.models.fitting.splitting import (
    Block,
    SplitPlan,
    choose_blocks,
    draw_splits,
    with_repeats,
)
from dcalreg.nuisance.features import Features
from dcalreg.nuisance.folds import Splits
from dcalreg.nuisance.local_columns import find_local_columns
from dcalreg.nuisance.weak_directions import with_weak_directions
from dcalreg.solvers.folded.compression import is_compressible
from dcalreg.solvers.matrix import DenseMatrix, squared_totals
from dcalreg.solvers.within import Within

# With this many rows, and clusters, for each control, a fit hardly follows its own rows' noise.
_UNITS_PER_CONTROL = 5
# Arms divide the rows among them, but with fewer can still learn what they have in common.
_ROWS_PER_CONTROL_IN_ARMS = 10
# Where sampling depends on the outcome, an arm's fit on all rows is biased by its own heavy rows.
_ROWS_PER_CONTROL_IN_WEIGHTED_ARMS = 100
_ROWS_PER_POOLED_CONTROL = 3
# Up to this many local controls a row, what leaks through them is a like share of the coefficient.
_FEW_LOCAL = 0.01
_LARGEST_DENSE_REST = 2**25


@dataclass(frozen=True)
class Prepared:
    """The features as the fits will see them, and how they will be fitted."""

    features: Features
    least_squares: LeastSquares
    plan: SplitPlan
    splits: Splits
    notes: list[str]
    cautions: list[Caution]


def prepare(
    features: Features,
    variables: FloatArray,
    arms: Factor | None,
    clusters: list[Block],
    absorbed: list[Block],
    plan: SplitPlan,
    options: FitOptions,
    traits: ModelTraits,
    penalised: bool,
) -> Prepared:
    """``variables`` are the outcome and the first few treatments, shape (k, n)."""
    factors = tuple(codes for _, codes in absorbed)
    plan = replace(plan, blocks=choose_blocks(clusters, absorbed, plan.n_folds))
    fitted = LeastSquares(
        features.n_rows - count_fixed_effects(factors, ()),
        factors,
        Within(factors, features.weights) if factors else None,
        n_absorbed=count_fixed_effects(factors, features.clusters),
    )
    notes = []
    if plan.labels is not None and len(plan.blocks) > len(clusters):
        name, codes = plan.blocks[-1]
        if np.unique(codes * plan.n_folds + plan.labels[:, 0]).size > codes.max() + 1:
            notes.append(
                f"The given folds split groups of {name!r}, whose rows share their noise once it "
                "is absorbed. Keep them whole, or the lasso may overfit."
            )

    groupings = [codes for _, codes in plan.blocks]
    given = [] if plan.labels is None else [plan.labels[:, 0]]
    found = traits.local
    if found is None or given or absorbed:
        found = find_local_columns(features.matrix, [*groupings, *given], fitted.n_spare)
    # Least squares on every column needs no help, and the rival methods have no such step.
    is_least_squares = traits.linear and plan.n_folds == 1 and not penalised
    local = found.columns & (_has_least_squares_step(options) and not is_least_squares)
    cautions = []
    if local.any() and (leaky := _given_alone(options, traits)):
        if local.sum() > _FEW_LOCAL * features.n_rows:
            cautions.append(_leak_caution(leaky, int(local.sum())))
        local = np.zeros_like(local)
    features = replace(features, local=local)
    if absorbed:
        features = residual_features(features, fitted)
    n_local = 0
    if local.any():
        notes.append(
            f"{local.sum():,} control(s) vary in only a few rows or clusters, so least squares "
            "fits them on all rows, as it would fixed effects."
        )
        span = features.span_of(_with_intercept(local))
        n_local = span.rank - 1
        fitted = replace(fitted, n_spare=fitted.n_spare - n_local)
        if traits.linear:
            fitted = replace(fitted, local=span)
    if fitted.local is not None and _can_take_out_first(features, options, traits):
        rest = features.take_columns(np.flatnonzero(~local))
        features = residual_features(rest, replace(fitted, within=None))
        fitted = replace(fitted, n_removed=n_local)
    elif any(found.nested) and plan.labels is None:
        name, spread = plan.blocks[found.nested.index(True)]
        plan = replace(plan, blocks=_copies(features, variables[0], name, spread), spread=spread)
        if plan.n_folds > 1 or penalised:
            notes.append(f"Some controls are nested in {name!r}, so the folds split its groups.")

    if penalised and _may_go_unsplit(options):
        rows, clusters_each = _units_per_control(features, fitted, plan)
        enough = _UNITS_PER_CONTROL if traits.linear else _ROWS_PER_CONTROL_IN_ARMS
        if not traits.linear and np.ptp(features.weights) > 0:
            enough = _ROWS_PER_CONTROL_IN_WEIGHTED_ARMS
        if rows >= enough and clusters_each >= _UNITS_PER_CONTROL:
            plan = replace(plan, n_folds=1, unsplit=True)
        pools = not traits.linear and min(rows, clusters_each) >= _ROWS_PER_POOLED_CONTROL
        fitted = replace(fitted, spans_all=plan.unsplit, pools=pools)
    # Repeats depend on the number of columns. Without any, the folds can come first, and the one
    # pass that the weak directions need then gives each fold's Gram matrix too.
    if plan.n_folds > 1:
        features = with_weak_directions(features)
        plan = with_repeats(plan, options, features) if penalised else plan
    splits = draw_splits(plan, options, features.n_rows, arms, penalised)
    arms = None if traits.linear else arms
    if plan.n_folds == 1:
        features = with_weak_directions(_with_fold_grams(features, variables, splits, arms))
    if plan.n_folds > 1 or features.derived[1:].any():
        features = _with_fold_grams(features, variables, splits, arms)
    return Prepared(features, fitted.spanning(features), plan, splits, notes, cautions)


def _with_fold_grams(
    features: Features, variables: FloatArray, splits: Splits, arms: Factor | None
) -> Features:
    """On tall data, the cross-products in each fold and arm, which every Gaussian lasso uses."""
    folds = splits.repeats[0].validation or splits.repeats[0].folds
    cells = folds.labels if arms is None else folds.labels * len(arms.levels) + arms.codes
    matrix, count = features.matrix, int(cells.max()) + 1
    if (
        isinstance(matrix, DenseMatrix)
        and folds.count > 1
        and is_compressible(*matrix.shape, count)
    ):
        return replace(features, matrix=matrix.with_grams(features.mass, cells, variables))
    return features


def _copies(
    features: Features, outcome: FloatArray, name: str, groups: IntArray
) -> tuple[Block, ...]:
    """Rows that repeat one another within a group, which must share a fold even so."""
    mixture = np.random.default_rng(0).random(features.local.size) * ~features.local
    keys = np.column_stack([outcome, features.matrix.times(mixture).round(9)])
    codes = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
    # Rows that also repeat across groups, as discrete data do, are alike by chance.
    repeated = groups.max() < codes.max() < codes.size - 1 and is_nested(codes, groups)
    return ((name, codes),) if repeated else ()


def _with_intercept(columns: BoolArray) -> BoolArray:
    return np.r_[True, columns[1:]]


def _has_least_squares_step(options: FitOptions) -> bool:
    """AIPW on an outside learner's predictions stays exactly that."""
    if options.calibration != "weights":
        return False
    return options.method == "dcal" or (options.method in ("scal", "aipw") and not options.learners)


def _given_alone(options: FitOptions, traits: ModelTraits) -> str | None:
    """The argument, if any, that has a linear model's predictions while the regressors' are fitted.

    Such predictions may hold group effects learnt from each row's neighbours. Least squares on the
    groups would then scale up their residuals, and the coefficient with them.
    """
    given = [name for name, learner in options.learners.items() if not hasattr(learner, "fit")]
    return given[0] if traits.linear and given and traits.learners[-1] not in given else None


def _leak_caution(option: str, n_local: int) -> Caution:
    return Caution(
        f"{option} has predictions, and {n_local:,} controls vary in only a few rows or clusters. "
        "If the predictions learnt those groups' effects out of fold, the estimate may be biased. "
        "Pass the learner itself, or predictions for every variable from the same folds.",
        cause="predictions beside small groups",
    )


def _can_take_out_first(features: Features, options: FitOptions, traits: ModelTraits) -> bool:
    """That suits only linear fits, and makes sparse controls dense."""
    n_entries = features.n_rows * int(np.count_nonzero(~features.local))
    fits_in_memory = isinstance(features.matrix, DenseMatrix) or n_entries <= _LARGEST_DENSE_REST
    return traits.link == "identity" and not options.learners and fits_in_memory


def _may_go_unsplit(options: FitOptions) -> bool:
    """Not if the user has said how to split, or chosen a method that is defined by its splits."""
    said = (options.n_folds, options.folds, options.n_rep)
    return (
        (options.method, options.calibration) == ("dcal", "weights")
        and all(option is None for option in said)
        and options.tuning.outcome_splits == 1
        and not options.learners
    )


def _units_per_control(
    features: Features, fitted: LeastSquares, plan: SplitPlan
) -> tuple[float, float]:
    """Rows and clusters. Among clusters, a control counts by its share of variance between them."""
    counted, clusters_each = ~features.local & ~features.derived, np.inf
    rows_each = fitted.n_spare / counted.sum() if counted.any() else np.inf
    if plan.spread is None and rows_each >= _ROWS_PER_POOLED_CONTROL:
        for codes in features.clusters:
            totals = np.bincount(codes, features.mass)
            between = squared_totals(features.matrix, features.mass / np.sqrt(totals[codes]), codes)
            clusters_each = min(clusters_each, totals.size / max(between[counted].sum(), 1e-9))
    return float(rows_each), float(clusters_each)
