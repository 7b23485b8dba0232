"""Which figures the report has, and each as an SVG image in an address that holds its own data."""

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
from ...dossier.extrapolation import Extrapolations
from ...dossier.headline import Headline
from ...dossier.page import Page
from ...messages import message_of
from ..words import sensitivity_section
from . import assumption_plots, at_risk_plots, curve_plots, forest_plots, tail_plots
from .svg import svg_of

# Sizes are in inches. Two figures fit across a page, and one is still legible on a telephone.
_WIDTH = 4.3
_USUAL_HEIGHT = 2.9
_PANEL_HEIGHT = 2.4
# The salt makes an image the same from one run to the next. Text stays text, for the browser to draw.
_STYLE: Any = {"text.usetex": False, "svg.hashsalt": "eqsolve", "svg.fonttype": "none", "font.size": 9}
_NOT_RUN = "Its method was not run, or has no result."


class _PlannedFigure(NamedTuple):
    """A figure of the report that is still to be drawn."""

    plot: Callable[[Any, Axes], object]  # draws the data on the axes
    data: object  # None if there is nothing to draw
    height: float = _USUAL_HEIGHT


def figures_of(dossier: Dossier, page: Page) -> dict[str, dict[str, str]]:
    """Return each figure's `source`, or the `reason` why there is none, by the name that the templates give it."""
    planned = _of_comparison(dossier.in_full, page)
    planned |= _of_hazard_ratios(dossier, page)
    planned |= _of_extrapolations(dossier.extrapolations)
    planned |= _of_sweeps(dossier.in_full)
    figures = {}
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # the browser draws the text, with its own fonts
        for name, figure in planned.items():
            figures[name] = {"reason": page.missing.get(name, _NOT_RUN)} if figure.data is None else _drawn(figure)
    return figures


def _of_comparison(headline: Headline, page: Page) -> dict[str, _PlannedFigure]:
    """Plan the figures of the answer, of the trial and of the checks."""
    table = headline.table
    follow_up = table.follow_up
    planned = {
        "forest": _PlannedFigure(forest_plots.survival_ratios, headline.supported, _forest_height(len(table.rows))),
        "pathways": _PlannedFigure(curve_plots.pathways, table.trial, height=4.4),
    }

    def plan(name: str, plot: Callable[..., object], height: float = _USUAL_HEIGHT, **keywords: object) -> None:
        """Add a figure whose data the page holds under the same name."""
        planned[name] = _PlannedFigure(functools.partial(plot, **keywords), page.figures.get(name), height)

    observed = page.observed
    plan("without_switching", at_risk_plots.without_switching, _PANEL_HEIGHT, observed=observed, headline=headline)
    plan("as_randomised", at_risk_plots.as_randomised, _PANEL_HEIGHT, observed=observed, headline=headline)
    plan("by_the_paper", at_risk_plots.without_switching, observed=observed, headline=headline)
    plan("by_method", curve_plots.survival_by_method, height=4.6, observed=observed, follow_up=follow_up)
    plan("extrapolation", curve_plots.extrapolation, follow_up=follow_up)
    plan("balance", curve_plots.arm_balance, follow_up=follow_up)
    plan("p_values", curve_plots.p_value_function, follow_up=follow_up, level=table.level)
    plan("varying", curve_plots.cumulative_effect, follow_up=follow_up, level=table.level)
    plan("subgroups", assumption_plots.subgroups, follow_up=follow_up)
    for method in table.rows:
        plan(method, curve_plots.weights, _PANEL_HEIGHT, follow_up=follow_up)
    if not isinstance(page.recursion, str):
        plot = functools.partial(curve_plots.cumulative_effect, follow_up=page.recursion.follow_up, level=table.level)
        planned["recursion"] = _PlannedFigure(plot, page.recursion.curve)
    return planned


def _of_hazard_ratios(dossier: Dossier, page: Page) -> dict[str, _PlannedFigure]:
    """Plan their forest plot, and each method's adjusted curves and checks."""
    trial = dossier.in_full.table.trial
    planned = {}
    if ratios := dossier.ratios:
        planned["ratio_forest"] = _PlannedFigure(forest_plots.hazard_ratios, ratios, _forest_height(len(ratios.rows)))
    plot_curves = functools.partial(at_risk_plots.adjusted, observed=page.observed, trial=trial)
    plot_check = functools.partial(assumption_plots.own_check, unit=trial.time_unit)
    for method, review in dossier.reviews.items():
        planned[f"ratio_{method}_curves"] = _PlannedFigure(plot_curves, review.curves)
        for name, chart in review.charts.items():
            planned[f"ratio_{method}_{name}"] = _PlannedFigure(plot_check, chart, _PANEL_HEIGHT)
    return planned


def _of_extrapolations(tails: Extrapolations | None) -> dict[str, _PlannedFigure]:
    """Plan each kind of plot for each method and arm."""
    if tails is None:
        return {}
    planned = {}
    for one, kind, arm in itertools.product(tails.found, tail_plots.KINDS, ARMS):
        plot = functools.partial(tail_plots.parametric_fits, trial=tails.trial, time=tails.time, arm=arm, kind=kind)
        planned[f"tails_{one.method}_{kind}_{arm}"] = _PlannedFigure(plot, one, height=2.5)
    return planned


def _of_sweeps(headline: Headline) -> dict[str, _PlannedFigure]:
    """Plan a figure for each assumption of each sweep that belongs with the answer."""
    leading = [one.sweep for one in sensitivity_section.sweeps(headline) if one.leads]
    planned = {}
    for sweep in leading:
        for name in sweep.assumed:
            plot = functools.partial(assumption_plots.sensitivity, assumption=name)
            planned[f"{sweep.method}_{name}"] = _PlannedFigure(plot, sweep)
    return planned


def _forest_height(rows: int) -> float:
    return 0.7 + 0.125 * rows


def _drawn(figure: _PlannedFigure) -> dict[str, str]:
    """Draw a figure. If its plot refuses the data, the report gives the reason in its place."""
    try:
        image = svg_of(functools.partial(figure.plot, figure.data), (_WIDTH, figure.height))
    except eq.EqsolveError as error:
        return {"reason": message_of(error)}
    return {"source": "data:image/svg+xml;base64," + base64.b64encode(image.encode()).decode()}
