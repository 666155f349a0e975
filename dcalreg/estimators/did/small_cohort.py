"""The effect on a cohort of a few units, too few to fit their adoption or their own trend."""

from dataclasses import replace

import numpy as np

from dcalreg.design.record import Factor
from dcalreg.estimators.ate import average_effects
from dcalreg.estimators.flexible.basis import with_learnt_basis
from dcalreg.estimators.flexible.stacking import initial_predictions
from dcalreg.estimators.output import Fit
from dcalreg.estimators.setting import Setting, Variable
from dcalreg.nuisance.crossfit import Regression


def effect_on_few(setting: Setting, arms: Factor, adoption: Variable, change: Variable) -> Fit:
    """Only the comparison units' trend is fitted. Their weights are calibrated from equal ones."""
    treated, mass = arms.codes == 1, setting.features.mass
    learner = change.learner[:, 0] if isinstance(change.learner, np.ndarray) else change.learner
    name = f"{change.name} | {arms.name}={arms.levels[0]}"
    wanted = [Regression(name, change.values, change.link, ~treated, learner, change.option)]
    checks = setting.checks_specification
    setting = with_learnt_basis(setting, wanted)
    (trend,) = initial_predictions(setting, wanted)
    report = setting.report_fit(trend)

    gap = np.average(change.values - trend.mean, weights=mass * treated)
    chances = np.tile(np.bincount(arms.codes, mass), (mass.size, 1))
    options = replace(setting.options, flexible=frozenset(), check_specification=checks)
    fit = average_effects(
        replace(setting, options=options, learnt=None),
        arms,
        replace(adoption, learner=chances),
        # These are no longer the user's learner, whose checks would need more treated units.
        replace(change, learner=np.column_stack([trend.mean, trend.mean + gap]), option="trend"),
        "att",
    )
    return replace(fit, fits=(report,))
