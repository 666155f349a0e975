"""The paper's own estimators: programs 6 and 9 on three samples that take each role in turn."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dcalreg._typing import FloatArray
from dcalreg.calibration.coef.program import calibrate_propensity, calibrate_treatment
from dcalreg.calibration.coef.sample import MainSample
from dcalreg.calibration.operator import Calibrated, worst_of
from dcalreg.calibration.outcome import OutcomeMoments, correct_rows
from dcalreg.calibration.tuning import Tuning
from dcalreg.errors import DataError, OptionError
from dcalreg.estimators.arms.arm import Arm, ArmMeans, mean_influence
from dcalreg.estimators.arms.experiment import (
    Experiment,
    ExperimentFit,
    initial_fits,
    initial_regressions,
    least_chance,
    wanted_arms,
)
from dcalreg.estimators.coef.samples import (
    Rotation,
    TrainedFit,
    draw_rotations,
    joined_predictions,
    over_main_samples,
    train,
)
from dcalreg.estimators.linear.regression import (
    LinearFit,
    check_variation,
    linear_regressions,
)
from dcalreg.estimators.linear.system import LinearSystem
from dcalreg.estimators.options import FitOptions
from dcalreg.estimators.output import ProgramReport
from dcalreg.estimators.setting import Setting, Variable, report_program
from dcalreg.nuisance.features import Features

# The paper's M_pi in the partially linear model: large enough to bind only on a degenerate fit.
_LINEAR_BOUND = 100.0
# A residual can move in every row, so it can balance more tightly than an arm's weights. With
# their tolerance it leaves a bias that the interval misses. A binary one cannot change its sign.
_LINEAR_TOLERANCE = {"identity": 0.5, "logit": 0.75, "probit": 0.75}


@dataclass(frozen=True)
class _Solved:
    """One rotation's programs: number 6 for each outcome, then number 9."""

    corrections: list[Calibrated]
    coef: Calibrated


def rotated_experiment(setting: Setting, experiment: Experiment) -> ExperimentFit:
    """The means of two arms, each with its own calibrated propensity (sections 2 and 4.2)."""
    places = [f" where {experiment.subject(code)}" for code in (0, 1)]
    rotations = draw_rotations(setting, experiment.arms.codes, places)
    trained = train(setting, initial_regressions(experiment), rotations)
    initial = initial_fits(experiment, joined_predictions(rotations, trained))
    arms = wanted_arms(setting, experiment, initial)

    tasks = []
    for rotation, fits in zip(rotations, trained, strict=True):
        own = initial_fits(experiment, [fit.prediction for fit in fits])
        for (code, _), arm in zip(experiment.wanted, arms, strict=True):
            least, others = least_chance(setting, arm.members), least_chance(setting, ~arm.members)
            # The links are symmetric, so this trims the index, and negating it swaps the arms.
            chance = np.clip(own.chances[code], least, 1 - others)
            index = fits[0].index if code else -fits[0].index
            turned = replace(arm, chance=chance, outcomes=own.outcomes[code])
            cap = setting.options.tuning.max_weight or 1 / least
            tasks.append((turned, index, cap, rotation, setting.options))
    solved = setting.workers.map(_calibrate_arm, setting.features, tasks, "Calibration")
    turned_arms = [task[0] for task in tasks]
    means = [
        _arm_means(setting, rotations, turned_arms[k :: len(arms)], solved[k :: len(arms)])
        for k in range(len(arms))
    ]
    return ExperimentFit(initial, arms, tuple(means))


