"""`aggregate` and `pretrend_test`: parts of the stored aggregations, with what to beware of."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

from dcalreg._typing import BoolArray, IntArray
from dcalreg.design.messages import join_some
from dcalreg.errors import DataError, DataWarning, FewClustersWarning, OptionError, warn
from dcalreg.inference.covariance import repair_note
from dcalreg.inference.distribution import Distribution, wald_statistic
from dcalreg.results.did.record import Aggregation, Staggered
from dcalreg.results.record import Record, UnavailableError

if TYPE_CHECKING:
    from statsmodels.stats.contrast import ContrastResults

# With fewer clusters on one side of a comparison, 95% intervals cover under 90%.
FEW = 10
# A statistic that is too large by this many standard deviations makes a 5% test about a 9% one.
_MOST_EXCESS = 0.3
_FEWER = 'Test fewer estimates, as in pretrend_test("event", window=(-2, -1)).'


def require_did(record: Record, member: str) -> Staggered:
    if record.did is None:
        raise UnavailableError(
            f"{member} is for a difference in differences, and this is a "
            f"{record.description.model} fit. Use DCalDiD."
        )
    return record.did


def aggregated(record: Record, by: str, window: Any) -> Record:
    """The record with other averages as its effects."""
    did = require_did(record, "aggregate()")
    table, inside = _chosen(did, by, window, list(did.aggregations))
    if by == did.shown == "overall":
        return record
    effects, clustered = table.effects, bool(record.description.clusters)
    kept, lone = inside & (table.support > 1), inside & (table.support == 1)
    pairs = compress(zip(effects.names, effects.params, strict=True), lone)
    left_out = join_some((f"{name} = {value:.4g}" for name, value in pairs), 12)
    alone = f"a single treated or comparison {'cluster' if clustered else 'row'}"
    if not kept.any():
        raise DataError(
            f"Each estimate rests on {alone}, so none has a standard error: {left_out}."
        )
    shown, cautions = _part(effects, kept), []
    if lone.any():
        cautions.append(f"Left out, since {alone} gives no standard error: {left_out}.")
    if by != "overall" and (thin := kept & (table.support < FEW)).any():
        names = list(compress(effects.names, thin))
        cautions.append(thin_note(names, table.support[thin], clustered))
    if shown.repaired:
        cautions.append(repair_note("the effects"))
    notes = [" ".join(cautions)] if cautions else []
    if cautions:
        warn(notes[0], FewClustersWarning)
    if flat := list(compress(shown.names, shown.errors == 0)):
        notes.append(
            f"The standard error is zero for {join_some(flat)}, so tests and intervals mean "
            "nothing there. Check whether the outcome varies in those periods."
        )
        warn(notes[-1], DataWarning)
    return replace(
        record,
        description=replace(record.description, notes=(*did.notes, *notes)),
        effects=shown,
        specification=table.specification and _part(table.specification, kept),
        rows=None,
        did=replace(did, shown=by),
    )


def thin_note(names: Sequence[str], support: IntArray, clustered: bool) -> str:
    listed = join_some(f"{name} ({count})" for name, count in zip(names, support, strict=True))
    return (
        f"Fewer than {FEW} treated or comparison {'clusters' if clustered else 'rows'} are behind "
        f"{listed}, so standard errors tend to be too small; read the p-values with caution."
    )


def events_of(record: Record) -> IntArray:
    """The event time of each effect that an aggregated record shows."""
    did = require_did(record, "")
    table = did.aggregations[did.shown]
    return table.events[np.isin(table.effects.names, record.effects.names)]


def pretrends(did: Staggered, by: str, window: Any) -> tuple[Distribution, str | None]:
    """The estimates that parallel trends make zero, and why a test of them is unreliable."""
    table, inside = _chosen(did, by, window, ["cell", "event"])
    before = inside & (table.events < -did.timing.anticipation)
    if not before.any():
        raise OptionError(
            "There is no pre-trend to test: that needs two periods before the treatment and any "
            "anticipation" + (window is not None) * ", inside the window" + "."
        )
    # The cells of a cohort share its few clusters; event times pool the cohorts.
    pools = table.cohorts[before] if by == "cell" else np.zeros(before.sum(), dtype=int)
    counts, support = np.bincount(pools)[pools], table.support[before]
    # By so much each restriction raises the mean of Hotelling's statistic over the chi-squared's.
    excess = (counts + 2) / np.maximum(support - counts - 2, 1)
    doubt = None
    if excess.sum() > _MOST_EXCESS * np.sqrt(2 * excess.size):
        j = int(excess.argmax())
        doubt = (
            f"The pre-trend test rejects too often here: {counts[j]} of its restrictions rest on "
            f"as few as {support[j]} treated or comparison clusters. {_FEWER}"
        )
    return _part(table.effects, before), doubt


def pretrend_test(record: Record, by: str, window: Any) -> ContrastResults:
    from dcalreg.inference.hypotheses import wald_test

    effects, doubt = pretrends(require_did(record, "pretrend_test()"), by, window)
    if np.isnan(wald_statistic(effects.params, effects.covariance)):
        raise OptionError(
            f"The {len(effects.names)} pre-treatment estimates cannot be tested together, because "
            f"their covariance is singular, as it is with cohorts of a few units. {_FEWER}"
        )
    if doubt:
        warn(doubt, FewClustersWarning)
    return wald_test(effects, np.eye(len(effects.names)), effects.use_t)


def _chosen(
    did: Staggered, by: str, window: Any, kinds: list[str]
) -> tuple[Aggregation, BoolArray]:
    if not isinstance(by, str) or by not in kinds:
        raise OptionError(f"by must be one of {', '.join(map(repr, kinds))}, not {by!r}.")
    table = did.aggregations[by]
    if window is None:
        return table, np.ones(table.events.size, dtype=bool)
    if by not in ("event", "cell"):
        raise OptionError(f"window chooses event times, so leave it out with {by!r}.")
    is_pair = isinstance(window, tuple | list) and len(window) == 2
    if not is_pair or not all(isinstance(end, Real) for end in window):
        raise OptionError(
            f"window must be the first and last event time, as (-4, 3), not {window!r}."
        )
    inside = (window[0] <= table.events) & (table.events <= window[1])
    if not inside.any():
        raise OptionError(
            f"window={window!r} holds no event time. They run from {table.events.min()} to "
            f"{table.events.max()}."
        )
    return table, inside


def _part(effects: Distribution, kept: BoolArray) -> Distribution:
    return effects.combine(np.eye(kept.size)[kept], list(compress(effects.names, kept)))
