"""Checks that need a fit's splits or its outcome, and so cannot be made on the options alone."""

import numpy as np

from dcalreg.design import Factor
from dcalreg.errors import CalibrationWarning, DataError, DCalWarning
from dcalreg.estimators.options import FitOptions
from dcalreg.estimators.output import Fit
from dcalreg.estimators.setting import Caution, Setting
from dcalreg.nuisance.features import Features
from dcalreg.nuisance.learners import learner_warnings


def check_unpenalised(setting: Setting, arms: Factor | None) -> None:
    features, unpenalised = setting.features, setting.options.penalty == 0
    count = 1 + np.count_nonzero(~features.derived) if unpenalised else features.n_free
    train = setting.splits.repeats[0].folds.train()
    members = [True] if arms is None else [arms.codes == code for code in range(len(arms.levels))]
    fewest = min(int((train & rows).sum(axis=1).min()) for rows in members)
    if fewest <= count:
        remedy = "Use a penalty" if unpenalised else "Put fewer controls in always"
        raise DataError(
            f"An initial fit has {count} unpenalised coefficients but only {fewest} rows to learn "
            f"them from. {remedy}, or use more data."
        )


def unmet_programs(fit: Fit, options: FitOptions) -> list[Caution]:
    unmet = [each for each in fit.programs if each.status in ("infeasible", "not converged")]
    if not unmet:
        return []
    worst = max(unmet, key=lambda report: report.violation)
    kept = "its initial fit was kept" if worst.status == "infeasible" else "its last step was kept"
    others = f" {len(unmet) - 1} more fell short: see calibration." if unmet[1:] else ""
    remedy = "Check the overlap, put fewer controls in always, or loosen the Tuning."
    if options.method == "hdcbps":
        kept = "the nearest balance was used"
        remedy = (
            "No weights balance all the controls that the outcome's lasso kept. Keep fewer, with "
            "penalty='plugin' or a larger number, or use method='dcal'."
        )
    message = (
        f"The {worst.program} calibration for {worst.subject} is {worst.status}, and {kept}: a "
        f"constraint is exceeded by {worst.violation:.2g} standard deviations.{others} The "
        f"interval may not be valid. {remedy}"
    )
    return [Caution(message, CalibrationWarning)]


def learner_cautions(options: FitOptions, features: Features) -> list[Caution]:
    messages = [
        message
        for option, learner in options.learners.items()
        if hasattr(learner, "fit")
        for message in learner_warnings(learner, option, features)
    ]
    if options.n_folds == 1 and options.trains_learners:
        messages.append(
            "With n_folds=1 the learners predict the rows they were fitted to. If they overfit, "
            "the estimate is biased and its standard error far too small. Leave out n_folds."
        )
    return [Caution(message, DCalWarning) for message in messages]


def one_for_each_cause(cautions: list[tuple[str, Caution]]) -> list[Caution]:
    """Join the cautions of all arms and groups. Each comes with its group, or else ''."""
    by_cause: dict[str, list[tuple[str, Caution]]] = {}
    for group, caution in cautions:
        by_cause.setdefault(caution.cause or caution.message, []).append((group, caution))
    joined = []
    for (first, caution), *rest in by_cause.values():
        # Of one cause's findings in a group, the first of each sign speaks for the other arms'.
        signs = {caution.sign: caution.message}
        for group, other in rest:
            if group == first:
                signs.setdefault(other.sign, other.message)
        message = (f"In the group {first}: " if first else "") + " ".join(signs.values())
        if others := list(dict.fromkeys(group for group, _ in rest if group != first)):
            message += f" Likewise in {', '.join(others[:8])}{' and others' * (len(others) > 8)}."
        joined.append(caution._replace(message=message))
    return joined
