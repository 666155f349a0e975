"""Newey and West's covariance, for rows that are consecutive periods of one series."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from dcalreg._typing import FloatArray
from dcalreg.errors import OptionError


@dataclass(frozen=True)
class Lags:
    """Bartlett weights up to lag ``most``. ``corrected`` scales by n / (n - K)."""

    most: int
    corrected: bool

    @classmethod
    def from_keywords(cls, cov_kwds: Mapping[str, Any] | None, nobs: int) -> "Lags":
        """Read statsmodels' ``maxlags``, ``use_correction`` and ``kernel``."""
        given = dict(cov_kwds) if isinstance(cov_kwds, Mapping) else {}
        most, corrected = given.pop("maxlags", None), given.pop("use_correction", False)
        if given.pop("kernel", "bartlett") != "bartlett" or given:
            raise OptionError(
                "With cov_type='HAC', cov_kwds takes only maxlags, use_correction and "
                "kernel='bartlett'."
            )
        if not isinstance(most, Integral) or isinstance(most, bool) or not 0 <= int(most) < nobs:
            raise OptionError(
                f"cov_type='HAC' needs cov_kwds={{'maxlags': lags}}, from 0 to {nobs - 1}. A usual "
                f"choice for {nobs:,} rows is {int(4 * (nobs / 100) ** (2 / 9))}."
            )
        if not isinstance(corrected, bool | np.bool_):
            raise OptionError(f"use_correction must be True or False, not {corrected!r}.")
        return cls(int(most), bool(corrected))

    def products(self, terms: FloatArray) -> FloatArray:
        """The weighted autocovariances of (n, k) terms: the products of their moving sums."""
        padded = np.pad(terms, ((self.most + 1, self.most), (0, 0))).cumsum(axis=0)
        sums = padded[self.most + 1 :] - padded[: -self.most - 1]
        return sums.T @ sums / (self.most + 1)
