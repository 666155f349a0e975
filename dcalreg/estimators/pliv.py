"""Instrumental variables in the partially linear model, which extends the paper.

As for the LATE, the instruments' effects on the outcome and on the treatments are each calibrated.
Two-stage least squares then combines them.
"""

from dataclasses import replace

import numpy as np

from dcalreg.errors import DataError
from dcalreg.estimators.flexible.specification import with_specification
from dcalreg.estimators.linear.regression import solve_moments, with_linear_basis
from dcalreg.estimators.linear.system import LinearSystem
from dcalreg.estimators.methods import estimate_linear
from dcalreg.estimators.output import Fit, ReducedForm
from dcalreg.estimators.plm import linear_estimates, with_linear_evidence
from dcalreg.estimators.setting import Setting


def instrumented_linear(setting: Setting, system: LinearSystem, treatments: tuple[str, ...]) -> Fit:
    """The system regresses Y, then the endogenous treatments, on the instruments.

    Any other of ``treatments`` is among the instruments, and so is its own first stage.
    """
    setting = with_linear_basis(setting, system)
    fit = estimate_linear(setting, system)
    features = setting.features
    instruments = tuple(instrument.name for instrument in system.regressors)
    known = [outcome.name for outcome in system.outcomes[1:]] + list(instruments)
    order = [0] + [1 + known.index(name) for name in treatments]
    coefficients = np.vstack([fit.coefficients, np.eye(len(instruments))])[order]
    residuals = np.vstack([fit.residuals, np.zeros_like(fit.instruments)])[order]
    names = tuple(
        f"{v} on {z}" for v in (system.outcomes[0].name, *treatments) for z in instruments
    )
    reduced = linear_estimates(setting, names, coefficients.ravel(), fit.multipliers, residuals)

    # What each variable has left after the controls alone: Y first, then the treatments.
    centred = system.regressor_values - fit.regressor_means
    # Rescaled so that the multipliers recover the reduced forms exactly.
    left = np.linalg.solve((centred * features.mass) @ fit.multipliers.T, centred)
    partialled = residuals + coefficients @ left
    predicted = coefficients[1:] @ fit.instruments
    scaled = predicted / np.sqrt(np.maximum(partialled[1:] ** 2 @ features.mass, 1e-300))[:, None]
    if np.linalg.eigvalsh((scaled * features.mass) @ scaled.T)[0] < 1e-14:
        raise DataError(
            f"The instruments {list(instruments)} do not move each of {list(treatments)} on its "
            "own, so the effects are not identified. Add instruments, or drop a treatment."
        )
    effects, multipliers, errors = solve_moments(
        features.mass, predicted, partialled[1:], partialled[:1]
    )
    estimates = linear_estimates(setting, treatments, effects[0], multipliers, errors)
    result = replace(
        with_linear_evidence(setting, system, fit, estimates),
        representers=multipliers.T,
        residuals=errors[0],
        reduced_forms=(ReducedForm(None, instruments, treatments, reduced),),
    )
    means = np.vstack([fit.outcome_means, fit.regressor_means])[order]
    return with_specification(setting, result, means[0] - effects[0] @ means[1:], partialled[1:])
