"""Which options go together. A pair that does not is refused before anything is fitted."""

from dataclasses import dataclass, fields

from dcalreg.calibration.tuning import Tuning
from dcalreg.errors import OptionError
from dcalreg.estimators.options import LEVERAGE_ADJUSTED, FitOptions
from dcalreg.nuisance.local_columns import LocalColumns


@dataclass(frozen=True)
class ModelTraits:
    """What the rules need to know of a model. ``learners`` names the arguments it has a use for.

    ``local`` has the local columns of all rows, if the link was chosen by them.
    """

    name: str
    estimand: str
    family: str
    link: str
    n_levels: int
    n_regressors: int
    absorbs: bool
    n_clusterings: int
    learners: tuple[str, ...]
    local: LocalColumns | None = None

    @property
    def linear(self) -> bool:
        return self.name in ("DCalPLM", "DCalPLIV")


_OUTCOME_TUNING = {"outcome_tolerance", "outcome_bound", "outcome_splits", "skip_share"}
_WITHOUT_PROPENSITY = ("gformula", "arb")
# These balance the controls themselves, which says nothing of the error in another kind of fit.
_WITHOUT_LEARNERS = {
    "pds": "it fits the controls that lassos select by least squares",
    "arb": "its weights correct a linear fit of the outcome, and it has no propensity",
    "rcal": "it fits both models on losses of its own",
    "hdcbps": "it moves the propensity's coefficients on the controls that the lasso selects",
}


def check_compatible(model: ModelTraits, options: FitOptions) -> None:
    _check_method(model, options)
    _check_rival(model, options)
    _check_selection(model, options)
    _check_iv_method(model, options)
    _check_calibration(model, options)
    _check_learners(model, options)
    _check_tuning(model, options)
    if model.linear and options.target == "sample":
        raise OptionError(
            f"The coefficient of {model.name} is the same for every row, so it has no sample "
            "version. Leave out target."
        )


def learners_read(model: ModelTraits, method: str) -> tuple[str, ...]:
    """The learner arguments that stand for the fits which this method makes."""
    assignment = model.learners[-1:]
    if method == "ipw":
        return assignment
    if method in _WITHOUT_PROPENSITY:
        return tuple(option for option in model.learners if option not in assignment)
    return model.learners


def _check_method(model: ModelTraits, options: FitOptions) -> None:
    method = options.method
    if model.linear and method not in ("dcal", "scal", "aipw", "pds"):
        raise OptionError(
            f"method={method!r} compares arms, and is not defined for {model.name}. Use 'dcal', "
            "'scal', 'dml' or 'pds'."
        )
    if options.solver == "cvxpy" and method not in ("dcal", "scal", "arb"):
        raise OptionError(
            f"method={method!r} solves no calibration program, so leave out solver='cvxpy'."
        )


def _check_rival(model: ModelTraits, options: FitOptions) -> None:
    method = options.method
    refusals = (
        (
            ("arb", "rcal", "hdcbps"),
            model.name == "DCalLATE",
            "estimates average effects, and is not defined for DCalLATE. Use 'dcal', 'aipw', "
            "'ipw', 'gformula' or 'tmle'",
        ),
        (
            ("rcal", "hdcbps"),
            model.n_levels > 2,
            f"is defined for two treatment levels, not {model.n_levels}. Compare two at a time, "
            "or use another method",
        ),
        (
            ("rcal", "hdcbps"),
            model.link != "logit",
            "balances the controls through a logit propensity. Leave out link",
        ),
        (_WITHOUT_PROPENSITY, model.link != "logit", "fits no propensity, so leave out link"),
        (
            ("arb", "hdcbps"),
            model.family != "gaussian",
            f"balances the controls of a linear outcome model, not a {model.family} one. Pass "
            "family='gaussian' to the model",
        ),
        (
            ("gformula", "ipw"),
            options.cov_type in LEVERAGE_ADJUSTED,
            f"has no weighted residuals for cov_type={options.cov_type!r} to adjust. Leave it out",
        ),
        (("ipw",), model.family == "poisson", "fits no outcome model, so leave out family"),
        (
            ("ipw",),
            options.target == "sample",
            "fits no outcome model, which a standard error for target='sample' needs. Leave out "
            "target",
        ),
    )
    for methods, present, reason in refusals:
        if method in methods and present:
            raise OptionError(f"method={method!r} {reason}.")


def _check_selection(model: ModelTraits, options: FitOptions) -> None:
    method, splits = options.method, (options.n_folds or 1, options.n_rep or 1)
    if method == "pds" and not model.linear:
        other = "pliv" if model.name == "DCalLATE" else "plm"
        raise OptionError(
            f"method='pds' estimates a regression coefficient, and is not defined for {model.name}."
            + f" Pass model={other!r} to from_formula." * (model.name != "DCalDiD")
        )
    if method == "pds" and (splits != (1, 1) or options.folds is not None):
        raise OptionError("method='pds' fits all rows once. Leave out n_folds, folds and n_rep.")
    if method == "pds" and model.link != "identity":
        raise OptionError("method='pds' makes only linear fits. Leave out link.")
    conflicts = {
        f"method={method!r}, which has its own way to refit": method in ("pds", "rcal"),
        "calibration='coef', which moves the lasso's coefficients": options.calibration == "coef",
        "penalty=0, which selects nothing": options.penalty == 0,
        "a learner for every fit": len(options.learners) >= len(learners_read(model, method)),
    }
    for conflict, present in conflicts.items():
        if present and options.post_lasso:
            raise OptionError(f"post_lasso does not go with {conflict}. Leave it out.")


