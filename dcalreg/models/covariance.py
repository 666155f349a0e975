"""From ``cov_type``, ``cov_kwds`` and the model's clusters to one covariance rule."""

from collections.abc import Mapping
from typing import Any, get_args

import numpy as np

from dcalreg.design import Design, Factor, align_clusters
from dcalreg.errors import OptionError
from dcalreg.inference.covariance import CovarianceRule, covariance_rule
from dcalreg.models.options import CovType, check_choice


def choose_clusters(
    design: Design, cov_type: str | None, cov_kwds: Mapping[str, Any] | None, linear: bool
) -> tuple[Factor, ...]:
    if cov_type is not None:
        check_choice("cov_type", cov_type, get_args(CovType))
    if cov_type == "nonrobust" and not linear:
        raise OptionError("cov_type='nonrobust' is only for DCalPLM and DCalPLIV. Use 'HC1'.")
    if cov_type == "nonrobust" and design.weights is not None:
        raise OptionError("Sampling weights need robust errors. Leave out cov_type='nonrobust'.")
    if not cov_kwds:
        return design.clusters
    if not isinstance(cov_kwds, Mapping) or set(cov_kwds) != {"groups"} or cov_type != "cluster":
        raise OptionError("cov_kwds takes only {'groups': groups}, with cov_type='cluster'.")
    if design.clusters:
        raise OptionError("The model already has clusters. Leave out cov_kwds, or cluster.")
    return align_clusters(design, cov_kwds["groups"])


def choose_covariance(
    design: Design, clusters: tuple[Factor, ...], cov_type: str | None, use_t: bool | None
) -> CovarianceRule:
    return covariance_rule(
        cov_type or ("cluster" if clusters else "HC1"),
        nobs=design.outcome.size,
        clusters=clusters,
        absorbed=tuple(_within_groups(factor, design.groups) for factor in design.absorbed),
        use_t=use_t,
    )


def _within_groups(factor: Factor, groups: Factor | None) -> Factor:
    """Each group absorbs its own copy of a fixed effect."""
    if groups is None:
        return factor
    pairs, codes = np.unique(
        factor.codes.astype(np.int64) * len(groups.levels) + groups.codes, return_inverse=True
    )
    return Factor(factor.name, codes, tuple(map(str, pairs)))
