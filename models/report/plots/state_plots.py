"""The lifetime model's states over time, and its hazards."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes

import eqsolve as eq

from ...dossier.scenarios import Scenario
from ...switching.core.milestone import AS_SHOWN
from ..words.trial_terms import Times, arm_titles
from .style import (
    ARM_COLOURS,
    DASHES,
    GREEN,
    GREY,
    LITERAL,
    ORANGE,
    PINK,
    SKY,
    Properties,
    axes,
    legend,
    log_ticks,
    shade_extrapolation,
    short,
)
from .time_axes import mark_times, up_to_a_tick

if TYPE_CHECKING:
    from matplotlib.typing import LineStyleType

_POPULATION: Properties = {"color": GREY, "linestyle": ":", "linewidth": 1.4, "label": "General population"}
_BESIDE: Properties = {"fontsize": "x-small", "loc": "upper left", "bbox_to_anchor": (1, 1), "borderaxespad": 0.2}
# The scenarios' hazard ratios take these in turn. Their counts differ, so that no pair recurs soon.
_COLOURS = ["black", ORANGE, GREEN, PINK, SKY]
_PATTERNS: "list[LineStyleType]" = ["-", "--", "-.", (0, (1, 1))]
_HEIGHTS = (3, 2)  # of the hazards and of their ratios
_HARDLY_ANY = 0.001  # of the patients
_SETTLED = 0.02  # After this share of the follow-up, the hazards decide the limits of the axes.
_MARGIN = 1.2  # as a factor on a logarithmic axis
_WIDEST_RANGE = 1e4


def states(scenario: Scenario, ax: Axes | None, *, time: float) -> Axes:
    """Plot the share alive in each arm, and below it the share without progression. Between them lie the progressed."""
    ax = axes(ax)
    lines = scenario.lines
    assert lines is not None
    titles = arm_titles(scenario.model.trial)
    for arm in AS_SHOWN:
        own = lines.loc[arm]
        style: Properties = {"color": ARM_COLOURS[arm], "linestyle": DASHES[arm]}
        title = getattr(titles, arm)
        ax.plot(own.index, own["alive"], linewidth=1.7, label=f"{title}: alive", **style)
        if "progressed" in own:
            ax.plot(own.index, own["progression_free"], linewidth=0.8, label=f"{title}: free of progression", **style)
            shading: Properties = {"color": ARM_COLOURS[arm], "alpha": 0.15, "linewidth": 0}
            ax.fill_between(own.index, own["progression_free"], own["alive"], label=f"{title}: progressed", **shading)
    if "population" in lines:
        ax.plot(lines.loc["control", "population"], **_POPULATION)
    ax.set(ylim=(0, 1.02), ylabel="Share of patients")
    ax.yaxis.set_major_formatter(ticker.PercentFormatter(1.0))
    _time_axis(ax, scenario, time, label="Past the data")
    ax.set_xlabel(short(Times.of(scenario.model.trial).heading), **LITERAL)
    return legend(ax, **_BESIDE)


def hazards(scenarios: Sequence[Scenario], ax: Axes | None, *, time: float) -> Axes:
    """Plot the first scenario's hazards of death, and below them every scenario's hazard ratio."""
    ax, below = _split(axes(ax))
    first = scenarios[0]
    assert first.lines is not None
    times = Times.of(first.model.trial)
    titles = arm_titles(first.model.trial)
    for arm in AS_SHOWN:
        hazard = times.length * first.lines.loc[arm, "hazard"]
        ax.plot(hazard, color=ARM_COLOURS[arm], linestyle=DASHES[arm], label=getattr(titles, arm))
    if "population" in first.lines:
        ax.plot(times.length * first.lines.loc["control", "population_hazard"], **_POPULATION)
    _log_axis(ax, first)
    _time_axis(ax, first, time, label="Past the data")
    ax.set_ylabel(f"Hazard {short(times.per(1))}", **LITERAL)
    ax.tick_params(labelbottom=False)

    for number, one in enumerate(scenarios):
        assert one.lines is not None
        ratio = one.lines.loc["experimental", "hazard"] / one.lines.loc["control", "hazard"]
        style: Properties = {"color": _COLOURS[number % len(_COLOURS)], "linestyle": _PATTERNS[number % len(_PATTERNS)]}
        below.plot(ratio, label=one.name, linewidth=1.2, **style)
    below.plot([0, time], [1, 1], color=GREY, linewidth=0.5, zorder=1)
    _log_axis(below, first)
    _time_axis(below, first, time, label="")
    below.set_ylabel("Hazard ratio")
    below.set_xlabel(short(times.heading), **LITERAL)
    if scenarios[1:]:
        legend(below, **_BESIDE)
    return legend(ax, **_BESIDE)


def while_any_live(scenario: Scenario) -> float:
    """Return the time after which there is nothing to see of the states, or else the horizon."""
    assert scenario.lines is not None
    alive = scenario.lines["alive"].groupby("time").max()
    return float(alive.index[alive > _HARDLY_ANY].max()) or float(alive.index.max())


def _split(ax: Axes) -> tuple[Axes, Axes]:
    """Give the lower part of the axes' place to new ones, and return both."""
    place = ax.get_subplotspec()
    if place is None:
        raise eq.DataError("This plot has two panels, so it needs axes from a grid, such as those of pyplot.subplots.")
    grid = place.subgridspec(2, 1, height_ratios=_HEIGHTS)
    ax.set_subplotspec(grid[0])
    return ax, axes(ax.figure.add_subplot(grid[1]))


def _data_end(scenario: Scenario) -> float:
    """Return when the first arm's data on overall survival end."""
    return min(scenario.model.endpoints[0].tails.data_end)


def _time_axis(ax: Axes, scenario: Scenario, time: float, label: str) -> None:
    times = Times.of(scenario.model.trial)
    ax.set_xlim(0, up_to_a_tick(times, time))
    mark_times(ax, times)
    shade_extrapolation(ax, _data_end(scenario), time, label=label)


def _log_axis(ax: Axes, scenario: Scenario) -> None:
    """Fit a logarithmic axis to the lines, but for their very start, where a hazard may be 0 or infinite."""
    x, y = np.vstack([line.get_xydata() for line in ax.lines]).T
    shown = y[(x >= min(_SETTLED * _data_end(scenario), x.max())) & (y > 0) & np.isfinite(y)]
    high = _MARGIN * shown.max()
    low = max(shown.min() / _MARGIN, high / _WIDEST_RANGE)
    ax.set(yscale="log", ylim=(low, high))
    log_ticks(ax.yaxis, low, high)
