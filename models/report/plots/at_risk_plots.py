"""Both arms' survival with the numbers at risk: as randomised, had nobody switched, and as a method adjusts it."""

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes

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
    legend_above,
    shade_extrapolation,
    short,
)

_CROWDED = 0.12  # the share of the axis that a tick's numbers need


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
    _thin_lines(ax, observed)
    shade_extrapolation(ax, headline.time, float(follow_up.time.max()))
    _finish_panel(ax, headline, supposition(follow_up.trial).capitalize())


def adjusted(
    found: AdjustedCurves, ax: Axes | None, observed: ByArm[pd.Series], trial: Trial, supported: float = np.inf
) -> Axes:
    """Plot one method's curves with pointwise bands and its numbers at risk, over the observed curves."""
    ax = axes(ax)
    titles = arm_titles(trial)
    for arm in AS_SHOWN:
        curve = getattr(found.curves, arm)
        ax.step(curve.index, curve, where="post", label=getattr(titles, arm), **_line(arm))
        if found.bands:
            _band_in_steps(ax, arm, getattr(found.bands, arm), curve)
    _thin_lines(ax, observed)
    end = max(curve.index[-1] for curve in (*observed, *found.curves))
    shade_extrapolation(ax, supported, end)
    ticks = _ticks(end)
    control, experimental = found.at_risk_at(ticks)
    _axes_with_counts(ax, trial, end, ticks, {"At risk, exper.": experimental, "At risk, control": control})
    return legend_above(ax, most_columns=3, widening=0.9)  # the headings of the counts take the rest


def _thin_lines(ax: Axes, observed: ByArm[pd.Series]) -> None:
    """Draw the curves as randomised, for comparison. They share one entry of the legend."""
    for arm in AS_SHOWN:
        curve = getattr(observed, arm)
        thin: Properties = _line(arm, width=0.6) | {"color": "black"}
        ax.step(curve.index, curve, where="post", label="As randomised" if arm == "experimental" else None, **thin)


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
    ticks = _ticks(end)
    # The answer's time gets a tick, in place of any that are too near it, unless it is itself too near 0.
    if headline.time > _CROWDED * end:
        ticks = np.union1d(ticks[np.abs(ticks - headline.time) > _CROWDED * end], headline.time)
    _axes_with_counts(ax, follow_up.trial, end, ticks, _counts(follow_up, ticks))
    ax.set_title(title, loc="left", fontsize="medium", fontweight="bold")
    legend(ax, loc="best")  # the first page has no space for one above


def _ticks(end: float) -> Floats:
    ticks = np.array(ticker.MaxNLocator(nbins=5, steps=[1, 2, 2.5, 5, 10]).tick_values(0, end))
    return ticks[(ticks >= 0) & (ticks <= end)]


def _axes_with_counts(ax: Axes, trial: Trial, end: float, ticks: Floats, counts: dict[str, Floats]) -> None:
    """Set up both axes. The table of counts is made of the ticks' labels, which have a line for each of its rows."""
    labels = []
    for k, tick in enumerate(ticks):
        numbers = [f"{row[k]:,.0f}" for row in counts.values()]
        labels.append("\n".join([Times.of(trial).number(tick), *numbers]))
    text: Properties = {"fontsize": "small", "linespacing": 1.45, **LITERAL}
    ax.set_xticks(ticks, labels, **text)
    headings = "\n".join([short(Times.of(trial).heading), *counts])
    ax.annotate(headings, (0, 0), (-16, -7), "axes fraction", "offset points", ha="right", va="top", **text)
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
