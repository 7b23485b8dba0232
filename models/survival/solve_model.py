"""Solve a built-in model, whose user gave no equation and no start, and so cannot act on advice about them."""

import contextlib
from collections.abc import Iterator
from typing import Any

import eqsolve as eq

from ..messages import Message
from ..sentences import InPython

_FAILURES = (eq.ConvergenceError, eq.SingularJacobianError, eq.NonFiniteError)
_REMEDY = "Look for terms that few rows inform, and drop or group them."


def solve_model(equation: eq.Equation, data: object, start: object, **options: Any) -> eq.Fit:
    """Call `eq.solve`, and give a failure the advice that a model's user can follow."""
    with _advice_for_users():
        return eq.solve(equation, data, start, **options)


def solve_to_limit(equation: eq.Equation, data: object, start: object, may_diverge: bool, **options: Any) -> eq.Fit:
    """Return the root, or if coefficients diverge the limit. A solver that the user chose has the last word.

    Where they `may_diverge` the limit is tried first, since the search for a root that is not there takes seconds.
    """
    if options.get("solver") is not None:
        return solve_model(equation, data, start, **options)
    if may_diverge and (limit := _limit(equation, data, start, options)):
        return limit
    try:
        return solve_model(equation, data, start, **options)
    except eq.ConvergenceError:
        if not may_diverge and (limit := _limit(equation, data, start, options)):
            return limit
        raise


def _limit(equation: eq.Equation, data: object, start: object, options: dict[str, Any]) -> eq.Fit | None:
    """Return the fit with its diverging coefficients taken in the limit, or None if that fails too."""
    options = options | {"solver": eq.Newton(singular="limit")}
    with contextlib.suppress(*_FAILURES):
        return eq.solve(equation, data, start, **options)
    return None


@contextlib.contextmanager
def _advice_for_users() -> Iterator[None]:
    """Replace a failure's remedies. That about the solver stays for a model that takes `solver=`."""
    try:
        yield
    except _FAILURES as error:
        for_solver = InPython.needing("solver", error.remedies.get("solver", ""))
        error.args = (Message(error.cause, _REMEDY, for_solver),)
        error.remedies = {}
        raise