def _check_iv_method(model: ModelTraits, options: FitOptions) -> None:
    method = options.iv_method
    if method == "2sls":
        return
    if model.name != "DCalPLIV":
        remedy = "Pass model='pliv' to from_formula" if model.name == "DCalLATE" else "Leave it out"
        raise OptionError(f"iv_method is for DCalPLIV, and this model is {model.name}. {remedy}.")
    learner = options.learners.get("instrument_learner")
    is_given = learner is not None and not hasattr(learner, "fit")
    is_jive, is_lasso = method == "jive", method == "lasso"
    conflicts = (
        (model.link != "identity", "link, since the instrument that it makes is continuous"),
        (is_given, "predictions as instrument_learner, since it makes its own instrument"),
        (
            is_jive and model.n_clusterings > 1,
            "two-way clusters, since it leaves out one cluster at a time. Cluster in one way, or "
            "use 'liml'",
        ),
        (
            is_jive and options.cov_type == "HAC",
            "cov_type='HAC', since neighbouring rows would still share their noise. Cluster by "
            "runs of periods, or use 'liml'",
        ),
        (is_lasso and options.n_folds == 1, "n_folds=1, since its first stage is cross-fitted"),
        (is_lasso and options.penalty == 0, "penalty=0, which selects nothing"),
    )
    for present, conflict in conflicts:
        if present:
            raise OptionError(f"iv_method={method!r} does not go with {conflict}.")


def _check_calibration(model: ModelTraits, options: FitOptions) -> None:
    if options.calibration != "coef":
        return
    conflicts = {
        f"method={options.method!r}, which does not calibrate the propensity": options.method
        != "dcal",
        "outside learners, which have no coefficients to move": options.learners,
        '"auto", whose stack has no coefficients to move': options.flexible,
        "solver='cvxpy', since program 9 is not convex": options.solver == "cvxpy",
        "folds, or n_folds other than the paper's 3": options.n_folds not in (None, 3)
        or options.folds is not None,
        "DCalPLIV, which is not in the paper": model.name == "DCalPLIV",
        f"estimand={model.estimand!r}, which is not in the paper": model.estimand in ("att", "atu"),
        "more than two treatment levels": model.n_levels > 2,
        "several treatments": model.n_regressors > 1,
        "cov_type='HAC', since its samples are not consecutive": options.cov_type == "HAC",
        "absorb, since its samples would share the fixed effects": model.absorbs,
        "two-way clusters, which three samples cannot keep whole": model.n_clusterings > 1,
    }
    for conflict, present in conflicts.items():
        if present:
            raise OptionError(
                f"calibration='coef' does not go with {conflict}. Use the default calibration."
            )


def _check_learners(model: ModelTraits, options: FitOptions) -> None:
    method, read = options.method, learners_read(model, options.method)
    for option in (*options.learners, *sorted(options.flexible)):
        if option not in model.learners:
            raise OptionError(f"{model.name} has no instrument, so leave out {option}.")
        if method in _WITHOUT_LEARNERS:
            raise OptionError(
                f"method={method!r} takes no {option}: {_WITHOUT_LEARNERS[method]}. Leave it out."
            )
        if option not in read:
            raise OptionError(
                f"method={method!r} does not make the fit that {option} is for. It takes only "
                f"{' and '.join(read)}."
            )
        if model.absorbs and option in options.learners:
            raise OptionError(
                f"{option} does not go with absorb: removing fixed effects first is valid only "
                "for linear fits. Put the fixed effects among the controls, as C(name)."
            )
    if len(options.learners) < len(read):
        return
    if options.penalty != "cv" or options.l1_ratio != 1:
        raise OptionError(
            "Every initial fit has its own learner, so leave out penalty and l1_ratio."
        )
    all_given = not any(hasattr(learner, "fit") for learner in options.learners.values())
    if all_given and (options.n_folds is not None or options.folds is not None):
        raise OptionError(
            "Every initial fit is given as predictions, so leave out n_folds and folds."
        )


def _check_tuning(model: ModelTraits, options: FitOptions) -> None:
    """Refuse a changed constant that this fit would never read. A preset is taken as a whole."""
    tuning, default = options.tuning, Tuning()
    if tuning == Tuning.authors() and not model.linear and options.calibration == "weights":
        return
    used = set() if model.linear or options.method in _WITHOUT_PROPENSITY else {"trim"}
    if options.method in ("dcal", "scal"):
        used |= _OUTCOME_TUNING
    if options.calibration == "coef":
        used = {"outcome_tolerance", "outcome_bound", "balance_tolerance", "trim", "max_weight"}
    elif options.method == "dcal":
        used |= (
            {"imbalance_price"}
            if model.linear
            else {"imbalance_price", "curvature_price", "max_weight", "distance"}
        )
        used |= {"balance_tolerance"} if tuning.skip_share else set()
    for field in fields(Tuning):
        if field.name not in used and getattr(tuning, field.name) != getattr(default, field.name):
            raise OptionError(
                f"Tuning's {field.name} has no part in a {model.name} fit with "
                f"method={options.method!r} and calibration={options.calibration!r}. Leave it at "
                "its default."
            )
