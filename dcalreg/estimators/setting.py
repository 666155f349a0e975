"""What every estimator is given, besides its own variables."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from dcalreg._parallel import Workers
from dcalreg._typing import FloatArray
from dcalreg.calibration.operator import Calibrated
from dcalreg.errors import ConvergenceWarning, DataWarning, DCalWarning
from dcalreg.estimators.least_squares import LeastSquares
from dcalreg.estimators.options import LEVERAGE_ADJUSTED, FitOptions
from dcalreg.estimators.output import Candidate, FitReport, ProgramReport
from dcalreg.nuisance.crossfit import CrossFitter, Prediction, Regression
from dcalreg.nuisance.features import Features
from dcalreg.nuisance.folds import Splits
from dcalreg.nuisance.links import Link


class Caution(NamedTuple):
    """A warning to issue. Those that share a ``cause`` become one, with each ``sign`` once."""

    message: str
    category: type[DCalWarning] = DCalWarning
    cause: str = ""
    sign: str = ""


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
class Learnt:
    """The first step of "auto": the formula's fits by name, and the controls searched, (q, n)."""

    fits: dict[str, Prediction]
    controls: FloatArray
    n_terms: int = 0


@dataclass(frozen=True)
class Setting:
    """The controls, options and splits of one fit, and lists for its warnings and notes.

    ``controls`` are the user's own, and ``features`` what the fits see of them.
    """

    controls: Features
    features: Features
    options: FitOptions
    splits: Splits
    least_squares: LeastSquares
    workers: Workers
    control_names: tuple[str, ...]
    cautions: list[Caution] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    learnt: Learnt | None = None

    @property
    def checks_specification(self) -> bool:
        """Only a penalised lasso of the outcome on the formula is checked."""
        options = self.options
        is_own = "outcome_learner" not in (*options.learners, *options.flexible)
        penalised = options.penalty != 0 and not self.controls.free.all()
        return options.check_specification and is_own and penalised

    def predict(self, regressions: Sequence[Regression]) -> list[Prediction]:
        rule, l1_ratio = self.options.penalty, self.options.l1_ratio
        names = self.control_names if self.options.named_columns else None
        # A small group's effect, learnt from its other rows, would give each row away once least
        # squares has removed the group's mean.
        local = self.features.control[self.features.local]
        fitter = CrossFitter(
            self.features,
            self.splits.repeats,
            rule,
            l1_ratio,
            self.workers,
            names,
            self.options.post_lasso,
            local if self.least_squares.local is not None and local.size else None,
        )
        return fitter.predict(regressions)

    def caution(
        self, message: str, category: type[DCalWarning], cause: str = "", sign: str = ""
    ) -> None:
        self.cautions.append(Caution(message, category, cause, sign))

    def for_errors(self, residuals: FloatArray, regressors: FloatArray) -> FloatArray:
        """Residuals (k, n) as the covariance type wants them, given what else was fitted."""
        cov_type = self.options.cov_type
        if cov_type not in LEVERAGE_ADJUSTED:
            return residuals
        hat = self.least_squares.hat(self.features, regressors, cov_type)
        if cov_type == "CR3":
            return hat.without_clusters(residuals, self.features.clusters[0])
        return hat.without_rows(residuals, 0.5 if cov_type == "HC2" else 1.0)

    def report_fit(self, prediction: Prediction, mean: FloatArray | None = None) -> FitReport:
        """Describe an initial fit, scoring ``mean`` if that is not the prediction's own."""
        regression = prediction.regression
        if not prediction.converged:
            self.caution(
                f"The initial fit of {regression.name} did not converge. Look for extreme values "
                "in the controls, or try a larger penalty.",
                ConvergenceWarning,
                "an initial fit did not converge",
            )
        weights = self.features.weights * (True if regression.rows is None else regression.rows)
        mean = prediction.mean if mean is None else mean

        def score(fit: Prediction) -> float:
            held_out = fit.held_out(mean + (fit.mean - prediction.mean))
            return regression.link.score(held_out, regression.response, weights)

        loss = score(prediction)
        if regression.link.name == "identity" and regression.option == "outcome_learner":
            spread = np.sqrt(np.cov(regression.response, aweights=weights))
            if loss < _EXACT_FIT * spread and prediction.learner != "constant":
                self.caution(
                    f"The controls reproduce {regression.name} almost exactly. Check that none of "
                    "them is a copy or a part of the outcome.",
                    DataWarning,
                    "the controls reproduce the outcome",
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
            tuple(Candidate(name, score(fit), share) for name, fit, share in prediction.candidates),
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
