"""Outside learners, with scikit-learn's interface, as initial fits."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from inspect import signature
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from dcalreg._typing import FloatArray, IntArray
from dcalreg.design.limits import check_size
from dcalreg.errors import OptionError
from dcalreg.nuisance.features import Features

_LARGEST_DENSE_COPY = 2**28
# These learn at most which values occur, and not how often.
_CODINGS = (
    "PolynomialFeatures",
    "OneHotEncoder",
    "OrdinalEncoder",
    "MinMaxScaler",
    "MaxAbsScaler",
    "ColumnTransformer",
)


@dataclass(frozen=True)
class Learner:
    """An estimator, with scikit-learn's settings as the caller had them and any column names."""

    estimator: Any
    config: Mapping[str, Any]
    names: tuple[str, ...] | None


def prepare_learner(
    estimator: Any,
    option: str,
    response: FloatArray,
    features: Features,
    names: tuple[str, ...] | None,
) -> Learner:
    """Refuse, before anything is fitted, a learner that cannot estimate this conditional mean."""
    from sklearn import get_config
    from sklearn.base import is_classifier

    name = type(estimator).__name__
    if features.matrix.shape[1] == 1:
        raise OptionError(f"{option} has no controls to learn from. Add some, or leave it out.")
    if is_classifier(estimator):
        if not np.isin(response, (0, 1)).all():
            raise OptionError(
                f"{option} is the classifier {name}, but its response is not 0 or 1. "
                "Pass a regressor."
            )
        # A stack shows its default final step's predict_proba only once it is fitted.
        by_default = any(getattr(part, "final_estimator", 0) is None for part in _parts(estimator))
        if not (hasattr(estimator, "predict_proba") or by_default):
            raise OptionError(
                f"{option} ({name}) has no predict_proba, and class labels are not chances. "
                "Wrap it in CalibratedClassifierCV, or choose another learner."
            )
    last = _last_step(estimator)
    if _is_weighted(features) and not (_takes_weights(last) or _is_frozen(last)):
        raise OptionError(
            f"The model has sampling weights, but {type(last).__name__}.fit takes no "
            "sample_weight. Choose a learner that does, or pass out-of-fold predictions."
        )
    if _wants_groups(estimator) and not features.clusters:
        raise OptionError(
            f"{option} has a splitter that needs groups, and these are the model's clusters. Give "
            "the model cluster=, or use another splitter."
        )
    return Learner(estimator, get_config(), names)


def learner_warnings(estimator: Any, option: str, features: Features) -> Iterator[str]:
    """What a learner will do that its user may not expect."""
    if any(map(_is_frozen, _parts(estimator))):
        yield (
            f"{option} has a frozen estimator, which is not fitted again for each fold. Unless it "
            "was trained on other data, the estimate is biased and its standard error too small."
        )
    if _is_weighted(features) and (blind := _beyond_the_weights(estimator)):
        yield (
            f"The sampling weights cannot reach {', '.join(blind)} in {option}, so that part works "
            "on the unweighted sample. Choose steps and scorers that take sample_weight, or pass "
            "out-of-fold predictions."
        )


def predict_fold(
    features: Features,
    learner: Learner,
    response: FloatArray,
    train: IntArray,
    test: IntArray,
    seed: int,
    hidden: IntArray | None = None,
) -> FloatArray:
    """Fit a fresh copy of the learner to the training rows, and predict the test rows' means.

    The ``hidden`` controls are at their usual value in the predictions.
    """
    from sklearn import config_context
    from sklearn.base import clone

    seen = response[train]
    if seen.min() == seen.max():
        return np.full(test.size, seen[0])
    with config_context(**learner.config):
        model = clone(learner.estimator)
        _seed(model, seed)
        keywords, routed = _metadata(model, features, train)
        # Prediction too, as a router checks its requests then.
        with config_context(**({"enable_metadata_routing": True} if routed else {})):
            model.fit(_controls(features, learner, train), seen, **keywords)
            controls = _controls(features, learner, test, hidden)
            if hasattr(model, "predict_proba"):
                return np.asarray(model.predict_proba(controls))[:, list(model.classes_).index(1)]
            return np.asarray(model.predict(controls), dtype=float).reshape(test.size)


