"""Outside learners, with scikit-learn's interface, as initial fits."""

from typing import Any

import numpy as np

from dcalreg._typing import FloatArray, IntArray
from dcalreg.errors import OptionError
from dcalreg.nuisance.features import Features


def predict_fold(
    features: Features,
    learner: Any,
    response: FloatArray,
    train: IntArray,
    test: IntArray,
    seed: int,
) -> FloatArray:
    """Fit a fresh copy of the learner to the training rows, and predict the test rows' means."""
    from sklearn.base import clone

    seen = response[train]
    if seen.min() == seen.max():
        return np.full(test.size, seen[0])
    model = clone(learner)
    unseeded = [
        name
        for name, value in model.get_params().items()
        if name.rpartition("__")[2] == "random_state" and value is None
    ]
    model.set_params(**dict.fromkeys(unseeded, seed))
    weighted = features.weights.min() < features.weights.max()
    options = {_weight_keyword(model): features.weights[train]} if weighted else {}
    model.fit(features.raw(train), seen, **options)
    if hasattr(model, "predict_proba"):
        return model.predict_proba(features.raw(test))[:, list(model.classes_).index(1)]
    return np.asarray(model.predict(features.raw(test)), dtype=float).reshape(test.size)


def check_learner(learner: Any, option: str, response: FloatArray, features: Features) -> None:
    """Refuse, before anything is fitted, a learner that cannot estimate this conditional mean."""
    from sklearn.base import is_classifier

    name = type(learner).__name__
    if features.matrix.shape[1] == 1:
        raise OptionError(f"{option} has no controls to learn from. Add some, or leave it out.")
    if is_classifier(learner):
        if not np.isin(response, (0, 1)).all():
            raise OptionError(
                f"{option} is the classifier {name}, but its response is not 0 or 1. "
                "Pass a regressor."
            )
        if not hasattr(learner, "predict_proba"):
            raise OptionError(
                f"{option} ({name}) has no predict_proba, and class labels are not chances. "
                "Wrap it in CalibratedClassifierCV, or choose another learner."
            )
    if features.weights.min() < features.weights.max():
        _weight_keyword(learner)


def _weight_keyword(model: Any) -> str:
    from sklearn.utils.validation import has_fit_parameter

    if hasattr(model, "steps"):
        step, last = model.steps[-1]
        return f"{step}__{_weight_keyword(last)}"
    if hasattr(model, "cv") and hasattr(model, "estimator"):
        # A search over hyperparameters hands its keywords on to the estimator inside it.
        return _weight_keyword(model.estimator)
    if not has_fit_parameter(model, "sample_weight"):
        raise OptionError(
            f"The model has sampling weights, but {type(model).__name__}.fit takes no "
            "sample_weight. Choose a learner that does, or pass out-of-fold predictions."
        )
    return "sample_weight"
