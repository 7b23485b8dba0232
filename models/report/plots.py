"""Plots. Each takes matplotlib axes, or makes them, and returns them. Lines differ in dashes as well as colour."""

import itertools
from typing import Any

import numpy as np
from matplotlib.axes import Axes

import eqsolve as eq

from ..data.trial import Trial
from ..messages import collected
from ..switching import diagnostics
from ..switching.analysis import Analysis
from ..switching.comparison import Comparison
from ..switching.lifetime.rpsftm import RpsftmFit
from ..switching.observed import observed_survival
from ..switching.sncstm.fit import SncstmFit
from ..switching.sncstm.unswitched import on_experimental
from ..switching.sncstm.ying import YingFit
from ..switching.weighting.ipcw import IpcwFit
from .assumption_plots import sensitivity, subgroups
from .forest_plots import forest, hazard_ratios
from .ratio_plots import adjusted_survival, check
from .rounding import hazard_scale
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
    axes,
    legend,
    log_ticks,
    shade_extrapolation,
)
from .wording import Times, arm_titles

__all__ = [
    "adjusted_survival",
    "arm_balance",
    "check",
    "cumulative_effect",
    "extrapolation",
    "forest",
    "hazard_ratios",
    "p_value_function",
    "pathways",
    "sensitivity",
    "subgroups",
    "survival",
    "survival_by_method",
    "weights",
]

_MOST_PATHWAYS = 150
_ON_CONTROL, _ON_EXPERIMENTAL = "#F5C35A", "#004C78"  # light and dark, for print in grey


