"""What all the plots share. The colours are Okabe and Ito's, which colour-blind readers can tell apart."""

from typing import Any

from matplotlib import ticker
from matplotlib.axes import Axes

ORANGE, SKY, GREEN, BLUE, RED, PINK, GREY = (
    "#E69F00",
    "#56B4E9",
    "#009E73",
    "#0072B2",
    "#D55E00",
    "#CC79A7",
    "#666666",
)
ARM_COLOURS = {"control": RED, "experimental": BLUE}
DASHES = {"control": "--", "experimental": "-", "both": "-"}
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}  # for text from the user's file
_LONGEST_LABEL = 24


def axes(ax: Axes | None) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def legend(ax: Axes, **placement: Any) -> Axes:
    for text in ax.legend(frameon=False, fontsize="small", **placement).get_texts():
        text.set(**LITERAL)
    return ax


def legend_above(ax: Axes, most_columns: int = 2, room: float = 1.1) -> Axes:
    """Outside the axes, where it can hide no curve whatever the data, in as many columns as fit.

    `room` is how many times as wide the axes will be once the figure is laid out.
    """
    for columns in range(most_columns, 0, -1):
        drawn = legend(ax, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=columns, columnspacing=1.2).get_legend()
        if drawn and drawn.get_window_extent().width <= room * ax.bbox.width:
            break
    return ax


def short(label: str) -> str:
    return label if len(label) <= _LONGEST_LABEL else label[: _LONGEST_LABEL - 1] + "…"


def shade_extrapolation(ax: Axes, supported: float, end: float, label: str = "Extrapolation") -> None:
    if supported < end:
        ax.axvspan(supported, end, color="black", alpha=0.07, linewidth=0, label=label, zorder=0)
        ax.axvline(supported, color="black", linestyle=":", linewidth=0.8)


def log_ticks(axis: Any, low: float, high: float) -> None:
    """Plain numbers on a logarithmic axis."""
    wide = ticker.LogLocator(subs=(1, 2, 5)) if high < 300 * low else ticker.LogLocator(numticks=6)
    axis.set_major_locator(ticker.MaxNLocator(5, steps=[1, 2, 5, 10]) if high < 5 * low else wide)
    axis.set(major_formatter="{x:g}", minor_locator=ticker.NullLocator())
