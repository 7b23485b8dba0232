"""Both arms' survival with the numbers at risk: as randomised, had nobody switched, and as a method adjusts it."""

import math
from collections.abc import Collection

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.font_manager import FontProperties

from ...arrays import Floats
from ...data.arms import ByArm
from ...data.trial import Trial
from ...dossier.headline import Headline
from ...dossier.review import AdjustedCurves
from ...dossier.unswitched_curves import UnswitchedCurves
from ...switching.core.milestone import AS_SHOWN
from ...switching.core.observed_follow_up import ObservedFollowUp
from ..words.trial_terms import Times, arm_titles, supposition
from .style import (
    ARM_COLOURS,
    DASHES,
    LITERAL,
    Properties,
    axes,
    drawstyle,
    legend,
    shade_extrapolation,
    short,
)
from .time_axes import round_times

_CROWDED = 0.12  # the share of the axis that a tick's numbers need
_MOST_STEPS = 5  # between the ticks
_WHOLE = 1e-6  # how near a time lies to a whole number of the shown units, if it is one
_SHORT_NAMES = 20  # the letters of both arms' names with which a panel's legend fits one row
_LEGEND_ROW = 1.25  # the height of a row of a panel's legend, in sizes of the usual type
_WIDEST_LEGEND = 1.2  # as a multiple of the axes' width before they are laid out, which is nearly the whole figure's


def as_randomised(bands: ByArm[pd.DataFrame], ax: Axes, observed: ByArm[pd.Series], headline: Headline) -> None:
    """Plot both Kaplan-Meier curves, with pointwise bands."""
    ax = axes(ax)
    titles = arm_titles(headline.table.trial)
    for arm in AS_SHOWN:
        curve = getattr(observed, arm)
        ax.step(curve.index, curve, where="post", label=getattr(titles, arm), **_line(arm))
        _band_in_steps(ax, arm, getattr(bands, arm), curve)
    _finish_panel(ax, headline, "As randomised (Kaplan-Meier)")


def without_switching(curves: UnswitchedCurves, ax: Axes, observed: ByArm[pd.Series], headline: Headline) -> None:
    """Plot the leading method's curves, over the observed ones."""
    ax = axes(ax)
    follow_up = headline.table.follow_up
    titles = arm_titles(follow_up.trial)
    steps = drawstyle(curves.in_steps)
    for arm in AS_SHOWN:
        curve = getattr(curves.supported, arm)
        band = getattr(curves.bands, arm)
        ax.plot(curve.index, curve, drawstyle=steps, label=getattr(titles, arm), **_line(arm))
        _band(ax, arm, band.index, band["lower"], band["upper"], in_steps=curves.in_steps)
        if curves.beyond:
            later = getattr(curves.beyond, arm)
            ax.plot(later.index, later, drawstyle=steps, **_line(arm, width=1.1))
    _thin_lines(ax, observed, labelled=["experimental"])
    shade_extrapolation(ax, headline.time, float(follow_up.time.max()))
    _finish_panel(ax, headline, supposition(follow_up.trial).capitalize())


def adjusted(
    found: AdjustedCurves,
    ax: Axes | None,
    observed: ByArm[pd.Series],
    trial: Trial,
    supported: float = np.inf,
    *,
    fontsize: float | str = "medium",
) -> Axes:
    """Plot one method's curves with pointwise bands and its numbers at risk, over the observed curves.

    All its type is of one `fontsize`, except for a legend that would not fit.
    """
    ax = axes(ax)
    titles = arm_titles(trial)
    for arm in AS_SHOWN:
        curve = getattr(found.curves, arm)
        ax.step(curve.index, curve, where="post", label=getattr(titles, arm), **_line(arm))
        if found.bands:
            _band_in_steps(ax, arm, getattr(found.bands, arm), curve)
    end = max(curve.index[-1] for curve in (*observed, *found.curves))
    shade_extrapolation(ax, supported, end)
    # These come last, so that in the legend's second column each stands beside its own arm.
    _thin_lines(ax, observed, labelled=AS_SHOWN)
    ticks = _ticks(Times.of(trial), end)
    control, experimental = found.at_risk_at(ticks)
    counts = {"At risk, exper.": experimental, "At risk, control": control}
    _axes_with_counts(ax, trial, end, ticks, counts, fontsize)
    ax.tick_params(axis="y", labelsize=fontsize)
    ax.yaxis.label.set_fontsize(fontsize)
    _legend_above(ax, columns=2, fontsize=fontsize)
    return ax


def _thin_lines(ax: Axes, observed: ByArm[pd.Series], labelled: Collection[str]) -> None:
    """Draw the curves as randomised, for comparison. Those of the `labelled` arms get an entry in the legend."""
    for arm in AS_SHOWN:
        curve = getattr(observed, arm)
        thin: Properties = _line(arm, width=0.7) | {"color": "black"}
        ax.step(curve.index, curve, where="post", label="As randomised" if arm in labelled else None, **thin)


def _legend_above(ax: Axes, columns: int, fontsize: float | str) -> None:
    """Put the legend above the axes and the margin on their left, in smaller type if it would not fit there."""
    place: Properties = {"loc": "lower right", "bbox_to_anchor": (1, 1), "ncols": columns, "borderaxespad": 0.2}
    spacing: Properties = {"borderpad": 0, "labelspacing": 0.25, "columnspacing": 1, "handletextpad": 0.5}
    drawn = legend(ax, fontsize, **place, **spacing).get_legend()
    assert drawn is not None
    excess = drawn.get_window_extent().width / (_WIDEST_LEGEND * ax.bbox.width)
    if excess > 1:
        legend(ax, _in_points(fontsize) / excess, **place, **spacing)


