"""A coefficient plot across results."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from dcalreg.inference.distribution import check_alpha
from dcalreg.results.plots.canvas import COLOURS, GREY, axes, legend, literal
from dcalreg.results.tables.column import choose_rows, label_rows
from dcalreg.results.tables.readers import read_columns

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MARKERS = "osD^vP"


def plot_coefficients(
    results: Sequence[Any] | Mapping[str, Any],
    ax: Axes | None = None,
    *,
    names: Sequence[str] | None = None,
    keep: str | Sequence[str] | None = None,
    labels: Mapping[str, str] | None = None,
    alpha: float = 0.05,
) -> Axes:
    """Plot the estimates of one or several results, with their confidence intervals.

    Parameters
    ----------
    results : list or dict
        Results of any library that `compare` takes. A dict's keys name them.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, a new figure.
    names : list of str, optional
        Names for the results, if they come as a list. By default, their methods and estimands.
    keep : str or list of str, optional
        The estimates to show, as in `compare`.
    labels : dict, optional
        Display names for the estimates, as in `compare`.
    alpha : float
        One minus the confidence level of each interval.

    Returns
    -------
    matplotlib.axes.Axes
    """
    check_alpha(alpha)
    columns, headings = read_columns(results, names)
    headings = headings or [
        f"({number}) {column.method} {column.estimand}".strip()
        for number, column in enumerate(columns, 1)
    ]
    rows = label_rows(columns, choose_rows(columns, keep), labels or {})
    ax = axes(ax, height=max(1.3 + 0.27 * len(rows) * (len(columns) + 0.5), 2.2))
    # With one estimate, each result gets a labelled row and no legend is needed.
    by_result = len(rows) == 1 and len(columns) > 1
    step = 1.0 if by_result else 1 / (len(columns) + 1)
    offsets = step * (np.arange(len(columns)) - (len(columns) - 1) / 2)
    handles = []
    for j, column in enumerate(columns):
        heights = np.array([height for height, row in enumerate(rows.values()) if row[j]])
        positions = column.estimates.index.get_indexer([row[j] for row in rows.values() if row[j]])
        estimates = column.estimates["coef"].to_numpy()[positions]
        low, high = np.asarray(column.interval(alpha), dtype=float)[positions].T
        look = 0 if by_result else j
        colour, marker = COLOURS[look % len(COLOURS)], _MARKERS[look % len(_MARKERS)]
        ax.hlines(heights + offsets[j], low, high, color=colour, linewidth=1.6)
        handles += ax.plot(estimates, heights + offsets[j], marker, color=colour)
    ticks = offsets if by_result else np.arange(len(rows))
    ax.set_yticks(ticks, [literal(label, 40) for label in (headings if by_result else rows)])
    ax.set_ylim(ticks[-1] + 0.6, ticks[0] - 0.6)
    ax.axvline(0, color=GREY, linestyle="dashed", linewidth=0.8, zorder=0)
    what = f"{next(iter(rows))}: estimate" if by_result else "Estimate"
    ax.set_xlabel(literal(f"{what} and {100 * (1 - alpha):g}% confidence interval"))
    if len(columns) > 1 and not by_result:
        legend(ax, handles, headings, loc="upper left", bbox_to_anchor=(1.0, 1.0))
    return ax
