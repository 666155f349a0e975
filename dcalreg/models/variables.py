"""The design's columns as variables to fit: their links, and their learners or predictions."""

from dataclasses import replace
from numbers import Real
from typing import Any, get_args

import numpy as np
import pandas as pd

from dcalreg._typing import FloatArray, IntArray
from dcalreg.design import Design, Factor, align_rows
from dcalreg.design.frames.containers import as_frame
from dcalreg.errors import DataError, OptionError
from dcalreg.estimators.setting import Variable
from dcalreg.models.compatibility import ModelTraits, learners_read
from dcalreg.models.options import Learner, check_choice
from dcalreg.nuisance.links import FAMILIES, Link


def outcome_family(design: Design, family: str) -> str:
    """Settle "auto", and check that the outcome suits the family."""
    outcome, name = design.outcome, design.outcome_name
    if family == "auto":
        return "binomial" if has_two_values(outcome) else "gaussian"
    if family == "binomial" and not has_two_values(outcome):
        outside = np.count_nonzero((outcome < 0) | (outcome > 1))
        if outside:
            raise DataError(
                f"family='binomial' needs two values or shares, but {name!r} is outside 0 to 1 in "
                f"{outside} rows. Use 'gaussian', or 'poisson' for counts."
            )
    if family == "poisson" and outcome.min() < 0:
        raise DataError(
            f"family='poisson' needs an outcome from 0 up, but {name!r} is negative in "
            f"{np.count_nonzero(outcome < 0)} rows. Use 'gaussian'."
        )
    return family


def has_two_values(values: FloatArray) -> bool:
    return bool(((values == values.min()) | (values == values.max())).all())


def fitted_link(link: Link, values: FloatArray) -> Link:
    """A logit or probit stretched to a variable's two values, whatever they are."""
    if link.name in ("logit", "probit") and has_two_values(values):
        return replace(link, origin=float(values.min()), unit=float(np.ptp(values)))
    return link


def arm_variable(
    design: Design,
    name: str,
    values: FloatArray,
    family: str,
    arms: Factor,
    option: str,
    learner: Any,
) -> Variable:
    """A variable that is fitted within each arm, so predictions have a column for each."""
    columns = [f"{arms.name}={level}" for level in arms.levels]
    link = fitted_link(FAMILIES[family], values)
    return Variable(name, values, link, read_learner(design, option, learner, columns), option)


def assignment_variable(
    design: Design, arms: Factor, link: Link, option: str, learner: Any
) -> Variable:
    """What puts rows into arms. Predictions are chances of every level, or all but the first."""
    if learner is not None and not hasattr(learner, "fit"):
        chances = _predictions(design, option, learner)
        if chances.shape[1] == len(arms.levels) - 1:
            chances = np.column_stack([1 - chances.sum(axis=1), chances])
        _check_columns(chances, option, [f"{arms.name}={level}" for level in arms.levels])
        wrong = (chances < -1e-9).any(axis=1) | (np.abs(chances.sum(axis=1) - 1) > 1e-5)
        if wrong.any():
            raise DataError(
                f"{option} must hold chances, between 0 and 1 and summing to 1 over the levels, "
                f"but {np.count_nonzero(wrong)} rows do not. Pass predict_proba's output."
            )
        if np.isin(chances, (0, 1)).all():
            raise DataError(f"{option} holds class labels, not chances. Use predict_proba.")
        learner = np.maximum(chances, 0.0)
    return Variable(arms.name, arms.codes.astype(float), link, learner, option)


def read_learner(design: Design, option: str, learner: Any, columns: list[str]) -> Any:
    """None or an estimator as it is; predictions as an array with one of ``columns`` each."""
    if learner is None or hasattr(learner, "fit"):
        return learner
    predictions = _predictions(design, option, learner)
    _check_columns(predictions, option, columns)
    return predictions


def take_rows(variable: Variable, rows: IntArray) -> Variable:
    if rows.size == variable.values.size:
        return variable
    learner = (
        variable.learner[rows] if isinstance(variable.learner, np.ndarray) else variable.learner
    )
    return replace(variable, values=variable.values[rows], learner=learner)


def sort_learners(
    model: ModelTraits, method: str, default: Any, given: dict[str, Any]
) -> tuple[dict[str, Any], frozenset[str]]:
    """The outside learners and predictions by argument, and the arguments that are "auto"."""
    if not isinstance(default, str):
        raise OptionError(
            f"learner must be 'lasso' or 'auto', not {default!r}. Pass an estimator as "
            "outcome_learner, treatment_learner or instrument_learner."
        )
    check_choice("learner", default, get_args(Learner))
    read = learners_read(model, method)
    outside, flexible = {}, set()
    for option, learner in given.items():
        if learner is None:
            learner = default if option in read else "lasso"
        if isinstance(learner, str) and learner in get_args(Learner):
            flexible |= {option} if learner == "auto" else set()
        else:
            _check_kind(option, learner, may_be_known=option == model.learners[-1])
            outside[option] = learner
    if default == "auto" and all(given[option] is not None for option in read):
        raise OptionError("Every initial fit has its own learner, so leave out learner='auto'.")
    return outside, frozenset(flexible)


def known_values(option: str, learner: Any, design: Design, source: Any) -> Any:
    """A number or a column's name as a prediction for each row; any other learner as it is."""
    if isinstance(learner, Real):
        return np.full(design.outcome.size, float(learner))
    if not isinstance(learner, str):
        return learner
    frame, index = (pd.DataFrame(), None) if source is None else as_frame(source)
    if list(frame.columns).count(learner) != 1:
        raise OptionError(
            f"{option} must be 'lasso', 'auto', a scikit-learn estimator, predictions, a known "
            f"chance, or the name of one column of the data, not {learner!r}."
        )
    return frame[learner].to_numpy() if index is None else frame[learner].set_axis(index)


def _check_kind(option: str, learner: Any, may_be_known: bool) -> None:
    if may_be_known and isinstance(learner, str | Real) and not isinstance(learner, bool):
        return
    if isinstance(learner, type):
        raise OptionError(f"{option} is a class. Pass an instance: {learner.__name__}().")
    if isinstance(learner, str) or not (hasattr(learner, "fit") or hasattr(learner, "__len__")):
        raise OptionError(
            f"{option} must be 'lasso', 'auto', a scikit-learn estimator or an array of "
            f"out-of-fold predictions, not {learner!r}."
        )


def _predictions(design: Design, option: str, values: Any) -> FloatArray:
    n = design.outcome.size
    if isinstance(values, list | tuple) and 0 < len(values) < n and np.ndim(values[0]) == 1:
        aligned = np.column_stack([align_rows(design, column, option) for column in values])
    else:
        aligned = align_rows(design, values, option).reshape(n, -1)
    if aligned.dtype.kind not in "fiub" or not np.isfinite(aligned).all():
        raise DataError(f"{option} must hold finite numbers: one prediction for each row.")
    return aligned.astype(float)


def _check_columns(predictions: FloatArray, option: str, columns: list[str]) -> None:
    if predictions.shape[1] != len(columns):
        raise OptionError(
            f"{option} has {predictions.shape[1]} column(s) of predictions, but needs "
            f"{len(columns)}, in this order: {', '.join(columns)}."
        )
