"""The partially linear models, without and with instruments."""

from dataclasses import replace
from functools import partial
from itertools import compress
from typing import Any, Literal, get_args

import numpy as np

from dcalreg._typing import BoolArray, IntArray
from dcalreg.design import Columns, Design, Factor, Roles, design_from_arrays
from dcalreg.design.limits import FEW_INSTRUMENTS
from dcalreg.design.record import Instruments
from dcalreg.errors import FormulaError, OptionError
from dcalreg.estimators.instruments.combined import fit_combined
from dcalreg.estimators.least_squares import check_absorbable
from dcalreg.estimators.linear.system import LinearSystem, fit_independent
from dcalreg.estimators.options import FitOptions
from dcalreg.estimators.output import Fit
from dcalreg.estimators.pliv import instrumented_linear
from dcalreg.estimators.plm import partially_linear
from dcalreg.estimators.setting import Setting, Variable
from dcalreg.models.base import Model
from dcalreg.models.compatibility import ModelTraits
from dcalreg.models.fitting.run import Estimator
from dcalreg.models.options import Missing, check_choice
from dcalreg.models.variables import fitted_link, has_two_values, read_learner, take_rows
from dcalreg.nuisance.links import IDENTITY, LINKS
from dcalreg.nuisance.local_columns import find_local_columns

RegressorLink = Literal["auto", "identity", "logit", "probit"]


class _LinearModel(Model):
    _discrete = False

    def _configure(self, design: Design, *, estimand: Any, family: Any, link: Any) -> None:
        name, regressors = type(self).__name__, design.instruments or design.treatments
        check_choice("link", link, get_args(RegressorLink))
        # "ate" is every model's default, and a constant coefficient is the average effect.
        if estimand not in (None, "coefficient", "ate"):
            raise OptionError(
                f"{name} estimates a coefficient, not estimand={estimand!r}. For that, use "
                "DCalATE, with one binary or categorical treatment and no absorb."
            )
        if family not in ("auto", "gaussian"):
            raise OptionError(
                f"{name} is linear in the outcome, so it has no family={family!r}. Leave it out, "
                "or use DCalATE."
            )
        binary = len(regressors.names) == 1 and has_two_values(np.asarray(regressors.values))
        if link in ("logit", "probit") and (design.absorbed or not binary):
            raise OptionError(
                f"link={link!r} needs a single binary "
                f"{'instrument' if design.instruments else 'treatment'} and no absorb. "
                "Leave it out."
            )
        if design.absorbed:
            check_absorbable(design.controls)
        learners = ("outcome_learner", "treatment_learner", "instrument_learner")
        self._names = design.treatments.names
        self._traits = ModelTraits(
            name=name,
            estimand="coefficient",
            family="gaussian",
            link="identity"
            if link == "auto" and (design.absorbed or design.is_product or not binary)
            else link,
            n_levels=0,
            n_regressors=len(regressors.names),
            absorbs=bool(design.absorbed),
            n_clusterings=len(design.clusters),
            learners=learners if design.instruments else learners[:2],
        )

    def _traits_for(self, options: FitOptions, clusters: tuple[Factor, ...]) -> ModelTraits:
        traits = super()._traits_for(options, clusters)
        if traits.link != "auto":
            return traits
        if options.method == "pds" or options.iv_method != "2sls":
            return replace(traits, link="identity")
        if traits.learners[-1] in options.learners:
            return replace(traits, link="logit")
        # With nothing to select, a linear fit makes the model least squares, as users expect.
        if not self._penalises(options):
            return replace(traits, link="identity")
        # Many small groups are fixed effects, however they were written.
        features, groupings = self._features, [factor.codes for factor in clusters]
        found = find_local_columns(features.matrix, groupings, features.n_rows)
        is_linear = found.many_groups and options.calibration == "weights"
        local = found if self._design.groups is None else None
        return replace(traits, link="identity" if is_linear else "logit", local=local)

    def _variables(
        self, columns: Columns, link: str, option: str, options: FitOptions
    ) -> list[Variable]:
        learner = read_learner(self._design, option, options.learners.get(option), [*columns.names])
        return [
            Variable(
                name,
                np.ascontiguousarray(values),
                fitted_link(LINKS[link], values),
                learner[:, position] if isinstance(learner, np.ndarray) else learner,
                option,
            )
            for position, (name, values) in enumerate(
                zip(columns.names, columns.values.T, strict=True)
            )
        ]

    def _estimator(self, options: FitOptions, traits: ModelTraits) -> Estimator:
        design = self._design
        outcome = Columns((design.outcome_name,), design.outcome[:, None])
        outcomes = self._variables(outcome, IDENTITY.name, "outcome_learner", options)
        names, given, regressors = design.treatments.names, design.instruments, design.treatments
        estimator = partial(fit_independent, treatments=names, estimator=partially_linear)
        option = traits.learners[-1]
        if given is not None:
            endogenous = ~np.isin(names, given.names)
            treatments = _some(design.treatments, endogenous)
            outcomes += self._variables(treatments, IDENTITY.name, "treatment_learner", options)
            instrumented = partial(instrumented_linear, treatments=names)
            estimator = partial(estimator, estimator=instrumented)
            excluded = np.flatnonzero(~np.isin(given.names, names))
            if options.iv_method != "2sls" and not endogenous.any():
                raise OptionError("No treatment is endogenous, so leave out iv_method.")
            # A learner for the instruments stands for each of them, however many they are.
            is_many = excluded.size > FEW_INSTRUMENTS and option not in options.learners
            if options.iv_method != "2sls" or (is_many and endogenous.any()):
                regressors = _some(design.treatments, ~endogenous)
                if regressors.names:
                    given = Instruments(
                        tuple(given.names[j] for j in excluded), given.values[:, excluded]
                    )
            else:
                regressors, given = given.dense(), None
        right = self._variables(regressors, traits.link, option, options)

        def estimate(setting: Setting, rows: IntArray) -> Fit:
            system = LinearSystem(
                tuple(take_rows(variable, rows) for variable in outcomes),
                tuple(take_rows(variable, rows) for variable in right),
            )
            if given is None:
                return estimator(setting, system)
            own = given if design.groups is None else replace(given, values=given.values[rows])
            return fit_combined(setting, system, own, names)

        return estimate


