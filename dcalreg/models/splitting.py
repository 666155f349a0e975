"""From the options to the random splits of one fit."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from dcalreg._typing import IntArray
from dcalreg.design import Design, Factor, align_rows
from dcalreg.errors import DataError, OptionError
from dcalreg.estimators.options import FitOptions
from dcalreg.nuisance.folds import Folds, Split, Splits, draw_folds

_FOLDS = 5
_VALIDATION_FOLDS = 10
# Splitting noise fades as the rows grow, and so does the need to average it away.
_ROWS_IN_ALL_REPEATS = 1000
_MOST_REPEATS = 10
# Rows of a smaller fixed-effect group give each other away once its mean is removed.
_SMALL_GROUP = 50


@dataclass(frozen=True)
class SplitPlan:
    """How many folds and repeats there are, and the user's own fold labels, shape (n, n_rep)."""

    n_folds: int
    n_rep: int
    labels: IntArray | None
    blocks: tuple[Factor, ...]


def plan_splits(
    design: Design, clusters: tuple[Factor, ...], options: FitOptions, penalised: bool, lasso: bool
) -> SplitPlan:
    """``lasso`` says whether any initial fit is left to the lasso."""
    n = design.outcome.size
    blocks = clusters
    if not clusters and design.absorbed:
        finest = max(design.absorbed, key=lambda factor: len(factor.levels))
        if len(finest.levels) >= max(n / _SMALL_GROUP, 2 * (options.n_folds or _FOLDS)):
            blocks = (finest,)
    if options.folds is not None:
        labels = _given_labels(design, clusters, options)
        return SplitPlan(int(labels.max()) + 1, labels.shape[1], labels, blocks)
    trained = options.trains_learners
    n_folds = options.n_folds or (_FOLDS if trained or (penalised and lasso) else 1)
    if options.calibration == "coef":
        n_folds = 3
    n_rep = 1
    if penalised and n_folds > 1 and not trained and options.calibration == "weights":
        rows = n / (len(design.groups.levels) if design.groups else 1)
        n_rep = int(np.clip(round(_ROWS_IN_ALL_REPEATS / rows), 1, _MOST_REPEATS))
    return SplitPlan(int(n_folds), int(options.n_rep or n_rep), None, blocks)


def draw_splits(
    plan: SplitPlan, options: FitOptions, rows: IntArray, arms: Factor | None, penalised: bool
) -> Splits:
    """Draw the folds and halves for some rows; ``arms`` covers those rows alone."""
    generator = np.random.default_rng(options.seed)
    strata = np.zeros(rows.size, dtype=np.int8) if arms is None else arms.codes
    blocks = tuple(np.unique(block.codes[rows], return_inverse=True)[1] for block in plan.blocks)
    validates = penalised and options.penalty in ("cv", "cv1se")
    _check_enough(plan, strata, arms, blocks, max(plan.n_folds, 3 if validates else 2))
    splits, halvings = [], []
    for repeat in range(plan.n_rep):
        if plan.labels is None:
            folds = draw_folds(plan.n_folds, strata, blocks, generator)
        else:
            folds = Folds.from_labels(plan.labels[rows, repeat])
        validation = None
        if plan.n_folds == 1 and validates:
            count = _VALIDATION_FOLDS if len(blocks) < 2 else _FOLDS
            validation = draw_folds(count, strata, blocks, generator)
        _check_training(validation or folds, strata, arms, plan.n_folds)
        splits.append(Split(folds, validation, int(generator.integers(2**30))))
    if (penalised or options.learners) and options.method in ("dcal", "scal"):
        n_halvings = plan.n_rep * options.tuning.outcome_splits
        halvings = [draw_folds(2, strata, blocks, generator) for _ in range(n_halvings)]
    return Splits(tuple(splits), tuple(halvings), blocks)


def _given_labels(design: Design, clusters: tuple[Factor, ...], options: FitOptions) -> IntArray:
    if isinstance(options.folds, str | int) or hasattr(options.folds, "split"):
        raise OptionError(
            "folds must be an array with each row's fold, or a column of them for each repeat. "
            "For a number of folds, use n_folds."
        )
    given = align_rows(design, options.folds, "folds").reshape(design.outcome.size, -1)
    labels = np.column_stack([pd.factorize(column)[0] for column in given.T])
    if options.n_rep not in (None, labels.shape[1]):
        raise OptionError(
            f"n_rep is {options.n_rep}, but folds has {labels.shape[1]} column(s). Give a column "
            "for each repeat, and leave out n_rep."
        )
    if labels.max(axis=0).min() == 0:
        raise OptionError("folds has a single fold. To fit on all rows, pass n_folds=1.")
    if len(clusters) > 1:
        raise OptionError("folds cannot keep two-way clusters whole. Use n_folds.")
    for cluster in clusters:
        home = np.empty((len(cluster.levels), labels.shape[1]), dtype=labels.dtype)
        home[cluster.codes] = labels
        if (home[cluster.codes] != labels).any():
            raise OptionError(
                f"folds splits some clusters of {cluster.name!r}, so the fits would see the rows "
                "they predict. Give all rows of a cluster the same fold."
            )
    return labels


def _check_enough(
    plan: SplitPlan, strata: IntArray, arms: Factor | None, blocks: tuple[IntArray, ...], least: int
) -> None:
    for code, where in enumerate(_places(arms)):
        members = strata == code
        counts = {"rows": np.count_nonzero(members)} | {
            f"clusters of {factor.name!r}": np.count_nonzero(np.bincount(codes[members]))
            for factor, codes in zip(plan.blocks, blocks, strict=True)
        }
        for unit, count in counts.items():
            if count < least:
                remedy = f"Pass n_folds={count}, or use" if count >= 3 else "Use"
                folds = f"{plan.n_folds} folds need" if plan.n_folds > 1 else "the fit needs"
                raise DataError(
                    f"There are too few {unit}{where}: {count}, and {folds} at least {least}. "
                    f"{remedy} more data."
                )


def _check_training(folds: Folds, strata: IntArray, arms: Factor | None, n_folds: int) -> None:
    for code, where in enumerate(_places(arms)):
        fewest = (
            folds.trains_on @ np.bincount(folds.labels[strata == code], minlength=folds.count)
        ).min()
        if fewest < 2:
            raise DataError(
                f"There are too few rows{where} for {n_folds} folds: one fold would learn from "
                f"{fewest}. Use other folds, or more data."
            )


def _places(arms: Factor | None) -> list[str]:
    return [""] if arms is None else [f" where {arms.name}={level}" for level in arms.levels]
