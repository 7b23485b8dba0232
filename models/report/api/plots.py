"""Plots. Each takes matplotlib axes, or makes them, and returns them. Lines differ in dashes as well as colour.

Intervals and bands are at the level of the result that is plotted.
"""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

import eqsolve as eq

from ...data.arms import ARMS
from ...data.trial import Trial
from ...dossier import diagnostics
from ...dossier.as_randomised import observed_survival
from ...dossier.extrapolation import extrapolation_of
from ...dossier.page import control_curves
from ...dossier.review import adjusted_curves
from ...dossier.scenarios import Scenario, scenario_of
from ...messages import collected, require_choice
from ...options.counts import whole_counts
from ...options.level import percent
from ...options.seeds import OWN_SEED
from ...switching.api.adjusted_survival import adjustment_of
from ...switching.api.tables import Comparison, HazardRatios, table_of
from ...switching.core.analysis import Analysis
from ...switching.core.result import Result
from ...switching.core.sensitivity import GAIN, Sensitivity
from ...switching.methods.sncstm.results.sncstm_fit import SncstmFit
from ...switching.methods.sncstm.ying import YingFit
from ...switching.methods.weighting.additive.ipcw import IpcwFit
from ...switching.summaries.curves.curve_summaries import CurveSummaries
from ...switching.summaries.hazard_ratio.hazard_ratio import HazardRatio
from ...switching.summaries.states.lifetime_model import LifetimeModel
from ...switching.summaries.tails.parametric_fits import ParametricFits
from ..plots import assumption_plots, at_risk_plots, curve_plots, forest_plots, state_plots, tail_plots
from ..words.trial_terms import Times

__all__ = [
    "adjusted_survival",
    "arm_balance",
    "check",
    "cumulative_effect",
    "extrapolation",
    "forest",
    "hazard_ratios",
    "hazards",
    "p_value_function",
    "parametric_fits",
    "pathways",
    "sensitivity",
    "states",
    "subgroups",
    "survival",
    "survival_by_method",
    "weights",
]


def _require(given: object, member: str, needs: str) -> None:
    """Refuse an argument that lacks `member`, and say what the plot `needs`."""
    if not hasattr(given, member):
        raise eq.DataError(f"This plot needs {needs}, but was given a {type(given).__name__}.")


def _figure_data(fit: Result, figure: str, needs: str, **keywords: float | None) -> Any:
    """Compute the data of one of a fit's own figures from a copy, so that plotting adds no warning to the fit."""
    _require(fit, "own_figures", needs)
    figures = fit.apart().own_figures()
    if figure not in figures:
        raise eq.DataError(f"This plot needs {needs}.")
    return figures[figure](**keywords)


def _naming_the_level(ax: Axes, level: float) -> Axes:
    """Name the level of the intervals on the axis. In the report a caption does that."""
    ax.xaxis.label.set_text(f"{ax.get_xlabel()}, with {percent(level)} intervals")
    return ax


def pathways(trial: Trial, ax: Axes | None = None) -> Axes:
    """Draw a line for each patient of a `Trial`, coloured by the treatment taken.

    A large arm is thinned evenly to 150.
    """
    _require(trial, "in_control", "a Trial")
    return curve_plots.pathways(trial, ax)


def sensitivity(sweep: Sensitivity, ax: Axes | None = None, *, assumption: str = GAIN) -> Axes:
    """Plot the ratio and its interval over one grid of a fit's `sensitivity()`, with tipping points.

    `assumption` is `"switcher_gain"` by default; or `"direct_effect"`, or a number that the exposure reads. A sweep
    that has no gain shows its first grid by default.
    """
    _require(sweep, "tipping_points", "the result of a fit's sensitivity()")
    return assumption_plots.sensitivity(sweep, ax, assumption=assumption)


