"""From an estimator's output to the record of a result, with the checks and warnings on the way."""

from collections.abc import Iterator
from copy import deepcopy
from dataclasses import dataclass, replace
from itertools import zip_longest

import numpy as np
import pandas as pd

from dcalreg._typing import BoolArray, FloatArray, IntArray
from dcalreg.design.record import Factor
from dcalreg.errors import (
    DataError,
    DataWarning,
    DCalWarning,
    FewClustersWarning,
    InfluenceWarning,
    SolverError,
    SpecificationWarning,
    WeakInstrumentWarning,
    warn,
)
from dcalreg.estimators.output import Estimates, Fit
from dcalreg.inference.covariance import FEW_CLUSTERS, CovarianceRule, repair_note
from dcalreg.inference.distribution import Distribution
from dcalreg.inference.first_stage import InstrumentEffects, instrument_effects, instrument_notes
from dcalreg.inference.sensitivity import effects_with_scales
from dcalreg.inference.specification import specification_note
from dcalreg.results.description import Description
from dcalreg.results.influential import concentration_note
from dcalreg.results.record import Record, Rows, Scores

_FEW_CLUSTERS_IN_ARM = 10
_MOST_KEPT = 2**24
Caution = tuple[str, type[DCalWarning]]


@dataclass(frozen=True)
class Observed:
    """The outcome, treatments and instruments by name, outcome first, with weights and folds.

    ``explained`` says that a warning has already named a value that distorts the fit.
    """

    variables: dict[str, FloatArray]
    weights: FloatArray | None
    folds: IntArray
    explained: bool = False


def build_record(
    *,
    fit: Fit,
    description: Description,
    rule: CovarianceRule,
    index: pd.Index,
    arms: Factor | None,
    observed: Observed | None = None,
) -> Record:
    """Work out the covariances of a fit, warn of what makes them unreliable, and record it all.

    Parameters
    ----------
    fit, description
        What the estimator found, and the model and options that it was given.
    rule
        The covariance estimator.
    index
        The caller's labels of the rows.
    arms
        The treatment's levels, or the instrument's in a LATE model; None in the linear models.
    observed
        The data that residuals and the checks on influence need.

    Raises
    ------
    SolverError
        If an estimate or a standard error is not finite.
    """
    thin = _cluster_cautions(fit.effects, rule, arms)
    with np.errstate(over="ignore", invalid="ignore"):
        effects = rule.apply(fit.effects)
    _check_finite(effects)
    forms = tuple(
        instrument_effects(form, rule)
        for form in fit.reduced_forms
        if set(form.treatments) - set(form.instruments)
    )
    for joint in filter(None, (form.joint for form in forms)):
        _check_finite(joint)
    cautions = [
        *thin,
        *_covariance_cautions(effects),
        *_instrument_cautions(forms, effects, description, fit),
    ]
    shifts = None
    if fit.specification is not None:
        shifts = rule.apply(fit.specification.shifts)
        if note := specification_note(effects, shifts, fit.specification.controls):
            cautions.append((note, SpecificationWarning))
    scores = _scores(fit, rule, observed, description.notes) if observed else None
    if scores and observed and not observed.explained:
        note = concentration_note(scores, index, rule.cov_type, observed.variables)
        if note is not None:
            # An arm in few clusters is the same cause, whose released class must stay.
            if thin:
                cautions[0] = (f"{thin[0][0]} {note}", FewClustersWarning)
            else:
                cautions.append((note, InfluenceWarning))
    for message, category in cautions:
        warn(message, category)
    notes = (*description.notes, *rule.notes, *(message for message, _ in cautions))

    no_sensitivity = _why_no_sensitivity(fit, description, rule)
    scales: tuple[Distribution, ...] = ()
    if fit.bias_scale is not None and no_sensitivity is None:
        scales = effects_with_scales(fit.effects, fit.bias_scale, rule)
    # Copies, because a column may be the caller's own predictions or a view of the design.
    by_row = deepcopy((fit.nuisance, fit.weights, fit.propensity))
    return Record(
        description=replace(description, notes=tuple(dict.fromkeys(notes))),
        nobs=rule.nobs,
        cov_type=rule.cov_type,
        effects=effects,
        instrument_effects=forms,
        bias_scales=scales,
        no_sensitivity=no_sensitivity,
        programs=fit.programs,
        fits=fit.fits,
        balance=fit.balance,
        sizes=fit.sizes,
        rows=Rows(index.copy(), fit.effects.influence, *by_row, arms, scores),
        specification=shifts,
    )


