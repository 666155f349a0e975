"""The part of a result that statsmodels users know: estimates, intervals and tests."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from dcalreg.errors import OptionError
from dcalreg.inference.bootstrap import joint_critical_value, romano_wolf_pvalues
from dcalreg.inference.distribution import check_alpha
from dcalreg.results import frames
from dcalreg.results.record import Record

if TYPE_CHECKING:
    from statsmodels.stats.contrast import ContrastResults, WaldTestResults


class EffectEstimates:
    """The members of `DCalResults` that need only the effects and their covariance."""

    _record: Record

    @property
    def params(self) -> pd.Series:
        """The estimated effects, each under its treatment's name."""
        return frames.by_effect(self._record, self._record.effects.params)

    @property
    def bse(self) -> pd.Series:
        """The standard errors of the effects."""
        return frames.by_effect(self._record, self._record.effects.errors)

    @property
    def tvalues(self) -> pd.Series:
        """Each effect over its standard error."""
        return frames.by_effect(self._record, self._record.effects.statistics)

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values for no effect, each on its own. See also `adjusted_pvalues`."""
        return frames.by_effect(self._record, self._record.effects.pvalues)

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self._record.nobs

    @property
    def df_resid(self) -> int:
        """The degrees of freedom of t and F tests: n - K, or G - 1 with G clusters.

        With ``by``, each group's effects are tested with that group's own.
        """
        return self._record.effects.df_resid

    @property
    def use_t(self) -> bool:
        """Whether intervals and p-values use the t distribution rather than the normal."""
        return self._record.effects.use_t

    @property
    def cov_type(self) -> str:
        """The covariance estimator: "HC1", "cluster", or another that ``fit`` takes."""
        return self._record.cov_type

    def cov_params(self) -> pd.DataFrame:
        """The covariance matrix of the effects.

        Returns
        -------
        DataFrame
            Shape (k, k), with the effects' names on both axes.
        """
        effects = self._record.effects
        return pd.DataFrame(effects.covariance, list(effects.names), list(effects.names), copy=True)

    def conf_int(
        self,
        alpha: float = 0.05,
        *,
        joint: bool = False,
        n_boot: int = 20_000,
        random_state: int | None = None,
    ) -> pd.DataFrame:
        """Confidence intervals for the effects.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        joint : bool
            If True, the intervals cover all the effects at once, by the multiplier bootstrap.
        n_boot : int
            The number of bootstrap draws for joint intervals, from 100 to 1,000,000.
        random_state : int, optional
            The seed of those draws. By default, the fit's.

        Returns
        -------
        DataFrame
            The lower limits in column 0 and the upper in column 1, as in statsmodels.
        """
        check_alpha(alpha)
        effects = self._record.effects
        margins = effects.margins(alpha)
        if _flag("joint", joint, False):
            seed = self._seed(random_state)
            margins = effects.errors * joint_critical_value(effects.jointly, alpha, n_boot, seed)
        limits = effects.params[:, None] + np.outer(margins, [-1, 1])
        return pd.DataFrame(limits, index=list(effects.names))

    def adjusted_pvalues(
        self, *, n_boot: int = 20_000, random_state: int | None = None
    ) -> pd.Series:
        """Romano-Wolf step-down p-values, by the multiplier bootstrap.

        Rejecting those below alpha keeps the chance of any false rejection at about alpha.

        Parameters
        ----------
        n_boot : int
            The number of bootstrap draws, from 100 to 1,000,000.
        random_state : int, optional
            The seed of the draws. By default, the fit's.

        Returns
        -------
        Series
            One p-value for each effect, never below its entry in `pvalues`.
        """
        adjusted = romano_wolf_pvalues(
            self._record.effects.jointly, n_boot, self._seed(random_state)
        )
        return frames.by_effect(self._record, adjusted)

    def t_test(self, r_matrix: Any, *, use_t: bool | None = None) -> ContrastResults:
        """Estimate and test linear combinations of the effects, each on its own.

        Parameters
        ----------
        r_matrix : str, list of str, dict, array_like or tuple
            Restrictions such as ``"t + t:x = 0"``, separated by commas, with or without
            backticks around the names; a dict of values by effect; or a matrix R, or a tuple
            (R, q), for ``R @ params = q``.
        use_t : bool, optional
            Whether to use the t distribution. By default, as the fit does.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            With ``effect``, ``sd``, ``statistic``, ``pvalue`` and ``conf_int()``.
        """
        from dcalreg.inference import hypotheses

        return hypotheses.t_test(self._record.effects, r_matrix, _flag("use_t", use_t, self.use_t))

    def wald_test(
        self, r_matrix: Any, *, use_f: bool | None = None, scalar: bool = True
    ) -> ContrastResults:
        """Test several linear restrictions on the effects together.

        Parameters
        ----------
        r_matrix : str, list of str, array_like or tuple
            As in `t_test`. A restriction that follows from the others is not counted.
        use_f : bool, optional
            Whether to use the F distribution rather than chi-squared. By default, `use_t`.
        scalar : bool
            Accepted for code written for statsmodels. The statistic is always a scalar.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            With ``statistic`` and ``pvalue``.
        """
        from dcalreg.inference import hypotheses

        _require_scalar(scalar)
        use_f = _flag("use_f", use_f, self.use_t)
        return hypotheses.wald_test(self._record.effects, r_matrix, use_f)

    def f_test(self, r_matrix: Any) -> ContrastResults:
        """Test several linear restrictions together, against the F distribution.

        Parameters
        ----------
        r_matrix : str, list of str, array_like or tuple
            As in `t_test`.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            With ``fvalue``, ``pvalue``, ``df_num`` and ``df_denom``.
        """
        return self.wald_test(r_matrix, use_f=True)

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Any]] | None = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool = True,
    ) -> WaldTestResults:
        """For each term among the treatments, test that all of its effects are zero.

        Effects whose names differ only in their bracketed levels form one term. So with ``by``
        the hypothesis is no effect in any group, not the same effect in all.

        Parameters
        ----------
        skip_single : bool
            Leave out the terms that have one effect.
        extra_constraints : list of (str, hypothesis), optional
            Further rows: a label, and restrictions as in `wald_test`.
        combine_terms : list of str, optional
            For each string, a further row that tests all the terms whose names contain it.
        scalar : bool
            As in `wald_test`.

        Returns
        -------
        statsmodels.stats.contrast.WaldTestResults
            With ``table`` and ``summary_frame()``. The tests are F if `use_t`, else chi-squared.
        """
        from dcalreg.inference import hypotheses

        _require_scalar(scalar)
        skip_single = _flag("skip_single", skip_single, False)
        effects = self._record.effects
        return hypotheses.wald_test_terms(effects, skip_single, extra_constraints, combine_terms)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The table of effects, unrounded.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        DataFrame
            statsmodels' columns: "coef", "std err", "z" and "P>|z|" (or "t" and "P>|t|"),
            "Conf. Int. Low" and "Conf. Int. Upp.".
        """
        return frames.coefficients(self._record, alpha)

    def _seed(self, random_state: int | None) -> int:
        return self._record.description.random_state if random_state is None else random_state


def _require_scalar(scalar: bool) -> None:
    if not scalar:
        raise OptionError("The Wald statistic is always a scalar. Leave out scalar=False.")


def _flag(name: str, value: bool | None, default: bool) -> bool:
    if value is not None and not isinstance(value, bool | np.bool_):
        raise OptionError(f"{name} must be True or False, not {value!r}.")
    return default if value is None else bool(value)
