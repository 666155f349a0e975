"""What the four models share: reading a formula, and the course of a fit."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np

from dcalreg._parallel import Workers
from dcalreg.calibration.operator import Solver
from dcalreg.calibration.tuning import Tuning
from dcalreg.design import (
    Design,
    Factor,
    Roles,
    align_clusters,
    caller_context,
    design_from_formula,
)
from dcalreg.design.frames.containers import is_frame
from dcalreg.errors import InfluenceWarning, OptionError, warn
from dcalreg.estimators.options import Calibration, FitOptions, Target
from dcalreg.inference.covariance import CovarianceRule
from dcalreg.models import options as check
from dcalreg.models.compatibility import ModelTraits, check_compatible
from dcalreg.models.covariance import choose_covariance
from dcalreg.models.fitting.describe import describe
from dcalreg.models.fitting.run import Estimator, Fitted, Run
from dcalreg.models.fitting.splitting import plan_splits
from dcalreg.models.variables import known_values, sort_learners
from dcalreg.nuisance.features import Features
from dcalreg.nuisance.lasso import PenaltyRule
from dcalreg.results.build import Observed, build_record
from dcalreg.results.record import Record
from dcalreg.results.results import DCalResults


class Model(ABC):
    """A subclass says what is estimated, in ``_configure`` and ``_estimator``."""

    _discrete: ClassVar[bool]
    _traits: ModelTraits
    _names: tuple[str, ...]
    _arms: Factor | None = None
    _source: Any = None

    @classmethod
    def from_formula(
        cls, formula: str, data: Any, *, eval_env: int | Mapping[str, Any] = 0, **options: Any
    ) -> Self:
        """Build this model from a formula and a data frame.

        Parameters
        ----------
        formula
            ``y ~ treatment | controls``, or ``y ~ [treatment ~ instrument] | controls``. For
            `DCalDiD`, ``y ~ cohort | controls``. ``1`` stands for no controls.
        data
            A pandas or polars frame, or a dict of arrays. It is never changed.
        eval_env
            Where the formula finds variables and functions that are not columns: a mapping, or how
            many calls up from yours.
        **options
            The keyword arguments of the class.
        """
        roles, rest = cls._split_options(options)
        context = caller_context(eval_env)
        design = design_from_formula(formula, data, roles, context=context, discrete=cls._discrete)
        return cls._from_design(design, rest, data)

    @property
    def endog_names(self) -> str:
        """The outcome's name."""
        return self._design.outcome_name

    @property
    def formula(self) -> str | None:
        """The formula, or None for a model made from arrays."""
        return self._design.formula

    @property
    def exog_names(self) -> list[str]:
        """The names of the effects, as in ``results.params``."""
        groups = self._design.groups
        if groups is None:
            return list(self._names)
        return [f"{name}:{groups.name}[{level}]" for level in groups.levels for name in self._names]

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds the variables in use, and not the rest of the caller's frame."""
        return self.__dict__ | {"_source": None}

    def __repr__(self) -> str:
        n, p = self._features.matrix.shape
        effects = ", ".join(self.exog_names)
        return (
            f"<{type(self).__name__}: {self.endog_names} on {effects}; {n} rows, {p - 1} controls>"
        )

    def fit(
        self,
        *,
        method: check.Method = "dcal",
        iv_method: check.IVMethod = "2sls",
        calibration: Calibration = "weights",
        tuning: Tuning | None = None,
        penalty: PenaltyRule | None = None,
        l1_ratio: float = 1.0,
        post_lasso: bool = False,
        learner: check.Learner = "lasso",
        outcome_learner: Any = None,
        treatment_learner: Any = None,
        instrument_learner: Any = None,
        named_columns: bool = False,
        n_folds: int | None = None,
        folds: Any = None,
        n_rep: int | None = None,
        random_state: int | np.random.Generator | None = 0,
        target: Target = "population",
        cov_type: check.CovType | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
        check_specification: bool = True,
        solver: Solver = "auto",
        n_jobs: int | None = None,
        progress: bool = True,
    ) -> DCalResults:
        """Estimate the effects.

        Parameters
        ----------
        method
            "dcal" calibrates the outcome fit and then the weights, "scal" only the outcome fit,
            and "aipw" (or "dml") neither. "ipw", "gformula", "tmle", "arb", "rcal" and "hdcbps"
            are the paper's rivals. "pds" is post-double-selection, in the linear models.
        iv_method
            How `DCalPLIV` combines its instruments. "2sls" suits a few strong ones, "liml" and
            "jive" many weak ones or judges, and "lasso" a few that matter among many.
        calibration
            "weights" solves a convex program for the weights. "coef" is the paper's program 9,
            which moves the propensity's coefficients; with ``n_folds=3``, on three rotated samples.
        tuning
            The constants of the programs.
        penalty
            How the lasso's penalty is chosen: "cv", "cv1se", "plugin", "sqrt", or a number for
            standardised controls and outcome. By default "cv", but "plugin" where least squares
            follows the lasso: for "pds" and ``post_lasso``.
        l1_ratio
            The elastic net's share of the lasso penalty; 1 is the lasso.
        post_lasso
            Whether each lasso fits the controls that it kept again, without their penalty.
        learner
            "lasso" fits the formula as it is written. "auto" stacks that with a lasso on the curves
            and interactions that it finds and with boosted trees, and balances what they learnt.
        outcome_learner, treatment_learner, instrument_learner
            For one fit, in place of ``learner``: "lasso", "auto", a scikit-learn estimator, or
            out-of-fold predictions. What is fitted within arms needs a column for each arm,
            baseline first. An experiment's known chance can be a number or a column's name.
        named_columns
            Whether scikit-learn learners get a data frame with the controls' names, not an array.
        n_folds
            The number of cross-fitting folds: by default 5, or 1 (all rows) if nothing is
            penalised or the controls are few.
        folds
            Each row's fold, shape (n,) or (n, n_rep), in place of random ones.
        n_rep
            The number of random splits. Each row's fits are averaged over them, and the weights
            are then calibrated once. By default it falls from 10 to 1 as the rows, or the clusters,
            grow. At most 10,000.
        random_state
            The seed for everything. None draws one, which the summary shows.
        target
            Whether the standard error is for the mean over the population or over this sample's
            controls. The estimate is the same.
        cov_type, cov_kwds
            "HC1" (the default), "HC0", "cluster" (the default if the model has clusters; else with
            ``cov_kwds={"groups": groups}``), or "HC2", "HC3" and "CR3", which allow for leverage.
            The linear models also take "nonrobust", and "HAC" with ``cov_kwds={"maxlags": lags}``.
        use_t
            Whether to use t and F distributions. By default, with clusters and for "nonrobust".
        check_specification
            Whether to estimate how far a flexible fit would move each effect, and warn if that is
            far. It never changes the estimate.
        solver
            "cvxpy" solves the calibration programs as they are written, far more slowly.
        n_jobs
            The number of joblib workers. It does not change the results.
        progress
            Whether long fits show a progress bar in a terminal or notebook.

        Returns
        -------
        DCalResults
        """
        design = self._design
        given = {
            "outcome_learner": outcome_learner,
            "treatment_learner": treatment_learner,
            "instrument_learner": instrument_learner,
        }
        rule = choose_covariance(design, cov_type, cov_kwds, use_t, self._traits.linear)
        method = "aipw" if method == "dml" else method
        outside, flexible = sort_learners(self._traits, method, learner, given)
        refits = (method == "pds" or post_lasso is True) and l1_ratio == 1
        options = FitOptions(
            method=method,
            calibration=calibration,
            tuning=check.as_tuning(tuning),
            penalty=("plugin" if refits else "cv") if penalty is None else penalty,
            l1_ratio=l1_ratio,
            learners={
                option: known_values(option, each, design, self._source)
                for option, each in outside.items()
            },
            flexible=flexible,
            named_columns=named_columns,
            # The partially linear model needs no pooling, and so keeps the paper's samples.
            n_folds=3
            if calibration == "coef" and self._traits.linear and n_folds is None
            else n_folds,
            folds=folds,
            n_rep=n_rep,
            seed=check.as_seed(random_state),
            target=target,
            solver=solver,
            cov_type=rule.cov_type,
            check_specification=check_specification,
            post_lasso=post_lasso,
            iv_method=iv_method,
            default_penalty=penalty is None,
        )
        check.check_options(options)
        check.check_workers(n_jobs, progress)
        if flexible and not design.control_names and iv_method != "lasso":
            raise OptionError('"auto" has no controls to learn from. Add some, or leave it out.')
        traits = self._traits_for(options, rule.clusters)
        check_compatible(traits, options)
        if method == "pds":
            options = replace(options, n_folds=1)
        lasso = len(options.learners) < len(traits.learners)
        plan = plan_splits(design, rule.clusters, options, self._penalises(options), lasso)
        with Workers(n_jobs, progress) as workers:
            run = Run(design, self._arms, traits, options, rule.clusters, plan, workers)
            fitted = self._run(run)
        for caution in fitted.cautions:
            warn(caution.message, caution.category)
        penalised = self._penalises(options) and lasso
        variables = {design.outcome_name: design.outcome, **dict(design.dense_causes())}
        explained = any(caution.category is InfluenceWarning for caution in fitted.cautions)
        record = build_record(
            fit=fitted.fit,
            description=describe(design, traits, options, fitted, rule.clusters, penalised),
            rule=rule,
            index=design.index,
            arms=self._arms,
            observed=Observed(variables, design.weights, fitted.folds, explained),
        )
        return DCalResults(self._completed(record, fitted, rule), self)

    def _run(self, run: Run) -> Fitted:
        return run.fit(self._features, self._estimator(run.options, run.traits))

    def _completed(self, record: Record, fitted: Fitted, rule: CovarianceRule) -> Record:
        return record

    @classmethod
    def _split_options(cls, options: dict[str, Any]) -> tuple[Roles, dict[str, Any]]:
        return split_model_options(options)

    @classmethod
    def _from_design(cls, design: Design, options: dict[str, Any], source: Any = None) -> Self:
        model = cls.__new__(cls)
        model._adopt(design, source, **options)
        return model

    def _align_clusters(self, groups: Any) -> tuple[Factor, ...]:
        return align_clusters(self._design, groups)

    def _adopt(self, design: Design, source: Any, **options: Any) -> None:
        # Not a copy: it is only read if ``fit`` is given the name of a column.
        self._source = source if is_frame(source) else None
        self._configure(design, **options)
        self._features = Features.standardise(
            design.controls, design.always, design.weights, overwrite=True
        )
        # The standardised controls are the only copy that the model keeps.
        self._design = replace(design, controls=np.empty((design.outcome.size, 0)))

    @abstractmethod
    def _configure(self, design: Design, *, estimand: Any, family: Any, link: Any) -> None:
        """Check that the design and options suit this model, and set its traits and names."""

    @abstractmethod
    def _estimator(self, options: FitOptions, traits: ModelTraits) -> Estimator:
        """Read the learners, and return the function that estimates on some rows."""

    def _traits_for(self, options: FitOptions, clusters: tuple[Factor, ...]) -> ModelTraits:
        return replace(self._traits, n_clusterings=len(clusters))

    def _penalises(self, options: FitOptions) -> bool:
        return options.penalises(self._features)


def split_model_options(options: dict[str, Any]) -> tuple[Roles, dict[str, Any]]:
    """The options that say which rows and columns to read, and those that say what to estimate."""
    roles = ("baseline", "always", "cluster", "absorb", "weights", "by", "missing", "subset")
    rest = {"estimand": None, "family": "auto", "link": "auto"}
    check.check_keywords(options, (*roles, *rest))
    return (
        Roles(**{name: options[name] for name in roles if name in options}),
        {name: options.get(name, default) for name, default in rest.items()},
    )
