"""What `DCalResults.summary` prints."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence, Set
from dataclasses import replace
from itertools import zip_longest

import numpy as np

from dcalreg.errors import OptionError
from dcalreg.estimators.output import ProgramReport
from dcalreg.inference.first_stage import strengths
from dcalreg.inference.specification import alarming
from dcalreg.results import frames
from dcalreg.results.did import summary as did_summary
from dcalreg.results.record import Record
from dcalreg.results.summary import method_names
from dcalreg.results.summary.escaping import shorten
from dcalreg.results.summary.formats import Report, Table
from dcalreg.results.summary.numerals import beside, count, fixed, significant

# Beyond this many rows a diagnostic table is condensed; the result's own frames have every row.
_MOST_ROWS = 12
_VALUE_WIDTH = 24

_Facts = list[tuple[str, str]]


def summarise(
    record: Record,
    alpha: float,
    yname: str | None,
    xname: Sequence[str] | None,
    title: str | None,
    slim: bool,
) -> Report:
    """The facts of the fit, its effects, the diagnostics that apply to it, and the notes."""
    if isinstance(alpha, str):
        raise OptionError(
            f"The first argument of summary() is alpha. To name the outcome, use yname={alpha!r}."
        )
    notes, record = _notes(record), _renamed(record, yname, xname)
    tables = [_facts(record, title), _effects(record, alpha)]
    if slim or (record.did and record.did.shown != "overall"):
        return Report(tables, notes)
    if record.instrument_effects:
        tables.append(_first_stage(record))
    if record.sizes:
        tables.append(_sizes(record))
    if record.programs:
        tables.append(_calibration(record.programs))
    return Report(tables, notes)


def _renamed(record: Record, yname: str | None, xname: Sequence[str] | None) -> Record:
    if yname is not None:
        record = replace(record, description=replace(record.description, outcome=str(yname)))
    if xname is None:
        return record
    own = record.effects.names
    # A dict would give its keys, and a set any order.
    is_list = isinstance(xname, Iterable) and not isinstance(xname, str | Mapping | Set)
    names = tuple(map(str, xname)) if is_list else ()
    if len(names) != len(own):
        raise OptionError(
            f"xname must be a list of {len(own)} name(s), for {_listing(own)}. The summary has "
            "no rows for the intercept or the controls."
        )
    return replace(record, effects=replace(record.effects, names=names))


def _facts(record: Record, title: str | None) -> Table:
    rows = [
        [*left, *right]
        for left, right in zip_longest(_model_facts(record), _fit_facts(record), fillvalue=("", ""))
    ]
    described = record.description
    method = method_names.method_name(described).replace("DCal", "Double Calibration")
    what = did_summary.title(record.did) if record.did else method_names.estimand_phrase(described)
    default = f"{method}: {what}"
    return Table([], rows, aligns="llll", title=default if title is None else str(title))


def _model_facts(record: Record) -> _Facts:
    described = record.description
    estimand = described.estimand
    if estimand != "coefficient":
        estimand = f"{method_names.estimand_name(described)} ({described.target})"
    excluded = [name for name in described.instruments if name not in described.treatments]
    always = f" ({described.n_always} always)" if described.n_always else ""
    facts = [
        ("Model:", described.model),
        ("Estimand:", estimand),
        ("Outcome:", described.outcome),
        ("Treatment:", _listing(described.treatments)),
        ("Baseline:", described.levels[0] if described.levels else ""),
        ("Instrument:", _listing(excluded)),
        *(did_summary.facts(record.did) if record.did else ()),
        ("By:", described.by or ""),
        ("Controls:", f"{len(described.controls)}{always}"),
        *(("Fixed effects:", f"{name} ({levels})") for name, levels in described.absorbed),
        ("Weights:", described.weights or ""),
        ("Family:", described.family),
        ("Link:", described.link or ""),
    ]
    return [(label, shorten(value, _VALUE_WIDTH)) for label, value in facts if value]


def _fit_facts(record: Record) -> _Facts:
    described = record.description
    method = described.method + (f" ({described.calibration})" if described.calibration else "")
    folds = f"{described.n_folds} folds" if described.n_folds > 1 else "none"
    if described.n_folds == 1 and described.iv_method == "lasso":
        folds = "first stage"
    if described.n_rep > 1:
        folds += f", {described.n_rep} repeats"
    chooses = described.iv_method != "2sls" or len(described.instruments) > len(
        described.treatments
    )
    facts = [
        ("Rows used:", count(record.nobs)),
        ("Rows dropped:", count(described.n_dropped)),
        ("Method:", method),
        ("IV method:", (described.iv_method or "") * chooses),
        ("Learner:", "" if described.learner == "lasso" else described.learner),
        ("Penalty:", described.penalty or ""),
        ("Cross-fitting:", folds),
        ("Seed:", count(described.random_state)),
        ("Covariance:", record.cov_type),
        *(("Clusters:", f"{name} ({levels})") for name, levels in described.clusters),
        ("Df residuals:", count(record.effects.df_resid) if record.effects.use_t else ""),
    ]
    return [(label, shorten(value, _VALUE_WIDTH)) for label, value in facts if value]


def _listing(names: Sequence[str]) -> str:
    joined = ", ".join(names)
    if len(joined) <= _VALUE_WIDTH or len(names) == 1:
        return joined
    return f"{shorten(names[0], _VALUE_WIDTH - 12)} and {len(names) - 1} more"


def _effects(record: Record, alpha: float) -> Table:
    frame = frames.coefficients(record, alpha)
    header = ["", *frame.columns[:4], f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    rows = [
        [
            name,
            *(beside(value, error, 4) for value in (estimate, error)),
            *(fixed(value, 3) for value in (statistic, pvalue)),
            *(beside(value, error, 4) for value in (low, high)),
        ]
        for name, estimate, error, statistic, pvalue, low, high in frame.itertuples()
    ]
    return Table([header], rows, aligns="lrrrrrr")


def _first_stage(record: Record) -> Table:
    forms = record.instrument_effects
    single, several = all(form.count == 1 for form in forms), len(forms[0].treatments) > 1
    header = ["", *(["coef", "std err"] if single else ["instruments"]), "F", "P>F"]
    header += ["conditional F"] * several + ["effective F"] * (not single)
    rows = []
    for form in forms:
        for stage, strength in zip_longest(form.first_stages, strengths(form)):
            row = [strength.treatment + ("" if form.group is None else f" | {form.group}")]
            if single:
                row += [beside(x, stage.errors[0], 4) for x in (stage.params[0], stage.errors[0])]
            else:
                row.append(count(form.count))
            tests = [(strength.statistic, 2), (strength.pvalue, 3)]
            tests += [(strength.conditional, 2)] * several + [(strength.effective, 2)] * (
                not single
            )
            rows.append(row + ["n/a" if np.isnan(x) else fixed(x, digits) for x, digits in tests])
    title = "First stage" + ", on the learnt instrument" * (record.description.iv_method == "lasso")
    return Table([header], rows, aligns="l" + "r" * (len(header) - 1), title=title)


def _sizes(record: Record) -> Table:
    sizes, title = list(record.sizes), "Effective sample size"
    if len(sizes) > _MOST_ROWS:
        title += f": the {_MOST_ROWS} smallest of {len(sizes)}"
        sizes = sorted(sizes, key=lambda size: size.effective)[:_MOST_ROWS]
    rows = [[size.subject, count(size.rows), fixed(size.effective, 1)] for size in sizes]
    return Table([["", "rows", "effective"]], rows, aligns="lrr", title=title)


def _calibration(programs: Sequence[ProgramReport]) -> Table:
    condense = len(programs) > _MOST_ROWS
    alike = defaultdict(list)
    for position, report in enumerate(programs):
        alike[(report.program, report.status) if condense else position].append(report)
    fields = ("initial", "tolerance", "violation")
    rows = [
        [
            reports[0].program,
            reports[0].subject if len(reports) == 1 else f"worst of {len(reports)}",
            reports[0].status,
            *(_moment(np.max([getattr(report, field) for report in reports])) for field in fields),
        ]
        for reports in alike.values()
    ]
    header = ["program", "subject", "status", *fields]
    return Table([header], rows, aligns="lllrrr", title="Calibration")


def _moment(value: float) -> str:
    # Rounding noise differs between machines, and would make the same fit print differently.
    return significant(0.0 if abs(value) < 1e-8 else value)


def _notes(record: Record) -> list[str]:
    described, notes = record.description, []
    if described.formula:
        notes.append(f"Formula: {shorten(' '.join(described.formula.split()), 300)}")
    if record.did:
        notes += did_summary.notes(record, record.did)
    if record.balance and described.controls:
        before = np.max([np.abs(entry.before) for entry in record.balance])
        after = np.max([np.abs(entry.after) for entry in record.balance])
        measure = (
            "correlation" if described.estimand == "coefficient" else "standardised difference"
        )
        notes.append(f"Balance: largest {measure} {before:.3f} before, {after:.3f} after.")
    effects, shifts = record.effects, record.specification
    if shifts is not None and effects.errors.all() and not alarming(effects, shifts).any():
        shift = np.max(np.abs(shifts.params) / effects.errors)
        notes.append(
            f"Specification: no clear shift from a flexible fit ({shift:.1f} standard errors)."
        )
    return notes + [f"[{number}] {note}" for number, note in enumerate(described.notes, 1)]