def _parts(value: Any) -> Iterator[Any]:
    """An estimator and all inside it: steps, splitters, and the candidates of a search."""
    if isinstance(value, Mapping):
        value = list(value.values())
    if isinstance(value, list | tuple):
        for item in value:
            yield from _parts(item)
    elif hasattr(value, "get_n_splits") or _is_frozen(value):
        yield value
    elif hasattr(value, "get_params") and not isinstance(value, type):
        yield value
        yield from _parts(value.get_params(deep=False))


def _seed(model: Any, seed: int) -> None:
    for part in _parts(model):
        if hasattr(part, "get_n_splits"):
            if getattr(part, "random_state", 0) is None and getattr(part, "shuffle", True):
                part.random_state = seed
        elif not _is_frozen(part) and part.get_params(deep=False).get("random_state", 0) is None:
            part.set_params(random_state=seed)


def _metadata(model: Any, features: Features, train: IntArray) -> tuple[dict[str, Any], bool]:
    """The keywords of ``fit`` for weights and clusters, and whether they need routing."""
    keywords: dict[str, Any] = {}
    if _is_weighted(features) and not _is_frozen(model):
        keywords["sample_weight"] = features.weights[train]
    if _wants_groups(model):
        keywords["groups"] = features.clusters[0][train]
    if not keywords or not (_is_composite(model) or "groups" in keywords):
        return keywords, False
    if _can_route(model):
        if "sample_weight" in keywords:
            _request_weights(model)
        return keywords, True
    if "sample_weight" in keywords:
        keywords[_path_to_last_step(model) + "sample_weight"] = keywords.pop("sample_weight")
    return keywords, False


def _can_route(model: Any) -> bool:
    """Some, such as AdaBoost, have no routing and hand the weights on themselves."""
    from sklearn import config_context

    with suppress(NotImplementedError), config_context(enable_metadata_routing=True):
        model.get_metadata_routing()
        return True
    return False


def _request_weights(model: Any) -> None:
    """Ask for the weights in every fit and score that can take them."""
    from sklearn import config_context

    with config_context(enable_metadata_routing=True):
        for part in (part for part in _parts(model) if not _is_frozen(part)):
            for method in ("fit", "score"):
                request = getattr(part, f"set_{method}_request", None)
                if request and _has_weights(getattr(part, method, None)):
                    request(sample_weight=True)
            if scorers := _scorers(part):
                for scorer in scorers.values():
                    if hasattr(scorer, "set_score_request"):
                        scorer.set_score_request(sample_weight=_scores_with_weights(scorer))
                part.scoring = scorers.get(None, scorers)


def _beyond_the_weights(model: Any) -> list[str]:
    """The steps that would learn, and the scorers that would choose, without the weights."""
    # Without routing, they go to the last step by its name, and to nothing on the way.
    passed = _is_composite(model) and not _can_route(model)
    reached, names = list(_parts(_last_step(model) if passed else model)), []
    for part in _parts(model):
        name, skipped = type(part).__name__, not any(part is each for each in reached)
        if (
            _needs_weights(part)
            and not _is_composite(part)
            and (skipped or not _has_weights(part.fit))
        ):
            names.append(name)
        if scorers := _scorers(part):
            # A plain function is never routed the weights, but a lone estimator hands them over.
            takes = _scores_with_weights if _is_composite(model) else _metric_has_weights
            weighted = all(map(takes, scorers.values()))
        else:
            weighted = not _is_search(part) or _has_weights(
                getattr(_last_step(part), "score", None)
            )
        if skipped and _is_search(part):
            weighted = weighted and not _path_to_last_step(model)
        if not weighted:
            names.append(f"the scorer of {name}")
    return list(dict.fromkeys(names))


