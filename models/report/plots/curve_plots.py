"""Plots over time, and the p-value as a function of β."""

import itertools

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from ...arrays import Flags, Ints
from ...data.arms import ByArm
from ...data.trial import Trial
from ...dossier.page import ControlCurves
from ...options.level import percent, threshold
from ...switching.core.milestone import AS_SHOWN
from ...switching.core.observed_follow_up import ObservedFollowUp
from ...switching.core.result import EffectCurve, PValues
from ..words.rounding import hazard_scale
from ..words.trial_terms import Times, arm_titles
from .style import (
    ARM_COLOURS,
    BLUE,
    DASHES,
    GREEN,
    GREY,
    LITERAL,
    ORANGE,
    PINK,
    RED,
    SKY,
    Properties,
    axes,
    drawstyle,
    legend_above,
    log_ticks,
    shade_extrapolation,
)
from .time_axes import mark_times

_MOST_PATHWAYS = 150
# One is light and the other dark, so that they differ in grey print too.
_ON_CONTROL = "#F5C35A"
_ON_EXPERIMENTAL = "#004C78"
_TIMES_BETWEEN_STEPS = 400
_LARGEST_EXPONENT = 50  # which keeps exp from overflowing
_ROUNDING = 1e-9  # in a probability


def pathways(trial: Trial, ax: Axes | None = None) -> Axes:
    """Draw a line for each patient, coloured by the treatment taken, with the experimental arm at the bottom."""
    ax = axes(ax)
    first_row = 0
    middles = []
    for in_arm in (~trial.in_control, trial.in_control):
        patients = _patients_shown(trial, in_arm)
        rows = first_row + np.arange(len(patients))
        _draw_pathways(ax, trial, patients, rows)
        middles.append(rows.mean())
        gap = max(2, len(patients) // 12)
        first_row += len(patients) + gap

    # These empty lines are for the legend.
    titles = arm_titles(trial)
    ax.plot([], [], color=_ON_EXPERIMENTAL, label=f"On {titles.experimental}")
    ax.plot([], [], color=_ON_CONTROL, label=f"On {titles.control}")
    if trial.progression is not None:
        ax.plot([], [], "|", color=GREY, label="Progression")
    ax.plot([], [], ".", color="black", label="Event")
    ax.set_yticks(middles, ["Experimental arm", "Control arm"], rotation=90, va="center")
    _name_the_times(ax, Times.of(trial))
    return legend_above(ax)


def _patients_shown(trial: Trial, in_arm: Flags) -> Ints:
    """Return an arm's patients, thinned evenly: the longest followed first, and of those the last to switch."""
    order = np.lexsort((-trial.switches[in_arm, 0], -trial.time[in_arm]))
    patients = np.flatnonzero(in_arm)[order]
    return patients[np.unique(np.linspace(0, len(patients) - 1, _MOST_PATHWAYS).astype(int))]


def _draw_pathways(ax: Axes, trial: Trial, patients: Ints, rows: Ints) -> None:
    """Draw the spells, the progression and the event of some patients of one arm, each in a row."""
    end = trial.time[patients]
    edges = np.column_stack([np.zeros_like(end), np.minimum(trial.switches[patients], end[:, None]), end])
    is_control_arm = trial.in_control[patients[0]]
    for spell in range(edges.shape[1] - 1):
        is_as_assigned = spell % 2 == 0
        colour = _ON_CONTROL if is_control_arm == is_as_assigned else _ON_EXPERIMENTAL
        ax.hlines(rows, edges[:, spell], edges[:, spell + 1], color=colour, linewidth=1)
    if trial.progression is not None:
        progression = trial.progression[patients]
        seen = np.isfinite(progression)
        ax.plot(progression[seen], rows[seen], "|", color=GREY, markersize=2.5)
    died = trial.event[patients]
    ax.plot(end[died], rows[died], ".", color="black", markersize=2.5)


def survival(
    curves: pd.DataFrame, ax: Axes | None, observed: ByArm[pd.Series], follow_up: ObservedFollowUp, level: float
) -> Axes:
    """Plot the control curve without switching and its bands, over both arms' curves as randomised."""
    ax = axes(ax)
    _observed(ax, observed, follow_up)
    _bands(ax, curves, "control_", level, color=GREEN, step="post")
    style: Properties = {"where": "post", "color": GREEN, "linestyle": "--"}
    ax.step([0, *curves.index], [1, *curves["control"]], label="Control, without switching", **style)
    return _over_time(ax, follow_up, "Survival")


def survival_by_method(
    curves: ControlCurves, ax: Axes | None, observed: ByArm[pd.Series], follow_up: ObservedFollowUp
) -> Axes:
    """Plot the control curve without switching under each method. An asterisk marks one that was kept from rising."""
    ax = axes(ax)
    reference = _between_steps(curves.on_experimental)
    _observed(ax, observed, follow_up, colour="black")
    colours = itertools.cycle([ORANGE, SKY, GREEN, BLUE, RED, PINK])
    markers = itertools.cycle("osD^v<>PX*")
    for k, (name, beta) in enumerate(curves.slopes.items()):
        raw = reference.to_numpy() * np.exp(np.minimum(-beta * reference.index.to_numpy(), _LARGEST_EXPONENT))
        shown = np.minimum.accumulate(np.minimum(raw, 1))
        label = f"{name} *" if np.any(raw > shown + _ROUNDING) else name
        # Each curve's markers start a little later, so that those of close curves do not hide each other.
        marks: Properties = {"marker": next(markers), "markersize": 3.5, "markevery": (0.1 + 0.03 * k, 0.3)}
        ax.step(reference.index, shown, where="post", color=next(colours), linewidth=0.9, label=label, **marks)
    for name, curve in curves.others.items():
        ax.step(curve.index, curve, where="post", color=GREY, linestyle=":", label=name)
    return _over_time(ax, follow_up, "Survival")


def _between_steps(curve: pd.Series) -> pd.Series:
    """Add times to a step curve, since its product with exp(−βt) keeps falling from one step to the next."""
    further = np.linspace(0, curve.index[-1], _TIMES_BETWEEN_STEPS)
    return curve.reindex(np.union1d(curve.index, further), method="ffill")


def cumulative_effect(effect: EffectCurve, ax: Axes | None, follow_up: ObservedFollowUp, level: float) -> Axes:
    """Plot B(t) with its bands. A curve in steps also gets the straight line of a constant effect."""
    ax = axes(ax)
    curve = effect.table
    in_steps = effect.slope is not None
    end = curve.index[-1]
    _bands(ax, curve, "", level, color=BLUE, step="post" if in_steps else None)
    ax.plot([0, *curve.index], [0, *curve["B"]], color=BLUE, drawstyle=drawstyle(in_steps), label="B(t)")
    if effect.slope is not None:
        ax.plot([0, end], [0, effect.slope * end], color=RED, linestyle="--", label="Constant effect")
    ax.axhline(0, color="black", linewidth=0.8)
    return _over_time(ax, follow_up, "B(t), the log of the survival ratio", end=end)


def extrapolation(states: pd.DataFrame, ax: Axes | None, follow_up: ObservedFollowUp) -> Axes:
    """Plot the shares of the control arm that are still on control treatment, have switched, and have died first."""
    ax = axes(ax)
    last_on_control = states.iloc[-1, 0]
    if last_on_control < _ROUNDING:  # with nobody left on control treatment, the shares stay as they are
        states = states.reindex(np.union1d(states.index, follow_up.horizon), method="ffill")
    labels = ["Still on control treatment", "Switched", "Event before any switch"]
    ax.stackplot(states.index, states.to_numpy().T, colors=[_ON_CONTROL, BLUE, "white"], labels=labels, step="post")
    ax.collections[-1].set(hatch="////", edgecolor="#999999", linewidth=0)
    ax.set_ylim(0, 1)
    return _over_time(ax, follow_up, "Share of the control arm")


def arm_balance(means: pd.Series, ax: Axes | None, follow_up: ObservedFollowUp) -> Axes:
    """Plot the fitted probability of control among those at risk, against the share that was randomised to it."""
    ax = axes(ax)
    share = follow_up.control.mean()
    ax.plot(means.index, means, color=BLUE, label="Fitted")
    ax.axhline(share, color=GREY, linestyle="--", label="Share randomised to control")
    ax.set_ylim(min(share - 0.1, means.min() - 0.02), max(share + 0.1, means.max() + 0.02))
    return _over_time(ax, follow_up, "Mean probability of control")


def weights(table: pd.DataFrame, ax: Axes | None, follow_up: ObservedFollowUp) -> Axes:
    """Plot the median, the quartiles and the range of each arm's weights."""
    ax = axes(ax)
    for arm in table.index.unique("arm"):
        part = table.loc[arm]
        colour = ARM_COLOURS[arm]
        ax.fill_between(part.index, part["min"], part["max"], color=colour, alpha=0.12, linewidth=0)
        ax.fill_between(part.index, part["q1"], part["q3"], color=colour, alpha=0.3, linewidth=0)
        ax.plot(part.index, part["median"], color=colour, linestyle=DASHES[arm], label=arm.capitalize())
    ax.set_yscale("log")
    log_ticks(ax.yaxis, *ax.get_ylim())
    return _over_time(ax, follow_up, "Weight: median,\nquartiles and range")


def p_value_function(p_values: PValues, ax: Axes | None, follow_up: ObservedFollowUp, level: float) -> Axes:
    """Plot the p-value against β per unit of time as it is shown, with the threshold that gives the interval."""
    ax = axes(ax)
    times = Times.of(follow_up.trial)
    scale = hazard_scale([times.length * p_values.se])
    ax.plot(times.length * p_values.curve.index, p_values.curve, color=BLUE, label="p-value")
    ax.axhline(1 - level, color=RED, linestyle="--", label=threshold(level))
    ax.axvline(0, color="black", linewidth=0.8)
    ax.set(ylabel="p-value", ylim=(0, 1.02))
    ax.set_xlabel(f"β, {times.per(scale)}", **LITERAL)
    ax.xaxis.set_major_formatter(lambda beta, _: f"{beta * scale:g}")
    return legend_above(ax)


def _bands(ax: Axes, curve: pd.DataFrame, prefix: str, level: float, *, color: str, step: str | None) -> None:
    """Shade the simultaneous and the pointwise band, whose columns begin with `prefix`."""
    for name, band, alpha in (("Simultaneous", "band_", 0.12), ("Pointwise", "", 0.25)):
        lower = curve[f"{prefix}{band}lower"]
        upper = curve[f"{prefix}{band}upper"]
        style: Properties = {"color": color, "step": step, "alpha": alpha, "linewidth": 0}
        ax.fill_between(curve.index, lower, upper, label=f"{name} {percent(level)} band", **style)


def _observed(ax: Axes, curves: ByArm[pd.Series], follow_up: ObservedFollowUp, colour: str | None = None) -> None:
    """Draw both arms' curves as randomised. They differ in width, since they may share a colour."""
    titles = arm_titles(follow_up.trial)
    for arm in AS_SHOWN:
        curve = getattr(curves, arm)
        label = f"As randomised: {getattr(titles, arm)}"
        width = 1.0 if arm == "control" else 2.0
        ax.step(curve.index, curve, where="post", color=colour or ARM_COLOURS[arm], linewidth=width, label=label)


def _over_time(ax: Axes, follow_up: ObservedFollowUp, label: str, end: float | None = None) -> Axes:
    """Finish a plot against time, and mark where extrapolation begins."""
    end = end or follow_up.horizon
    shade_extrapolation(ax, follow_up.supported_until, end)
    ax.set(ylabel=label, xlim=(0, end))
    _name_the_times(ax, Times.of(follow_up.trial))
    return legend_above(ax)


def _name_the_times(ax: Axes, times: Times) -> None:
    ax.set_xlabel(times.heading, **LITERAL)
    mark_times(ax, times)
