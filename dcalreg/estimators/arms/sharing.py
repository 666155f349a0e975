"""What the arms' outcome fits have in common, where each alone would have too few rows to learn it.

A lasso on all arms comes first, and each arm's own lasso penalises only its departures from that.
With few controls or many small groups, least squares on the pooled residuals then undoes the
shrinkage, so that the effect is unbiased wherever a regression with dummies for the arms is.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dcalreg._typing import FloatArray, IntArray
from dcalreg.estimators.arms.arm import Arm
from dcalreg.estimators.setting import Setting
from dcalreg.nuisance.crossfit import Prediction, Regression
from dcalreg.nuisance.features import Features
from dcalreg.solvers.span import Span

_MOSTLY = 0.5
_ROWS_PER_CONTROL_IF_WIDE = 3


def is_wide(setting: Setting) -> bool:
    """Whether the default calibration has cross-fitted lassos with too few rows for OLS."""
    options = setting.options
    return bool(
        (options.method, options.calibration) == ("dcal", "weights")
        and options.tuning.curvature_price > 0
        and options.penalises(setting.controls)
        and not options.learners
        and setting.splits.repeats[0].folds.count > 1
        and _has_few_rows(setting)
    )


def _has_few_rows(setting: Setting) -> bool:
    own, local = ~setting.controls.derived, setting.features.local
    return bool(
        setting.least_squares.n_spare < _ROWS_PER_CONTROL_IF_WIDE * (own.sum() - local.sum())
    )


def _shares(setting: Setting, n_outcomes: int) -> bool:
    if setting.least_squares.pools or setting.least_squares.span is not None:
        return True
    if n_outcomes > 1 and _has_few_rows(setting):
        # A LATE on wide data is less accurate for sharing its two outcomes.
        return False
    # Program 9 corrects less than free weights do, so its outcome fits need the most rows.
    return setting.options.calibration == "coef" or is_wide(setting)


def varies_in_every_arm(values: FloatArray, codes: IntArray) -> bool:
    """False for the treatment under one-sided noncompliance, which has nothing to share."""
    return all(np.ptp(values[codes == code]) > 0 for code in range(codes.max() + 1))


def lasso_fits(
    setting: Setting, regressions: Sequence[Regression], share: bool = False
) -> list[Prediction]:
    """Fit the regressions. Arms share where the setting or ``share`` says so."""
    by_variable: dict[str, list[Regression]] = {}
    share = share or _shares(setting, len({each.variable for each in regressions} - {None}))
    for each in regressions if share else ():
        if each.variable is not None and each.learner is None:
            by_variable.setdefault(each.variable, []).append(each)
    pooled = {}
    for name, (first, *others) in by_variable.items():
        dummies = np.array([each.rows for each in others], dtype=float)
        if varies_in_every_arm(
            first.response, (np.arange(1, len(others) + 1) @ dummies).astype(int)
        ):
            shares = (dummies @ setting.features.mass)[:, None]
            beside = (dummies - shares) / np.sqrt(shares * (1 - shares))
            pooled[name] = replace(first, name=name, rows=None, beside=beside)
    alone = [each for each in regressions if each.variable not in pooled]
    fits = setting.predict([*alone, *pooled.values()])
    common = dict(zip(pooled, fits[len(alone) :], strict=True))
    offsets = {name: fit.regression.link.index(fit.mean) for name, fit in common.items()}
    departures = [
        replace(each, offset=offsets[each.variable])
        for each in regressions
        if each.variable in pooled
    ]
    done = {fit.regression.name: fit for fit in fits[: len(alone)]}
    for fit in setting.predict(departures):
        shared = common[fit.regression.variable or ""]
        assert fit.selected is not None and shared.selected is not None
        selected = np.maximum(fit.selected, shared.selected)
        done[fit.regression.name] = replace(fit, selected=selected, drift=fit.drift + shared.drift)
    return [done[each.name] for each in regressions]


def kept_span(features: Features, fits: Sequence[Prediction]) -> Span:
    """The controls that any lasso mostly keeps, where there are too many to take them all."""
    shares = np.max([fit.selected for fit in fits if fit.selected is not None], axis=0)
    kept = np.r_[shares >= _MOSTLY, True][features.control]
    return features.span_of(kept | features.free | features.local)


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

    def reweightings(self, arms: Sequence[Arm], weights: FloatArray) -> FloatArray:
        """What adding the fit to each arm's mean adds, in effect, to the weight of every row.

        It makes up the imbalance that ``weights``, a row for each arm, leave, with all arms' rows.
        """
        targets = np.array([arm.target for arm in arms])
        gaps, firsts = targets - weights, [np.argmax(arm.members) for arm in arms]
        unmet = self._dummies[:, firsts] * (targets @ self._mass)
        unmet -= self._dummies @ (self._mass * weights).T
        unmet -= (self._dummies - self._left) @ (self._mass * gaps).T
        return gaps - self._span.residuals(gaps) + unmet.T @ self._multipliers


def _dummies(codes: IntArray) -> FloatArray:
    return (codes == np.arange(1, codes.max() + 1)[:, None]).astype(float)
