"""Where the noise in the arms' means comes from: each row's weight in them, and its residual."""

from dataclasses import dataclass

import numpy as np

from dcalreg._typing import FloatArray
from dcalreg.estimators.arms.experiment import Experiment, ExperimentFit
from dcalreg.estimators.options import LEVERAGE_ADJUSTED
from dcalreg.estimators.setting import Setting


@dataclass(frozen=True)
class Noise:
    """For w wanted means of k outcomes: shapes (w, n), (k, n) and (w, k, n).

    ``influence`` suits the fit's covariance type, and ``n_coefficients`` is what it charges for.
    ``targets``, shape (w, arms, n), weighs each row's potential outcomes in each mean.
    """

    representers: FloatArray
    residuals: FloatArray
    influence: FloatArray
    n_coefficients: int
    targets: FloatArray


def noise_of(setting: Setting, experiment: Experiment, fit: ExperimentFit) -> Noise:
    features, codes = setting.features, experiment.arms.codes
    residuals, representers = np.zeros_like(fit.means[0].fitted), []
    columns = np.tile(features.free, (len(experiment.arms.levels), 1))
    for (code, _), arm, means in zip(experiment.wanted, fit.arms, fit.means, strict=True):
        residuals[:, arm.members] = (arm.observed - means.fitted)[:, arm.members]
        weights = arm.members if means.weights is None else means.weights
        representers.append(weights / (features.mass @ weights) + means.borrowed)
        for outcome in arm.outcomes:
            if setting.least_squares.span is not None and outcome.own_columns is not None:
                columns[code] |= outcome.own_columns
    influence = np.stack([means.influence for means in fit.means])
    if setting.options.cov_type in LEVERAGE_ADJUSTED:
        own = [
            features.matrix.take_columns(np.flatnonzero(marks)).to_array().T * (codes == code)
            for code, marks in enumerate(columns)
        ]
        change = setting.for_errors(residuals, np.vstack(own)) - residuals
        influence = influence + np.array(representers)[:, None] * features.weights * change
    count = len(columns) * features.n_free + int((columns & ~features.free).sum())
    stacked = np.array(representers)
    count += setting.least_squares.cost(features, stacked - stacked.mean(axis=0))
    targets = np.zeros((len(stacked), len(columns), codes.size))
    for target, (code, _), arm in zip(targets, experiment.wanted, fit.arms, strict=True):
        target[code] = arm.target / (features.mass @ arm.target)
    return Noise(stacked, residuals, influence, count, targets)
