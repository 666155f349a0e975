"""Fit an estimator to a sample and compare it with the truth."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

import dcalreg
from dcalreg.errors import OptionError
from dcalreg.simulate.designs.sample import Sample

NORMAL_CRITICAL_VALUE = float(ndtri(0.975))
MODEL_OPTIONS = ("estimand", "family", "link", "always")


class Score(NamedTuple):
    """One estimate, and whether its 95% confidence set holds the truth."""

    truth: float
    estimate: float
    se: float
    covered: bool
    length: float


Scores = dict[str, Score]
Estimator = Callable[[Sample], Scores]


def score_effects(results: Any, sample: Sample, options: Mapping[str, Any]) -> Scores:
    """Score each reported effect against the truth that the options aim at."""
    prefix = "sample_" if options.get("target") == "sample" else ""
    if coefficients := _coefficient_names(sample):
        names = coefficients
    elif sample.z is not None:
        names = [prefix + "late"]
    elif options.get("estimand") == "means":
        return _score_means(results, sample, prefix)
    else:
        names = [prefix + options.get("estimand", "ate")]
    return {
        name: _score_parameter(results, position, _truth(sample, name))
        for position, name in enumerate(names)
    }


def score_sample_means(results: Any, sample: Sample, options: Mapping[str, Any]) -> Scores:
    """Score the sample means whatever the standard errors are for, as the paper does."""
    return _score_means(results, sample, "sample_")


def score_as_att(results: Any, sample: Sample, options: Mapping[str, Any]) -> Scores:
    """Score the one effect against the ATT, whatever it estimates."""
    return {"att": _score_parameter(results, 0, _truth(sample, "att"))}


def score_jointly(results: Any, sample: Sample, options: Mapping[str, Any]) -> Scores:
    """Score whether the joint, and the pointwise, intervals hold every coefficient at once."""
    truth = np.array([sample.truth[name] for name in _coefficient_names(sample)])
    first = _score_parameter(results, 0, truth[0])
    scores = {}
    for name, joint in (("all, joint", True), ("all, pointwise", False)):
        lower, upper = np.asarray(results.conf_int(joint=joint)).T
        scores[name] = first._replace(
            covered=bool(np.all((lower <= truth) & (truth <= upper))),
            length=float(np.mean(upper - lower)),
        )
    return scores


def score_weak_instrument(results: Any, sample: Sample, options: Mapping[str, Any]) -> Scores:
    """Score the Anderson-Rubin set beside the usual interval."""
    (name,) = _coefficient_names(sample) or ["late"]
    wald = _score_parameter(results, 0, _truth(sample, name))
    pieces = results.weak_iv_conf_set()
    robust = wald._replace(
        covered=any(lower <= wald.truth <= upper for lower, upper in pieces),
        length=float(sum(upper - lower for lower, upper in pieces)),
    )
    return {f"{name}, Anderson-Rubin": robust, f"{name}, Wald": wald}


@dataclass(frozen=True)
class ModelFit:
    """Fit the dcalreg model that suits a sample, passing on its grouping unless told to ignore."""

    options: Mapping[str, Any] = field(default_factory=dict)
    score: Callable[[Any, Sample, Mapping[str, Any]], Scores] = score_effects
    ignore: str | None = None

    def __call__(self, sample: Sample) -> Scores:
        fit_options = dict(self.options)
        model_options = {key: fit_options.pop(key) for key in MODEL_OPTIONS if key in fit_options}
        for role in ("cluster", "weights", "absorb"):
            values = getattr(sample, role)
            if values is not None and role != self.ignore:
                model_options[role] = list(values) if role == "absorb" else values
        linear = bool(_coefficient_names(sample))
        if sample.z is None:
            name, instruments = "DCalPLM" if linear else "DCalATE", []
        else:
            name, instruments = "DCalPLIV" if linear else "DCalLATE", [sample.z]
        model = getattr(dcalreg, name)(sample.y, sample.t, sample.X, *instruments, **model_options)
        return self.score(model.fit(**fit_options), sample, self.options)


@dataclass(frozen=True)
class FunctionFit:
    """Score a user's function, which maps names of truths to (estimate, standard error)."""

    function: Callable[[Sample], Mapping[str, tuple[float, float]]]

    def __call__(self, sample: Sample) -> Scores:
        estimates = self.function(sample)
        if not isinstance(estimates, Mapping) or not estimates:
            raise OptionError(
                f"An estimator must return {{name: (estimate, se)}}, not {estimates!r}."
            )
        return {
            name: _score(_truth(sample, name), estimate, se)
            for name, (estimate, se) in estimates.items()
        }


def _coefficient_names(sample: Sample) -> list[str]:
    if "coefficient" in sample.truth:
        return ["coefficient"]
    if "coefficient[0]" in sample.truth:
        return [f"coefficient[{j}]" for j in range(sample.t.shape[1])]
    return []


def _truth(sample: Sample, name: str) -> float:
    if name not in sample.truth:
        raise OptionError(f"The design has no truth {name!r}. It has: {', '.join(sample.truth)}.")
    return float(sample.truth[name])


def _score(
    truth: float, estimate: float, se: float, critical_value: float = NORMAL_CRITICAL_VALUE
) -> Score:
    if not (np.isfinite(estimate) and 0 <= se < np.inf):
        raise ArithmeticError(f"The estimate is {estimate}, with standard error {se}.")
    margin = float(critical_value * se)
    covered = bool(abs(estimate - truth) <= margin)
    return Score(float(truth), float(estimate), float(se), covered, 2 * margin)


def _critical_value(results: Any) -> float:
    # Read off the results' own interval, which with clusters uses a t distribution.
    lower, upper = np.asarray(results.conf_int())[0]
    return float((upper - lower) / (2 * np.asarray(results.bse)[0]))


def _score_parameter(results: Any, position: int, truth: float) -> Score:
    estimate, se = np.asarray(results.params)[position], np.asarray(results.bse)[position]
    return _score(truth, estimate, se, _critical_value(results))


def _score_means(results: Any, sample: Sample, prefix: str) -> Scores:
    means, covariance = np.asarray(results.params), np.asarray(results.cov_params())
    combinations = {"mean0": (1, 0), "mean1": (0, 1), "ate": (-1, 1)}
    known = {prefix + k: np.array(c) for k, c in combinations.items() if prefix + k in sample.truth}
    if not known:
        raise OptionError(f"The design has no truth {prefix}mean0, {prefix}mean1 or {prefix}ate.")
    critical_value = _critical_value(results)
    return {
        name: _score(sample.truth[name], c @ means, np.sqrt(c @ covariance @ c), critical_value)
        for name, c in known.items()
    }
