"""Inverse-probability weights whose estimation counts in the variance of what they weight."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.nn import sigmoid as expit

import eqsolve as eq

from ..arrays import AnyArray, Array, Floats, Shared, record
from ..data.weights import read_weights
from ..devices import Devices
from ..files.table import Table
from ..messages import PositivityWarning, require_switches, warn
from ..survival.solving import solve_model
from ..survival.thin_levels import set_apart
from .formulas import Terms, conditioner, sides, solve_options

_LARGE_WEIGHT = 100.0


@record
class Assignment:
    a: AnyArray
    x: AnyArray
    factor: AnyArray
    stabilised: Shared[bool]


@eq.equation
def assignment_equation(theta: dict[str, Array], unit: Assignment) -> dict[str, AnyArray]:
    return {"model": unit.x * (unit.a - expit(unit.x @ theta["model"])), "share": unit.a - theta["share"]}


def _weight(theta: dict[str, Array], unit: Assignment) -> AnyArray:
    numerator = jnp.where(unit.a == 1, theta["share"], 1 - theta["share"]) if unit.stabilised else 1.0
    return unit.factor * numerator / expit((2 * unit.a - 1) * (unit.x @ theta["model"]))


def inverse_probability(
    frame: pd.DataFrame,
    formula: str,
    *,
    missing: bool = False,
    stabilised: bool = False,
    weights: Any = None,
    device: Devices = None,
) -> eq.EstimatedWeights:
    """The weights 1 / P(A = a | x) from a logistic model such as `"treated ~ age"`. Pass them as `weights=`.

    Args:
        frame: The table that the weighted model will get too.
        formula: Its left side is a column of 0 and 1.
        missing: The left side marks the rows that were observed. The others get weight 0, and may have gaps.
        stabilised: Multiply by the overall share P(A = a).
        weights: Sampling weights, which the logistic model uses and the result is multiplied by.
        device: As for `eq.solve`.
    """
    require_switches(missing=missing, stabilised=stabilised)
    table, (left, right) = Table.of(frame), sides(formula)
    a, x = table.flags(left, "Code it as 1 and 0.") * 1.0, Terms.of(table, right).matrix()
    if a.all() or not a.any():
        raise eq.DataError(f"Column {left!r} has only one value, so there is nothing to weight for.")
    sampling = read_weights(table, weights)
    factor = (a if missing else np.ones(len(a))) * (1.0 if sampling is None else sampling)
    data = Assignment(a, x @ conditioner(x), factor, stabilised)
    with explaining_separation(table, formula, data.x, a, device):
        engine = solve_options(frame, {"weights": sampling, "device": device})
        fit = solve_model(assignment_equation, data, _start(x), solver=eq.Newton(), **engine)
    warn_of_large(table, (factor > 0) * (1 + np.exp((1 - 2 * a) * (data.x @ fit.params["model"]))))
    return eq.EstimatedWeights(_weight, fit)


@contextlib.contextmanager
def explaining_separation(table: Table, formula: str, x: AnyArray, a: AnyArray, device: Devices) -> Iterator[None]:
    """A level with one treatment has nobody to stand in for the other, so the limit would be no effect at all."""
    try:
        yield
    except (eq.ConvergenceError, eq.SingularJacobianError) as error:
        try:
            eq.solve(assignment_equation, Assignment(a, x, a, False), _start(x), solver=eq.Newton(), device=device)
        except (eq.ConvergenceError, eq.SingularJacobianError):
            certain = np.any([set_apart(np.asarray(x), np.asarray(a) == value)[0] for value in (0, 1)], axis=0)
            raise type(error)(
                f"The model {formula!r} has no estimate, most likely since its terms predict "
                f"{table.where(certain) if certain.any() else 'some rows'} perfectly. Drop or group those terms, or "
                "restrict the population to where both values occur."
            ) from error
        raise


def _start(x: AnyArray) -> dict[str, Any]:
    return {"model": np.zeros(x.shape[1]), "share": 0.5}


def warn_of_large(table: Table, weight: Floats) -> None:
    if (large := weight > _LARGE_WEIGHT).any():
        warn(
            f"Positivity is doubtful: the inverse-probability weight is above {_LARGE_WEIGHT:g} in "
            f"{table.where(large)}, up to {weight.max():.3g}.",
            PositivityWarning,
            subject="weights",
            remedy="Restrict the population to where both treatments occur.",
        )
