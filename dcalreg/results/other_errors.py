"""A finished fit under another covariance type, from its stored influence values."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from dcalreg._typing import IntArray
from dcalreg.design.record import Factor
from dcalreg.errors import DataError, DCalWarning, OptionError, warn
from dcalreg.estimators.options import LEVERAGE_ADJUSTED
from dcalreg.estimators.output import Fit
from dcalreg.inference.covariance import covariance_rule, spelled_cov_type
from dcalreg.inference.fixed_effects import is_nested
from dcalreg.inference.hac import Lags
from dcalreg.results.build import Observed, build_record
from dcalreg.results.record import Record

Aligner = Callable[[Any], tuple[Factor, ...]]


def with_other_errors(
    record: Record,
    cov_type: str,
    use_t: bool | None,
    keywords: dict[str, Any],
    align: Aligner | None,
) -> Record:
    """``align`` reads clusters as the model would; without it they must match the rows in use."""
    if record.did is not None:
        raise OptionError(
            "Each cell of DCalDiD has its own folds and corrections, so other errors need a new "
            "fit. Pass cluster= to the model, or cov_type= to fit()."
        )
    scores, rows = record.require_scores("get_robustcov_results()"), record.require_rows("")
    cov_type, described = spelled_cov_type(cov_type), record.description
    refit = f"Use model.fit(cov_type={cov_type!r})."
    if cov_type in LEVERAGE_ADJUSTED or record.cov_type in LEVERAGE_ADJUSTED:
        raise OptionError(
            f"Going from {record.cov_type!r} to {cov_type!r} needs the leverage of the controls, "
            f"which a result does not keep. {refit}"
        )
    if scores.reduced_forms is None:
        raise OptionError(f"The influence values of so many instruments were not kept. {refit}")
    if cov_type in ("nonrobust", "HAC") and scores.effects.classical is None:
        raise OptionError(f"cov_type={cov_type!r} is only for DCalPLM and DCalPLIV. Use 'HC1'.")
    if cov_type == "nonrobust" and described.weights is not None:
        raise OptionError("Sampling weights need robust errors. Use 'HC1'.")
    lags = Lags.from_keywords(keywords, record.nobs) if cov_type == "HAC" else None
    clusters = scores.clusters if cov_type == "cluster" else ()
    if keywords and lags is None:
        if cov_type != "cluster" or set(keywords) != {"groups"}:
            raise OptionError(
                f"cov_type={cov_type!r} does not take {', '.join(keywords)}. 'cluster' takes "
                "groups, and 'HAC' takes maxlags."
            )
        groups = keywords["groups"]
        clusters = align(groups) if align else _clusters_of_rows(groups, rows.index)
    elif cov_type == "cluster" and not clusters:
        raise OptionError("cov_type='cluster' needs groups=, with each row's cluster.")

    forms = scores.reduced_forms
    same = len(clusters) == len(scores.clusters) and all(
        is_nested(a.codes, b.codes) and is_nested(b.codes, a.codes)
        for a, b in zip(clusters, scores.clusters, strict=True)
    )
    if lags or not same:
        if described.iv_method == "jive":
            raise OptionError(
                "iv_method='jive' leaves out what its errors treat as independent, so other "
                "clusters or lags change the estimate too. Fit again."
            )
        forms = tuple(replace(form, jackknife=None) for form in forms)

    notes = scores.notes
    # A grid of folds splits each of two clusterings, and still keeps them out of training.
    own = [factor.codes for factor in scores.clusters] if len(scores.clusters) > 1 else []
    leaks = [repr(factor.name) for factor in clusters if _is_split(factor, own, scores.folds)]
    if lags and lags.most and record.cov_type != "HAC" and scores.folds.any():
        leaks = ["neighbouring periods"]
    if leaks:
        what = leaks[0] if lags else f"the clusters of {' and '.join(leaks)}"
        option = "fit(cov_type='HAC')" if lags else "cluster="
        note = (
            f"The folds did not keep {what} together, so the initial fits may have followed "
            f"shared noise and these errors may be too small. Fit again with {option}."
        )
        warn(note, DCalWarning)
        notes = (*notes, note)
    rule = covariance_rule(
        cov_type,
        nobs=record.nobs,
        clusters=clusters,
        absorbed=scores.absorbed,
        groups=scores.groups,
        lags=lags,
        use_t=use_t,
    )
    fit = Fit(
        scores.effects,
        rows.nuisance,
        rows.weights,
        rows.propensity,
        reduced_forms=forms,
        bias_scale=scores.bias_scale,
        representers=scores.pulls,
        residuals=scores.residuals,
        specification=scores.specification,
    )
    counted = tuple((factor.name, len(factor.levels)) for factor in clusters)
    other = build_record(
        fit=fit,
        description=replace(described, clusters=counted, notes=notes),
        rule=rule,
        index=rows.index,
        arms=rows.arms,
        observed=Observed({described.outcome: scores.outcome}, None, scores.folds),
    )
    assert other.rows is not None and other.rows.scores is not None
    changed = ("description", "cov_type", "effects", "instrument_effects", "bias_scales")
    return replace(
        record,
        **{name: getattr(other, name) for name in changed},
        specification=other.specification,
        no_sensitivity=other.no_sensitivity,
        rows=replace(rows, scores=replace(scores, clusters=clusters, reduced_forms=forms)),
    )


def _is_split(factor: Factor, respected: list[IntArray], folds: IntArray) -> bool:
    if any(is_nested(factor.codes, codes) for codes in respected):
        return False
    return not all(is_nested(factor.codes, labels) for labels in folds.T)


def _clusters_of_rows(groups: Any, index: pd.Index) -> tuple[Factor, ...]:
    frame = pd.DataFrame(groups) if np.ndim(groups) else pd.DataFrame()
    if isinstance(groups, pd.Series | pd.DataFrame) and not frame.index.equals(index):
        frame = frame.reindex(index) if frame.index.is_unique else frame.iloc[:0]
    if len(frame) != len(index) or frame.isna().any(axis=None):
        raise DataError(
            f"groups needs a cluster for each of the {len(index):,} rows in use: an array of that "
            "length, or a Series with their labels."
        )
    factors: list[Factor] = []
    for name, column in frame.items():
        codes, levels = pd.factorize(column)
        label = name if isinstance(name, str) else f"cluster{len(factors) + 1}"
        factors.append(Factor(label, codes, tuple(map(str, levels))))
    return tuple(factors)
