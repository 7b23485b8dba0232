"""The checks of a hazard ratio, as the data of their figures."""

import functools
from collections.abc import Callable

import numpy as np

from ....arrays import Floats
from ....data.arms import ARMS
from ....options.level import critical_value
from ....survival.rows import Rows
from ....survival.tally import curves_of, plain_curve
from ...core.result import Chart, ChartLine
from .ratio_parts import ChangingWeights, PsiStatistic, RatioParts

# The statistic is drawn so far on either side of the estimates of ψ.
_PSI_REACH = 2
_PSI_POINTS = 101
_WEIGHT_POINTS = 100
_SURVIVAL_RANGE = (0, 1.02)  # This keeps a curve at 1 clear of the frame.


def charts_of(parts: RatioParts) -> dict[str, Callable[[], Chart]]:
    """Return a function that makes each of the method's charts, by name, with the most telling first."""
    charts: dict[str, Callable[[], Chart]] = {}
    if stretching := parts.stretching:
        if stretching.statistic is not None:
            charts["psi"] = functools.partial(_psi, parts, stretching.statistic)
        if stretching.untreated is not None:
            charts["counterfactual"] = functools.partial(_counterfactual, parts, stretching.untreated)
        if stretching.waits:
            charts["wait"] = functools.partial(_wait, stretching.waits)
        if stretching.recensored:
            charts["recensoring"] = functools.partial(_recensoring, parts)
    if parts.weighting:
        charts["weights"] = functools.partial(_weights, parts, parts.weighting.rows)
    return charts


def log_cumulative_hazards(parts: RatioParts) -> Chart:
    """Chart log(−log S) of the adjusted curves, which lie a constant distance apart under proportional hazards."""
    tally = parts.adjustment.tally()
    curves = curves_of(tally, np)[1:]
    lines = []
    for arm, curve, deaths, end in zip(ARMS, curves.T, tally.deaths.T, parts.adjustment.ends, strict=True):
        # The logarithm is finite only from the first death, and until the curve reaches 0.
        is_step = (deaths > 0) & (curve > 0) & (curve < 1)
        times = tally.times[is_step]
        heights = np.log(-np.log(curve[is_step]))
        if is_step.any():  # The line runs on level to the end of the arm's follow-up.
            lines.append(ChartLine(arm=arm, label=arm, x=np.append(times, end), y=np.append(heights, heights[-1])))
    return Chart(lines, x_label="Time", y_label="Log cumulative hazard", in_steps=True)


def _psi(parts: RatioParts, statistic: PsiStatistic) -> Chart:
    """Chart the statistic that is 0 at each ψ, with a test's critical values."""
    centre = np.mean([found.psi for found in parts.psi_estimates.values()])
    grid = centre + np.linspace(-_PSI_REACH, _PSI_REACH, _PSI_POINTS)
    lines = [
        ChartLine(arm=arm, label=f"{arm}: ψ = {found.psi:.3f}", x=grid, y=found.statistic(grid), root=found.psi)
        for arm, found in parts.psi_estimates.items()
    ]
    critical = critical_value(parts.setting.level)
    guides = (0.0, -critical, critical) if statistic is PsiStatistic.Z else (0.0,)
    return Chart(lines, x_label="ψ", y_label=statistic.value, guides=guides, is_in_time=False)


def _counterfactual(parts: RatioParts, untreated: Rows) -> Chart:
    """Chart the arms' curves without experimental treatment, which should agree if the effect is common."""
    lines = []
    for arm in ARMS:
        rows = untreated.subset(parts.setting.in_arm(arm))
        times = np.union1d(0, rows.stop)
        lines.append(ChartLine(arm=arm, label=arm, x=times, y=plain_curve(rows, times)))
    x_label = "Time without experimental treatment"
    return Chart(lines, x_label=x_label, y_label="Survival", in_steps=True, y_range=_SURVIVAL_RANGE)


def _wait(by_arm: dict[str, Floats]) -> Chart:
    """Chart the distribution of the wait from progression to the switch."""
    lines = []
    for arm, waits in by_arm.items():
        # The shortest wait comes twice, so that the line rises from 0.
        times = np.sort(np.append(waits, waits.min()))
        lines.append(ChartLine(arm=arm, label=arm, x=times, y=np.arange(len(times)) / len(waits)))
    x_label = "Time from progression to the switch"
    return Chart(lines, x_label=x_label, y_label="Share of the switches after it", in_steps=True)


def _recensoring(parts: RatioParts) -> Chart:
    """Chart the running count of the deaths that recensoring removes."""
    setting = parts.setting
    deaths_kept = np.bincount(parts.adjusted.patient, weights=parts.adjusted.rows.event)  # by patient
    lost = setting.event & (deaths_kept == 0)
    lines = []
    for arm in ARMS:
        in_arm = setting.in_arm(arm)
        times = np.sort(setting.time[lost & in_arm])
        # The line starts from 0 at time 0, and runs on level to the end of follow-up.
        x = np.array([0, *times, setting.time.max()])
        counts = np.append(np.arange(len(times) + 1.0), len(times))
        label = f"{arm}: {len(times)} of {setting.event[in_arm].sum()}"
        lines.append(ChartLine(arm=arm, label=label, x=x, y=counts))
    return Chart(lines, x_label="Observed time of death", y_label="Deaths lost to recensoring", in_steps=True)


def _weights(parts: RatioParts, weighted: ChangingWeights) -> Chart:
    """Chart the median and the range of the weights of those at risk, in each arm that is weighted."""
    weighted_arms = [arm for arm in ARMS if f"{arm}_mean_weight" in parts.checks]
    lines = []
    for arm in weighted_arms:
        in_arm = parts.setting.in_arm(arm)[parts.adjusted.patient]
        times = np.linspace(0, parts.adjusted.rows.stop[in_arm].max(), _WEIGHT_POINTS)
        quantiles = [np.quantile(weights, [0, 0.5, 1]) for weights in weighted.at(times, arm)]
        least, median, largest = np.transpose(quantiles)
        lines.append(ChartLine(arm=arm, label=f"{arm}: median and range", x=times, y=median, band=(least, largest)))
    return Chart(lines, x_label="Time", y_label="Weight", is_logarithmic=True)
