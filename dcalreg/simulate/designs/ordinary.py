"""Everyday designs with an effect of 1 for everyone, in which least squares or 2SLS is right."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.random import Generator
from scipy.special import expit, logit, ndtr

from dcalreg._typing import FloatArray
from dcalreg.simulate.designs import ordinary_controls as controls
from dcalreg.simulate.designs.sample import Sample


@dataclass(frozen=True)
class Ordinary:
    """A population, with a treatment and an outcome for one of the four models.

    Attributes
    ----------
    share
        About how many rows have a binary treatment or instrument; None makes it continuous.
    variant
        "skewed" noise, a "binary" outcome, "one-sided" noncompliance, assignment "by cluster", or
        "redundant" instruments.
    """

    model: str
    population: Callable[[int, Generator], controls.Population]
    share: float | None = None
    variant: str = ""

    def __call__(self, n: int, p: int, s: int | None, rng: Generator) -> Sample:
        rows = self.population(n, rng)

        def noise() -> FloatArray:
            if rows.cluster is None:
                return rng.standard_normal(n)
            shared = rng.standard_normal(rows.cluster.max() + 1)[rows.cluster]
            return np.sqrt(0.2) * shared + np.sqrt(0.8) * rng.standard_normal(n)

        assigned = rows.selection + noise()
        if self.variant == "by cluster" and rows.cluster is not None:
            assigned = rng.permutation(rows.cluster.max() + 1)[rows.cluster] % 2 * 1.0
        elif self.share is not None:
            assigned = 1.0 * (ndtr(noise()) < expit(logit(self.share) + 0.7 * rows.selection))
        error, t, z = noise(), assigned, None
        if self.variant == "skewed":
            error = (np.exp(0.8 * error) - np.exp(0.32)) / 1.3
        if self.model == "late":
            z, taste = assigned, 0.6 * error + 0.8 * rng.standard_normal(n)
            always = (taste > 1) & (self.variant != "one-sided")
            t = 1.0 * np.where(z == 1, taste > -0.7, always)
        elif self.model == "pliv":
            z = assigned
            t = assigned + 0.5 * rows.baseline + 0.6 * error + 0.8 * rng.standard_normal(n)
            if self.variant == "redundant":
                second = noise()
                z, t = np.column_stack([z, second, np.round(z + second, 3)]), t + 0.5 * second
        y, effect = t + rows.baseline + error, 1.0
        if self.variant == "binary":
            effect, line = 0.1, (rows.baseline - rows.baseline.min()) / np.ptp(rows.baseline)
            y = 1.0 * (rng.random(n) < 0.1 + 0.7 * line + effect * t)
        return Sample(
            y=y,
            t=t,
            X=rows.X,
            z=z,
            cluster=rows.cluster,
            weights=rows.weights,
            absorb=rows.absorb,
            truth={self.model if self.model in ("ate", "late") else "coefficient": effect},
        )


_PANEL = partial(controls.groups, size=5, clustered=True)
_SCHOOLS = partial(controls.groups, size=10, clustered=True)

# Each design, with its rows and the most controls it can have.
ORDINARY: dict[str, tuple[Ordinary, int, int]] = {
    "plm_cubic_trend": (Ordinary("plm", controls.pooled_years), 2000, 13),
    "plm_balance_sheets": (Ordinary("plm", controls.balance_sheets, None, "skewed"), 1000, 10),
    "plm_lags": (Ordinary("plm", controls.lagged_levels), 200, 4),
    "plm_questionnaire": (Ordinary("plm", controls.long_questionnaire), 400, 113),
    "plm_occupations": (Ordinary("plm", controls.occupations), 600, 159),
    "plm_unit_dummies": (Ordinary("plm", _PANEL), 500, 101),
    "plm_state_trends": (Ordinary("plm", controls.state_trends), 600, 110),
    "plm_crossed_clusters": (Ordinary("plm", controls.crossed_panel), 300, 60),
    "plm_unequal_firms": (Ordinary("plm", controls.unequal_firms), 2000, 4),
    "plm_rare_treatment": (Ordinary("plm", controls.survey, 0.04, "skewed"), 2000, 10),
    "ate_cubic_trend": (Ordinary("ate", controls.pooled_years, 0.4), 2000, 13),
    "ate_weighted_survey": (Ordinary("ate", controls.weighted_survey, 0.3), 2000, 10),
    "ate_rare_treatment": (Ordinary("ate", controls.survey, 0.04), 2000, 10),
    "ate_binary_outcome": (Ordinary("ate", controls.balance_sheets, 0.3, "binary"), 1500, 10),
    "ate_questionnaire": (Ordinary("ate", controls.long_questionnaire, 0.5), 400, 113),
    "ate_small_groups": (Ordinary("ate", partial(controls.groups, size=12), 0.5), 600, 51),
    "ate_unit_dummies": (Ordinary("ate", _PANEL, 0.5), 500, 101),
    "ate_treated_firms": (Ordinary("ate", controls.unequal_firms, 0.5, "by cluster"), 1500, 4),
    "late_cubic_trend": (Ordinary("late", controls.pooled_years, 0.5), 2000, 13),
    "late_school_lotteries": (Ordinary("late", _SCHOOLS, 0.5, "one-sided"), 800, 81),
    "pliv_redundant": (Ordinary("pliv", controls.pooled_years, None, "redundant"), 1000, 13),
    "pliv_unit_dummies": (Ordinary("pliv", _PANEL), 500, 101),
}
