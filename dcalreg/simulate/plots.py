"""Box plots of root-n absolute error."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

GROUP_WIDTH = 0.8


def error_box_plots(draws: pd.DataFrame) -> "Figure":
    """Draw a panel for each design, with a box for each size and fit.

    ``draws`` holds successful fits, and one estimand for each.
    """
    from matplotlib.figure import Figure
    from matplotlib.patches import Patch

    error = np.sqrt(draws["n"]) * (draws["estimate"] - draws["truth"]).abs()
    panels = list(draws.assign(root_n_error=error).groupby("design", sort=False))
    colours = {fit: f"C{k}" for k, fit in enumerate(draws["fit"].unique())}
    n_columns = min(2, len(panels))
    n_rows = -(-len(panels) // n_columns)
    figure = Figure(figsize=(6.5 * n_columns, 3.2 * n_rows + 0.7), layout="constrained")
    for k, (design, panel) in enumerate(panels, start=1):
        axes = figure.add_subplot(n_rows, n_columns, k)
        _draw_panel(axes, panel, colours)
        axes.set_title(f"{design}: {panel['estimand'].iloc[0]}")
    figure.supylabel(r"$\sqrt{n}\,|\mathrm{estimate} - \mathrm{truth}|$  (white dot: mean)")
    handles = [Patch(color=colour, label=fit) for fit, colour in colours.items()]
    figure.legend(handles=handles, loc="outside lower center", ncols=len(handles), frameon=False)
    return figure


def _draw_panel(axes: "Axes", panel: pd.DataFrame, colours: dict[str, str]) -> None:
    width = GROUP_WIDTH / len(colours)
    labels = []
    for position, ((s, n, p), cell) in enumerate(panel.groupby(["s", "n", "p"], dropna=False)):
        labels.append(f"n={n}\np={p}" + ("" if pd.isna(s) else f"\ns={s}"))
        for fit, rows in cell.groupby("fit"):
            offset = (list(colours).index(fit) + 0.5) * width - GROUP_WIDTH / 2
            axes.boxplot(
                rows["root_n_error"].to_numpy(),
                positions=[position + offset],
                widths=0.85 * width,
                patch_artist=True,
                showmeans=True,
                manage_ticks=False,
                boxprops={"facecolor": colours[fit]},
                medianprops={"color": "black"},
                meanprops={"marker": "o", "mfc": "white", "mec": "black", "markersize": 4},
                flierprops={"markersize": 2},
            )
    axes.set_xticks(range(len(labels)), labels, fontsize=7 if len(labels) > 6 else 9)
    axes.set_xlim(-0.5, len(labels) - 0.5)
    axes.set_ylim(bottom=0)
    axes.grid(axis="y", alpha=0.3)
    axes.set_axisbelow(True)
