"""What `DCalResults.sensitivity` returns."""

from __future__ import annotations

import math
from dataclasses import dataclass
from numbers import Real
from typing import TYPE_CHECKING

import pandas as pd

from dcalreg.errors import FewClustersWarning, OptionError, warn
from dcalreg.inference.covariance import repair_note
from dcalreg.inference.distribution import Distribution, check_alpha
from dcalreg.inference.sensitivity import bound, confounding_strength, robustness_value
from dcalreg.results.record import Record, UnavailableError
from dcalreg.results.summary.numerals import beside, fixed

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from statsmodels.iolib.summary import Summary


@dataclass(frozen=True, repr=False, eq=False)
class Sensitivity:
    """Bounds on each effect under an omitted confounder of a supposed strength.

    The method is that of Chernozhukov, Cinelli, Newey, Sharma and Syrgkanis, "Long Story Short:
    Omitted Variable Bias in Causal Machine Learning".

    Attributes
    ----------
    cf_y, cf_d, rho, alpha, null : float
        The scenario, as given to `DCalResults.sensitivity`.
    """

    cf_y: float
    cf_d: float
    rho: float
    alpha: float
    null: float
    _pairs: tuple[Distribution, ...]

    @property
    def bounds(self) -> pd.DataFrame:
        """The ``lower`` and ``upper`` bounds on each effect, without sampling error."""
        return self._bounds(0.0)

    @property
    def confidence_bounds(self) -> pd.DataFrame:
        """One-sided ``1 - alpha`` confidence limits for the ``lower`` and ``upper`` bounds."""
        return self._bounds(self._critical)

    @property
    def robustness_value(self) -> pd.Series:
        """The smallest share ``cf_y = cf_d`` at which a bound reaches ``null``."""
        return self._robustness(0.0)

    @property
    def robustness_value_ci(self) -> pd.Series:
        """The smallest share ``cf_y = cf_d`` at which a confidence limit reaches ``null``."""
        return self._robustness(self._critical)

    def summary_frame(self) -> pd.DataFrame:
        """All the figures, unrounded.

        Returns
        -------
        DataFrame
            One row for each effect, with the columns "CI lower", "lower", "estimate", "upper",
            "CI upper", "RV" and "RV (CI)".
        """
        bounds, limits = self.bounds, self.confidence_bounds
        columns = {
            "CI lower": limits["lower"],
            "lower": bounds["lower"],
            "estimate": [pair.params[0] for pair in self._pairs],
            "upper": bounds["upper"],
            "CI upper": limits["upper"],
            "RV": self.robustness_value,
            "RV (CI)": self.robustness_value_ci,
        }
        return pd.DataFrame(columns)

    def summary(self) -> Summary:
        """The figures as a table, with the scenario under it.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        from dcalreg.results.summary.formats import Report, Table

        frame = self.summary_frame()
        rows = [
            [
                pair.names[0],
                *(beside(value, pair.errors[0], 4) for value in values[:5]),
                *(fixed(value, 4) for value in values[5:]),
            ]
            for pair, values in zip(self._pairs, frame.to_numpy(), strict=True)
        ]
        title = "Sensitivity to an omitted confounder"
        notes = [
            f"Scenario: cf_y = {self.cf_y:g}, cf_d = {self.cf_d:g}, rho = {self.rho:g}. Each "
            f"confidence limit is one-sided, at {100 * (1 - self.alpha):g}%.",
            f"RV: the share cf_y = cf_d at which a bound reaches {self.null:g}. RV (CI): the "
            "share at which its confidence limit does.",
        ]
        return Report([Table([["", *frame.columns]], rows, aligns="lrrrrrrr", title=title)], notes)

    def plot(
        self, ax: Axes | None = None, *, effect: str | None = None, confidence: bool = False
    ) -> Axes:
        """Contours of the bound that moves towards ``null``, over ``cf_d`` and ``cf_y``.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, a new figure.
        effect : str, optional
            Which effect to show, if there are several. By default, the first.
        confidence : bool
            Show the bound's confidence limit rather than the bound.

        Returns
        -------
        matplotlib.axes.Axes
        """
        from dcalreg.results.plots.canvas import choose
        from dcalreg.results.plots.contour import plot_contour

        pairs = {pair.names[0]: pair for pair in self._pairs}
        pair = pairs[choose(list(pairs), effect, "effect")]
        alpha = self.alpha if confidence else None
        return plot_contour(
            pair, ax, cf_y=self.cf_y, cf_d=self.cf_d, rho=self.rho, null=self.null, alpha=alpha
        )

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    @property
    def _critical(self) -> float:
        return self._pairs[0].critical_value(self.alpha)

    def _bounds(self, critical: float) -> pd.DataFrame:
        strength = confounding_strength(self.cf_y, self.cf_d, self.rho)
        rows = [[bound(pair, strength, side, critical) for side in (-1, 1)] for pair in self._pairs]
        return pd.DataFrame(rows, [pair.names[0] for pair in self._pairs], ["lower", "upper"])

    def _robustness(self, critical: float) -> pd.Series:
        values = [robustness_value(pair, self.null, self.rho, critical) for pair in self._pairs]
        return pd.Series(values, [pair.names[0] for pair in self._pairs])


def analyse(
    record: Record, *, cf_y: float, cf_d: float, rho: float, alpha: float, null: float
) -> Sensitivity:
    """Check a scenario and apply it to a fit."""
    if record.no_sensitivity is not None:
        raise UnavailableError(f"There is no sensitivity analysis: {record.no_sensitivity}.")
    check_alpha(alpha)
    if alpha > 0.5:
        raise OptionError(f"alpha={alpha} is above 0.5. For 95% limits use alpha=0.05.")
    for name, value in {"cf_y": cf_y, "cf_d": cf_d, "rho": rho, "null": null}.items():
        if not isinstance(value, Real) or not math.isfinite(value):
            raise OptionError(f"{name} must be a finite number, not {value!r}.")
    if not (0 <= cf_y <= 1 and 0 <= cf_d < 1):
        raise OptionError(
            f"cf_y and cf_d are shares from 0 to 1, with cf_d below 1, not {cf_y} and {cf_d}. "
            "For 3% use 0.03."
        )
    if abs(rho) > 1:
        raise OptionError(f"rho is a correlation, from -1 to 1, not {rho}.")
    if any(pair.repaired for pair in record.bias_scales):
        warn(repair_note("the bounds"), FewClustersWarning)
    scenario = (float(cf_y), float(cf_d), float(rho), float(alpha), float(null))
    return Sensitivity(*scenario, record.bias_scales)
