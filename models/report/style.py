"""What all the plots share. The colours are Okabe and Ito's, which colour-blind readers can tell apart."""

from typing import Any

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


def axes(ax: Axes | None) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def legend(ax: Axes, **placement: Any) -> Axes:
    for text in ax.legend(frameon=False, fontsize="small", **placement).get_texts():
        text.set_parse_math(False)  # labels come from the user's file
        text.set_usetex(False)
    return ax