def rotated_linear(setting: Setting, system: LinearSystem) -> LinearFit:
    """The initial coefficient plus the calibrated one-step correction (section 4.1)."""
    features, options = setting.features, setting.options
    (outcome,), (treatment,) = system.outcomes, system.regressors
    if options.tuning.trim != Tuning().trim:
        raise OptionError(
            "Tuning's trim has no part in a DCalPLM fit, which never divides by a chance. Leave "
            "it at its default; max_weight bounds the treatment's fit."
        )
    rotations = _linear_rotations(setting, treatment)
    trained = train(setting, linear_regressions(features, system), rotations)
    predictions = joined_predictions(rotations, trained)
    expected = predictions[1].mean
    check_variation(setting, system, (treatment.values - expected)[None])

    centre, spread = _mean_and_spread(features, treatment.values)
    tasks, starts, outcome_means = [], [], []
    for rotation, (of_outcome, of_treatment) in zip(rotations, trained, strict=True):
        beside, controls_part = of_outcome.prediction.beside, of_outcome.prediction.mean
        start = 0.0 if beside is None else float(beside[0, 0]) / spread
        residual = outcome.values - controls_part - start * (treatment.values - centre)
        mean = controls_part + start * (of_treatment.prediction.mean - centre)
        tasks.append((residual, treatment, of_treatment, rotation, options))
        starts.append(start)
        outcome_means.append(mean[rotation.main])
    solved = setting.workers.map(_calibrate_linear, features, tasks, "Calibration")

    coefficient, parts = 0.0, []
    for (residual, *_), rotation, start, each in zip(tasks, rotations, starts, solved, strict=True):
        mass, instrument = features.mass[rotation.main], each.coef.values
        correction = each.corrections[0].values
        multiplier = instrument / np.average(instrument**2, weights=mass)
        # The outcome's residual, plus the part of the initial coefficient that the step replaces.
        explained = residual[rotation.main] - correction + start * instrument
        coefficient += float(mass @ (multiplier * explained)) / len(setting.splits.repeats)
        parts.append(np.stack([multiplier, explained, correction, instrument]))
    multiplier, explained, correction, instrument = over_main_samples(rotations, parts)
    # With one repeat this ratio is the coefficient. With more, it keeps the influence centred.
    slope = (features.mass @ (multiplier * explained)) / (features.mass @ (multiplier * instrument))
    outcome_mean = over_main_samples(rotations, outcome_means)
    return LinearFit(
        np.array([[coefficient]]),
        multiplier[None],
        (explained - slope * instrument)[None],
        outcome_mean[None],
        correction[None],
        expected[None],
        instrument[None],
        _reports([outcome.name], treatment.name, solved),
        (setting.report_fit(predictions[0], outcome_mean), setting.report_fit(predictions[1])),
    )


def _calibrate_arm(
    features: Features,
    arm: Arm,
    index: FloatArray,
    cap: float,
    rotation: Rotation,
    options: FitOptions,
) -> _Solved:
    weight, main = arm.members / arm.chance, rotation.main
    corrections = [
        _correct(
            features, OutcomeMoments(each, weight, arm.target, arm.weight_slope), rotation, options
        )
        for each in arm.observed - arm.fitted
    ]
    sample = _main_sample(features, moment_factors(features, arm), corrections, rotation)
    solved = calibrate_propensity(
        sample,
        arm.members[main],
        index[main],
        arm.link,
        tolerance=options.tuning.balance_tolerance,
        max_weight=cap,
        trimmed=arm.chance[main],
    )
    return _Solved(corrections, solved)


def moment_factors(features: Features, arm: Arm) -> list[FloatArray]:
    """What multiplies the controls in constraint 9b: each outcome's slope, and for a LATE more."""
    slopes = [each.regression.link.slope_at(each.mean) for each in arm.outcomes]
    if len(slopes) == 1:
        return slopes
    outcome, treatment = arm.outcomes
    taken = treatment.regression.link.rescaled(treatment.mean)
    # Section 4.2's products, in a form that neither Y's origin nor T's labels can change.
    centred = outcome.mean - features.mass @ outcome.regression.response
    return [*slopes, slopes[0] * taken, slopes[0] * (1 - taken), slopes[1] * centred]


