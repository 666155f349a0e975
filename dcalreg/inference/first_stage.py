"""The strength of the instruments."""

from dataclasses import dataclass

import numpy as np

from dcalreg._typing import FloatArray
from dcalreg.estimators.output import ReducedForm
from dcalreg.inference.covariance import CovarianceRule
from dcalreg.inference.distribution import Distribution, wald_statistic

WEAK_F = 10.0


@dataclass(frozen=True)
class InstrumentEffects:
    """The effects of the m excluded instruments, in one ``by`` group.

    ``first_stages`` has the m effects on each endogenous treatment. ``joint`` stacks the
    outcome's block and then all of these.
    """

    group: str | None
    instruments: tuple[str, ...]
    treatments: tuple[str, ...]
    first_stages: tuple[Distribution, ...]
    joint: Distribution


@dataclass(frozen=True)
class Strength:
    """The F test that the instruments do not move one treatment.

    ``conditional`` asks whether they move it apart from the other endogenous treatments, and
    equals ``statistic`` if there are none. Both are NaN if the covariance is singular.
    """

    treatment: str
    statistic: float
    pvalue: float
    conditional: float


def instrument_effects(form: ReducedForm, rule: CovarianceRule) -> InstrumentEffects:
    """Apply the rule to a reduced form, leaving out the regressors that instrument themselves."""
    m = len(form.instruments)
    excluded = [j for j, name in enumerate(form.instruments) if name not in form.treatments]
    endogenous = [j for j, name in enumerate(form.treatments) if name not in form.instruments]
    blocks = [[block * m + j for j in excluded] for block in (0, *(1 + j for j in endogenous))]
    return InstrumentEffects(
        group=form.group,
        instruments=tuple(form.instruments[j] for j in excluded),
        treatments=tuple(form.treatments[j] for j in endogenous),
        first_stages=tuple(rule.apply(form.estimates.take(block)) for block in blocks[1:]),
        joint=rule.apply(form.estimates.take([j for block in blocks for j in block])),
    )


def strengths(effects: InstrumentEffects) -> list[Strength]:
    """The first-stage F statistics of each endogenous treatment."""
    m, k = len(effects.instruments), len(effects.treatments)
    found = []
    for j, stage in enumerate(effects.first_stages):
        # Perfect compliance leaves no sampling error in the first stage.
        exact = stage.params.any() and not stage.covariance.any()
        wald = np.inf if exact else wald_statistic(stage.params, stage.covariance)
        conditional = wald if k == 1 else _conditional_wald(effects, j)
        pvalue = stage.wald_pvalue(wald, m)
        found.append(Strength(effects.treatments[j], wald / m, pvalue, conditional / (m - k + 1)))
    return found


def weakness_note(effects: InstrumentEffects, strength: Strength) -> str | None:
    """The warning for a weak first stage, or None if it is strong."""
    where = repr(strength.treatment)
    if effects.group is not None:
        where += f" in group {effects.group!r}"
    if np.isnan(strength.conditional):
        return (
            f"The strength of the first stage of {where} cannot be tested, because the covariance "
            "of the instruments' effects is singular. Use fewer instruments or more clusters."
        )
    if strength.conditional >= WEAK_F:
        return None
    alone = len(effects.treatments) == 1
    advice = "Report weak_iv_conf_set() instead." if alone else "Use fewer endogenous treatments."
    return (
        f"The first stage of {where} is weak: {'F' if alone else 'conditional F'} = "
        f"{strength.conditional:.2f}, below {WEAK_F:.0f}. The estimate may be biased and its "
        f"interval too short. {advice}"
    )


def _conditional_wald(effects: InstrumentEffects, j: int) -> float:
    """Test what is left of one first stage after a GMM fit on the others.

    Under homoskedasticity this is Sanderson and Windmeijer's statistic.
    """
    m, k = len(effects.instruments), len(effects.treatments)
    slopes = effects.joint.params[m:].reshape(k, m).T
    covariance = effects.joint.covariance[m:, m:].reshape(k, m, k, m)
    others = np.arange(k) != j

    def variance(combination: FloatArray) -> FloatArray:
        return np.einsum("a,aibj,b->ij", combination, covariance, combination)

    combination = np.eye(k)[j]
    for _ in range(2):
        try:
            whitened = np.linalg.solve(np.linalg.cholesky(variance(combination)), slopes)
        except np.linalg.LinAlgError:
            return np.nan
        norms = np.linalg.norm(whitened[:, others], axis=0)
        norms[norms == 0] = 1.0
        fitted = np.linalg.lstsq(whitened[:, others] / norms, whitened[:, j])[0]
        combination[others] = -fitted / norms
    return wald_statistic(slopes @ combination, variance(combination))
