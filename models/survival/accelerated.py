"""Accelerated failure time models."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import scipy as jsp  # its parts load on first use

import eqsolve as eq

from ..arrays import AnyArray, Array, Shared, record
from ..data.design import Covariates, Design, design
from ..data.weights import past_weightless
from ..devices import Devices
from ..files.table import Table
from ..messages import choose, collected, own_options, require_switches
from .coefficients import CoefficientFit
from .rows import RowOptions, Rows
from .solving import solve_to_limit
from .thin_levels import set_apart, warn_of_thin_follow_up

# The logarithms of the error's survival function and of its hazard.
DISTRIBUTIONS: dict[str, tuple[Callable[[Array], Array], Callable[[Array], Array]]] = {
    "weibull": (lambda z: -jnp.exp(z), lambda z: z),
    "log-normal": (lambda z: jsp.stats.norm.logcdf(-z), lambda z: jsp.stats.norm.logpdf(z) - jsp.stats.norm.logcdf(-z)),
    "log-logistic": (lambda z: -jax.nn.softplus(z), jax.nn.log_sigmoid),
}


@record
class AftData:
    x: AnyArray  # with the intercept
    stop: AnyArray
    event: AnyArray
    start: AnyArray | None
    distribution: Shared[str]


def _standardised(theta: Array, x: AnyArray, time: AnyArray) -> Array:
    return jnp.where(time > 0, jnp.log(jnp.where(time > 0, time, 1.0)) - x @ theta[:-1], 0.0) / jnp.exp(theta[-1])


def log_survival(theta: Array, x: AnyArray, time: AnyArray, distribution: str) -> Array:
    return jnp.where(time > 0, DISTRIBUTIONS[distribution][0](_standardised(theta, x, time)), 0.0)


def _log_likelihood(theta: Array, data: AftData) -> AnyArray:
    log_hazard = DISTRIBUTIONS[data.distribution][1](_standardised(theta, data.x, data.stop)) - theta[-1]
    at_entry = 0.0 if data.start is None else log_survival(theta, data.x, data.start, data.distribution)
    return data.event * log_hazard + log_survival(theta, data.x, data.stop, data.distribution) - at_entry


@eq.equation
def aft_equation(theta: Array, unit: AftData) -> Array:
    """The score of log T = x'β + σε, where θ is β and then log σ."""
    return jax.grad(_log_likelihood)(theta, unit)


class AftEffect(NamedTuple):
    effect: Array  # NaN if it has none
    se: Array  # the model's own
    aic: Array


def aft_effect(x: AnyArray, time: AnyArray, event: AnyArray, w: Array, distribution: str) -> AftEffect:
    """Inside an equation: the first column's coefficient. The exponential distribution is Weibull's with σ = 1.

    `x` has no intercept. The search is in β/σ and 1/σ, in which the log-likelihood is concave.
    """
    has_scale = distribution != "exponential"
    log_survival, log_hazard = DISTRIBUTIONS[distribution if has_scale else "weibull"]
    w, positive = w * (time > 0), jnp.where(time > 0, time, 1.0)
    log_time = jnp.log(positive * (w @ event) / (w @ time))
    terms = jnp.column_stack([-jnp.ones(len(w)), -x, log_time])

    def whole(theta: Array) -> Array:
        return theta if has_scale else jnp.append(theta, 1.0)

    def log_likelihood(theta: Array) -> Array:
        z = jnp.where(w > 0, terms @ whole(theta), 0.0)
        return w @ (event * (log_hazard(z) + jnp.log(whole(theta)[-1])) + log_survival(z))

    start = jnp.append(jnp.zeros(terms.shape[1] - 1), jnp.ones(int(has_scale)))
    name = f"{distribution} model"
    found = eq.root(jax.grad(log_likelihood), start, singular="limit", full_output=True, max_steps=60, name=name)
    effect, slope = jax.value_and_grad(lambda theta: theta[1] / whole(theta)[-1])(found.value)
    of_times = log_likelihood(found.value) - (w * event) @ jnp.log(positive)
    # The terms that are aliased do not count.
    rank = jnp.round(jnp.trace(found.inverse_jacobian @ jax.hessian(log_likelihood)(found.value)))
    return AftEffect(
        effect=jnp.where(found.dropped[1], jnp.nan, effect),
        se=jnp.sqrt(-slope @ found.inverse_jacobian @ slope),
        aic=2 * rank - 2 * of_times,
    )


