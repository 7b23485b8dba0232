"""Fitting a distribution to one group of a tally, by the likelihood Σ w (event · log h(stop) − H(stop) + H(start))."""

import functools
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import eqsolve as eq

from ..arrays import AnyArray, Array, Floats, Shared, record
from ..devices import Devices
from .distributions import LIFETIMES, Distribution, Guess
from .tally import Tally

_MOST_STEPS = 100
_FEW_SEARCHES, _MANY_SEARCHES, _MOST_CELLS = 4, 104, 1_000_000
_LEAST_TERMS, _SHARED_TERMS = 32, 1024
_SHAPES = np.geomspace(0.1, 20, 41)


class Terms(NamedTuple):
    """The same likelihood, by time. Where the weights of those at risk grow, `censored` is negative."""

    died_at: Any
    deaths: Any
    censored_at: Any
    censored: Any


def terms_of(tally: Tally, group: int, xp: ModuleType = jnp) -> Terms:
    """Nobody may die at time 0, which then adds nothing."""
    at_risk, deaths = tally.at_risk[:, group], tally.deaths[:, group]
    leaving = -xp.diff(at_risk, append=0.0)
    counts = (tally.times > 0) & (at_risk != 0)
    times = xp.where(counts, tally.times, xp.max(tally.times * counts))
    return Terms(died_at=times, deaths=deaths * counts, censored_at=times, censored=(leaving - deaths) * counts)


def compact_terms(tally: Tally, group: int) -> Terms:
    """On the host, without those that are 0."""
    terms = terms_of(tally, group, np)
    dies, is_censored = terms.deaths != 0, terms.censored != 0
    return Terms(terms.died_at[dies], terms.deaths[dies], terms.censored_at[is_censored], terms.censored[is_censored])


def log_likelihood(distribution: Distribution, theta: Array, terms: Terms, knots: Any) -> Array:
    of_deaths = terms.deaths @ distribution.log_density_at(theta, terms.died_at, knots)
    total = of_deaths - terms.censored @ distribution.cumulative_hazard(theta, terms.censored_at, knots)
    return jnp.where(distribution.is_searched(theta), total, jnp.nan)


def guess_from(terms: Terms) -> Guess:
    """The likeliest of some Weibull distributions."""
    times, leaving = np.append(terms.died_at, terms.censored_at), np.append(terms.deaths, terms.censored)
    deaths, end = terms.deaths.sum(), times.max()
    rates = deaths / ((times / end) ** _SHAPES[:, None] @ leaving)
    fits = deaths * np.log(rates * _SHAPES) + _SHAPES * (terms.deaths @ np.log(terms.died_at / end))
    best = np.argmax(np.nan_to_num(fits, nan=-np.inf))
    return Guess(location=float(np.log(end) - np.log(rates[best]) / _SHAPES[best]), spread=float(1 / _SHAPES[best]))


class Search(NamedTuple):
    terms: Terms
    start: Floats
    knots: Floats


class Maxima(NamedTuple):
    """A row for each search."""

    theta: Any
    log_likelihood: Any
    is_found: Any
    slopes: Any = None  # of θ, in the terms' `deaths` and in their `censored`: (2, parameters, terms)


class Room(NamedTuple):
    """The shape in which searches are run. Those of one shape share compiled code."""

    searches: int
    deaths: int
    censored: int
    with_slopes: bool = False

    @classmethod
    def for_all(cls, terms: list[Terms]) -> "Room":
        deaths, censored = map(_size, np.max([(len(one.deaths), len(one.censored)) for one in terms], axis=0))
        has_many = len(terms) > _FEW_SEARCHES and _MANY_SEARCHES * (deaths + censored) <= _MOST_CELLS
        searches = _MANY_SEARCHES if has_many else _FEW_SEARCHES
        return cls(searches, deaths=deaths, censored=censored)

    @classmethod
    def for_slopes(cls, tally: Tally) -> "Room":
        """All small trials share one."""
        size = _size(max(len(tally.times), _SHARED_TERMS))
        return cls(searches=_FEW_SEARCHES, deaths=size, censored=size, with_slopes=True)

    def stacked(self, terms: list[Terms]) -> Terms:
        """With terms of weight 0 to fill it."""
        sizes = (self.deaths, self.deaths, self.censored, self.censored)
        stacked = Terms(*(np.zeros((self.searches, size)) for size in sizes))
        for row, one in enumerate(terms):
            a_death = one.died_at[np.argmax(one.deaths)]
            stacked.censored_at[row] = a_death
            for into, values in zip(stacked, one, strict=True):
                into[row, : len(values)] = values
            # A spline may have no density where nobody died, and 0 times its logarithm would bar the way uphill.
            stacked.died_at[row, stacked.deaths[row] == 0] = a_death
        return stacked


