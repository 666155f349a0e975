"""One arm's mean outcome over a target population: the problem, and the form of its answer."""

from dataclasses import dataclass

import numpy as np

from dcalreg._typing import BoolArray, FloatArray
from dcalreg.estimators.output import ProgramReport
from dcalreg.nuisance.crossfit import Prediction
from dcalreg.nuisance.features import Features
from dcalreg.nuisance.links import Link


@dataclass(frozen=True)
class Arm:
    """Estimate the mean, over the target rows, of each outcome as it would be in this arm.

    Attributes
    ----------
    target
        1 on the target rows and 0 elsewhere; all ones for an average effect.
    chance, target_chance
        The fitted chances of being in this arm (trimmed) and among the target rows.
    link
        The propensity's link.
    outcomes
        The initial fits within this arm: of Y, and for a LATE also of T.
    pooled
        What least squares on all the arms adds to those fits, shape (k, n).
    design_effect
        How many times the clusters multiply the variance of the effect.
    wide
        Whether the main confounders are balanced before the other controls.
    """

    subject: str
    members: BoolArray
    target: FloatArray
    chance: FloatArray
    target_chance: FloatArray
    link: Link
    outcomes: tuple[Prediction, ...]
    pooled: FloatArray | float = 0.0
    design_effect: float = 1.0
    wide: bool = False

    @property
    def is_target(self) -> bool:
        """Whether the arm is its own target, as the treated are for the effect on the treated."""
        return bool((self.members == self.target).all())

    @property
    def observed(self) -> FloatArray:
        return np.stack([outcome.regression.response for outcome in self.outcomes])

    @property
    def fitted(self) -> FloatArray:
        return np.stack([outcome.mean for outcome in self.outcomes]) + self.pooled

    @property
    def inverse_chance(self) -> FloatArray:
        """The weight that each row would have in this arm, before calibration."""
        return np.ones(self.chance.size) if self.is_target else self.target_chance / self.chance

    @property
    def weight_slope(self) -> FloatArray:
        """The size of the log weight's derivative in the propensity's index."""
        slope = self.link.slope_at(self.chance) / self.chance
        return slope if self.target.all() else slope / np.maximum(1 - self.chance, 1e-12)


@dataclass(frozen=True)
class ArmMeans:
    """An arm's k means, with influence values and final outcome fits of shape (k, n).

    ``weights`` are zero outside the arm, and None for a method that has none. ``borrowed`` is
    what a pooled regression adds to the representer, on the rows of every arm.
    """

    means: FloatArray
    influence: FloatArray
    fitted: FloatArray
    weights: FloatArray | None
    programs: tuple[ProgramReport, ...] = ()
    borrowed: FloatArray | float = 0.0


def augmented_means(
    features: Features,
    arm: Arm,
    fitted: FloatArray,
    weights: FloatArray,
    sample_target: bool,
    programs: tuple[ProgramReport, ...] = (),
) -> ArmMeans:
    """The mean of the fits over the target, plus the arm's weighted mean residual."""
    weights = weights * arm.members
    noise = weights * (arm.observed - fitted)
    means = (noise + arm.target * fitted) @ features.mass / (features.mass @ arm.target)
    influence = mean_influence(features, arm, fitted, noise, sample_target)
    return ArmMeans(means, influence, fitted, weights, programs)


def mean_influence(
    features: Features, arm: Arm, fitted: FloatArray, noise: FloatArray, sample_target: bool
) -> FloatArray:
    """Influence values from the weighted residuals and, for a population mean, the fits too."""
    share = features.mass @ arm.target
    terms = noise if sample_target else noise + arm.target * fitted
    centred = terms - arm.target * (terms @ features.mass / share)[:, None]
    return centred * (features.weights / share)
