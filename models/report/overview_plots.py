"""The two panels of the report's main figure: survival as randomised, and had nobody switched."""

from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes

import eqsolve as eq

from ..switching.follow_up import FollowUp
from ..switching.headline import Headline
from ..switching.milestone import TREATMENTS
from ..switching.observed import observed_bands, observed_survival
from ..switching.sncstm.fit import SncstmFit
from .rounding import plain
from .style import ARM_COLOURS, DASHES, LITERAL, axes, legend, shade_extrapolation, short
from .wording import Times, arm_titles, supposition

_POINTS = 32  # of each stretch, so that both share compiled code
_CROWDED = 0.12  # the share of the axis that a tick's numbers need


def as_randomised(headline: Headline, ax: Axes) -> None:
    """Both Kaplan-Meier curves, with pointwise bands."""
    follow_up, ax = headline.comparison.record.follow_up, axes(ax)
    bands = observed_bands(follow_up)
    for (arm, curve), title in zip(observed_survival(follow_up).items(), arm_titles(follow_up.trial), strict=True):
        ax.step(curve.index, curve, where="post", label=title, **_line(arm))
        band = bands[arm]
        ends = (np.append(band[end], band[end].iloc[-1:]) for end in ("lower", "upper"))
        _band(ax, arm, np.append(band.index, curve.index[-1:][: len(band)]), *ends, step="post")
    _finish(ax, headline, "As randomised (Kaplan-Meier)")


def without_switching(headline: Headline, ax: Axes) -> None:
    """The SNCSTM's curves: up to the supported time from that follow-up, and beyond it from all.

    They end with the experimental arm's follow-up, on which both rest.
    """
    follow_up, ax = headline.comparison.record.follow_up, axes(ax)
    end, rows = float(follow_up.time.max()), (headline.row, headline.horizon_row)
    spans = [(0.0, headline.time), (headline.time, float(follow_up.time[~follow_up.control].max()))]
    drawn = [(row.fit, span) for row, span in zip(rows, spans, strict=True) if row and span[0] < span[1]]
    drawn = [(fit, span) for fit, span in drawn if isinstance(fit, SncstmFit)]
    if not drawn:
        raise eq.DataError("It needs a result of the SNCSTM.")
    for k, (fit, (start, stop)) in enumerate(drawn):
        curves = fit.survival(np.linspace(start, stop, _POINTS))
        for arm, title in zip(TREATMENTS, arm_titles(follow_up.trial), strict=True):
            ax.plot(curves.index, curves[arm], label=None if k else title, **_line(arm))
            _band(ax, arm, curves.index, curves[f"{arm}_lower"], curves[f"{arm}_upper"])
    for arm, curve in observed_survival(follow_up).items():
        thin: dict[str, Any] = _line(arm) | {"linewidth": 0.6, "color": "black"}
        ax.step(curve.index, curve, where="post", label="As randomised" if arm == "experimental" else None, **thin)
    shade_extrapolation(ax, headline.time, end)
    _finish(ax, headline, supposition(follow_up.trial).capitalize())


def _line(arm: str) -> dict[str, Any]:
    return {"color": ARM_COLOURS[arm], "linestyle": DASHES[arm], "linewidth": 1.7}


def _band(ax: Axes, arm: str, times: Any, lower: Any, upper: Any, **style: Any) -> None:
    """Its edge has the curve's dashes, so that two bands can be told apart in grey."""
    colour = ARM_COLOURS[arm]
    edge: dict[str, Any] = {"edgecolor": (colour, 0.55), "linestyle": DASHES[arm], "linewidth": 0.4}
    ax.fill_between(times, lower, upper, facecolor=(colour, 0.13), **edge, **style)


def _finish(ax: Axes, headline: Headline, title: str) -> None:
    follow_up = headline.comparison.record.follow_up
    end = float(follow_up.time.max())
    ticks = np.array(
        [tick for tick in ticker.MaxNLocator(5, steps=[1, 2, 2.5, 5, 10]).tick_values(0, end) if 0 <= tick <= end]
    )
    if headline.time > _CROWDED * end:
        ticks = np.union1d(ticks[np.abs(ticks - headline.time) > _CROWDED * end], headline.time)
    counts = _counts(follow_up, ticks)
    columns = [
        "\n".join([plain(tick, 4), *(f"{row[k]:,.0f}" for row in counts.values())]) for k, tick in enumerate(ticks)
    ]
    text: dict[str, Any] = {"fontsize": "small", "linespacing": 1.45, **LITERAL}
    ax.set_xticks(ticks, columns, **text)
    heads = "\n".join([short(Times(follow_up.trial.time_unit).heading), *counts])
    ax.annotate(heads, (0, 0), (-16, -7), "axes fraction", "offset points", ha="right", va="top", **text)
    ax.set(xlim=(0, end), ylim=(0, 1.02), ylabel="Survival")
    ax.yaxis.set_major_formatter(ticker.PercentFormatter(1.0))
    ax.set_title(title, loc="left", fontsize="medium", fontweight="bold")
    lowest = min(curve.iloc[-1] for curve in observed_survival(follow_up).values())
    legend(ax, loc="lower left" if lowest > 0.3 else "upper right")


def _counts(follow_up: FollowUp, times: Any) -> dict[str, Any]:
    """Just before each time."""
    control, before = follow_up.control, np.nextafter(times, 0)
    counts = {"At risk, exper.": follow_up.at_risk(times, ~control * 1.0)}
    if np.isfinite(follow_up.switches[~control]).any():
        counts["Still on exper."] = follow_up.stayers(before, "experimental")
    counts["At risk, control"] = follow_up.at_risk(times, control * 1.0)
    counts["Still on control"] = follow_up.stayers(before, "control")
    return counts
