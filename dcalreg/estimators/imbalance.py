"""The warning for imbalance that is left where it matters: in controls that predict the outcome."""

from collections.abc import Sequence

import numpy as np

from dcalreg._typing import FloatArray
from dcalreg.errors import OverlapWarning
from dcalreg.estimators.setting import Setting

# Past the usual quarter of a standard deviation, a regression adjustment is extrapolating.
_MUCH = 0.25
# It matters if a straight line would carry this share of the outcome's spread across the gap.
_MATTERS = 0.1
IMBALANCE = "imbalance"


def check_imbalance(setting: Setting, after: Sequence[FloatArray], outcome: FloatArray) -> None:
    """``after`` has standardised differences by control; ``outcome`` is net of the effects."""
    features, gaps = setting.features, np.abs(after).max(axis=0)
    centred = outcome - features.mass @ outcome
    # The paper's three samples leave what their fixed tolerance allows, and have their own note.
    if setting.options.rotates or gaps.max(initial=0.0) <= _MUCH or not centred.any():
        return
    centred /= np.abs(centred).max()
    centred /= np.sqrt(features.mass @ centred**2)
    correlations = features.by_control(features.matrix.transpose_times(features.mass * centred))
    by_chance = max(3, 1 + np.sqrt(2 * np.log(gaps.size))) / np.sqrt(features.effective_rows)
    carried = gaps * np.abs(correlations) * (gaps > _MUCH) * (np.abs(correlations) > by_chance)
    worst = [j for j in np.argsort(-carried)[:3] if carried[j] > _MATTERS]
    if worst:
        listed = ", ".join(f"{setting.control_names[j]!r} ({gaps[j]:.2f})" for j in worst)
        setting.caution(
            f"Controls that predict the outcome are still unbalanced, in standard deviations: "
            f"{listed}. The estimate relies on the outcome model to bridge that gap. Put them in "
            "always, or narrow the sample to where the rows overlap.",
            OverlapWarning,
            "poor overlap",
            IMBALANCE,
        )
