"""Difference in differences, for two periods or staggered adoption."""

from dataclasses import replace
from numbers import Integral
from typing import Any, Literal, NoReturn, get_args

import numpy as np

from dcalreg.design import (
    Design,
    Factor,
    Panel,
    Roles,
    Timing,
    align_rows,
    design_from_arrays,
)
from dcalreg.design.frames.variables import is_constant_within
from dcalreg.design.roles import split_option
from dcalreg.errors import DataError, OptionError
from dcalreg.estimators.did.aggregation import Aggregator, averages
from dcalreg.estimators.options import FitOptions
from dcalreg.inference.covariance import CovarianceRule
from dcalreg.models.base import Model
from dcalreg.models.compatibility import ModelTraits
from dcalreg.models.did.cells import cell_arms, fit_cells
from dcalreg.models.did.joining import FittedCells, join_cells
from dcalreg.models.discrete import PropensityLink
from dcalreg.models.fitting.run import Fitted, Run
from dcalreg.models.options import Missing, check_choice, check_keywords
from dcalreg.models.variables import read_learner
from dcalreg.results.did.build import with_cells
from dcalreg.results.record import Record

Comparison = Literal["never", "not yet"]
BasePeriod = Literal["varying", "universal"]

_ROLES = ("time", "unit", "always", "cluster", "weights", "missing", "subset")
_TIMING = ("comparison", "anticipation", "base_period")
_REFUSED = {
    "absorb": "differences remove the unit and period effects. Pass unit= and time=",
    "by": "fit each group on its own, with subset=",
    "estimand": "it estimates effects on the treated. See results.aggregate()",
    "baseline": "the untreated have cohort 0",
    "family": "trends are parallel in the outcome's own units, so its fits are linear",
}


