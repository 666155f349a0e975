"""The Anderson-Rubin confidence set, which is valid however weak the instruments are."""

from itertools import pairwise

import numpy as np
from scipy import linalg

from dcalreg._typing import FloatArray
from dcalreg.errors import OptionError
from dcalreg.inference.distribution import Distribution, wald_statistic

# In standardised units, a root beyond this is a rounded infinite eigenvalue.
_INFINITE = 1e13


def anderson_rubin_set(joint: Distribution, alpha: float) -> list[tuple[float, float]]:
    """The values tau at which ``outcome block - tau * treatment block = 0`` is not rejected.

    With g(tau) that difference, V(tau) its covariance and c the critical value, the Wald
    statistic equals c where ``det(c V - g g')`` is zero. That matrix is quadratic in tau, so
    every end point is an eigenvalue of one small problem and no grid is needed.
    """
    m = len(joint.params) // 2
    critical = joint.wald_critical_value(alpha, m)
    standard, origin, unit = _standardise(joint, m)

    def accepts(tau: float) -> bool:
        difference = standard.combine(np.kron([1.0, -tau], np.eye(m)))
        statistic = wald_statistic(difference.params, difference.covariance)
        if np.isnan(statistic):
            raise _singular(m)
        return statistic <= critical

    ends = [-np.inf, *_crossings(standard, critical, m), np.inf]
    pieces: list[tuple[float, float]] = []
    for low, high in pairwise(ends):
        if accepts(_inside(low, high)):
            joins = bool(pieces) and pieces[-1][1] == low
            pieces.append((pieces.pop()[0] if joins else low, high))
    return [(float(origin + unit * low), float(origin + unit * high)) for low, high in pieces]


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
    """Every tau where the verdict can change. Spare candidates do no harm."""
    form = critical * joint.covariance - np.outer(joint.params, joint.params)
    constant, linear, quadratic = form[:m, :m], -form[:m, m:] - form[m:, :m], form[m:, m:]
    size = np.abs(constant).max() or 1.0
    zero, identity = np.zeros((m, m)), size * np.eye(m)
    roots = linalg.eigvals(
        np.block([[zero, identity], [-constant, -linear]]),
        np.block([[identity, zero], [zero, quadratic]]),
    )
    return np.unique(roots[np.abs(roots) < _INFINITE].real)


def _inside(low: float, high: float) -> float:
    if np.isfinite(low) and np.isfinite(high):
        return (low + high) / 2
    if np.isfinite(low):
        return low + 1 + abs(low)
    return high - 1 - abs(high) if np.isfinite(high) else 0.0


def _singular(m: int) -> OptionError:
    return OptionError(
        f"There is no Anderson-Rubin set, because the covariance of the effects of the {m} "
        "instrument(s) is singular. Use fewer instruments or more clusters, and check that the "
        "outcome is not an exact function of the treatment."
    )
