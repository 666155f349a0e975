"""The sensitivity contour plot."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from dcalreg.errors import OptionError
from dcalreg.inference.distribution import Distribution
from dcalreg.inference.sensitivity import bound, confounding_strength, robustness_value, side_facing
from dcalreg.results.plots.canvas import COLOURS, GREY, axes, legend, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_contour(
    pair: Distribution,
    ax: Axes | None,
    *,
    cf_y: float,
    cf_d: float,
    rho: float,
    null: float,
    alpha: float | None,
) -> Axes:
    """Draw one effect's bound, or with ``alpha`` its one-sided confidence limit."""
    if rho == 0:
        raise OptionError("With rho=0 no confounder moves the bound, so there are no contours.")
    ax = axes(ax, height=5.2)
    from matplotlib.lines import Line2D
    from matplotlib.ticker import MaxNLocator

    critical = 0.0 if alpha is None else pair.critical_value(alpha)
    side = side_facing(pair, null)
    robust = robustness_value(pair, null, rho, critical)
    furthest = max(robust, cf_y, cf_d, 0.02)
    # Denser near the axes, where the bound changes as a square root.
    shares = min(1.6 * furthest, (1 + furthest) / 2, 0.999) * np.linspace(0, 1, 150) ** 2
    strength = confounding_strength(shares[:, None], shares[None, :], rho)
    surface = bound(pair, strength, side, critical)

    low, high = surface.min(), surface.max()
    levels = np.asarray(MaxNLocator(9).tick_values(low, high))
    apart = np.abs(levels - null) > 0.02 * (high - low)
    levels = levels[apart & (low < levels) & (levels < high)]
    style: dict[str, Any] = {"colors": GREY, "linewidths": 0.8, "linestyles": "solid"}
    lines = ax.contour(shares, shares, surface, levels, **style)
    ax.clabel(lines, fmt=lambda level: f"{level:.6g}", fontsize="small")

    handles = ax.plot(cf_d, cf_y, "D", color=COLOURS[0], clip_on=False, zorder=3)
    supposed = confounding_strength(cf_y, cf_d, rho)
    labels = [f"Scenario: {bound(pair, supposed, side, critical):.4g}"]
    if low < null < high:
        ax.contour(shares, shares, surface, [null], colors=COLOURS[1], linestyles="dashed")
        handles.append(Line2D([], [], color=COLOURS[1], linestyle="dashed"))
        handles += ax.plot(robust, robust, "o", color=COLOURS[1], zorder=3)
        labels += [f"Reaches {null:g}", f"Robustness value: {robust:.3g}"]
    legend(ax, handles, labels, loc="lower center", bbox_to_anchor=(0.5, 1.0), ncols=3)
    what = "bound" if alpha is None else f"{100 * (1 - alpha):g}% confidence limit"
    ax.set_title(literal(f"{'Lower' if side < 0 else 'Upper'} {what} for {pair.names[0]}"), pad=30)
    ax.set_xlabel(literal("cf_d: the confounder's share of the variation in the weights"))
    ax.set_ylabel(literal("cf_y: its share of the outcome's residual variance"))
    return ax
