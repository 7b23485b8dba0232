"""Distributions of a lifetime, with the parameters of Jackson's R package flexsurv.

A parameter that must be positive is held as its logarithm.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import scipy as jsp

from ..arrays import Array
from . import gamma_tail

# Of the parameters, positive times, and the logarithms of a spline's knots.
OfTime = Callable[[Array, Array, Any], Array]
# Further out the generalised gamma is all but its limit, which has an edge at the first or the last death. The
# likelihood is so flat there that the error of the tail's quadrature would make maxima of its own.
_LARGEST_Q = 20.0


class Guess(NamedTuple):
    """A Weibull distribution near the data, in which log T = location + spread · ε."""

    location: float
    spread: float

    @property
    def log_median(self) -> float:
        return self.location + self.spread * float(np.log(np.log(2)))


@dataclasses.dataclass(frozen=True, kw_only=True)
class Distribution:
    """Attributes:
    parameters: Their names. One that starts with "log " is a logarithm.
    starts: From a guess, where searches for the maximum begin.
    log_density: Where that is simpler than the slope of the survival function.
    is_searched: Whether a maximum is looked for at these parameters.
    contains: Distributions that are special cases of it, and so cannot have a higher likelihood.
    """

    name: str
    parameters: tuple[str, ...]
    cumulative_hazard: OfTime
    starts: Callable[[Guess], list[list[float]]]
    log_density: OfTime | None = None
    knots: int = 0  # with the two outer ones
    is_searched: Callable[[Array], Array | bool] = lambda theta: True
    contains: tuple[str, ...] = ()

    def hazard(self, theta: Array, time: Array, knots: Any) -> Array:
        if self.log_density:
            return jnp.exp(self.log_density(theta, time, knots) + self.cumulative_hazard(theta, time, knots))
        return jax.jvp(lambda time: self.cumulative_hazard(theta, time, knots), (time,), (jnp.ones_like(time),))[1]

    def log_density_at(self, theta: Array, time: Array, knots: Any) -> Array:
        if self.log_density:
            return self.log_density(theta, time, knots)
        return jnp.log(self.hazard(theta, time, knots)) - self.cumulative_hazard(theta, time, knots)


def _exponential(theta: Array, time: Array, knots: Any) -> Array:
    return jnp.exp(theta[0]) * time


def _weibull(theta: Array, time: Array, knots: Any) -> Array:
    log_shape, log_scale = theta
    return jnp.exp(jnp.exp(log_shape) * (jnp.log(time) - log_scale))


def _gompertz(theta: Array, time: Array, knots: Any) -> Array:
    """rate · (exp(shape · t) − 1) / shape, which passes smoothly through a shape of 0."""
    shape, log_rate = theta
    is_small = jnp.abs(shape * time) < 1e-3
    x, large = shape * time, jnp.where(is_small, 1.0, jnp.minimum(shape * time, 300.0))
    growth = jnp.where(is_small, 1 + x / 2 + x**2 / 6 + x**3 / 24 + x**4 / 120, jnp.expm1(large) / large)
    return jnp.exp(log_rate) * time * growth


def _gompertz_density(theta: Array, time: Array, knots: Any) -> Array:
    shape, log_rate = theta
    return log_rate + shape * time - _gompertz(theta, time, knots)


def _log_normal(theta: Array, time: Array, knots: Any) -> Array:
    meanlog, log_sdlog = theta
    return -jsp.special.log_ndtr((meanlog - jnp.log(time)) / jnp.exp(log_sdlog))


def _log_normal_density(theta: Array, time: Array, knots: Any) -> Array:
    meanlog, log_sdlog = theta
    return jsp.stats.norm.logpdf(jnp.log(time), meanlog, jnp.exp(log_sdlog)) - jnp.log(time)


def _log_logistic(theta: Array, time: Array, knots: Any) -> Array:
    log_shape, log_scale = theta
    return jax.nn.softplus(jnp.exp(log_shape) * (jnp.log(time) - log_scale))


def _generalised_gamma(theta: Array, time: Array, knots: Any) -> Array:
    mu, log_sigma, q = theta
    return -gamma_tail.log_survival((jnp.log(time) - mu) / jnp.exp(log_sigma), q)


def _generalised_gamma_density(theta: Array, time: Array, knots: Any) -> Array:
    mu, log_sigma, q = theta
    return gamma_tail.log_density((jnp.log(time) - mu) / jnp.exp(log_sigma), q) - log_sigma - jnp.log(time)


def _as_generalised(theta: Array) -> Array:
    """The gamma distribution is the generalised one with Q = σ."""
    log_shape, log_rate = theta
    return jnp.stack([log_shape - log_rate, -log_shape / 2, jnp.exp(-log_shape / 2)])


def _gamma(theta: Array, time: Array, knots: Any) -> Array:
    return _generalised_gamma(_as_generalised(theta), time, knots)


def _gamma_density(theta: Array, time: Array, knots: Any) -> Array:
    return _generalised_gamma_density(_as_generalised(theta), time, knots)


def _spline(theta: Array, time: Array, knots: Any) -> Array:
    """Royston and Parmar's (2002): log H is a natural cubic spline in log t."""
    x = jnp.log(time)
    cubes = jnp.maximum(x[..., None] - knots, 0.0) ** 3
    share = (knots[-1] - knots[1:-1]) / (knots[-1] - knots[0])
    basis = cubes[..., 1:-1] - share * cubes[..., :1] - (1 - share) * cubes[..., -1:]
    return jnp.exp(jnp.minimum(theta[0] + theta[1] * x + basis @ theta[2:], 300.0))


