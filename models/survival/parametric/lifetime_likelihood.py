"""Fitting a distribution to one group of a tally, by the likelihood Σ w (event · log h(stop) − H(stop) + H(start))."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

import eqsolve as eq

from ...arrays import Floats
from ...devices import Devices
from ..tally import Tally
from .distributions import Distribution, Guess

_MOST_STEPS = 100
_DEATH, _CENSORED = 0, 1  # the kinds of term
_SHAPES = np.geomspace(0.1, 20, 41)


class Terms(NamedTuple):
    """The same likelihood, by time. Where the weights of those at risk grow, `censored` is negative."""

    died_at: Any
    deaths: Any
    censored_at: Any
    censored: Any


def terms_of(tally: Tally, group: int) -> Terms:
    """Nobody may die at time 0, which then adds nothing."""
    at_risk, deaths = tally.at_risk[:, group], tally.deaths[:, group]
    leaving = -np.diff(at_risk, append=0.0)
    counts = (tally.times > 0) & (at_risk != 0)
    times = np.where(counts, tally.times, np.max(tally.times * counts))
    return Terms(died_at=times, deaths=deaths * counts, censored_at=times, censored=(leaving - deaths) * counts)


def compact_terms(tally: Tally, group: int) -> Terms:
    """On the host, without those that are 0."""
    terms = terms_of(tally, group)
    dies, is_censored = terms.deaths != 0, terms.censored != 0
    return Terms(terms.died_at[dies], terms.deaths[dies], terms.censored_at[is_censored], terms.censored[is_censored])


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
    start: ArrayLike
    knots: Floats


class Lifetime:
    """A distribution's compiled likelihood. `theta` and `times` have a row for each set of parameters."""

    def __init__(self, distribution: Distribution, device: Devices) -> None:
        family = distribution.family
        self._constants = distribution.constants
        self._likelihood = eq.Likelihood(family.log_density, family.log_survival, size=family.size, device=device)

    def log_density(self, theta: Floats, times: Floats, knots: Floats) -> Floats:
        return self._likelihood.terms(_DEATH, theta, times, self._constants(knots))

    def cumulative_hazard(self, theta: Floats, times: Floats, knots: Floats) -> Floats:
        return -self._likelihood.terms(_CENSORED, theta, times, self._constants(knots))

    def slopes_of_cumulative_hazard(self, theta: Floats, times: Floats, knots: Floats) -> Floats:
        """Return them by set, parameter and time."""
        return -self._likelihood.scores(_CENSORED, theta, times, self._constants(knots))

    def maxima(self, searches: list[Search], slopes: bool = False) -> eq.Maxima:
        """Return each search's maximum. The slopes are in the terms' `deaths`, and then in their `censored`."""
        every = [search.terms for search in searches]
        samples = [[(terms.died_at, terms.deaths), (terms.censored_at, terms.censored)] for terms in every]
        starts = [search.start for search in searches]
        constants = [self._constants(search.knots) for search in searches]
        return self._likelihood.maxima(starts, samples, constants, max_steps=_MOST_STEPS, slopes=slopes)


def slopes_in_tally(tally: Tally, in_terms: Floats) -> Floats:
    """Return slopes in the tally's deaths and numbers at risk, from those in the terms' `deaths` and `censored`.

    Both are (values, 2, times, groups). It is `terms_of` transposed: those at risk at one time and not the next are
    censored, unless they die.
    """
    counts = (tally.times[:, None] > 0) & (tally.at_risk != 0)
    in_deaths, in_censored = np.swapaxes(in_terms * counts, 0, 1)
    return np.stack([in_deaths - in_censored, np.diff(in_censored, axis=1, prepend=0.0)], axis=1)
