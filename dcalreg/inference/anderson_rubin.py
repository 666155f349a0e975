"""The Anderson-Rubin set and the test of overidentification: do the instruments move the errors?

A Wald test of the reduced form serves where the rows or clusters are many for each instrument.
Elsewhere it rejects too often, and a jackknife takes its place (Mikusheva and Sun 2022), with the
critical value of a chi-squared so that it also suits few instruments.
"""

from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy import linalg, special

from dcalreg._typing import FloatArray
from dcalreg.design.limits import FEW_INSTRUMENTS
from dcalreg.errors import FewClustersWarning, OptionError, WeakInstrumentWarning, warn
from dcalreg.estimators.instruments.evidence import UNITS_FOR_WALD
from dcalreg.estimators.output import Jackknife
from dcalreg.inference.covariance import CLUSTERED, repair_note
from dcalreg.inference.distribution import Distribution, wald_statistic
from dcalreg.inference.first_stage import InstrumentEffects

# In standardised units, a root beyond this is a rounded infinite eigenvalue.
_INFINITE = 1e13
Pieces = list[tuple[float, float]]


def anderson_rubin_set(effects: InstrumentEffects, alpha: float, cov_type: str) -> Pieces:
    """The values tau at which the instruments have no significant effect on Y - tau T."""
    m, joint, signal = effects.count, effects.joint, effects.signal
    _check_measurable(effects, "Anderson-Rubin set")
    if cov_type == "nonrobust" and signal is not None and m > FEW_INSTRUMENTS:
        critical = special.fdtri(m, signal.df_resid, 1 - alpha)
        form = signal.explained - critical * signal.noise
        return _polynomial_set(form, np.zeros((2, 2, 2, 2)), signal.explained + signal.noise, 0.0)
    if cov_type != "nonrobust" and (jackknife := effects.jackknife) is not None:
        critical = (special.chdtri(m, alpha) - m) / np.sqrt(2 * m)
        return _polynomial_set(jackknife.forms, jackknife.covariances, jackknife.moments, critical)
    assert joint is not None
    if joint.repaired:
        warn(repair_note("the reduced form"), FewClustersWarning)
    critical, df = joint.wald_critical_value(alpha, m), joint.df_resid
    if cov_type in CLUSTERED and m > 1:
        if df < m:
            raise _singular(m)
        # Hotelling's distribution allows for a covariance that G clusters have estimated.
        critical = replace(joint, df_resid=df + 1 - m, use_t=True).wald_critical_value(alpha, m)
        critical *= df / (df + 1 - m)
    if cov_type != "nonrobust" and m > FEW_INSTRUMENTS and 2 * df < UNITS_FOR_WALD * m**1.5:
        warn(
            f"With {m:,} instruments, this Anderson-Rubin set may be too small. One that allows "
            "for so many needs a fit with independent rows or one-way clusters, and without large "
            "fixed effects that cross.",
            WeakInstrumentWarning,
        )
    return _wald_set(joint, critical)


def overidentification(effects: InstrumentEffects, cov_type: str) -> tuple[float, int]:
    """A statistic that is chi-squared if one effect fits all instruments, and its degrees."""
    m, jackknife = effects.count, effects.jackknife
    df = m - len(effects.treatments)
    _check_measurable(effects, "test of overidentification")
    is_usual = jackknife is None or m <= FEW_INSTRUMENTS or cov_type == "nonrobust"
    if effects.overid is not None and is_usual:
        return effects.overid, df
    if effects.signal is None:
        raise OptionError("overid_test() needs values that this file does not have. Fit again.")
    if jackknife is None:
        raise _singular(m, "test of overidentification")
    # As in Chao, Hausman, Newey, Swanson and Woutersen (2014), at the effects that fit best.
    forms, directions = linalg.eigh(jackknife.forms, jackknife.moments)
    return max(m + np.sqrt(2 * m / _variance(jackknife, directions[:, 0])) * forms[0], 0.0), df


def _variance(jackknife: Jackknife, mix: FloatArray) -> float:
    return float(jackknife.covariances @ mix @ mix @ mix @ mix)


