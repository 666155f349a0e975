"""From influence values to a covariance matrix, with the usual small-sample corrections."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from dcalreg._typing import FloatArray, IntArray
from dcalreg.design.record import Factor
from dcalreg.errors import DataError, FewClustersWarning, OptionError, warn
from dcalreg.estimators.output import Estimates
from dcalreg.inference.distribution import SINGULAR, Distribution

COV_TYPES = ("HC1", "HC0", "cluster", "nonrobust")
FEW_CLUSTERS = 30


@dataclass(frozen=True)
class CovarianceRule:
    """How one fit turns influence values into standard errors. See `covariance_rule`.

    Attributes
    ----------
    cells
        With two-way clusters, each row's pair of clusters as one code.
    n_fixed_effects
        The fixed effects that the correction charges for: one fewer than the levels of each
        absorbed variable, and none for a variable that is nested in the clusters.
    notes
        The warnings that were issued when the rule was made.
    """

    cov_type: str
    use_t: bool
    nobs: int
    clusters: tuple[Factor, ...]
    cells: IntArray | None
    n_fixed_effects: int
    notes: tuple[str, ...]

    def apply(self, estimates: Estimates) -> Distribution:
        """The estimates with their covariance and degrees of freedom under this rule."""
        n, influence = self.nobs, estimates.influence
        charged = estimates.n_coefficients + self.n_fixed_effects
        if n <= charged:
            raise DataError(
                f"There are {n} rows for {charged} unpenalised coefficients and fixed effects, so "
                "no standard error exists. Use fewer `always` controls or fixed effects."
            )
        df_resid, repaired = n - charged, False
        if self.cov_type == "cluster":
            fewest = min(len(factor.levels) for factor in self.clusters)
            correction = (n - 1) / (n - charged) * fewest / (fewest - 1)
            products, repaired = self._clustered_products(influence)
            covariance, df_resid = products * (correction / n**2), fewest - 1
        elif self.cov_type == "nonrobust":
            if estimates.classical is None:
                raise OptionError(
                    'cov_type="nonrobust" is only for the linear models, DCalPLM and DCalPLIV. '
                    'Use the default, "HC1".'
                )
            covariance = estimates.classical * (n / (n - charged))
        else:
            correction = n / (n - charged) if self.cov_type == "HC1" else 1.0
            covariance = influence.T @ influence * (correction / n**2)
        return Distribution(
            names=tuple(estimates.names),
            params=np.array(estimates.params, dtype=float),
            covariance=(covariance + covariance.T) / 2,
            df_resid=int(df_resid),
            use_t=self.use_t,
            repaired=repaired,
        )

    def _clustered_products(self, influence: FloatArray) -> tuple[FloatArray, bool]:
        one_way = np.sum([_products(influence, factor.codes) for factor in self.clusters], axis=0)
        if self.cells is None or not np.isfinite(one_way).all():
            return one_way, False
        return _repair(one_way - _products(influence, self.cells), one_way)


def covariance_rule(
    cov_type: str,
    *,
    nobs: int,
    clusters: tuple[Factor, ...],
    absorbed: tuple[Factor, ...],
    use_t: bool | None = None,
) -> CovarianceRule:
    """Choose the covariance estimator of a fit, and warn if the clusters are few.

    Parameters
    ----------
    cov_type
        "HC1" scales by n / (n - K), "HC0" does not, and "nonrobust" assumes homoskedasticity.
        "cluster" scales by (n - 1) / (n - K) * G / (G - 1) and has G - 1 degrees of freedom,
        where G is the smaller number of clusters. These are the defaults of Stata and fixest.
    nobs
        The number of rows, n.
    clusters
        One or two groupings for "cluster", and none otherwise.
    absorbed
        The fixed effects. They count in K unless they are nested in the clusters.
    use_t
        Whether to use t and F distributions. By default, for "cluster" and "nonrobust".
    """
    _check(cov_type, clusters, use_t)
    notes = tuple(
        f"{factor.name!r} has only {len(factor.levels)} clusters. With fewer than {FEW_CLUSTERS}, "
        "clustered standard errors tend to be too small; read the p-values with caution."
        for factor in clusters
        if len(factor.levels) < FEW_CLUSTERS
    )
    for note in notes:
        warn(note, FewClustersWarning)
    return CovarianceRule(
        cov_type=cov_type,
        use_t=cov_type in ("cluster", "nonrobust") if use_t is None else bool(use_t),
        nobs=int(nobs),
        clusters=tuple(clusters),
        cells=_cells(*clusters) if len(clusters) == 2 else None,
        n_fixed_effects=sum(
            len(effect.levels) - 1
            for effect in absorbed
            if not any(_is_nested(effect, cluster) for cluster in clusters)
        ),
        notes=notes,
    )


def _check(cov_type: str, clusters: tuple[Factor, ...], use_t: bool | None) -> None:
    if cov_type not in COV_TYPES:
        choices = ", ".join(map(repr, COV_TYPES))
        raise OptionError(f"cov_type must be one of {choices}, not {cov_type!r}.")
    if use_t is not None and not isinstance(use_t, bool | np.bool_):
        raise OptionError(f"use_t must be True, False or None, not {use_t!r}.")
    if cov_type == "cluster" and not clusters:
        raise OptionError('cov_type="cluster" needs clusters. Give the model cluster="column".')
    if cov_type != "cluster" and clusters:
        raise OptionError(
            f"cov_type={cov_type!r} would ignore the clusters in {clusters[0].name!r}. "
            "Leave out either cov_type or cluster."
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


def _is_nested(inner: Factor, outer: Factor) -> bool:
    home = np.empty(len(inner.levels), dtype=outer.codes.dtype)
    home[inner.codes] = outer.codes
    return bool(np.array_equal(home[inner.codes], outer.codes))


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