def _scores(fit: Fit, rule: CovarianceRule, observed: Observed, notes: tuple[str, ...]) -> Scores:
    assert fit.representers is not None and fit.residuals is not None
    weights = (
        1.0 if observed.weights is None else observed.weights[:, None] / observed.weights.max()
    )
    sizes = (
        f.estimates.influence.size if f.estimates and not f.totals else np.inf
        for f in fit.reduced_forms
    )
    small = sum(sizes) <= _MOST_KEPT
    return Scores(
        effects=fit.effects,
        reduced_forms=fit.reduced_forms if small else None,
        bias_scale=fit.bias_scale,
        outcome=next(iter(observed.variables.values())),
        residuals=fit.residuals,
        pulls=fit.representers * weights,
        clusters=rule.clusters,
        absorbed=rule.absorbed,
        groups=rule.groups,
        folds=observed.folds,
        notes=notes,
        specification=fit.specification,
    )


def _check_finite(estimates: Distribution) -> None:
    finite = np.isfinite(estimates.params) & np.isfinite(np.diag(estimates.covariance))
    if not finite.all():
        j = int(np.argmin(finite))
        raise SolverError(
            f"The fit gave {estimates.names[j]!r} an estimate of {estimates.params[j]} with a "
            f"standard error of {estimates.errors[j]}. Check for extreme values, for arms that do "
            "not overlap, and for a treatment or instrument that the controls determine."
        )


def _covariance_cautions(effects: Distribution) -> list[Caution]:
    cautions: list[Caution] = [
        (
            f"The standard error of {name!r} is zero, so its test and interval mean nothing. "
            "Check whether the outcome varies once the treatment and controls are given.",
            DataWarning,
        )
        for name, error in zip(effects.names, effects.errors, strict=True)
        if error == 0
    ]
    if effects.repaired:
        cautions.append((repair_note("the effects"), FewClustersWarning))
    return cautions


def _instrument_cautions(
    forms: tuple[InstrumentEffects, ...], effects: Distribution, description: Description, fit: Fit
) -> list[Caution]:
    notes: list[str] = []
    for form, errors in zip(forms, effects.errors.reshape(len(forms) or 1, -1), strict=False):
        own = errors[np.isin(description.treatments, form.treatments)]
        notes += instrument_notes(form, description.iv_method or "2sls", own)
    # A first stage that kept no instrument has already warned.
    learnt = [each.kept_none for each in fit.fits if each.instruments is not None]
    cautions: list[Caution] = [
        (note, WeakInstrumentWarning)
        for note, said in zip_longest(notes, learnt)
        if note and not said
    ]
    if any(stage.repaired for form in forms for stage in form.first_stages):
        cautions.append((repair_note("the first stage"), FewClustersWarning))
    return cautions


def _cluster_cautions(
    effects: Estimates, rule: CovarianceRule, arms: Factor | None
) -> list[Caution]:
    """Many clusters overall do not help a group or an arm that lies in a few of them."""
    cautions: list[Caution] = []
    for factor in rule.clusters:
        short = []
        for subject, rows, enough in _parts(effects, arms):
            count = int(np.count_nonzero(np.bincount(factor.codes[rows])))
            if count == 1:
                raise DataError(
                    f"{subject} rests on a single cluster of {factor.name!r}, so no clustered "
                    "standard error exists. Cluster at a finer level, or merge groups."
                )
            if 0 < count < min(enough, len(factor.levels)):
                short.append((count, subject))
        if short:
            count, subject = min(short)
            message = (
                f"{subject} rests on only {count} of the {len(factor.levels)} clusters of "
                f"{factor.name!r}, so standard errors tend to be too small; read the p-values "
                "with caution."
            )
            cautions.append((message, FewClustersWarning))
    return cautions


def _parts(effects: Estimates, arms: Factor | None) -> Iterator[tuple[str, BoolArray, int]]:
    """The rows behind each effect and each of its arms, and how many clusters they should span."""
    for name, column in zip(effects.names, effects.influence.T, strict=True):
        rows = column != 0
        yield f"The effect {name!r}", rows, FEW_CLUSTERS
        if arms is not None:
            for code, level in enumerate(arms.levels):
                subject = f"For {name!r}, the arm {arms.name}={level}"
                yield subject, rows & (arms.codes == code), _FEW_CLUSTERS_IN_ARM


def _why_no_sensitivity(fit: Fit, description: Description, rule: CovarianceRule) -> str | None:
    if fit.bias_scale is None:
        if description.instruments:
            return (
                "the bound is for a confounder of the treatment, and does not cover instruments. "
                "Apply it to the reduced form instead, with the instrument as the treatment"
            )
        return (
            f"this {description.model} fit with method={description.method!r} does not estimate "
            "both the outcome's residual variance and the weights that the bound needs. Use "
            'method="dcal" or "aipw"'
        )
    if rule.cov_type == "nonrobust":
        return 'its confidence limits have no form under cov_type="nonrobust". Use "HC1"'
    factors = {"residual variance": fit.bias_scale.residual, "Riesz moment": fit.bias_scale.riesz}
    for label, factor in factors.items():
        if not (np.all(factor.params > 0) and np.isfinite(factor.influence).all()):
            return (
                f"the estimated {label} is {np.min(factor.params):.3g}, and must be positive and "
                "finite. Check the overlap and the fit of the outcome"
            )
    return None
