"""The strength of the instruments, and the bias that their number brings."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from dcalreg._typing import FloatArray
from dcalreg.design.limits import FEW_INSTRUMENTS
from dcalreg.estimators.output import Estimates, Jackknife, ReducedForm
from dcalreg.inference.covariance import CovarianceRule
from dcalreg.inference.distribution import Distribution, wald_statistic
from dcalreg.solvers.basis import summing

WEAK_F = 10.0
# A bias of half a standard error brings a 95% interval down to 92%.
_MATTERS = 0.5
# With less than this share of signal in the first stage, the size of the bias is not known.
_MOSTLY_NOISE = 0.4
# Clusters that leave less than this share of the first stage's noise have been fitted themselves.
_FITTED_AWAY = 0.1
_BIASED = {
    "2sls": "With {m:,} instruments, 2SLS pulls the effect of {where} towards least squares{size}. "
    "Use iv_method='jive' or 'liml', or 'lasso' if only a few instruments matter.",
    "liml": "With {m:,} instruments, and errors that are clustered or of unequal size, LIML is "
    "biased for {where}{size}. Use iv_method='jive'.",
}


@dataclass(frozen=True)
class Signal:
    """What ``count`` instruments explain of the outcome and the endogenous treatments, (q, q).

    By chance they would explain ``noise``, or ``classical`` if the errors were independent and of
    one size. ``measurable`` is False if the clusters leave no noise to measure.
    """

    count: int
    explained: FloatArray
    noise: FloatArray
    classical: FloatArray
    df_resid: int
    measurable: bool


@dataclass(frozen=True)
class InstrumentEffects:
    """The effects of the m excluded instruments, in one ``by`` group.

    ``first_stages`` has the m effects on each endogenous treatment. ``joint`` stacks the
    outcome's block and then all of these. Instruments that are too many to list have neither.
    ``overid`` is Hansen's or Sargan's statistic.
    """

    group: str | None
    instruments: tuple[str, ...]
    treatments: tuple[str, ...]
    first_stages: tuple[Distribution, ...]
    joint: Distribution | None
    signal: Signal | None = None
    jackknife: Jackknife | None = None
    overid: float | None = None

    @property
    def count(self) -> int:
        return self.signal.count if self.signal else len(self.instruments)

    @property
    def measurable(self) -> bool:
        return self.signal is None or self.signal.measurable


@dataclass(frozen=True)
class Strength:
    """The F tests that the instruments do not move one treatment; NaN where they do not exist.

    ``conditional`` asks whether they move it apart from the other endogenous treatments, and
    equals ``statistic`` if there are none. ``effective`` is Montiel Olea and Pflueger's F, of that
    same part.
    """

    treatment: str
    statistic: float
    pvalue: float
    conditional: float
    effective: float


def instrument_effects(form: ReducedForm, rule: CovarianceRule) -> InstrumentEffects:
    """Apply the rule to a reduced form, leaving out the regressors that instrument themselves."""
    m = len(form.instruments)
    excluded = [j for j, name in enumerate(form.instruments) if name not in form.treatments]
    endogenous = [j for j, name in enumerate(form.treatments) if name not in form.instruments]
    blocks = [[block * m + j for j in excluded] for block in (0, *(1 + j for j in endogenous))]
    effects = InstrumentEffects(
        group=form.group,
        instruments=tuple(form.instruments[j] for j in excluded),
        treatments=tuple(form.treatments[j] for j in endogenous),
        first_stages=(),
        joint=None,
        jackknife=form.jackknife,
    )
    if form.estimates is not None:
        joint = form.estimates
        if len(excluded) < m:
            joint = joint.take([j for block in blocks for j in block])
        stages = tuple(rule.apply(form.estimates.take(block)) for block in blocks[1:])
        effects = replace(effects, first_stages=stages, joint=rule.apply(joint))
    if (totals := form.totals) is not None:
        noise, own = rule.apply(totals.noise), totals.noise
        assert own.products is not None
        left = own.products.diagonal() >= _FITTED_AWAY * totals.unclustered
        parts = totals.explained, noise.covariance, _classical(own, rule), noise.df_resid
        return replace(effects, signal=Signal(totals.count, *parts, bool(left[1:].all())))
    assert effects.joint is not None
    effects = replace(effects, signal=_signal(joint, effects.joint, rule, len(excluded)))
    if form.restrictions is None:
        return effects
    covariance = rule.products(form.restrictions.take(excluded))[0]
    return replace(effects, overid=_distance(joint.params, covariance))


def _signal(joint: Estimates, applied: Distribution, rule: CovarianceRule, m: int) -> Signal:
    """Weigh the effects by the instruments' cross-products, which the classical errors invert."""
    q = len(joint.params) // m
    classical = applied.covariance if joint.classical is None else _classical(joint, rule)
    gram = np.ones((1, 1))
    if m > 1:
        inverse = np.einsum("aiaj->ij", classical.reshape(q, m, q, m))
        scale = np.outer(*[np.sqrt(inverse.diagonal()).clip(1e-300)] * 2)
        gram = np.linalg.pinv(inverse / scale, hermitian=True) / scale

    def traces(covariance: FloatArray) -> FloatArray:
        return np.einsum("aibj,ij->ab", covariance.reshape(q, m, q, m), gram)

    def size(terms: np.ndarray) -> float:
        return float(np.sum(terms.T @ terms * gram))

    measurable = True
    for block in np.hsplit(joint.influence, q)[1:] if rule.clusters and m > 1 else ():
        for factor in rule.clusters:
            totals = summing(factor.codes, np.ones(len(block))) @ block
            measurable &= size(totals) >= _FITTED_AWAY * size(block)
    slopes = joint.params.reshape(q, m)
    parts = slopes @ gram @ slopes.T, traces(applied.covariance), traces(classical)
    return Signal(m, *parts, applied.df_resid, measurable)


