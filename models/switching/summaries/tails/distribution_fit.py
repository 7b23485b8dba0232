"""Fitting each distribution to the arms by maximum likelihood, and again in every replicate.

A *group* is the arms that one search fits: one arm alone, or with a shared shape both.
"""

import dataclasses
import functools
import itertools
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

import eqsolve as eq

from ....arrays import Flags, Floats
from ....data.arms import ARMS
from ....messages import Message, listed
from ....survival.parametric.distributions import Distribution
from ....survival.parametric.fitted_curves import Curve, curve_at
from ....survival.parametric.lifetime_likelihood import (
    Lifetime,
    LikelihoodTerms,
    Search,
    compact_terms,
    guess_from,
    terms_of,
)
from ....survival.rows import Rows
from ....survival.tally import Tally
from ...core.adjustment import Adjustment

_NO_MAXIMUM = "The search did not converge: the likelihood has no finite maximum, or none that was found."
_ROUNDING = 1e-6  # Two knots, or two log-likelihoods, that differ by less are taken to be equal.
_EACH_ARM = range(len(ARMS))
_KINDS_OF_TERM = 2  # A likelihood has terms for the deaths, and terms for the censored.

_Group: TypeAlias = tuple[int, ...]
# Each replicate's terms, by its number and arm. An arm without deaths has none.
ReplicateTerms: TypeAlias = dict[tuple[int, int], LikelihoodTerms]


@dataclasses.dataclass(eq=False, kw_only=True)
class DistributionFit:
    """One distribution's fit to both arms. An arm without a fit has NaN for its estimates.

    Attributes:
        distribution: The distribution that was fitted.
        lifetime: Its compiled likelihood and cumulative hazard.
        shared_shape: Whether both arms were fitted together.
        theta: The parameters, as (arms, parameters).
        knots: A spline's knots, as logarithms of times: (arms, knots).
        log_likelihood: Each arm's maximum; with a shared shape, that of both together.
        reasons: Why each arm has no fit, or None if it has one.
        slopes: For the sandwich, the parameters' slopes in the weights of the likelihood's terms, as (arms,
            parameters, kinds of term, times, the terms' arms).
        replicates: For the bootstrap, the parameters as (replicates, arms, parameters).
    """

    distribution: Distribution
    lifetime: Lifetime
    shared_shape: bool
    theta: Floats
    knots: Floats
    log_likelihood: Floats
    reasons: list[str | None]
    slopes: Floats | None = None
    replicates: Floats | None = None

    @property
    def is_found(self) -> list[bool]:
        """Whether each arm has a fit."""
        return [reason is None for reason in self.reasons]

    @property
    def groups(self) -> list[_Group]:
        """The groups that have a fit."""
        return [group for group in _groups(self.shared_shape) if self.is_found[group[0]]]

    @property
    def designs(self) -> Floats:
        """What turns a group's parameters into those of each of its arms."""
        return self.distribution.designs(len(ARMS) if self.shared_shape else 1)

    @property
    def is_shared(self) -> Flags:
        """Whether each parameter is the same in both arms."""
        return self.shared_shape & (np.array(self.distribution.parameters) != self.distribution.moved)

    def curve(self, arm: int, times: Floats) -> Curve:
        return curve_at(self.lifetime, self.theta[arm], self.knots[arm], times)

    def withdraw(self, arm: int, reason: str) -> None:
        """Mark an arm as having no fit, for this reason."""
        self.theta[arm] = np.nan
        self.log_likelihood[arm] = np.nan
        self.reasons[arm] = reason
        if self.replicates is not None:
            self.replicates[:, arm] = np.nan


def fit_all(
    distributions: list[Distribution],
    adjustment: Adjustment,
    tally: Tally,
    replicates: list[Tally | None],
    shared_shape: bool,
) -> dict[str, DistributionFit]:
    """Return the fits by name, in the given order. A replicate is None if its adjustment failed."""
    _refuse_deaths_at_time_0(adjustment)
    drawn = terms_of_replicates(replicates)
    device = adjustment.follow_up.device

    def fit(distribution: Distribution) -> DistributionFit:
        fitted = _unfitted(distribution, adjustment, shared_shape)
        _fit(fitted, tally, with_slopes=adjustment.interval == "sandwich")
        if replicates:
            fitted.replicates = refit(fitted, drawn, len(replicates))
        return fitted

    # The gamma distributions take longest, and so start first.
    in_turn = sorted(distributions, key=lambda one: "gamma" not in one.name)
    found = eq.concurrently([functools.partial(fit, one) for one in in_turn], "Extrapolating", device=device)
    by_name = {one.distribution.name: one for one in found}
    _withdraw_lesser_maxima(by_name)
    return {one.name: by_name[one.name] for one in distributions}


