"""The report's figures, as addresses that hold their own data."""

import base64
import functools
import itertools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import matplotlib
from matplotlib.axes import Axes

import eqsolve as eq

from ...data.arms import ARMS
from ...dossier.dossier import Dossier
from ...dossier.page import Page
from ...messages import message_of
from ..words import summary
from . import assumption_plots, chart_plots, curve_plots, forest_plots, overview_plots, tail_plots
from .svg import svg_of

# Two fit across a page, and one is still legible on a telephone.
_WIDTH = 4.3
_PANEL_HEIGHT = 2.4
_STYLE: Any = {"text.usetex": False, "svg.hashsalt": "eqsolve", "svg.fonttype": "none", "font.size": 9}
_NOT_RUN = "Its method was not run, or has no result."


class Drawing(NamedTuple):
    plot: Callable[[Any, Axes], object]
    data: Any  # None if there is none
    height: float = 2.9


def figures_of(dossier: Dossier, page: Page) -> dict[str, dict[str, str]]:
    """Each figure's `source`, or the `reason` why there is none."""
    figures = {}
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # the browser draws the text, with its own fonts
        for name, drawing in _drawings(dossier, page).items():
            figures[name] = {"reason": page.missing.get(name, _NOT_RUN)} if drawing.data is None else _drawn(drawing)
    return figures


def _drawings(dossier: Dossier, page: Page) -> dict[str, Drawing]:
    headline, table = dossier.in_full, dossier.in_full.table
    follow_up, level = table.follow_up, table.level

    def of_page(name: str, plot: Callable[..., object], height: float = 2.9, **more: Any) -> dict[str, Drawing]:
        return {name: Drawing(functools.partial(plot, **more), page.figures.get(name), height)}

    of_panels: dict[str, Any] = {"observed": page.observed, "headline": headline}
    drawings = {
        "forest": Drawing(forest_plots.survival_ratios, headline.supported, _forest_height(len(table.rows))),
        "pathways": Drawing(curve_plots.pathways, table.trial, 4.4),
        **of_page("without_switching", overview_plots.without_switching, _PANEL_HEIGHT, **of_panels),
        **of_page("as_randomised", overview_plots.as_randomised, _PANEL_HEIGHT, **of_panels),
        **of_page("by_the_paper", overview_plots.without_switching, **of_panels),
        **of_page("by_method", curve_plots.survival_by_method, 4.6, observed=page.observed, follow_up=follow_up),
        **of_page("extrapolation", curve_plots.extrapolation, follow_up=follow_up),
        **of_page("balance", curve_plots.arm_balance, follow_up=follow_up),
        **of_page("p_values", curve_plots.p_value_function, follow_up=follow_up, level=level),
        **of_page("varying", curve_plots.cumulative_effect, follow_up=follow_up, level=level),
        **of_page("subgroups", assumption_plots.subgroups, follow_up=follow_up),
    }
    for name in table.rows:
        drawings |= of_page(name, curve_plots.weights, 2.4, follow_up=follow_up)
    if not isinstance(page.recursion, str):
        plot = functools.partial(curve_plots.cumulative_effect, follow_up=page.recursion.follow_up, level=level)
        drawings["recursion"] = Drawing(plot, page.recursion.curve)
    if ratios := dossier.ratios:
        drawings["ratio_forest"] = Drawing(forest_plots.hazard_ratios, ratios, _forest_height(len(ratios.rows)))
    for method, review in dossier.reviews.items():
        plot = functools.partial(overview_plots.adjusted, observed=page.observed, trial=table.trial)
        drawings[f"ratio_{method}_curves"] = Drawing(plot, review.curves)
        plot = functools.partial(chart_plots.draw, unit=table.trial.time_unit)
        drawings |= {f"ratio_{method}_{name}": Drawing(plot, chart, 2.4) for name, chart in review.charts.items()}
    if tails := dossier.extrapolations:
        for one, kind, arm in itertools.product(tails.found, tail_plots.KINDS, ARMS):
            plot = functools.partial(tail_plots.parametric_fits, trial=tails.trial, time=tails.time, arm=arm, kind=kind)
            drawings[f"tails_{one.method}_{kind}_{arm}"] = Drawing(plot, one, 2.5)
    for _, sweep, leads in summary.sweeps(headline):
        for name in sweep.assumed if leads else ():
            drawings[f"{sweep.method}_{name}"] = Drawing(
                functools.partial(assumption_plots.sensitivity, assumption=name), sweep
            )
    return drawings


def _forest_height(rows: int) -> float:
    return 0.7 + 0.125 * rows


def _drawn(drawing: Drawing) -> dict[str, str]:
    try:
        image = svg_of(functools.partial(drawing.plot, drawing.data), (_WIDTH, drawing.height))
    except eq.EqsolveError as error:
        return {"reason": message_of(error)}
    return {"source": "data:image/svg+xml;base64," + base64.b64encode(image.encode()).decode()}
