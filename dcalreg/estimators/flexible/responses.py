"""The fits of one variable, in every arm, as the search and the boosting see them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dcalreg._typing import FloatArray, IntArray
from dcalreg.estimators.setting import Setting
from dcalreg.nuisance.crossfit import Prediction
from dcalreg.nuisance.links import Link

_MOST_CONTROLS = 100
_ROWS_PER_CONTROL = 6


@dataclass(frozen=True)
class Response:
    """A variable with each row's own fit. ``weights`` are 0 on rows that no fit learns from."""

    fits: tuple[Prediction, ...]
    link: Link
    observed: FloatArray
    fitted: FloatArray
    weights: FloatArray
    arms: IntArray | None

    @classmethod
    def of(cls, fits: Sequence[Prediction], weights: FloatArray) -> "Response":
        first = fits[0].regression
        seen = np.array(
            [
                np.ones(weights.size, bool) if f.regression.rows is None else f.regression.rows
                for f in fits
            ]
        )
        arms = seen.argmax(axis=0)
        fitted = np.array([fit.total for fit in fits])[arms, np.arange(arms.size)]
        varies = np.array([fit.learner != "constant" for fit in fits])
        weights = weights * seen[varies].any(axis=0)
        return cls(
            tuple(fits), first.link, first.response, fitted, weights, arms if fits[1:] else None
        )


def responses(setting: Setting, fits: Sequence[Prediction]) -> list[Response]:
    """Those that ``learner="auto"`` is to fit, the arms of each together."""
    together: dict[str, list[Prediction]] = {}
    for fit in fits:
        regression = fit.regression
        if regression.option in setting.options.flexible:
            together.setdefault(regression.variable or regression.name, []).append(fit)
    found = (Response.of(each, setting.features.weights) for each in together.values())
    return [response for response in found if response.weights.any()]


def promising_controls(
    setting: Setting, selected: Sequence[FloatArray | None], residuals: Sequence[FloatArray]
) -> IntArray:
    """The positions of the controls to search.

    If there are too many, those come first that the lassos keep or whose squares fit a residual.
    """
    raw, features = setting.controls, setting.features
    n, p = raw.n_rows, raw.unit.size
    usable = np.flatnonzero(features.by_control(1.0 * ~features.local))
    most = min(_MOST_CONTROLS, n // _ROWS_PER_CONTROL)
    if usable.size > most:
        scores = np.zeros(p)
        for residual in residuals:
            terms = raw.mass * (residual - raw.mass @ residual)
            bend = raw.matrix.squares(terms.clip(0)) - raw.matrix.squares(-terms.clip(None, 0))
            scores = np.maximum(scores, np.abs(bend[1:]) / (np.sqrt(2 * terms @ terms) or 1.0))
        # A control that a lasso always keeps ranks with a square that is 3 errors from zero.
        scores += 3 * np.max(
            [np.zeros(p), *(each for each in selected if each is not None)], axis=0
        )
        usable = np.sort(usable[np.argsort(-scores[usable].round(8), kind="stable")[:most]])
    return usable


def control_values(
    setting: Setting, positions: IntArray, rows: IntArray | None = None
) -> FloatArray:
    """Some of the user's controls, standardised, on some rows: shape (q, n)."""
    matrix = setting.controls.matrix
    matrix = (matrix if rows is None else matrix.take_rows(rows)).take_columns(positions + 1)
    return np.ascontiguousarray(matrix.to_array().T)
