"""How the error in an unpenalised fit's coefficients passes into an estimate built on that fit."""

import numpy as np

from dcalreg._typing import FloatArray
from dcalreg.errors import DataError
from dcalreg.nuisance.crossfit import Prediction
from dcalreg.nuisance.features import Features

# The data do not determine a direction with less curvature than this, relative to the intercept's
# in a fit without controls. That matters if it moves the estimate by the second share.
_FLAT = 1e-10
_MOVES = 1e-3


def coefficient_influence(
    features: Features, prediction: Prediction, sensitivity: FloatArray
) -> FloatArray:
    """The term that stacking the fit's score equations adds to the influence values.

    Parameters
    ----------
    sensitivity
        The estimate's derivative in each row's index, shape (n,).

    Raises
    ------
    DataError
        If the estimate depends on coefficients that the fit's rows do not determine.
    """
    regression, matrix = prediction.regression, features.matrix
    link, response = regression.link, regression.response
    weights = features.weights * (True if regression.rows is None else regression.rows)
    mass = weights / features.n_rows
    _, score, curvature = link.loss(link.index(prediction.mean), link.rescaled(response))
    spectrum, axes = np.linalg.eigh(matrix.gram(mass * curvature, np.arange(matrix.shape[1])))
    typical = mass.sum() * link.slope_at(np.array([np.average(response, weights=mass)]))
    determined = spectrum > _FLAT * typical
    gradient = matrix.transpose_times(sensitivity) @ axes
    if np.linalg.norm(gradient[~determined]) > _MOVES * np.abs(sensitivity).sum():
        raise DataError(
            f"The estimate depends on coefficients that the unpenalised fit of {regression.name} "
            "does not determine: on its rows some controls are constant or collinear, or predict "
            "it perfectly. Remove those controls, or the rows that have no counterpart."
        )
    direction = axes[:, determined] @ (gradient[determined] / spectrum[determined])
    return -weights * score * matrix.times(direction)
