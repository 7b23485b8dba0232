"""Forest plots: the estimate of each method or subgroup, with its interval. Benefit lies on the left."""

import textwrap
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

import eqsolve as eq

from ...arrays import Floats
from ...data.trial import Trial
from ...switching.core.method import HYPOTHETICAL, LIFETIME, NAIVE, POLICY, Scale
from ...switching.core.result import Estimate, Quantity
from ...switching.core.result_table import ResultTable
from ..words.rounding import p_equals
from ..words.trial_terms import Times
from ..words.warning_ranks import failed_checks
from .sides import benefit_on_the_left, words_of_sides
from .style import BLUE, GREEN, GREY, LITERAL, RED, Properties, axes, legend, short

# The colour and the marker of each estimand.
_MARKS = {POLICY: ("black", "s"), NAIVE: (GREY, "D"), HYPOTHETICAL: (BLUE, "o"), LIFETIME: (BLUE, "o")}
_ALL_PATIENTS = (BLUE, "D")
_FAILED = (RED, "X")
_LARGEST_LOG = 200.0  # that an axis reaches
_ESTIMATE, _LOWER, _UPPER = range(3)
# A longer label goes on in further lines, so that it leaves the intervals their space.
_LETTERS_TO_A_LINE = 34
_LETTERS_ON_THE_FIRST_PAGE = 44  # where a primary hazard ratio's plot has the whole width
_MOST_LINES = 3
# Heights are in inches, for type of 9 points.
_MARGINS_HEIGHT = 0.7
_LINE_HEIGHT = 0.125
_SUBGROUP_LINE_HEIGHT = 0.16


class _ForestRow(NamedTuple):
    """One method, subgroup or heading in a forest plot."""

    label: str
    values: Floats | None = None  # (3,): the estimate and the ends of its interval; logarithms for a ratio
    mark: tuple[str, str] = _MARKS[HYPOTHETICAL]  # its colour and marker
    failed: bool = False  # whether the method's own checks did
    stands_out: bool = False
    remark: str = ""  # to the right of the plot
    letters: int = _LETTERS_TO_A_LINE

    @property
    def lines(self) -> list[str]:
        lines = textwrap.wrap(self.label, self.letters, max_lines=_MOST_LINES, placeholder="…") or [""]
        return [*lines[:-1], f"{lines[-1]} ×"] if self.failed else lines


def survival_ratios(table: ResultTable, ax: Axes | None, primary: str | None = None) -> Axes:
    """Plot each method's survival ratio, or the time ratios if there is none. The `primary` method comes first."""
    quantity = _quantity_drawn(table)
    rows = _rows_of_ratios(table, primary)
    ax = axes(ax)
    _draw(ax, list(rows.values()), is_ratio=True)
    if quantity is Quantity.SURVIVAL_RATIO and table.trial.true_beta is not None:
        _mark_truth(ax, np.exp(table.trial.true_beta * table.horizon))
    _finish_ratios(ax, table.trial, quantity, table.horizon)
    return _with_legend(ax)


def betas(table: ResultTable, ax: Axes | None) -> Axes:
    """Plot the β of each method that has one, per unit of time as it is shown."""
    times = Times.of(table.trial)
    parameters = {name: one.parameter for name, one in table.estimates(Quantity.SURVIVAL_RATIO).items()}
    values = {name: times.length * np.array([one.value, *one.ci]) for name, one in parameters.items() if one}
    rows = _rows(table, values, primary=None)
    ax = axes(ax)
    _draw(ax, list(rows.values()), is_ratio=False)
    if table.trial.true_beta is not None:
        _mark_truth(ax, times.length * table.trial.true_beta)
    ax.set_xlabel(f"β, {times.per(1)}", **LITERAL)
    benefit_on_the_left(ax, table.trial, more_is_better=True)
    return _with_legend(ax)


def hazard_ratios(table: ResultTable, ax: Axes | None, primary: str | None = None, rings: bool = True) -> Axes:
    """Plot each method's hazard ratio, the `primary` one first. `rings` mark the values without recensoring."""
    rows = _rows_of_ratios(table, primary)
    ax = axes(ax)
    places = _draw(ax, list(rows.values()), is_ratio=True)
    not_recensored = np.array([table.rows[name].cells["hr_without_recensoring"] for name in rows])
    has_ring = ~np.isnan(not_recensored)
    if rings and has_ring.any():
        ring: Properties = {"color": GREY, "fillstyle": "none", "markersize": 7}
        ax.plot(not_recensored[has_ring], places[has_ring], "o", label="Not recensored", **ring)
    _finish_ratios(ax, table.trial, Quantity.HAZARD_RATIO)
    return _with_legend(ax)


