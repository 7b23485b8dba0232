"""The doubly robust estimator of the structural nested cumulative survival time model."""

import contextlib
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

import eqsolve as eq

from ....arrays import Devices, Floats, Solver
from ....data.covariates.design import Covariates, Design, independent_columns
from ....data.trial import Trial
from ....messages import Message, collected, message_of, warn
from ....options.declared import USUAL_LEVEL, check, declared_options
from ....sentences import FigureText, Sentence
from ...core.assumptions import check_dropout_ignores_progression
from ...core.observed_follow_up import ObservedFollowUp
from ...core.result import DEPARTURE
from . import hazards
from .cohort_data import Departure
from .effects import Effect, Piecewise, Spline, bind_effect
from .exposure_table import tabulated
from .exposures import ExposureFunction, as_function, in_words
from .extensions import Extensions
from .fit import Answers, SncstmFit
from .hazards import HazardModel
from .learned import CrossFitted, learned_increments
from .nearest_root import nearest_root
from .recursion import start_from_recursion
from .specification import Specification
from .subgroups import modifier_design

_FAR_FROM_ROOT = 0.25  # standard errors
_VANISHED = 1e-6  # scores so much smaller than at the first guess are only rounding
_NO_ANSWER = (eq.ConvergenceError, eq.NonFiniteError, eq.SingularJacobianError)


