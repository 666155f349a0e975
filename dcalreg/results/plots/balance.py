"""The love plot of each control's imbalance."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from numbers import Integral, Real
from typing import TYPE_CHECKING

import numpy as np

from dcalreg._typing import FloatArray, IntArray
from dcalreg.errors import OptionError
from dcalreg.results.plots.canvas import COLOURS, GREY, axes, choose, legend, literal
from dcalreg.results.record import Record

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_NAMED = 500
_CONVENTIONAL_THRESHOLD = 0.1


def plot_balance(
    record: Record,
    ax: Axes | None,
    top: int,
    threshold: float | None,
    subject: str | None,
    labels: Mapping[str, str] | None,
) -> Axes:
    """See `DCalResults.plot_balance`."""
    controls, entries = record.description.controls, record.balance
    if not controls or not entries:
        raise record.lacks("balance to show" if controls else "controls")
    if not isinstance(top, Integral) or top < 1:
        raise OptionError(f"top must be a positive whole number, not {top!r}.")
    if min(top, len(controls)) > _MOST_NAMED:
        raise OptionError(
            f"A plot names at most {_MOST_NAMED} controls, not top={top}. balance_table() has all."
        )
    if threshold is not None and not (isinstance(threshold, Real) and np.isfinite(threshold)):
        raise OptionError(f"threshold must be a finite number or None, not {threshold!r}.")
    names = _display_names(controls, {} if labels is None else labels)
    if subject is not None:
        choose([entry.subject for entry in entries], subject, "subject")
        entries = tuple(entry for entry in entries if entry.subject == subject)
    before = np.fmax.reduce([np.abs(entry.before) for entry in entries])
    after = np.fmax.reduce([np.abs(entry.after) for entry in entries])
    named = _least_balanced(before, after, top, threshold)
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
    ticks, texts = list(rows), [literal(names[j], 40 if labels is None else 80) for j in named]
    if len(others):
        ax.axhline(len(named) - 0.25, color="#CCCCCC", linewidth=0.8)
        ticks.append(len(named) + 1.1)
        texts.append(f"{len(others):,} other control{'s' * (len(others) > 1)}")
    ax.set_yticks(ticks, texts, fontsize="small")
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


def _least_balanced(
    before: FloatArray, after: FloatArray, top: int, threshold: float | None
) -> IntArray:
    """The controls to name, worst before first. Those still imbalanced get up to half the rows."""
    worst_after = np.argsort(-after, kind="stable")[: (top + 1) // 2]
    limit = _CONVENTIONAL_THRESHOLD if threshold is None else threshold
    worst_after = worst_after[after[worst_after] > limit]
    worst_either = np.argsort(-np.fmax(before, after), kind="stable")
    chosen = np.array(list(dict.fromkeys([*worst_after, *worst_either]))[:top])
    return chosen[np.argsort(-before[chosen], kind="stable")]


def _display_names(controls: Sequence[str], labels: Mapping[str, str]) -> list[str]:
    """Each control's own label, or else that of each factor if it is an interaction."""
    if not isinstance(labels, Mapping):
        raise OptionError(f'labels must be a dict such as {{"inc": "Income"}}, not {labels!r}.')

    def display(name: str) -> str:
        # A colon inside brackets belongs to a level or to code, and joins no factors.
        factors = re.split(r":(?![^\[(]*[\])])", name)
        if name in labels or not any(factor in labels for factor in factors):
            return str(labels.get(name, name))
        return " \N{MULTIPLICATION SIGN} ".join(str(labels.get(part, part)) for part in factors)

    return [display(name) for name in controls]