def subgroups(
    frame: pd.DataFrame,
    ax: Axes | None,
    *,
    trial: Trial,
    overall: Estimate,
    label: Callable[[str], str],
    time: float | None = None,
    overall_failed: bool = False,
) -> Axes:
    """Plot the frame of `models.subgroups` below the `overall` estimate. `time` is that of any survival ratios."""
    quantity = Quantity.HAZARD_RATIO if "hr" in frame else Quantity.SURVIVAL_RATIO
    if overall.quantity is not quantity:
        raise eq.DataError(f"The subgroups' {quantity.value}s cannot share an axis with a {overall.quantity.value}.")
    everyone = _ForestRow(
        "All patients", _logs(overall.ratio, *overall.ci), _ALL_PATIENTS, overall_failed, stands_out=True
    )
    rows = [everyone, *_rows_of_subgroups(frame, label)]
    ax = axes(ax)
    _draw(ax, rows, is_ratio=True)
    ax.axvline(overall.ratio, color=BLUE, linestyle=":", linewidth=0.8)
    if frame["interaction_p"].notna().any():
        ax.annotate("Interaction", (1, 1), (4, 2), "axes fraction", "offset points", fontsize="small")
    _finish_ratios(ax, trial, quantity, time)
    return ax


def height(table: ResultTable) -> float:
    """Return the height in inches of the plot of a table's hazard ratios, survival ratios or time ratios."""
    rows = list(_rows_of_ratios(table, primary=None).values()) if table.estimates() else []
    return _height(rows, table.trial, _LINE_HEIGHT)


def subgroups_height(frame: pd.DataFrame, *, trial: Trial, label: Callable[[str], str]) -> float:
    """Return the height in inches of the plot of `subgroups`."""
    return _height([_ForestRow("All patients"), *_rows_of_subgroups(frame, label)], trial, _SUBGROUP_LINE_HEIGHT)


def _height(rows: list[_ForestRow], trial: Trial, line_height: float) -> float:
    lines_of_sides = max(len(words.splitlines()) for words in words_of_sides(trial))
    return _MARGINS_HEIGHT + _LINE_HEIGHT * lines_of_sides + line_height * sum(len(row.lines) for row in rows)


def _quantity_drawn(table: ResultTable) -> Quantity:
    """Return the one kind of ratio on a table's axis. Time ratios are drawn only where there is no other."""
    kinds = (Quantity.HAZARD_RATIO, Quantity.SURVIVAL_RATIO)
    return next((kind for kind in kinds if table.estimates(kind)), Quantity.TIME_RATIO)


def _logs(ratio: float, lower: float, upper: float) -> Floats:
    """Return the log of a ratio and its ends. An estimate that has overflowed stays finite, beyond any axis."""
    with np.errstate(divide="ignore"):
        return np.array([np.log(ratio).clip(-2 * _LARGEST_LOG, 2 * _LARGEST_LOG), np.log(lower), np.log(upper)])


def _rows_of_ratios(table: ResultTable, primary: str | None) -> dict[str, _ForestRow]:
    estimates = table.estimates(_quantity_drawn(table))
    return _rows(table, {name: _logs(one.ratio, *one.ci) for name, one in estimates.items()}, primary)


def _rows(table: ResultTable, values: dict[str, Floats], primary: str | None) -> dict[str, _ForestRow]:
    """Return the rows by method, from the top down."""
    if not values:
        raise eq.DataError("No method gave an estimate, so there is nothing to plot.")
    says_naive = _quantity_drawn(table) is not Quantity.HAZARD_RATIO
    rows = {}
    is_wide = table.scale is Scale.HAZARD_RATIO and table.primary is not None
    in_order = [row.method for row in table.in_order_of_reading() if row.method in values]
    for name in sorted(in_order, key=lambda name: name != primary):
        about = table.rows[name].about
        rows[name] = _ForestRow(
            label=f"{about.title} (naive)" if says_naive and about.estimand == NAIVE else about.title,
            values=values[name],
            mark=_MARKS[about.estimand],
            failed=failed_checks(table.rows[name], table.warnings),
            stands_out=name == primary,
            letters=_LETTERS_ON_THE_FIRST_PAGE if is_wide else _LETTERS_TO_A_LINE,
        )
    return rows


