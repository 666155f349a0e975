"""From ``cov_type``, ``cov_kwds`` and the model's clusters to one covariance rule."""

from collections.abc import Mapping
from typing import Any

from dcalreg.design import Design, align_clusters
from dcalreg.errors import OptionError
from dcalreg.inference.covariance import (
    CLUSTERED,
    CovarianceRule,
    covariance_rule,
    spelled_cov_type,
)
from dcalreg.inference.hac import Lags


def choose_covariance(
    design: Design,
    cov_type: str | None,
    cov_kwds: Mapping[str, Any] | None,
    use_t: bool | None,
    linear: bool,
) -> CovarianceRule:
    clusters, lags, nobs = design.clusters, None, design.outcome.size
    cov_type = (
        ("cluster" if clusters else "HC1") if cov_type is None else spelled_cov_type(cov_type)
    )
    if cov_type in ("nonrobust", "HAC") and not linear:
        raise OptionError(f"cov_type={cov_type!r} is only for DCalPLM and DCalPLIV. Use 'HC1'.")
    if cov_type == "nonrobust" and design.weights is not None:
        raise OptionError("Sampling weights need robust errors. Leave out cov_type='nonrobust'.")
    if cov_type == "HAC":
        lags = Lags.from_keywords(cov_kwds, nobs)
    elif cov_kwds:
        is_groups = isinstance(cov_kwds, Mapping) and set(cov_kwds) == {"groups"}
        if not is_groups or cov_type not in CLUSTERED:
            raise OptionError(
                "cov_kwds takes only {'groups': groups}, with cov_type='cluster' or 'CR3', or "
                "{'maxlags': lags}, with cov_type='HAC'."
            )
        if clusters:
            raise OptionError("The model already has clusters. Leave out cov_kwds, or cluster.")
        clusters = align_clusters(design, cov_kwds["groups"])
    return covariance_rule(
        cov_type,
        nobs=nobs,
        clusters=clusters,
        absorbed=tuple(factor.codes for factor in design.absorbed),
        groups=design.groups,
        lags=lags,
        use_t=use_t,
    )
