"""Parametric fits to one arm, over its adjusted data."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes

import eqsolve as eq

from ...data.trial import Trial
from ...dossier.extrapolation import Extrapolation
from ...options.declared import DISTRIBUTIONS
from ..words.trial_terms import Times, arm_titles
from .style import (
    BLUE,
    GREEN,
    GREY,
    LITERAL,
    ORANGE,
    PINK,
    RED,
    SKY,
    Properties,
    axes,
    log_ticks,
    shade_extrapolation,
    short,
)
from .time_axes import mark_times, up_to_a_tick

if TYPE_CHECKING:
    from matplotlib.typing import LineStyleType

# Each kind of plot, with the column of the fitted curves that it shows.
_COLUMNS = {
    "survival": "survival",
    "hazard": "hazard",
    "log-cumulative-hazard": "cumulative_hazard",
    "trial": "survival",
}
KINDS = tuple(_COLUMNS)
# These two are in the order of DISTRIBUTIONS, so that a distribution looks the same in every figure.
_COLOURS = [GREY, BLUE, RED, GREEN, ORANGE, SKY, PINK, RED, GREY]
_DASHES: "list[LineStyleType]" = [":", "-", "--", "-.", "-", "--", "-", (0, (1, 1)), (0, (5, 1, 1, 1, 1, 1))]
_DATA: Properties = {
    "color": "black",
    "linewidth": 1.6,
    "drawstyle": "steps-post",
    "label": "Adjusted data",
    "zorder": 1.5,
}
_PERIODS = 6  # of the data's own hazard
# An axis reaches at most so many times the data's highest value, however far a fit runs.
_HIGHEST_HAZARD = 3
_HIGHEST_CUMULATIVE_HAZARD = 30


def parametric_fits(found: Extrapolation, ax: Axes | None, *, trial: Trial, time: float, arm: str, kind: str) -> Axes:
    """Plot each distribution's fit to one arm up to `time`, in one of the `KINDS` of plot.

    The kind "trial" is survival up to the end of both arms' adjusted follow-up, whatever the `time`.
    """
    assert found.lines is not None and found.adjusted is not None
    names = [name for name in found.distributions if found.has_fit(name, arm)]
    if not names:
        raise eq.DataError(f"No distribution has a fit in the {arm} arm, so there is nothing to plot.")
    ax = axes(ax)
    observed = getattr(found.adjusted.curves, arm)
    times = Times.of(trial)
    column = _COLUMNS[kind]
    end = max(found.data_end) if kind == "trial" else max(time, observed.index[-1])
    # These are plain arrays, since looking each line up in the index takes as long as drawing it.
    of_distribution, of_arm, x = (found.lines.index.get_level_values(level).to_numpy() for level in range(3))
    y = found.lines[column].to_numpy() * (times.length if column == "hazard" else 1)
    is_shown = (of_arm == arm) & ((x > 0) | (column == "survival"))
    for name in names:
        k = DISTRIBUTIONS.index(name)
        rows = is_shown & (of_distribution == name)
        ax.plot(x[rows], y[rows], color=_COLOURS[k], linestyle=_DASHES[k], linewidth=1.1, label=name)
    if column == "survival":
        _survival(ax, observed, end, times)
    elif column == "hazard":
        _hazard(ax, observed, end, times)
    else:
        _cumulative_hazard(ax, observed, end, times)
    mark_times(ax, times)
    shade_extrapolation(ax, observed.index[-1], end, label="Past the data")
    ax.set_title(getattr(arm_titles(trial), arm), loc="left", fontsize="medium", fontweight="bold", **LITERAL)
    ax.legend(frameon=False, fontsize="x-small", loc="upper left", bbox_to_anchor=(1, 1), borderaxespad=0.2)
    return ax


def _survival(ax: Axes, observed: pd.Series, end: float, times: Times) -> None:
    """Draw the data's survival, and set up the axes."""
    ax.plot(observed.index, observed, **_DATA)
    ax.set(xlim=(0, up_to_a_tick(times, end)), ylim=(0, 1.02), ylabel="Survival")
    ax.set_xlabel(short(times.heading), **LITERAL)
    ax.yaxis.set_major_formatter(ticker.PercentFormatter(1.0))


def _hazard(ax: Axes, observed: pd.Series, end: float, times: Times) -> None:
    """Draw the data's hazard per shown unit, as constant within periods that have about as many times of death."""
    alive = observed[observed > 0]
    edges = alive.iloc[np.unique(np.linspace(0, len(alive) - 1, _PERIODS + 1).round().astype(int))]
    hazards = -times.length * np.diff(np.log(edges)) / np.diff(edges.index)
    if len(hazards) and hazards.max() > 0:
        ax.plot(edges.index, np.append(hazards, hazards[-1]), **_DATA)
        ax.set_ylim(0, min(ax.get_ylim()[1], _HIGHEST_HAZARD * hazards.max()))
    ax.set_xlim(0, up_to_a_tick(times, end))
    ax.set_xlabel(short(times.heading), **LITERAL)
    ax.set_ylabel(f"Hazard {short(times.per(1))}", **LITERAL)


def _cumulative_hazard(ax: Axes, observed: pd.Series, end: float, times: Times) -> None:
    """Draw the data's cumulative hazard on two log scales, on which a Weibull distribution is a straight line."""
    hazard = -np.log(observed[(observed > 0) & (observed < 1) & (observed.index > 0)])
    ax.plot(hazard.index, hazard, **_DATA)
    ax.set(xscale="log", yscale="log", ylabel="Cumulative hazard, on a log scale")
    ax.set_xlabel(f"{short(times.heading)}, on a log scale", **LITERAL)
    if len(hazard):
        top = min(ax.get_ylim()[1], _HIGHEST_CUMULATIVE_HAZARD * hazard.max())
        ax.set(xlim=(hazard.index[0], end), ylim=(hazard.min() / 2, top))
    start, last = ax.get_xlim()
    log_ticks(ax.xaxis, start, last)
    # Times have many digits, so a long axis has space for fewer ticks than `log_ticks` gives it.
    if end >= 1000 * start:
        ax.xaxis.set_major_locator(ticker.LogLocator())
    elif end > 20 * start:
        ax.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 3)))
    log_ticks(ax.yaxis, *ax.get_ylim())
