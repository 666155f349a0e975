"""The local average treatment effect: the instrument's effect on Y over its effect on T."""

from dataclasses import replace

import numpy as np

from dcalreg.design.record import Factor
from dcalreg.errors import DataError
from dcalreg.estimators.arms.diagnostics import with_evidence
from dcalreg.estimators.arms.experiment import Experiment, initial_regressions
from dcalreg.estimators.arms.noise import noise_of
from dcalreg.estimators.flexible.basis import with_learnt_basis
from dcalreg.estimators.flexible.specification import Arms, with_specification
from dcalreg.estimators.methods import estimate_means
from dcalreg.estimators.output import Estimates, Fit, ReducedForm
from dcalreg.estimators.setting import Setting, Variable


def local_effect(
    setting: Setting, arms: Factor, instrument: Variable, outcome: Variable, treatment: Variable
) -> Fit:
    """Each instrument arm has one set of weights, calibrated for both Y and T (section 4.2)."""
    experiment = Experiment(arms, instrument, (outcome, treatment), ((0, None), (1, None)))
    setting = with_learnt_basis(setting, initial_regressions(experiment))
    fit = estimate_means(setting, experiment)
    without, within = fit.means
    on_outcome, on_treatment = effects = within.means - without.means
    noise = noise_of(setting, experiment, fit)
    influence = noise.influence[1] - noise.influence[0]
    if abs(on_treatment) < 1e-10:
        raise DataError(
            f"The instrument {arms.name!r} has no effect at all on {treatment.name!r}, so there "
            "are no compliers. Check both columns."
        )
    ratio, n_coefficients = on_outcome / on_treatment, noise.n_coefficients
    late = Estimates(
        (treatment.name,),
        np.array([ratio]),
        (influence[0] - ratio * influence[1])[:, None] / on_treatment,
        n_coefficients,
    )
    names = (f"{outcome.name} on {arms.name}", f"{treatment.name} on {arms.name}")
    reduced = Estimates(names, effects, influence.T, n_coefficients)
    result = replace(
        with_evidence(setting, experiment, fit, late, [(1, 0)]),
        representers=np.diff(noise.representers, axis=0).T / on_treatment,
        residuals=noise.residuals[0] - ratio * noise.residuals[1],
        reduced_forms=(ReducedForm(None, (arms.name,), (treatment.name,), reduced),),
    )
    targets = np.diff(noise.targets, axis=0) / on_treatment
    return with_specification(setting, result, without.fitted[0], Arms(arms.codes, targets))
