"""The doubly robust estimator of the structural nested cumulative survival time model."""

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np

import eqsolve as eq

from ...arrays import Array
from ...data.design import Covariates, used_columns
from ...data.trial import Trial
from ...messages import choose, collected, warn
from ..follow_up import FollowUp
from . import hazards
from .effects import Effect, Piecewise, Spline, constant, treatment_contrast
from .fit import SncstmFit, Specification
from .recursion import start_from_recursion

_FAR_FROM_ROOT = 0.25  # standard errors
_NO_ANSWER = (eq.ConvergenceError, eq.NonFiniteError, eq.SingularJacobianError)


def sncstm(
    trial: Trial,
    covariates: Covariates = None,
    *,
    hazard: str | Callable[..., Any] | None = "aalen",
    variance: str = "full",
    solver: Any = None,
    horizon: float | None = None,
    arm_covariates: Covariates = None,
    hazard_covariates: Covariates = None,
    effect: Any = None,
    start: Any = "recursion",
    weights: Any = None,
    cluster: Any = None,
    device: Any = None,
) -> SncstmFit:
    """Estimate the effect of staying on control treatment, with the randomised arm as the instrument.

    The estimator is that of Michiels, Vandebosch and Vansteelandt. It is consistent if the arm model or the
    hazard model is right, and needs no measured confounders of the switch.

    Args:
        trial: The trial.
        covariates: Baseline covariates for both models: a list of columns, or a formula.
        hazard: `"aalen"`, `"monotone-aalen"`, `"cox"`, None, or your own function of a `Cohort`.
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
    """
    if not callable(hazard):
        choose("hazard model", hazard, hazards.NAMES)
    if isinstance(start, str):
        choose("start", start, ["recursion", "adjusted-recursion"])
    arm_covariates = covariates if arm_covariates is None else arm_covariates
    hazard_covariates = covariates if hazard_covariates is None else hazard_covariates
    if callable(effect) and not isinstance(effect, Piecewise | Spline):
        if isinstance(start, str):
            raise eq.DataError("An effect given as a function needs a first guess at theta. Pass it as start=[...].")
        effect, start = Effect(effect, start), "recursion"
    warnings: list[str] = []
    with collected(warnings):
        follow_up = FollowUp(
            trial, horizon, arm_covariates, hazard_covariates, weights=weights, cluster=cluster, device=device
        )
        model = Specification(
            follow_up,
            bind_effect(effect, follow_up),
            follow_up.covariates(arm_covariates)[0],
            hazard,
            hazard_covariates,
            variance,
        )

        def first() -> Array:
            if not isinstance(start, str):
                return np.asarray(start, dtype=np.float64).reshape(np.shape(model.effect.start))
            return start_from_recursion(
                follow_up, arm_covariates if start == "adjusted-recursion" else None, model.effect
            )

        answers = (
            _one_step_first(model, first()) if isinstance(solver, eq.OneStep) else _root_first(model, solver, first)
        )
    method = (
        "sncstm"
        if used_columns(trial._table, arm_covariates) or used_columns(trial._table, hazard_covariates)
        else "sncstm-unadjusted"
    )
    return SncstmFit(method, model, *answers, warnings)


def bind_effect(effect: Any, follow_up: FollowUp) -> Effect:
    """The effect with its start and names, once the trial is seen to identify it."""
    if not treatment_contrast(follow_up).any():
        raise eq.DataError(
            "The arms do not differ in treatment at any event time, so there is no contrast to estimate an effect "
            "from. Check the switch times."
        )
    if effect is None:
        return Effect(constant, 0.0, ["beta"])
    if not isinstance(effect, Effect | Piecewise | Spline):
        raise eq.DataError(
            f"effect={effect!r} is not an effect. Pass Piecewise(knots), Spline(knots) or Effect(function, start)."
        )
    return effect._bind(follow_up)


def _root_first(model: Specification, solver: Any, first: Callable[[], Array]) -> tuple[eq.Fit, eq.Fit, Any, Any]:
    start = one_step = None
    with contextlib.suppress(*_NO_ANSWER):  # the root does not need it
        start = first()
    try:
        root = _from_guess_or_start(model, solver, start)
    except _NO_ANSWER as error:
        kind = type(error)
        advice = kind(
            "No root of the SNCSTM's equation was found. That happens when the arms differ too little in the "
            f"treatment taken; try an earlier horizon, fewer covariates or a simpler effect. {error}"
        )
        advice.trace = error.trace
        raise advice from None
    with contextlib.suppress(*_NO_ANSWER):
        one_step = None if start is None else root.one_step(start)
    if one_step is None:
        warn(
            "There is no one-step estimate, since the recursion gives no usable start. The root does not depend on it."
        )
    return root, root, start, one_step


def _from_guess_or_start(model: Specification, solver: Any, start: Any) -> eq.Fit:
    """A user's guess for a nonlinear effect may be poor, and the recursion then offers a second one."""
    try:
        return model.solve(model.effect.start, solver)
    except _NO_ANSWER:
        if start is None or not np.any(model.effect.start):
            raise
    return model.solve(start, solver)


def _one_step_first(model: Specification, start: Array) -> tuple[eq.Fit, eq.Fit | None, Any, Any]:
    try:
        fit = model.solve(start, eq.OneStep())
    except _NO_ANSWER as error:
        raise type(error)(
            f"The one-step estimate fails from the start {np.round(start, 8)}; use the root. {error}"
        ) from None
    try:
        root = fit.refit(eq.Newton(), model.effect.start)
    except _NO_ANSWER:
        warn(
            "The equation has no root, so the one-step estimate approximates nothing. The contrast in treatment is "
            "too weak to report it."
        )
        return fit, None, start, fit.params
    if (distance := np.max(np.abs(fit.params - root.params) / root.se)) > _FAR_FROM_ROOT:
        warn(
            f"The one-step estimate is {distance:.3g} standard errors from the root, {np.round(root.params, 8)}: its "
            "start is poor. The interval and p-value belong to the root; report that, which is the default."
        )
    return fit, root, start, fit.params
