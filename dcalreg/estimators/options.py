"""How to estimate: the arguments of ``fit``, once they have been checked."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

from dcalreg.calibration.operator import Solver
from dcalreg.calibration.tuning import Tuning
from dcalreg.nuisance.features import Features
from dcalreg.nuisance.lasso import PenaltyRule

Calibration = Literal["weights", "coef"]
Target = Literal["population", "sample"]
LEVERAGE_ADJUSTED = ("HC2", "HC3", "CR3")


@dataclass(frozen=True)
class FitOptions:
    """The arguments of ``fit``.

    ``learners`` holds the outside learners and predictions, by argument name, and ``flexible`` the
    names of the arguments that are "auto". ``default_penalty`` says that none was given.
    """

    method: str
    calibration: Calibration
    tuning: Tuning
    penalty: PenaltyRule
    l1_ratio: float
    learners: Mapping[str, Any]
    flexible: frozenset[str]
    named_columns: bool
    n_folds: int | None
    folds: Any
    n_rep: int | None
    seed: int
    target: Target
    solver: Solver
    cov_type: str
    check_specification: bool
    post_lasso: bool = False
    iv_method: str = "2sls"
    default_penalty: bool = True

    @property
    def trains_learners(self) -> bool:
        return any(hasattr(learner, "fit") for learner in self.learners.values())

    @property
    def rotates(self) -> bool:
        """Whether the paper's three samples take each role in turn."""
        return self.calibration == "coef" and self.n_folds == 3

    def penalises(self, features: Features) -> bool:
        """Whether a lasso has anything to penalise; with "auto" it has the basis."""
        return self.penalty != 0 and (not features.free.all() or bool(self.flexible))

    @property
    def sample_target(self) -> bool:
        """Whether the influence values are for the mean over the sample's own controls."""
        return self.target == "sample"
