"""Distributions of a lifetime, with the parameters of Jackson's R package flexsurv.

A parameter that must be positive is held as its logarithm.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import scipy as jsp

from ...arrays import Array, Floats
from . import gamma_tail

# A function of the parameters, of positive times, and of the distribution's constants.
OfTime = Callable[[Array, Array, Array], Array]
LOG = "log "  # The name of a parameter that is held as its logarithm starts with this.
# Further out the generalised gamma is all but its limit, which has an edge at the first or the last death. The
# likelihood is so flat there that the error of the tail's quadrature would make maxima of its own.
_LARGEST_Q = 20.0
_LARGEST_EXPONENT = 300.0  # Nobody survives such a hazard, and its exponential stays far from overflow.
_GOMPERTZ_SERIES_BELOW = 1e-3  # Below this, five terms of a series give (exp(x) − 1) / x to rounding.
# These turn a Weibull guess into rough starts: the spread of a log-normal or log-logistic distribution is about so
# many times Weibull's, and a gamma distribution's shape is about Weibull's to this power.
_SPREAD_RATIO = 1.3
_GAMMA_POWER = 1.6


class Guess(NamedTuple):
    """A Weibull distribution near the data, in which log T = location + spread · ε."""

    location: float
    spread: float

    @property
    def log_median(self) -> float:
        """The logarithm of its median."""
        return self.location + self.spread * float(np.log(np.log(2)))

    @property
    def log_gamma_shape(self) -> float:
        """The logarithm of the shape of a similar gamma distribution."""
        return -_GAMMA_POWER * float(np.log(self.spread))


@dataclasses.dataclass(frozen=True)
class LifetimeFamily:
    """Formulas that are compiled as one program, for all the distributions that use them.

    Attributes:
        cumulative_hazard: The cumulative hazard, from which the rest follows.
        size: How many parameters they take. A distribution with fewer leaves the last at 0.
        own_log_density: The log density, where that is simpler than the slope of the survival function.
    """

    cumulative_hazard: OfTime
    size: int
    own_log_density: OfTime | None = None

    def log_survival(self, theta: Array, time: Array, constants: Array) -> Array:
        return -self.cumulative_hazard(theta, time, constants)

    def log_density(self, theta: Array, time: Array, constants: Array) -> Array:
        if self.own_log_density:
            return self.own_log_density(theta, time, constants)
        H, hazard = jax.jvp(
            lambda time: self.cumulative_hazard(theta, time, constants), (time,), (jnp.ones_like(time),)
        )
        log_density: Array = jnp.log(hazard) - H
        return log_density


@dataclasses.dataclass(frozen=True, kw_only=True)
class Distribution:
    """A distribution of a lifetime.

    Attributes:
        name: What the user calls it.
        parameters: Their names. One that starts with "log " is a logarithm.
        moved: The parameter that treatment moves, where both arms share the others.
        family: Its formulas.
        starts: From a guess, where searches for the maximum begin.
        knots: How many knots a spline has, with the two outer ones; 0 for the other distributions.
        constants: From the logarithms of the knots, what the family's formulas take besides the parameters.
        contains: Distributions that are special cases of it, and so cannot have a higher likelihood.
    """

    name: str
    parameters: tuple[str, ...]
    moved: str
    family: LifetimeFamily
    starts: Callable[[Guess], list[list[float]]]
    knots: int = 0
    constants: Callable[[Floats], Floats] = lambda knots: knots
    contains: tuple[str, ...] = ()

    @property
    def is_flexible(self) -> bool:
        """Whether it has more parameters than a location and a spread, which a trial then fixes only loosely."""
        return len(self.parameters) > 2

    def plain(self, theta: Floats) -> dict[str, Floats]:
        """Return each parameter's values by its name in flexsurv, from (sets, parameters)."""
        by_name = zip(self.parameters, theta.T, strict=True)
        return {name.removeprefix(LOG): np.exp(own) if name.startswith(LOG) else own for name, own in by_name}

    def designs(self, arms: int) -> Floats:
        """Return what turns the parameters of a search into each arm's, as (arms, parameters, those of the search).

        A search takes one arm, or two. The second has one more parameter, which is added to the one that is moved.
        """
        same = np.eye(len(self.parameters))
        if arms == 1:
            return same[None]
        moved = same[self.parameters.index(self.moved)]
        return np.array([np.column_stack([same, arm * moved]) for arm in range(arms)])


# Each formula gives a cumulative hazard, or if its name says so a log density.
def _exponential(theta: Array, time: Array, constants: Array) -> Array:
    return jnp.exp(theta[0]) * time


def _weibull(theta: Array, time: Array, constants: Array) -> Array:
    log_shape, log_scale = theta
    return jnp.exp(jnp.exp(log_shape) * (jnp.log(time) - log_scale))


def _gompertz(theta: Array, time: Array, constants: Array) -> Array:
    """Return rate · (exp(shape · t) − 1) / shape, which passes smoothly through a shape of 0."""
    shape, log_rate = theta
    is_small = jnp.abs(shape * time) < _GOMPERTZ_SERIES_BELOW
    x = shape * time
    large = jnp.where(is_small, 1.0, jnp.minimum(shape * time, _LARGEST_EXPONENT))
    growth = jnp.where(is_small, 1 + x / 2 + x**2 / 6 + x**3 / 24 + x**4 / 120, jnp.expm1(large) / large)
    return jnp.exp(log_rate) * time * growth


def _gompertz_log_density(theta: Array, time: Array, constants: Array) -> Array:
    shape, log_rate = theta
    return log_rate + shape * time - _gompertz(theta, time, constants)


