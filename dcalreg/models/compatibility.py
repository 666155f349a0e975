"""Which options go together. A pair that does not is refused before anything is fitted."""

from dataclasses import dataclass, fields

from dcalreg.calibration.tuning import Tuning
from dcalreg.errors import OptionError
from dcalreg.models.options import FitOptions


@dataclass(frozen=True)
class ModelTraits:
    """What the rules need to know of a model. ``learners`` names the arguments it has a use for."""

    name: str
    estimand: str
    family: str
    link: str
    n_levels: int
    n_regressors: int
    absorbs: bool
    n_clusterings: int
    learners: tuple[str, ...]

    @property
    def linear(self) -> bool:
        return self.name in ("DCalPLM", "DCalPLIV")


_OUTCOME_TUNING = {"outcome_tolerance", "outcome_bound", "outcome_splits", "skip_share"}


def check_compatible(model: ModelTraits, options: FitOptions) -> None:
    _check_method(model, options)
    _check_calibration(model, options)
    _check_learners(model, options)
    _check_tuning(model, options)
    if model.linear and options.target == "sample":
        raise OptionError(
            f"The coefficient of {model.name} is the same for every row, so it has no sample "
            "version. Leave out target."
        )


def _check_method(model: ModelTraits, options: FitOptions) -> None:
    method = options.method
    if model.linear and method not in ("dcal", "scal", "aipw"):
        raise OptionError(
            f"method={method!r} compares arms, and is not defined for {model.name}. Use 'dcal', "
            "'scal' or 'dml'."
        )
    if options.solver == "cvxpy" and method not in ("dcal", "scal", "arb"):
        raise OptionError(
            f"method={method!r} solves no calibration program, so leave out solver='cvxpy'."
        )


def _check_calibration(model: ModelTraits, options: FitOptions) -> None:
    if options.calibration != "coef":
        return
    conflicts = {
        f"method={options.method!r}, which does not calibrate the propensity": options.method
        != "dcal",
        "outside learners, which have no coefficients to move": options.learners,
        "solver='cvxpy', since program 9 is not convex": options.solver == "cvxpy",
        "n_folds or folds, since it rotates three samples": options.n_folds not in (None, 3)
        or options.folds is not None,
        "DCalPLIV, which is not in the paper": model.name == "DCalPLIV",
        f"estimand={model.estimand!r}, which is not in the paper": model.estimand in ("att", "atu"),
        "more than two treatment levels": model.n_levels > 2,
        "several treatments": model.n_regressors > 1,
        "absorb, since its samples would share the fixed effects": model.absorbs,
        "two-way clusters, which three samples cannot keep whole": model.n_clusterings > 1,
    }
    for conflict, present in conflicts.items():
        if present:
            raise OptionError(
                f"calibration='coef' does not go with {conflict}. Use the default calibration."
            )


def _check_learners(model: ModelTraits, options: FitOptions) -> None:
    for option in options.learners:
        if option not in model.learners:
            raise OptionError(f"{model.name} has no instrument, so leave out {option}.")
        if model.absorbs:
            raise OptionError(
                f"{option} does not go with absorb: removing fixed effects first is valid only "
                "for linear fits. Put the fixed effects among the controls, as C(name)."
            )
    if len(options.learners) < len(model.learners):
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
    used = set() if model.linear else {"trim"}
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
