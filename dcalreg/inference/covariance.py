"""From influence values to a covariance matrix, with the usual small-sample corrections."""

from dataclasses import astuple, dataclass

import numpy as np
import pandas as pd

from dcalreg._typing import BoolArray, FloatArray, IntArray
from dcalreg.design.record import Factor
from dcalreg.errors import DataError, FewClustersWarning, OptionError, warn
from dcalreg.estimators.output import Estimates
from dcalreg.inference.distribution import SINGULAR, Distribution
from dcalreg.inference.fixed_effects import count_fixed_effects
from dcalreg.inference.hac import Lags

COV_TYPES = ("HC1", "HC0", "HC2", "HC3", "cluster", "CR3", "HAC", "nonrobust")
CLUSTERED = ("cluster", "CR3")
FEW_CLUSTERS = 30
_ELSEWHERE = {
    "HC1": ("robust", "hc", "hetero", "heteroskedastic", "white", "sandwich"),
    "cluster": ("clustered", "clusters", "cr1", "crv1"),
    "CR3": ("crv3", "jackknife"),
    "HAC": ("kernel", "newey-west", "neweywest", "nw"),
    "nonrobust": ("unadjusted", "homoskedastic", "iid", "classical", "non-robust"),
}


@dataclass(frozen=True)
class _Size:
    """What the small-sample corrections count, in all rows or in one ``by`` group."""

    rows: int
    clusters: int
    fixed_effects: int
    all_fixed_effects: int


@dataclass(frozen=True)
class CovarianceRule:
    """How one fit turns influence values into standard errors. See `covariance_rule`.

    Attributes
    ----------
    cells
        With two-way clusters, each row's pair of clusters as one code.
    sizes
        One for each ``by`` group, or one for all rows.
    notes
        The warnings that were issued when the rule was made.
    """

    cov_type: str
    use_t: bool
    nobs: int
    clusters: tuple[Factor, ...]
    absorbed: tuple[IntArray, ...]
    groups: Factor | None
    lags: Lags | None
    cells: IntArray | None
    sizes: tuple[_Size, ...]
    notes: tuple[str, ...]

    def apply(self, estimates: Estimates) -> Distribution:
        """The estimates with their covariance and degrees of freedom under this rule."""
        k = len(estimates.names)
        groups = np.zeros(k, dtype=int) if estimates.groups is None else estimates.groups
        n, n_clusters, fixed, _ = np.array([astuple(size) for size in self.sizes])[groups].T
        left = n - estimates.n_coefficients - fixed
        if left.min() <= 0:
            j = left.argmin()
            raise DataError(
                f"There are {n[j]} rows for {n[j] - left[j]} unpenalised coefficients and fixed "
                "effects, so no standard error exists. Use fewer `always` controls or fixed "
                "effects."
            )
        products, repaired = self.products(estimates)
        corrected = self.cov_type in ("HC1", "nonrobust") or (self.lags and self.lags.corrected)
        correction, own_df = n / left if corrected else np.ones(k), left
        present = np.unique(groups, return_index=True)[1]
        df_resid = left[present].sum()
        if self.clusters:
            own_df, share = n_clusters - 1, (n_clusters - 1) / n_clusters
            correction = share if self.cov_type == "CR3" else (n - 1) / left / share
            fewest = min(len(factor.levels) for factor in self.clusters)
            df_resid = own_df[0] if present.size == 1 else fewest - 1
        covariance = products * np.sqrt(np.outer(correction, correction))
        return Distribution(
            names=tuple(estimates.names),
            params=np.array(estimates.params, dtype=float),
            covariance=(covariance + covariance.T) / 2,
            df_resid=int(df_resid),
            use_t=self.use_t,
            repaired=repaired,
            own_df=own_df if present.size > 1 else None,
        )

    def products(self, estimates: Estimates) -> tuple[FloatArray, bool]:
        """The covariance before any correction, and whether it had to be repaired."""
        terms = estimates.influence / self.nobs
        if self.cov_type == "nonrobust":
            if estimates.classical is None:
                raise OptionError(
                    'cov_type="nonrobust" is only for the linear models, DCalPLM and DCalPLIV. '
                    'Use the default, "HC1".'
                )
            return estimates.classical, False
        if estimates.products is not None:
            return estimates.products, False
        if self.lags is not None:
            return self.lags.products(terms), False
        if not self.clusters:
            return terms.T @ terms, False
        one_way = np.sum([_products(terms, factor.codes) for factor in self.clusters], axis=0)
        if self.cells is None or not np.isfinite(one_way).all():
            return one_way, False
        return _repair(one_way - _products(terms, self.cells), one_way)