def _some(columns: Columns, kept: BoolArray) -> Columns:
    return Columns(tuple(compress(columns.names, kept)), columns.values[:, kept])


class DCalPLM(_LinearModel):
    """The coefficients tau of Y = T tau + g(X) + noise (the paper's section 4.1).

    The intervals are valid if either g(X) or E[T | X] is sparse. With every control in ``always``
    it is least squares.

    Parameters
    ----------
    y
        The outcome, shape (n,).
    t
        The treatments, shape (n,) or (n, k).
    X
        The controls, as for `DCalATE`.
    estimand, family
        Only "coefficient" and "gaussian". A binary outcome gives a linear probability model.
    link
        The treatment's link. "auto" is "logit" for a single binary treatment with penalised
        controls and no fixed effects, and otherwise "identity".
    absorb
        Fixed effects, as column names or arrays. They are removed without dummies.
    baseline, always, cluster, weights, by, missing, subset
        As for `DCalATE`.
    """

    def __init__(
        self,
        y: Any,
        t: Any,
        X: Any = None,
        *,
        estimand: Literal["coefficient"] = "coefficient",
        baseline: Any = None,
        family: Literal["auto", "gaussian"] = "auto",
        link: RegressorLink = "auto",
        always: Any = None,
        cluster: Any = None,
        absorb: Any = None,
        weights: Any = None,
        by: Any = None,
        missing: Missing = "drop",
        subset: Any = None,
    ) -> None:
        roles = Roles(baseline, always, cluster, absorb, weights, by, missing, subset)
        design = design_from_arrays(y, t, X, None, roles, discrete=False)
        self._adopt(design, X, estimand=estimand, family=family, link=link)

    def _configure(self, design: Design, **options: Any) -> None:
        if design.instruments is not None:
            raise FormulaError("DCalPLM takes no instrument. Use DCalPLIV, or model='pliv'.")
        super()._configure(design, **options)


class DCalPLIV(_LinearModel):
    """The coefficients tau of Y = T tau + g(X) + noise, where instruments Z move T.

    This extends the paper. The intervals are valid if E[Z | X] is sparse, or else both g(X) and
    the controls' part of the first stage are. With every control in ``always`` it is two-stage
    least squares.

    Parameters
    ----------
    y, t, X
        The outcome, treatments and controls, as for `DCalPLM`.
    z
        The instruments, shape (n,) or (n, m), at least as many as the treatments. Dummies may be
        a SciPy sparse matrix. For many instruments, see ``iv_method`` in `fit`.
    link
        The instrument's link, chosen as `DCalPLM` chooses the treatment's.
    estimand, baseline, family, always, cluster, absorb, weights, by, missing, subset
        As for `DCalPLM`.
    """

    def __init__(
        self,
        y: Any,
        t: Any,
        X: Any,
        z: Any,
        *,
        estimand: Literal["coefficient"] = "coefficient",
        baseline: Any = None,
        family: Literal["auto", "gaussian"] = "auto",
        link: RegressorLink = "auto",
        always: Any = None,
        cluster: Any = None,
        absorb: Any = None,
        weights: Any = None,
        by: Any = None,
        missing: Missing = "drop",
        subset: Any = None,
    ) -> None:
        roles = Roles(baseline, always, cluster, absorb, weights, by, missing, subset)
        design = design_from_arrays(y, t, X, z, roles, discrete=False)
        self._adopt(design, X, estimand=estimand, family=family, link=link)

    def _configure(self, design: Design, **options: Any) -> None:
        if design.instruments is None:
            raise FormulaError("DCalPLIV needs an instrument, as in 'y ~ [t ~ z] | x'.")
        n_treatments, n_instruments = len(design.treatments.names), len(design.instruments.names)
        if n_instruments < n_treatments:
            raise FormulaError(
                f"There are {n_treatments} treatments but only {n_instruments} instrument(s). "
                "Add instruments, or drop a treatment."
            )
        super()._configure(design, **options)
