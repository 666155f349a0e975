"""What every plot shares: matplotlib on demand, colours, and labels that stay text."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from dcalreg.errors import OptionError
from dcalreg.results.summary.escaping import one_line, shorten, to_latex

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
GREY = "#777777"


def axes(ax: Axes | None, height: float = 4.2) -> Axes:
    """The caller's Axes, or a new figure's."""
    try:
        from matplotlib.axes import Axes
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib. Install it with: pip install matplotlib"
        ) from error
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=(6.8, height), layout="constrained")[1]
        ax.spines[["top", "right"]].set_visible(False)
    elif not isinstance(ax, Axes):
        raise OptionError(f"ax must be one matplotlib Axes, not a {type(ax).__name__}.")
    return ax


def literal(text: str, width: int = 80) -> str:
    """A label that matplotlib prints as it stands, rather than as mathematics."""
    from matplotlib import rcParams

    text = shorten(one_line(text), width)
    if rcParams["text.usetex"]:
        return to_latex(text)
    return text.replace("$", r"\$") if rcParams["text.parse_math"] else text


def legend(ax: Axes, handles: Sequence[Any], labels: Sequence[str], **options: Any) -> None:
    """Add a legend. Labels are set afterwards, or those with a leading underscore would vanish."""
    box = ax.legend(handles, ["label"] * len(labels), **{"frameon": False, **options})
    for text, label in zip(box.get_texts(), labels, strict=True):
        text.set_text(literal(label, 48))


def choose(options: Sequence[str], wanted: str | None, argument: str) -> str:
    """The option asked for, or by default the first."""
    if wanted is not None and wanted not in options:
        raise OptionError(f"{argument} must be one of {list(options)}, not {wanted!r}.")
    return options[0] if wanted is None else wanted