def _spline_with(inner: int) -> Distribution:
    return Distribution(
        name=f"spline-{inner}",
        parameters=tuple(f"gamma{k}" for k in range(inner + 2)),
        cumulative_hazard=_spline,
        starts=lambda guess: [[-guess.location / guess.spread, 1 / guess.spread, *[0.0] * inner]],
        knots=inner + 2,
        contains=("exponential", "weibull"),
    )


_EVERY = [
    Distribution(
        name="exponential",
        parameters=("log rate",),
        cumulative_hazard=_exponential,
        starts=lambda guess: [[-guess.location]],
    ),
    Distribution(
        name="weibull",
        parameters=("log shape", "log scale"),
        cumulative_hazard=_weibull,
        starts=lambda guess: [[-np.log(guess.spread), guess.location]],
        contains=("exponential",),
    ),
    Distribution(
        name="gompertz",
        parameters=("shape", "log rate"),
        cumulative_hazard=_gompertz,
        log_density=_gompertz_density,
        starts=lambda guess: [[0.0, -guess.location]],
        contains=("exponential",),
    ),
    Distribution(
        name="log-normal",
        parameters=("meanlog", "log sdlog"),
        cumulative_hazard=_log_normal,
        log_density=_log_normal_density,
        starts=lambda guess: [[guess.log_median, np.log(1.3 * guess.spread)]],
    ),
    Distribution(
        name="log-logistic",
        parameters=("log shape", "log scale"),
        cumulative_hazard=_log_logistic,
        starts=lambda guess: [[np.log(1.3 / guess.spread), guess.log_median]],
    ),
    Distribution(
        name="gamma",
        parameters=("log shape", "log rate"),
        cumulative_hazard=_gamma,
        log_density=_gamma_density,
        starts=lambda guess: [[-1.6 * np.log(guess.spread), -1.6 * np.log(guess.spread) - guess.location]],
        contains=("exponential",),
    ),
    Distribution(
        name="generalised-gamma",
        parameters=("mu", "log sigma", "Q"),
        cumulative_hazard=_generalised_gamma,
        log_density=_generalised_gamma_density,
        starts=lambda guess: [
            [guess.location, np.log(guess.spread), 1.0],
            [guess.log_median, np.log(1.3 * guess.spread), 0.0],
            [guess.log_median - 0.5 * guess.spread, np.log(1.3 * guess.spread), -1.0],
        ],
        is_searched=lambda theta: jnp.abs(theta[2]) < _LARGEST_Q,
        contains=("exponential", "weibull", "log-normal", "gamma"),
    ),
    _spline_with(1),
    _spline_with(2),
]
LIFETIMES = {one.name: one for one in _EVERY}
