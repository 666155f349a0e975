"""What an experiment's fit shows besides its estimates: fits, weights, balance and overlap."""

from collections.abc import Sequence

import numpy as np

from dcalreg._typing import FloatArray
from dcalreg.errors import DataError, OverlapWarning
from dcalreg.estimators.arms.arm import Arm
from dcalreg.estimators.arms.experiment import Experiment, ExperimentFit, least_chance
from dcalreg.estimators.imbalance import check_imbalance
from dcalreg.estimators.output import Balance, EffectiveSize, Estimates, Fit
from dcalreg.estimators.setting import Setting
from dcalreg.nuisance.features import CONSTANT

# Overlap is poor if this share of the target rows is trimmed, or weighting keeps less than
# the second share of the information.
_MOST_TRIMMED = 0.02
_LEAST_EFFECTIVE = 0.2
# There is none if this share of the rows outside an arm could not have been in it.
_NO_OVERLAP = 0.98


def with_evidence(
    setting: Setting,
    experiment: Experiment,
    fit: ExperimentFit,
    effects: Estimates,
    comparisons: Sequence[tuple[int, int]],
) -> Fit:
    """``comparisons`` pair the positions, among the wanted means, of an arm and its baseline."""
    chances = {
        experiment.subject(code): chance for code, chance in enumerate(fit.initial.chances) if code
    }
    nuisance = {f"P({subject})": chance for subject, chance in chances.items()}
    for arm, means in zip(fit.arms, fit.means, strict=True):
        for variable, before, after in zip(
            experiment.outcomes, arm.outcomes, means.fitted, strict=True
        ):
            nuisance[f"E[{variable.name} | {arm.subject}]"] = before.mean
            nuisance[f"E[{variable.name} | {arm.subject}] calibrated"] = after
    predictions = [*fit.initial.propensities, *(p for arm in fit.initial.outcomes for p in arm)]
    final = [means.weights for means in fit.means if means.weights is not None]
    sizes = tuple(_size(setting, *pair) for pair in zip(fit.arms, final, strict=False))
    for position, (code, _) in enumerate(experiment.wanted):
        size = sizes[position] if sizes else None
        _check_overlap(setting, fit.arms[position], fit.initial.chances[code], size)
    balance = _balance(setting, experiment, fit, final, comparisons) if final else ()
    if balance:
        codes, outcome, mass = (
            experiment.arms.codes,
            experiment.outcomes[0].values,
            setting.features.mass,
        )
        arm_means = np.bincount(codes, mass * outcome) / np.bincount(codes, mass)
        check_imbalance(setting, [each.after for each in balance], outcome - arm_means[codes])
    return Fit(
        effects,
        nuisance=nuisance,
        weights=_weight_columns(experiment, final, comparisons) if final else {},
        propensity=chances,
        programs=tuple(program for means in fit.means for program in means.programs),
        fits=tuple(setting.report_fit(prediction) for prediction in predictions),
        balance=balance,
        sizes=sizes,
    )


def _weight_columns(
    experiment: Experiment, weights: list[FloatArray], comparisons: Sequence[tuple[int, int]]
) -> dict[str, FloatArray]:
    codes = [code for code, _ in experiment.wanted]
    if len(set(codes)) == len(codes):
        return {"weight": np.sum(weights, axis=0)}
    return {experiment.subject(codes[a]): weights[a] + weights[b] for a, b in comparisons}


def _size(setting: Setting, arm: Arm, weights: FloatArray) -> EffectiveSize:
    total = setting.features.weights * weights
    return EffectiveSize(arm.subject, int(arm.members.sum()), total.sum() ** 2 / (total @ total))


def _balance(
    setting: Setting,
    experiment: Experiment,
    fit: ExperimentFit,
    final: list[FloatArray],
    comparisons: Sequence[tuple[int, int]],
) -> tuple[Balance, ...]:
    """Differences in means, over the pooled standard deviation of the two unweighted arms."""
    matrix, means, variances = setting.features.matrix, [], []
    by_control = setting.features.by_control
    for arm, weights in zip(fit.arms, final, strict=True):
        mass = (
            setting.features.mass
            * arm.members
            * [np.ones(weights.size), arm.inverse_chance, weights]
        )
        mass /= mass.sum(axis=1, keepdims=True)
        means.append(by_control(matrix.transpose_times(mass)))
        variances.append(np.maximum(by_control(matrix.squares(mass[0])) - means[-1][0] ** 2, 0.0))
        _check_support(setting, arm, means[-1][0], variances[-1])
    balance = []
    for a, b in comparisons:
        pooled = (variances[a] + variances[b]) / 2
        differences = (means[a] - means[b]) / np.sqrt(np.where(pooled > CONSTANT, pooled, 1.0))
        balance.append(Balance(experiment.subject(experiment.wanted[a][0]), *differences))
    return tuple(balance)


def _check_overlap(
    setting: Setting, arm: Arm, chance: FloatArray, size: EffectiveSize | None
) -> None:
    if arm.is_target:
        return
    floor, among_target = least_chance(setting, arm.members), chance[arm.target == 1]
    outsiders = chance[(arm.target == 1) & ~arm.members]
    if np.mean(outsiders < floor) > _NO_OVERLAP:
        raise DataError(
            f"The controls determine who has {arm.subject}: its fitted chance is below {floor:.2g} "
            f"in {np.mean(outsiders < floor):.0%} of the other target rows, so they have no "
            "counterparts. Remove the controls that define the treatment or instrument."
        )
    trimmed = np.count_nonzero(among_target < floor)
    thin = False
    if size is not None:
        unweighted = _size(setting, arm, arm.members * 1.0).effective
        thin = size.effective < _LEAST_EFFECTIVE * min(unweighted, among_target.size)
    if trimmed > _MOST_TRIMMED * among_target.size or thin:
        worth = (
            f" Its {size.rows} rows have an effective sample size of {size.effective:.0f}."
            if size
            else ""
        )
        setting.caution(
            f"Poor overlap: the fitted chance of {arm.subject} ranges from "
            f"{among_target.min():.2g} to {among_target.max():.2g}, and is below {floor:.2g} in "
            f"{trimmed} of {among_target.size} target rows.{worth} The estimate leans on the "
            "outcome model. See plot_overlap(), and consider a narrower sample or estimand.",
            OverlapWarning,
            "poor overlap",
        )


def _check_support(setting: Setting, arm: Arm, means: FloatArray, variances: FloatArray) -> None:
    """Warn of controls that never vary in an arm, unless chance alone explains that."""
    stuck = variances <= CONSTANT * np.maximum(means**2, 1.0)
    if arm.is_target or not stuck.any():
        return
    features = setting.features
    target_mass = features.mass * arm.target / (features.mass @ arm.target)
    gap = np.abs(means - features.by_control(features.matrix.transpose_times(target_mass)))
    by_chance = (2 + np.sqrt(2 * np.log(gap.size))) / np.sqrt(arm.members.sum())
    columns = np.flatnonzero(
        stuck & (gap > np.where(features.by_control(features.free * 1.0), 1e-9, by_chance))
    )
    if columns.size:
        names = ", ".join(repr(setting.control_names[column]) for column in columns[:5])
        setting.caution(
            f"No overlap in {columns.size} control(s), such as {names}: they do not vary where "
            f"{arm.subject}, so no weights can balance them. Consider leaving out the rows that "
            "have no counterpart there.",
            OverlapWarning,
            "poor overlap",
            "no overlap",
        )
