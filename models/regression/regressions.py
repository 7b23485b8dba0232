"""Linear, robust and generalised linear regression."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import eqsolve as eq

from ..arrays import AnyArray, Array, Floats, Shared, record
from ..files.table import Table
from ..messages import choose
from .formulas import Terms, complete_numbers, outcome_and_terms, solve_options


class Family(NamedTuple):
    mean: Callable[[Any], Array]
    link: Callable[[Any], Any]
    allows: Callable[[Floats], Any]
    support: str


FAMILIES = {
    "linear": Family(lambda eta: eta, lambda mu: mu, np.isfinite, "finite"),
    "logistic": Family(
        jax.nn.sigmoid, lambda mu: np.log(mu / (1 - mu)), lambda y: (y >= 0) & (y <= 1), "between 0 and 1"
    ),
    "poisson": Family(jnp.exp, np.log, lambda y: y >= 0, "0 or more"),
    "gamma": Family(jnp.exp, np.log, lambda y: y > 0, "positive"),
}


@record
class GlmData:
    x: AnyArray
    y: AnyArray
    offset: AnyArray | float
    family: Shared[str]


@record
class HuberData:
    x: AnyArray
    y: AnyArray
    k: float


@eq.equation
def glm_equation(beta: Array, unit: GlmData) -> AnyArray:
    mu = FAMILIES[unit.family].mean(unit.x @ beta + unit.offset)
    return unit.x * (unit.y - mu) / (mu if unit.family == "gamma" else 1.0)


@eq.equation
def huber_equation(beta: Array, unit: HuberData) -> AnyArray:
    return unit.x * jnp.clip(unit.y - unit.x @ beta, -unit.k, unit.k)


def glm_data(table: Table, formula: str, family: str, offset: Floats | float = 0.0) -> tuple[GlmData, Floats, Terms]:
    """The data of `glm_equation`, a start that fits the overall mean, and the terms."""
    choose("family", family, FAMILIES)
    (y, terms), kind = outcome_and_terms(table, formula), FAMILIES[family]
    if not (allowed := kind.allows(y)).all():
        raise eq.DataError(
            f"The outcome of {formula!r} must be {kind.support} for a {family} model, but is not in "
            f"{table.where(~allowed)}. Recode it, or choose another family."
        )
    start = np.zeros(len(terms.names))
    with np.errstate(divide="ignore"):
        level = kind.link(y.mean()) - np.mean(offset)
    start[: terms.model.intercept] = level if np.isfinite(level) else 0.0
    return GlmData(terms.matrix(), y, offset, family), start, terms


def glm(frame: pd.DataFrame, formula: str, family: str, *, offset: str | None = None, **options: Any) -> eq.Fit:
    """A generalised linear model: Σ x (y − μ) = 0, or Σ x (y − μ) / μ = 0 for the gamma family.

    `family` is `"linear"`, `"logistic"`, `"poisson"` or `"gamma"`; the last two have the log link. `offset`
    names a column that is added to the linear predictor.
    """
    table = Table.of(frame)
    data, start, terms = glm_data(table, formula, family, complete_numbers(table, offset) if offset else 0.0)
    return eq.solve(glm_equation, data, start, names=terms.names, **solve_options(frame, options))


def linear(frame: pd.DataFrame, formula: str, **options: Any) -> eq.Fit:
    """Least squares: Σ x (y − x'β) = 0."""
    return glm(frame, formula, "linear", **options)


def huber(frame: pd.DataFrame, formula: str, k: float, **options: Any) -> eq.Fit:
    """Huber's regression: Σ x clip(y − x'β, −k, k) = 0.

    `k` is in the outcome's units; 1.345 standard deviations of the errors is usual.
    """
    if not k > 0:
        raise eq.DataError(f"Huber's k must be positive, not {k!r}.")
    y, terms = outcome_and_terms(Table.of(frame), formula)
    x, options = terms.matrix(), {"names": terms.names, **solve_options(frame, options)}
    # Outliers can pull least squares so far that no residual is within k, so k comes down in stages.
    beta, width = np.zeros(len(terms.names)), max(2 * np.abs(y).max(), k)
    while width > k:
        beta = eq.solve(huber_equation, HuberData(x, y, width), beta, device=options.get("device")).params
        width = min(width / 2, max(np.median(np.abs(y - x @ beta)) * 2, k))
    return eq.solve(huber_equation, HuberData(x, y, float(k)), beta, **options)
