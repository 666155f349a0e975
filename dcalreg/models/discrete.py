"""The models that compare arms: average effects, and the local average treatment effect."""

from dataclasses import replace
from typing import Any, Literal, get_args

from dcalreg._typing import IntArray
from dcalreg.design import Design, Factor, Roles, design_from_arrays
from dcalreg.errors import DataError, FormulaError, OptionError
from dcalreg.estimators.ate import average_effects, effect_names
from dcalreg.estimators.late import local_effect
from dcalreg.estimators.options import FitOptions
from dcalreg.estimators.output import Fit
from dcalreg.estimators.setting import Setting, Variable
from dcalreg.models.base import Model
from dcalreg.models.compatibility import ModelTraits
from dcalreg.models.fitting.run import Estimator
from dcalreg.models.options import Estimand, Family, Missing, check_choice
from dcalreg.models.variables import arm_variable, assignment_variable, outcome_family, take_rows
from dcalreg.nuisance.links import LINKS

PropensityLink = Literal["auto", "logit", "probit"]


class _ArmsModel(Model):
    _discrete = True
    _arms: Factor

    def _configure_arms(
        self, design: Design, arms: Factor, estimand: str, family: str, link: str
    ) -> None:
        name = type(self).__name__
        check_choice("family", family, get_args(Family))
        check_choice("link", link, get_args(PropensityLink))
        if design.absorbed:
            raise OptionError(
                f"{name} cannot absorb fixed effects, because its fits are not linear. Put them "
                "among the controls as C(name), or use model='plm' or 'pliv'."
            )
        learners = ("outcome_learner", "treatment_learner", "instrument_learner")
        self._arms = arms
        self._traits = ModelTraits(
            name=name,
            estimand=estimand,
            family=outcome_family(design, family),
            link="logit" if link == "auto" else link,
            n_levels=len(arms.levels),
            n_regressors=1,
            absorbs=False,
            n_clusterings=len(design.clusters),
            learners=learners if design.instruments else learners[:2],
        )

    def _outcome(self, options: FitOptions) -> Variable:
        design, option = self._design, "outcome_learner"
        name, family, learner = (
            design.outcome_name,
            self._traits.family,
            options.learners.get(option),
        )
        return arm_variable(design, name, design.outcome, family, self._arms, option, learner)

    def _assignment(self, options: FitOptions, option: str) -> Variable:
        link, learner = LINKS[self._traits.link], options.learners.get(option)
        return assignment_variable(self._design, self._arms, link, option, learner)

    def _arms_of(self, rows: IntArray) -> Factor:
        return replace(self._arms, codes=self._arms.codes[rows])


class DCalATE(_ArmsModel):
    """The average effect of a binary or categorical treatment (the paper's section 2).

    The intervals are valid if the treatment is as good as random given the controls, and either
    the outcome model or the propensity is a sparse generalised linear model.

    Parameters
    ----------
    y, t
        The outcome and the treatment, shape (n,).
    X
        The controls, shape (n, p), without an intercept: an array, a frame, a SciPy sparse matrix,
        or None.
    estimand
        "ate" is E[Y(1) - Y(0)]; "att" and "atu" are that mean among the treated and the untreated;
        "means" is each level's E[Y(level)], baseline first. With several levels, each is compared
        with the baseline, and "att" is among the rows that have that level.
    baseline
        The untreated level. By default the lowest number, False, or an ordered categorical's first
        level. Text needs one.
    family
        The outcome model. "auto" is "binomial" for an outcome with two values, else "gaussian".
        Effects are always differences in means, in the outcome's units.
    link
        The propensity's link. "auto" is "logit".
    always
        Controls that are never penalised and are balanced exactly: formula terms or, with arrays,
        names, positions or a mask. "." is all of them.
    cluster
        One or two column names or arrays. Folds keep clusters whole.
    absorb
        Fixed effects, which only DCalPLM and DCalPLIV can take.
    weights
        Sampling weights, as a column name or an array.
    by
        A column name or array. Each of its groups gets its own fits, balance and effects.
    missing
        Whether rows with gaps are dropped and counted, or raise an error.
    subset
        The rows to use: a boolean mask, or labels of the index.
    """

    def __init__(
        self,
        y: Any,
        t: Any,
        X: Any = None,
        *,
        estimand: Estimand = "ate",
        baseline: Any = None,
        family: Family = "auto",
        link: PropensityLink = "auto",
        always: Any = None,
        cluster: Any = None,
        absorb: Any = None,
        weights: Any = None,
        by: Any = None,
        missing: Missing = "drop",
        subset: Any = None,
    ) -> None:
        roles = Roles(baseline, always, cluster, absorb, weights, by, missing, subset)
        design = design_from_arrays(y, t, X, None, roles, discrete=True)
        self._adopt(design, X, estimand=estimand, family=family, link=link)

    def _configure(self, design: Design, *, estimand: Any, family: Any, link: Any) -> None:
        estimand = "ate" if estimand is None else estimand
        check_choice("estimand", estimand, get_args(Estimand))
        if design.instruments is not None:
            raise FormulaError("DCalATE takes no instrument. Use DCalLATE, or model='late'.")
        assert design.arms is not None
        self._configure_arms(design, design.arms, estimand, family, link)
        self._names = effect_names(design.arms, estimand)

    def _estimator(self, options: FitOptions, traits: ModelTraits) -> Estimator:
        variables = self._assignment(options, "treatment_learner"), self._outcome(options)

        def estimate(setting: Setting, rows: IntArray) -> Fit:
            treatment, outcome = (take_rows(variable, rows) for variable in variables)
            arms = self._arms_of(rows)
            return average_effects(setting, arms, treatment, outcome, self._traits.estimand)

        return estimate


