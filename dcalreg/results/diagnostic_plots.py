"""Plots of balance, overlap and weights."""

from __future__ import annotations

from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np

from dcalreg._typing import FloatArray, IntArray
from dcalreg.design.record import Factor
from dcalreg.errors import OptionError
from dcalreg.results.canvas import COLOURS, GREY, axes, choose, legend, literal
from dcalreg.results.record import Record, Rows

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BINS = 40


def plot_balance(
    record: Record, ax: Axes | None, top: int, threshold: float | None, subject: str | None
) -> Axes:
    """See `DCalResults.plot_balance`."""
    controls, entries = record.description.controls, record.balance
    if not controls or not entries:
        raise record.lacks("balance to show" if controls else "controls")
    if not isinstance(top, Integral) or top < 1:
        raise OptionError(f"top must be a positive whole number, not {top!r}.")
    if subject is not None:
        choose([entry.subject for entry in entries], subject, "subject")
        entries = tuple(entry for entry in entries if entry.subject == subject)
    before = np.fmax.reduce([np.abs(entry.before) for entry in entries])
    after = np.fmax.reduce([np.abs(entry.after) for entry in entries])
    named = _least_balanced(before, after, top)
    others = np.setdiff1d(np.arange(len(controls)), named)

    depth = len(named) + (2.5 if len(others) else 0)
    ax = axes(ax, height=max(1.5 + 0.22 * depth, 2.6))
    rows = np.arange(len(named), dtype=float)
    ax.hlines(rows, after[named], before[named], color="#CCCCCC", linewidth=1, zorder=1)
    handles = []
    # Multiples of the golden ratio spread the shared row evenly without a random generator.
    spread = len(named) + 0.35 + 0.7 * (np.arange(len(others)) * 0.618034 % 1)
    for values, colour, face, shift in [
        (before, COLOURS[1], "white", 0.0),
        (after, COLOURS[0], COLOURS[0], 0.8),
    ]:
        handles.append(ax.scatter(values[named], rows, 28, face, edgecolors=colour, zorder=3))
        if len(others):
            ax.scatter(values[others], spread + shift, 7, colour, alpha=0.45, linewidths=0)
    ticks, labels = list(rows), [literal(controls[j], 40) for j in named]
    if len(others):
        ax.axhline(len(named) - 0.25, color="#CCCCCC", linewidth=0.8)
        ticks.append(len(named) + 1.1)
        labels.append(f"{len(others):,} other control{'s' * (len(others) > 1)}")
    ax.set_yticks(ticks, labels, fontsize="small")
    ax.set_ylim(depth - 0.3, -0.7)
    ax.axvline(0, color=GREY, linewidth=0.6, zorder=0)
    if threshold is not None:
        ax.axvline(threshold, color=GREY, linestyle="dashed", linewidth=0.8, zorder=0)
    linear = record.description.estimand == "coefficient"
    measure = "correlation with the residual" if linear else "standardised difference"
    which = entries[0].subject if len(entries) == 1 else f"worst of {len(entries)} subjects"
    ax.set_xlabel(literal(f"Absolute {measure} ({which})"))
    above = {"loc": "lower center", "bbox_to_anchor": (0.5, 1.0), "ncols": 2}
    legend(ax, handles, ["Before", "After"], **above)
    return ax


def plot_overlap(record: Record, ax: Axes | None, subject: str | None) -> Axes:
    """See `DCalResults.plot_overlap`."""
    rows = record.require_rows("plot_overlap()")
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
    if not rows.weights:
        raise record.lacks("weights")
    columns = rows.weights if rows.arms is not None else _residuals(rows)
    subject = choose(list(columns), subject, "subject")
    weights = columns[subject]
    ax = axes(ax)
    _histograms(ax, weights, rows.arms, _edges(weights), shares=False)
    ax.set_yscale("log")
    ax.set_ylim(0.6, max(ax.get_ylim()[1], 12))
    ax.yaxis.set_major_formatter("{x:,.0f}")
    if rows.arms is None:
        ax.set_xlabel(literal(f"Residual of {subject}"))
    else:
        ax.set_xlabel(literal("Weight" if len(rows.weights) == 1 else f"Weight ({subject})"))
    ax.set_ylabel("Rows (log scale)")
    return ax


def _residuals(rows: Rows) -> dict[str, FloatArray]:
    """A linear model's residuals by regressor. A lone column of weights has a generic name."""
    if len(rows.weights) == len(rows.propensity) == 1:
        return dict(zip(rows.propensity, rows.weights.values(), strict=True))
    return rows.weights


def _least_balanced(before: FloatArray, after: FloatArray, top: int) -> IntArray:
    """The controls to name, worst before first. Some places are held for the worst after."""
    worst_after = np.argsort(-after, kind="stable")[: (top + 3) // 4]
    # An imbalance too small to see beside the largest earns no place.
    worst_after = worst_after[after[worst_after] > 0.01 * np.fmax.reduce(before)]
    worst_either = np.argsort(-np.fmax(before, after), kind="stable")
    chosen = np.array(list(dict.fromkeys([*worst_after, *worst_either]))[:top])
    return chosen[np.argsort(-before[chosen], kind="stable")]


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
