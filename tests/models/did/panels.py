"""Small staggered panels, and Callaway and Sant'Anna's estimator written out plainly."""

import numpy as np
import pandas as pd

from dcalreg import DCalDiD

SIZES = {0: 70, 2003: 30, 2004: 40}


def panel(sizes=SIZES, periods=4, seed=0, slope=0.5):
    """Trends depend on x, as adoption does. Cohort g gains 1 + (g - 2003) / 2 + its event time."""
    rng = np.random.default_rng(seed)
    cohort = np.repeat(list(sizes), list(sizes.values()))
    n = cohort.size
    units = pd.DataFrame({"id": np.arange(n), "g": cohort, "state": np.arange(n) % 35})
    units["x"], units["z"] = rng.normal(size=n) + 0.4 * (cohort > 0), rng.normal(size=n)
    units["w"], level = rng.uniform(0.5, 2, n), 3 * rng.normal(size=n) + (cohort > 0)
    data = units.merge(pd.DataFrame({"year": 2001 + np.arange(periods)}), how="cross")
    data["on"] = (data.g > 0) & (data.year >= data.g)
    data["effect"] = data.on * (1 + (data.g - 2003) / 2 + data.year - data.g)
    trend = (data.year - 2001) * (0.2 + slope * data.x)
    data["y"] = level[data.id] + trend + data.effect + 0.5 * rng.normal(size=len(data))
    return data


def did(data, formula="y ~ g | 1", **options):
    return DCalDiD.from_formula(formula, data, **{"time": "year", "unit": "id"} | options)


def plain(data, weights, comparison="never", anticipation=0, base_period="varying", unit="id"):
    """Every average without controls, by name, under a weight for each row."""
    data = data.assign(w=weights)
    years, cells = sorted(set(data.year)), []
    for g in sorted(set(data.g) - {0}):
        for t in years:
            base = g - 1 - anticipation
            if base_period == "varying" and t <= base:
                base = t - 1
            if base not in years or base == t:
                continue
            later = (data.g > max(t, base) + anticipation) & (data.g != g)
            others = (data.g == 0) | (later & (comparison == "not yet"))
            changes = [_change(data[rows], t, base, unit) for rows in (data.g == g, others)]
            own = data[data.g == g]
            if unit is not None:
                own = own[(own.year == g - 1 - anticipation) & own.id.isin(own.id[own.on])]
            size = own.w.sum()
            cells.append((g, t, changes[0] - changes[1], size))
    found = {f"cohort[{g}]:time[{t}]": value for g, t, value, _ in cells}

    def mean(chosen):
        return np.average([c[2] for c in chosen], weights=[c[3] for c in chosen])

    after = [c for c in cells if c[1] >= c[0]]
    for g, t, _, _ in cells:
        found[f"event[{t - g}]"] = mean([c for c in cells if c[1] - c[0] == t - g])
    for g, t, _, _ in after:
        found[f"time[{t}]"] = mean([c for c in after if c[1] == t])
        found[f"cohort[{g}]"] = mean([c for c in after if c[0] == g])
    found["g"] = mean({(g, 0, found[f"cohort[{g}]"], size) for g, _, _, size in after})
    return pd.Series(found)


def _change(data, t, base, unit):
    now, then = data[data.year == t], data[data.year == base]
    if unit is None:
        return np.average(now.y, weights=now.w) - np.average(then.y, weights=then.w)
    both = now.merge(then, on=unit)
    return np.average(both.y_x - both.y_y, weights=both.w_x)


def everything(results, member="params"):
    kinds = ("overall", "event", "cohort", "time", "cell")
    return pd.concat([getattr(results.aggregate(by), member) for by in kinds])
