"""The doubly robust estimator of the structural nested cumulative survival time model."""

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np

import eqsolve as eq

from ...arrays import Floats
from ...data.design import Covariates
from ...data.trial import Trial
from ...messages import choose, collected, warn
from ...offered import own_options
from ..follow_up import FollowUp
from . import hazards
from .effects import Effect, Piecewise, Spline, bind_effect
from .fit import SncstmFit
from .recursion import start_from_recursion
from .specification import Specification

_FAR_FROM_ROOT = 0.25  # standard errors
_NO_ANSWER = (eq.ConvergenceError, eq.NonFiniteError, eq.SingularJacobianError)


@own_options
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
        bound = bind_effect(effect, follow_up)
        arm_columns = hazard_columns = follow_up.covariates(arm_covariates)[0]
        if hazard_covariates is not arm_covariates:
            hazard_columns = follow_up.covariates(hazard_covariates)[0]
        model = Specification(follow_up, bound, arm_columns, hazard, hazard_columns, variance)

        def first() -> Floats:
            if not isinstance(start, str):
                return np.array(start, dtype=np.float64).reshape(np.shape(model.effect.start))
            return start_from_recursion(follow_up, arm_columns if start == "adjusted-recursion" else None, model.effect)

        answers = (
            _one_step_first(model, first()) if isinstance(solver, eq.OneStep) else _root_first(model, solver, first)
        )
    method = "sncstm" if trial.columns.used_by(arm_covariates, hazard_covariates) else "sncstm-unadjusted"
    return SncstmFit(method, model, *answers, warnings)


def _root_first(model: Specification, solver: Any, first: Callable[[], Floats]) -> tuple[eq.Fit, eq.Fit, Any, Any]:
    start = None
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
    one_step = None if start is None else _one_step(root, start)
    if one_step is None:
        warn(
            "There is no one-step estimate, since the recursion gives no usable start. The root does not depend on it.",
            subject="one-step estimate",
            severity="note",
        )
    return root, root, start, one_step


def _from_guess_or_start(model: Specification, solver: Any, start: Any) -> eq.Fit:
    """A user's guess for a nonlinear effect may be poor, and the recursion then offers a second one."""
    try:
        if solver in (None, eq.Newton()) and start is not None and np.size(start) == 1:
            return _through_both(model, start)
        return model.solve(model.effect.start, solver)
    except _NO_ANSWER:
        if start is None or not np.any(model.effect.start):
            raise
    return model.solve(start, solver)


def _through_both(model: Specification, start: Floats) -> eq.Fit:
    """The one-step estimate needs the equation at its start anyway. Known first, that point shortens the search."""
    at_guess = model.solve(model.effect.start, eq.AtRoot(np.inf))
    _one_step(at_guess, start)
    return at_guess.refit(eq.Newton(interpolate=True))


def _one_step(fit: eq.Fit, start: Floats) -> Any:
    """None if there is none. Where the score is not finite, the test says so without a long search for the cause."""
    with contextlib.suppress(*_NO_ANSWER):
        with contextlib.suppress(eq.SingularJacobianError, eq.DataError):
            fit.score_test(start, diagnose=False)
        return fit.one_step(start)
    return None


def _one_step_first(model: Specification, start: Floats) -> tuple[eq.Fit, eq.Fit | None, Any, Any]:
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
            "No root was found, so the one-step estimate may approximate nothing. The contrast in treatment is "
            "too weak to report it.",
            subject="one-step estimate",
            severity="serious",
        )
        return fit, None, start, fit.params
    if (distance := np.max(np.abs(fit.params - root.params) / root.se)) > _FAR_FROM_ROOT:
        warn(
            f"The one-step estimate is {distance:.3g} standard errors from the root, {np.round(root.params, 8)}: its "
            "start is poor.",
            subject="one-step estimate",
            remedy="The interval and p-value belong to the root; report that, which is the default.",
            severity="serious",
        )
    return fit, root, start, fit.params