class DCalLATE(_ArmsModel):
    """The effect of a binary treatment on those whom a binary instrument moves (section 4.2).

    It is the instrument's average effect on the outcome over its average effect on the treatment.
    The intervals are valid if the instrument is as good as random given the controls, and either
    its propensity is sparse or both other models are. One-sided noncompliance needs no option.

    Parameters
    ----------
    y, t, X
        The outcome, treatment and controls, as for `DCalATE`.
    z
        The instrument, shape (n,).
    estimand
        Only "late".
    link
        The link of the instrument's propensity. "auto" is "logit".
    baseline, family, always, cluster, absorb, weights, by, missing, subset
        As for `DCalATE`.
    """

    def __init__(
        self,
        y: Any,
        t: Any,
        X: Any,
        z: Any,
        *,
        estimand: Literal["late"] = "late",
        baseline: Any = None,
        family: Family = "auto",
        link: PropensityLink = "auto",
        always: Any = None,
        cluster: Any = None,
        absorb: Any = None,
        weights: Any = None,
        by: Any = None,
        missing: Missing = "drop",
        subset: Any = None,
    ) -> None:
        roles = Roles(baseline, always, cluster, absorb, weights, by, missing, subset)
        design = design_from_arrays(y, t, X, z, roles, discrete=True)
        self._adopt(design, X, estimand=estimand, family=family, link=link)

    def _configure(self, design: Design, *, estimand: Any, family: Any, link: Any) -> None:
        # "ate" is every model's default, and here means the compliers' average effect.
        if estimand not in (None, "late", "ate"):
            raise OptionError(
                f"An instrument identifies the compliers' effect, not estimand={estimand!r}. "
                "Leave out estimand."
            )
        if design.instrument_arms is None:
            raise FormulaError(
                "DCalLATE needs one binary instrument, as in 'y ~ [t ~ z] | x'. For any other, "
                "use DCalPLIV."
            )
        assert design.arms is not None
        if len(design.arms.levels) != 2:
            raise DataError(
                f"DCalLATE needs a binary treatment, but {design.arms.name!r} has "
                f"{len(design.arms.levels)} levels. Use DCalPLIV."
            )
        self._configure_arms(design, design.instrument_arms, "late", family, link)
        self._names = (design.arms.name,)

    def _estimator(self, options: FitOptions, traits: ModelTraits) -> Estimator:
        design, option = self._design, "treatment_learner"
        assert design.arms is not None
        name, taken, learner = (
            design.arms.name,
            design.arms.codes * 1.0,
            options.learners.get(option),
        )
        variables = (
            self._assignment(options, "instrument_learner"),
            self._outcome(options),
            arm_variable(design, name, taken, "binomial", self._arms, option, learner),
        )

        def estimate(setting: Setting, rows: IntArray) -> Fit:
            instrument, outcome, treatment = (take_rows(variable, rows) for variable in variables)
            return local_effect(setting, self._arms_of(rows), instrument, outcome, treatment)

        return estimate
