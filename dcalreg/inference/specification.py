"""When the shift that a flexible fit would bring is large and clear enough to warn of."""

import numpy as np

from dcalreg._typing import BoolArray
from dcalreg.inference.distribution import Distribution

# Large is this many of the effect's standard errors, and clear this many of the shift's own.
_LARGE = 1.0
_CLEAR = 2.5


def alarming(effects: Distribution, shifts: Distribution) -> BoolArray:
    size = np.abs(shifts.params)
    return (size > _LARGE * effects.errors) & (size > _CLEAR * shifts.errors)


def specification_note(
    effects: Distribution, shifts: Distribution, controls: tuple[tuple[str, ...], ...]
) -> str | None:
    """The warning for the effect that would move most, or None."""
    size = np.abs(shifts.params)
    found = alarming(effects, shifts) & [bool(names) for names in controls] & (effects.errors > 0)
    if not found.any():
        return None
    j = max(np.flatnonzero(found), key=lambda j: size[j] / effects.errors[j])
    names = ", ".join(map(repr, controls[j]))
    return (
        f"The formula looks too simple. Curves or interactions in {names} "
        f"would move {effects.names[j]!r} by about {shifts.params[j]:+.3g}, which is "
        f'{size[j] / effects.errors[j]:.1f} standard errors. Use fit(learner="auto"), or add such '
        "terms to the formula."
    )
