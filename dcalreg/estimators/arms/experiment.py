"""A treatment or instrument with a few levels: its initial fits, and the means of its arms."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np

from dcalreg._typing import FloatArray, IntArray
from dcalreg.design.record import Factor
from dcalreg.estimators.arms.arm import Arm, ArmMeans
from dcalreg.estimators.arms.sharing import (
    PooledRegression,
    is_wide,
    kept_span,
    varies_in_every_arm,
)
from dcalreg.estimators.flexible.stacking import initial_predictions
from dcalreg.estimators.options import FitOptions
from dcalreg.estimators.setting import Setting, Variable
from dcalreg.nuisance.crossfit import Prediction, Regression
from dcalreg.nuisance.features import Features
from dcalreg.nuisance.folds import Splits

ArmMethod = Callable[[Features, Arm, FitOptions, Splits], ArmMeans]


@dataclass(frozen=True)
class Experiment:
    """The arms, what assigns rows to them, and the means that are wanted.

    Each of ``wanted`` pairs an arm's code with the code of the target rows, or None for all rows.
    """

    arms: Factor
    assignment: Variable
    outcomes: tuple[Variable, ...]
    wanted: tuple[tuple[int, int | None], ...]

    def subject(self, code: int) -> str:
        return f"{self.arms.name}={self.arms.levels[code]}"


@dataclass(frozen=True)
class InitialFits:
    """Each arm's untrimmed chance, shape (levels, n), and the fits of the outcomes within it."""

    chances: FloatArray
    propensities: tuple[Prediction, ...]
    outcomes: tuple[tuple[Prediction, ...], ...]


@dataclass(frozen=True)
class ExperimentFit:
    """The problem and the answer for each of the wanted means."""

    initial: InitialFits
    arms: tuple[Arm, ...]
    means: tuple[ArmMeans, ...]


def fit_experiment(setting: Setting, experiment: Experiment, method: ArmMethod) -> ExperimentFit:
    features, codes, span = setting.features, experiment.arms.codes, setting.least_squares.span
    initial = initial_fits(
        experiment, initial_predictions(setting, initial_regressions(experiment))
    )
    if setting.least_squares.pools and not setting.least_squares.spans_all:
        span = kept_span(features, [*initial.propensities, *chain(*initial.outcomes)])
    fits = np.array([[fit.mean for fit in outcomes] for outcomes in initial.outcomes])
    observed = np.stack([outcome.values for outcome in experiment.outcomes])
    residuals = observed - _in_own_arm(fits, codes)
    added: FloatArray = np.zeros((*fits.shape[:2], 1))
    if span is not None:
        regression = PooledRegression(span, codes, features.mass)
        shared = np.array([[varies_in_every_arm(values, codes)] for values in observed])
        added = regression.fits(residuals * shared)
        residuals = residuals - _in_own_arm(added, codes)
    effect = _design_effect(setting, codes, initial.chances, residuals[0])
    wide = is_wide(setting)
    arms = tuple(
        replace(arm, pooled=added[code], design_effect=effect, wide=wide)
        for arm, (code, _) in zip(
            wanted_arms(setting, experiment, initial), experiment.wanted, strict=True
        )
    )
    tasks = [(arm, setting.options, setting.splits) for arm in arms]
    means = setting.workers.map(method, features, tasks, "Calibration")
    if span is not None:
        extras = regression.reweightings(arms, np.array([mean.weights for mean in means]))
        for position, (arm, mean) in enumerate(zip(arms, means, strict=True)):
            extra = extras[position] / (features.mass @ arm.target)
            influence = mean.influence + extra * features.weights * residuals * shared
            means[position] = replace(mean, influence=influence, borrowed=extra)
    return ExperimentFit(initial, arms, tuple(means))


def _in_own_arm(by_arm: FloatArray, codes: IntArray) -> FloatArray:
    return np.take_along_axis(by_arm, codes[None, None], axis=0)[0]


