"""Inverse-probability weights whose estimation counts in the variance of what they weight.

The checks of a propensity model are here too, for separation and for large weights. `causal.py` shares them.
"""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.nn import sigmoid as expit

import eqsolve as eq

from ..arrays import AnyArray, Array, Devices, Flags, Floats, Shared, record
from ..data.sampling_weights import read_weights
from ..files.table import Table
from ..messages import PositivityWarning, require_switches, warn
from ..survival.solve_model import solve_model
from ..survival.thin_levels import set_apart
from .model_frame import ModelTerms, conditioner, split_formula
from .solve_regression import solve_options

_LARGE_WEIGHT = 100.0
NO_ESTIMATE = (eq.ConvergenceError, eq.SingularJacobianError)


@record
class AssignmentData:
    """The data of the logistic model behind the weights.

    Attributes:
        a: The treatment, or whether the row was observed, as 1 and 0.
        x: The model's terms.
        factor: What multiplies the weight: the sampling weight, or 0 for a row that was not observed.
        stabilised: Whether the overall share of the row's value of `a` multiplies it too.
    """

    a: AnyArray
    x: AnyArray
    factor: AnyArray
    stabilised: Shared[bool]


@eq.equation
def assignment_equation(theta: dict[str, Array], unit: AssignmentData) -> dict[str, AnyArray]:
    """Fit the logistic model, and the overall share with a = 1, which stabilised weights need."""
    return {"model": unit.x * (unit.a - expit(unit.x @ theta["model"])), "share": unit.a - theta["share"]}


def _weight(theta: dict[str, Array], unit: AssignmentData) -> AnyArray:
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
    """Estimate the weights 1 / P(A = a | x) by a logistic model such as `"treated ~ age"`. Pass them as `weights=`.

    Args:
        frame: The table that the weighted model will get too.
        formula: Its left side is a column of 0 and 1.
        missing: The left side marks the rows that were observed. The others get weight 0, and may have gaps.
        stabilised: Multiply by the overall share P(A = a).
        weights: Sampling weights, which the logistic model uses and the result is multiplied by.
        device: As for `eq.solve`.
    """
    require_switches(missing=missing, stabilised=stabilised)
    table = Table.of(frame)
    left, right = split_formula(formula)
    a = table.flags(left, "Code it as 1 and 0.").astype(float)
    x = ModelTerms.of(table, right).matrix()
    if a.all() or not a.any():
        raise eq.DataError(f"Column {left!r} has only one value, so there is nothing to weight for.")
    sampling = read_weights(table, weights)
    factor = a.copy() if missing else np.ones(len(a))
    if sampling is not None:
        factor = factor * sampling
    data = AssignmentData(a, x @ conditioner(x), factor, stabilised)
    with explaining_separation(table, formula, data.x, a, device):
        keywords = solve_options(frame, {"weights": sampling, "device": device})
        fit = solve_model(assignment_equation, data, _start(x), solver=eq.Newton(), **keywords)
    unstabilised = unstabilised_weights(a, data.x @ fit.params["model"])
    warn_of_large_weights(table, np.where(factor > 0, unstabilised, 0.0))
    return eq.EstimatedWeights(_weight, fit)


@contextlib.contextmanager
def explaining_separation(table: Table, formula: str, x: AnyArray, a: AnyArray, device: Devices) -> Iterator[None]:
    """If the block fails, and the propensity model alone fails too, blame the rows that it predicts perfectly.

    The model is not taken to its limit, as a regression would be. A level with one treatment has nobody to stand in for
    the other, so the limit would be no effect at all.
    """
    try:
        yield
    except NO_ESTIMATE as error:
        try:
            data = AssignmentData(a, x, factor=a, stabilised=False)
            eq.solve(assignment_equation, data, _start(x), solver=eq.Newton(), device=device)
        except NO_ESTIMATE:
            certain = _predicted_perfectly(np.asarray(x), np.asarray(a))
            raise type(error)(
                f"The model {formula!r} has no estimate, most likely since its terms predict "
                f"{table.where(certain) if certain.any() else 'some rows'} perfectly. Drop or group those terms, or "
                "restrict the population to where both values occur."
            ) from error
        raise


def _predicted_perfectly(x: Floats, a: Floats) -> Flags:
    """Mark the rows of the levels in which only one value of `a` occurs."""
    without_zeros, _ = set_apart(x, a == 0)
    without_ones, _ = set_apart(x, a == 1)
    return without_zeros | without_ones


def _start(x: AnyArray) -> dict[str, Floats | float]:
    return {"model": np.zeros(x.shape[1]), "share": 0.5}


def unstabilised_weights(a: AnyArray, log_odds: AnyArray) -> Floats:
    """Return 1 / P(A = a) on the host, from the log odds that A is 1."""
    return 1 + np.exp((1 - 2 * a) * log_odds)


def warn_of_large_weights(table: Table, weight: Floats) -> None:
    """Warn of the rows whose inverse-probability weight is so large that positivity is in doubt."""
    large = weight > _LARGE_WEIGHT
    if large.any():
        warn(
            f"Positivity is doubtful: the inverse-probability weight is above {_LARGE_WEIGHT:g} in "
            f"{table.where(large)}, up to {weight.max():.3g}.",
            PositivityWarning,
            subject="weights",
            remedy="Restrict the population to where both treatments occur.",
        )
