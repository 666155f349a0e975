"""Instrumental variables in the partially linear model, which extends the paper.

As for the LATE, the instruments' effects on the outcome and on the treatments are each calibrated.
Two-stage least squares then combines them.
"""

from dataclasses import replace

import numpy as np

from dcalreg._typing import FloatArray
from dcalreg.errors import DataError
from dcalreg.estimators.flexible.specification import with_specification
from dcalreg.estimators.instruments.evidence import UNITS_FOR_WALD, has_units, restrictions
from dcalreg.estimators.instruments.projection import Controls
from dcalreg.estimators.linear.regression import solve_moments
from dcalreg.estimators.linear.system import LinearSystem
from dcalreg.estimators.methods import estimate_linear
from dcalreg.estimators.output import Fit, ReducedForm
from dcalreg.estimators.plm import linear_estimates, with_linear_evidence
from dcalreg.estimators.setting import Setting
from dcalreg.nuisance.features import Features


def instrumented_linear(
    setting: Setting, system: LinearSystem, treatments: tuple[str, ...], n_terms: float | None = 0
) -> Fit:
    """The system regresses Y, then the endogenous treatments, on the instruments.

    Any other of ``treatments`` is among the instruments, and so is its own first stage.
    ``n_terms`` counts the coefficients behind instruments that were learnt out of fold. It is None
    for those of least squares, which bring a reduced form of their own.
    """
    setting, fit = estimate_linear(setting, system)
    features = setting.features
    instruments = tuple(instrument.name for instrument in system.regressors)
    known = [outcome.name for outcome in system.outcomes[1:]] + list(instruments)
    order = [0] + [1 + known.index(name) for name in treatments]
    coefficients = np.vstack([fit.coefficients, np.eye(len(instruments))])[order]
    residuals = np.vstack([fit.residuals, np.zeros_like(fit.instruments)])[order]
    names = tuple(
        f"{v} on {z}" for v in (system.outcomes[0].name, *treatments) for z in instruments
    )

    # What each variable has left after the controls alone: Y first, then the treatments.
    centred = system.regressor_values - fit.regressor_means
    # Rescaled so that the multipliers recover the reduced forms exactly.
    unit = np.abs(centred).max(axis=1)[:, None]
    centred /= unit
    left = unit * np.linalg.solve((centred * features.mass) @ (unit * fit.multipliers).T, centred)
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
    endogenous = [j for j, position in enumerate(order) if 0 < position < len(system.outcomes)]
    added = np.zeros_like(residuals)
    if n_terms:
        strong = predicted[np.array(endogenous) - 1]
        added = _shared_across_folds(features, n_terms, strong, residuals, endogenous)
    widened = errors + np.r_[1.0, -effects[0]] @ added
    estimates = linear_estimates(setting, treatments, effects[0], multipliers, widened)
    form = ReducedForm(None, instruments, treatments, None)
    if n_terms is not None:
        reduced = linear_estimates(
            setting, names, coefficients.ravel(), fit.multipliers, residuals + added
        )
        form = replace(
            form,
            estimates=reduced,
            restrictions=restrictions(setting, form, fit.multipliers, errors),
        )
        if endogenous:
            form = _with_jackknife(
                setting, form, fit.instruments, (partialled + added)[[0, *endogenous]]
            )
    result = replace(
        with_linear_evidence(setting, system, fit, estimates),
        representers=multipliers.T,
        residuals=errors[0],
        reduced_forms=(form,),
    )
    means = np.vstack([fit.outcome_means, fit.regressor_means])[order]
    return with_specification(setting, result, means[0] - effects[0] @ means[1:], partialled[1:])


def _shared_across_folds(
    features: Features,
    n_terms: float,
    predicted: FloatArray,
    residuals: FloatArray,
    endogenous: list[int],
) -> FloatArray:
    """What to add to the residuals, since each fold's instrument has learnt from the others' noise.

    That adds to the variance of their part along the treatments' residuals, by the share of the
    instrument that is noise: at most once more.
    """
    mass, noise = features.mass, residuals[endogenous]
    terms = predicted * noise * mass
    variances = (terms**2).sum(axis=1) * features.design_effect(terms)
    strength = np.min((predicted**2 @ mass) ** 2 / variances.clip(1e-300))
    noise /= np.abs(noise).max(axis=1, keepdims=True).clip(1e-300)
    along = np.linalg.lstsq((noise * np.sqrt(mass)).T, (residuals * np.sqrt(mass)).T)[0].T @ noise
    return (np.sqrt(1 + n_terms / (n_terms + strength)) - 1) * along


def _with_jackknife(
    setting: Setting, form: ReducedForm, instruments: FloatArray, variables: FloatArray
) -> ReducedForm:
    """From the calibrated instruments, if the rows or clusters are few for a Wald test of them."""
    features, excluded = setting.features, ~np.isin(form.instruments, form.treatments)
    shares = (
        np.bincount(features.clusters[0], features.mass) if features.clusters else features.mass
    )
    if (
        not has_units(setting)
        or UNITS_FOR_WALD * excluded.sum() ** 1.5 * shares @ shares <= 1 + 1e-9
    ):
        return form
    kept = features.free | (not setting.options.penalises(features))
    controls = Controls.of(setting, kept, instruments[~excluded], needed=False)
    if not controls.whole:
        return form
    projection = controls.with_instruments(controls.leave(instruments[excluded]))
    return replace(form, jackknife=projection.jackknife(controls.leave(variables))[0])
