"""Forest plots: each method's estimate with its interval."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

import eqsolve as eq

from ...arrays import Floats
from ...switching.core.method import HYPOTHETICAL, LIFETIME, NAIVE, POLICY
from ...switching.core.result import Quantity
from ...switching.core.result_table import ResultTable
from ..words.trial_terms import Times
from ..words.warning_ranks import failed_checks
from .style import BLUE, GREEN, GREY, LITERAL, RED, Properties, axes, legend, log_ticks

# The colour and the marker of each estimand.
_MARKS = {POLICY: ("black", "s"), NAIVE: (GREY, "D"), HYPOTHETICAL: (BLUE, "o"), LIFETIME: (BLUE, "o")}
_SUFFIXES = {NAIVE: " (naive)", LIFETIME: " (time ratio)"}
_LARGEST_LOG = 200.0  # that an axis reaches
_ESTIMATE, _LOWER, _UPPER = range(3)


class _ForestRow(NamedTuple):
    """One method in a forest plot."""

    label: str
    values: Floats  # (3,): the estimate and the ends of its interval; logarithms for a ratio
    estimand: str
    failed: bool  # whether the method's own checks did


def survival_ratios(table: ResultTable, ax: Axes | None) -> Axes:
    """Plot each method's survival ratio, and any time ratio among them."""
    ax = _draw(axes(ax), _rows(table, _log_ratios(table), _SUFFIXES), is_ratio=True)
    if table.trial.true_beta is not None:
        _mark_truth(ax, table, np.exp(table.trial.true_beta * table.horizon))
    ax.set_xlabel(f"Survival ratio at {Times.of(table.trial).at(table.horizon)}", **LITERAL)
    return _with_legend(ax)


def betas(table: ResultTable, ax: Axes | None) -> Axes:
    """Plot the β of each method that has one."""
    parameters = {name: one.parameter for name, one in table.estimates(Quantity.SURVIVAL_RATIO).items()}
    values = {name: np.array([one.value, *one.ci]) for name, one in parameters.items() if one}
    ax = _draw(axes(ax), _rows(table, values, _SUFFIXES), is_ratio=False)
    if table.trial.true_beta is not None:
        _mark_truth(ax, table, table.trial.true_beta)
    ax.set_xlabel(f"β, {Times.of(table.trial).per(1)}", **LITERAL)
    return _with_legend(ax)


def hazard_ratios(table: ResultTable, ax: Axes | None) -> Axes:
    """Plot each method's hazard ratio, with a ring for its value without recensoring."""
    ax = _draw(axes(ax), _rows(table, _log_ratios(table), suffixes={}), is_ratio=True)
    not_recensored = np.array([table.rows[name].cells["hr_without_recensoring"] for name in table.estimates()])
    rows = np.flatnonzero(~np.isnan(not_recensored))
    if len(rows):
        ring: Properties = {"color": GREY, "fillstyle": "none", "markersize": 7}
        ax.plot(not_recensored[rows], rows, "o", label="Not recensored", **ring)
    ax.set_xlabel("Hazard ratio")
    return _with_legend(ax)


def _log_ratios(table: ResultTable) -> dict[str, Floats]:
    """Return the log of each ratio and its ends. An estimate that has overflowed stays finite, beyond any axis."""
    with np.errstate(divide="ignore"):
        return {
            name: np.array([np.log(one.ratio).clip(-2 * _LARGEST_LOG, 2 * _LARGEST_LOG), *np.log(one.ci)])
            for name, one in table.estimates().items()
        }


def _rows(table: ResultTable, values: dict[str, Floats], suffixes: dict[str, str]) -> list[_ForestRow]:
    if not values:
        raise eq.DataError("No method gave an estimate, so there is nothing to plot.")
    rows = [table.rows[name] for name in values]
    return [
        _ForestRow(
            label=row.about.title + suffixes.get(row.about.estimand, ""),
            values=values[row.method],
            estimand=row.about.estimand,
            failed=failed_checks(row, table.warnings),
        )
        for row in rows
    ]


def _mark_truth(ax: Axes, table: ResultTable, value: float) -> None:
    """Rule a line at a simulated trial's true value, through the rows of the survival ratios alone."""
    rows = len(table.estimates(Quantity.SURVIVAL_RATIO))
    ax.plot([value] * 2, [-0.5, rows - 0.5], color=GREEN, linestyle="--", linewidth=1, label="True value")


def _draw(ax: Axes, rows: list[_ForestRow], is_ratio: bool) -> Axes:
    """Draw the rows from the top down. An arrow stands for an end that is cut off."""
    low, high = _limits(np.array([row.values for row in rows]))
    on_axis: Callable[[ArrayLike], Floats] = np.exp if is_ratio else np.asarray
    for k, row in enumerate(rows):
        colour, marker = (RED, "X") if row.failed else _MARKS[row.estimand]
        estimate, lower, upper = on_axis(row.values.clip(low, high))
        ax.plot([lower, upper], [k, k], color=colour, linestyle=":" if row.failed else "-", linewidth=1.3)
        if low <= row.values[_ESTIMATE] <= high:
            ax.plot(estimate, k, marker, color=colour, markersize=5.5)
        if row.values[_LOWER] < low:
            ax.plot(lower, k, "<", color=colour, markersize=4)
        if row.values[_UPPER] > high:
            ax.plot(upper, k, ">", color=colour, markersize=4)
    if any(row.failed for row in rows):
        # This is not in the legend, where its mark would pass for one more row.
        ax.annotate("× own checks failed", (0, 1), (-4, 2), "axes fraction", "offset points", ha="right", color=RED)
    ax.axvline(1.0 if is_ratio else 0.0, color="black", linewidth=0.8)
    labels = [f"{row.label} ×" if row.failed else row.label for row in rows]
    ax.set_yticks(range(len(rows)), labels, fontsize="small")
    ax.tick_params(axis="y", length=0)
    ax.set_ylim(len(rows) - 0.5, -0.5)
    if is_ratio:
        ax.set_xscale("log")
        log_ticks(ax.xaxis, np.exp(low), np.exp(high))
    else:
        ax.ticklabel_format(axis="x", scilimits=(-2, 3))
    return ax


def _limits(values: Floats) -> tuple[float, float]:
    """Return the range to draw, which includes the value for no effect.

    One very wide interval must not squeeze the others into a point. So the range ends two typical widths from the
    median estimate, or sooner if every interval does.
    """
    finite = values[np.isfinite(values)]
    bounded = values[np.isfinite(values).all(axis=1)]
    widths = bounded[:, _UPPER] - bounded[:, _LOWER]
    reach = 2 * np.median(widths) if len(widths) else 2 * np.abs(finite).max()
    centre = np.median(values[:, _ESTIMATE])
    low = centre - reach if np.isneginf(values).any() else max(finite.min(), centre - reach)
    high = centre + reach if np.isposinf(values).any() else min(finite.max(), centre + reach)
    return float(np.clip(low, -_LARGEST_LOG, 0.0)), float(np.clip(high, 0.0, _LARGEST_LOG))


def _with_legend(ax: Axes) -> Axes:
    """Add a legend above the rows, if anything has a label."""
    handles, _ = ax.get_legend_handles_labels()
    if not handles:
        return ax
    return legend(ax, loc="lower right", bbox_to_anchor=(1, 0.98), borderpad=0, handlelength=1.5)