def _rows_of_subgroups(frame: pd.DataFrame, label: Callable[[str], str]) -> list[_ForestRow]:
    """Return a heading for each column, followed by a row for each of its levels."""
    columns = ["hr" if "hr" in frame else "survival_ratio", "lower", "upper"]
    rows = []
    for column, levels in frame.groupby(level="column", sort=False):
        p_values = levels["interaction_p"].dropna()
        remark = p_equals(p_values.iloc[0]) if len(p_values) else ""
        rows.append(_ForestRow(label(column), stands_out=True, remark=remark))
        for (_, level), one in levels.iterrows():
            name = f"{short(str(level))} (n = {one['patients']:,.0f})"
            has_result = one["status"] == "ok"
            failed = bool(one.get("checks_failed", False))
            rows.append(_ForestRow(name, _logs(*one[columns]), failed=failed) if has_result else _ForestRow(name))
    return rows


def _mark_truth(ax: Axes, value: float) -> None:
    """Rule a line at a simulated trial's true value."""
    ax.plot([value] * 2, ax.get_ylim(), color=GREEN, linestyle="--", linewidth=1, label="True value")


def _finish_ratios(ax: Axes, trial: Trial, quantity: Quantity, time: float | None = None) -> None:
    """Name the ratio and the sides of its axis."""
    at = f" at {Times.of(trial).at(time)}" if time is not None and quantity is Quantity.SURVIVAL_RATIO else ""
    ax.set_xlabel(quantity.value.capitalize() + at, **LITERAL)
    benefit_on_the_left(ax, trial, more_is_better=quantity is not Quantity.HAZARD_RATIO)


def _draw(ax: Axes, rows: list[_ForestRow], is_ratio: bool) -> Floats:
    """Draw the rows from the top down, and return their places. Each is as high as its label has lines."""
    limits = _limits(np.array([row.values for row in rows if row.values is not None]))
    heights = np.array([len(row.lines) for row in rows])
    places: Floats = np.cumsum(heights) - (heights + 1) / 2
    if is_ratio:
        ax.set_xscale("log")
    else:
        ax.ticklabel_format(axis="x", scilimits=(-2, 3))
    for row, place in zip(rows, places, strict=True):
        if row.values is not None:
            _draw_interval(ax, row, place, limits)
        elif not row.stands_out:
            _write_in_row(ax, "no result", 0, place, color=GREY)
        if row.remark:
            _write_in_row(ax, row.remark, 1, place)
    if any(row.failed for row in rows):
        # This is not in the legend, where its mark would pass for one more row.
        key: Properties = {"ha": "right", "color": RED, "fontsize": "small"}
        ax.annotate("× marks failed checks", (0, 1), (-4, 2), "axes fraction", "offset points", **key)
    ax.set_yticks(places, ["\n".join(row.lines) for row in rows], fontsize="small", linespacing=1, **LITERAL)
    for row, text in zip(rows, ax.get_yticklabels(), strict=True):
        text.set_fontweight("bold" if row.stands_out else "normal")
    ax.tick_params(axis="y", length=0)
    ax.set_ylim(heights.sum() - 0.5, -0.5)
    return places


def _draw_interval(ax: Axes, row: _ForestRow, place: float, limits: tuple[float, float]) -> None:
    """Draw an estimate with its interval. An arrow stands for an end that is cut off."""
    assert row.values is not None
    low, high = limits
    on_axis: Callable[[ArrayLike], Floats] = np.exp if ax.get_xscale() == "log" else np.asarray
    colour, marker = _FAILED if row.failed else row.mark
    estimate, lower, upper = on_axis(row.values.clip(low, high))
    if row.stands_out:
        half = len(row.lines) / 2
        ax.axhspan(place - half, place + half, color=colour, alpha=0.12, linewidth=0)
    width = 2.0 if row.stands_out else 1.3
    ax.plot([lower, upper], [place, place], color=colour, linestyle=":" if row.failed else "-", linewidth=width)
    if low <= row.values[_ESTIMATE] <= high:
        ax.plot(estimate, place, marker, color=colour, markersize=6.5 if row.stands_out else 5.5)
    if row.values[_LOWER] < low:
        ax.plot(lower, place, "<", color=colour, markersize=4)
    if row.values[_UPPER] > high:
        ax.plot(upper, place, ">", color=colour, markersize=4)


def _write_in_row(ax: Axes, text: str, share: float, place: float, color: str = "black") -> None:
    """Write some words from a share of the axes' width on."""
    style: Properties = {"va": "center", "fontsize": "small", "color": color}
    ax.annotate(text, (share, place), (4, 0), ax.get_yaxis_transform(), "offset points", **style)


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