def _size(terms: int) -> int:
    power = int(max(_LEAST_TERMS, 2 ** int(terms - 1).bit_length()))
    return power * 3 // 4 if _LEAST_TERMS < terms <= power * 3 // 4 else power


@record
class SearchData:
    """The engine's units are the searches."""

    terms: Terms
    start: AnyArray
    knots: AnyArray
    is_wanted: AnyArray
    distribution: Shared[str]
    with_slopes: Shared[bool]


def _maxima(data: SearchData, w: Array) -> Maxima:
    """A search that fails gives zeros, since NaN would make the engine look for the cause."""
    distribution = LIFETIMES[data.distribution]

    def search(terms: Terms, start: Array, knots: Array) -> Maxima:
        def climb(deaths: Array, censored: Array) -> tuple[Array, Array]:
            own = terms._replace(deaths=deaths, censored=censored)
            likelihood = functools.partial(log_likelihood, distribution, terms=own, knots=knots)
            theta = eq.maximum(likelihood, start, max_steps=_MOST_STEPS, name=distribution.name)
            return theta, theta

        both = jax.jacrev(climb, (0, 1), has_aux=True) if data.with_slopes else climb
        slopes, theta = both(terms.deaths, terms.censored)
        value = log_likelihood(distribution, theta, terms, knots)
        is_found = jnp.isfinite(value)
        maximum = Maxima(theta, value, is_found, jnp.stack(slopes) if data.with_slopes else None)
        kept: Maxima = jax.tree.map(lambda x: jnp.where(is_found, x, jnp.zeros_like(x)), maximum)
        return kept

    def skip(terms: Terms, start: Array, knots: Array) -> Maxima:
        slopes = jnp.zeros((2, len(start), len(terms.deaths))) if data.with_slopes else None
        return Maxima(jnp.zeros_like(start), jnp.zeros(()), jnp.array(False), slopes)

    rows = (data.is_wanted, data.terms, data.start, data.knots)
    found: Maxima = eq.each(lambda row: jax.lax.cond(row[0], search, skip, *row[1:]), rows)
    return found


def maxima(distribution: Distribution, searches: list[Search], room: Room, device: Devices) -> Maxima:
    """The parameters and log likelihood are NaN where a search finds no maximum."""
    parts = []
    for first in range(0, len(searches), room.searches):
        some = searches[first : first + room.searches]
        rows = np.minimum(np.arange(room.searches), len(some) - 1)
        data = SearchData(
            terms=room.stacked([one.terms for one in some]),
            start=np.array([one.start for one in some])[rows],
            knots=np.array([one.knots for one in some])[rows],
            is_wanted=np.arange(room.searches) < len(some),
            distribution=distribution.name,
            with_slopes=room.with_slopes,
        )
        parts.append(eq.evaluate(_maxima, data, device=device))
    found: Maxima = jax.tree.map(lambda *values: np.concatenate(values)[: len(searches)], *parts)
    theta = np.where(found.is_found[:, None], found.theta, np.nan)
    return found._replace(theta=theta, log_likelihood=np.where(found.is_found, found.log_likelihood, np.nan))


def along_slopes(tally: Tally, slopes: AnyArray) -> tuple[Array, None]:
    """To first order, and but for a constant, the parameters that have these slopes: (values, groups, 2, times).

    So a method's influence functions need one small program for all distributions, and not one with each fit in it.
    """
    by_group = [terms_of(tally, group) for group in range(2)]
    return jnp.tensordot(slopes, jnp.array([[terms.deaths, terms.censored] for terms in by_group]), 3), None