def _classical(estimates: Estimates, rule: CovarianceRule) -> FloatArray:
    """With every fixed effect counted, nested in the clusters or not."""
    assert estimates.classical is not None
    size = rule.sizes[0 if estimates.groups is None else estimates.groups[0]]
    left = size.rows - np.max(estimates.n_coefficients) - size.all_fixed_effects
    return estimates.classical * size.rows / max(left, 1)


def _distance(params: FloatArray, covariance: FloatArray) -> float | None:
    """The least weighted distance between the outcome's block and a mix of the treatments'."""
    slopes = params.reshape(-1, len(covariance)).T
    if np.isnan(wald_statistic(slopes[:, 0], covariance)):
        return None
    whitened = np.linalg.solve(np.linalg.cholesky(covariance), slopes)
    return float(np.linalg.qr(whitened[:, ::-1]).R[-1, -1] ** 2)


def strengths(effects: InstrumentEffects) -> list[Strength]:
    """The first-stage F statistics of each endogenous treatment."""
    m, k = effects.count, len(effects.treatments)
    found = []
    for j, name in enumerate(effects.treatments):
        wald = pvalue = conditional = np.nan
        if effects.first_stages and effects.measurable:
            stage = effects.first_stages[j]
            # Perfect compliance leaves no sampling error in the first stage.
            exact = stage.params.any() and not stage.covariance.any()
            wald = np.inf if exact else wald_statistic(stage.params, stage.covariance)
            conditional = wald if k == 1 else _conditional_wald(effects, j)
            pvalue = stage.wald_pvalue(wald, m)
        effective = wald if m == 1 else _effective_f(effects, j)
        found.append(Strength(name, wald / m, pvalue, conditional / (m - k + 1), effective))
    return found


def instrument_notes(effects: InstrumentEffects, method: str, errors: FloatArray) -> list[str]:
    """For each treatment, any warning of a weak first stage, or of a bias beside these errors."""
    notes, biases = [], _biases(effects, method)
    for j, strength in enumerate(strengths(effects)):
        where = repr(strength.treatment)
        if effects.group is not None:
            where += f" in group {effects.group!r}"
        found = [_weakness(effects, j, strength.effective, method, where)]
        if abs(biases[j]) > _MATTERS * errors[j] > 0:
            size = (
                f", by about {biases[j]:+.2g} or {abs(biases[j]) / errors[j]:.1f} standard errors"
            )
            size *= bool(np.isfinite(biases[j]))
            found.append(_BIASED[method].format(m=effects.count, where=where, size=size))
        notes.append(" ".join(filter(None, found)))
    return notes


