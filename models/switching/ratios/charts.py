"""The checks of a hazard ratio, as the data of their figures."""

import functools
from collections.abc import Callable

import numpy as np

from ...data.arms import ARMS
from ...survival.curves import plain_curve
from ..level import critical_value
from ..result import Chart, Line
from .parts import Parts, PsiStatistic


def checks_of(parts: Parts) -> dict[str, Callable[[], Chart]]:
    """Those that its method has, with the most telling first."""
    offered = {
        "psi": (_psi, parts.psi_statistic is not None),
        "counterfactual": (_counterfactual, parts.untreated is not None),
        "wait": (_wait, bool(parts.waits)),
        "recensoring": (_recensoring, bool(parts.accelerations)),
        "weights": (_weights, parts.weighted is not None),
    }
    return {name: functools.partial(chart, parts) for name, (chart, applies) in offered.items() if applies}


def _psi(parts: Parts) -> Chart:
    assert parts.psi_statistic
    grid = np.mean([found.psi for found in parts.accelerations.values()]) + np.linspace(-2, 2, 101)
    lines = [
        Line(arm=arm, label=f"{arm}: ψ = {found.psi:.3f}", x=grid, y=found.statistic(grid), root=found.psi)
        for arm, found in parts.accelerations.items()
    ]
    critical = critical_value(parts.setting.level)
    guides = (0.0, -critical, critical) if parts.psi_statistic is PsiStatistic.Z else (0.0,)
    return Chart(lines, x_label="ψ", y_label=parts.psi_statistic.value, guides=guides, is_in_time=False)


def _counterfactual(parts: Parts) -> Chart:
    assert parts.untreated
    lines = []
    for arm in ARMS:
        rows = parts.untreated.subset(parts.setting.in_arm(arm))
        times = np.union1d(0, rows.stop)
        lines.append(Line(arm=arm, label=arm, x=times, y=plain_curve(rows, times)))
    x_label = "Time without experimental treatment"
    return Chart(lines, x_label=x_label, y_label="Survival", in_steps=True, y_range=(0, 1.02))


def _wait(parts: Parts) -> Chart:
    lines = []
    for arm, waits in parts.waits.items():
        times = np.sort(np.append(waits, waits.min()))
        label = f"{arm}: median {np.median(waits):.4g}"
        lines.append(Line(arm=arm, label=label, x=times, y=np.arange(len(times)) / len(waits)))
    return Chart(lines, "Time from progression to the switch", "Share of the switches after it", in_steps=True)


def _recensoring(parts: Parts) -> Chart:
    setting, adjusted = parts.setting, parts.adjusted
    lost = setting.event & (np.bincount(adjusted.patient, adjusted.rows.event) == 0)
    lines = []
    for arm in ARMS:
        own = setting.in_arm(arm)
        times = np.sort(setting.time[lost & own])
        counts = np.append(np.arange(len(times) + 1.0), len(times))
        label = f"{arm}: {len(times)} of {setting.event[own].sum()}"
        lines.append(Line(arm=arm, label=label, x=np.array([0, *times, setting.time.max()]), y=counts))
    return Chart(lines, x_label="Observed time of death", y_label="Deaths lost to recensoring", in_steps=True)


def _weights(parts: Parts) -> Chart:
    rows = parts.adjusted.rows
    assert parts.weighted_rows is not None
    lines = []
    for arm in [arm for arm in ARMS if f"{arm}_mean_weight" in parts.checks]:
        own = parts.setting.in_arm(arm)[parts.adjusted.patient]
        times = np.linspace(0, rows.stop[own].max(), 100)
        at_risk = parts.weighted_rows.at(times, arm)
        least, median, largest = np.transpose([np.quantile(weights, [0, 0.5, 1]) for weights in at_risk])
        lines.append(Line(arm=arm, label=f"{arm}: median and range", x=times, y=median, band=(least, largest)))
    return Chart(lines, x_label="Time", y_label="Weight", is_logarithmic=True)
