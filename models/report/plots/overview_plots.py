"""Both arms' survival with the numbers at risk: as randomised, had nobody switched, and as a method adjusts it."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes

from ...arrays import Floats
from ...data.arms import ByArm
from ...data.trial import Trial
from ...dossier.headline import Headline
from ...dossier.review import AdjustedCurves
from ...dossier.unswitched_curves import Unswitched
from ...switching.core.milestone import AS_SHOWN
from ...switching.core.observed_follow_up import ObservedFollowUp
from ..words.rounding import plain
from ..words.wording import Times, arm_titles, supposition
from .style import ARM_COLOURS, DASHES, LITERAL, axes, legend, legend_above, shade_extrapolation, short

_CROWDED = 0.12  # the share of the axis that a tick's numbers need


def as_randomised(bands: ByArm[pd.DataFrame], ax: Axes, observed: ByArm[pd.Series], headline: Headline) -> None:
    """Both Kaplan-Meier curves, with pointwise bands."""
    ax, titles = axes(ax), arm_titles(headline.table.trial)
    for arm in AS_SHOWN:
        curve, band = getattr(observed, arm), getattr(bands, arm)
        ax.step(curve.index, curve, where="post", label=getattr(titles, arm), **_line(arm))
        _band_in_steps(ax, arm, band, curve)
    _finish(ax, headline, "As randomised (Kaplan-Meier)")


def without_switching(curves: Unswitched, ax: Axes, observed: ByArm[pd.Series], headline: Headline) -> None:
    """The leading method's curves, over the observed ones."""
    ax, follow_up = axes(ax), headline.table.follow_up
    titles = arm_titles(follow_up.trial)
    drawstyle = "steps-post" if curves.in_steps else "default"
    for arm in AS_SHOWN:
        curve, band = getattr(curves.supported, arm), getattr(curves.bands, arm)
        ax.plot(curve.index, curve, drawstyle=drawstyle, label=getattr(titles, arm), **_line(arm))
        _band(ax, arm, band.index, band["lower"], band["upper"], step="post" if curves.in_steps else None)
        if curves.beyond:
            later = getattr(curves.beyond, arm)
            ax.plot(later.index, later, drawstyle=drawstyle, **_line(arm, width=1.1))
    _thin_lines(ax, observed)
    shade_extrapolation(ax, headline.time, float(follow_up.time.max()))
    _finish(ax, headline, supposition(follow_up.trial).capitalize())


def adjusted(
    found: AdjustedCurves, ax: Axes | None, observed: ByArm[pd.Series], trial: Trial, supported: float = np.inf
) -> Axes:
    """One method's curves with pointwise bands and its numbers at risk, over the observed curves."""
    ax, titles = axes(ax), arm_titles(trial)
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
    return legend_above(ax, most_columns=3, room=0.9)  # the counts' heads take the rest


def _thin_lines(ax: Axes, observed: ByArm[pd.Series]) -> None:
    for arm in AS_SHOWN:
        curve = getattr(observed, arm)
        thin: dict[str, Any] = _line(arm) | {"linewidth": 0.6, "color": "black"}
        ax.step(curve.index, curve, where="post", label="As randomised" if arm == "experimental" else None, **thin)


def _band_in_steps(ax: Axes, arm: str, band: pd.DataFrame, curve: pd.Series) -> None:
    """It is known at some of the steps. At the others it keeps its distance from the curve."""
    times = curve.index[curve.index >= band.index.min()]
    at_band = curve.iloc[np.searchsorted(curve.index, band.index, "right") - 1].to_numpy()
    latest, heights = np.searchsorted(band.index, times, "right") - 1, curve.to_numpy()[len(curve) - len(times) :]
    ends = ((heights + (band[end].to_numpy() - at_band)[latest]).clip(0, 1) for end in ("lower", "upper"))
    _band(ax, arm, times, *ends, step="post")


def _line(arm: str, width: float = 1.7) -> dict[str, Any]:
    return {"color": ARM_COLOURS[arm], "linestyle": DASHES[arm], "linewidth": width}


def _band(ax: Axes, arm: str, times: Any, lower: Any, upper: Any, **style: Any) -> None:
    """Its edge has the curve's dashes, so that two bands can be told apart in grey."""
    colour = ARM_COLOURS[arm]
    edge: dict[str, Any] = {"edgecolor": (colour, 0.55), "linestyle": DASHES[arm], "linewidth": 0.4}
    ax.fill_between(times, lower, upper, facecolor=(colour, 0.13), **edge, **style)


def _finish(ax: Axes, headline: Headline, title: str) -> None:
    follow_up = headline.table.follow_up
    end = float(follow_up.time.max())
    ticks = _ticks(end)
    if headline.time > _CROWDED * end:
        ticks = np.union1d(ticks[np.abs(ticks - headline.time) > _CROWDED * end], headline.time)
    _axes_with_counts(ax, follow_up.trial, end, ticks, _counts(follow_up, ticks))
    ax.set_title(title, loc="left", fontsize="medium", fontweight="bold")
    legend(ax, loc="best")  # the first page has no room above


def _ticks(end: float) -> Floats:
    ticks = np.array(ticker.MaxNLocator(5, steps=[1, 2, 2.5, 5, 10]).tick_values(0, end))
    return ticks[(ticks >= 0) & (ticks <= end)]


def _axes_with_counts(ax: Axes, trial: Trial, end: float, ticks: Floats, counts: dict[str, Floats]) -> None:
    columns = [
        "\n".join([plain(tick, 4), *(f"{row[k]:,.0f}" for row in counts.values())]) for k, tick in enumerate(ticks)
    ]
    text: dict[str, Any] = {"fontsize": "small", "linespacing": 1.45, **LITERAL}
    ax.set_xticks(ticks, columns, **text)
    heads = "\n".join([short(Times(trial.time_unit).heading), *counts])
    ax.annotate(heads, (0, 0), (-16, -7), "axes fraction", "offset points", ha="right", va="top", **text)
    ax.set(xlim=(0, end), ylim=(0, 1.02), ylabel="Survival")
    ax.yaxis.set_major_formatter(ticker.PercentFormatter(1.0))


def _counts(follow_up: ObservedFollowUp, times: Floats) -> dict[str, Floats]:
    """Just before each time."""
    control, before = follow_up.control, np.nextafter(times, 0)
    counts = {"At risk, exper.": follow_up.at_risk(times, ~control * 1.0)}
    if np.isfinite(follow_up.switches[~control]).any():
        counts["Still on exper."] = follow_up.stayers(before, "experimental")
    counts["At risk, control"] = follow_up.at_risk(times, control * 1.0)
    counts["Still on control"] = follow_up.stayers(before, "control")
    return counts
