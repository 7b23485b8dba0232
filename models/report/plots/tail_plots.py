"""Parametric fits to one arm, beside its adjusted curve."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes

import eqsolve as eq

from ...data.trial import Trial
from ...dossier.extrapolation import Extrapolation
from ...options.declared import DISTRIBUTIONS
from ..words.wording import Times, arm_titles
from .style import BLUE, GREEN, GREY, LITERAL, ORANGE, PINK, RED, SKY, axes, log_ticks, shade_extrapolation, short

KINDS = ("survival", "hazard", "log-cumulative-hazard")
_COLOURS = [GREY, BLUE, RED, GREEN, ORANGE, SKY, PINK, RED, GREY]
_DASHES: list[Any] = [":", "-", "--", "-.", "-", "--", "-", (0, (1, 1)), (0, (5, 1, 1, 1, 1, 1))]
_PERIODS = 6  # of the data's own hazard
_HIGHEST_HAZARD = 3  # times the data's highest


def parametric_fits(found: Extrapolation, ax: Axes | None, *, trial: Trial, time: float, arm: str, kind: str) -> Axes:
    assert found.lines is not None and found.adjusted is not None
    observed, times = getattr(found.adjusted.curves, arm), Times(trial.time_unit)
    names = [name for name in found.distributions if found.has_fit(name, arm)]
    if not names:
        raise eq.DataError(f"No distribution has a fit in the {arm} arm, so there is nothing to plot.")
    ax, end = axes(ax), max(time, observed.index[-1])
    column = {"survival": "survival", "hazard": "hazard"}.get(kind, "cumulative_hazard")
    # Plain arrays, since looking each line up in the index takes as long as drawing it.
    of_distribution, of_arm, x = (found.lines.index.get_level_values(level).to_numpy() for level in range(3))
    y = found.lines[column].to_numpy()
    is_shown = (of_arm == arm) & ((x > 0) | (kind == "survival"))
    for name in names:
        k = DISTRIBUTIONS.index(name)
        rows = is_shown & (of_distribution == name)
        ax.plot(x[rows], y[rows], color=_COLOURS[k], linestyle=_DASHES[k], linewidth=1.1, label=name)
    {"survival": _survival, "hazard": _hazard}.get(kind, _cumulative_hazard)(ax, observed, end, times)
    shade_extrapolation(ax, observed.index[-1], end, label="Past the data")
    ax.set_title(getattr(arm_titles(trial), arm), loc="left", fontsize="medium", fontweight="bold", **LITERAL)
    ax.legend(frameon=False, fontsize="x-small", loc="upper left", bbox_to_anchor=(1, 1), borderaxespad=0.2)
    return ax


def _of_data() -> dict[str, Any]:
    return {"color": "black", "linewidth": 1.6, "drawstyle": "steps-post", "label": "Adjusted data", "zorder": 1.5}


def _survival(ax: Axes, observed: pd.Series, end: float, times: Times) -> None:
    ax.plot(observed.index, observed, **_of_data())
    ax.set(xlim=(0, end), ylim=(0, 1.02), ylabel="Survival")
    ax.set_xlabel(short(times.heading), **LITERAL)
    ax.yaxis.set_major_formatter(ticker.PercentFormatter(1.0))


def _hazard(ax: Axes, observed: pd.Series, end: float, times: Times) -> None:
    """The data's is constant within periods that have about as many times of death."""
    alive = observed[observed > 0]
    edges = alive.iloc[np.unique(np.linspace(0, len(alive) - 1, _PERIODS + 1).round().astype(int))]
    hazards = -np.diff(np.log(edges)) / np.diff(edges.index)
    if len(hazards) and hazards.max() > 0:
        ax.plot(edges.index, np.append(hazards, hazards[-1]), **_of_data())
        ax.set_ylim(0, min(ax.get_ylim()[1], _HIGHEST_HAZARD * hazards.max()))
    ax.set_xlim(0, end)
    ax.set_xlabel(short(times.heading), **LITERAL)
    ax.set_ylabel(f"Hazard {short(times.per(1))}", **LITERAL)


def _cumulative_hazard(ax: Axes, observed: pd.Series, end: float, times: Times) -> None:
    """On these axes a Weibull distribution is a straight line."""
    hazard = -np.log(observed[(observed > 0) & (observed < 1) & (observed.index > 0)])
    ax.plot(hazard.index, hazard, **_of_data())
    ax.set(xscale="log", yscale="log", ylabel="Cumulative hazard, on a log scale")
    ax.set_xlabel(f"{short(times.heading)}, on a log scale", **LITERAL)
    if len(hazard):
        ax.set(xlim=(hazard.index[0], end), ylim=(hazard.min() / 2, min(ax.get_ylim()[1], 30 * hazard.max())))
    log_ticks(ax.xaxis, *ax.get_xlim())
    if end > 20 * ax.get_xlim()[0]:  # times have too many digits for more ticks
        ax.xaxis.set_major_locator(
            ticker.LogLocator(subs=(1, 3)) if end < 1000 * ax.get_xlim()[0] else ticker.LogLocator()
        )
    log_ticks(ax.yaxis, *ax.get_ylim())
