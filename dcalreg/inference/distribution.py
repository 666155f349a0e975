"""Estimates with their covariance and reference distribution: the input of every test."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Real

import numpy as np
from scipy import special

from dcalreg._typing import FloatArray, IntArray
from dcalreg.errors import OptionError

# A correlation matrix with an eigenvalue below this is treated as singular.
SINGULAR = 1e-12


@dataclass(frozen=True)
class Distribution:
    """k estimates, about normal around the truth with the (k, k) ``covariance``.

    Tests use t and F with ``df_resid`` degrees of freedom if ``use_t``, and otherwise the normal
    and chi-squared. ``repaired`` says that a two-way covariance was not positive semidefinite.
    With ``by``, ``own_df`` has the degrees of freedom of each estimate's own group.
    """

    names: tuple[str, ...]
    params: FloatArray
    covariance: FloatArray
    df_resid: int
    use_t: bool
    repaired: bool
    own_df: IntArray | None = None

    @property
    def df_of_each(self) -> IntArray:
        """The degrees of freedom of each estimate's own test."""
        return np.full(len(self.params), self.df_resid) if self.own_df is None else self.own_df

    @property
    def jointly(self) -> "Distribution":
        """The same with the fewest degrees of freedom for all, as tests of several need."""
        return replace(self, df_resid=int(self.df_of_each.min()), own_df=None)

    @property
    def errors(self) -> FloatArray:
        """The standard errors."""
        return np.sqrt(np.maximum(np.diag(self.covariance), 0.0))

    @property
    def statistics(self) -> FloatArray:
        """Each estimate over its standard error."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return self.params / self.errors

    @property
    def pvalues(self) -> FloatArray:
        """Two-sided p-values for a true value of zero."""
        below = -np.abs(self.statistics)
        return 2 * (special.stdtr(self.df_of_each, below) if self.use_t else special.ndtr(below))

    def margins(self, alpha: float) -> FloatArray:
        """Half the length of each estimate's interval."""
        df, tail = self.df_of_each, alpha / 2
        return -self.errors * (special.stdtrit(df, tail) if self.use_t else special.ndtri(tail))

    def critical_value(self, tail: float) -> float:
        """The value that a t or z statistic exceeds with probability ``tail``."""
        return -float(special.stdtrit(self.df_resid, tail) if self.use_t else special.ndtri(tail))

    def wald_critical_value(self, alpha: float, restrictions: int) -> float:
        """The value that a Wald statistic exceeds with probability ``alpha``."""
        if self.use_t:
            return restrictions * float(special.fdtri(restrictions, self.df_resid, 1 - alpha))
        return float(special.chdtri(restrictions, alpha))

    def wald_pvalue(self, statistic: float, restrictions: int) -> float:
        """The p-value of a Wald statistic (on the chi-squared scale)."""
        if self.use_t:
            return float(special.fdtrc(restrictions, self.df_resid, statistic / restrictions))
        return float(special.chdtrc(restrictions, statistic))

    def combine(self, matrix: FloatArray, names: Sequence[str] = ()) -> "Distribution":
        """The distribution of ``matrix @ params``, with the fewest degrees of freedom involved."""
        own_df = np.where(matrix != 0, self.df_of_each, self.df_resid).min(axis=1)
        return replace(
            self,
            df_resid=int(own_df.min()),
            own_df=None if self.own_df is None else own_df,
            names=tuple(names),
            params=matrix @ self.params,
            covariance=matrix @ self.covariance @ matrix.T,
        )


def wald_statistic(values: FloatArray, covariance: FloatArray) -> float:
    """``values' inv(covariance) values`` in any units, or NaN if the covariance is singular."""
    variances = np.diag(covariance)
    if not np.all(variances > 0):
        return np.nan
    scale = np.sqrt(variances)
    spectrum, basis = np.linalg.eigh(covariance / np.outer(scale, scale))
    if spectrum[0] < SINGULAR:
        return np.nan
    return float(np.sum((basis.T @ (values / scale)) ** 2 / spectrum))


def check_alpha(alpha: float) -> None:
    """Reject a significance level that is not strictly between 0 and 1."""
    if not isinstance(alpha, Real) or not 0 < float(alpha) < 1:
        raise OptionError(
            f"alpha must lie strictly between 0 and 1, not {alpha!r}. "
            "For a 95% interval use alpha=0.05."
        )
