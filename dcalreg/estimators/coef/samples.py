"""The training, auxiliary and main samples of each rotation, and initial fits on the first."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dcalreg._typing import BoolArray, FloatArray, IntArray
from dcalreg.errors import DataError
from dcalreg.estimators.options import FitOptions
from dcalreg.estimators.setting import Setting
from dcalreg.nuisance.crossfit import Prediction, Regression, fit_lasso, lasso_prediction
from dcalreg.nuisance.features import Features
from dcalreg.nuisance.folds import Folds, Split, draw_folds

_VALIDATION_FOLDS = 5
_LEAST_ROWS = 5
_REMEDY = "Use the default calibration, or more data."


@dataclass(frozen=True)
class Rotation:
    """One assignment of a split's three folds. ``split`` fits once, on the training rows."""

    training: BoolArray
    auxiliary: BoolArray
    main: BoolArray
    split: Split
    blocks: tuple[IntArray, ...]


@dataclass(frozen=True)
class TrainedFit:
    """A fit on one training sample, with its prediction and its index for every row."""

    prediction: Prediction
    index: FloatArray


def draw_rotations(
    setting: Setting, strata: IntArray, places: Sequence[str], n_beside: int = 0
) -> list[Rotation]:
    """Three rotations for each split. Every sample must hold enough of every stratum.

    ``places`` describe the strata in messages. ``n_beside`` counts the unpenalised regressors of a
    linear model, whose fits learn from all strata at once.
    """
    features, options = setting.features, setting.options
    penalised = not features.free.all() and options.penalty != 0
    n_unpenalised = n_beside + (features.n_free if penalised else features.matrix.shape[1])
    whole = Folds.from_labels(np.zeros(features.n_rows, dtype=np.intp))
    rotations = []
    for split in setting.splits.repeats:
        generator = np.random.default_rng(split.seed)
        samples = [split.folds.labels == label for label in range(3)]
        for sample in samples:
            counts = np.bincount(strata[sample], minlength=len(places))
            _check_rows(counts, places, n_unpenalised, pooled=n_beside > 0)
        for turn in range(3):
            training, auxiliary, main = samples[turn:] + samples[:turn]
            validation = None
            if penalised and options.penalty in ("cv", "cv1se"):
                validation = _validation(training, strata, places, setting.splits.blocks, generator)
            seed = int(generator.integers(2**30))
            once = Split(whole, validation, seed)
            rotations.append(Rotation(training, auxiliary, main, once, setting.splits.blocks))
    return rotations


def train(
    setting: Setting, regressions: Sequence[Regression], rotations: Sequence[Rotation]
) -> list[list[TrainedFit]]:
    """For each rotation, the fit of each regression."""
    tasks = [(each, rotation, setting.options) for rotation in rotations for each in regressions]
    done = iter(setting.workers.map(_train, setting.features, tasks, "Initial fits"))
    return [[next(done) for _ in regressions] for _ in rotations]


def over_main_samples(rotations: Sequence[Rotation], parts: Sequence[FloatArray]) -> FloatArray:
    """Join values on the main rows (the last axis), and average them over the repeats."""
    total = np.zeros((*parts[0].shape[:-1], rotations[0].main.size))
    for rotation, part in zip(rotations, parts, strict=True):
        total[..., rotation.main] += part
    return total / (len(rotations) // 3)


def joined_predictions(
    rotations: Sequence[Rotation], trained: Sequence[Sequence[TrainedFit]]
) -> list[Prediction]:
    """Each regression's predictions for the rows when they were the main sample."""
    joined = []
    for fits in zip(*trained, strict=True):
        parts = [fit.prediction for fit in fits]
        means = [part.mean[rotation.main] for part, rotation in zip(parts, rotations, strict=True)]
        whole = replace(parts[0], mean=over_main_samples(rotations, means), beside=None)
        if lassos := [part for part in parts if part.selected is not None]:
            whole = replace(
                whole,
                learner=lassos[0].learner,
                level=float(np.mean([part.level or 0.0 for part in lassos])),
                selected=np.sum(np.array([part.selected for part in lassos]), axis=0) / len(parts),
                converged=all(part.converged for part in lassos),
            )
        joined.append(whole)
    return joined


def _train(
    features: Features, regression: Regression, rotation: Rotation, options: FitOptions
) -> TrainedFit:
    rows = rotation.training if regression.rows is None else rotation.training & regression.rows
    seen = regression.response[rows]
    if np.ptp(seen) == 0:
        mean = np.full(features.n_rows, seen[0])
        return TrainedFit(Prediction(regression, "constant", mean), regression.link.index(mean))
    fit = fit_lasso(
        features, replace(regression, rows=rows), rotation.split, options.penalty, options.l1_ratio
    )
    return TrainedFit(lasso_prediction(regression, [fit], options.l1_ratio), fit.index)


def _check_rows(counts: IntArray, places: Sequence[str], n_unpenalised: int, pooled: bool) -> None:
    for count, place in zip(counts, places, strict=True):
        if count < _LEAST_ROWS:
            raise DataError(
                f"There are too few rows{place} for calibration='coef': one of its three samples "
                f"has {count}, and each needs at least {_LEAST_ROWS}. {_REMEDY}"
            )
    fewest = counts.sum() if pooled else counts.min()
    if fewest <= n_unpenalised:
        raise DataError(
            f"There are too few rows for calibration='coef': an initial fit has {n_unpenalised} "
            f"unpenalised coefficients, but only {fewest} rows in one of the three samples to "
            f"learn them from. {_REMEDY}"
        )


def _validation(
    training: BoolArray,
    strata: IntArray,
    places: Sequence[str],
    all_blocks: Sequence[IntArray],
    generator: np.random.Generator,
) -> Folds:
    """Folds of the training sample. The other rows' labels are never read."""
    blocks = [np.unique(codes[training], return_inverse=True)[1] for codes in all_blocks]
    folds = draw_folds(_VALIDATION_FOLDS, strata[training], blocks, generator)
    for code, place in enumerate(places):
        held = np.bincount(folds.labels[strata[training] == code], minlength=folds.count)
        if held.sum() - held.max() < 2:
            raise DataError(
                f"There are too few clusters{place} for calibration='coef': one of its three "
                f"samples cannot be split again to choose the penalty. {_REMEDY}"
            )
    labels = np.zeros(training.size, dtype=np.intp)
    labels[training] = folds.labels
    return Folds(labels, folds.trains_on)
