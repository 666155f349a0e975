"""Checks that need a fit's splits or its outcome, and so cannot be made on the options alone."""

from dcalreg._typing import BoolArray
from dcalreg.design import Factor
from dcalreg.errors import CalibrationWarning, DataError, DCalWarning
from dcalreg.estimators.options import FitOptions
from dcalreg.estimators.output import Fit
from dcalreg.estimators.setting import Caution
from dcalreg.nuisance.features import Features


def check_unpenalised(
    features: Features, train: BoolArray, arms: Factor | None, options: FitOptions
) -> None:
    count = features.matrix.shape[1] if options.penalty == 0 else features.n_free
    members = [True] if arms is None else [arms.codes == code for code in range(len(arms.levels))]
    fewest = min(int((train & rows).sum(axis=1).min()) for rows in members)
    if fewest <= count:
        remedy = "Use a penalty" if options.penalty == 0 else "Put fewer controls in always"
        raise DataError(
            f"An initial fit has {count} unpenalised coefficients but only {fewest} rows to learn "
            f"them from. {remedy}, or use more data."
        )


def unmet_programs(fit: Fit) -> list[Caution]:
    cautions: list[Caution] = []
    for report in fit.programs:
        if report.status in ("infeasible", "not converged"):
            kept = (
                "its initial fit was kept"
                if report.status == "infeasible"
                else "its last step was kept"
            )
            cautions.append(
                (
                    f"The {report.program} calibration for {report.subject} is {report.status}, "
                    f"and {kept}: a constraint is exceeded by {report.violation:.2g} standard "
                    "deviations. The interval may not be valid. Check the overlap, put fewer "
                    "controls in always, or loosen the Tuning.",
                    CalibrationWarning,
                )
            )
    return cautions


def unsplit_learners(options: FitOptions) -> list[Caution]:
    if options.n_folds != 1 or not options.trains_learners:
        return []
    message = (
        "With n_folds=1 the learners predict the rows they were fitted to. If they overfit, the "
        "estimate is biased and its standard error far too small. Leave out n_folds."
    )
    return [(message, DCalWarning)]
