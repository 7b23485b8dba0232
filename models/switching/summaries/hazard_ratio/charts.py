"""The checks of a hazard ratio, as the data of their figures."""

import functools
from collections.abc import Callable

import numpy as np

from ....arrays import Floats
from ....data.arms import ARMS
from ....options.level import critical_value
from ....survival.rows import Rows
from ....survival.tally import plain_curve
from ...core.result import Chart, Line
from .ratio_parts import ChangingWeights, PsiStatistic, RatioParts


def checks_of(parts: RatioParts) -> dict[str, Callable[[], Chart]]:
    """Those that its method has, with the most telling first."""
    charts: dict[str, Callable[[], Chart]] = {}
    if stretching := parts.stretching:
        if stretching.statistic is not None:
            charts["psi"] = functools.partial(_psi, parts, stretching.statistic)
        if stretching.untreated is not None:
            charts["counterfactual"] = functools.partial(_counterfactual, parts, stretching.untreated)
        if stretching.waits:
            charts["wait"] = functools.partial(_wait, stretching.waits)
        charts["recensoring"] = functools.partial(_recensoring, parts)
    if parts.weighting:
        charts["weights"] = functools.partial(_weights, parts, parts.weighting.rows)
    return charts


def _psi(parts: RatioParts, statistic: PsiStatistic) -> Chart:
    grid = np.mean([found.psi for found in parts.accelerations.values()]) + np.linspace(-2, 2, 101)
    lines = [
        Line(arm=arm, label=f"{arm}: ψ = {found.psi:.3f}", x=grid, y=found.statistic(grid), root=found.psi)
        for arm, found in parts.accelerations.items()
    ]
    critical = critical_value(parts.setting.level)
    guides = (0.0, -critical, critical) if statistic is PsiStatistic.Z else (0.0,)
    return Chart(lines, x_label="ψ", y_label=statistic.value, guides=guides, is_in_time=False)


def _counterfactual(parts: RatioParts, untreated: Rows) -> Chart:
    lines = []
    for arm in ARMS:
        rows = untreated.subset(parts.setting.in_arm(arm))
        times = np.union1d(0, rows.stop)
        lines.append(Line(arm=arm, label=arm, x=times, y=plain_curve(rows, times)))
    x_label = "Time without experimental treatment"
    return Chart(lines, x_label=x_label, y_label="Survival", in_steps=True, y_range=(0, 1.02))


def _wait(by_arm: dict[str, Floats]) -> Chart:
    lines = []
    for arm, waits in by_arm.items():
        times = np.sort(np.append(waits, waits.min()))
        label = f"{arm}: median {np.median(waits):.4g}"
        lines.append(Line(arm=arm, label=label, x=times, y=np.arange(len(times)) / len(waits)))
    return Chart(lines, "Time from progression to the switch", "Share of the switches after it", in_steps=True)


def _recensoring(parts: RatioParts) -> Chart:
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


def _weights(parts: RatioParts, weighted: ChangingWeights) -> Chart:
    rows = parts.adjusted.rows
    lines = []
    for arm in [arm for arm in ARMS if f"{arm}_mean_weight" in parts.checks]:
        own = parts.setting.in_arm(arm)[parts.adjusted.patient]
        times = np.linspace(0, rows.stop[own].max(), 100)
        at_risk = weighted.at(times, arm)
        least, median, largest = np.transpose([np.quantile(weights, [0, 0.5, 1]) for weights in at_risk])
        lines.append(Line(arm=arm, label=f"{arm}: median and range", x=times, y=median, band=(least, largest)))
    return Chart(lines, x_label="Time", y_label="Weight", is_logarithmic=True)
