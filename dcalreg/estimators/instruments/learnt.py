"""A cross-fitted first stage on instruments and controls, as one instrument for each treatment.

The instrument is what the given ones add to the fit, against their means. So it holds no function
of the controls alone, which a flexible learner could otherwise pass off as an instrument.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from dcalreg._typing import FloatArray
from dcalreg.design.messages import listing
from dcalreg.design.record import Instruments
from dcalreg.errors import DataError, WeakInstrumentWarning
from dcalreg.estimators.instruments.projection import Controls
from dcalreg.estimators.least_squares import LARGEST_DENSE_COPY, residual_features
from dcalreg.estimators.linear.system import LinearSystem
from dcalreg.estimators.output import FitReport
from dcalreg.estimators.setting import Setting, Variable
from dcalreg.nuisance.crossfit import LassoFit, Regression, fit_lasso, lasso_prediction
from dcalreg.nuisance.features import Features
from dcalreg.nuisance.flexible.boosting import boost
from dcalreg.nuisance.folds import Split, consecutive_folds, draw_folds
from dcalreg.nuisance.lasso import PenaltyRule
from dcalreg.nuisance.learners import predict_fold, prepare_learner
from dcalreg.nuisance.links import IDENTITY
from dcalreg.solvers.matrix import SparseMatrix, side_by_side

_FOLDS = 5
_SMALL = 2**20
_UNITS_IN_ALL_REPEATS = 1000
_MOST_REPEATS = 5
# In standard errors of the held-out loss. It is about what an F of 10 would gain.
_CLEAR_GAIN = 1.5


@dataclass(frozen=True)
class LearntInstrument:
    """One treatment's instrument, and about how many coefficients went into it."""

    values: FloatArray
    n_terms: float
    report: FitReport


def learn_instrument(
    setting: Setting, system: LinearSystem, treatment: Variable, given: Instruments
) -> LearntInstrument:
    """The system's regressors are the exogenous treatments, if there are any."""
    features, splits = setting.features, _splits(setting)
    m, p = len(given.names), len(setting.control_names)
    level, selected, kept, n_terms = None, None, None, float(m)
    if hasattr(treatment.learner, "fit"):
        values, fitted = _outside(setting, system, treatment, given, splits)
        kind = type(treatment.learner).__name__
    else:
        own = Features.standardise(given.values, np.zeros(m, dtype=bool), features.weights)
        values, fitted, shares, level = _lasso(setting, system, treatment, own, splits)
        kind, selected, shares = "lasso", shares[:p], shares[p:]
        order = np.argsort(-shares, kind="stable")[: np.count_nonzero(shares)]
        kept = {given.names[j]: float(shares[j]) for j in order}
        if shares.max() >= 0.5:
            # A search costs more than the terms that it keeps.
            n_terms = shares.sum() * (1 + np.log(m / shares.sum()))
        if treatment.option in setting.options.flexible:
            added, change = _boosted(setting, treatment, fitted, own, splits)
            if change.any():
                values, fitted = values + change, fitted + added
                kind, n_terms = "lasso and boosting", m
    if np.ptp(values) <= 1e-9 * np.ptp(treatment.values):
        raise DataError(
            f"The first stage of {treatment.name!r} kept none of the {m:,} instruments, so there "
            "is no estimate. They may be irrelevant, or each vary only within one cluster or small "
            "absorbed group, which the folds keep whole. For judges, use iv_method='jive'."
        )
    loss = IDENTITY.score(fitted, treatment.values, features.weights)
    name = f"first stage of {treatment.name}"
    report = FitReport(name, kind, IDENTITY.metric, loss, level, selected, instruments=kept)
    if kept is not None:
        _say_kept(setting, treatment.name, report, m, splits[0].folds.count)
    return LearntInstrument(values, n_terms, report)


