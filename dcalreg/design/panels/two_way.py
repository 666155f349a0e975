"""Recognises a regression with two-way fixed effects on a staggered treatment."""

from itertools import permutations

import numpy as np

from dcalreg._typing import BoolArray
from dcalreg.design.messages import quote
from dcalreg.design.record import Columns, Factor


def staggered_notes(treatments: Columns, absorbed: tuple[Factor, ...]) -> list[str]:
    """One note if some treatment switches on for good, and at different times."""
    # Either factor may pass for time when the units are numbered by cohort; periods are fewer.
    pairs = list(permutations(sorted(absorbed, key=lambda factor: -len(factor.levels)), 2))
    for name, values in zip(treatments.names, treatments.values.T, strict=True):
        if not pairs or not ((on := values == values.max()) | (values == values.min())).all():
            continue
        for unit, time in pairs:
            if _is_staggered(on, unit, time):
                return [
                    f"{quote(name)} switches on at different times. Two-way fixed effects then "
                    "use treated units for comparison, and can mislead if the effect varies over "
                    f"time or cohorts. See DCalDiD, with unit={unit.name!r} and time={time.name!r}."
                ]
    return []


def _is_staggered(on: BoolArray, unit: Factor, time: Factor) -> bool:
    never = len(time.levels)
    first_on, last_off = np.full(len(unit.levels), never), np.full(len(unit.levels), -1)
    np.minimum.at(first_on, unit.codes[on], time.codes[on])
    np.maximum.at(last_off, unit.codes[~on], time.codes[~on])
    switches = (first_on < never) & (last_off >= 0)
    if not switches.any() or (last_off >= first_on).any():
        return False
    return bool(first_on[switches].min() <= last_off[switches].max())