@declared_options
def sncstm(
    trial: Trial,
    covariates: Covariates = None,
    *,
    hazard: HazardModel = "aalen",
    variance: str = "full",
    solver: Solver | None = None,
    horizon: float | None = None,
    arm_covariates: Covariates = None,
    hazard_covariates: Covariates = None,
    effect: Any = None,
    start: Any = "recursion",
    weights: Any = None,
    cluster: Any = None,
    device: Devices = None,
    time_weights: str | None = None,
    switcher_gain: float | str = 1.0,
    direct_effect: float = 0.0,
    modifiers: Covariates = None,
    dropout_weights: bool = False,
    confounders: Covariates = None,
    level: float = USUAL_LEVEL,
    exposure: ExposureFunction | str | None = None,
) -> SncstmFit:
    """Estimate the effect of staying on control treatment, with the randomised arm as the instrument.

    The estimator is that of Michiels, Vandebosch and Vansteelandt (2023). It is consistent if the arm model or the
    hazard model is right, and needs no measured confounders of the switch. Its equation is

        Σᵢ Σⱼ (Zᵢ − expit(γⱼ'Lᵢ)) Yᵢⱼ exp(Gᵢⱼ) (dNᵢⱼ − dGᵢⱼ − dΛⱼ(Lᵢ)) = 0

    for patients i and times of death j. Z marks the control arm, L is the covariates, and G is the hazard that control
    treatment has added so far.

    The arguments from `time_weights` to `confounders`, and `exposure`, go beyond their paper.

    Args:
        trial: The trial.
        covariates: Baseline covariates for both models: a list of columns, or a formula.
        hazard: `"aalen"`, `"monotone-aalen"`, `"cox"`, None, your own function of a `Cohort`, or a
            `CrossFitted` learner.
        variance: `"full"` accounts for fitting both models. `"plug-in"` is the paper's, and holds them fixed.
        solver: `eq.Newton()` for the root, the default; `eq.OneStep()` for the paper's one-step estimate.
        horizon: Follow-up after this time is ignored. By default the largest observed time.
        arm_covariates: Other covariates for the arm model; `[]` for none.
        hazard_covariates: Other covariates for the hazard model; `[]` for none.
        effect: By default βt. Or `Piecewise`, `Spline`, `Effect`, or a JAX function `B(t, theta)`.
        start: The one-step estimate's start: `"recursion"`, `"adjusted-recursion"` (with the arm model's
            covariates), or values. For a bare function as `effect`, your first guess at `theta`.
        weights: Sampling weights: a column's name, or an array.
        cluster: Patients who may be dependent, such as those of one centre: a column's name, or an array.
        device: As for `eq.solve`.
        time_weights: `"contrast"` weights each event time by the arms' difference in treatment, which is more
            precise. The p-value is then no longer the treatment policy's.
        switcher_gain: The share of the effect that control patients gain by switching. With `"relative"` it is their
            risk of death over the experimental arm's, which is estimated with the rest.
        direct_effect: A known hazard that the control arm adds, whatever is taken.
        modifiers: Baseline covariates on which the effect depends, linearly and in their own units.
        dropout_weights: Weight for dropout that depends on the arm, progression, switching and `confounders`.
        confounders: Further predictors of dropout, from the trial's long table.
        level: The confidence level of every interval and band, which is also the default of the fit's own methods.
        exposure: The share of control treatment's effect that acts at each time, in place of the treatment taken:
            `CarryOver`, `BuildUp`, `WearOff`, `GainBy`, or your JAX function `exposure(t, patient)`.

    Examples:
        >>> trial = models.simulate(120, 1e-3, seed=2, round_to=30)
        >>> fit = models.sncstm(trial, ["refractory", "age"])
        >>> print(fit.survival_ratio(600))
        1.573 (95% interval 1.079 to 2.392)
    """
    hazards.check_hazard(hazard)
    check(level=level)
    # The curves call these again, perhaps much later. A learner is called only now.
    effect, hazard = eq.frozen(effect), hazard if isinstance(hazard, CrossFitted) else eq.frozen(hazard)
    function = None if exposure is None else eq.frozen(as_function(exposure))
    extensions = Extensions(
        time_weights=time_weights,
        switcher_gain=switcher_gain,
        direct_effect=direct_effect,
        modifiers=modifiers,
        dropout_weights=dropout_weights,
        confounders=confounders,
    )
    if isinstance(start, str):
        check(start=start)
    arm_covariates = covariates if arm_covariates is None else arm_covariates
    hazard_covariates = covariates if hazard_covariates is None else hazard_covariates
    if callable(effect) and not isinstance(effect, Piecewise | Spline):
        if isinstance(start, str):
            raise eq.DataError("An effect given as a function needs a first guess at theta. Pass it as start=[...].")
        effect, start = Effect(effect, start), "recursion"
    warnings: list[str] = []
    with collected(warnings):
        follow_up = ObservedFollowUp(
            trial,
            horizon,
            arm_covariates,
            hazard_covariates,
            modifiers,
            confounders=confounders,
            weights=weights,
            cluster=cluster,
            device=device,
        )
        if not dropout_weights:
            check_dropout_ignores_progression(follow_up)
        exposed = None if function is None else tabulated(function, follow_up)
        bound = bind_effect(effect, follow_up, exposed)
        V = modifier_design(follow_up, modifiers)
        arm_columns = hazard_columns = _columns(follow_up, arm_covariates, V)
        if hazard_covariates is not arm_covariates:
            hazard_columns = _columns(follow_up, hazard_covariates, V)
        learned = None
        if isinstance(hazard, CrossFitted):
            learned = learned_increments(hazard, follow_up, hazard_columns)
            hazard = "aalen"  # for the curves, whose bands need a model that has a variance
        departure = Departure.of(switcher_gain, direct_effect) if extensions.departs else None
        model = Specification(
            follow_up=follow_up,
            effect=bound,
            arm_columns=arm_columns,
            hazard=hazard,
            hazard_columns=hazard_columns,
            variance=variance,
            extensions=extensions,
            level=level,
            modifiers=V,
            learned=learned,
            departure=departure,
            exposure=exposed,
        )
        spread = model.dropout_spread()
        if extensions.is_relative:
            model.switchers.require_risk()

        def first() -> Floats:
            if not isinstance(start, str):
                return _given_start(start, model)
            columns = arm_columns if start == "adjusted-recursion" else None
            return model.unmodified(start_from_recursion(follow_up, columns, model.effect))

        answers = (
            _one_step_first(model, first()) if isinstance(solver, eq.OneStep) else _root_first(model, solver, first)
        )
    with collected(warnings, show=False):
        if exposed is None:
            follow_up.note_if_nobody_switched()
        else:
            warn(in_words(exposed.function, exposed.read), subject=DEPARTURE, severity="note")
        for sentence in extensions.sentences():
            warn(sentence, subject=DEPARTURE, severity="note")
    method = "sncstm" if trial.columns.used_by(arm_covariates, hazard_covariates, modifiers) else "sncstm-unadjusted"
    return SncstmFit(method=method, model=model, answers=answers, warnings=warnings, dropout_weights=spread)


def idle_covariates(keywords: dict[str, Any]) -> set[str]:
    """Those that neither working model gets."""
    has_hazard_model = keywords.get("hazard", "aalen") is not None
    idle = set() if has_hazard_model else {"hazard_covariates"}
    if "arm_covariates" in keywords and ("hazard_covariates" in keywords or not has_hazard_model):
        idle.add("covariates")
    return idle


def applicable(keywords: dict[str, Any]) -> dict[str, Any]:
    """Of a comparison's options, without the confounders where they serve only other methods."""
    return {name: value for name, value in keywords.items() if name != "confounders" or keywords.get("dropout_weights")}


def applicable_without_covariates(keywords: dict[str, Any]) -> dict[str, Any]:
    """There is then nothing to learn."""
    return {name: value for name, value in applicable(keywords).items() if not isinstance(value, CrossFitted)}


