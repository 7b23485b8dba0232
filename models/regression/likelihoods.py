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
from ..data.sampling_weights import allows_gaps_at_zero_weight, read_weights
from ..files.table import Table
from ..survival.rows import read_groups
from .linear_models import glm_data, glm_equation
from .model_frame import ModelTerms, outcome_and_terms, read_offset, require_support, split_formula
from .solve_regression import first_fit, needed_outcomes, sampling_options, solve_options, solve_regression

_LEAST_VARIANCE = 1e-12  # in place of 0, for the start of a beta regression whose outcomes are all equal


@record
class MultinomialData:
    """The terms `x`, and the outcome `y` as a column of 0 and 1 for each label."""

    x: AnyArray
    y: AnyArray


@record
class DispersedData:
    """The data of a model with a linear predictor and one parameter of spread, whose logarithm comes last in θ.

    Attributes:
        x: The terms.
        y: The outcome.
        log_likelihood: One row's, from its linear predictor, the parameter of spread and the row.
        offset: What is added to the linear predictor.
        side: −1 if the outcome is only known to be at most y, 1 if it is at least y, and otherwise 0.
    """

    x: AnyArray
    y: AnyArray
    log_likelihood: Shared[Callable[[Array, Array, "DispersedData"], Array]]
    offset: AnyArray | float = 0.0
    side: AnyArray | float = 0.0


@eq.equation
def multinomial_equation(beta: Array, unit: MultinomialData) -> Array:
    def log_likelihood(beta: Array) -> Array:
        predictors = jnp.append(0.0, beta @ unit.x)  # The first label is the reference.
        return jax.nn.log_softmax(predictors) @ unit.y

    return jax.grad(log_likelihood)(beta)


@eq.equation
def dispersed_equation(theta: Array, unit: DispersedData) -> Array:
    def log_likelihood(theta: Array) -> Array:
        eta = unit.x @ theta[:-1] + unit.offset
        spread = jnp.exp(theta[-1])
        return unit.log_likelihood(eta, spread, unit)

    return jax.grad(log_likelihood)(theta)


# Each log-likelihood below may leave out the terms that hold no parameter.
def _negative_binomial(eta: Array, alpha: Array, unit: DispersedData) -> Array:
    y = unit.y
    size = 1 / alpha
    return gammaln(y + size) - gammaln(size) + y * (eta + jnp.log(alpha)) - (y + size) * jnp.log1p(alpha * jnp.exp(eta))


def _beta(eta: Array, precision: Array, unit: DispersedData) -> Array:
    a = precision * jax.nn.sigmoid(eta)
    b = precision * jax.nn.sigmoid(-eta)
    return gammaln(precision) - gammaln(a) - gammaln(b) + a * jnp.log(unit.y) + b * jnp.log1p(-unit.y)


def _tobit(eta: Array, sigma: Array, unit: DispersedData) -> Array:
    z = (unit.y - eta) / sigma
    return jnp.where(unit.side == 0, stats.norm.logpdf(z) - jnp.log(sigma), stats.norm.logcdf(-unit.side * z))


@allows_gaps_at_zero_weight
def multinomial(frame: pd.DataFrame, formula: str, **options: Any) -> eq.Fit:
    """Fit a logistic regression for an outcome with several labels, each against the first.

    `params` has a row for each of the other labels.
    """
    table = Table.of(frame)
    outcome, right = split_formula(formula)
    level, labels = read_groups(table, outcome)
    terms = ModelTerms.of(table, right)
    if not 2 <= len(labels) <= len(table) / 2:
        raise eq.DataError(
            f"{outcome!r} has {len(labels)} labels in {len(table)} rows. Give a column of a few classes."
        )
    data = MultinomialData(terms.matrix(), np.eye(len(labels))[level])
    names = [f"{label}: {term}" for label in labels[1:] for term in terms.names]
    start = np.zeros((len(labels) - 1, len(terms.names)))
    keywords = {"names": names, **solve_options(frame, options)}
    outcomes = {f"no outcome {label!r}": level == k for k, label in enumerate(labels)}
    return solve_regression(multinomial_equation, data, start, table, terms, keywords, outcomes)


