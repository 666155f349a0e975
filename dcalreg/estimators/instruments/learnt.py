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
_UNITS_IN_ALL_REPEATS = 1000
_MOST_REPEATS = 5
# In standard errors of the held-out loss. It is about what an F of 10 would gain.
_CLEAR_GAIN = 1.5


@dataclass(frozen=True)
class Learnt:
    """One treatment's instrument, and about how many coefficients went into it."""

    values: FloatArray
    n_terms: float
    report: FitReport


def learn_instruments(setting: Setting, system: LinearSystem, given: Instruments) -> list[Learnt]:
    """The system has the outcome and endogenous treatments, and any exogenous regressors."""
    features, options, splits = setting.features, setting.options, _splits(setting)
    m, p = len(given.names), len(setting.control_names)
    own = Features.standardise(given.values, np.zeros(m, dtype=bool), features.weights)
    found = []
    for treatment in system.outcomes[1:]:
        if not hasattr(treatment.learner, "fit"):
            values, fitted, shares, level = _lasso(setting, system, treatment, own, splits)
            # A search costs more than the terms it keeps. What few folds keep may be all noise.
            count = float(shares[p:].sum()) if shares[p:].max() >= 0.5 else m
            kind, n_terms = "lasso", count * (1 + np.log(m / count))
        else:
            values, fitted = _outside(setting, system, treatment, given, splits)
            kind, n_terms, shares, level = type(treatment.learner).__name__, m, None, None
        is_flexible = kind != "lasso"
        if treatment.option in options.flexible:
            added, change = _boosted(setting, treatment, fitted, own, splits)
            if is_flexible := bool(change.any()):
                values, fitted, kind, n_terms = (
                    values + change,
                    fitted + added,
                    "lasso and boosting",
                    m,
                )
        if np.ptp(values) <= 1e-9 * np.ptp(treatment.values):
            raise DataError(
                f"The first stage of {treatment.name!r} uses none of the {m:,} instruments, so "
                "there is no estimate. They may be irrelevant, or the controls may reproduce them."
            )
        kept = None
        if shares is not None:
            order = np.argsort(-shares[p:], kind="stable")[: np.count_nonzero(shares[p:])]
            kept = {given.names[j]: float(shares[p + j]) for j in order}
            _say_kept(setting, treatment.name, kept, m, splits, is_flexible)
        loss = IDENTITY.score(fitted, treatment.values, features.weights)
        name, selected = f"first stage of {treatment.name}", None if shares is None else shares[:p]
        report = FitReport(name, kind, IDENTITY.metric, loss, level, selected, instruments=kept)
        found.append(Learnt(values, n_terms, report))
    return found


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
        if isinstance(own.matrix, SparseMatrix) and n * own.unit.size > LARGEST_DENSE_COPY:
            raise DataError(
                f"Absorbing fixed effects would make these {own.unit.size:,} sparse instruments "
                "dense for the lasso. Use iv_method='jive', which keeps them sparse."
            )
        own = residual_features(own, fitted)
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


def _say_kept(
    setting: Setting,
    name: str,
    kept: dict[str, float],
    m: int,
    splits: list[Split],
    is_flexible: bool,
) -> None:
    mostly = [instrument for instrument, share in kept.items() if share >= 0.5]
    folds = f"most of its {splits[0].folds.count} folds"
    if mostly:
        setting.notes.append(
            f"The first stage of {name!r} kept {len(mostly):,} of the {m:,} instruments in "
            f"{folds}: {listing(mostly, 8)}. See selected."
        )
    elif not is_flexible:
        setting.caution(
            f"The first stage of {name!r} kept none of the {m:,} instruments in {folds}. A fold "
            "without any took its best single one, so the estimate may mean nothing. Report "
            "weak_iv_conf_set(), or if many instruments matter a little use iv_method='jive'.",
            WeakInstrumentWarning,
            f"no instrument was kept for {name}",
        )
