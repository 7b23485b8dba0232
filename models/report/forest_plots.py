"""Forest plots: each method's estimate with its interval."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes

import eqsolve as eq

from ..messages import choose
from ..switching.analysis import Analysis
from ..switching.comparison import Comparison
from ..switching.method import HYPOTHETICAL, LIFETIME, NAIVE, POLICY
from .ranking import failed_checks
from .style import BLUE, GREEN, GREY, LITERAL, RED, axes, legend, log_ticks
from .wording import Times

if TYPE_CHECKING:
    from ..switching.ratios.table import HazardRatios

_MARKS = {POLICY: ("black", "s"), NAIVE: (GREY, "D"), HYPOTHETICAL: (BLUE, "o"), LIFETIME: (BLUE, "o")}
_SUFFIXES = {NAIVE: " (naive)", LIFETIME: " (time ratio)"}
_LARGEST_LOG = 200.0


class Entry(NamedTuple):
    label: str
    values: Any  # the estimate and the ends of its interval; logarithms for a ratio
    estimand: str
    failed: bool


def forest(comparison: Comparison, ax: Axes | None = None, *, scale: str = "ratio") -> Axes:
    """Each method's survival ratio on a log scale, or with `scale="beta"` its β, with the 95% interval.

    A cross and a dotted line mark a method whose own checks failed, and an arrow an end that is cut off.
    """
    choose("scale", scale, ["ratio", "beta"])
    is_ratio, entries = scale == "ratio", []
    for row in comparison.record.rows.values():
        if isinstance(fit := row.fit, Analysis):
            values = np.multiply([fit.beta, *fit.ci], comparison.horizon if is_ratio else 1.0)
        elif fit and is_ratio:
            values = -np.array([fit.psi, *fit.ci[::-1]])
        else:
            continue
        estimand = row.about.estimand
        label = row.method + _SUFFIXES.get(estimand, "")
        entries.append(Entry(label, values, estimand, failed_checks(row, comparison.warnings)))
    if not entries:
        raise eq.DataError("No method gave an estimate, so there is nothing to plot.")
    ax, times = _draw(axes(ax), entries, is_ratio), Times(comparison.trial.time_unit)
    if (truth := comparison.trial.true_beta) is not None:
        true_value = np.exp(truth * comparison.horizon) if is_ratio else truth
        rows = sum(entry.estimand != LIFETIME for entry in entries)
        ax.plot([true_value] * 2, [-0.5, rows - 0.5], color=GREEN, linestyle="--", linewidth=1, label="True value")
    ax.set_xlabel(f"Survival ratio at {times.at(comparison.horizon)}" if is_ratio else f"β, {times.per(1)}", **LITERAL)
    return _with_legend(ax)


def hazard_ratios(table: "HazardRatios", ax: Axes | None = None) -> Axes:
    """Each method's hazard ratio with its 95% interval, marked as in `forest`. A ring is without recensoring."""
    rows = [row for row in table.record.rows.values() if row.fit]
    if not rows:
        raise eq.DataError("No method gave a hazard ratio, so there is nothing to plot.")
    entries = []
    for row in rows:
        estimand = row.about.estimand
        with np.errstate(divide="ignore"):
            values = np.log([row.fit.hr, *row.fit.ci])
        entries.append(Entry(row.method, values, estimand, failed_checks(row, table.warnings)))
    ax = _draw(axes(ax), entries, is_ratio=True)
    plain = {k: row.fit.without_recensoring.hr for k, row in enumerate(rows) if row.fit.without_recensoring}
    if plain:
        style: dict[str, Any] = {"color": GREY, "fillstyle": "none", "markersize": 7}
        ax.plot(list(plain.values()), list(plain), "o", label="Not recensored", **style)
    ax.set_xlabel("Hazard ratio")
    return _with_legend(ax)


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
    ax.set_yticks(range(len(entries)), [f"{entry.label} ×" if entry.failed else entry.label for entry in entries])
    ax.tick_params(axis="y", length=0)
    ax.set_ylim(len(entries) - 0.5, -0.5)
    if is_ratio:
        ax.set_xscale("log")
        log_ticks(ax.xaxis, place(low), place(high))
    else:
        ax.ticklabel_format(axis="x", scilimits=(-2, 3))
    return ax


def _limits(values: Any) -> tuple[float, float]:
    """They take in no effect. One very wide interval must not squeeze the others into a point."""
    finite = values[np.isfinite(values)]
    widths = np.diff(values[np.isfinite(values).all(axis=1), 1:])
    reach = 2 * np.median(widths) if len(widths) else 2 * np.abs(finite).max()
    centre = np.median(values[:, 0])
    low = centre - reach if np.isneginf(values).any() else max(finite.min(), centre - reach)
    high = centre + reach if np.isposinf(values).any() else min(finite.max(), centre + reach)
    return max(min(low, 0.0), -_LARGEST_LOG), min(max(high, 0.0), _LARGEST_LOG)


def _with_legend(ax: Axes) -> Axes:
    if not ax.get_legend_handles_labels()[0]:
        return ax
    return legend(ax, loc="lower right", bbox_to_anchor=(1, 0.98), borderpad=0, handlelength=1.5)
