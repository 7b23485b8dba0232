"""What all the plots share. The colours are Okabe and Ito's, which colour-blind readers can tell apart."""

from typing import Any, TypeAlias

from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis

# Keywords of matplotlib's, whose values are of many types.
Properties: TypeAlias = dict[str, Any]

ORANGE = "#E69F00"
SKY = "#56B4E9"
GREEN = "#009E73"
BLUE = "#0072B2"
RED = "#D55E00"
PINK = "#CC79A7"
GREY = "#666666"
ARM_COLOURS = {"control": RED, "experimental": BLUE}
DASHES = {"control": "--", "experimental": "-", "both": "-"}
# Text from the user's file is drawn as it stands, and never read as mathematics.
LITERAL: Properties = {"parse_math": False, "usetex": False}
_LONGEST_LABEL = 24
_MOST_COLUMNS = 2  # of a legend
_WIDENING = 1.1  # how many times as wide the axes will be once the figure is laid out


def axes(ax: Axes | None) -> Axes:
    """Return the given axes or new ones, without the top and the right of their frame."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def legend(ax: Axes, fontsize: float | str = "small", **placement: Any) -> Axes:
    """Add a legend whose labels are drawn as they stand."""
    for text in ax.legend(frameon=False, fontsize=fontsize, **placement).get_texts():
        text.set(**LITERAL)
    return ax


def legend_above(ax: Axes) -> Axes:
    """Put the legend above the axes, where it can hide no curve whatever the data, in as many columns as fit."""
    for columns in range(_MOST_COLUMNS, 0, -1):
        drawn = legend(ax, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=columns, columnspacing=1.2).get_legend()
        if drawn and drawn.get_window_extent().width <= _WIDENING * ax.bbox.width:
            break
    return ax


def short(label: str) -> str:
    """Cut a label that would crowd the plot."""
    return label if len(label) <= _LONGEST_LABEL else label[: _LONGEST_LABEL - 1] + "…"


def shade_extrapolation(ax: Axes, supported: float, end: float, label: str = "Extrapolation") -> None:
    """Shade the times from `supported` to `end`, if there are any."""
    if supported < end:
        ax.axvspan(supported, end, color="black", alpha=0.07, linewidth=0, label=label, zorder=0)
        ax.axvline(supported, color="black", linestyle=":", linewidth=0.8)


def drawstyle(in_steps: bool) -> str:
    """Return matplotlib's name for a curve that holds each value until the next, or for one that does not."""
    return "steps-post" if in_steps else "default"


def log_ticks(axis: Axis, low: float, high: float) -> None:
    """Mark a logarithmic axis with plain numbers, which are the sparser the more it spans."""
    if high < 5 * low:
        axis.set_major_locator(ticker.MaxNLocator(nbins=5, steps=[1, 2, 5, 10]))
    elif high < 300 * low:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
    else:
        axis.set_major_locator(ticker.LogLocator(numticks=6))
    axis.set(major_formatter="{x:g}", minor_locator=ticker.NullLocator())