def _in_points(fontsize: float | str) -> float:
    return FontProperties(size=fontsize).get_size_in_points()


def _band_in_steps(ax: Axes, arm: str, band: pd.DataFrame, curve: pd.Series) -> None:
    """Draw a band that is known at some of the curve's steps. At the others it keeps its distance from the curve."""
    covered = curve[curve.index >= band.index.min()]
    curve_at_band = curve.iloc[np.searchsorted(curve.index, band.index, side="right") - 1].to_numpy()
    latest_known = np.searchsorted(band.index, covered.index, side="right") - 1

    def edge(column: str) -> Floats:
        distances = band[column].to_numpy() - curve_at_band
        return np.clip(covered.to_numpy() + distances[latest_known], 0, 1)

    _band(ax, arm, covered.index, edge("lower"), edge("upper"), in_steps=True)


def _line(arm: str, width: float = 1.7) -> Properties:
    return {"color": ARM_COLOURS[arm], "linestyle": DASHES[arm], "linewidth": width}


def _band(ax: Axes, arm: str, times: pd.Index, lower: Floats, upper: Floats, *, in_steps: bool) -> None:
    """Shade a band. Its edge has the curve's dashes, so that two bands can be told apart in grey."""
    colour = ARM_COLOURS[arm]
    edge: Properties = {"edgecolor": (colour, 0.55), "linestyle": DASHES[arm], "linewidth": 0.4}
    ax.fill_between(times, lower, upper, facecolor=(colour, 0.13), step="post" if in_steps else None, **edge)


def _finish_panel(ax: Axes, headline: Headline, title: str) -> None:
    """Give a panel its counts, its title and its legend."""
    follow_up = headline.table.follow_up
    end = float(follow_up.time.max())
    times = Times.of(follow_up.trial)
    ticks = _ticks(times, end)
    # The answer's time gets a tick, in place of any that are too near it, unless it is itself too near 0.
    # In a unit that the user chose, it must be a whole number too.
    is_whole = abs(math.remainder(headline.time / times.length, 1)) < _WHOLE
    if headline.time > _CROWDED * end and (is_whole or not times.is_chosen):
        ticks = np.union1d(ticks[np.abs(ticks - headline.time) > _CROWDED * end], headline.time)
    _axes_with_counts(ax, follow_up.trial, end, ticks, _counts(follow_up, ticks), fontsize="small")
    # The names alone decide the legend's rows, so that two panels side by side have axes of one height.
    rows = 1 if sum(map(len, arm_titles(follow_up.trial))) <= _SHORT_NAMES else 2
    _, entries = ax.get_legend_handles_labels()
    _legend_above(ax, columns=math.ceil(len(entries) / rows), fontsize="small")
    above = (0, rows * _LEGEND_ROW)
    ax.annotate(title, (0, 1), above, "axes fraction", "offset fontsize", va="bottom", fontweight="bold")


def _ticks(times: Times, end: float) -> Floats:
    if times.is_chosen:
        return round_times(times, 0, end, _MOST_STEPS)
    ticks = np.array(ticker.MaxNLocator(nbins=_MOST_STEPS, steps=[1, 2, 2.5, 5, 10]).tick_values(0, end))
    return ticks[(ticks >= 0) & (ticks <= end)]


def _axes_with_counts(
    ax: Axes, trial: Trial, end: float, ticks: Floats, counts: dict[str, Floats], fontsize: float | str
) -> None:
    """Set up both axes. The table of counts is made of the ticks' labels, which have a line for each of its rows."""
    labels = []
    for k, tick in enumerate(ticks):
        numbers = [f"{row[k]:,.0f}" for row in counts.values()]
        labels.append("\n".join([Times.of(trial).number(tick), *numbers]))
    text: Properties = {"fontsize": fontsize, "linespacing": 1.45, **LITERAL}
    ax.set_xticks(ticks, labels, **text)
    headings = "\n".join([short(Times.of(trial).heading), *counts])
    beside = (-2.1 * _in_points(fontsize), -7)  # clear of the first counts, and level with them
    ax.annotate(headings, (0, 0), beside, "axes fraction", "offset points", ha="right", va="top", **text)
    ax.set(xlim=(0, end), ylim=(0, 1.02), ylabel="Survival")
    ax.yaxis.set_major_formatter(ticker.PercentFormatter(1.0))


def _counts(follow_up: ObservedFollowUp, times: Floats) -> dict[str, Floats]:
    """Count each arm's patients at risk, and those still on their assigned treatment, just before each time."""
    control = follow_up.control
    just_before = np.nextafter(times, 0)
    counts = {"At risk, exper.": follow_up.at_risk(times, (~control).astype(float))}
    if np.isfinite(follow_up.switches[~control]).any():
        counts["Still on exper."] = follow_up.stayers(just_before, "experimental")
    counts["At risk, control"] = follow_up.at_risk(times, control.astype(float))
    counts["Still on control"] = follow_up.stayers(just_before, "control")
    return counts