def _log_normal(theta: Array, time: Array, constants: Array) -> Array:
    meanlog, log_sdlog = theta
    return -jsp.special.log_ndtr((meanlog - jnp.log(time)) / jnp.exp(log_sdlog))


def _log_normal_log_density(theta: Array, time: Array, constants: Array) -> Array:
    meanlog, log_sdlog = theta
    return jsp.stats.norm.logpdf(jnp.log(time), meanlog, jnp.exp(log_sdlog)) - jnp.log(time)


def _log_logistic(theta: Array, time: Array, constants: Array) -> Array:
    log_shape, log_scale = theta
    return jax.nn.softplus(jnp.exp(log_shape) * (jnp.log(time) - log_scale))


def _as_generalised(theta: Array, is_gamma: Array) -> Array:
    """Return μ, log σ and Q. The gamma distribution is the generalised one with Q = σ."""
    log_shape, log_rate, _ = theta
    log_sigma = -jnp.where(is_gamma, log_shape, 0.0) / 2
    return jnp.where(is_gamma, jnp.stack([log_shape - log_rate, log_sigma, jnp.exp(log_sigma)]), theta)


def _gamma(theta: Array, time: Array, constants: Array) -> Array:
    """The one constant is 1 for the gamma distribution, and 0 for the generalised one."""
    mu, log_sigma, q = _as_generalised(theta, constants[0] == 1)
    return -gamma_tail.log_survival((jnp.log(time) - mu) * jnp.exp(-log_sigma), q)


def _gamma_log_density(theta: Array, time: Array, constants: Array) -> Array:
    is_gamma = constants[0] == 1
    mu, log_sigma, q = _as_generalised(theta, is_gamma)
    log_density = gamma_tail.log_density((jnp.log(time) - mu) * jnp.exp(-log_sigma), q) - log_sigma - jnp.log(time)
    return log_density + jnp.where(is_gamma | (jnp.abs(q) < _LARGEST_Q), 0.0, jnp.nan)


def _spline(theta: Array, time: Array, knots: Array) -> Array:
    """Return Royston and Parmar's (2002) H, whose logarithm is a natural cubic spline in log t."""
    x = jnp.log(time)
    cubes = jnp.maximum(x[..., None] - knots, 0.0) ** 3
    share = (knots[-1] - knots[1:-1]) / (knots[-1] - knots[0])
    basis = cubes[..., 1:-1] - share * cubes[..., :1] - (1 - share) * cubes[..., -1:]
    return jnp.exp(jnp.minimum(theta[0] + theta[1] * x + basis @ theta[2:], _LARGEST_EXPONENT))


_GAMMAS = LifetimeFamily(_gamma, size=3, own_log_density=_gamma_log_density)
_SPLINES = LifetimeFamily(_spline, size=4)


def _spline_with(inner: int) -> Distribution:
    """Return the spline distribution with one or two `inner` knots."""
    return Distribution(
        name=f"spline-{inner}",
        parameters=tuple(f"gamma{k}" for k in range(inner + 2)),
        moved="gamma0",
        family=_SPLINES,
        starts=lambda guess: [[-guess.location / guess.spread, 1 / guess.spread, *[0.0] * inner]],
        knots=inner + 2,
        constants=lambda knots: knots[[0, 1, -2, -1]],  # A single inner knot stands for both.
        contains=("exponential", "weibull"),
    )


_EVERY = [
    Distribution(
        name="exponential",
        parameters=("log rate",),
        moved="log rate",
        family=LifetimeFamily(_exponential, size=1),
        starts=lambda guess: [[-guess.location]],
    ),
    Distribution(
        name="weibull",
        parameters=("log shape", "log scale"),
        moved="log scale",
        family=LifetimeFamily(_weibull, size=2),
        starts=lambda guess: [[-np.log(guess.spread), guess.location]],
        contains=("exponential",),
    ),
    Distribution(
        name="gompertz",
        parameters=("shape", "log rate"),
        moved="log rate",
        family=LifetimeFamily(_gompertz, size=2, own_log_density=_gompertz_log_density),
        starts=lambda guess: [[0.0, -guess.location]],
        contains=("exponential",),
    ),
    Distribution(
        name="log-normal",
        parameters=("meanlog", "log sdlog"),
        moved="meanlog",
        family=LifetimeFamily(_log_normal, size=2, own_log_density=_log_normal_log_density),
        starts=lambda guess: [[guess.log_median, np.log(_SPREAD_RATIO * guess.spread)]],
    ),
    Distribution(
        name="log-logistic",
        parameters=("log shape", "log scale"),
        moved="log scale",
        family=LifetimeFamily(_log_logistic, size=2),
        starts=lambda guess: [[np.log(_SPREAD_RATIO / guess.spread), guess.log_median]],
    ),
    Distribution(
        name="gamma",
        parameters=("log shape", "log rate"),
        moved="log rate",
        family=_GAMMAS,
        constants=lambda knots: np.ones(1),
        starts=lambda guess: [[guess.log_gamma_shape, guess.log_gamma_shape - guess.location]],
        contains=("exponential",),
    ),
    Distribution(
        name="generalised-gamma",
        parameters=("mu", "log sigma", "Q"),
        moved="mu",
        family=_GAMMAS,
        constants=lambda knots: np.zeros(1),
        starts=lambda guess: [
            [guess.location, np.log(guess.spread), 1.0],
            [guess.log_median, np.log(_SPREAD_RATIO * guess.spread), 0.0],
            [guess.log_median - 0.5 * guess.spread, np.log(_SPREAD_RATIO * guess.spread), -1.0],
        ],
        contains=("exponential", "weibull", "log-normal", "gamma"),
    ),
    _spline_with(1),
    _spline_with(2),
]
LIFETIMES = {one.name: one for one in _EVERY}