def _splits(setting: Setting) -> list[Split]:
    """The fit's own, unless few controls have let it hold nothing out."""
    repeats, n, options = setting.splits.repeats, setting.features.n_rows, setting.options
    if repeats[0].folds.count > 1:
        return list(repeats)
    generator, blocks = np.random.default_rng(options.seed), setting.splits.blocks
    count = options.n_rep or int(np.clip(round(_UNITS_IN_ALL_REPEATS / n), 1, _MOST_REPEATS))
    drawn = [
        consecutive_folds(_FOLDS, n, repeat * n // (_FOLDS * count))
        if options.cov_type == "HAC"
        else draw_folds(_FOLDS, np.zeros(n, dtype=np.int8), blocks, generator)
        for repeat in range(count)
    ]
    if min(folds.train().sum(axis=1).min() for folds in drawn) <= setting.features.n_free + 1:
        raise DataError("There are too few rows or clusters to cross-fit the first stage.")
    return [Split(folds, None, 0) for folds in drawn]


def _lasso(
    setting: Setting, system: LinearSystem, treatment: Variable, own: Features, splits: list[Split]
) -> tuple[FloatArray, FloatArray, FloatArray, float]:
    """The instrument, the fit, how often each control and instrument was kept, and the penalty."""
    features, options, fitted = setting.features, setting.options, setting.least_squares
    (n, width), p = features.matrix.shape, features.unit.size
    if fitted.within is not None or fitted.n_removed:
        own = _within(setting, own)
    own = own.take_columns(np.arange(1, own.control.size))
    own = replace(own, control=own.control + p)
    marks = ("unit", "free", "local", "control", "derived", "rounding")
    both = replace(
        features,
        matrix=side_by_side([features.matrix, own.matrix]),
        **{name: np.r_[getattr(features, name), getattr(own, name)] for name in marks},
    )
    beside = None
    if system.regressors:
        exogenous = system.regressor_values
        beside = (exogenous - exogenous.mean(axis=1)[:, None]) / exogenous.std(axis=1)[:, None]
    regression = Regression(treatment.name, treatment.values, IDENTITY, beside=beside)

    def run(rule: PenaltyRule, refit: bool) -> tuple[list[LassoFit], FloatArray]:
        tasks = [(regression, split, rule, options.l1_ratio, refit) for split in splits]
        fits = setting.workers.map(fit_lasso, both, tasks, "First stage")
        return fits, lasso_prediction(regression, fits, options.l1_ratio).total

    if options.default_penalty and options.l1_ratio == 1:
        # The plug-in post-lasso keeps no noise, but misses instruments that each matter a little.
        (fits, means), other = run("plugin", True), run("cv", options.post_lasso)
        gains = features.mass * (
            (treatment.values - means) ** 2 - (treatment.values - other[1]) ** 2
        )
        if gains.sum() > _CLEAR_GAIN * np.sqrt(gains @ gains * features.design_effect(gains[None])):
            fits, means = other
    else:
        fits, means = run(options.penalty, options.post_lasso)
    values = np.zeros(n)
    for split, fit in zip(splits, fits, strict=True):
        rest = 0.0 if beside is None else (fit.beside * beside).sum(axis=0)
        for coef, train, test in zip(
            fit.coef, split.folds.train(), split.folds.test(), strict=True
        ):
            slopes = coef[width:].copy()
            if not slopes.any():
                # The best single instrument, so that there is still a valid Anderson-Rubin set.
                left = (treatment.values - both.matrix.times(coef) - rest) * features.mass * train
                moments = own.matrix.transpose_times(left)
                best = np.argmax(np.abs(moments))
                slopes[best] = moments[best] / (features.mass @ train)
            values[test] += own.matrix.times(slopes)[test] / len(splits)
    shares = np.concatenate([fit.kept for fit in fits]).mean(axis=0)
    return values, means, shares, float(np.mean([fit.level for fit in fits]))


def _within(setting: Setting, own: Features) -> Features:
    """The instruments without the fixed effects. Dummies spread only over their own groups."""
    n, m = own.matrix.shape
    if not isinstance(own.matrix, SparseMatrix) or n * m <= _SMALL:
        return residual_features(own, setting.least_squares)
    controls = Controls.of(setting, setting.features.free, np.empty((0, n)), needed=True)
    thin, dense, root = controls.basis.thin, controls.basis.dense, controls.root
    stored = own.matrix.stored.multiply(root).tocsc()
    along = (thin.T @ stored).tocsr()
    if np.diff(along.indptr)[thin.indices].sum() > LARGEST_DENSE_COPY // 2:
        raise DataError(
            f"Absorbing fixed effects would make these {m - 1:,} sparse instruments dense for the "
            "lasso. Use iv_method='jive', which keeps them sparse."
        )
    left = (stored - thin @ along).multiply(1 / root).tocsc()
    matrix = SparseMatrix(left, dense / root, -(stored.T @ dense))
    spread = np.sqrt(matrix.squares(own.mass))
    return replace(own, matrix=matrix.scale_columns(1 / np.where(spread > 1e-5, spread, np.inf)))


def _outside(
    setting: Setting,
    system: LinearSystem,
    treatment: Variable,
    given: Instruments,
    splits: list[Split],
) -> tuple[FloatArray, FloatArray]:
    """A learner predicts each row twice: with its own instruments, and with their means."""
    controls, n = setting.controls, setting.features.n_rows
    known = [controls.raw(np.arange(n)), *(v.values[:, None] for v in system.regressors)]
    means = np.tile(controls.mass @ given.values, (n, 1))
    if any(sparse.issparse(each) for each in (known[0], given.values)):
        table = sparse.block_array(
            [[*map(sparse.csc_array, (*known, z))] for z in (given.values, means)], format="csc"
        )
    else:
        table = np.asfortranarray(np.block([[*known, given.values], [*known, means]]))
    twice = Features.standardise(
        table, np.zeros(table.shape[1], bool), np.tile(controls.weights, 2)
    )
    twice = replace(twice, clusters=tuple(np.tile(codes, 2) for codes in setting.features.clusters))
    names = (*setting.control_names, *(v.name for v in system.regressors), *given.names)
    response = np.tile(treatment.values, 2)
    learner = prepare_learner(
        treatment.learner,
        treatment.option,
        response,
        twice,
        names if setting.options.named_columns else None,
    )
    tasks = [
        (learner, response, np.flatnonzero(train), np.flatnonzero(np.tile(test, 2)), seed)
        for split in splits
        for seed, (train, test) in enumerate(
            zip(split.folds.train(), split.folds.test(), strict=True), split.seed
        )
    ]
    total = np.zeros(2 * n)
    for task, predicted in zip(
        tasks, setting.workers.map(predict_fold, twice, tasks, "First stage"), strict=True
    ):
        total[task[3]] += predicted / len(splits)
    if not np.isfinite(total).all():
        raise DataError(f"{treatment.option} gave predictions that are not finite. Check it.")
    return total[:n] - total[n:], total[:n]


def _boosted(
    setting: Setting, treatment: Variable, fitted: FloatArray, own: Features, splits: list[Split]
) -> tuple[FloatArray, FloatArray]:
    """What trees add to the lasso's fit, and how much of that is due to the instruments."""
    matrices = setting.controls.matrix, own.matrix
    if own.n_rows * sum(matrix.shape[1] for matrix in matrices) > LARGEST_DENSE_COPY // 4:
        raise DataError('The instruments and controls are too many for "auto". Leave it out.')
    known, instruments = (matrix.to_array()[:, 1:] for matrix in matrices)
    scenarios = [np.hstack([known, each]) for each in (instruments, np.zeros_like(instruments))]
    left = treatment.values - fitted
    unit = float(np.abs(left).max()) or 1.0
    start, weights = np.zeros_like(left), setting.features.weights
    added = unit * boost(
        scenarios[0], left / unit, start, weights, "identity", splits[0].folds, scenarios
    )
    return added[0], added[0] - added[1]


def _say_kept(setting: Setting, name: str, report: FitReport, m: int, n_folds: int) -> None:
    kept = report.mostly_kept
    said = (
        f"The first stage of {name!r} kept {len(kept) or 'none'} of the {m:,} instruments in most "
        f"of its {n_folds} folds"
    )
    if report.kept_none:
        setting.caution(
            f"{said}. A fold without any took its best single one, so the estimate may mean "
            "nothing. Report weak_iv_conf_set(), or if many instruments matter a little use "
            "iv_method='jive'.",
            WeakInstrumentWarning,
            f"no instrument was kept for {name}",
        )
    else:
        setting.notes.append(
            f"{said}: {listing(kept, 8)}. See selected." if kept else f"{said}, but trees use some."
        )