def _scorers(part: Any) -> dict[str | None, Any]:
    """Those of an inner search, by name if there are several."""
    from sklearn.metrics import get_scorer

    scoring = getattr(part, "scoring", None) if hasattr(part, "cv") else None
    if isinstance(scoring, list | tuple | set):
        scoring = {name: name for name in scoring}
    named = scoring if isinstance(scoring, Mapping) else {None: scoring}
    return {name: get_scorer(each) for name, each in named.items() if each is not None}


def _scores_with_weights(scorer: Any) -> bool:
    return hasattr(scorer, "set_score_request") and _metric_has_weights(scorer)


def _metric_has_weights(scorer: Any) -> bool:
    # A scorer has no public way to show its metric.
    return _has_weights(getattr(scorer, "_score_func", scorer))


def _has_weights(function: Any) -> bool:
    return function is not None and "sample_weight" in signature(function).parameters


def _controls(
    features: Features, learner: Learner, rows: IntArray, hidden: IntArray | None = None
) -> Any:
    values = features.raw(rows)
    if hidden is not None and isinstance(values, np.ndarray):
        values[:, hidden] = np.median(values[:, hidden], axis=0)
    elif hidden is not None and isinstance(values, sparse.csr_array):
        values.data[np.isin(values.indices, hidden)] = 0.0
    if isinstance(values, sparse.csr_array):
        n, p = features.matrix.shape
        first = learner.estimator
        while n * p > _LARGEST_DENSE_COPY and hasattr(first, "steps"):
            first = first.steps[0][1]
        if learner.names is None and _takes_sparse(first):
            return values
        check_size(f"A dense copy of the controls for {type(first).__name__}", *values.shape)
        values = values.toarray()
    return values if learner.names is None else pd.DataFrame(values, columns=learner.names)


def _takes_sparse(estimator: Any) -> bool:
    # Without tags, as before scikit-learn 1.6, only dense input is sure to work.
    with suppress(AttributeError):
        return bool(estimator.__sklearn_tags__().input_tags.sparse)
    return False


def _last_step(model: Any) -> Any:
    """What makes the predictions of a pipeline or a search."""
    if hasattr(model, "steps"):
        return _last_step(model.steps[-1][1])
    return _last_step(model.estimator) if _is_search(model) else model


def _path_to_last_step(model: Any) -> str:
    if hasattr(model, "steps"):
        return f"{model.steps[-1][0]}__{_path_to_last_step(model.steps[-1][1])}"
    return _path_to_last_step(model.estimator) if _is_search(model) else ""


def _is_search(model: Any) -> bool:
    return hasattr(model, "param_grid") or hasattr(model, "param_distributions")


def _takes_weights(estimator: Any) -> bool:
    """Itself, or by handing them to the estimators inside it."""
    return _is_composite(estimator) or _has_weights(getattr(estimator, "fit", None))


def _is_composite(model: Any) -> bool:
    return sum(hasattr(part, "fit") for part in _parts(model)) > 1


def _needs_weights(part: Any) -> bool:
    """Whether weights could change what it learns."""
    if _is_frozen(part) or not hasattr(part, "fit") or type(part).__name__ in _CODINGS:
        return False
    with suppress(AttributeError):
        return hasattr(part, "predict") or bool(part.__sklearn_tags__().requires_fit)
    return True


def _wants_groups(model: Any) -> bool:
    splitters = (part for part in _parts(model) if hasattr(part, "get_n_splits"))
    return any(
        hasattr(each, "get_metadata_routing")
        and each.get_metadata_routing().consumes("split", ["groups"])
        for each in splitters
    )


def _is_frozen(part: Any) -> bool:
    return type(part).__name__ == "FrozenEstimator"


def _is_weighted(features: Features) -> bool:
    return bool(features.weights.min() < features.weights.max())
