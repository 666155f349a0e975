"""Omitted-variable bounds (Chernozhukov, Cinelli, Newey, Sharma and Syrgkanis).

A confounder biases an effect by at most ``strength * scale``. The data give the scale, the root
of the outcome's residual variance times the second moment of the Riesz representer. The user
supposes the strength. Each function takes the joint distribution of one effect and its scale.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from dcalreg._typing import FloatArray
from dcalreg.estimators.output import BiasScale, Estimates
from dcalreg.inference.covariance import CovarianceRule
from dcalreg.inference.distribution import Distribution


def effects_with_scales(
    effects: Estimates, factors: BiasScale, rule: CovarianceRule
) -> tuple[Distribution, ...]:
    """For each effect, its joint distribution with the scale of its bias, by the delta method."""
    residual, riesz = factors.residual, factors.riesz
    scales = np.sqrt(residual.params * riesz.params)
    influence = scales / 2 * (residual.influence / residual.params + riesz.influence / riesz.params)
    return tuple(
        rule.apply(
            replace(
                effects.take([j, j]),
                names=(name, "scale"),
                params=np.array([effects.params[j], scales[j]]),
                influence=np.column_stack([effects.influence[:, j], influence[:, j]]),
                classical=None,
            )
        )
        for j, name in enumerate(effects.names)
    )


def confounding_strength(cf_y: ArrayLike, cf_d: ArrayLike, rho: float) -> FloatArray:
    """The multiple of the scale that a confounder with these shares can add to the effect."""
    return abs(rho) * np.sqrt(np.multiply(cf_y, cf_d) / np.subtract(1, cf_d))


def bound(pair: Distribution, strength: ArrayLike, side: int, critical: float = 0.0) -> FloatArray:
    """The lower (``side=-1``) or upper (``side=1``) bound, plus ``critical`` standard errors."""
    shift = side * np.asarray(strength)
    (effect_variance, covariance), (_, scale_variance) = pair.covariance
    variance = effect_variance + 2 * shift * covariance + shift**2 * scale_variance
    margin = critical * np.sqrt(np.maximum(variance, 0.0))
    return pair.params[0] + shift * pair.params[1] + side * margin


def side_facing(pair: Distribution, null: float) -> int:
    """Which bound moves towards the null value."""
    return 1 if null > pair.params[0] else -1


def robustness_value(pair: Distribution, null: float, rho: float, critical: float = 0.0) -> float:
    """The smallest share ``cf_y = cf_d`` at which the bound (or its limit) reaches ``null``."""
    from scipy.optimize import brentq

    side = side_facing(pair, null)

    def distance(share: float) -> float:
        reached = bound(pair, confounding_strength(share, share, rho), side, critical)
        return float(side * (null - reached))

    almost_all = 1 - 1e-15
    if distance(0.0) <= 0:
        return 0.0
    if distance(almost_all) > 0:
        return 1.0
    return float(brentq(distance, 0.0, almost_all, xtol=1e-14))
