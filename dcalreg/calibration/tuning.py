"""The constants of the calibration programs."""

import math
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Literal

from dcalreg.errors import OptionError


@dataclass(frozen=True, kw_only=True)
class Tuning:
    """The constants of the calibration programs. None of them depends on the data's units.

    Parameters
    ----------
    trim
        The least fitted chance of being in an arm. For an arm with under a tenth of the rows it
        shrinks in proportion.
    outcome_tolerance
        Program 6 leaves each of its q moments within this many ``sqrt(log(2 q))`` standard errors.
    outcome_bound
        The correction to the outcome fit is at most this many times the largest residual.
    outcome_splits
        The number of random halvings, in each repeat, over which that correction is averaged.
    distance
        What the weights w minimise: "chi2", the chi-square distance from the inverse propensities;
        "euclidean", the squared distance from them; or "norm", their own sum of squares, which is
        the paper's section 5 and is not doubly robust.
    imbalance_price
        The weights pay ``imbalance_price * n * eta**2`` for their largest imbalance eta.
        Higher values balance more tightly, at a cost in variance. With under three rows a control,
        an arm's main confounders are priced apart, and the rest at a twenty-fifth of this.
    curvature_price
        What the weights pay for imbalance in smooth functions of the propensity, per unit of the
        squared bias that the outcome's residuals suggest it causes. 0 leaves these functions out,
        and on wide data the main confounders' own terms and the arms' shared fit too.
    max_weight
        The largest weight. By default the square root of the number of target rows, or five times
        the arm's mean weight if that is more. With ``calibration="coef"`` it is the paper's M_pi:
        by default the inverse of the trimmed chance, and 100 in the partially linear model, where
        it bounds the treatment's fit from above and its residual variance from below.
    balance_tolerance
        The fixed tolerance of program 9 (``calibration="coef"``), in units of
        ``sqrt(log(p) / n)`` for an arm with half the rows. The partially linear model takes half of
        it, or three quarters with a logit or probit link. It also says what ``skip_share`` counts
        as violated.
    skip_share
        A program is skipped if less than this share of its constraints is violated.
    """

    trim: float = 0.01
    outcome_tolerance: float = 1.0
    outcome_bound: float = 1.0
    outcome_splits: int = 1
    distance: Literal["chi2", "euclidean", "norm"] = "chi2"
    imbalance_price: float = 0.5
    curvature_price: float = 0.3
    max_weight: float | None = None
    balance_tolerance: float = 1.0
    skip_share: float = 0.0

    def __post_init__(self) -> None:
        for name in ("outcome_tolerance", "outcome_bound", "imbalance_price", "balance_tolerance"):
            self._require(name, 0, math.inf)
        self._require("trim", 0, 0.5)
        self._require("curvature_price", 0, math.inf, or_zero=True)
        self._require("skip_share", 0, 1, or_zero=True)
        if self.max_weight is not None:
            self._require("max_weight", 1, math.inf)
        if not isinstance(self.outcome_splits, Integral) or self.outcome_splits < 1:
            raise OptionError(
                f"Tuning's outcome_splits must be a positive integer, not {self.outcome_splits!r}."
            )
        if self.distance not in ("chi2", "euclidean", "norm"):
            raise OptionError(
                f"Tuning's distance must be 'chi2', 'euclidean' or 'norm', not {self.distance!r}."
            )

    @classmethod
    def authors(cls) -> "Tuning":
        """The constants of the R package by the paper's authors, made free of the outcome's units.

        Their initial fits are ``fit(penalty="cv1se", l1_ratio=0.9, n_folds=1)``.
        """
        return cls(
            outcome_splits=6,
            distance="norm",
            imbalance_price=1.0,
            curvature_price=0.0,
            max_weight=20.0,
            skip_share=0.01,
        )

    def least_chance(self, share: float) -> float:
        """Where the fitted chance of an arm with this share of the rows is trimmed."""
        return self.trim * min(1.0, 10 * share)

    def _require(self, name: str, low: float, high: float, or_zero: bool = False) -> None:
        value = getattr(self, name)
        if not isinstance(value, Real) or not (
            low < float(value) < high or (or_zero and not value)
        ):
            limit = f" and below {high}" if math.isfinite(high) else ""
            least = "at least" if or_zero else "above"
            raise OptionError(f"Tuning's {name} must be {least} {low}{limit}, not {value!r}.")
