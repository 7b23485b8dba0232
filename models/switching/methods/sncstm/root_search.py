"""Finding the SNCSTM's root and its one-step estimate. Whichever the user asks for, a fit reports both."""

import contextlib
import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import eqsolve as eq

from ....arrays import Floats, Solver
from ....messages import Message, message_of, warn
from ....sentences import FigureText, Sentence
from .paper_curves import effect_curve
from .specification import Specification
from .terms.effects import Theta

_NO_ANSWER = (eq.ConvergenceError, eq.NonFiniteError, eq.SingularJacobianError)
_FAR_FROM_ROOT = 0.25  # standard errors
_VANISHED = 1e-6  # scores so much smaller than at the first guess are only rounding
_DISAGREE = 0.01  # the p-value of Hansen's test below which there is a warning
_DECIMALS = 8  # of a parameter in a message

# Logarithms of the survival ratio at the last event time. A root beyond the last of them is remote.
_DISTANCES = (0.0, 0.25, 0.5, 0.75, 1.0, 1.5, 2.0, 2.5, 3.0, 4.0, 5.0)
_NONE_NEAR = "With the relative gain there is no root near 0, and a remote one would mean nothing."
_SLACK = 1e-6  # the share by which a root may pass the distance at which the score changed sign


class Answers(NamedTuple):
    """The root and the one-step estimate. Of the last three fields, one that could not be found is None.

    Attributes:
        chosen: The root, or the one-step estimate if that was asked for.
        root: The root.
        start: The start of the one-step estimate.
        one_step: The one-step estimate.
    """

    chosen: eq.Fit
    root: eq.Fit | None
    start: Theta | None = None
    one_step: Theta | None = None


def root_first(model: Specification, solver: Solver | None, find_start: Callable[[], Theta]) -> Answers:
    """Find the root, and then the one-step estimate if there is a start for it."""
    start = None
    with contextlib.suppress(*_NO_ANSWER):  # the root does not need it
        start = find_start()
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


def root_of_exposures(model: Specification, solver: Solver | None, start: Theta) -> eq.Fit:
    """Find the root for several exposures, and warn if their further equations contradict it."""
    try:
        root = model.solve(start, solver)
    except _NO_ANSWER as error:
        cause = "No root was found for these exposures. That happens when the instruments hardly tell them apart."
        advice = type(error)(Message(cause, "Try a stronger instrument, or fewer exposures."))
        advice.trace = error.trace
        raise advice from None
    if root.j_test and root.j_test.p < _DISAGREE:
        warn(
            Sentence(
                "The instruments disagree about the exposures' effects: Hansen's test gives p = {:.2g}.", root.j_test.p
            ),
            subject="instruments",
            remedy="One of them may modify the effect itself, or an exposure may be missing.",
        )
    return root


def one_step_first(model: Specification, start: Theta) -> Answers:
    """Take one step from `start`, and warn unless the root is near."""
    try:
        fit = model.solve(start, eq.OneStep())
    except _NO_ANSWER as error:
        cause = f"The one-step estimate fails from the start {np.round(start, _DECIMALS)}; use the root."
        raise type(error)(Message(cause, message_of(error))) from None
    try:
        root = (
            _nearest_root(model, solver=None) if model.extensions.is_relative else fit.refit(eq.Newton(), model.start)
        )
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
                FigureText(np.round(root.params, _DECIMALS)),
            ),
            subject="one-step estimate",
            remedy="The interval and p-value belong to the root; report that, which is the default.",
            severity="serious",
        )
    return Answers(chosen=fit, root=root, start=start, one_step=fit.params)


def _from_guess_or_start(model: Specification, solver: Solver | None, start: Theta | None) -> eq.Fit:
    """Search from the effect's first guess. A user's guess may be poor, and `start` then offers a second one."""
    if model.extensions.is_relative:
        return _nearest_root(model, solver)
    try:
        if solver in (None, eq.Newton()) and start is not None and np.size(start) == 1:
            return _through_guess_and_start(model, start)
        return model.solve(model.start, solver)
    except _NO_ANSWER:
        if start is None or not np.any(model.start):
            raise
    return model.solve(start, solver)


def _through_guess_and_start(model: Specification, start: Theta) -> eq.Fit:
    """Find a single parameter's root from the equation's values at both the first guess and `start`.

    The one-step estimate needs the equation at its start anyway. Known first, that point shortens the search.
    """
    at_guess = model.solve(model.start, eq.AtRoot(np.inf))
    _one_step(at_guess, start)
    root = at_guess.refit(eq.Newton(interpolate=True))
    # The standard error times the slope is the spread of the scores.
    if np.all(np.abs(root.se * root.jacobian) < _VANISHED * np.abs(at_guess.se * at_guess.jacobian)):
        raise eq.ConvergenceError(
            f"The search ended at {np.round(root.params, _DECIMALS)}, where the weights have vanished."
        )
    return root


def _one_step(fit: eq.Fit, start: Theta) -> Theta | None:
    """Return the one-step estimate from `start`, or None if there is none."""
    with contextlib.suppress(*_NO_ANSWER):
        # Where the score is not finite, this test says so without a long search for the cause.
        with contextlib.suppress(eq.SingularJacobianError, eq.DataError):
            fit.score_test(start, diagnose=False)
        return fit.one_step(start)
    return None


def _nearest_root(model: Specification, solver: Solver | None) -> eq.Fit:
    """Choose the root under a relative gain. A large gain can reverse the arms' contrast, and give several.

    For a constant effect it is the root nearest 0. For any other, it is the one that is found from the first guess.
    """
    last = model.follow_up.event_times[-1]
    if np.ndim(model.start):
        root = model.solve(model.start, solver)
        log_ratio = eq.evaluate(effect_curve, model.curve_data(last[None]), root.params, pad=True)[0]
        if not abs(log_ratio) < _DISTANCES[-1]:
            raise eq.NoRootError(_NONE_NEAR)
        return root
    at_zero = model.solve(0.0, eq.AtRoot(np.inf))
    root = _outwards(at_zero, np.array(_DISTANCES) / last, solver or eq.Newton())
    if np.all(root.jacobian > 0):
        warn(
            "With the relative gain the switchers gain so much that the control arm has had more of the experimental "
            "treatment's effect than the other arm. So the estimate points against the comparison as randomised.",
            subject="relative gain",
            remedy=Sentence("Do not rely on it. An earlier {option.horizon} may help."),
            severity="serious",
        )
    return root


def _outwards(at_zero: eq.Fit, distances: Floats, solver: Solver) -> eq.Fit:
    """Step away from 0 on both sides until the score changes sign, and solve there."""
    scores = {0.0: _score(at_zero, 0.0)}
    for near, far in itertools.pairwise(distances):
        roots = []
        for inner, outer in ((near, far), (-near, -far)):
            scores[outer] = _score(at_zero, outer) if np.isfinite(scores[inner]) else np.nan
            if scores[inner] * scores[outer] <= 0:
                guess = inner + (outer - inner) * scores[inner] / (scores[inner] - scores[outer])
                roots.append(at_zero.refit(solver, guess))
        if roots:
            root = min(roots, key=lambda root: abs(root.params))
            if abs(root.params) <= far * (1 + _SLACK):
                return root
            break
    raise eq.NoRootError(_NONE_NEAR)


def _score(fit: eq.Fit, beta: float) -> float:
    """Return the score test's statistic at `beta`, or NaN where there is none."""
    try:
        return fit.score_test(beta, diagnose=False).statistic
    except (eq.NonFiniteError, eq.SingularJacobianError):
        return np.nan