def _design_effect(
    setting: Setting, codes: IntArray, chances: FloatArray, residual: FloatArray
) -> float:
    """That of the differences between the arms, in which a shock to a cluster may cancel."""
    features = setting.features
    if not features.clusters or not residual.any():
        return 1.0
    members = codes == np.arange(len(chances))[:, None]
    floors = np.array([[least_chance(setting, arm)] for arm in members])
    weights = members / np.maximum(chances, floors)
    terms = (weights - weights.mean(axis=0)) * features.weights * residual
    return features.design_effect(terms / np.abs(terms).max())


def initial_regressions(experiment: Experiment) -> list[Regression]:
    """The propensity regressions, then each arm's outcome regressions.

    With several levels, each is set against the largest. Those binary logits are together a
    multinomial logit (Begg and Gray 1984), whichever level is the baseline.
    """
    codes, assignment = experiment.arms.codes, experiment.assignment
    levels, reference = range(len(experiment.arms.levels)), _reference(experiment)
    regressions = []
    for code in (code for code in levels if code != reference):
        learner, name = assignment.learner, experiment.subject(code)
        if isinstance(learner, np.ndarray):
            learner = learner[:, code] / np.maximum(
                learner[:, [code, reference]].sum(axis=1), 1e-300
            )
        pair = None
        if len(levels) > 2:
            pair = (codes == code) | (codes == reference)
            name += f" against {experiment.arms.levels[reference]}"
        response = (codes == code).astype(float)
        regressions.append(
            Regression(name, response, assignment.link, pair, learner, assignment.option)
        )
    for code in levels:
        for outcome in experiment.outcomes:
            learner = outcome.learner
            regressions.append(
                Regression(
                    f"{outcome.name} | {experiment.subject(code)}",
                    outcome.values,
                    outcome.link,
                    codes == code,
                    learner[:, code] if isinstance(learner, np.ndarray) else learner,
                    outcome.option,
                    variable=outcome.option,
                )
            )
    return regressions


def initial_fits(experiment: Experiment, predictions: list[Prediction]) -> InitialFits:
    """Sort the predictions of ``initial_regressions`` by their role."""
    n_levels, n_outcomes = len(experiment.arms.levels), len(experiment.outcomes)
    propensities, outcomes = predictions[: n_levels - 1], predictions[n_levels - 1 :]
    if isinstance(experiment.assignment.learner, np.ndarray):
        chances = experiment.assignment.learner.T
    else:
        pairwise = np.clip([prediction.mean for prediction in propensities], 1e-12, 1 - 1e-12)
        odds = np.insert(pairwise / (1 - pairwise), _reference(experiment), 1.0, axis=0)
        chances = odds / odds.sum(axis=0)
    by_arm = [outcomes[code * n_outcomes : (code + 1) * n_outcomes] for code in range(n_levels)]
    return InitialFits(chances, tuple(propensities), tuple(map(tuple, by_arm)))


def wanted_arms(setting: Setting, experiment: Experiment, initial: InitialFits) -> tuple[Arm, ...]:
    codes, everyone = experiment.arms.codes, np.ones(setting.features.n_rows)
    arms = []
    for code, target in experiment.wanted:
        members = codes == code
        chance = np.maximum(initial.chances[code], least_chance(setting, members))
        link, outcomes = experiment.assignment.link, initial.outcomes[code]
        arm = Arm(experiment.subject(code), members, everyone, chance, everyone, link, outcomes)
        if target is not None:
            arm = replace(
                arm,
                target=(codes == target).astype(float),
                target_chance=np.maximum(initial.chances[target], 1e-12),
            )
            if len(experiment.wanted) > 2 and target not in (0, code):
                arm = replace(arm, subject=f"{arm.subject} for {experiment.subject(target)}")
        arms.append(arm)
    return tuple(arms)


def least_chance(setting: Setting, members: np.ndarray) -> float:
    """Where an arm's fitted chance is trimmed: lower for a rare arm, whose chances all are low."""
    return setting.options.tuning.least_chance(float(setting.features.mass @ members))


def _reference(experiment: Experiment) -> int:
    codes = experiment.arms.codes
    if len(experiment.arms.levels) == 2:
        return 0
    sizes = np.bincount(codes)
    # Among equally large arms, the first in the data: a choice that no relabelling changes.
    return int(codes[np.argmax(sizes[codes] == sizes.max())])
