"""Regressions that are stated by a log-likelihood, whose gradient is the equation."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.scipy import stats
from jax.scipy.special import gammaln

import eqsolve as eq

from ..arrays import AnyArray, Array, Shared, record
from ..data.weights import past_weightless, read_weights
from ..files.table import Table
from ..survival.risk_sets.time_grid import read_groups
from .fitting import first_fit, needed_outcomes, solve_regression
from .formulas import Terms, complete_numbers, outcome_and_terms, require, sides, solve_options
from .regressions import glm_data, glm_equation


@record
class Outcomes:
    x: AnyArray
    y: AnyArray


@record
class Dispersed:
    """For a model with a linear predictor and one further parameter, which is the last and a logarithm."""

    x: AnyArray
    y: AnyArray
    log_likelihood: Shared[Callable[[Array, Array, "Dispersed"], Array]]
    offset: AnyArray | float = 0.0
    side: AnyArray | float = 0.0  # −1 if the outcome is at most y, and 1 if it is at least y


@eq.equation
def multinomial_equation(beta: Array, unit: Outcomes) -> Array:
    return jax.grad(lambda beta: jax.nn.log_softmax(jnp.append(0.0, beta @ unit.x)) @ unit.y)(beta)


@eq.equation
def dispersed_equation(theta: Array, unit: Dispersed) -> Array:
    return jax.grad(lambda t: unit.log_likelihood(unit.x @ t[:-1] + unit.offset, jnp.exp(t[-1]), unit))(theta)


def _negative_binomial(eta: Array, alpha: Array, unit: Dispersed) -> Array:
    y, size = unit.y, 1 / alpha
    return gammaln(y + size) - gammaln(size) + y * (eta + jnp.log(alpha)) - (y + size) * jnp.log1p(alpha * jnp.exp(eta))


def _beta(eta: Array, precision: Array, unit: Dispersed) -> Array:
    a, b = precision * jax.nn.sigmoid(eta), precision * jax.nn.sigmoid(-eta)
    return gammaln(precision) - gammaln(a) - gammaln(b) + a * jnp.log(unit.y) + b * jnp.log1p(-unit.y)


def _tobit(eta: Array, sigma: Array, unit: Dispersed) -> Array:
    z = (unit.y - eta) / sigma
    return jnp.where(unit.side == 0, stats.norm.logpdf(z) - jnp.log(sigma), stats.norm.logcdf(-unit.side * z))


@past_weightless
def multinomial(frame: pd.DataFrame, formula: str, **options: Any) -> eq.Fit:
    """Logistic regression for an outcome with several labels, each against the first. `params` has a row for each."""
    table, (outcome, right) = Table.of(frame), sides(formula)
    (level, labels), terms = read_groups(table, outcome), Terms.of(table, right)
    if not 2 <= len(labels) <= len(table) / 2:
        raise eq.DataError(
            f"{outcome!r} has {len(labels)} labels in {len(table)} rows. Give a column of a few classes."
        )
    data = Outcomes(terms.matrix(), np.eye(len(labels))[level])
    names = [f"{label}: {term}" for label in labels[1:] for term in terms.names]
    start = np.zeros((len(labels) - 1, len(terms.names)))
    engine = {"names": names, **solve_options(frame, options)}
    outcomes = {f"no outcome {label!r}": level == k for k, label in enumerate(labels)}
    return solve_regression(multinomial_equation, data, start, table, terms, engine, outcomes)


@past_weightless
def negative_binomial(frame: pd.DataFrame, formula: str, *, offset: str | None = None, **options: Any) -> eq.Fit:
    """Counts with the mean μ = exp(x'β + offset) and the variance μ + αμ². The last parameter is log α."""
    table = Table.of(frame)
    poisson, start, terms = glm_data(table, formula, "poisson", complete_numbers(table, offset) if offset else 0.0)
    engine, y = solve_options(frame, options), poisson.y
    sampling: dict[str, Any] = {key: engine.get(key) for key in ("weights", "counts", "device")}
    outcomes = needed_outcomes(np.asarray(y), "poisson")
    slopes, start = first_fit(glm_equation, poisson, start, terms, outcomes, sampling)
    mu, weights = np.exp(poisson.x @ slopes + poisson.offset), read_weights(table, options.get("weights"))
    counts = 1.0 if engine.get("counts") is None else engine["counts"]
    excess, size = (np.sum(one * counts * (1.0 if weights is None else weights)) for one in ((y - mu) ** 2 - y, mu**2))
    if excess <= 0:
        raise eq.NoRootError("The counts vary no more than Poisson's do, so α would be 0. Use glm with that family.")
    data = Dispersed(poisson.x, y, _negative_binomial, poisson.offset)
    start, engine = np.append(start, np.log(excess / size)), {"names": [*terms.names, "log dispersion"], **engine}
    return solve_regression(dispersed_equation, data, start, table, terms, engine, outcomes)


@past_weightless
def beta(frame: pd.DataFrame, formula: str, **options: Any) -> eq.Fit:
    """Ferrari and Cribari-Neto's (2004) regression for proportions, with a logit link.

    The last parameter is log precision.
    """
    table = Table.of(frame)
    y, terms = outcome_and_terms(table, formula)
    require(table, (y > 0) & (y < 1), formula, "above 0 and below 1", "beta")
    start = np.append(np.zeros(len(terms.names)), np.log(y.mean() * (1 - y.mean()) / max(y.var(), 1e-12)))
    start[: terms.model.intercept] = np.log(y.mean() / (1 - y.mean()))
    data = Dispersed(terms.matrix(), y, _beta)
    engine = {"names": [*terms.names, "log precision"], **solve_options(frame, options)}
    return solve_regression(dispersed_equation, data, start, table, terms, engine)


@past_weightless
def tobit(
    frame: pd.DataFrame, formula: str, *, lower: float = -np.inf, upper: float = np.inf, **options: Any
) -> eq.Fit:
    """Tobin's (1958) normal regression, for an outcome that is censored at `lower` or `upper`.

    The last parameter is log σ.
    """
    table = Table.of(frame)
    y, terms = outcome_and_terms(table, formula)
    require(table, (y >= lower) & (y <= upper), formula, f"between {lower:g} and {upper:g}", "Tobit")
    x = terms.matrix()
    slopes = np.linalg.lstsq(x, y, rcond=None)[0]
    start = np.append(slopes, np.log(np.std(y - x @ slopes) or 1.0))
    data = Dispersed(x, y, _tobit, side=1.0 * (y == upper) - (y == lower))
    engine = {"names": [*terms.names, "log scale"], **solve_options(frame, options)}
    outcomes = {"only censored outcomes": (y > lower) & (y < upper)}
    return solve_regression(dispersed_equation, data, start, table, terms, engine, outcomes)