def covariance_rule(
    cov_type: str,
    *,
    nobs: int,
    clusters: tuple[Factor, ...],
    absorbed: tuple[IntArray, ...],
    groups: Factor | None = None,
    lags: Lags | None = None,
    use_t: bool | None = None,
) -> CovarianceRule:
    """Choose the covariance estimator of a fit, and warn if the clusters are few.

    Parameters
    ----------
    cov_type
        "HC1" scales by n / (n - K), "HC0" does not, and "nonrobust" assumes homoskedasticity.
        "cluster" scales by (n - 1) / (n - K) * G / (G - 1) and has G - 1 degrees of freedom,
        where G is the smaller number of clusters. These are the defaults of Stata and fixest.
        For "HC2", "HC3" and "CR3" the influence values already allow for leverage, and "CR3"
        scales by (G - 1) / G, as a jackknife does.
    nobs
        The number of rows, n.
    clusters
        One or two groupings for "cluster", one for "CR3", and none otherwise.
    absorbed
        The codes of the fixed effects. They count in K unless they are nested in the clusters.
    groups
        The ``by`` groups, each of which has its own n, K and G.
    lags
        The weights of the autocovariances, for "HAC".
    use_t
        Whether to use t and F distributions. By default, with clusters and for "nonrobust".
    """
    cov_type = spelled_cov_type(cov_type)
    _check(cov_type, clusters, use_t)
    notes = tuple(
        f"{factor.name!r} has only {len(factor.levels)} clusters. With fewer than {FEW_CLUSTERS}, "
        "clustered standard errors tend to be too small; read the p-values with caution"
        + (", or use cov_type='CR3'." if len(clusters) == 1 else ".")
        for factor in clusters
        if len(factor.levels) < FEW_CLUSTERS and cov_type != "CR3"
    )
    for note in notes:
        warn(note, FewClustersWarning)

    def size(rows: BoolArray) -> _Size:
        codes = [factor.codes[rows] for factor in clusters]
        fewest = min((int(np.count_nonzero(np.bincount(each))) for each in codes), default=0)
        factors = [factor[rows] for factor in absorbed]
        fixed = count_fixed_effects(factors, codes)
        return _Size(
            int(rows.sum()), fewest, fixed, count_fixed_effects(factors, ()) if codes else fixed
        )

    codes = np.zeros(nobs, dtype=np.int8) if groups is None else groups.codes
    return CovarianceRule(
        cov_type=cov_type,
        use_t=cov_type in (*CLUSTERED, "nonrobust") if use_t is None else bool(use_t),
        nobs=int(nobs),
        clusters=tuple(clusters),
        absorbed=tuple(absorbed),
        groups=groups,
        lags=lags,
        cells=_cells(*clusters) if len(clusters) == 2 else None,
        sizes=tuple(size(codes == code) for code in range(codes.max() + 1)),
        notes=notes,
    )


def spelled_cov_type(cov_type: object) -> str:
    """A covariance type in any case, as `COV_TYPES` spells it."""
    text = str(cov_type).lower()
    for known in COV_TYPES:
        if isinstance(cov_type, str) and text == known.lower():
            return known
    # Not the nearest spelling, which for "robust" is its opposite.
    meant = next((ours for ours, theirs in _ELSEWHERE.items() if text in theirs), None)
    hint = f" Did you mean {meant!r}?" if meant else ""
    choices = ", ".join(map(repr, COV_TYPES))
    raise OptionError(f"cov_type must be one of {choices}, not {cov_type!r}.{hint}")


def _check(cov_type: str, clusters: tuple[Factor, ...], use_t: bool | None) -> None:
    if use_t is not None and not isinstance(use_t, bool | np.bool_):
        raise OptionError(f"use_t must be True, False or None, not {use_t!r}.")
    if cov_type in CLUSTERED and not clusters:
        raise OptionError(f'cov_type="{cov_type}" needs clusters. Give the model cluster="column".')
    if cov_type == "CR3" and len(clusters) > 1:
        raise OptionError("cov_type='CR3' leaves out one cluster at a time. Cluster in one way.")
    if cov_type not in CLUSTERED and clusters:
        raise OptionError(
            f"cov_type={cov_type!r} would ignore the clusters in {clusters[0].name!r}. "
            "Leave out either cov_type or cluster."
            + " With clusters, 'CR3' allows for leverage."
            * (cov_type in ("HC2", "HC3"))
        )
    if len(clusters) > 2:
        raise OptionError(f"Errors can be clustered in one or two ways, not {len(clusters)}.")
    for factor in clusters:
        if len(factor.levels) < 2:
            raise DataError(
                f"{factor.name!r} has a single cluster, so no clustered standard error exists. "
                "Cluster at a finer level."
            )


def _cells(first: Factor, second: Factor) -> IntArray:
    return pd.factorize(first.codes.astype(np.int64) * len(second.levels) + second.codes)[0]


def _products(influence: FloatArray, codes: IntArray) -> FloatArray:
    totals = np.array([np.bincount(codes, weights=column) for column in influence.T])
    return totals @ totals.T


def _repair(two_way: FloatArray, one_way: FloatArray) -> tuple[FloatArray, bool]:
    """Give each direction without a positive two-way variance the sum of its one-way variances.

    The common fix, setting negative eigenvalues to zero, would report a standard error of zero
    and depend on the units. Eigenvalues relative to ``one_way`` have neither fault.
    """
    scale = np.sqrt(np.diag(one_way))
    scale[scale == 0] = 1.0
    spectrum, basis = np.linalg.eigh(one_way / np.outer(scale, scale))
    varies = spectrum > SINGULAR
    whiten = basis[:, varies] / np.sqrt(spectrum[varies]) / scale[:, None]
    ratios, directions = np.linalg.eigh(whiten.T @ two_way @ whiten)
    negative = ratios < SINGULAR
    if not negative.any():
        return two_way, False
    loadings = one_way @ whiten @ directions
    return (loadings * np.where(negative, 1.0, ratios)) @ loadings.T, True


def repair_note(subject: str) -> str:
    """What to tell the user when a two-way covariance had to be repaired."""
    return (
        f"The two-way clustered covariance of {subject} was not positive definite. In the "
        "directions where it failed, the sum of the two one-way variances is used, which is "
        "conservative. Compare with one-way clusters."
    )