def _polynomial_set(
    form: FloatArray, covariances: FloatArray, moments: FloatArray, critical: float
) -> Pieces:
    """Where a quadratic in tau is at most ``critical`` times the root of a quartic."""
    origin = moments[0, 1] / moments[1, 1]
    left = moments[0, 0] - origin * moments[0, 1]
    if not left > 1e-14 * moments[0, 0]:
        raise _singular(1)
    unit = np.sqrt(left / moments[1, 1])
    # Y - (origin + unit s) T, as the coefficients of a polynomial in s.
    mix = np.array([[1.0, 0.0], [-origin, -unit]]) / np.sqrt(left)
    square = np.array([[np.convolve(a, b) for b in mix] for a in mix]).reshape(4, 3)
    quadratic = np.polynomial.Polynomial(form.ravel() @ square)
    products = np.fliplr(square.T @ covariances.reshape(4, 4) @ square)
    quartic = np.polynomial.Polynomial([products.trace(2 - power) for power in range(5)])
    roots = (quadratic**2 - critical**2 * quartic if critical else quadratic).roots()
    return _accepted(
        lambda s: quadratic(s) <= critical * np.sqrt(max(quartic(s), 0.0)), roots, origin, unit
    )


def _wald_set(joint: Distribution, critical: float) -> Pieces:
    """The values tau at which ``outcome block - tau * treatment block = 0`` is not rejected.

    With g(tau) that difference, V(tau) its covariance and c the critical value, the Wald
    statistic equals c where ``det(c V - g g')`` is zero. That matrix is quadratic in tau, so
    every end point is an eigenvalue of one small problem and no grid is needed.
    """
    m = len(joint.params) // 2
    standard, origin, unit = _standardise(joint, m)

    def accepts(tau: float) -> bool:
        difference = standard.combine(np.kron([1.0, -tau], np.eye(m)))
        statistic = wald_statistic(difference.params, difference.covariance)
        if np.isnan(statistic):
            raise _singular(m)
        return statistic <= critical

    return _accepted(accepts, _crossings(standard, critical, m), origin, unit)


def _accepted(
    accepts: Callable[[float], bool], roots: np.ndarray, origin: float, unit: float
) -> Pieces:
    """``roots`` has every point where the verdict can change. Spare ones do no harm."""
    pieces: Pieces = []
    for low, high in pairwise([-np.inf, *np.unique(roots[np.abs(roots) < _INFINITE].real), np.inf]):
        if accepts(_inside(low, high)):
            joins = bool(pieces) and pieces[-1][1] == low
            pieces.append((pieces.pop()[0] if joins else low, high))
    return [(float(origin + unit * low), float(origin + unit * high)) for low, high in pieces]


def _check_measurable(effects: InstrumentEffects, what: str) -> None:
    if not effects.measurable:
        raise OptionError(
            f"There is no {what}, because the instruments fit the clusters, as when both are the "
            "judges. Cluster at the level at which the instruments are assigned."
        )


def _standardise(joint: Distribution, m: int) -> tuple[Distribution, float, float]:
    """Rescale the instruments and write tau as ``origin + unit * s``, with all of order one."""
    errors = joint.errors[:m]
    if not np.all(errors > 0):
        raise _singular(m)
    scaled = joint.combine(np.diag(np.tile(1 / errors, 2)))
    moments = scaled.covariance + np.outer(scaled.params, scaled.params)
    treatment_size = np.trace(moments[m:, m:])
    if treatment_size == 0:
        return scaled, 0.0, 1.0
    origin = np.trace(moments[:m, m:]) / treatment_size
    centred = scaled.combine(np.kron([[1.0, -origin], [0.0, 1.0]], np.eye(m)))
    outcome_size = np.sum(centred.params[:m] ** 2 + centred.errors[:m] ** 2)
    if outcome_size == 0:
        raise _singular(m)
    sizes = np.sqrt([outcome_size, treatment_size])
    return centred.combine(np.diag(np.repeat(1 / sizes, m))), origin, sizes[0] / sizes[1]


def _crossings(joint: Distribution, critical: float, m: int) -> FloatArray:
    form = critical * joint.covariance - np.outer(joint.params, joint.params)
    constant, linear, quadratic = form[:m, :m], -form[:m, m:] - form[m:, :m], form[m:, m:]
    size = np.abs(constant).max() or 1.0
    zero, identity = np.zeros((m, m)), size * np.eye(m)
    return linalg.eigvals(
        np.block([[zero, identity], [-constant, -linear]]),
        np.block([[identity, zero], [zero, quadratic]]),
    )


def _inside(low: float, high: float) -> float:
    if np.isfinite(low) and np.isfinite(high):
        return (low + high) / 2
    if np.isfinite(low):
        return low + 1 + abs(low)
    return high - 1 - abs(high) if np.isfinite(high) else 0.0


def _singular(m: int, what: str = "Anderson-Rubin set") -> OptionError:
    return OptionError(
        f"There is no {what}, because the covariance of the effects of the {m} "
        "instrument(s) is singular. Use fewer instruments or more clusters, and check that the "
        "outcome is not an exact function of the treatment."
    )