def _weakness(effects: InstrumentEffects, j: int, effective: float, method: str, where: str) -> str:
    m, k = effects.count, len(effects.treatments)
    # Without the bias of 2SLS, what counts is (F - 1) times the root of m (Mikusheva and Sun 2022).
    least = 1 + (WEAK_F - 1) / np.sqrt(m - k + 1) if method in ("liml", "jive") else WEAK_F
    advice = "Report weak_iv_conf_set() instead." if k == 1 else "Use fewer endogenous treatments."
    if np.isnan(effective):
        return (
            f"The strength of the first stage of {where} cannot be measured, so the estimate may "
            "be as biased as least squares. The instruments fit the clusters, as when both are the "
            "judges. Cluster at the level at which they are assigned, or use fewer instruments."
        )
    if effective < least:
        label = "conditional " * (k > 1) + "effective " * (m > k) + "F"
        return (
            f"The first stage of {where} is weak: {label} = {effective:.2f}, below {least:.3g}. "
            f"The estimate may be biased and its interval too short. {advice}"
        )
    if _is_overfitted(effects, j):
        return (
            f"The first stage of {where} is weaker than its F says: it does not predict the rows "
            f"or clusters that are left out of it. The estimate may be biased. {advice}"
        )
    return ""


def _is_overfitted(effects: InstrumentEffects, j: int) -> bool:
    """Instruments that fit a few rows each leave residuals, and so an F, that flatter them."""
    jackknife, j = effects.jackknife, j + 1
    if jackknife is None or effects.count <= FEW_INSTRUMENTS:
        return False
    return bool(jackknife.forms[j, j] < 2 * np.sqrt(jackknife.covariances[j, j, j, j]))


def _biases(effects: InstrumentEffects, method: str) -> FloatArray:
    """What the noise that the method leaves in the first stage adds to each estimate."""
    signal, k = effects.signal, len(effects.treatments)
    if signal is None or not signal.measurable or signal.count <= k + 1 or method not in _BIASED:
        return np.zeros(k)
    # Nagar's approximation: the fit with and without what the instruments explain by chance.
    explained = signal.explained
    used, clean = explained, explained - (1 - (k + 1) / signal.count) * signal.noise
    if linalg.eigvalsh(clean[1:, 1:], explained[1:, 1:])[0] < _MOSTLY_NOISE:
        return np.full(k, np.inf if method == "2sls" else 0.0)
    if method == "liml":
        # LIML takes off a multiple of the classical noise, which is right if the noise is one.
        used, clean = (
            explained - noise / linalg.eigvalsh(noise, explained)[-1]
            for noise in (signal.classical, signal.noise)
        )
    first, second = (np.linalg.solve(x[1:, 1:], x[1:, 0]) for x in (used, clean))
    return first - second


def _effective_f(effects: InstrumentEffects, j: int) -> float:
    signal, k = effects.signal, len(effects.treatments)
    if signal is None or not signal.measurable:
        return np.nan
    # The mix of first stages that is the part of this one which the others do not share.
    explained, others, mix = signal.explained[1:, 1:], np.arange(k) != j, np.eye(k)[j]
    mix[others] = -np.linalg.solve(explained[np.ix_(others, others)], explained[others, j])
    noise = mix @ signal.noise[1:, 1:] @ mix * (signal.count - k + 1) / signal.count
    return float(mix @ explained @ mix / noise) if noise > 0 else np.inf


def _conditional_wald(effects: InstrumentEffects, j: int) -> float:
    """Test what is left of one first stage after a GMM fit on the others.

    Under homoskedasticity this is Sanderson and Windmeijer's statistic.
    """
    assert effects.joint is not None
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
