"""Which figures the report may have, by name. The names are those of their files too, and so never change."""

import functools
import itertools
from collections.abc import Callable, Iterable

from ...data.arms import ARMS
from ...data.term_labels import term_label
from ...dossier.dossier import Dossier, Subgroups
from ...dossier.extrapolation import Extrapolations
from ...dossier.headline import Headline
from ...dossier.page import Page
from ...dossier.scenarios import Scenarios
from ..words import sensitivity_section, tails_section
from ..words.trial_terms import Times
from ..words.warning_ranks import failed_checks
from . import assumption_plots, at_risk_plots, curve_plots, forest_plots, state_plots, tail_plots
from .picture import USUAL_HEIGHT, USUAL_WIDTH, Picture

# Sizes are in inches.
_PANEL_HEIGHT = 2.4
# A primary hazard ratio's figures fill the sheet's 7.2 inches, which makes their smallest type 9 points.
_FIRST_PAGE_WIDTH = 5.9
_FIRST_PAGE_CURVES_HEIGHT = 2.05


def figures_of(dossier: Dossier, page: Page) -> dict[str, Picture]:
    """Return each figure by the name that the templates give it. None is drawn yet."""
    headline = dossier.in_full
    planned = {"pathways": Picture(curve_plots.pathways, headline.table.trial, height=4.4)}
    if dossier.checks_additive or not dossier.primary:
        planned |= _of_comparison(headline, page)
    planned |= _of_hazard_ratios(dossier, page)
    planned |= _of_extrapolations(dossier.extrapolations, kinds=tails_section.captions(headline.table.options))
    planned |= _of_scenarios(dossier.scenarios)
    planned |= _of_sweeps(dossier)
    planned |= _of_subgroups(dossier.subgroups)
    return planned


def _of_comparison(headline: Headline, page: Page) -> dict[str, Picture]:
    """Plan the figures of the answer, of the trial and of the checks."""
    table = headline.table
    follow_up = table.follow_up
    forest = functools.partial(forest_plots.survival_ratios, primary=table.options["primary"])
    planned = {"forest": Picture(forest, headline.supported, forest_plots.height(headline.supported))}

    def plan(name: str, plot: Callable[..., object], height: float = USUAL_HEIGHT, **keywords: object) -> None:
        """Add a figure whose data the page holds under the same name."""
        data = page.figures.get(name)
        planned[name] = Picture(functools.partial(plot, **keywords), data, height, why_missing=page.missing.get(name))

    observed = page.observed
    plan("without_switching", at_risk_plots.without_switching, _PANEL_HEIGHT, observed=observed, headline=headline)
    plan("as_randomised", at_risk_plots.as_randomised, _PANEL_HEIGHT, observed=observed, headline=headline)
    plan("by_the_paper", at_risk_plots.without_switching, observed=observed, headline=headline)
    plan("by_method", curve_plots.survival_by_method, height=4.6, observed=observed, follow_up=follow_up)
    plan("support", curve_plots.extrapolation, follow_up=follow_up)
    plan("balance", curve_plots.arm_balance, follow_up=follow_up)
    plan("p_values", curve_plots.p_value_function, follow_up=follow_up, level=table.level)
    plan("varying_effect", curve_plots.cumulative_effect, follow_up=follow_up, level=table.level)
    plan("modifier_forest", assumption_plots.subgroups, follow_up=follow_up)
    for method in table.rows:
        plan(f"weights_{method}", curve_plots.weights, _PANEL_HEIGHT, follow_up=follow_up)
    if not isinstance(page.recursion, str):
        plot = functools.partial(curve_plots.cumulative_effect, follow_up=page.recursion.follow_up, level=table.level)
        planned["recursion"] = Picture(plot, page.recursion.curve)
    return planned


def _of_hazard_ratios(dossier: Dossier, page: Page) -> dict[str, Picture]:
    """Plan their forest plot, and each method's adjusted curves and checks."""
    ratios = dossier.ratios
    if ratios is None:
        return {}
    trial = ratios.trial
    # A ring would be a further result of a method, and one without an interval.
    rings = not (ratios.primary or ratios.options.variants)
    forest = functools.partial(forest_plots.hazard_ratios, primary=ratios.options["primary"], rings=rings)
    width = _FIRST_PAGE_WIDTH if dossier.primary else USUAL_WIDTH
    planned = {"ratio_forest": Picture(forest, ratios, forest_plots.height(ratios), width)}
    plot_curves = functools.partial(at_risk_plots.adjusted, observed=page.observed, trial=trial)
    plot_check = functools.partial(assumption_plots.own_check, times=Times.of(trial))
    for method, review in dossier.reviews.items():
        if ratios.rows[method].about.is_primary:
            plot = functools.partial(plot_curves, fontsize="small")
            planned[f"ratio_{method}_curves"] = Picture(plot, review.curves, _FIRST_PAGE_CURVES_HEIGHT, width)
        else:
            planned[f"ratio_{method}_curves"] = Picture(plot_curves, review.curves)
        for name, chart in review.charts.items():
            planned[f"ratio_{method}_{name}"] = Picture(plot_check, chart, _PANEL_HEIGHT)
    return planned


def _of_extrapolations(tails: Extrapolations | None, kinds: Iterable[str]) -> dict[str, Picture]:
    """Plan each of these kinds of plot for each method and arm."""
    if tails is None:
        return {}
    planned = {}
    for one, kind, arm in itertools.product(tails.found, kinds, ARMS):
        plot = functools.partial(tail_plots.parametric_fits, trial=tails.trial, time=tails.time, arm=arm, kind=kind)
        planned[f"tails_{one.method}_{kind}_{arm}"] = Picture(plot, one, height=2.5)
    return planned


def _of_scenarios(scenarios: Scenarios | None) -> dict[str, Picture]:
    if scenarios is None or not scenarios.found:
        return {}
    states = functools.partial(state_plots.states, time=state_plots.while_any_live(scenarios.found[0]))
    hazards = functools.partial(state_plots.hazards, time=scenarios.time)
    return {
        "lifetime_states": Picture(states, scenarios.found[0], height=2.7, width=_FIRST_PAGE_WIDTH),
        "lifetime_hazards": Picture(hazards, scenarios.found, height=3.8, width=_FIRST_PAGE_WIDTH),
    }


def _of_sweeps(dossier: Dossier) -> dict[str, Picture]:
    """Plan a figure for each assumption of each sweep that belongs with the answer."""
    times = Times.of(dossier.in_full.table.trial)
    leading = [one for one in sensitivity_section.sweeps(dossier.in_full, dossier.ratios) if one.leads]
    planned = {}
    for one in leading:
        for name in one.sweep.assumed:
            plot = functools.partial(assumption_plots.sensitivity, assumption=name, times=times)
            planned[f"sensitivity_{one.method}_{name}"] = Picture(plot, one.sweep)
    return planned


def _of_subgroups(subgroups: Subgroups | None) -> dict[str, Picture]:
    if subgroups is None or subgroups.row.estimate is None:
        return {}
    trial = subgroups.table.trial
    label = functools.partial(term_label, trial)
    plot = functools.partial(
        forest_plots.subgroups,
        trial=trial,
        overall=subgroups.row.estimate,
        label=label,
        time=subgroups.table.horizon,
        overall_failed=failed_checks(subgroups.row, subgroups.table.warnings),
    )
    height = forest_plots.subgroups_height(subgroups.levels, trial=trial, label=label)
    return {"subgroup_forest": Picture(plot, subgroups.levels, height)}
