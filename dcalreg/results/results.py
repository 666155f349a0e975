"""The object that `fit` returns."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from os import PathLike
from typing import TYPE_CHECKING, Any, NoReturn

import pandas as pd

from dcalreg.errors import OptionError
from dcalreg.inference.anderson_rubin import anderson_rubin_set, overidentification
from dcalreg.inference.distribution import check_alpha
from dcalreg.results import frames
from dcalreg.results.did import views
from dcalreg.results.estimates import EffectEstimates
from dcalreg.results.influential import most_influential
from dcalreg.results.other_errors import with_other_errors
from dcalreg.results.record import ModelNames, Record
from dcalreg.results.statsmodels_advice import ADVICE
from dcalreg.results.tables import for_stargazer

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from statsmodels.iolib.summary import Summary
    from statsmodels.stats.contrast import ContrastResults

    from dcalreg.results.sensitivity import Sensitivity


class DCalResults(EffectEstimates):
    """The estimates, tests and diagnostics of one fit, under statsmodels' names.

    A model's ``fit`` method and `dcalreg.load` return one; it is not built by hand. It cannot be
    changed, and every Series or DataFrame that it hands out is a copy. A member that does not
    apply to the model or method raises `OptionError`.
    """

    _model: object

    def __init__(self, record: Record, model: object = None) -> None:
        if model is None:
            described = record.description
            model = ModelNames(described.outcome, record.effects.names, described.formula)
        self.__dict__.update(_record=record, _model=model)

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError(f"Results cannot be changed, so {name!r} cannot be set.")

    def __delattr__(self, name: str) -> NoReturn:
        raise AttributeError(f"Results cannot be changed, so {name!r} cannot be deleted.")

    # Hidden from type checkers, which would otherwise accept any misspelt member.
    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            if name in ADVICE and not hasattr(type(self), name):
                raise AttributeError(f"dcalreg's results have no {name}. {ADVICE[name]}")
            # Python also comes here when a property raises, and its own message must survive.
            return object.__getattribute__(self, name)

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        # Stargazer reads only registered classes, and looks a result up by this attribute. To
        # register here works whichever package is imported first, and imports neither.
        for_stargazer.register(DCalResults)
        return type(self)

    def __repr__(self) -> str:
        effects, described = self._record.effects, self._record.description
        shown = [
            f"{name} = {value:.4g} ({error:.4g})"
            for name, value, error in zip(
                effects.names, effects.params, effects.errors, strict=True
            )
        ]
        listing = ", ".join(shown[:4] + ["..."] * (len(shown) > 4))
        return f"<DCalResults: {described.model}, {described.method}, n = {self.nobs}; {listing}>"

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    @property
    def model(self) -> Any:
        """The model that was fitted.

        After `remove_data` or `dcalreg.load`, a stand-in with ``endog_names``, ``exog_names`` and
        ``formula`` (None for a model of arrays).
        """
        return self._model

    @property
    def influence(self) -> pd.DataFrame:
        """Each row's influence value, shape (n, k). The estimation error is about their mean."""
        return frames.by_row(self._record, "influence")

    @property
    def resid(self) -> pd.Series:
        """Each row's outcome less `fittedvalues`: the noise behind the standard errors."""
        return frames.by_row(self._record, "resid").iloc[:, 0].rename(None)

    @property
    def fittedvalues(self) -> pd.Series:
        """Each row's fitted outcome, given its controls and the treatment that it has.

        The controls' part is out of fold if the fit was cross-fitted. With instruments it is the
        structural fit, as in two-stage least squares.
        """
        return frames.by_row(self._record, "fittedvalues").iloc[:, 0].rename(None)

    def most_influential(
        self, n: int = 5, *, effect: str | None = None, rows: bool = False
    ) -> pd.DataFrame:
        """The rows, or with clustered errors the clusters, that move each effect most.

        Parameters
        ----------
        n : int
            How many to list for each effect.
        effect : str, optional
            One entry of `params`. By default all, under an outer level if there are several.
        rows : bool
            List rows even if the errors are clustered.

        Returns
        -------
        DataFrame
            Indexed by the caller's labels, or by cluster. ``shift`` is about how the estimate would
            change without that unit, also given in standard errors; it understates the change where
            leverage is high, unless the fit's ``cov_type`` is "HC3" or "CR3". ``variance share`` is
            the unit's part in the variance, and ``leverage share`` the part that it would have if
            all residuals were of one size.
        """
        return most_influential(self._record, n, effect, rows)

    def get_robustcov_results(
        self, cov_type: str = "HC1", use_t: bool | None = None, **kwargs: Any
    ) -> DCalResults:
        """The same estimates with other standard errors, from the stored influence values.

        It warns if the folds did not keep the new clusters whole.

        Parameters
        ----------
        cov_type : str
            "HC0", "HC1", "cluster" or, in the linear models, "HAC" or "nonrobust". For "HC2", "HC3"
            and "CR3", fit again.
        use_t : bool, optional
            As in ``fit``.
        **kwargs
            ``groups`` for "cluster"; ``maxlags`` and ``use_correction`` for "HAC".

        Returns
        -------
        DCalResults
        """
        align = getattr(self._model, "_align_clusters", None)
        record = with_other_errors(self._record, cov_type, use_t, kwargs, align)
        return DCalResults(record, self._model)

    @property
    def nuisance(self) -> pd.DataFrame:
        """Each row's fitted values, before and after calibration."""
        return frames.by_row(self._record, "nuisance")

    @property
    def weights(self) -> pd.Series | pd.DataFrame:
        """Each row's calibrated weight in its own arm, without any sampling weight.

        In the linear models, its calibrated residual. A DataFrame if the effects need different
        weights, and otherwise a Series. For `DCalDiD`, here and in `nuisance`, an outer level says
        which cell.
        """
        frame = frames.by_row(self._record, "weights")
        return frame.iloc[:, 0] if frame.shape[1] == 1 else frame

    @property
    def calibration(self) -> pd.DataFrame:
        """One row for each calibration program; none if the method runs none.

        The columns are ``program`` and ``subject`` (what was calibrated), ``needed``, ``status``,
        ``initial`` (the largest standardised moment beforehand), ``tolerance`` (the bound
        reached on it) and ``violation`` (the most by which a constraint is still exceeded).
        """
        return frames.calibration(self._record)

    @property
    def selected(self) -> pd.DataFrame:
        """The share of folds in which each initial fit (column) kept each control (row).

        The most often kept come first. Controls that no fit ever kept are left out. With
        ``iv_method="lasso"`` the instruments that a first stage kept have rows too.
        """
        return frames.selected(self._record)

    @property
    def nuisance_loss(self) -> pd.DataFrame:
        """The out-of-fold loss of each initial fit, for comparing learners.

        The columns are ``learner``, ``metric``, ``loss``, ``penalty`` and ``n_selected`` (the
        mean number of controls kept). The last two are NaN for an outside learner. With
        ``learner="auto"``, each stack is followed by its candidates, with their ``share`` of it.
        """
        return frames.nuisance_loss(self._record)

    @property
    def specification(self) -> pd.DataFrame:
        """How far a flexible fit would move each effect: ``shift``, and its own ``std err``.

        It comes from a quick search of the outcome's residuals for curves and interactions, and
        never changes the estimate.
        """
        return frames.specification(self._record)

    @property
    def first_stage(self) -> pd.DataFrame:
        """The effect of each excluded instrument on each endogenous treatment.

        ``F`` and ``P>F`` test all of a treatment's instruments together, under the fit's
        covariance estimator, and ``effective F`` is Montiel Olea and Pflueger's. With several
        endogenous treatments, it and ``conditional F`` ask whether the instruments move each apart
        from the others. With ``by`` the outer level is the group. Over 500 instruments share a row.
        """
        return frames.first_stage(self._record)

    def weak_iv_conf_set(
        self, alpha: float = 0.05, *, group: object = None
    ) -> list[tuple[float, float]]:
        """The Anderson-Rubin confidence set, valid however weak or many the instruments are.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        group : optional
            With ``by``, the group whose effect is wanted.

        Returns
        -------
        list of (float, float)
            Disjoint intervals in increasing order, for the one endogenous treatment. Weak
            instruments give infinite ends: two rays, or the whole line. An empty list means that
            no value fits all the instruments, which is evidence against the model.
        """
        check_alpha(alpha)
        form = frames.instruments_of(self._record, "weak_iv_conf_set()", group)
        if len(form.treatments) > 1:
            raise OptionError(
                "The Anderson-Rubin set is for one endogenous treatment, and this model has "
                f"{len(form.treatments)}: {', '.join(form.treatments)}."
            )
        return anderson_rubin_set(form, alpha, self._record.cov_type)

    def overid_test(self, *, group: object = None) -> ContrastResults:
        """Test that the same effects fit all the instruments.

        It is Hansen's J, or Sargan's statistic under ``cov_type="nonrobust"``. With many
        instruments it is their jackknife form, which keeps its size. Effects that differ among
        the instruments' compliers fail it, as invalid instruments do.

        Parameters
        ----------
        group : optional
            With ``by``, the group to test.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            With a chi-squared ``statistic`` and its ``pvalue``.
        """
        from dcalreg.inference.hypotheses import chi_squared

        form = frames.instruments_of(self._record, "overid_test()", group)
        if self._record.description.iv_method == "lasso":
            raise OptionError(
                "iv_method='lasso' makes one instrument for each treatment, which leaves nothing "
                "to test. Fit again with another iv_method and the instruments in selected."
            )
        if form.count == len(form.treatments):
            raise OptionError("overid_test() needs more instruments than endogenous treatments.")
        return chi_squared(*overidentification(form, self._record.cov_type))

    def aggregate(
        self, by: str = "overall", *, window: tuple[int, int] | None = None
    ) -> DCalResults:
        """Other averages of the cells of a `DCalDiD` fit. Cohorts count by their size.

        Parameters
        ----------
        by : str
            "overall"; "event", by the periods since first treated; "cohort", over each cohort's
            treated periods; "time", over the cohorts treated by each period; or "cell".
        window : (int, int), optional
            The first and last event time to keep, for "event" and "cell".

        Returns
        -------
        DCalResults
            With tests, joint bands and tables, but no values by row. An average that rests on one
            treated cluster has no standard error, and is given only in a warning.
        """
        return DCalResults(views.aggregated(self._record, by, window))

    def pretrend_test(
        self, by: str = "cell", *, window: tuple[int, int] | None = None
    ) -> ContrastResults:
        """Test that the effects of a `DCalDiD` fit are zero before treatment and anticipation.

        Parameters
        ----------
        by : str
            "cell" tests every cohort in every such period. "event" tests their averages by event
            time, which suits small cohorts better.
        window : (int, int), optional
            The first and last event time to test.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            As from `wald_test`.
        """
        return views.pretrend_test(self._record, by, window)

    def plot_event_study(
        self,
        ax: Axes | None = None,
        *,
        window: tuple[int, int] | None = None,
        alpha: float = 0.05,
        joint: bool = True,
    ) -> Axes:
        """The effects of a `DCalDiD` fit by event time, with their intervals.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, a new figure.
        window : (int, int), optional
            The first and last event time to show. By default all, or those that
            ``aggregate("event")`` kept.
        alpha : float
            One minus the confidence level.
        joint : bool
            Add the band that covers all the effects shown at once.

        Returns
        -------
        matplotlib.axes.Axes
        """
        from dcalreg.results.plots.event_study import plot_event_study

        shown = views.require_did(self._record, "plot_event_study()").shown
        events = (
            self if shown == "event" and window is None else self.aggregate("event", window=window)
        )
        pointwise, band = (events.conf_int(alpha, joint=each).to_numpy() for each in (False, joint))
        return plot_event_study(events._record, ax, alpha, pointwise, band if joint else None)

    def sensitivity(
        self,
        cf_y: float = 0.03,
        cf_d: float = 0.03,
        rho: float = 1.0,
        alpha: float = 0.05,
        null: float = 0.0,
    ) -> Sensitivity:
        """Bound the bias from an omitted confounder of a given strength.

        Parameters
        ----------
        cf_y : float
            The share of the outcome's residual variance that the confounder explains.
        cf_d : float
            The share of the variation of the true weights (the Riesz representer) that is due to
            it. In a linear model, the share of the treatment's residual variance it explains.
        rho : float
            The correlation of the two errors that it causes. 1 or -1 is the worst case.
        alpha : float
            Each bound gets a one-sided confidence limit of level ``1 - alpha``.
        null : float
            The effect that the robustness values refer to.

        Returns
        -------
        Sensitivity
            The bounds, their limits, the robustness values, a summary and a contour plot.
        """
        from dcalreg.results.sensitivity import analyse

        return analyse(self._record, cf_y=cf_y, cf_d=cf_d, rho=rho, alpha=alpha, null=null)

    def summary(
        self,
        alpha: float = 0.05,
        *,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        slim: bool = False,
    ) -> Summary:
        """The model, the effects, the diagnostics and every warning of the fit.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        yname : str, optional
            A name to print for the outcome.
        xname : list of str, optional
            Names to print in the table of effects, one for each entry of `params`.
        title : str, optional
            A title in place of the method and estimand.
        slim : bool
            Leave out the diagnostic tables. The notes and warnings stay.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            Print it, or call ``as_text``, ``as_html``, ``as_latex``, ``as_markdown`` or
            ``as_csv``; ``save(path)`` writes one of them. ``tables[1]`` holds the effects.
        """
        from dcalreg.results.summary.sections import summarise

        return summarise(self._record, alpha, yname, xname, title, slim)

    def to_maketables(self, *, latex: bool = False) -> object:
        """This result for ``maketables.ETable``, with its fixed effects and clusters.

        ``ETable`` also takes the result itself, but then reads it as a statsmodels one and shows
        no fixed effects.

        Parameters
        ----------
        latex : bool
            Escape the names for LaTeX, which maketables does not do.

        Returns
        -------
        object
            Has maketables' plug-in hooks, and the statistics "N", "se_type", "n_clusters",
            "n_controls", "method" and "estimand".
        """
        from dcalreg.results.tables.for_maketables import ETableColumn

        return ETableColumn(self._record, latex)

    def balance_table(self, *, initial: bool = False) -> pd.DataFrame:
        """The imbalance of each control, in the raw data and under the final weights.

        These are standardised differences between the arms or, in the linear models,
        correlations with the residual of the treatment or instrument.

        Parameters
        ----------
        initial : bool
            Add the column ``initial``: the imbalance under the uncalibrated fits.

        Returns
        -------
        DataFrame
            Columns ``before`` and ``after``, indexed by control. With several contrasts, groups
            or treatments, an outer level ``subject`` says which.
        """
        return frames.balance(self._record, initial)

    def plot_balance(
        self,
        ax: Axes | None = None,
        *,
        top: int = 20,
        threshold: float | None = 0.1,
        subject: str | None = None,
        labels: Mapping[str, str] | None = None,
    ) -> Axes:
        """A love plot: the absolute imbalance of the controls, before and after.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, a new figure.
        top : int
            How many controls get a row of their own, at most 500: the least balanced, before or
            after. All the others share the last row.
        threshold : float or None
            Where to draw a reference line. Controls still beyond it (beyond 0.1 if None) after
            calibration have first claim on half the rows.
        subject : str, optional
            One subject of `balance_table`. By default, each control's worst over all of them.
        labels : dict, optional
            Display names for controls. An interaction without one takes those of its factors.
            Other keys are passed over, so one dict can serve `compare` too.

        Returns
        -------
        matplotlib.axes.Axes
        """
        from dcalreg.results.plots.balance import plot_balance

        return plot_balance(self._record, ax, top, threshold, subject, labels)

    def plot_overlap(self, ax: Axes | None = None, *, subject: str | None = None) -> Axes:
        """Histograms of the fitted propensity in each arm.

        In the linear models, the residual of the treatment or instrument against its fitted
        value: the effect is learnt where the residuals vary.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, a new figure.
        subject : str, optional
            Which fit to show; for `DCalDiD`, which cell. By default, the first.

        Returns
        -------
        matplotlib.axes.Axes
        """
        from dcalreg.results.plots.overlap_and_weights import plot_overlap

        return plot_overlap(self._record, ax, subject)

    def plot_weights(self, ax: Axes | None = None, *, subject: str | None = None) -> Axes:
        """Histograms of `weights` in each arm, with counts on a log scale to show the extremes.

        An arm whose weights are all 1, such as the treated in an ATT, is named but not drawn.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, a new figure.
        subject : str, optional
            Which column of `weights` to show; for `DCalDiD`, which cell. By default, the first.

        Returns
        -------
        matplotlib.axes.Axes
        """
        from dcalreg.results.plots.overlap_and_weights import plot_weights

        return plot_weights(self._record, ax, subject)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the result to one file, for `dcalreg.load`.

        The file holds the values by row but not the data; call `remove_data` first to leave
        those out too. If the write fails, an older file at ``path`` stays whole.

        Parameters
        ----------
        path : str or path-like
            The file to write. No suffix is added; ".dcal" is the convention.
        """
        from dcalreg.results.storage.archive import write

        write(self._record, path)

    def remove_data(self) -> DCalResults:
        """Drop the model's data and all values by row, in place, as statsmodels does.

        No estimate changes. Only the members with a value for each row, their plots,
        `most_influential` and `get_robustcov_results` stop working.

        Returns
        -------
        DCalResults
            This same object, so that ``results.remove_data().save(path)`` works.
        """
        self.__dict__.update(DCalResults(replace(self._record, rows=None)).__dict__)
        return self
