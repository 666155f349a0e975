"""Staggered adoption in three periods, with trends that are parallel only given the controls."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dcalreg._typing import FloatArray, IntArray
from dcalreg.simulate.designs import indices
from dcalreg.simulate.designs.indices import Indices
from dcalreg.simulate.designs.sample import Sample

PERIODS = np.array([1, 2, 3])
COHORTS = np.array([0, 2, 3])


@dataclass(frozen=True, kw_only=True, eq=False)
class PanelSample(Sample):
    """Long data, in which ``t`` is the first treated period. Cross-sections have no ``unit``."""

    time: IntArray
    unit: IntArray | None


@dataclass(frozen=True)
class DiDDesign:
    """``n`` units are seen in every period or, in cross-sections, drawn afresh in each."""

    adoption: Callable[[Indices], FloatArray]
    trend: Callable[[Indices], FloatArray]
    is_panel: bool

    def __call__(self, n: int, p: int, s: int | None, rng: np.random.Generator) -> PanelSample:
        time = np.repeat(PERIODS, n)
        unit = np.tile(np.arange(n), PERIODS.size) if self.is_panel else np.arange(time.size)
        X = indices.draw_controls(unit.max() + 1, p, rng)
        below = self._chances(indices.indices_of(X, s)).cumsum(axis=0)[:-1]
        cohort = COHORTS[(rng.random(len(X)) > below).sum(axis=0)][unit]
        level = 0.5 * (cohort > 0) + 0.5 * rng.standard_normal(len(X))[unit]
        x = indices.indices_of(X[unit], s)
        untreated = level + 0.3 * time + (time - 1) * self.trend(x)
        noise = 0.7 * indices.noise_scale(x) * rng.standard_normal(time.size)
        return PanelSample(
            y=untreated + _effect(x, cohort, time) + noise,
            t=1.0 * cohort,
            X=X[unit],
            truth=self._truth(p, s),
            time=time,
            unit=unit if self.is_panel else None,
        )

    def _chances(self, x: Indices) -> FloatArray:
        """Of each cohort. Against the never treated, a sparse logit stays one."""
        chance = self.adoption(x)
        odds = chance / (1 - chance)
        odds = np.array([np.ones(odds.size), 0.6 * odds, 0.6 * odds**0.6])
        return odds / odds.sum(axis=0)

    def _truth(self, p: int, s: int | None) -> dict[str, float]:
        x, probability = indices.quadrature(p, s)
        early, late = self._chances(x)[1:] * probability
        first, second, only = (
            early @ _effect(x, 2, 2),
            early @ _effect(x, 2, 3),
            late @ _effect(x, 3, 3),
        )
        size = early.sum() + late.sum()
        return {
            "overall": float(((first + second) / 2 + only) / size),
            "event[-1]": 0.0,
            "event[0]": float((first + only) / size),
            "event[1]": float(second / early.sum()),
        }


def sparse_trend(x: Indices) -> FloatArray:
    return x.sparse


def _effect(x: Indices, cohort: IntArray | int, time: IntArray | int) -> FloatArray:
    """It grows with exposure, and differs by cohort so that the noise in their shares matters."""
    size = 1.0 + (time - cohort) + 0.5 * (cohort == 2) + 0.5 * x.first
    return size * ((cohort > 0) & (time >= cohort))