def _columns(follow_up: ObservedFollowUp, covariates: Covariates, modifiers: Design | None) -> Floats:
    """A working model's columns, which the modifiers join."""
    columns = follow_up.covariates(covariates)[0]
    if modifiers is None:
        return columns
    columns = np.hstack([columns, modifiers.matrix])
    return columns[:, independent_columns(columns)]


def _given_start(start: Any, model: Specification) -> Floats:
    has_names = isinstance(start, pd.Series) and not pd.api.types.is_integer_dtype(start.index)
    if has_names or isinstance(start, Mapping | pd.DataFrame):  # the engine matches them
        unsolved = eq.AtRoot(np.inf)
        return np.asarray(model.solve(model.start, unsolved).refit(unsolved, start).params)
    values = np.array(start, dtype=np.float64)
    if values.size == np.size(model.effect.start):
        values = np.asarray(model.unmodified(values))
    if values.size != np.size(model.start):
        raise eq.ShapeError(
            f"The start has {values.size} values. Give one for each of {np.size(model.start)} parameters."
        )
    return values.reshape(np.shape(model.start))


def _root_first(model: Specification, solver: Solver | None, first: Callable[[], Floats]) -> Answers:
    start = None
    with contextlib.suppress(*_NO_ANSWER):  # the root does not need it
        start = first()
    try:
        root = _from_guess_or_start(model, solver, start)
    except _NO_ANSWER as error:
        cause = (
            "No root of the SNCSTM's equation was found. That happens when the arms differ too little in the "
            "treatment taken; try an earlier horizon, fewer covariates or a simpler effect."
        )
        advice = type(error)(Message(cause, message_of(error)))
        advice.trace = error.trace
        raise advice from None
    one_step = None if start is None else _one_step(root, start)
    if one_step is None:
        warn(
            "There is no one-step estimate, since the recursion gives no usable start. The root does not depend on it.",
            subject="one-step estimate",
            severity="note",
        )
    return Answers(chosen=root, root=root, start=start, one_step=one_step)


def _from_guess_or_start(model: Specification, solver: Solver | None, start: Floats | None) -> eq.Fit:
    """A user's guess for a nonlinear effect may be poor, and the recursion then offers a second one."""
    if model.extensions.is_relative:
        return nearest_root(model, solver)
    try:
        if solver in (None, eq.Newton()) and start is not None and np.size(start) == 1:
            return _through_both(model, start)
        return model.solve(model.start, solver)
    except _NO_ANSWER:
        if start is None or not np.any(model.start):
            raise
    return model.solve(start, solver)


def _through_both(model: Specification, start: Floats) -> eq.Fit:
    """The one-step estimate needs the equation at its start anyway. Known first, that point shortens the search."""
    at_guess = model.solve(model.start, eq.AtRoot(np.inf))
    _one_step(at_guess, start)
    root = at_guess.refit(eq.Newton(interpolate=True))
    if np.all(np.abs(root.se * root.jacobian) < _VANISHED * np.abs(at_guess.se * at_guess.jacobian)):
        raise eq.ConvergenceError(f"The search ended at {np.round(root.params, 8)}, where the weights have vanished.")
    return root


def _one_step(fit: eq.Fit, start: Floats) -> Floats | None:
    """None if there is none. Where the score is not finite, the test says so without a long search for the cause."""
    with contextlib.suppress(*_NO_ANSWER):
        with contextlib.suppress(eq.SingularJacobianError, eq.DataError):
            fit.score_test(start, diagnose=False)
        return fit.one_step(start)
    return None


def _one_step_first(model: Specification, start: Floats) -> Answers:
    try:
        fit = model.solve(start, eq.OneStep())
    except _NO_ANSWER as error:
        cause = f"The one-step estimate fails from the start {np.round(start, 8)}; use the root."
        raise type(error)(Message(cause, message_of(error))) from None
    try:
        root = nearest_root(model, None) if model.extensions.is_relative else fit.refit(eq.Newton(), model.start)
    except _NO_ANSWER:
        warn(
            "No root was found, so the one-step estimate may approximate nothing. The contrast in treatment is "
            "too weak to report it.",
            subject="one-step estimate",
            severity="serious",
        )
        return Answers(chosen=fit, root=None, start=start, one_step=fit.params)
    if (distance := np.max(np.abs(fit.params - root.params) / root.se)) > _FAR_FROM_ROOT:
        warn(
            Sentence(
                "The one-step estimate is {:.3g} standard errors from the root, {}: its start is poor.",
                distance,
                FigureText(np.round(root.params, 8)),
            ),
            subject="one-step estimate",
            remedy="The interval and p-value belong to the root; report that, which is the default.",
            severity="serious",
        )
    return Answers(chosen=fit, root=root, start=start, one_step=fit.params)
