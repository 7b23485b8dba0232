"""Logistic models for the decision to switch at the end of each period. They are fitted inside an equation.

A period's weight is Π p_numerator / p_denominator over the patient's earlier decisions, where p is a model's chance of
the decision that was taken.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jax.nn import log_sigmoid

import eqsolve as eq

from .....arrays import AnyArray, Array, record
from ....core.switch_logistic import logistic, spline

_Input = TypeVar("_Input")
_Output = TypeVar("_Output")


@record
class SwitchDecisions:
    """The periods that end in a decision, with the switching arms along the first axis.

    Attributes:
        row: The number of each decision's period, padded.
        counted: 0 for padding, and otherwise 1.
        switch: 1 if the patient switched.
        stop: The time of each decision.
        x: The predictors but for the spline in time, as (arms, decisions, columns).
        in_numerator: 1 for each column that the numerator has.
        stabilised: 1 if the weights have a numerator, and otherwise 0.
        known: The coefficients of the denominator and the numerator, once they have been fitted.
    """

    row: AnyArray
    counted: AnyArray
    switch: AnyArray
    stop: AnyArray
    x: AnyArray
    in_numerator: AnyArray
    stabilised: AnyArray
    known: eq.Root | None = None


class LogisticSwitchFits(NamedTuple):
    """One arm's fitted models, or those of each switching arm along a first axis.

    Attributes:
        steps: What each decision adds to the log weight, as (decisions, 2): as asked for, and without a numerator.
        is_limit: Whether either model was taken in the limit.
        roots: The coefficients of the denominator, and then those of the numerator.
    """

    steps: Array
    is_limit: Array
    roots: eq.Root


def fit_logistic_models(decisions: SwitchDecisions, patient: AnyArray, w: Array) -> LogisticSwitchFits:
    """Fit both models in each switching arm. `patient` is by period, and the case weights `w` are by patient."""

    def of_arm(arm: SwitchDecisions) -> LogisticSwitchFits:
        counts = w[patient[arm.row]] * arm.counted
        in_time = spline(arm.stop, arm.stop, counts * arm.switch)

        def log_chances(model: tuple[Array, eq.Root | None]) -> tuple[Array, Array, eq.Root]:
            columns, known = model
            x = jnp.column_stack([arm.x * columns, in_time])
            root = logistic(x, arm.switch, counts, known)
            is_limit = (root.dropped & x.any(axis=0)).any()
            return log_sigmoid((2 * arm.switch - 1) * (x @ root.value)), is_limit, root

        columns_by_model = jnp.stack([jnp.ones_like(arm.in_numerator), arm.in_numerator])
        (denominator, numerator), is_limit, roots = _each(log_chances, (columns_by_model, arm.known), decisions)
        steps = jnp.column_stack([arm.stabilised * numerator - denominator, -denominator])
        return LogisticSwitchFits(
            steps=jnp.where(counts[:, None] > 0, steps, 0.0), is_limit=is_limit.any(), roots=roots
        )

    return _each(of_arm, decisions, decisions)


def _each(function: Callable[[_Input], _Output], xs: _Input, decisions: SwitchDecisions) -> _Output:
    """Map `function` over the first axis of `xs`. With many decisions, the reverse pass keeps none of the designs."""
    _, rows, columns = decisions.x.shape
    stacked: _Output
    if rows <= eq.block_size(columns):
        stacked = eq.each(function, xs)
    else:
        stacked = eq.sweep(lambda _, x: (None, function(x)), None, xs, width=rows * columns, batch=1)
    return stacked
