"""Accelerated failure time (AFT) models, in which log T = x'β + σε.

`aft` fits one to a table. `aft_effect` fits one inside another equation, as the methods that stretch lifetimes do.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import scipy as jsp  # its parts load on first use
from numpy.typing import ArrayLike

import eqsolve as eq

from ..arrays import AnyArray, Array, Devices, Shared, record
from ..data.covariates.design import Covariates, Design, design
from ..data.sampling_weights import allows_gaps_at_zero_weight
from ..files.table import Table
from ..messages import collected, own_options, require_choice, require_switches
from .coefficient_fit import CoefficientFit
from .rows import RowOptions, Rows, SamplingWeights
from .solve_model import solve_to_limit
from .thin_levels import set_apart, warn_of_thin_follow_up

_MOST_STEPS = 60
_EFFECT = 1  # In `aft_effect`, the first covariate's coefficient comes after the intercept.


class _ErrorDistribution(NamedTuple):
    """The distribution of ε, by the logarithms of its survival function and of its hazard."""

    log_survival: Callable[[Array], Array]
    log_hazard: Callable[[Array], Array]


DISTRIBUTIONS = {
    "weibull": _ErrorDistribution(log_survival=lambda z: -jnp.exp(z), log_hazard=lambda z: z),
    "log-normal": _ErrorDistribution(
        log_survival=lambda z: jsp.stats.norm.logcdf(-z),
        log_hazard=lambda z: jsp.stats.norm.logpdf(z) - jsp.stats.norm.logcdf(-z),
    ),
    "log-logistic": _ErrorDistribution(log_survival=lambda z: -jax.nn.softplus(z), log_hazard=jax.nn.log_sigmoid),
}


@record
class AftData:
    """The data of an AFT model.

    Attributes:
        x: The covariates, after a column of ones.
        stop: When each row ends.
        event: 1 if it ends in the event.
        start: When each row begins; None without late entry.
        distribution: A key of `DISTRIBUTIONS`.
    """

    x: AnyArray
    stop: AnyArray
    event: AnyArray
    start: AnyArray | None
    distribution: Shared[str]


def _error(theta: Array, x: AnyArray, time: AnyArray) -> Array:
    """Return ε = (log t − x'β) / σ. At time 0 it is 0, so that no slope is NaN there."""
    residual = jnp.where(time > 0, jnp.log(jnp.where(time > 0, time, 1.0)) - x @ theta[:-1], 0.0)
    return residual / jnp.exp(theta[-1])


def _log_survival(theta: Array, x: AnyArray, time: AnyArray, distribution: str) -> Array:
    return jnp.where(time > 0, DISTRIBUTIONS[distribution].log_survival(_error(theta, x, time)), 0.0)


def _log_likelihood(theta: Array, data: AftData) -> AnyArray:
    """Return one row's log-likelihood, given that it survived to its start, but for a constant."""
    log_hazard = DISTRIBUTIONS[data.distribution].log_hazard(_error(theta, data.x, data.stop)) - theta[-1]
    at_entry = 0.0 if data.start is None else _log_survival(theta, data.x, data.start, data.distribution)
    return data.event * log_hazard + _log_survival(theta, data.x, data.stop, data.distribution) - at_entry


@eq.equation
def aft_equation(theta: Array, unit: AftData) -> Array:
    """Return the score of log T = x'β + σε, where θ is β and then log σ."""
    return jax.grad(_log_likelihood)(theta, unit)


class AftEffect(NamedTuple):
    """The first covariate's effect in an AFT model.

    Attributes:
        effect: Its coefficient; NaN if that is aliased or diverges.
        se: The standard error from the model's own information.
        aic: Akaike's criterion of the model.
    """

    effect: Array
    se: Array
    aic: Array


class _AftRoot(NamedTuple):
    """An AFT model that was fitted inside an equation.

    Attributes:
        found: The root of its score.
        with_scale: From the root's parameters, β/σ and then 1/σ.
        log_likelihood: That of the logarithms of the times.
        log_jacobian: What the likelihood of the times themselves has less.
    """

    found: eq.Root
    with_scale: Callable[[Array], Array]
    log_likelihood: Callable[[Array], Array]
    log_jacobian: Array


def _aft_root(x: AnyArray, time: AnyArray, event: AnyArray, w: Array, distribution: str) -> _AftRoot:
    """Fit an AFT model inside an equation. `x` has no intercept.

    The exponential distribution is Weibull's with σ = 1. The search is in β/σ and 1/σ, in which the log-likelihood is
    concave.
    """
    has_scale = distribution != "exponential"
    log_survival, log_hazard = DISTRIBUTIONS[distribution if has_scale else "weibull"]
    # A time of 0 has no logarithm, and so its row gets no weight.
    w = w * (time > 0)
    positive = jnp.where(time > 0, time, 1.0)
    # In units of the time at risk per event, the search starts at the exponential fit without covariates.
    log_time = jnp.log(positive * (w @ event) / (w @ time))
    terms = jnp.column_stack([-jnp.ones(len(w)), -x, log_time])

    def with_scale(theta: Array) -> Array:
        """Return β/σ and then 1/σ."""
        return theta if has_scale else jnp.append(theta, 1.0)

    def log_likelihood(theta: Array) -> Array:
        z = jnp.where(w > 0, terms @ with_scale(theta), 0.0)
        return w @ (event * (log_hazard(z) + jnp.log(with_scale(theta)[-1])) + log_survival(z))

    start = jnp.append(jnp.zeros(terms.shape[1] - 1), jnp.ones(1 if has_scale else 0))
    name = f"{distribution} model"
    score = jax.grad(log_likelihood)
    found = eq.root(score, start, singular="limit", full_output=True, max_steps=_MOST_STEPS, name=name)
    return _AftRoot(found, with_scale, log_likelihood, log_jacobian=(w * event) @ jnp.log(positive))


def aft_coefficients(x: AnyArray, time: AnyArray, event: AnyArray, w: Array, distribution: str) -> tuple[Array, Array]:
    """Return the coefficients of `x` and their model-based standard errors; NaN where one is aliased or diverges."""
    found, with_scale, _, _ = _aft_root(x, time, event, w, distribution)
    of_x = slice(_EFFECT, _EFFECT + x.shape[1])

    def coefficients(theta: Array) -> Array:
        return theta[of_x] / with_scale(theta)[-1]

    slopes = jax.jacfwd(coefficients)(found.value)
    se = jnp.sqrt(-jnp.diag(slopes @ found.inverse_jacobian @ slopes.T))
    dropped = found.dropped[of_x]
    return jnp.where(dropped, jnp.nan, coefficients(found.value)), jnp.where(dropped, jnp.nan, se)


def aft_effect(x: AnyArray, time: AnyArray, event: AnyArray, w: Array, distribution: str) -> AftEffect:
    """Fit an AFT model inside an equation, and return the effect of the first column of `x`, which has no intercept."""
    found, with_scale, log_likelihood, log_jacobian = _aft_root(x, time, event, w, distribution)
    effect, slope = jax.value_and_grad(lambda theta: theta[_EFFECT] / with_scale(theta)[-1])(found.value)
    # The criterion takes the likelihood of the times themselves, and not that of their logarithms.
    of_times = log_likelihood(found.value) - log_jacobian
    # The terms that are aliased do not count.
    rank = jnp.round(jnp.trace(found.inverse_jacobian @ jax.hessian(log_likelihood)(found.value)))
    return AftEffect(
        effect=jnp.where(found.dropped[_EFFECT], jnp.nan, effect),
        se=jnp.sqrt(-slope @ found.inverse_jacobian @ slope),
        aic=2 * rank - 2 * of_times,
    )


def _survival(theta: Array, data: AftData, w: Array) -> Array:
    """Return each row's survival at its times, which `stop` holds as (rows, times)."""
    return jnp.exp(_log_survival(theta, data.x[:, None], data.stop, data.distribution))


class AftFit(CoefficientFit):
    """A fitted AFT model, with `coef`, `se` and `summary()`. exp(coef) is the factor that stretches lifetime."""

    def __init__(
        self, fit: eq.Fit, warnings: list[str], model: Design, rows: Rows, distribution: str, device: Devices = None
    ) -> None:
        super().__init__(fit, warnings)
        self._device = device
        self._theta = fit.params
        self._model = model
        self._rows = rows
        self._distribution = distribution

    @own_options
    def survival(self, new: pd.DataFrame, times: ArrayLike | None = None, *, extrapolate: bool = False) -> pd.DataFrame:
        """Return survival by time (rows) for the fixed covariates of each row of `new` (columns).

        It is NaN past the last follow-up. With `extrapolate` it goes on, by the assumed distribution alone.
        """
        require_switches(extrapolate=extrapolate)
        table = Table.of(new)
        times = self._rows.report_times(times)
        x = np.column_stack([np.ones(len(table)), self._model.remake(table)])
        # The last row is repeated, since the engine wants two units.
        x = x[[*range(len(table)), -1]]
        stop = np.tile(times, (len(x), 1))
        data = AftData(x=x, stop=stop, event=np.zeros(len(x)), start=None, distribution=self._distribution)
        survival = eq.evaluate(_survival, data, self._theta, pad=True, device=self._device)[: len(table)]
        survival = np.where(extrapolate | (times <= self._rows.end), survival, np.nan)
        return pd.DataFrame(survival.T, pd.Index(times, name="time"), table.frame.index)


@own_options
@allows_gaps_at_zero_weight
def aft(
    frame: pd.DataFrame,
    covariates: Covariates = None,
    distribution: str = "weibull",
    *,
    time: str = "time",
    event: str = "event",
    start: str | None = None,
    id: str | None = None,
    weights: SamplingWeights = None,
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
    require_choice("distribution", distribution, DISTRIBUTIONS)
    table = Table.of(frame)
    warnings: list[str] = []
    with collected(warnings):
        rows = Rows.read(table, RowOptions(time, event, start, id, weights, event_value, censored, origin, date_order))
        if (at_once := rows.event & (rows.stop == 0)).any():
            raise eq.DataError(
                f"There are events at time 0 in {table.where(at_once)}, which has no logarithm. Give a time above 0."
            )
        model = design(table, covariates).require_full_rank()
        x = np.column_stack([np.ones(len(table)), model.matrix])
        data = AftData(x=x, stop=rows.stop, event=rows.event.astype(float), start=rows.start, distribution=distribution)
        names = ["Intercept", *model.names]
        # The search starts at the exponential fit without covariates.
        guess = np.r_[np.log(np.sum(rows.durations) / rows.event.sum()), np.zeros(x.shape[1])]
        in_eventless_level, _ = set_apart(x, rows.event)
        options = {"names": [*names, "log scale"], "device": device, **rows.sampling}
        fit = solve_to_limit(aft_equation, data, guess, may_diverge=bool(in_eventless_level.any()), **options)
        warn_of_thin_follow_up(table, rows, x, names, rows.counted)
    return AftFit(fit, warnings, model, rows, distribution, device)
