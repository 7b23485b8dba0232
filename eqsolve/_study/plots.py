"""Draws a study's estimates and its coverage, with a row for each analysis under its scenario's heading."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._errors import DataError, check_level
from .._types import Floats
from .measures import CRITICAL_VALUE

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The colours are Okabe and Ito's, which colour-blind readers can tell apart.
_BLUE = "#0072B2"
_SKY = "#56B4E9"
_RED = "#D55E00"
_QUANTILES = [0.05, 0.25, 0.5, 0.75, 0.95]
_WIDTH = 7.0  # inches, as are the next two
_ROW_HEIGHT = 0.26
_FRAME_HEIGHT = 1.3
_MARGIN = 0.05  # of the axis's length, on each side
_HALF_A_ROW = 0.5
_POINT: dict[str, Any] = {"fmt": "o", "color": "black", "markersize": 3.5, "elinewidth": 1, "capsize": 2}


def draw_estimates(summary: pd.DataFrame, estimates: list[pd.Series], ax: "Axes | None") -> "Axes":
    """Draw the spread of each row's `estimates`, their mean with its Monte Carlo interval, and the truth."""
    if summary["mean"].isna().all():
        raise DataError("The study has no estimates to draw. Let an analysis return `estimate`.")
    ax, heights = _rows(summary, ax)
    lowest, low, median, high, highest = np.array([own.quantile(_QUANTILES) for own in estimates]).T
    means = summary["mean"].to_numpy(float)
    errors = CRITICAL_VALUE * np.array([own.sem() for own in estimates])
    truths = summary["truth"].to_numpy(float)
    ax.hlines(heights, lowest, highest, _SKY, linewidth=2, label="Middle 90%")
    ax.hlines(heights, low, high, _SKY, linewidth=9, label="Middle half")
    ax.plot(median, heights, "|", color=_BLUE, markersize=9, markeredgewidth=2, label="Median")
    if np.isfinite(truths).any():
        ax.vlines(truths, heights - _HALF_A_ROW, heights + _HALF_A_ROW, _RED, linewidth=1.2, label="Truth")
    ax.errorbar(means, heights, xerr=errors, label="Mean, with its 95% Monte Carlo interval", **_POINT)
    # The means do not set the scale, since one remote root would leave nothing else to be seen.
    left, right = _limits(np.concatenate([lowest, highest, truths]))
    ax.set_xlim(left, right)
    for is_beyond, edge, marker in [(means < left, left, "<"), (means > right, right, ">")]:
        if is_beyond.any():
            edges = np.full(is_beyond.sum(), edge)
            ax.plot(edges, heights[is_beyond], marker, color="black", clip_on=False, label="Mean, off the scale")
    ax.set_xlabel("Estimate")
    return _with_legend(ax)


def draw_coverage(summary: pd.DataFrame, level: float, ax: "Axes | None") -> "Axes":
    """Draw each row's coverage in percent, with its Monte Carlo interval."""
    check_level(level)
    if summary["coverage"].isna().all():
        raise DataError("The study has no coverage to draw. Give it a truth, and let an analysis return an interval.")
    ax, heights = _rows(summary, ax)
    coverage = 100 * summary["coverage"].to_numpy(float)
    errors = 100 * CRITICAL_VALUE * summary["coverage_mcse"].to_numpy(float)
    within_bounds = [np.minimum(errors, coverage), np.minimum(errors, 100 - coverage)]
    ax.axvline(100 * level, color=_RED, linewidth=1.2, label="Nominal")
    ax.errorbar(coverage, heights, xerr=within_bounds, label="Coverage, with its 95% Monte Carlo interval", **_POINT)
    ax.set_xlabel("Coverage, %")
    return _with_legend(ax)


def _rows(summary: pd.DataFrame, ax: "Axes | None") -> tuple["Axes", Floats]:
    """Return the given axes or new ones with their rows labelled, and the height of each row of the summary."""
    labels: list[str] = []
    heights: list[int] = []
    previous: list[object] = []
    for *scenario, analysis in summary.index.to_frame().to_numpy(object):
        if scenario != previous:
            labels.append(str(scenario[0]))
        heights.append(len(labels))
        labels.append(str(analysis))
        previous = scenario
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=(_WIDTH, _FRAME_HEIGHT + _ROW_HEIGHT * len(labels)), layout="constrained")[1]
    ax.set_yticks(range(len(labels)), labels, parse_math=False, usetex=False)
    for height, text in enumerate(ax.get_yticklabels()):
        text.set_fontweight("normal" if height in heights else "bold")
    ax.set_ylim(len(labels) - _HALF_A_ROW, -_HALF_A_ROW)
    ax.tick_params(axis="y", length=0)
    ax.spines[["top", "right", "left"]].set_visible(False)
    return ax, np.array(heights, float)


def _limits(values: Floats) -> tuple[float, float]:
    finite = values[np.isfinite(values)]
    margin = _MARGIN * (np.ptp(finite) or abs(finite[0]) or 1)
    return finite.min() - margin, finite.max() + margin


def _with_legend(ax: "Axes") -> "Axes":
    """Put the legend above the axes, where it can hide nothing."""
    ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False, fontsize="small")
    return ax
