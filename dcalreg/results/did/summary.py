"""The lines that the summary of a difference in differences adds."""

import numpy as np

from dcalreg.design.messages import join_some
from dcalreg.inference.distribution import wald_statistic
from dcalreg.results.did.record import Staggered
from dcalreg.results.did.views import events_of, pretrends
from dcalreg.results.record import Record
from dcalreg.results.summary.numerals import beside

_TITLES = {"event": " by event time", "time": " by period", "cell": " by cohort and period"}


def title(did: Staggered) -> str:
    ending = {"overall": "", "cohort": " by cohort", **_TITLES}[did.shown]
    return f"difference in differences{ending}"


def facts(did: Staggered) -> list[tuple[str, str]]:
    units = f"{did.unit} ({sum(size for _, size in did.sizes)})"
    return [
        ("Units:", units if did.unit else "repeated cross-sections"),
        ("Periods:", f"{did.time} ({len(did.periods)})"),
        ("Comparison:", f"{did.timing.comparison} treated"),
        ("Base period:", did.timing.base_period),
        ("Anticipation:", str(did.timing.anticipation or "")),
    ]


def notes(record: Record, did: Staggered) -> list[str]:
    sizes = [f"{cohort} ({size:,})" for cohort, size in did.sizes]
    listed = f"{join_some(sizes[:-1], 12)}, {sizes[-1]}"
    lines = [f"Cohorts, with their {'units' if did.unit else 'rows'}: {listed}."]
    if did.shown == "event" and (after := events_of(record) >= 0).sum() > 1:
        mean, times = record.effects.combine(after[None] / after.sum()), events_of(record)[after]
        value, error = (beside(x, mean.errors[0], 4) for x in (mean.params[0], mean.errors[0]))
        lines.append(f"Mean over event times {times[0]} to {times[-1]}: {value} ({error}).")
    if did.aggregations["cell"].events.min() < -did.timing.anticipation:
        effects, doubt = pretrends(did, "cell", None)
        statistic, count = wald_statistic(effects.params, effects.covariance), len(effects.names)
        if doubt or np.isnan(statistic):
            lines.append("Pre-trends: too few clusters to test every cell. See pretrend_test().")
        else:
            pvalue = effects.wald_pvalue(statistic, count)
            lines.append(f"Pre-trends: p = {pvalue:.3f} for no effect in {count} earlier cell(s).")
    return lines
