"""The pandas objects that a result hands out. Each is a fresh copy, so none writes through."""

from itertools import zip_longest

import numpy as np
import pandas as pd

from dcalreg._typing import FloatArray
from dcalreg.errors import OptionError
from dcalreg.inference.distribution import Distribution, check_alpha
from dcalreg.inference.first_stage import InstrumentEffects, strengths
from dcalreg.results.record import Record, UnavailableError


def by_effect(record: Record, values: FloatArray) -> pd.Series:
    """One value for each effect."""
    return pd.Series(values, index=list(record.effects.names), copy=True)


def by_row(record: Record, member: str) -> pd.DataFrame:
    """The influence values, residuals, fits or weights, under the caller's index."""
    rows = record.require_rows(member)
    if rows.cells is not None and member != "influence":
        if member in ("resid", "fittedvalues"):
            raise record.lacks(f"{member}, since each cell has its own fits. See nuisance")
        cells = {name: by_row(record.of_cell(name), member) for name in rows.cells}
        return pd.concat(cells, names=["cell"])
    if member == "influence":
        columns = dict(zip(record.effects.names, rows.influence.T, strict=True))
    elif member in ("resid", "fittedvalues"):
        scores = record.require_scores(member)
        columns = {
            member: scores.residuals if member == "resid" else scores.outcome - scores.residuals
        }
    else:
        columns = getattr(rows, member)
    if not columns:
        raise record.lacks("nuisance fits" if member == "nuisance" else member)
    return pd.DataFrame(columns, index=rows.index.copy(deep=True), copy=True)


def coefficient_columns(estimates: Distribution) -> dict[str, FloatArray]:
    """Estimates, errors, statistics and p-values, under statsmodels' headings."""
    letter = "t" if estimates.use_t else "z"
    return {
        "coef": estimates.params,
        "std err": estimates.errors,
        letter: estimates.statistics,
        f"P>|{letter}|": estimates.pvalues,
    }


def coefficients(record: Record, alpha: float) -> pd.DataFrame:
    """The table of effects."""
    check_alpha(alpha)
    effects = record.effects
    margin = effects.margins(alpha)
    columns = coefficient_columns(effects) | {
        "Conf. Int. Low": effects.params - margin,
        "Conf. Int. Upp.": effects.params + margin,
    }
    return pd.DataFrame(columns, index=list(effects.names), copy=True)


def calibration(record: Record) -> pd.DataFrame:
    """One row for each calibration program."""
    fields = ["program", "subject", "needed", "status", "initial", "tolerance", "violation"]
    rows = [[getattr(report, field) for field in fields] for report in record.programs]
    return pd.DataFrame(rows, columns=fields)


def nuisance_loss(record: Record) -> pd.DataFrame:
    """One row for each initial fit, and after a stack one for each of its candidates."""
    rows = []
    for fit in record.fits:
        penalty = np.nan if fit.penalty is None else fit.penalty
        kept = np.nan if fit.selected is None else float(fit.selected.sum())
        kept += sum((fit.instruments or {}).values())
        rows.append((fit.name, fit.learner, fit.metric, fit.loss, penalty, kept, 1.0))
        rows += [
            (fit.name, each.learner, fit.metric, each.loss, np.nan, np.nan, each.share)
            for each in fit.candidates
        ]
    columns = ["fit", "learner", "metric", "loss", "penalty", "n_selected", "share"]
    frame = pd.DataFrame(rows, columns=columns).set_index("fit")
    return frame if any(fit.candidates for fit in record.fits) else frame.drop(columns="share")


def specification(record: Record) -> pd.DataFrame:
    """The shift in each effect, and its standard error."""
    shifts = record.specification
    if shifts is None:
        raise UnavailableError(
            "This fit has no specification check. It is made when the outcome's fit is a penalised "
            'lasso on the formula, and so not with learner="auto", an outside learner, every '
            "control in always, or check_specification=False."
        )
    columns = {"shift": shifts.params, "std err": shifts.errors}
    return pd.DataFrame(columns, index=list(shifts.names), copy=True)


def selected(record: Record) -> pd.DataFrame:
    """The share of folds in which each fit kept each control, for those ever kept."""
    shares = {fit.name: fit.selected for fit in record.fits if fit.selected is not None}
    if not shares:
        raise UnavailableError(
            "No initial fit selected controls: only the built-in lasso and elastic net do. "
            "See nuisance_loss for the learners that were used."
        )
    frame = pd.DataFrame(shares, index=_controls(record), copy=True)
    if kept := {fit.name: fit.instruments for fit in record.fits if fit.instruments}:
        frame = (
            pd.concat([pd.DataFrame(kept), frame])[frame.columns].fillna(0.0).rename_axis("control")
        )
    total = frame.to_numpy().sum(axis=1)
    return frame.iloc[np.argsort(-total, kind="stable")[: np.count_nonzero(total)]]


def balance(record: Record, initial: bool) -> pd.DataFrame:
    """The imbalance of each control, with an outer level if there are several subjects."""
    if not record.balance:
        raise record.lacks("balance to show" if record.description.controls else "controls")
    stages = ["before", "initial", "after"] if initial else ["before", "after"]
    frames = [
        pd.DataFrame({s: getattr(entry, s) for s in stages}, index=_controls(record), copy=True)
        for entry in record.balance
    ]
    if len(frames) == 1:
        return frames[0]
    return pd.concat(frames, keys=[entry.subject for entry in record.balance], names=["subject"])


def require_instruments(record: Record, member: str) -> None:
    """Refuse a member that only the instrumental-variable models have."""
    if not record.instrument_effects:
        raise UnavailableError(
            f"{member} needs an instrument, and this {record.description.model} fit has none. "
            'Write the formula as "y ~ [t ~ z] | controls".'
        )


def instruments_of(record: Record, member: str, group: object) -> InstrumentEffects:
    """The instruments' effects in one ``by`` group, or in all rows."""
    require_instruments(record, member)
    forms = {form.group: form for form in record.instrument_effects}
    form = forms.get(None if group is None else str(group))
    if form is None and None in forms:
        raise OptionError("group is only for a model with `by`. Leave it out.")
    if form is None:
        raise OptionError(f"group must be one of {list(forms)}, not {group!r}.")
    return form


def first_stage(record: Record) -> pd.DataFrame:
    """One row for each endogenous treatment and excluded instrument."""
    require_instruments(record, "first_stage")
    frames, keys = [], []
    for form in record.instrument_effects:
        for stage, strength in zip_longest(form.first_stages, strengths(form)):
            tests = {"F": strength.statistic, "P>F": strength.pvalue}
            if len(form.treatments) > 1:
                tests["conditional F"] = strength.conditional
            if form.signal is not None:  # older files lack it
                tests["effective F"] = strength.effective
            columns = coefficient_columns(stage or record.effects)
            names = form.instruments if stage else (f"all {form.count:,}",)
            frame = pd.DataFrame(columns if stage else dict.fromkeys(columns, (np.nan,)))
            if not form.measurable:
                frame.iloc[:, 1:] = np.nan
            frames.append(frame.assign(**tests))
            keys += [(form.group, strength.treatment, name) for name in names]
    index = pd.MultiIndex.from_tuples(keys, names=["group", "treatment", "instrument"])
    if record.instrument_effects[0].group is None:
        index = index.droplevel("group")
    return pd.concat(frames).set_axis(index)


def _controls(record: Record) -> pd.Index:
    return pd.Index(list(record.description.controls), name="control")
