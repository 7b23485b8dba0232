"""The horizontal axis of every forest plot: benefit lies on the left, and each side names the arm that it favours."""

import textwrap

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes

from ...data.trial import Trial
from ..words.trial_terms import arm_titles
from .style import LITERAL, Properties, log_ticks

_LEAST_SIDE = 0.3  # the share of the axis on either side of no effect, so that each side has space for its words
# The letters to a line. The words on the left can run on below the rows' labels.
_LEFT_LETTERS = 28
_RIGHT_LETTERS = 18
_CROWDED_SPANS = (40, 300)  # of ratios, over which the ticks of `log_ticks` would touch on so short an axis
_TURNED_ARROWS = {"<": ">", ">": "<"}
_GAP = 4  # from the rule to the words, in points
_TICK_AND_PADS = 14  # in points, which with two lines of text lie between the axis and the words


def benefit_on_the_left(ax: Axes, trial: Trial, *, more_is_better: bool) -> None:
    """Rule the line of no effect, turn the axis if need be, and name its sides. A ratio must have a log scale."""
    is_ratio = ax.get_xscale() == "log"
    no_effect = 1.0 if is_ratio else 0.0
    ax.axvline(no_effect, color="black", linewidth=0.8)
    low, high = np.log(ax.get_xlim()) if is_ratio else ax.get_xlim()
    odds = _LEAST_SIDE / (1 - _LEAST_SIDE)
    limits = np.array([min(low, -odds * high), max(high, -odds * low)])
    low, high = np.exp(limits) if is_ratio else limits
    if is_ratio:
        log_ticks(ax.xaxis, low, high)
        if _CROWDED_SPANS[0] < high / low < _CROWDED_SPANS[1]:
            ax.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 3)))
    ax.set_xlim(low, high)
    if more_is_better:
        _turn(ax)

    below = -_TICK_AND_PADS - 2 * float(ax.xaxis.label.get_fontsize())
    left, right = words_of_sides(trial)
    text: Properties = {"textcoords": "offset points", "va": "top", "fontsize": "small", **LITERAL}
    ax.annotate(left, (no_effect, 0), (-_GAP, below), ax.get_xaxis_transform(), ha="right", **text)
    ax.annotate(right, (no_effect, 0), (_GAP, below), ax.get_xaxis_transform(), ha="left", **text)


def _turn(ax: Axes) -> None:
    """Reverse the axis, and with it the arrows at the ends that are cut off."""
    ax.invert_xaxis()
    for line in ax.lines:
        if turned := _TURNED_ARROWS.get(str(line.get_marker())):
            line.set_marker(turned)


def words_of_sides(trial: Trial) -> tuple[str, str]:
    """Return the words for the left and for the right, in lines."""
    titles = arm_titles(trial)
    left = textwrap.fill(f"← Favours {titles.experimental}", _LEFT_LETTERS)
    return left, textwrap.fill(f"Favours {titles.control}", _RIGHT_LETTERS) + " →"
