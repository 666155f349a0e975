"""Targeted maximum likelihood, with a logistic fluctuation (Gruber and van der Laan 2010)."""

import numpy as np
from scipy import optimize, special

from dcalreg._typing import FloatArray
from dcalreg.errors import SolverError
from dcalreg.estimators.arms.arm import Arm, ArmMeans, augmented_means
from dcalreg.estimators.options import FitOptions
from dcalreg.nuisance.features import Features
from dcalreg.nuisance.folds import Splits

# Initial fits stay this share of the outcome's range inside it, so that their logits are finite.
_MARGIN = 5e-4


def targeted_means(features: Features, arm: Arm, options: FitOptions, splits: Splits) -> ArmMeans:
    """The means of the targeted fits: their weighted residuals average zero, and so add nothing."""
    fitted = arm.fitted
    if not arm.is_target:
        pairs = zip(arm.observed, fitted, strict=True)
        fitted = np.stack([_fluctuate(features, arm, *pair) for pair in pairs])
    return augmented_means(features, arm, fitted, arm.inverse_chance, options.sample_target)


def _fluctuate(
    features: Features, arm: Arm, observed: FloatArray, fitted: FloatArray
) -> FloatArray:
    """Move the fit's logit along the inverse propensity, as far as the likelihood rises."""
    seen = observed[arm.members]
    if np.ptp(seen) == 0:
        # As with one-sided noncompliance, where the likelihood would rise for ever.
        return np.full(observed.size, seen[0])
    low, span = observed.min(), np.ptp(observed)
    offset = special.logit(np.clip((fitted - low) / span, _MARGIN, 1 - _MARGIN))
    covariate = arm.inverse_chance
    pull, start, along = (v[arm.members] for v in (features.mass * covariate, offset, covariate))

    def score(step: float) -> float:
        return float(pull @ ((seen - low) / span - special.expit(start + step * along)))

    for reach in 10.0 ** np.arange(16):
        if score(-reach) > 0 > score(reach):
            step = optimize.brentq(score, -reach, reach, xtol=1e-15, maxiter=500)
            return low + span * special.expit(offset + step * covariate)
    raise SolverError(
        f"The TMLE's fluctuation for {arm.subject} has no finite solution. Check the overlap."
    )