def forest(comparison: Comparison, ax: Axes | None = None, *, scale: str = "ratio") -> Axes:
    """Plot the survival ratios of `models.compare` on a log scale, or with `scale="beta"` each β, with intervals.

    The axis is reversed, so that benefit lies on the left as for hazard ratios. A time ratio is drawn only if there is
    no survival ratio. A cross and a dotted line mark a method whose own checks failed, and an arrow an end that is
    cut off.
    """
    _require(comparison, "time_varying", "the result of models.compare")
    require_choice("scale", scale, ["ratio", "beta"])
    draw = forest_plots.survival_ratios if scale == "ratio" else forest_plots.betas
    return _naming_the_level(draw(table_of(comparison), ax), comparison.level)


def hazard_ratios(table: HazardRatios, ax: Axes | None = None) -> Axes:
    """Plot the table of `models.hazard_ratios` with its intervals, marked as in `forest`.

    A ring is the estimate without recensoring.
    """
    _require(table, "notes", "the result of models.hazard_ratios")
    return _naming_the_level(forest_plots.hazard_ratios(table_of(table), ax), table.level)


@whole_counts
def survival(fit: SncstmFit, ax: Axes | None = None, *, seed: int = 0) -> Axes:
    """Plot both arms' Kaplan-Meier curves, and an SNCSTM fit's control curve by the paper's method, with its bands."""
    curves = _figure_data(fit, "survival", "a result of the SNCSTM with one effect", seed=seed)
    return curve_plots.survival(curves, ax, observed_survival(fit.follow_up), fit.follow_up, fit.level)


def survival_by_method(comparison: Comparison, ax: Axes | None = None) -> Axes:
    """Plot the control curve under each method of `models.compare`: exp(−βt) times survival on experimental treatment.

    That is the experimental arm's Kaplan-Meier curve or, if patients switch there too, the SNCSTM's estimate.
    An asterisk marks a curve that was kept from rising.
    """
    _require(comparison, "time_varying", "the result of models.compare")
    table = table_of(comparison)
    observed = observed_survival(table.follow_up)
    return curve_plots.survival_by_method(control_curves(table, observed), ax, observed, table.follow_up)


@whole_counts
def cumulative_effect(fit: SncstmFit | YingFit, ax: Axes | None = None, *, seed: int = 0) -> Axes:
    """Plot B(t) of `sncstm` or `ying`, with its bands. The recursion's ends where the arms cease to differ."""
    curve = _figure_data(fit, "effect", "a result of the SNCSTM with one effect, or of the recursion", seed=seed)
    return curve_plots.cumulative_effect(curve, ax, fit.follow_up, fit.level)


def extrapolation(fit: Analysis | Comparison, ax: Axes | None = None) -> Axes:
    """Plot the share of control patients still on control treatment, for a fit or a comparison. Death competes."""
    _require(fit, "follow_up", "a fit, or the result of models.compare")
    return curve_plots.extrapolation(diagnostics.control_states(fit.follow_up), ax, fit.follow_up)


def arm_balance(fit: SncstmFit, ax: Axes | None = None) -> Axes:
    """Plot an SNCSTM fit's chance of being in the control arm, among those at risk. It is flat if the model holds."""
    return curve_plots.arm_balance(_figure_data(fit, "balance", "a result of the SNCSTM"), ax, fit.follow_up)


def weights(fit: IpcwFit, ax: Axes | None = None) -> Axes:
    """Plot the weights of `models.ipcw` over time: median, quartiles and range, in each arm with switches."""
    _require(fit, "weights_over_time", "a result of models.ipcw")
    return curve_plots.weights(fit.weights_over_time(), ax, fit.follow_up)


def p_value_function(fit: Analysis, ax: Axes | None = None) -> Axes:
    """Plot the p-value as a function of β. The interval is where it lies above 1 − the level."""
    curve = _figure_data(fit, "p_values", "a constant effect")
    return curve_plots.p_value_function(curve, ax, fit.follow_up, fit.level)


