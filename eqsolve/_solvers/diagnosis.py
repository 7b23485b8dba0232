"""Finding out why an equation failed. This is slow, as it runs the equation again with callbacks to the host."""

import threading
from collections.abc import Callable, Hashable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._declare import root
from .._declare.traced_newton import Status
from .._errors import (
    ConvergenceError,
    EqsolveError,
    LimitWarning,
    NonFiniteError,
    NoRootError,
    SingularJacobianError,
    listed,
    warn,
)
from .._runtime.marks import recording
from .._runtime.packing import Packed
from .._types import Array, Flags, Floats, PyTree
from .derivatives import Problem, own_scores, total_of
from .system import System, SystemPoint

ANOTHER_START = "No root was found from this start, so try another."
_LIMIT_HINT = 'If the limit is what you want, pass singular="limit".'
_MOST_NAMES = 10
# All inner roots report to one list, so only one diagnosis may run at a time.
_recorder = threading.Lock()


class _InnerFailure(NamedTuple):
    """What is said of an inner root that ended with a certain status."""

    kind: type[EqsolveError]
    cause: str  # follows the root's name
    advice: str  # for the equation's author


_INNER_FAILURES = {
    Status.SINGULAR: _InnerFailure(
        kind=SingularJacobianError,
        cause="has a singular Jacobian. Remove redundant terms, and centre those such as year².",
        advice=_LIMIT_HINT,
    ),
    Status.NO_ROOT: _InnerFailure(
        kind=NoRootError,
        cause="has no root that Newton can reach.",
        advice=f"Check it, and its start. {_LIMIT_HINT}",
    ),
    Status.NOT_CONVERGED: _InnerFailure(
        kind=ConvergenceError,
        cause="did not converge. It may have no root, as under separation.",
        advice=f"Or it may need a better start. {_LIMIT_HINT}",
    ),
    Status.NON_FINITE: _InnerFailure(
        kind=NonFiniteError,
        cause="is not finite at its start.",
        advice="Check the start, and the data that it uses.",
    ),
}


def inner_roots(rerun: Callable[[], object]) -> list[root.InnerRootReport]:
    """Return reports of the inner roots that fail or drop directions while `rerun` runs."""
    with _recorder, recording(True):
        rerun()
        jax.effects_barrier()
        found = list(root.reports)
        root.reports.clear()
    return found


def inner_failure(reports: list[root.InnerRootReport], where: str) -> EqsolveError | None:
    """Return the error for the first inner root that failed, if any did."""
    for report in reports:
        if report.status != Status.CONVERGED:
            kind, cause, advice = _INNER_FAILURES[report.status]
            involved = report.parameters if report.status != Status.NON_FINITE else []
            named = f" (in {listed(involved)})" if involved else ""
            error = kind(f"The inner equation '{report.name}'{named} {cause} {where}".strip(), equation=advice)
            error.subject = report.name
            return error
    return None


def warn_of_limits(reports: list[root.InnerRootReport]) -> None:
    """Tell the user what inner roots with singular="limit" left out."""
    limits = [report for report in reports if report.status == Status.CONVERGED]
    if limits:
        dropped = dict.fromkeys(name for report in limits for name in report.parameters)
        warn(
            f"{len(limits)} inner fit(s) were taken in the limit: {listed(dropped)} lie in aliased or diverging "
            "directions, which were dropped.",
            LimitWarning,
            subject=listed(dropped),
            remedy="Do not use those values on their own.",
        )


def inner_roots_at(system: System, point: SystemPoint) -> list[root.InnerRootReport]:
    return inner_roots(lambda: system.run(total_of, point))


def marked_names(system: System, marked: Flags) -> str:
    """List the marked parameters for a message."""
    return listed(np.array(system.names)[marked], most=_MOST_NAMES)


def describe(names: list[str], values: Floats) -> str:
    """Write a point for a message, as "a = 1, b = 2"."""
    return listed(f"{name} = {value:.6g}" for name, value in zip(names, values, strict=True))


def bad_units(system: System, point: SystemPoint) -> list[Hashable]:
    """Return the labels of the units whose own score, or failing that whose data, are not finite."""
    sample = system.sample
    flags = system.run(_flag_units, point)[sample.place.real]
    has_bad_data = flags[:, -1].any()
    for bad in flags.T:
        # When every score is NaN the cause lies in something shared, and the data say more.
        if bad.any() and not (bad.all() and has_bad_data):
            return [sample.sampling.unit_labels[k] for k in np.flatnonzero(bad)]
    return []


def _flag_units(problem: Problem, theta: Array, data: Packed, w: Array, carry: PyTree) -> Array:
    """Flag each unit's bad score and bad slope, if the equation is per unit, and in a last column its bad data."""

    def any_bad(array: Array) -> Array:
        return ~jnp.isfinite(array).reshape(len(w), -1).all(axis=1)

    has_bad_data = w < 0
    for array in data.units:
        has_bad_data = has_bad_data | any_bad(array)
    flags = [has_bad_data]
    if (scores := own_scores(problem, theta, data, w)) is not None:
        slopes = jax.jacfwd(lambda theta: own_scores(problem, theta, data, w))(theta)
        flags = [any_bad(scores), any_bad(slopes), *flags]
    return jnp.stack(flags, axis=1)


def not_finite(system: System, point: SystemPoint, is_start: bool = True) -> EqsolveError:
    """Return the error for a point at which the total, its slope or the scores are not finite.

    Unless it `is_start`, a search has come there from where all was finite, and so the data are not at fault.
    """
    where = describe(system.names, point.x)
    inner = inner_failure(inner_roots_at(system, point), f"This happened at {where}.")
    if inner and not isinstance(inner, NonFiniteError):
        return inner
    if not is_start and (inner or not np.isfinite(point.total).all()):
        return NonFiniteError(
            f"The search came to {where}, where the equation is no longer finite.",
            start=ANOTHER_START,
            equation="If a parameter has bounds, solve for one that has none, such as its logarithm.",
        )
    units = bad_units(system, point)
    culprits = f" The units involved: {listed(units)}." if units else ""
    if inner:
        return NonFiniteError(f"{inner.cause}{culprits}", **inner.remedies)
    if np.isfinite(point.total).all():
        return NonFiniteError(
            f"The derivative of the equation is not finite at {where}.{culprits}",
            equation="Look for a square root, power or norm at 0, or a NaN in the branch of a jnp.where that is not "
            "taken.",
        )
    return NonFiniteError(
        f"The score is not finite at {where}.{culprits}",
        equation="Look for missing values in the data, or a logarithm, division or exponential that fails at this "
        "start.",
    )


def singular(system: System, point: SystemPoint, unidentified: Flags) -> SingularJacobianError:
    """Return the error for a Jacobian that does not identify the marked parameters."""
    flat = np.array(system.names)[~point.jacobian.any(axis=0)]
    cause = (
        f"The Jacobian is singular at {describe(system.names, point.x)}: {marked_names(system, unidentified)} "
        "cannot be identified."
    )
    if len(flat):
        return SingularJacobianError(
            f"{cause} The derivative in {listed(flat)} is exactly zero.",
            equation="It is unused or enters through a step function, or the start is far out. For a step function "
            "use solver=eq.Smoothed().",
        )
    return SingularJacobianError(
        f"{cause} Remove a redundant parameter or covariate.", start="If only this start is at fault, try another."
    )