def _arm_means(
    setting: Setting, rotations: Sequence[Rotation], arms: Sequence[Arm], solved: Sequence[_Solved]
) -> ArmMeans:
    """Average the rotations' terms. ``arms`` holds one arm, with each rotation's initial fits."""
    features, fits, weights, noises = setting.features, [], [], []
    for rotation, arm, each in zip(rotations, arms, solved, strict=True):
        main = rotation.main
        fits.append(arm.fitted[:, main] + [correction.values for correction in each.corrections])
        weights.append(np.zeros(np.count_nonzero(main)))
        weights[-1][arm.members[main]] = each.coef.values
        noises.append(weights[-1] * (arm.observed[:, main] - fits[-1]))
    fitted, noise = over_main_samples(rotations, fits), over_main_samples(rotations, noises)
    return ArmMeans(
        (fitted + noise) @ features.mass,
        mean_influence(features, arms[0], fitted, noise, setting.options.sample_target),
        fitted,
        over_main_samples(rotations, weights),
        _reports([each.regression.name for each in arms[0].outcomes], arms[0].subject, solved),
    )


def _linear_rotations(setting: Setting, treatment: Variable) -> list[Rotation]:
    values = treatment.values
    strata, places = np.zeros(values.size, dtype=np.intp), [""]
    if treatment.link.name != "identity":
        levels, strata = np.unique(values, return_inverse=True)
        places = [f" where {treatment.name}={level:g}" for level in levels]
    rotations = draw_rotations(setting, strata, places, n_beside=1)
    if any(np.ptp(values[rotation.main]) == 0 for rotation in rotations):
        raise DataError(
            f"{treatment.name!r} varies in too few rows for calibration='coef': it is constant in "
            "one of the three samples. Use the default calibration, or more data."
        )
    return rotations


def _calibrate_linear(
    features: Features,
    residual: FloatArray,
    treatment: Variable,
    fit: TrainedFit,
    rotation: Rotation,
    options: FitOptions,
) -> _Solved:
    ones, slope = np.ones(features.n_rows), treatment.link.slope_at(fit.prediction.mean)
    corrections = [
        _correct(features, OutcomeMoments(residual, ones, ones, slope), rotation, options)
    ]
    centre, spread = _mean_and_spread(features, treatment.values)
    solved = calibrate_treatment(
        _main_sample(features, [ones], corrections, rotation),
        treatment.values[rotation.main],
        fit.index[rotation.main],
        treatment.link,
        tolerance=_LINEAR_TOLERANCE[treatment.link.name] * options.tuning.balance_tolerance,
        bound=options.tuning.max_weight or _LINEAR_BOUND,
        centre=centre,
        spread=spread,
    )
    return _Solved(corrections, solved)


def _correct(
    features: Features, moments: OutcomeMoments, rotation: Rotation, options: FitOptions
) -> Calibrated:
    return correct_rows(
        features,
        moments,
        rotation.main,
        rotation.auxiliary,
        rotation.blocks,
        options.tuning,
        options.solver,
        fixed_tolerance=True,
    )


def _main_sample(
    features: Features,
    factors: Sequence[FloatArray],
    corrections: Sequence[Calibrated],
    rotation: Rotation,
) -> MainSample:
    values = [correction.values for correction in corrections]
    return MainSample.of(
        features, rotation.main, factors, values, rotation.blocks, rotation.split.seed
    )


def _mean_and_spread(features: Features, values: FloatArray) -> tuple[float, float]:
    mean = float(features.mass @ values)
    return mean, float(np.sqrt(features.mass @ (values - mean) ** 2))


def _reports(
    outcomes: Sequence[str], subject: str, solved: Sequence[_Solved]
) -> tuple[ProgramReport, ...]:
    """One report for each program, with the worst of its rotations."""
    nothing = np.empty(0)
    corrections = zip(*(each.corrections for each in solved), strict=True)
    return (
        *(
            report_program("outcome", name, worst_of(each, nothing))
            for name, each in zip(outcomes, corrections, strict=True)
        ),
        report_program("coef", subject, worst_of([each.coef for each in solved], nothing)),
    )