@allows_gaps_at_zero_weight
def negative_binomial(frame: pd.DataFrame, formula: str, *, offset: str | None = None, **options: Any) -> eq.Fit:
    """Fit counts with the mean μ = exp(x'β + offset) and the variance μ + αμ². The last parameter is log α."""
    table = Table.of(frame)
    poisson, start, terms = glm_data(table, formula, "poisson", read_offset(table, offset))
    keywords = solve_options(frame, options)
    y = poisson.y
    outcomes = needed_outcomes(np.asarray(y), "poisson")
    slopes, start = first_fit(glm_equation, poisson, start, terms, outcomes, sampling_options(keywords))
    # The start for α is by moments: under the model, (y − μ)² − y has the mean αμ².
    mu = np.exp(poisson.x @ slopes + poisson.offset)
    given_weights = read_weights(table, options.get("weights"))
    weights = 1.0 if given_weights is None else given_weights
    counts = 1.0 if keywords.get("counts") is None else keywords["counts"]
    excess = np.sum(((y - mu) ** 2 - y) * counts * weights)
    squares = np.sum(mu**2 * counts * weights)
    if excess <= 0:
        raise eq.NoRootError("The counts vary no more than Poisson's do, so α would be 0. Use glm with that family.")
    data = DispersedData(poisson.x, y, _negative_binomial, poisson.offset)
    start = np.append(start, np.log(excess / squares))
    keywords = {"names": [*terms.names, "log dispersion"], **keywords}
    return solve_regression(dispersed_equation, data, start, table, terms, keywords, outcomes)


@allows_gaps_at_zero_weight
def beta(frame: pd.DataFrame, formula: str, **options: Any) -> eq.Fit:
    """Fit Ferrari and Cribari-Neto's (2004) regression for proportions, with a logit link.

    The last parameter is log precision.
    """
    table = Table.of(frame)
    y, terms = outcome_and_terms(table, formula)
    require_support(table, (y > 0) & (y < 1), formula, "above 0 and below 1", "beta")
    mean = y.mean()
    precision = mean * (1 - mean) / max(y.var(), _LEAST_VARIANCE)
    start = np.append(np.zeros(len(terms.names)), np.log(precision))
    if terms.has_intercept:
        start[0] = np.log(mean / (1 - mean))
    data = DispersedData(terms.matrix(), y, _beta)
    keywords = {"names": [*terms.names, "log precision"], **solve_options(frame, options)}
    return solve_regression(dispersed_equation, data, start, table, terms, keywords)


@allows_gaps_at_zero_weight
def tobit(
    frame: pd.DataFrame, formula: str, *, lower: float = -np.inf, upper: float = np.inf, **options: Any
) -> eq.Fit:
    """Fit Tobin's (1958) normal regression, for an outcome that is censored at `lower` or `upper`.

    The last parameter is log σ.
    """
    table = Table.of(frame)
    y, terms = outcome_and_terms(table, formula)
    require_support(table, (y >= lower) & (y <= upper), formula, f"between {lower:g} and {upper:g}", "Tobit")
    x = terms.matrix()
    slopes, *_ = np.linalg.lstsq(x, y, rcond=None)
    start = np.append(slopes, np.log(np.std(y - x @ slopes) or 1.0))
    side = (y == upper).astype(float) - (y == lower).astype(float)
    data = DispersedData(x, y, _tobit, side=side)
    keywords = {"names": [*terms.names, "log scale"], **solve_options(frame, options)}
    outcomes = {"only censored outcomes": (y > lower) & (y < upper)}
    return solve_regression(dispersed_equation, data, start, table, terms, keywords, outcomes)