def _survival(theta: Array, data: AftData, w: Array) -> Array:
    """Here `stop` holds the times for each row."""
    return jnp.exp(log_survival(theta, data.x[:, None], data.stop, data.distribution))


class AftFit(CoefficientFit):
    """A fitted AFT model, with `coef`, `se` and `summary()`. exp(coef) is the factor that stretches lifetime."""

    def __init__(
        self, fit: eq.Fit, warnings: list[str], model: Design, rows: Rows, distribution: str, device: Devices = None
    ) -> None:
        super().__init__(fit, warnings)
        self._device = device
        self._theta, self._model, self._rows, self._distribution = fit.params, model, rows, distribution

    @own_options
    def survival(self, new: pd.DataFrame, times: Any = None, *, extrapolate: bool = False) -> pd.DataFrame:
        """Survival by time (rows) for the fixed covariates of each row of `new` (columns).

        It is NaN past the last follow-up. With `extrapolate` it goes on, by the assumed distribution alone.
        """
        require_switches(extrapolate=extrapolate)
        table, times = Table.of(new), self._rows.report_times(times)
        # The last row is repeated, since the engine wants two units.
        x = np.column_stack([np.ones(len(table)), self._model.remake(table)])[[*range(len(table)), -1]]
        data = AftData(x, np.tile(times, (len(x), 1)), np.zeros(len(x)), None, self._distribution)
        survival = eq.evaluate(_survival, data, self._theta, pad=True, device=self._device)[: len(table)]
        survival = np.where(extrapolate | (times <= self._rows.end), survival, np.nan)
        return pd.DataFrame(survival.T, pd.Index(times, name="time"), table.frame.index)


@own_options
@past_weightless
def aft(
    frame: pd.DataFrame,
    covariates: Covariates = None,
    distribution: str = "weibull",
    *,
    time: str = "time",
    event: str = "event",
    start: str | None = None,
    id: str | None = None,
    weights: Any = None,
    event_value: object = None,
    censored: str | None = None,
    origin: str | None = None,
    date_order: str | None = None,
    device: Devices = None,
) -> AftFit:
    """Fit log T = α + β'covariates + σε by maximum likelihood, with robust standard errors.

    `distribution` is `"weibull"`, `"log-normal"` or `"log-logistic"`, and the last coefficient is log σ. The other
    arguments are those of `cox`.
    """
    choose("distribution", distribution, DISTRIBUTIONS)
    table, warnings = Table.of(frame), list[str]()
    with collected(warnings):
        rows = Rows.read(table, RowOptions(time, event, start, id, weights, event_value, censored, origin, date_order))
        if (at_once := rows.event & (rows.stop == 0)).any():
            raise eq.DataError(
                f"There are events at time 0 in {table.where(at_once)}, which has no logarithm. Give a time above 0."
            )
        model = design(table, covariates).require_full_rank()
        x = np.column_stack([np.ones(len(table)), model.matrix])
        data = AftData(x, rows.stop, rows.event * 1.0, rows.start, distribution)
        exponential = np.log(np.sum(rows.stop - (0 if rows.start is None else rows.start)) / rows.event.sum())
        guess, names = np.r_[exponential, np.zeros(x.shape[1])], ["Intercept", *model.names, "log scale"]
        may_diverge = bool(set_apart(x, rows.event)[0].any())
        fit = solve_to_limit(aft_equation, data, guess, may_diverge, names=names, device=device, **rows.sampling)
        warn_of_thin_follow_up(table, rows, x, names[:-1], rows.counted)
    return AftFit(fit, warnings, model, rows, distribution, device)