class DCalDiD(Model):
    """Difference in differences: the average effect on the treated, by cohort and period.

    Each cell of Callaway and Sant'Anna (2021) is a calibrated effect on the treated. The intervals
    are valid if untreated trends are parallel given the controls, and either the model of the
    trend or that of adoption is sparse. ``params`` is the mean over cohorts, weighted by their
    size, of each cohort's mean effect once treated. See `DCalResults.aggregate` for the rest.

    Parameters
    ----------
    y
        The outcome, with a row for each unit in each period.
    cohort
        The first treated period, or in a panel an on/off indicator. Never is 0 or infinity or, in
        a column that has neither, missing.
    X
        The controls, as for `DCalATE`. In a panel, a cell reads them in its earlier period.
    time
        A column name or array of numbers, dates or ordered categories.
    unit
        A column name or array. Without it, the data are repeated cross-sections.
    comparison
        "never" compares with the never treated, and "not yet" also with later cohorts.
    anticipation
        How many periods before its first a cohort may already respond.
    base_period
        Before treatment, "varying" compares each period with the one before it, and "universal"
        with the last untreated one, as all later periods are.
    cluster
        One or two column names or arrays, constant within units. By default the unit.
    weights
        Sampling weights. In a panel, a cell reads them in its earlier period.
    link, always, missing, subset
        As for `DCalATE`.
    """

    _discrete = True
    _panel: Panel

    def __init__(
        self,
        y: Any,
        cohort: Any,
        X: Any = None,
        *,
        time: Any,
        unit: Any = None,
        comparison: Comparison = "never",
        anticipation: int = 0,
        base_period: BasePeriod = "varying",
        link: PropensityLink = "auto",
        always: Any = None,
        cluster: Any = None,
        weights: Any = None,
        missing: Missing = "drop",
        subset: Any = None,
    ) -> None:
        given = zip(_ROLES, (time, unit, always, cluster, weights, missing, subset), strict=True)
        roles = _roles(Timing(comparison, anticipation, base_period), dict(given))
        self._adopt(design_from_arrays(y, cohort, X, None, roles, discrete=True), X, link=link)

    @classmethod
    def _split_options(cls, options: dict[str, Any]) -> tuple[Roles, dict[str, Any]]:
        for name in _REFUSED.keys() & options.keys():
            raise OptionError(f"DCalDiD takes no {name}: {_REFUSED[name]}.")
        check_keywords(options, (*_ROLES, *_TIMING, "link"))
        timing = Timing(**{name: options[name] for name in _TIMING if name in options})
        roles = _roles(timing, {name: options[name] for name in _ROLES if name in options})
        return roles, {"link": options.get("link", "auto")}

    def _configure(self, design: Design, *, link: Any, **_: Any) -> None:
        check_choice("link", link, get_args(PropensityLink))
        assert design.panel is not None and design.arms is not None
        self._panel, self._names = design.panel, (design.arms.name,)
        self._traits = ModelTraits(
            name="DCalDiD",
            estimand="att",
            family="gaussian",
            link="logit" if link == "auto" else link,
            n_levels=2,
            n_regressors=1,
            absorbs=False,
            n_clusterings=len(design.clusters),
            learners=("outcome_learner", "treatment_learner"),
        )
        self._check_clusters(design.clusters)

    def _check_clusters(self, clusters: tuple[Factor, ...]) -> None:
        panel = self._panel
        treated = [cell for cell in panel.cells if cell.period >= cell.cohort]
        sides = {
            "treated": np.concatenate([cell.rows[cell.in_cohort] for cell in treated]),
            "comparison": np.concatenate([cell.rows[~cell.in_cohort] for cell in treated]),
        }
        for factor in clusters:
            if panel.units is not None and not is_constant_within(factor.codes, panel.units):
                raise DataError(
                    f"The clusters of {factor.name!r} change within units of {panel.unit!r}. Give "
                    "each unit one cluster, such as its first."
                )
            for side, rows in sides.items():
                if np.ptp(factor.codes[rows]) == 0:
                    raise DataError(
                        f"All the {side} rows have {factor.name}="
                        f"{factor.levels[factor.codes[rows[0]]]}, so their noise cannot be "
                        "estimated and no standard error exists. Add units, or cluster at a finer "
                        "level."
                    )

    def _estimator(self, options: FitOptions, traits: ModelTraits) -> NoReturn:
        raise TypeError("Each cell has its own estimator.")

    def _run(self, run: Run) -> Fitted:
        panel, method = self._panel, run.options.method
        if run.options.sample_target:
            raise OptionError(
                "DCalDiD counts the noise in who is treated when, so it has no target='sample'."
            )
        if panel.units is None and method in ("rcal", "hdcbps"):
            raise OptionError(
                f"method={method!r} compares two arms, and repeated cross-sections have four. Use "
                "another method."
            )
        learners = {name: self._learner(name, v) for name, v in run.options.learners.items()}
        parts = fit_cells(run, self._features, panel, learners)
        (overall,) = averages(panel, "overall", self._names[0])
        return join_cells(
            panel, parts, Aggregator(panel, self._features.weights), overall, run.options
        )

    def _learner(self, option: str, learner: Any) -> Any:
        """An estimator as it is; predictions on the rows in use."""
        if hasattr(learner, "fit"):
            return learner
        cohorts = {cell.cohort for cell in self._panel.cells}
        if len(cohorts) > 1 or self._panel.units is None:
            raise OptionError(
                f"Each cell needs its own fits, so {option} must be an estimator. An array of "
                "predictions is taken only in a panel with one cohort."
            )
        if option == "outcome_learner":
            return read_learner(self._design, option, learner, ["comparison", "cohort"])
        return align_rows(self._design, learner, option)

    def _completed(self, record: Record, fitted: Fitted, rule: CovarianceRule) -> Record:
        assert isinstance(fitted, FittedCells)
        arms = [cell_arms(cell) for cell in self._panel.cells]
        return with_cells(
            record,
            self._panel,
            rule,
            fitted.aggregator,
            fitted.effects,
            fitted.shifts,
            fitted.cells,
            arms,
        )

    def _traits_for(self, options: FitOptions, clusters: tuple[Factor, ...]) -> ModelTraits:
        # Clusters may also come with cov_kwds.
        self._check_clusters(clusters)
        return replace(self._traits, n_clusterings=len(clusters))


def _roles(timing: Timing, given: dict[str, Any]) -> Roles:
    check_choice("comparison", timing.comparison, get_args(Comparison))
    check_choice("base_period", timing.base_period, get_args(BasePeriod))
    periods = timing.anticipation
    if not isinstance(periods, Integral) or isinstance(periods, bool) or not 0 <= periods < 10**6:
        raise OptionError(f"anticipation must be a number of periods from 0 up, not {periods!r}.")
    if not split_option(given.get("time"), "time"):
        raise OptionError("DCalDiD needs time=, the column of periods; and unit= for a panel.")
    return Roles(**given, timing=replace(timing, anticipation=int(periods)))
