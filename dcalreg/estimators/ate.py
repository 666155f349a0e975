"""Average effects and potential-outcome means: contrasts of the arms' means."""

from dataclasses import replace

import numpy as np

from dcalreg._typing import FloatArray
from dcalreg.design.record import Factor
from dcalreg.estimators.arms.diagnostics import with_evidence
from dcalreg.estimators.arms.experiment import Experiment, ExperimentFit, initial_regressions
from dcalreg.estimators.arms.noise import noise_of
from dcalreg.estimators.flexible.basis import with_learnt_basis
from dcalreg.estimators.flexible.specification import Arms, with_specification
from dcalreg.estimators.methods import estimate_means
from dcalreg.estimators.output import BiasScale, Estimates, Fit
from dcalreg.estimators.setting import Setting, Variable


def average_effects(
    setting: Setting, arms: Factor, treatment: Variable, outcome: Variable, estimand: str
) -> Fit:
    """Each level against the baseline. For "att" the target is the rows with that level."""
    levels = range(1, len(arms.levels))
    targets = {code: {"att": code, "atu": 0}.get(estimand) for code in levels}
    pairs = [((code, targets[code]), (0, targets[code])) for code in levels]
    wanted = tuple(dict.fromkeys(mean for pair in pairs for mean in reversed(pair)))
    comparisons = [(wanted.index(level), wanted.index(baseline)) for level, baseline in pairs]
    experiment = Experiment(arms, treatment, (outcome,), wanted)
    setting = with_learnt_basis(setting, initial_regressions(experiment))
    fit = estimate_means(setting, experiment)
    noise = noise_of(setting, experiment, fit)

    contrasts = np.eye(len(wanted))
    if estimand != "means":
        contrasts = np.array([contrasts[a] - contrasts[b] for a, b in comparisons])
    effects = Estimates(
        effect_names(arms, estimand),
        contrasts @ [means.means[0] for means in fit.means],
        (contrasts @ noise.influence[:, 0]).T,
        noise.n_coefficients,
    )
    result = replace(
        with_evidence(setting, experiment, fit, effects, comparisons),
        bias_scale=_bias_scale(setting, experiment, fit, contrasts, effects),
        representers=(contrasts @ noise.representers).T,
        residuals=noise.residuals[0],
    )
    arms_of_effects = Arms(arms.codes, np.tensordot(contrasts, noise.targets, 1))
    return with_specification(setting, result, fit.means[0].fitted[0], arms_of_effects)


def effect_names(arms: Factor, estimand: str) -> tuple[str, ...]:
    if estimand == "means":
        return tuple(f"{arms.name}[{level}]" for level in arms.levels)
    if len(arms.levels) == 2:
        return (arms.name,)
    return tuple(f"{arms.name}[T.{level}]" for level in arms.levels[1:])


def _bias_scale(
    setting: Setting,
    experiment: Experiment,
    fit: ExperimentFit,
    contrasts: FloatArray,
    effects: Estimates,
) -> BiasScale | None:
    if setting.options.method not in ("dcal", "scal", "aipw"):
        return None
    features = setting.features
    fitted, representers, evaluated = np.zeros(features.n_rows), [], []
    for arm, means in zip(fit.arms, fit.means, strict=True):
        assert means.weights is not None
        share = features.mass @ arm.target
        fitted[arm.members] = means.fitted[0, arm.members]
        representers.append(means.weights / share)
        evaluated.append(arm.target * arm.inverse_chance / share**2)
    riesz = (contrasts @ representers) ** 2
    if setting.options.method != "dcal":
        # Uncalibrated weights need the debiased form of Chernozhukov, Newey and Singh (2022).
        riesz = 2 * contrasts**2 @ evaluated - riesz
    residual = np.broadcast_to((experiment.outcomes[0].values - fitted) ** 2, riesz.shape)

    def mean_of(terms: FloatArray) -> Estimates:
        mean = terms @ features.mass
        return replace(effects, params=mean, influence=(terms.T - mean) * features.weights[:, None])

    return BiasScale(mean_of(residual), mean_of(riesz))
