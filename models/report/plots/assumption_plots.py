"""Plots of how far an estimate can be trusted: over departures from its assumptions, by subgroup, and by its checks."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from ...messages import require_choice
from ...options.level import percent
from ...switching.core.observed_follow_up import ObservedFollowUp
from ...switching.core.result import Chart, Quantity
from ...switching.core.sensitivity import DIRECT, GAIN, LENGTHS_OF_TIME, Sensitivity, named_in_words
from ..words.trial_terms import Times
from .sides import benefit_on_the_left
from .style import ARM_COLOURS, BLUE, DASHES, GREY, LITERAL, RED, axes, drawstyle, legend_above, log_ticks, short
from .time_axes import mark_times

_WIDEST = 10.0  # the factor by which an interval is drawn past the estimates, at most


def sensitivity(
    sweep: Sensitivity, ax: Axes | None = None, *, assumption: str = GAIN, times: Times | None = None
) -> Axes:
    """Plot the ratio and its interval over the grid of one assumption, with its tipping points."""
    if assumption == GAIN and GAIN not in sweep.assumed:
        assumption = next(iter(sweep.assumed))
    require_choice("assumption of this sweep", assumption, sweep.assumed)
    ax = axes(ax)
    table = sweep.summary().loc[assumption]
    times = times or Times(sweep.time_unit)
    at = times.at(sweep.time or 0.0)
    quantity = sweep.quantity

    def on_axis(values: ArrayLike) -> Any:
        """Show a direct effect, which is a hazard, as the survival ratio that it amounts to."""
        return np.exp(np.multiply(values, sweep.time or 0.0)) if assumption == DIRECT else values

    x = on_axis(table.index.to_numpy())
    lower, upper = _clipped_interval(table, table["ratio"])
    ax.fill_between(x, lower, upper, color=BLUE, alpha=0.2, linewidth=0, label=f"{percent(sweep.level)} interval")
    ax.plot(x, table["ratio"], "o-", color=BLUE, markersize=4, label="Estimate")
    ax.axhline(1, color="black", linewidth=0.8)
    ax.axvline(on_axis(sweep.assumed[assumption]), color=GREY, linestyle=":", label="As assumed")
    for k, value in enumerate(sweep.tipping_points[assumption]):
        ax.axvline(on_axis(value), color=RED, linestyle="--", label="Tipping point" if k == 0 else None)
    ax.set_yscale("log")
    ax.set_ylabel(
        f"Survival ratio at {at}" if quantity is Quantity.SURVIVAL_RATIO else quantity.value.capitalize(), **LITERAL
    )
    log_ticks(ax.yaxis, *ax.get_ylim())
    if assumption == DIRECT:
        ax.set_xscale("log")
        ax.set_xlabel(f"The arm's direct effect, as a survival ratio at {at}", **LITERAL)
        log_ticks(ax.xaxis, *ax.get_xlim())
    elif assumption == GAIN:
        ax.set_xlabel("What switchers gain, as a share of what the others would")
        ax.xaxis.set_major_formatter(ticker.PercentFormatter(1.0))
    elif assumption in LENGTHS_OF_TIME and times.unit:
        ax.set_xlabel(f"The {named_in_words(assumption)}, in {times.unit}", **LITERAL)
        mark_times(ax, times)
    else:
        ax.set_xlabel(f"The {named_in_words(assumption)}", **LITERAL)
    return legend_above(ax)


def subgroups(table: pd.DataFrame, ax: Axes | None, follow_up: ObservedFollowUp) -> Axes:
    """Plot the survival ratio in each subgroup. The first row, which is of all patients, has a diamond."""
    ax = axes(ax)
    ratios = table["survival_ratio"]
    rows = range(len(table))
    lower, upper = _clipped_interval(table, ratios)
    ax.hlines(rows, lower, upper, color=BLUE)
    ax.plot(ratios.iloc[:1], rows[:1], "D", color=BLUE)
    ax.plot(ratios.iloc[1:], rows[1:], "o", color=BLUE)
    ax.set(xscale="log", ylim=(len(table) - 0.5, -0.5))
    times = Times.of(follow_up.trial)
    ax.set_xlabel(f"Survival ratio at {times.at(table['time'].iloc[0])}", **LITERAL)
    labels = [f"{short(name)} ({patients})" for name, patients in table["patients"].items()]
    ax.set_yticks(rows, labels, **LITERAL)
    benefit_on_the_left(ax, follow_up.trial, more_is_better=True)
    return ax


def _clipped_interval(table: pd.DataFrame, ratios: pd.Series) -> tuple[pd.Series, pd.Series]:
    """Return the ends of the intervals, cut off so that one of 0 or infinity can be drawn on a log scale."""
    least = ratios.min() / _WIDEST
    greatest = ratios.max() * _WIDEST
    return table["ratio_lower"].clip(least, greatest), table["ratio_upper"].clip(least, greatest)


def own_check(chart: Chart, ax: Axes | None, times: Times) -> Axes:
    """Draw a check that a method has described for itself."""
    ax = axes(ax)
    for line in chart.lines:
        colour = ARM_COLOURS.get(line.arm, BLUE)
        if line.band:
            ax.fill_between(line.x, *line.band, color=colour, alpha=0.2, linewidth=0)
        steps = drawstyle(chart.in_steps)
        ax.plot(line.x, line.y, color=colour, linestyle=DASHES[line.arm], drawstyle=steps, label=line.label)
        if line.root is not None:
            ax.plot(line.root, 0, "o", color=colour)
    for height in chart.guides:
        ax.axhline(height, color=GREY, linewidth=0.8, linestyle="-" if height == 0 else ":")
    if chart.is_in_time and times.unit:
        ax.set_xlabel(f"{chart.x_label}, in {short(times.unit)}", **LITERAL)
        mark_times(ax, times)
    else:
        ax.set_xlabel(chart.x_label, **LITERAL)
    ax.set(ylabel=chart.y_label, yscale="log" if chart.is_logarithmic else "linear")
    if chart.is_logarithmic:
        log_ticks(ax.yaxis, *ax.get_ylim())
    if chart.y_range:
        ax.set_ylim(chart.y_range)
    return legend_above(ax)
