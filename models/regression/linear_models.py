"""Linear, generalised linear, penalised, robust and quantile regression."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import special

import eqsolve as eq

from ..arrays import AnyArray, Array, Flags, Floats, Shared, record
from ..data.sampling_weights import allows_gaps_at_zero_weight, read_weights
from ..files.table import Table
from ..messages import require_choice, warn
from ..survival.solve_model import solve_model
from .model_frame import ModelTerms, outcome_and_terms, read_offset, require_support
from .solve_regression import SolveOptions, needed_outcomes, solve_options, solve_regression

_FEWEST_BEYOND = 3  # rows in a quantile's tail, for each coefficient
_START_QUANTILES = (0.05, 0.95)  # to which the outcome is clipped for the start of a quantile regression


class GlmFamily(NamedTuple):
    """A family of generalised linear models, with its link.

    Attributes:
        mean: The mean as a function of the linear predictor.
        link: Its inverse, which is used on the host for a start.
        variance: The variance as a function of the mean, but for a constant factor.
        allows: A function that marks the outcomes which are possible.
        support: Those outcomes in words.
    """

    mean: Callable[[Any], Array]
    link: Callable[[Any], Any]
    variance: Callable[[Array], Array]
    allows: Callable[[Floats], Flags]
    support: str


FAMILIES = {
    "linear": GlmFamily(
        mean=lambda eta: eta, link=lambda mu: mu, variance=jnp.ones_like, allows=np.isfinite, support="finite"
    ),
    "logistic": GlmFamily(
        mean=jax.nn.sigmoid,
        link=special.logit,
        variance=lambda mu: mu * (1 - mu),
        allows=lambda y: (y >= 0) & (y <= 1),
        support="between 0 and 1",
    ),
    "poisson": GlmFamily(
        mean=jnp.exp, link=np.log, variance=lambda mu: mu, allows=lambda y: y >= 0, support="0 or more"
    ),
    "gamma": GlmFamily(mean=jnp.exp, link=np.log, variance=jnp.square, allows=lambda y: y > 0, support="positive"),
}


@record
class GlmData:
    """The terms `x`, the outcome `y`, the linear predictor's `offset`, and the name of the `family`."""

    x: AnyArray
    y: AnyArray
    offset: AnyArray | float
    family: Shared[str]


@record
class HuberData:
    """The terms `x`, the outcome `y`, and the size `k` at which a residual is clipped."""

    x: AnyArray
    y: AnyArray
    k: float


@record
class RidgeData:
    """The data of the unpenalised `model`, and one unit's share of each coefficient's `penalty`."""

    model: GlmData
    penalty: Shared[AnyArray]


@record
class QuantileData:
    """The terms `x`, the outcome `y`, and the level `q` of the quantile."""

    x: AnyArray
    y: AnyArray
    q: float


@eq.equation
def glm_equation(beta: Array, unit: GlmData) -> AnyArray:
    mu = FAMILIES[unit.family].mean(unit.x @ beta + unit.offset)
    # The other families have their canonical link, under which the slope of the mean and the variance cancel.
    return unit.x * (unit.y - mu) / (mu if unit.family == "gamma" else 1.0)


@eq.equation
def huber_equation(beta: Array, unit: HuberData) -> AnyArray:
    return unit.x * jnp.clip(unit.y - unit.x @ beta, -unit.k, unit.k)


@eq.equation
def ridge_equation(beta: Array, unit: RidgeData) -> AnyArray:
    return glm_equation(beta, unit.model) - unit.penalty * beta


@eq.equation
def quantile_equation(beta: Array, unit: QuantileData) -> AnyArray:
    return unit.x * (unit.q - (unit.y <= unit.x @ beta))


def glm_data(
    table: Table, formula: str, family: str, offset: Floats | float = 0.0, independent: bool = True
) -> tuple[GlmData, Floats, ModelTerms]:
    """Return the data of `glm_equation`, a start that fits the overall mean, and the terms."""
    require_choice("family", family, FAMILIES)
    y, terms = outcome_and_terms(table, formula, independent)
    kind = FAMILIES[family]
    require_support(table, kind.allows(y), formula, kind.support, family)
    start = np.zeros(len(terms.names))
    with np.errstate(divide="ignore"):
        level = kind.link(y.mean()) - np.mean(offset)
    if terms.has_intercept and np.isfinite(level):
        start[0] = level
    return GlmData(terms.matrix(), y, offset, family), start, terms


@allows_gaps_at_zero_weight
def glm(frame: pd.DataFrame, formula: str, family: str, *, offset: str | None = None, **options: Any) -> eq.Fit:
    """Fit Nelder and Wedderburn's (1972) generalised linear model: Σ x (y − μ) = 0.

    `family` is `"linear"`, `"logistic"`, `"poisson"` or `"gamma"`; the last two have the log link. The gamma
    family divides each term by μ. `offset` names a column that is added to the linear predictor.

    Examples:
        >>> frame = models.simulate().frame
        >>> fit = models.regression.glm(frame, "event ~ arm + age", "logistic")
        >>> print(fit.summary()[["estimate", "se"]].round(3))
                             estimate     se
        Intercept              -1.185  0.607
        arm[T.experimental]    -0.504  0.178
        age                     0.012  0.010
    """
    table = Table.of(frame)
    data, start, terms = glm_data(table, formula, family, read_offset(table, offset))
    keywords = solve_options(frame, options)
    outcomes = needed_outcomes(np.asarray(data.y), family)
    return solve_regression(glm_equation, data, start, table, terms, keywords, outcomes, bounded=family == "linear")


