"""What the arms' outcome fits have in common, where each alone would have too few rows to learn it.

With few controls or many small groups, a lasso on all arms comes first, and each arm's own lasso
penalises only its departures from that. Least squares on the pooled residuals then undoes the
shrinkage, so that the effect is unbiased wherever a regression with dummies for the arms is.
"""

from dataclasses import replace

import numpy as np

from dcalreg._typing import FloatArray, IntArray
from dcalreg.estimators.arms.arm import Arm
from dcalreg.estimators.setting import Setting
from dcalreg.nuisance.crossfit import Prediction, Regression
from dcalreg.solvers.span import Span


def varies_in_every_arm(values: FloatArray, codes: IntArray) -> bool:
    """False for the treatment under one-sided noncompliance, which has nothing to share."""
    return all(np.ptp(values[codes == code]) > 0 for code in range(codes.max() + 1))


def predict_from_pooled(
    setting: Setting, codes: IntArray, others: list[Regression], by_arm: list[list[Regression]]
) -> list[Prediction]:
    """Fit ``others``, then each arm's regressions as departures from a fit to all the arms."""
    dummies = _dummies(codes)
    shares = (dummies @ setting.features.mass)[:, None]
    beside = (dummies - shares) / np.sqrt(shares * (1 - shares))
    shared = {
        position: replace(regression, rows=None, beside=beside)
        for position, regression in enumerate(by_arm[0])
        if regression.learner is None and varies_in_every_arm(regression.response, codes)
    }
    first = setting.predict([*others, *shared.values()])
    pooled = dict(zip(shared, first[len(others) :], strict=True))
    offsets = {position: fit.regression.link.index(fit.mean) for position, fit in pooled.items()}
    own = setting.predict(
        [replace(each, offset=offsets.get(j)) for arm in by_arm for j, each in enumerate(arm)]
    )
    for place, fit in enumerate(own):
        if common := pooled.get(place % len(by_arm[0])):
            assert fit.selected is not None and common.selected is not None
            selected = np.maximum(fit.selected, common.selected)
            own[place] = replace(fit, selected=selected, drift=fit.drift + common.drift)
    return [*first[: len(others)], *own]


class PooledRegression:
    """Least squares on a span of controls and a dummy for each arm but the first."""

    def __init__(self, span: Span, codes: IntArray, mass: FloatArray) -> None:
        self._span, self._mass, self._dummies = span, mass, _dummies(codes)
        self._left = span.residuals(self._dummies)
        self._multipliers = np.linalg.solve((self._left * mass) @ self._left.T, self._left)

    def fits(self, residuals: FloatArray) -> FloatArray:
        """The fit to k residuals, as it would be in each arm: shape (arms, k, n)."""
        effects = (residuals * self._mass) @ self._multipliers.T
        net = residuals - effects @ self._dummies
        levels = np.vstack([np.zeros(len(residuals)), effects.T])
        return net - self._span.residuals(net) + levels[:, :, None]

    def reweighting(self, arm: Arm, weights: FloatArray) -> FloatArray:
        """What adding the fit to an arm's mean adds, in effect, to the weight of every row.

        It makes up the imbalance that ``weights`` leave, with the rows of all arms.
        """
        gap = arm.target - weights
        own = self._dummies[:, np.argmax(arm.members)] * (self._mass @ arm.target)
        unmet = own - self._dummies @ (self._mass * weights)
        unmet -= (self._dummies - self._left) @ (self._mass * gap)
        return gap - self._span.residuals(gap[None])[0] + unmet @ self._multipliers


def _dummies(codes: IntArray) -> FloatArray:
    return (codes == np.arange(1, codes.max() + 1)[:, None]).astype(float)
