"""The coefficients of the partially linear model, Y = T tau + g(X) + noise."""

from dataclasses import replace

import numpy as np

from dcalreg._typing import FloatArray
from dcalreg.estimators.flexible.specification import with_specification
from dcalreg.estimators.imbalance import check_imbalance
from dcalreg.estimators.linear.regression import LinearFit
from dcalreg.estimators.linear.system import LinearSystem
from dcalreg.estimators.methods import estimate_linear
from dcalreg.estimators.output import Balance, BiasScale, EffectiveSize, Estimates, Fit
from dcalreg.estimators.setting import Setting


def partially_linear(setting: Setting, system: LinearSystem) -> Fit:
    setting, fit = estimate_linear(setting, system)
    features = setting.features
    names = tuple(treatment.name for treatment in system.regressors)
    effects = linear_estimates(setting, names, fit.coefficients[0], fit.multipliers, fit.residuals)
    mass, weights = features.mass, features.weights[:, None]
    squares = np.broadcast_to(fit.residuals**2, fit.multipliers.shape).T
    noise, riesz = mass @ squares, fit.multipliers**2 @ mass
    bias_scale = BiasScale(
        replace(effects, params=noise, influence=(squares - noise) * weights, classical=None),
        replace(
            effects,
            params=riesz,
            influence=(riesz - fit.multipliers.T**2) * weights,
            classical=None,
        ),
    )
    result = replace(
        with_linear_evidence(setting, system, fit, effects),
        representers=fit.multipliers.T,
        residuals=fit.residuals[0],
        bias_scale=bias_scale,
    )
    fitted = fit.outcome_means[0] - fit.coefficients[0] @ fit.regressor_means
    return with_specification(
        setting, result, fitted, system.regressor_values - fit.regressor_means
    )


def linear_estimates(
    setting: Setting,
    names: tuple[str, ...],
    coefficients: FloatArray,
    multipliers: FloatArray,
    residuals: FloatArray,
) -> Estimates:
    """Estimates for each outcome's residuals (k, n) with each multiplier (m, n), in that order."""
    features = setting.features
    errors = setting.for_errors(residuals, multipliers)
    influence = (errors[:, None] * multipliers * features.weights).reshape(len(names), -1).T
    second_moments = [(each * features.mass) @ each.T for each in (residuals, multipliers)]
    classical = np.kron(*second_moments) / features.n_rows
    count = features.n_free + setting.least_squares.cost(features, multipliers) + len(multipliers)
    return Estimates(names, coefficients, influence, count, classical)


def with_linear_evidence(
    setting: Setting, system: LinearSystem, fit: LinearFit, effects: Estimates
) -> Fit:
    """Add the fits, the calibrated residuals, and their correlations with the controls."""
    features, nuisance, balance, sizes = setting.features, {}, [], []
    for outcome, mean, correction in zip(
        system.outcomes, fit.outcome_means, fit.corrections, strict=True
    ):
        nuisance[f"E[{outcome.name}]"] = mean
        nuisance[f"E[{outcome.name}] calibrated"] = mean + correction
    for regressor, mean, residual in zip(
        system.regressors, fit.regressor_means, fit.instruments, strict=True
    ):
        nuisance[f"E[{regressor.name}]"] = mean
        nuisance[f"E[{regressor.name}] calibrated"] = regressor.values - residual
        stages = np.stack([regressor.values, regressor.values - mean, residual])
        stages -= (stages @ features.mass)[:, None]
        stages /= np.sqrt(stages**2 @ features.mass)[:, None]
        correlations = features.by_control(features.matrix.transpose_times(stages * features.mass))
        balance.append(Balance(regressor.name, *correlations))
        # A row's part in the coefficient is its squared residual (Aronow and Samii 2016).
        part = features.mass * stages[2] ** 2
        sizes.append(EffectiveSize(regressor.name, features.n_rows, 1 / (part @ part)))
    outcome = system.outcomes[0].values - fit.coefficients[0] @ system.regressor_values
    # A correlation with a balanced dummy is half a standardised difference.
    check_imbalance(setting, [2 * each.after for each in balance], outcome)
    names = [regressor.name for regressor in system.regressors]
    return Fit(
        effects,
        nuisance=nuisance,
        weights=dict(zip(names if names[1:] else ["weight"], fit.instruments, strict=True)),
        propensity=dict(zip(names, fit.regressor_means, strict=True)),
        programs=fit.programs,
        fits=fit.fits,
        balance=tuple(balance),
        sizes=tuple(sizes),
    )
