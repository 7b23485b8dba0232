"""Plots of how far an estimate can be trusted: over departures from its assumptions, and over subgroups."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes

from ...messages import require_choice
from ...options.level import percent
from ...switching.core.observed_follow_up import ObservedFollowUp
from ...switching.core.sensitivity import DIRECT, GAIN, LENGTHS_OF_TIME, Sensitivity, named_in_words
from ..words.wording import Times
from .style import BLUE, GREY, LITERAL, RED, axes, legend_above, log_ticks, short

_WIDEST = 10.0  # how far past the estimates an interval is drawn


def sensitivity(sweep: Sensitivity, ax: Axes | None = None, *, assumption: str = GAIN) -> Axes:
    if assumption == GAIN and GAIN not in sweep.assumed:
        assumption = next(iter(sweep.assumed))
    require_choice("assumption of this sweep", assumption, sweep.assumed)
    ax, table = axes(ax), sweep.summary().loc[assumption]
    at = Times(sweep.time_unit).at(sweep.time or 0.0)

    def place(values: Any) -> Any:
        return np.exp(np.multiply(values, sweep.time or 0.0)) if assumption == DIRECT else values

    x, limits = place(table.index.to_numpy()), (table["ratio"].min() / _WIDEST, table["ratio"].max() * _WIDEST)
    lower, upper = (table[end].clip(*limits) for end in ("ratio_lower", "ratio_upper"))
    ax.fill_between(x, lower, upper, color=BLUE, alpha=0.2, linewidth=0, label=f"{percent(sweep.level)} interval")
    ax.plot(x, table["ratio"], "o-", color=BLUE, markersize=4, label="Estimate")
    ax.axhline(1, color="black", linewidth=0.8)
    ax.axvline(place(sweep.assumed[assumption]), color=GREY, linestyle=":", label="As assumed")
    for k, value in enumerate(sweep.tipping_points[assumption]):
        ax.axvline(place(value), color=RED, linestyle="--", label=None if k else "Tipping point")
    ax.set_yscale("log")
    ax.set_ylabel("Time ratio" if sweep.time is None else f"Survival ratio at {at}", **LITERAL)
    log_ticks(ax.yaxis, *ax.get_ylim())
    if assumption == DIRECT:
        ax.set_xscale("log")
        ax.set_xlabel(f"The arm's direct effect, as a survival ratio at {at}", **LITERAL)
        log_ticks(ax.xaxis, *ax.get_xlim())
    elif assumption == GAIN:
        ax.set_xlabel("What switchers gain, as a share of what the others would")
        ax.xaxis.set_major_formatter(ticker.PercentFormatter(1.0))
    else:
        unit = f", in {sweep.time_unit}" if sweep.time_unit and assumption in LENGTHS_OF_TIME else ""
        ax.set_xlabel(f"The {named_in_words(assumption)}{unit}", **LITERAL)
    return legend_above(ax)


def subgroups(table: pd.DataFrame, ax: Axes | None, follow_up: ObservedFollowUp) -> Axes:
    ax = axes(ax)
    ratios, rows = table["survival_ratio"], range(len(table))
    lower, upper = (
        table[end].clip(ratios.min() / _WIDEST, ratios.max() * _WIDEST) for end in ("ratio_lower", "ratio_upper")
    )
    ax.hlines(rows, lower, upper, color=BLUE)
    ax.plot(ratios.iloc[:1], rows[:1], "D", color=BLUE)
    ax.plot(ratios.iloc[1:], rows[1:], "o", color=BLUE)
    ax.axvline(1, color="black", linewidth=0.8)
    ax.set(xscale="log", ylim=(len(table) - 0.5, -0.5))
    times = Times(follow_up.trial.time_unit)
    ax.set_xlabel(f"Survival ratio at {times.at(table['time'].iloc[0])}", **LITERAL)
    labels = [f"{short(name)} ({patients})" for name, patients in table["patients"].items()]
    ax.set_yticks(rows, labels, **LITERAL)
    log_ticks(ax.xaxis, *ax.get_xlim())
    return ax