def subgroups(fit: SncstmFit, ax: Axes | None = None, *, time: float | None = None) -> Axes:
    """Plot the survival ratio in each subgroup of a fit with modifiers, with its interval, and benefit on the left."""
    table = _figure_data(fit, "subgroups", "a result of the SNCSTM", time=time)
    return _naming_the_level(assumption_plots.subgroups(table, ax, fit.follow_up), fit.level)


@whole_counts
def adjusted_survival(
    fit: HazardRatio | SncstmFit, ax: Axes | None = None, *, bootstrap: int | None = None, seed: int = OWN_SEED
) -> Axes:
    """Plot both arms' adjusted curves with pointwise bands and numbers at risk, over the curves as randomised.

    `fit`, `bootstrap` and `seed` are those of `models.adjusted_survival`. The SNCSTM's extrapolation is shaded.
    """
    curves = adjusted_curves(CurveSummaries(adjustment_of(fit, bootstrap, seed), fit.level))
    supported = getattr(fit, "supported_until", np.inf)  # a hazard ratio has no such time
    return at_risk_plots.adjusted(curves, ax, observed_survival(fit.follow_up), fit.follow_up.trial, supported)


def parametric_fits(
    tails: ParametricFits, ax: Axes | None = None, *, time: float, arm: str = "control", kind: str = "survival"
) -> Axes:
    """Plot each distribution of `models.extrapolate` up to `time`, over one arm's adjusted data and shaded past it.

    `arm` is `"control"` or `"experimental"`. `kind` is `"survival"`, `"hazard"`, `"log-cumulative-hazard"`, which is
    against log time, or `"trial"`, which is survival up to the end of the adjusted follow-up alone.
    """
    require_choice("arm", arm, ARMS)
    require_choice("kind of plot", kind, tail_plots.KINDS)
    if not isinstance(tails, ParametricFits):
        raise eq.DataError("This plot needs the result of models.extrapolate.")
    with collected([], show=False):  # the shading stands for the warning of extrapolation
        found = extrapolation_of(tails.apart(), tails.method, time, is_drawn=True)
    return tail_plots.parametric_fits(found, ax, trial=tails.adjustment.follow_up.trial, time=time, arm=arm, kind=kind)


def states(model: LifetimeModel, ax: Axes | None = None, *, time: float) -> Axes:
    """Plot the states of `models.lifetime_model` in both arms up to `time`, and shade the time past the data."""
    return state_plots.states(_drawn(model, time), ax, time=time)


def hazards(model: LifetimeModel, ax: Axes | None = None, *, time: float) -> Axes:
    """Plot the hazards of death of `models.lifetime_model` up to `time`, with the population's.

    The implied hazard ratio is on further axes, which take the lower part of the place of `ax`.
    """
    return state_plots.hazards([_drawn(model, time)], ax, time=time)


def _drawn(model: LifetimeModel, time: float) -> Scenario:
    _require(model, "parameter_draws", "the result of models.lifetime_model")
    return scenario_of("", model, time, cycles=None, is_drawn=True)


def check(fit: HazardRatio, ax: Axes | None = None, *, name: str | None = None) -> Axes:
    """Plot one check of a result of `models.hazard_ratio`; by default its first.

    They are `"psi"` (the statistic that is 0 at the estimate of ψ), `"counterfactual"` (the arms' untreated curves,
    which should agree), `"recensoring"` (the deaths that it removes), `"wait"` (from progression to the switch) and
    `"weights"` (over time).
    """
    _require(fit, "hr", "a result of models.hazard_ratio")
    charts = fit.own_figures()
    if not charts:
        raise eq.DataError(f"{fit.method} has no check to draw. Plot its adjusted_survival.")
    name = name or next(iter(charts))
    require_choice(f"check of {fit.method}", name, charts)
    return assumption_plots.own_check(charts[name](), ax, Times.of(fit.follow_up.trial))