def linear(frame: pd.DataFrame, formula: str, **options: Any) -> eq.Fit:
    """Fit a linear model by least squares: Σ x (y − x'β) = 0."""
    return glm(frame, formula, "linear", **options)


@allows_gaps_at_zero_weight
def huber(frame: pd.DataFrame, formula: str, k: float, **options: Any) -> eq.Fit:
    """Fit Huber's (1964) regression: Σ x clip(y − x'β, −k, k) = 0.

    `k` is in the outcome's units; 1.345 standard deviations of the errors is usual.
    """
    if not k > 0:
        raise eq.DataError(f"Huber's k must be positive, not {k!r}.")
    table = Table.of(frame)
    y, terms = outcome_and_terms(table, formula)
    x = terms.matrix()
    keywords = solve_options(frame, options)
    # Outliers can pull least squares so far that no residual is within k, so k comes down in stages.
    beta = np.zeros(len(terms.names))
    width = max(2 * np.abs(y).max(), k)
    while width > k:
        stage = HuberData(x, y, k=width)
        beta = solve_model(huber_equation, stage, beta, names=terms.names, device=keywords.get("device")).params
        median_residual = np.median(np.abs(y - x @ beta))
        width = min(width / 2, max(median_residual * 2, k))
    return solve_regression(huber_equation, HuberData(x, y, float(k)), beta, table, terms, keywords)


@allows_gaps_at_zero_weight
def ridge(frame: pd.DataFrame, formula: str, penalty: float, family: str = "linear", **options: Any) -> eq.Fit:
    """Fit Hoerl and Kennard's (1970) ridge: `glm` with `penalty` · β taken off its equation, but for the intercept.

    The terms are not standardised, so write `scale(x)`. The intervals are for the shrunken coefficients.
    """
    if not 0 <= penalty < np.inf:
        raise eq.DataError(f"The penalty must be 0 or more, not {penalty!r}.")
    table = Table.of(frame)
    model, start, terms = glm_data(table, formula, family, independent=penalty == 0)
    # The engine sums the equation over the units, so each of them bears an equal share of the penalty.
    penalties = np.full(len(start), float(penalty) / max(_count_units(table, options), 1))
    if terms.has_intercept:
        penalties[0] = 0.0
    data = RidgeData(model, penalties)
    keywords = solve_options(frame, options)
    outcomes = needed_outcomes(np.asarray(model.y), family)
    bounded = penalty > 0 or family == "linear"
    return solve_regression(ridge_equation, data, start, table, terms, keywords, outcomes, bounded=bounded)


def _count_units(table: Table, options: SolveOptions) -> float:
    """Count the rows with a positive weight, each as often as its count says."""
    weights = read_weights(table, options.get("weights"))
    counts = read_weights(table, options.get("counts"))
    if counts is None:
        counts = np.ones(len(table))
    return float(np.sum(counts if weights is None else np.where(weights > 0, counts, 0.0)))


@allows_gaps_at_zero_weight
def quantile(frame: pd.DataFrame, formula: str, q: float = 0.5, **options: Any) -> eq.Fit:
    """Fit Koenker and Bassett's (1978) regression for the quantile `q`: Σ x (q − [y ≤ x'β]) = 0.

    The solver is `eq.Smoothed()`.
    """
    if not 0 < q < 1:
        raise eq.DataError(f"q={q!r} is not between 0 and 1. For the median pass 0.5.")
    table = Table.of(frame)
    y, terms = outcome_and_terms(table, formula)
    x = terms.matrix()
    # The start is least squares with the outliers pulled in, and shifted to the quantile of its residuals.
    clipped = y.clip(*np.quantile(y, _START_QUANTILES))
    start, *_ = np.linalg.lstsq(x, clipped, rcond=None)
    if terms.has_intercept:
        start[0] += np.quantile(y - x @ start, q)
    keywords = {"solver": eq.Smoothed(), **solve_options(frame, options)}
    fit = solve_regression(quantile_equation, QuantileData(x, y, float(q)), start, table, terms, keywords)
    beyond = fit.record.sampling.observations * min(q, 1 - q)
    if beyond < _FEWEST_BEYOND * len(start):
        warn(
            f"Only about {beyond:.2g} rows lie beyond the quantile {q:g}, for {len(start)} coefficient(s), so the "
            "standard errors are not to be trusted.",
            eq.InferenceWarning,
            subject="q",
            remedy="Use fewer terms, or a q nearer to 0.5.",
        )
    return fit