def _groups(shared_shape: bool) -> list[_Group]:
    return [tuple(_EACH_ARM)] if shared_shape else [(arm,) for arm in _EACH_ARM]


def terms_of_replicates(replicates: list[Tally | None]) -> ReplicateTerms:
    """Return the likelihood's terms, which serve every distribution."""
    drawn = {}
    for number, tally in enumerate(replicates):
        if tally is None:
            continue
        for arm in _EACH_ARM:
            terms = compact_terms(tally, arm)
            if terms.deaths.sum() > 0:
                drawn[number, arm] = terms
    return drawn


def _refuse_deaths_at_time_0(adjustment: Adjustment) -> None:
    if any((rows.event_times == 0).any() for rows in adjustment.followed):
        trial = adjustment.follow_up.trial
        ids = trial.columns.patient_ids()[trial.event & (trial.time == 0)]
        cause = f"There are events at time 0 (id {listed(ids)}), where these distributions have no density."
        raise eq.DataError(Message(cause, "Give those patients a time above 0, such as half a day."))


def _unfitted(distribution: Distribution, adjustment: Adjustment, shared_shape: bool) -> DistributionFit:
    """Return a record without estimates, which already has the reason for any arm that cannot be fitted."""
    knots = []
    reasons = []
    for group in _groups(shared_shape):
        by_arm = [adjustment.followed[arm] for arm in group]
        own = _knots(distribution, np.concatenate([rows.stop[rows.event] for rows in by_arm]))
        knots += [own] * len(group)
        reasons += [_obstacle(distribution, by_arm, own)] * len(group)
    return DistributionFit(
        distribution=distribution,
        lifetime=Lifetime(distribution, adjustment.follow_up.device),
        shared_shape=shared_shape,
        theta=np.full((len(ARMS), len(distribution.parameters)), np.nan),
        knots=np.array(knots),
        log_likelihood=np.full(len(ARMS), np.nan),
        reasons=reasons,
    )


def _fit(fitted: DistributionFit, tally: Tally, with_slopes: bool) -> None:
    """Give each group the highest maximum that any of its starts leads to."""
    if with_slopes:
        fitted.slopes = np.zeros((*fitted.theta.shape, _KINDS_OF_TERM, len(tally.times), len(ARMS)))
    groups = fitted.groups
    if not groups:
        return
    searches = []
    for group in groups:
        terms = [terms_of(tally, arm) for arm in group]
        starts = _starts(fitted, [compact_terms(tally, arm) for arm in group])
        searches += [Search(terms, start, fitted.knots[group[0]]) for start in starts]
    found = fitted.lifetime.maxima(searches, slopes=with_slopes)
    searches_by_group = np.arange(len(searches)).reshape(len(groups), -1)
    for group, own in zip(groups, searches_by_group, strict=True):
        if np.isnan(found.value[own]).all():
            for arm in group:
                fitted.withdraw(arm, _NO_MAXIMUM)
            continue
        best = own[np.nanargmax(found.value[own])]
        fitted.theta[list(group)] = fitted.designs @ found.params[best]
        fitted.log_likelihood[list(group)] = found.value[best]
        if found.slopes is not None:
            _keep_slopes(fitted, group, found.slopes[best])


def _starts(fitted: DistributionFit, terms: Sequence[LikelihoodTerms]) -> Floats:
    """Return where a group's searches begin. With a shared shape, that is at no effect."""
    starts = np.array(fitted.distribution.starts(guess_from(terms)))
    return np.pad(starts, [(0, 0), (0, len(terms) - 1)])


