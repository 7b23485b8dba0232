"""Plots of each hazard ratio's curves and checks."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes

import eqsolve as eq

from ..messages import choose
from ..survival.curves import plain_curve
from .style import ARM_COLOURS, BLUE, DASHES, GREY, axes, legend

if TYPE_CHECKING:
    from ..switching.ratios.result import HazardRatio


def adjusted_survival(fit: "HazardRatio", ax: Axes | None = None) -> Axes:
    """Both arms' adjusted Kaplan-Meier curves."""
    ax = axes(ax)
    for arm, curve in fit.survival().items():
        ax.step([0, *curve.index], [1, *curve], where="post", color=ARM_COLOURS[arm], linestyle=DASHES[arm], label=arm)
    ax.set(xlabel="Time", ylabel="Adjusted survival", ylim=(0, 1.02))
    return legend(ax)


def check(fit: "HazardRatio", ax: Axes | None = None, *, name: str | None = None) -> Axes:
    """One of a method's checks; by default its first.

    They are `"psi"` (Z(ψ)), `"counterfactual"` (the arms' untreated curves, which should agree), `"recensoring"`
    (the deaths that it removes), `"wait"` (from progression to the switch) and `"weights"` (over time).
    """
    parts = fit.record
    offered = {
        "psi": bool(fit.psi) and fit.method != "two-stage",
        "counterfactual": parts.untreated is not None,
        "wait": fit.method.startswith("two-stage"),
        "recensoring": bool(fit.psi),
        "weights": parts.weighted is not None,
    }
    if not (names := [one for one, has in offered.items() if has]):
        raise eq.DataError(f"{fit.method} adjusts nothing, so it has no check. Plot its adjusted_survival.")
    choose(f"check of {fit.method}", name or names[0], names)
    _CHECKS[name or names[0]](fit, ax := axes(ax))
    return legend(ax)


def _psi(fit: "HazardRatio", ax: Axes) -> None:
    centre = np.mean(list(fit.psi.values()))
    for arm, values in fit.statistic(centre + np.linspace(-2, 2, 101)).items():
        colour = ARM_COLOURS.get(arm, BLUE)
        ax.plot(values, color=colour, linestyle=DASHES[arm], label=f"{arm}: ψ = {fit.psi[arm]:.3f}")
        ax.plot(fit.psi[arm], 0, "o", color=colour)
    for level in [0] if fit.method == "ipe" else [0, -1.96, 1.96]:
        ax.axhline(level, color=GREY, linewidth=0.8, linestyle=":" if level else "-")
    ax.set(xlabel="ψ", ylabel="The next ψ less this one" if fit.method == "ipe" else "Z(ψ)")


def _counterfactual(fit: "HazardRatio", ax: Axes) -> None:
    assert fit.record.untreated
    for arm, colour in ARM_COLOURS.items():
        rows = fit.record.untreated.subset(fit.record.setting.in_arm(arm))
        times = np.union1d(0, rows.stop)
        ax.step(times, plain_curve(rows, times), where="post", color=colour, linestyle=DASHES[arm], label=arm)
    ax.set(xlabel="Time without experimental treatment", ylabel="Survival", ylim=(0, 1.02))


def _recensoring(fit: "HazardRatio", ax: Axes) -> None:
    setting, (patient, rows, *_) = fit.record.setting, fit.record.adjusted
    lost = setting.event & (np.bincount(patient, rows.event) == 0)
    for arm, colour in ARM_COLOURS.items():
        times, deaths = np.sort(setting.time[lost & setting.in_arm(arm)]), setting.event[setting.in_arm(arm)].sum()
        counts, label = [*range(len(times) + 1), len(times)], f"{arm}: {len(times)} of {deaths}"
        ax.step([0, *times, setting.time.max()], counts, where="post", color=colour, linestyle=DASHES[arm], label=label)
    ax.set(xlabel="Observed time of death", ylabel="Deaths lost to recensoring")


def _wait(fit: "HazardRatio", ax: Axes) -> None:
    setting = fit.record.setting
    assert setting.progression is not None
    for arm in fit.psi:
        own = setting.switched & setting.in_arm(arm)
        waits = (setting.switch[own] - setting.progression[own]).clip(0)
        ax.ecdf(waits, color=ARM_COLOURS[arm], linestyle=DASHES[arm], label=f"{arm}: median {np.median(waits):.4g}")
    ax.set(xlabel="Time from progression to the switch", ylabel="Share of those who switched")


def _weights(fit: "HazardRatio", ax: Axes) -> None:
    setting, (patient, rows, *_) = fit.record.setting, fit.record.adjusted
    assert rows.weights is not None and rows.start is not None
    for arm in [arm for arm in ARM_COLOURS if f"{arm}_mean_weight" in fit.checks]:
        own = setting.in_arm(arm)[patient] & (rows.weights > 0)
        times = np.linspace(0, rows.stop[own].max(), 100)
        at_risk = (rows.weights[own & (rows.start < time) & (time <= rows.stop)] for time in times)
        least, median, largest = np.transpose([np.quantile(weights, [0, 0.5, 1]) for weights in at_risk])
        ax.fill_between(times, least, largest, color=ARM_COLOURS[arm], alpha=0.2, linewidth=0)
        ax.plot(times, median, color=ARM_COLOURS[arm], linestyle=DASHES[arm], label=f"{arm}: median and range")
    ax.set(xlabel="Time", ylabel="Weight", yscale="log")


_CHECKS: dict[str, Callable[["HazardRatio", Axes], None]] = {
    "psi": _psi,
    "counterfactual": _counterfactual,
    "recensoring": _recensoring,
    "wait": _wait,
    "weights": _weights,
}