def pathways(trial: Trial, ax: Axes | None = None) -> Axes:
    """A line for each patient, coloured by the treatment taken. A large arm is thinned evenly to 150."""
    ax, offset, middles = axes(ax), 0, []
    for arm in (~trial.in_control, trial.in_control):
        patients = np.flatnonzero(arm)[np.lexsort((-trial.switches[arm, 0], -trial.time[arm]))]
        patients = patients[np.unique(np.linspace(0, len(patients) - 1, _MOST_PATHWAYS).astype(int))]
        y, end = offset + np.arange(len(patients)), trial.time[patients]
        edges = np.column_stack([0 * end, np.minimum(trial.switches[patients], end[:, None]), end])
        for k in range(edges.shape[1] - 1):
            colour = _ON_CONTROL if trial.in_control[patients[0]] == (k % 2 == 0) else _ON_EXPERIMENTAL
            ax.hlines(y, edges[:, k], edges[:, k + 1], color=colour, linewidth=1)
        if trial.progression is not None:
            seen = np.isfinite(trial.progression[patients])
            ax.plot(trial.progression[patients][seen], y[seen], "|", color=GREY, markersize=2.5)
        ax.plot(end[trial.event[patients]], y[trial.event[patients]], ".", color="black", markersize=2.5)
        middles.append(y.mean())
        offset += len(patients) + max(2, len(patients) // 12)
    for colour, title in zip((_ON_EXPERIMENTAL, _ON_CONTROL), arm_titles(trial), strict=True):
        ax.plot([], [], color=colour, label=f"On {title}")
    if trial.progression is not None:
        ax.plot([], [], "|", color=GREY, label="Progression")
    ax.plot([], [], ".", color="black", label="Event")
    ax.set_yticks(middles, ["Experimental arm", "Control arm"], rotation=90, va="center")
    ax.set_xlabel(Times(trial.time_unit).heading, **LITERAL)
    return legend(ax, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2)


def survival(fit: SncstmFit, ax: Axes | None = None, *, seed: int = 0) -> Axes:
    """Both arms' Kaplan-Meier curves, and the predicted control curve without switching with its bands."""
    ax, curve = axes(ax), fit.survival(seed=seed)
    _observed(ax, fit)
    times = curve.index
    style: dict[str, Any] = {"color": GREEN, "linewidth": 0, "step": "post"}
    ax.fill_between(
        times,
        curve["control_band_lower"],
        curve["control_band_upper"],
        alpha=0.12,
        label="Simultaneous 95% band",
        **style,
    )
    ax.fill_between(
        times, curve["control_lower"], curve["control_upper"], alpha=0.25, label="Pointwise 95% band", **style
    )
    ax.step(
        [0, *times],
        [1, *curve["control"]],
        where="post",
        color=GREEN,
        linestyle="--",
        label="Control, without switching",
    )
    return _over_time(ax, fit, "Survival", loc="best")


def survival_by_method(comparison: Comparison, ax: Axes | None = None) -> Axes:
    """The control curve without switching under each method: exp(−βt) times survival on experimental treatment.

    That is the experimental arm's Kaplan-Meier curve or, if patients switch there too, the SNCSTM's estimate.
    An asterisk marks a curve that was kept from rising.
    """
    ax, follow_up = axes(ax), comparison.record.follow_up
    rows = comparison.record.rows.values()
    fits: dict[str, Any] = {
        row.method: row.fit for row in rows if isinstance(row.fit, Analysis) and row.method != "treatment-policy"
    }
    if not fits:
        raise eq.DataError("No method that adjusts for switching gave an estimate, so there is nothing to plot.")
    reference = _observed(ax, comparison, colour="black")["experimental"]
    if np.isfinite(follow_up.switches[~follow_up.control]).any():
        if not (main := fits.get("sncstm") or fits.get("sncstm-unadjusted")):
            raise eq.DataError("With switches in the experimental arm these curves need a result of the SNCSTM.")
        with collected([], show=False):
            reference = on_experimental(main).loc[: reference.index[-1]]
    styles = zip(
        itertools.cycle([ORANGE, SKY, GREEN, BLUE, RED, PINK]),
        itertools.cycle("osD^v<>PX*"),
    )
    for k, ((name, fit), (colour, marker)) in enumerate(zip(fits.items(), styles, strict=False)):
        raw = reference.to_numpy() * np.exp(np.minimum(-fit.beta * reference.index.to_numpy(), 50))
        shown = np.minimum.accumulate(np.minimum(raw, 1))
        label = f"{name} *" if np.any(raw > shown + 1e-9) else name
        marks: dict[str, Any] = {"marker": marker, "markersize": 3.5, "markevery": (0.1 + 0.03 * k, 0.3)}
        ax.step(reference.index, shown, where="post", color=colour, linewidth=0.9, label=label, **marks)
    for fit in comparison.record.fits(RpsftmFit):
        curve = fit.survival()["control"]
        ax.step(curve.index, curve, where="post", color=GREY, linestyle=":", label="rpsftm")
    return _over_time(ax, comparison, "Survival", loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2)


def cumulative_effect(fit: SncstmFit | YingFit, ax: Axes | None = None, *, seed: int = 0) -> Axes:
    """B(t) with its pointwise and simultaneous bands. The recursion's ends where the arms cease to differ."""
    ax, curve = axes(ax), fit.cumulative_effect(seed=seed)
    steps = isinstance(fit, YingFit)
    if isinstance(fit, YingFit) and fit.contrast_lost_at and fit.contrast_lost_at > curve.index[0]:
        curve = curve[curve.index < fit.contrast_lost_at]
    style: dict[str, Any] = {"color": BLUE, "linewidth": 0, "step": "post" if steps else None}
    ax.fill_between(
        curve.index,
        curve["band_lower"],
        curve["band_upper"],
        alpha=0.12,
        label="Simultaneous 95% band",
        **style,
    )
    ax.fill_between(curve.index, curve["lower"], curve["upper"], alpha=0.25, label="Pointwise 95% band", **style)
    ax.plot(
        [0, *curve.index],
        [0, *curve["B"]],
        color=BLUE,
        drawstyle="steps-post" if steps else "default",
        label="B(t)",
    )
    if steps:
        ax.plot(
            [0, curve.index[-1]],
            [0, fit.beta * curve.index[-1]],
            color=RED,
            linestyle="--",
            label="Constant effect",
        )
    ax.axhline(0, color="black", linewidth=0.8)
    return _over_time(ax, fit, "B(t), the log of the survival ratio", end=curve.index[-1], loc="upper left")


def extrapolation(fit: Analysis | Comparison, ax: Axes | None = None) -> Axes:
    """The share of control patients still on control treatment, with death as a competing event."""
    ax, states = axes(ax), diagnostics.control_states(fit.record.follow_up)
    labels = ["Still on control treatment", "Switched", "Event before any switch"]
    ax.stackplot(states.index, states.to_numpy().T, colors=[_ON_CONTROL, BLUE, "white"], labels=labels, step="post")
    ax.collections[-1].set(hatch="////", edgecolor="#999999", linewidth=0)
    ax.set_ylim(0, 1)
    return _over_time(ax, fit, "Share of the control arm", loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2)


def arm_balance(fit: SncstmFit, ax: Axes | None = None) -> Axes:
    """The mean of Ê(Z | T(0) ≥ t, L) over time, which is flat if the model holds."""
    ax, means, share = axes(ax), fit.arm_balance(), fit.record.follow_up.control.mean()
    ax.plot(means.index, means, color=BLUE, label="Fitted")
    ax.axhline(share, color=GREY, linestyle="--", label="Share randomised to control")
    ax.set_ylim(min(share - 0.1, means.min() - 0.02), max(share + 0.1, means.max() + 0.02))
    return _over_time(ax, fit, "Mean probability of control", loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2)


def weights(fit: IpcwFit, ax: Axes | None = None) -> Axes:
    """The IPCW weights of those at risk over time: median, quartiles and range, in each arm with switches."""
    ax, table = axes(ax), fit.weights_over_time()
    for arm in table.index.unique("arm"):
        part, colour = table.loc[arm], ARM_COLOURS[arm]
        ax.fill_between(part.index, part["min"], part["max"], color=colour, alpha=0.12, linewidth=0)
        ax.fill_between(part.index, part["q1"], part["q3"], color=colour, alpha=0.3, linewidth=0)
        ax.plot(
            part.index,
            part["median"],
            color=colour,
            linestyle=DASHES[arm],
            label=arm.capitalize(),
        )
    ax.set_yscale("log")
    log_ticks(ax.yaxis, *ax.get_ylim())
    return _over_time(
        ax, fit, "Weight: median,\nquartiles and range", loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3
    )


def p_value_function(fit: Analysis, ax: Axes | None = None) -> Axes:
    """The p-value as a function of β. The interval is where it lies above 0.05."""
    if np.ndim(fit.beta):
        raise eq.DataError("The p-value function needs a constant effect.")
    ax, curve = axes(ax), diagnostics.p_value_function(fit)
    scale = hazard_scale([fit.se])
    ax.plot(curve.index, curve, color=BLUE, label="p-value")
    ax.axhline(0.05, color=RED, linestyle="--", label="0.05")
    ax.axvline(0, color="black", linewidth=0.8)
    ax.set(ylabel="p-value", ylim=(0, 1.02))
    ax.set_xlabel(f"β, {Times(fit.record.follow_up.trial.time_unit).per(scale)}", **LITERAL)
    ax.xaxis.set_major_formatter(lambda beta, _: f"{beta * scale:g}")
    return legend(ax, loc="upper right")


def _observed(ax: Axes, fit: Analysis | Comparison, colour: str | None = None) -> dict[str, Any]:
    curves = observed_survival(fit.record.follow_up)
    for (arm, curve), label in zip(curves.items(), arm_titles(fit.record.follow_up.trial), strict=True):
        width = 1.0 if arm == "control" else 2.0
        ax.step(
            curve.index,
            curve,
            where="post",
            color=colour or ARM_COLOURS[arm],
            linewidth=width,
            label=f"As randomised: {label}",
        )
    return curves


def _over_time(ax: Axes, fit: Analysis | Comparison, label: str, end: float | None = None, **placement: Any) -> Axes:
    """Finish a plot against time, and mark where extrapolation begins."""
    end, supported = end or fit.horizon, fit.record.follow_up.supported_until
    shade_extrapolation(ax, supported, end)
    ax.set(ylabel=label, xlim=(0, end))
    ax.set_xlabel(Times(fit.record.follow_up.trial.time_unit).heading, **LITERAL)
    return legend(ax, **placement)
