"""From the options to the random splits of one fit."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from dcalreg._typing import IntArray
from dcalreg.design import Design, Factor, align_rows
from dcalreg.design.limits import memory_limit
from dcalreg.errors import DataError, OptionError
from dcalreg.estimators.options import FitOptions
from dcalreg.inference.fixed_effects import is_nested, linked_groups
from dcalreg.nuisance.features import Features
from dcalreg.nuisance.folds import Folds, Split, Splits, consecutive_folds, draw_folds

_FOLDS = 5
_VALIDATION_FOLDS = 10
# Splitting noise fades as the rows or clusters grow, and so does the need to average it away.
_UNITS_IN_ALL_REPEATS = 1000
_MOST_REPEATS = 10
# Repeats for the sake of few clusters stop at this many entries of the design, over all folds.
_ENTRIES_IN_ALL_REPEATS = 10**8
# Up to this many clusters are left out one at a time, which no seed affects, if that is cheap.
_ONE_AT_A_TIME = 30
_ROWS_IN_ALL_FOLDS = 10**6
# Rows of a smaller fixed-effect group give each other away once its mean is removed.
_SMALL_GROUP = 50

Block = tuple[str, IntArray]


@dataclass(frozen=True)
class SplitPlan:
    """How to split the rows of one fit.

    Attributes
    ----------
    labels
        The user's own folds, shape (n, n_rep).
    blocks
        The groups that folds keep whole, each with its name.
    spread
        Groups whose rows go to different folds, so that every fit sees every group.
    unsplit
        Whether the controls are so few that nothing is gained by holding rows out.
    """

    n_folds: int
    n_rep: int
    labels: IntArray | None
    blocks: tuple[Block, ...] = ()
    spread: IntArray | None = None
    unsplit: bool = False


def plan_splits(
    design: Design, clusters: tuple[Factor, ...], options: FitOptions, penalised: bool, lasso: bool
) -> SplitPlan:
    """What the options alone say. ``lasso`` is whether any initial fit is left to the lasso."""
    if options.folds is not None:
        labels = _given_labels(design, clusters, options)
        return SplitPlan(int(labels.max()) + 1, labels.shape[1], labels)
    n_folds = options.n_folds or (_FOLDS if options.trains_learners or (penalised and lasso) else 1)
    plan = SplitPlan(int(n_folds), options.n_rep or 1, None)
    # A fit holds a few arrays with an entry for each row in each fold, and in each repeat.
    size = 64 * design.outcome.size * (min(plan.n_folds, design.outcome.size) + plan.n_rep)
    if size > memory_limit():
        raise OptionError(
            f"n_folds={plan.n_folds} and n_rep={plan.n_rep} would take about {size / 1e9:,.0f} GB "
            f"on {design.outcome.size:,} rows. Use fewer."
        )
    return plan


def choose_blocks(clusters: list[Block], absorbed: list[Block], n_folds: int) -> tuple[Block, ...]:
    """The clusters, widened or crossed so that small fixed-effect groups stay whole too."""
    blocks, least = list(clusters), 2 * max(n_folds, _FOLDS)
    for name, codes in sorted(absorbed, key=lambda factor: -factor[1].max()):
        if codes.max() + 1 < max(codes.size / _SMALL_GROUP, least):
            break
        if any(is_nested(codes, block) for _, block in blocks):
            continue
        for place, (other, block) in enumerate(blocks):
            linked = linked_groups(block, codes)
            if np.bincount(linked).max() * least <= linked.size:
                blocks[place] = (f"{other} and {name}", linked)
                break
        else:
            # Without clusters, only the finest fixed effect is worth the cost of a grid of folds.
            if not blocks or (clusters and len(blocks) < 2):
                blocks.append((name, codes))
    return tuple(blocks)


def with_repeats(plan: SplitPlan, options: FitOptions, features: Features) -> SplitPlan:
    """The default number of repeats for a cross-fitted lasso."""
    by_default = options.n_rep is None and plan.labels is None and options.cov_type != "HAC"
    if not by_default or plan.n_folds == 1 or options.trains_learners:
        return plan
    if options.rotates:
        return plan
    n, p = features.matrix.shape
    sizes = [np.bincount(codes).astype(float) for _, codes in plan.blocks if features.clusters]
    units = min((n**2 / (each @ each) for each in sizes), default=n)
    affordable = _ENTRIES_IN_ALL_REPEATS / (n * p * plan.n_folds ** max(len(plan.blocks), 1))
    if len(plan.blocks) > 1:
        affordable = min(affordable, _MOST_REPEATS / plan.n_folds)
    wanted = max(_UNITS_IN_ALL_REPEATS / n, min(_UNITS_IN_ALL_REPEATS / units, affordable))
    return replace(plan, n_rep=int(np.clip(round(wanted), 1, _MOST_REPEATS)))


def draw_splits(
    plan: SplitPlan, options: FitOptions, n_rows: int, arms: Factor | None, penalised: bool
) -> Splits:
    """Draw the folds and halves."""
    generator = np.random.default_rng(options.seed)
    strata = np.zeros(n_rows, dtype=np.int8) if arms is None else arms.codes
    blocks = tuple(codes for _, codes in plan.blocks)
    validates = penalised and options.penalty in ("cv", "cv1se")
    checked = replace(plan, n_folds=_FOLDS) if plan.unsplit else plan
    _check_enough(checked, strata, arms, max(checked.n_folds, 3 if validates else 2))

    def draw(count: int, repeat: int) -> Folds:
        if options.cov_type == "HAC":
            return consecutive_folds(count, n_rows, repeat * n_rows // (count * plan.n_rep))
        return draw_folds(count, strata, blocks, generator, plan.spread)

    splits, halvings = [], []
    for repeat in range(plan.n_rep):
        given = plan.labels
        folds = draw(plan.n_folds, repeat) if given is None else Folds.from_labels(given[:, repeat])
        validation = None
        if plan.n_folds == 1 and (validates or options.flexible):
            validation = draw(_validation_folds(plan, n_rows), repeat)
        _check_training(validation or folds, strata, arms, plan.n_folds)
        splits.append(Split(folds, validation, int(generator.integers(2**30))))
    if (penalised or options.learners) and options.method in ("dcal", "scal"):
        n_halvings = plan.n_rep * options.tuning.outcome_splits
        halvings = [
            splits[0].folds if plan.unsplit else draw(2, each) for each in range(n_halvings)
        ]
    return Splits(tuple(splits), tuple(halvings), blocks)


def _validation_folds(plan: SplitPlan, n_rows: int) -> int:
    if len(plan.blocks) > 1:
        return _FOLDS
    if not plan.unsplit:
        return _VALIDATION_FOLDS
    count = int(plan.blocks[0][1].max()) + 1 if plan.blocks else n_rows
    if count <= _ONE_AT_A_TIME and count * n_rows <= _ROWS_IN_ALL_FOLDS:
        return count
    return _FOLDS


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


def _check_enough(plan: SplitPlan, strata: IntArray, arms: Factor | None, least: int) -> None:
    for code, where in enumerate(_places(arms)):
        members = strata == code
        counts = {"rows": np.count_nonzero(members)} | {
            f"clusters of {name!r}": np.count_nonzero(np.bincount(codes[members]))
            for name, codes in plan.blocks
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
