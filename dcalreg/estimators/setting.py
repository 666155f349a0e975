"""What every estimator is given, besides its own variables."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dcalreg._typing import FloatArray, IntArray
from dcalreg.calibration.operator import Calibrated, Solver
from dcalreg.calibration.tuning import Tuning
from dcalreg.errors import ConvergenceWarning, DataWarning, DCalWarning
from dcalreg.estimators.output import FitReport, ProgramReport
from dcalreg.nuisance.crossfit import CrossFitter, Prediction, Split
from dcalreg.nuisance.features import Features
from dcalreg.nuisance.folds import Folds
from dcalreg.nuisance.lasso import PenaltyRule
from dcalreg.nuisance.links import Link

Caution = tuple[str, type[DCalWarning]]

# A lasso at the end of its path leaves less than this share of an exact combination's spread.
_EXACT_FIT = 1e-3


@dataclass(frozen=True)
class Variable:
    """A variable whose mean given the controls is fitted.

    ``learner`` is None for the lasso, a scikit-learn estimator, or an array of predictions with a
    column for each arm or a single one. ``option`` is the argument that it came from.
    """

    name: str
    values: FloatArray
    link: Link
    learner: Any = None
    option: str = "learner"


@dataclass(frozen=True)
class Recipe:
    """How to estimate. It holds no design, so it is cheap to send to a worker.

    Attributes
    ----------
    sample_target
        Whether the influence values are for the mean over the sample's own controls.
    halvings
        The random halves of the outcome program.
    blocks
        The groups of rows that folds keep whole: clusters, or else a fine fixed effect.
    """

    method: str
    calibration: str
    tuning: Tuning
    solver: Solver
    sample_target: bool
    rule: PenaltyRule
    l1_ratio: float
    splits: tuple[Split, ...]
    halvings: tuple[Folds, ...]
    blocks: tuple[IntArray, ...]


@dataclass(frozen=True)
class Setting:
    """The controls, the recipe, and a list for the warnings that the model will issue."""

    fitter: CrossFitter
    recipe: Recipe
    control_names: tuple[str, ...]
    cautions: list[Caution] = field(default_factory=list)

    @property
    def features(self) -> Features:
        return self.fitter.features

    def caution(self, message: str, category: type[DCalWarning]) -> None:
        self.cautions.append((message, category))

    def report_fit(self, prediction: Prediction, mean: FloatArray | None = None) -> FitReport:
        """Describe an initial fit, scoring ``mean`` if that is not the prediction's own."""
        regression = prediction.regression
        if not prediction.converged:
            self.caution(
                f"The initial fit of {regression.name} did not converge. Look for extreme values "
                "in the controls, or try a larger penalty.",
                ConvergenceWarning,
            )
        weights = self.features.weights * (True if regression.rows is None else regression.rows)
        mean = prediction.mean if mean is None else mean
        loss = regression.link.score(mean, regression.response, weights)
        if regression.link.name == "identity" and regression.option == "outcome_learner":
            spread = np.sqrt(np.cov(regression.response, aweights=weights))
            if loss < _EXACT_FIT * spread and prediction.learner != "constant":
                self.caution(
                    f"The controls reproduce {regression.name} almost exactly. Check that none of "
                    "them is a copy or a part of the outcome.",
                    DataWarning,
                )
        selected = prediction.selected
        if prediction.learner == "constant":
            selected = np.zeros(len(self.control_names))
        return FitReport(
            regression.name,
            prediction.learner,
            regression.link.metric,
            loss,
            prediction.level,
            selected,
        )


def report_program(program: str, subject: str, solved: Calibrated) -> ProgramReport:
    return ProgramReport(
        program,
        subject,
        solved.status != "not needed",
        solved.status,
        float(solved.initial),
        float(solved.tolerance),
        float(solved.violation),
    )
