"""Effects against the time since treatment."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from dcalreg._typing import FloatArray
from dcalreg.results.did.views import events_of, require_did
from dcalreg.results.plots.canvas import COLOURS, GREY, axes, legend, literal
from dcalreg.results.record import Record

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_event_study(
    record: Record, ax: Axes | None, alpha: float, pointwise: FloatArray, band: FloatArray | None
) -> Axes:
    """See `DCalResults.plot_event_study`. The limits have shape (k, 2)."""
    timing, events = require_did(record, "plot_event_study()").timing, events_of(record)
    ax = axes(ax)
    from matplotlib.lines import Line2D
    from matplotlib.ticker import MaxNLocator

    width = float(np.clip(110 / (np.ptp(events) + 1), 2.5, 8))
    for rows, colour, marker in ((events < 0, COLOURS[1], "s"), (events >= 0, COLOURS[0], "o")):
        if band is not None:
            ax.vlines(events[rows], *band[rows].T, color=colour, linewidth=width, alpha=0.25)
        ax.vlines(events[rows], *pointwise[rows].T, color=colour, linewidth=1.4)
        ax.plot(events[rows], record.effects.params[rows], marker, color=colour, markersize=5)
    level = f"{100 * (1 - alpha):g}%"
    keys = {f"{level} interval": Line2D([], [], color="#444444", linewidth=1.4)}
    if band is not None:
        keys[f"{level} joint band"] = Line2D([], [], color="#444444", linewidth=7, alpha=0.25)
    base = -1 - timing.anticipation
    if timing.base_period == "universal" and events.min() - 1 <= base <= events.max() + 1:
        (keys["Base period"],) = ax.plot(base, 0, "s", color=COLOURS[1], mfc="white", markersize=5)
    ax.axhline(0, color=GREY, linewidth=0.8, zorder=0)
    ax.axvline(-0.5, color=GREY, linestyle="dashed", linewidth=0.8, zorder=0)
    if timing.anticipation:
        shade = {"color": GREY, "alpha": 0.12, "linewidth": 0, "zorder": 0}
        keys["Anticipation"] = ax.axvspan(base + 0.5, -0.5, **shade)  # type: ignore
    ax.set_xlim(ax.dataLim.x0 - 0.5, ax.dataLim.x1 + 0.5)
    ax.xaxis.set_major_locator(MaxNLocator(16, integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))
    ax.set_xlabel("Periods since first treated")
    ax.set_ylabel(literal(f"Effect on {record.description.outcome}"))
    above = {"loc": "lower center", "bbox_to_anchor": (0.5, 1.0), "ncols": 4}
    legend(ax, list(keys.values()), list(keys), handlelength=1.5, columnspacing=1.2, **above)
    return ax
