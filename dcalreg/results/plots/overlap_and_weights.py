"""Plots of the fitted propensities and of the weights, by arm."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from dcalreg._typing import FloatArray
from dcalreg.design.record import Factor
from dcalreg.results.plots.canvas import COLOURS, GREY, axes, choose, legend, literal
from dcalreg.results.record import Record, Rows

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BINS = 40


def plot_overlap(record: Record, ax: Axes | None, subject: str | None) -> Axes:
    """See `DCalResults.plot_overlap`."""
    rows = record.require_rows("plot_overlap()")
    if rows.cells is not None:
        return _for_cell(plot_overlap, record, list(rows.cells), ax, subject)
    if not rows.propensity:
        raise record.lacks("fitted propensity")
    subject = choose(list(rows.propensity), subject, "subject")
    fitted = rows.propensity[subject]
    ax = axes(ax)
    if rows.arms is not None:
        _histograms(ax, fitted, rows.arms, np.linspace(0, 1, _BINS + 1), shares=True)
        ax.set_xlim(0, 1)
        ax.set_xlabel(literal(f"Fitted propensity ({subject})"))
        ax.set_ylabel("Share of the arm's rows")
        return ax
    residuals = _residuals(rows)
    if subject in residuals:
        if np.ptp(fitted) < 1e-9 * np.ptp(residuals[subject]):
            # The controls explain nothing, as of a combined instrument: the spread is rounding.
            fitted = np.full(fitted.size, np.round(fitted.mean(), 12))
        many = len(fitted) > 2000
        style: dict[str, Any] = {
            "alpha": 0.25 if many else 0.6,
            "linewidths": 0,
            "rasterized": many,
        }
        ax.scatter(fitted, residuals[subject], 6 if many else 14, COLOURS[0], **style)
        ax.axhline(0, color=GREY, linewidth=0.8)
        ax.set_ylabel(literal(f"Residual of {subject}"))
    else:
        _histograms(ax, fitted, None, _edges(fitted), shares=False)
        ax.set_ylabel("Rows")
    ax.set_xlabel(literal(f"Fitted value of {subject}"))
    return ax


def plot_weights(record: Record, ax: Axes | None, subject: str | None) -> Axes:
    """See `DCalResults.plot_weights`."""
    rows = record.require_rows("plot_weights()")
    if rows.cells is not None:
        return _for_cell(plot_weights, record, list(rows.cells), ax, subject)
    if not rows.weights:
        raise record.lacks("weights")
    columns = rows.weights if rows.arms is not None else _residuals(rows)
    subject = choose(list(columns), subject, "subject")
    weights = columns[subject]
    ax = axes(ax)
    unweighted = _unweighted_arms(weights, rows.arms)
    if rows.arms is not None and unweighted:
        weights = np.where(np.isin(rows.arms.codes, unweighted), np.nan, weights)
    _histograms(ax, weights, rows.arms, _edges(weights), shares=False)
    if rows.arms is not None and unweighted and (box := ax.get_legend()):
        levels = ", ".join(rows.arms.levels[code] for code in unweighted)
        box.set_title(literal(f"Not shown: {rows.arms.name} = {levels}, all weights 1"))
    ax.set_yscale("log")
    ax.set_ylim(0.6, max(ax.get_ylim()[1], 12))
    ax.yaxis.set_major_formatter("{x:,.0f}")
    if rows.arms is None:
        ax.set_xlabel(literal(f"Residual of {subject}"))
    else:
        ax.set_xlabel(literal("Weight" if len(rows.weights) == 1 else f"Weight ({subject})"))
    ax.set_ylabel("Rows (log scale)")
    return ax


def _for_cell(
    plot: Callable[..., Axes], record: Record, cells: list[str], ax: Axes | None, wanted: str | None
) -> Axes:
    cell = choose(cells, wanted, "subject")
    ax = plot(record.of_cell(cell), ax, None)
    ax.set_title(literal(cell))
    return ax


def _unweighted_arms(weights: FloatArray, arms: Factor | None) -> list[int]:
    """The arms whose weights are all 1, whose one bar would dwarf the rest, if there is a rest."""
    if arms is None:
        return []
    parts = [weights[arms.codes == code] for code in range(len(arms.levels))]
    used = [code for code, part in enumerate(parts) if part.any()]
    ones = [code for code in used if np.allclose(parts[code], 1, rtol=0, atol=1e-9)]
    return ones if ones != used else []


def _residuals(rows: Rows) -> dict[str, FloatArray]:
    """A linear model's residuals by regressor. A lone column of weights has a generic name."""
    if len(rows.weights) == len(rows.propensity) == 1:
        return dict(zip(rows.propensity, rows.weights.values(), strict=True))
    return rows.weights


def _edges(values: FloatArray) -> FloatArray:
    low, high = np.nanmin(values), np.nanmax(values)
    if high - low <= 1e-9 * abs(high):
        low, high = low - 0.5, high + 0.5
    return np.linspace(low, high, _BINS + 1)


def _histograms(
    ax: Axes, values: FloatArray, arms: Factor | None, edges: FloatArray, *, shares: bool
) -> None:
    parts = {"": values}
    if arms is not None:
        parts = {
            f"{arms.name} = {level}": values[arms.codes == code]
            for code, level in enumerate(arms.levels)
        }
    handles, labels = [], []
    for position, (label, part) in enumerate(parts.items()):
        part = part[np.isfinite(part)]
        # An arm that is not part of this contrast has no weights.
        if not (len(part) if shares else part.any()):
            continue
        heights = np.histogram(np.clip(part, edges[0], edges[-1]), edges)[0]
        colour = COLOURS[position % len(COLOURS)]
        style: dict[str, Any] = {
            "fill": True,
            "facecolor": (colour, 0.3),
            "edgecolor": colour,
            "linewidth": 1.2,
        }
        handles.append(ax.stairs(heights / (len(part) if shares else 1), edges, **style))
        labels.append(f"{label} ({len(part):,} rows)")
    if arms is not None:
        legend(ax, handles, labels)
