"""Fit a distribution to the groups of a tally, by the likelihood Σ w (event · log h(stop) − H(stop) + H(start))."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

import eqsolve as eq

from ...arrays import Devices, Floats
from ..tally import Tally
from .distributions import Distribution, Guess

_MOST_STEPS = 100
# The kinds of term, in the order in which `eq.Likelihood` is given their functions.
_DEATH = 0
_CENSORED = 1
# The first guess is the best of the Weibull distributions with these shapes.
_SHAPES = np.geomspace(0.1, 20, num=41)


class LikelihoodTerms(NamedTuple):
    """The likelihood by time: Σ deaths · log f(died_at) + Σ censored · log S(censored_at).

    Attributes:
        died_at: The times of the deaths.
        deaths: Their weights.
        censored_at: The times at which weight is censored.
        censored: How much is. It is negative where the weight of those at risk grows, as by late entry.
    """

    died_at: Floats
    deaths: Floats
    censored_at: Floats
    censored: Floats


def terms_of(tally: Tally[Floats], group: int) -> LikelihoodTerms:
    """Return a group's terms, with one of each kind for every time of the tally. Nobody may die at time 0."""
    at_risk = tally.at_risk[:, group]
    deaths = tally.deaths[:, group]
    leaving = -np.diff(at_risk, append=0.0)
    is_counted = (tally.times > 0) & (at_risk != 0)
    # A term without weight moves to the last time that has some, since it might not be finite at its own.
    times = np.where(is_counted, tally.times, np.max(tally.times * is_counted))
    return LikelihoodTerms(
        died_at=times, deaths=deaths * is_counted, censored_at=times, censored=(leaving - deaths) * is_counted
    )


def compact_terms(tally: Tally[Floats], group: int) -> LikelihoodTerms:
    """Return a group's terms without those whose weight is 0."""
    terms = terms_of(tally, group)
    dies = terms.deaths != 0
    is_censored = terms.censored != 0
    return LikelihoodTerms(
        died_at=terms.died_at[dies],
        deaths=terms.deaths[dies],
        censored_at=terms.censored_at[is_censored],
        censored=terms.censored[is_censored],
    )


def guess_from(by_group: Sequence[LikelihoodTerms]) -> Guess:
    """Return the likeliest of some Weibull distributions for all the groups together.

    At a given shape the best rate has a closed form.
    """
    terms = LikelihoodTerms._make(map(np.concatenate, zip(*by_group, strict=True)))
    times = np.append(terms.died_at, terms.censored_at)
    leaving = np.append(terms.deaths, terms.censored)
    deaths = terms.deaths.sum()
    # Times are taken as shares of the last, so that their powers cannot overflow.
    end = times.max()
    rates = deaths / ((times / end) ** _SHAPES[:, None] @ leaving)
    log_likelihoods = deaths * np.log(rates * _SHAPES) + _SHAPES * (terms.deaths @ np.log(terms.died_at / end))
    best = np.argmax(np.nan_to_num(log_likelihoods, nan=-np.inf))
    return Guess(location=float(np.log(end) - np.log(rates[best]) / _SHAPES[best]), spread=float(1 / _SHAPES[best]))


class Search(NamedTuple):
    """One search for a maximum: each group's terms, the parameters to start from, and the log times of knots."""

    terms: Sequence[LikelihoodTerms]
    start: ArrayLike
    knots: Floats


class Lifetime:
    """A distribution's compiled likelihood. `theta` and `times` have a row for each set of parameters."""

    def __init__(self, distribution: Distribution, device: Devices) -> None:
        family = distribution.family
        self._constants = distribution.constants
        self._designs = distribution.designs
        self._likelihood = eq.Likelihood(family.log_density, family.log_survival, size=family.size, device=device)

    def log_density(self, theta: Floats, times: Floats, knots: Floats) -> Floats:
        """Return the log density by set of parameters and time."""
        return self._likelihood.terms(_DEATH, theta, times, self._constants(knots))

    def cumulative_hazard(self, theta: Floats, times: Floats, knots: Floats) -> Floats:
        """Return the cumulative hazard by set of parameters and time."""
        return -self._likelihood.terms(_CENSORED, theta, times, self._constants(knots))

    def slopes_of_cumulative_hazard(self, theta: Floats, times: Floats, knots: Floats) -> Floats:
        """Return the slopes of the cumulative hazard by set, parameter and time."""
        return -self._likelihood.scores(_CENSORED, theta, times, self._constants(knots))

    def maxima(self, searches: list[Search], slopes: bool = False) -> eq.Maxima:
        """Return each search's maximum. All have equally many groups.

        The slopes are group by group: in the terms' `deaths`, and then in their `censored`.
        """
        samples = [[pair for terms in search.terms for pair in _by_kind(terms)] for search in searches]
        starts = [search.start for search in searches]
        constants = [self._constants(search.knots) for search in searches]
        groups = self._designs(len(searches[0].terms))
        return self._likelihood.maxima(starts, samples, constants, max_steps=_MOST_STEPS, slopes=slopes, groups=groups)


def _by_kind(terms: LikelihoodTerms) -> list[tuple[Floats, Floats]]:
    return [(terms.died_at, terms.deaths), (terms.censored_at, terms.censored)]


def slopes_in_tally(tally: Tally[Floats], in_terms: Floats) -> Floats:
    """Return slopes in the tally's deaths and numbers at risk, from those in the terms' `deaths` and `censored`.

    Both are (values, 2, times, groups). It is `terms_of` transposed: those at risk at one time and not the next are
    censored, unless they die.
    """
    is_counted = (tally.times[:, None] > 0) & (tally.at_risk != 0)
    in_deaths, in_censored = np.swapaxes(in_terms * is_counted, 0, 1)
    return np.stack([in_deaths - in_censored, np.diff(in_censored, axis=1, prepend=0.0)], axis=1)