def _keep_slopes(fitted: DistributionFit, group: _Group, by_part: list[Floats]) -> None:
    """Keep a search's slopes as those of its arms' parameters."""
    assert fitted.slopes is not None
    # A spline may have no density at a time when nobody died.
    slopes = np.nan_to_num(by_part, posinf=0.0, neginf=0.0)
    for terms_arm, by_kind in zip(group, np.split(slopes, len(group)), strict=True):
        for arm, design in zip(group, fitted.designs, strict=True):
            fitted.slopes[arm, ..., terms_arm] = np.swapaxes(design @ by_kind, 0, 1)


def _knots(distribution: Distribution, deaths: Floats) -> Floats:
    """Return knots at equally spaced quantiles of the log times of the deaths.

    A distribution without knots, or a group without deaths, gets placeholders that are never used.
    """
    if not distribution.knots or not len(deaths):
        return np.arange(max(distribution.knots, 1.0))
    times = np.log(deaths)
    steps = distribution.knots - 1
    shares = np.arange(distribution.knots) / steps
    # As in flexsurv, a quantile lies between two deaths only where its share of them is a whole number.
    is_whole = len(times) * np.arange(distribution.knots) % steps == 0
    return np.where(is_whole, np.quantile(times, shares), np.quantile(times, shares, method="inverted_cdf"))


def _obstacle(distribution: Distribution, by_arm: list[Rows], knots: Floats) -> str | None:
    """Return why a group cannot be fitted at all, or None if it can."""
    times = len(np.unique(np.concatenate([rows.event_times for rows in by_arm])))
    needed = len(distribution.parameters)
    if times < needed:
        return f"It takes deaths at {needed} or more different times, and the adjusted follow-up has {times}."
    if not all(rows.event.any() for rows in by_arm):
        return "A shared shape takes deaths in both arms."
    if (np.diff(knots) < _ROUNDING).any():
        return "So many deaths are tied that its knots coincide."
    return None


def refit(fitted: DistributionFit, drawn: ReplicateTerms, count: int) -> Floats:
    """Fit each replicate from the estimate, and failing that afresh, from the first start that leads to a maximum.

    The knots stay, so that the replicates' parameters mean the same. They come as (replicates, arms, parameters).
    """
    replicates = np.full((count, *fitted.theta.shape), np.nan)
    groups = fitted.groups
    estimates = {group: _as_searched(fitted, group) for group in groups}
    wanted = []
    searches = []
    for number, group in itertools.product(range(count), groups):
        if all((number, arm) in drawn for arm in group):
            wanted.append((number, list(group)))
            searches.append(Search([drawn[number, arm] for arm in group], estimates[group], fitted.knots[group[0]]))
    if not searches:
        return replicates
    found = fitted.lifetime.maxima(searches).params
    if failed := np.flatnonzero(np.isnan(found[:, 0])).tolist():
        found[failed] = _fit_afresh(fitted, [searches[k] for k in failed])
    designs = fitted.designs
    for (number, arms), params in zip(wanted, found, strict=True):
        replicates[number, arms] = designs @ params
    return replicates


def _as_searched(fitted: DistributionFit, group: _Group) -> Floats:
    """Return a group's estimate: its first arm's parameters, and how far treatment moves any second arm."""
    moved = fitted.theta[list(group), fitted.distribution.parameters.index(fitted.distribution.moved)]
    return np.append(fitted.theta[group[0]], np.diff(moved))


def _fit_afresh(fitted: DistributionFit, searches: list[Search]) -> Floats:
    """Return each search's parameters from the first of the distribution's own starts that leads to a maximum."""
    afresh = [search._replace(start=start) for search in searches for start in _starts(fitted, search.terms)]
    found = fitted.lifetime.maxima(afresh).params
    by_start = found.reshape(len(searches), -1, found.shape[1])  # (searches, starts, parameters)
    first_found = np.argmax(np.isfinite(by_start[:, :, 0]), axis=1)
    return np.asarray(by_start[np.arange(len(searches)), first_found])


def _withdraw_lesser_maxima(fits: dict[str, DistributionFit]) -> None:
    """Withdraw any fit that is worse than that of one of its special cases, since it cannot be the highest maximum."""
    for fitted in fits.values():
        special_cases = [name for name in fitted.distribution.contains if name in fits]
        for name in special_cases:
            is_lesser = fitted.log_likelihood < fits[name].log_likelihood - _ROUNDING
            for arm in np.flatnonzero(is_lesser).tolist():
                reason = f"The search found only a lesser maximum, below that of its special case {name}."
                fitted.withdraw(arm, reason)
