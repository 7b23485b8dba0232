"""Forest plots: each method's estimate with its interval."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes

import eqsolve as eq

from ...arrays import Floats
from ...switching.core.method import HYPOTHETICAL, LIFETIME, NAIVE, POLICY
from ...switching.core.result import Quantity
from ...switching.core.result_table import ResultTable
from ..words.ranking import failed_checks
from ..words.wording import Times
from .style import BLUE, GREEN, GREY, LITERAL, RED, axes, legend, log_ticks

_MARKS = {POLICY: ("black", "s"), NAIVE: (GREY, "D"), HYPOTHETICAL: (BLUE, "o"), LIFETIME: (BLUE, "o")}
_SUFFIXES = {NAIVE: " (naive)", LIFETIME: " (time ratio)"}
_LARGEST_LOG = 200.0


class Entry(NamedTuple):
    label: str
    values: Floats  # the estimate and the ends of its interval; logarithms for a ratio
    estimand: str
    failed: bool


def survival_ratios(table: ResultTable, ax: Axes | None) -> Axes:
    """With any time ratio among them."""
    ax = _draw(axes(ax), _entries(table, _log_ratios(table), _SUFFIXES), is_ratio=True)
    if table.trial.true_beta is not None:
        _mark_truth(ax, table, np.exp(table.trial.true_beta * table.horizon))
    ax.set_xlabel(f"Survival ratio at {Times(table.trial.time_unit).at(table.horizon)}", **LITERAL)
    return _with_legend(ax)


def betas(table: ResultTable, ax: Axes | None) -> Axes:
    parameters = {name: one.parameter for name, one in table.estimates(Quantity.SURVIVAL_RATIO).items()}
    values = {name: np.array([one.value, *one.ci]) for name, one in parameters.items() if one}
    ax = _draw(axes(ax), _entries(table, values, _SUFFIXES), is_ratio=False)
    if table.trial.true_beta is not None:
        _mark_truth(ax, table, table.trial.true_beta)
    ax.set_xlabel(f"β, {Times(table.trial.time_unit).per(1)}", **LITERAL)
    return _with_legend(ax)


def hazard_ratios(table: ResultTable, ax: Axes | None) -> Axes:
    ax = _draw(axes(ax), _entries(table, _log_ratios(table), suffixes={}), is_ratio=True)
    plain = np.array([table.rows[name].cells["hr_without_recensoring"] for name in table.estimates()])
    if len(rows := np.flatnonzero(~np.isnan(plain))):
        style: dict[str, Any] = {"color": GREY, "fillstyle": "none", "markersize": 7}
        ax.plot(plain[rows], rows, "o", label="Not recensored", **style)
    ax.set_xlabel("Hazard ratio")
    return _with_legend(ax)


def _log_ratios(table: ResultTable) -> dict[str, Floats]:
    """An estimate that has overflowed stays finite, just beyond any axis."""
    with np.errstate(divide="ignore"):
        return {
            name: np.array([np.log(one.ratio).clip(-2 * _LARGEST_LOG, 2 * _LARGEST_LOG), *np.log(one.ci)])
            for name, one in table.estimates().items()
        }


def _entries(table: ResultTable, values: dict[str, Floats], suffixes: dict[str, str]) -> list[Entry]:
    if not values:
        raise eq.DataError("No method gave an estimate, so there is nothing to plot.")
    rows = [table.rows[name] for name in values]
    return [
        Entry(
            label=row.about.title + suffixes.get(row.about.estimand, ""),
            values=values[row.method],
            estimand=row.about.estimand,
            failed=failed_checks(row, table.warnings),
        )
        for row in rows
    ]


def _mark_truth(ax: Axes, table: ResultTable, value: float) -> None:
    rows = len(table.estimates(Quantity.SURVIVAL_RATIO))
    ax.plot([value] * 2, [-0.5, rows - 0.5], color=GREEN, linestyle="--", linewidth=1, label="True value")


def _draw(ax: Axes, entries: list[Entry], is_ratio: bool) -> Axes:
    low, high = _limits(np.array([entry.values for entry in entries]))
    place: Any = np.exp if is_ratio else np.asarray
    for k, (_, values, estimand, failed) in enumerate(entries):
        colour, marker = (RED, "X") if failed else _MARKS[estimand]
        shown = place(values.clip(low, high))
        ax.plot(shown[1:], [k, k], color=colour, linestyle=":" if failed else "-", linewidth=1.3)
        marks = [(0, marker, low <= values[0] <= high), (1, "<", values[1] < low), (2, ">", values[2] > high)]
        for position, mark, is_drawn in marks:
            if is_drawn:
                ax.plot(shown[position], k, mark, color=colour, markersize=4 if position else 5.5)
    if any(entry.failed for entry in entries):
        # Not in the legend, where its mark would pass for one more row.
        ax.annotate("× own checks failed", (0, 1), (-4, 2), "axes fraction", "offset points", ha="right", color=RED)
    ax.axvline(place(0.0), color="black", linewidth=0.8)
    ax.set_yticks(
        range(len(entries)),
        [f"{entry.label} ×" if entry.failed else entry.label for entry in entries],
        fontsize="small",
    )
    ax.tick_params(axis="y", length=0)
    ax.set_ylim(len(entries) - 0.5, -0.5)
    if is_ratio:
        ax.set_xscale("log")
        log_ticks(ax.xaxis, place(low), place(high))
    else:
        ax.ticklabel_format(axis="x", scilimits=(-2, 3))
    return ax


def _limits(values: Floats) -> tuple[float, float]:
    """They take in no effect. One very wide interval must not squeeze the others into a point."""
    finite = values[np.isfinite(values)]
    widths = np.diff(values[np.isfinite(values).all(axis=1), 1:])
    reach = 2 * np.median(widths) if len(widths) else 2 * np.abs(finite).max()
    centre = np.median(values[:, 0])
    low = centre - reach if np.isneginf(values).any() else max(finite.min(), centre - reach)
    high = centre + reach if np.isposinf(values).any() else min(finite.max(), centre + reach)
    return float(np.clip(low, -_LARGEST_LOG, 0.0)), float(np.clip(high, 0.0, _LARGEST_LOG))


def _with_legend(ax: Axes) -> Axes:
    if not ax.get_legend_handles_labels()[0]:
        return ax
    return legend(ax, loc="lower right", bbox_to_anchor=(1, 0.98), borderpad=0, handlelength=1.5)
