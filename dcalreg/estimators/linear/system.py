"""A linear system's variables: without the fixed effects, and with regressors that are distinct."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from dcalreg._typing import FloatArray
from dcalreg.design.messages import listing
from dcalreg.errors import DataError
from dcalreg.estimators.least_squares import NOTHING_LEFT
from dcalreg.estimators.output import Fit
from dcalreg.estimators.rank import ReproducedError, dependencies
from dcalreg.estimators.setting import Setting, Variable
from dcalreg.nuisance.weak_directions import WEAK

# Each variable as observed, and without the fixed effects.
Pairs = dict[str, tuple[FloatArray, FloatArray]]


@dataclass(frozen=True)
class LinearSystem:
    """k outcomes and m regressors."""

    outcomes: tuple[Variable, ...]
    regressors: tuple[Variable, ...]

    @property
    def outcome_values(self) -> FloatArray:
        return np.stack([variable.values for variable in self.outcomes])

    @property
    def regressor_values(self) -> FloatArray:
        return np.stack([variable.values for variable in self.regressors])

    def without(self, regressors: Collection[str]) -> "LinearSystem":
        return replace(
            self, regressors=tuple(v for v in self.regressors if v.name not in regressors)
        )


def fit_independent(
    setting: Setting,
    observed: LinearSystem,
    treatments: tuple[str, ...],
    estimator: Callable[[Setting, LinearSystem], Fit],
) -> Fit:
    """Absorb, refuse dependent treatments, leave out redundant instruments, and estimate."""
    system, pairs = absorbed_system(setting, observed, treatments)
    instruments = [v.name for v in system.regressors if v.name not in treatments]
    if not instruments:
        return _as_observed(setting, estimator(setting, system), pairs)

    exogenous = [v.name for v in system.regressors if v.name in treatments]
    n_needed = len(treatments) - len(exogenous)
    varying = [name for name in instruments if _varies(*pairs[name])]
    if len(varying) < n_needed:
        name = next(name for name in instruments if name not in varying)
        _check_varies(setting, name, *pairs[name])
    redundant = _dependent(setting, pairs, [*exogenous, *varying])
    while True:
        kept = [name for name in varying if all(name != names[-1] for names in redundant)]
        if len(kept) < n_needed:
            raise ReproducedError(redundant[-1])
        spare = [name for name in instruments if name not in kept]
        try:
            fit = estimator(setting, system.without(spare))
            break
        except ReproducedError as error:
            # Among more controls than rows, only the fits can show what the controls reproduce.
            if not set(error.names) & set(kept):
                raise
            redundant.append(sorted(error.names, key=kept.__contains__))
    note_spare(setting, spare)
    return _as_observed(setting, fit, pairs)


def absorbed_system(
    setting: Setting, observed: LinearSystem, treatments: tuple[str, ...]
) -> tuple[LinearSystem, Pairs]:
    """The system without the fixed effects, once its treatments are known to be independent."""
    system = LinearSystem(
        *(_absorbed(setting, v) for v in (observed.outcomes, observed.regressors))
    )
    pairs = {
        before.name: (before.values, after.values)
        for before, after in zip(
            (*observed.outcomes, *observed.regressors),
            (*system.outcomes, *system.regressors),
            strict=True,
        )
    }
    for name in (system.outcomes[0].name, *treatments):
        _check_varies(setting, name, *pairs[name])
    for names in _dependent(setting, pairs, list(treatments)):
        raise ReproducedError(names)
    return system, pairs


def note_spare(setting: Setting, spare: list[str]) -> None:
    if spare:
        setting.notes.append(
            "Left out instruments that the others, the controls or the fixed effects reproduce: "
            f"{listing(spare, 8)}."
        )


def _dependent(setting: Setting, pairs: Pairs, names: list[str]) -> list[list[str]]:
    before, after = np.stack([pairs[name] for name in names], axis=1)
    return [[names[j] for j in found] for found in dependencies(setting, before, after)]


def _as_observed(setting: Setting, fit: Fit, pairs: Pairs) -> Fit:
    """Local columns are controls, so the reported fits get their part back, and the raw balance."""
    if setting.least_squares.within is not None or not setting.least_squares.n_removed:
        return fit
    controls, nuisance, balance = setting.controls, dict(fit.nuisance), []
    for name, (observed, within) in pairs.items():
        for column in {f"E[{name}]", f"E[{name}] calibrated"} & nuisance.keys():
            nuisance[column] = nuisance[column] + (observed - within)
    for each in fit.balance:
        centred = pairs[each.subject][0] - controls.mass @ pairs[each.subject][0]
        terms = controls.mass * centred / np.sqrt(controls.mass @ centred**2)
        balance.append(replace(each, before=controls.matrix.transpose_times(terms)[1:]))
    propensity = {name: nuisance[f"E[{name}]"] for name in fit.propensity}
    return replace(fit, nuisance=nuisance, propensity=propensity, balance=tuple(balance))


def separation(setting: Setting, system: LinearSystem) -> FloatArray | None:
    """A matrix that replaces each nearly collinear regressor by its residual on earlier ones.

    Fitted one by one, their errors would swamp the small difference between them. None if there is
    no need, or if predictions were given for the regressors as they are.
    """
    if len(system.regressors) == 1 or isinstance(system.regressors[0].learner, np.ndarray):
        return None
    covariance = np.cov(system.regressor_values, aweights=setting.features.mass)
    factor = np.linalg.cholesky(covariance)
    weak = factor.diagonal() ** 2 < WEAK * covariance.diagonal()
    if not weak.any():
        return None
    identity = np.eye(len(factor))
    residuals = factor.diagonal()[:, None] * linalg.solve_triangular(factor, identity, lower=True)
    return np.where(weak[:, None], residuals, identity)


def _absorbed(setting: Setting, variables: tuple[Variable, ...]) -> tuple[Variable, ...]:
    fitted, features = setting.least_squares, setting.features
    # Local columns that are still among the controls leave after the initial fits.
    if not variables or (fitted.within is None and (fitted.local is None or features.local.any())):
        return variables
    centred = np.stack([v.values - features.mass @ v.values for v in variables])
    return tuple(
        replace(v, values=values)
        for v, values in zip(variables, fitted.take_out(centred), strict=True)
    )


def _varies(observed: FloatArray, within: FloatArray) -> bool:
    return bool(np.ptp(observed) > 0 and within.std() > NOTHING_LEFT * observed.std())


def _check_varies(setting: Setting, name: str, observed: FloatArray, within: FloatArray) -> None:
    if np.ptp(observed) == 0:
        raise DataError(f"{name!r} takes only one value. Use rows where it varies.")
    if _varies(observed, within):
        return
    if setting.least_squares.local is not None:
        raise ReproducedError([name])
    raise DataError(
        f"{name!r} does not vary within the fixed effects, so absorbing them leaves nothing to "
        "estimate from. Absorb fewer."
    )
