"""What every estimator is given, besides its own variables."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dcalreg._parallel import Workers
from dcalreg._typing import FloatArray
from dcalreg.calibration.operator import Calibrated
from dcalreg.errors import ConvergenceWarning, DataWarning, DCalWarning
from dcalreg.estimators.options import FitOptions
from dcalreg.estimators.output import FitReport, ProgramReport
from dcalreg.nuisance.crossfit import CrossFitter, Prediction, Regression
from dcalreg.nuisance.features import Features
from dcalreg.nuisance.folds import Splits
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
class Setting:
    """The controls, options and splits of one fit, and a list for the warnings it will issue."""

    features: Features
    options: FitOptions
    splits: Splits
    workers: Workers
    control_names: tuple[str, ...]
    cautions: list[Caution] = field(default_factory=list)

    def predict(self, regressions: Sequence[Regression]) -> list[Prediction]:
        rule, l1_ratio = self.options.penalty, self.options.l1_ratio
        fitter = CrossFitter(self.features, self.splits.repeats, rule, l1_ratio, self.workers)
        return fitter.predict(regressions)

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
