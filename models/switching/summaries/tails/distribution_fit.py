"""Fitting each distribution to each arm by maximum likelihood, and again to each arm of every replicate."""

import dataclasses
import functools

import numpy as np

import eqsolve as eq

from ....arrays import Floats
from ....data.arms import ARMS
from ....messages import Message, listed
from ....survival.parametric.distributions import Distribution, Guess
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
_UNUSED_GUESS = Guess(location=0.0, spread=1.0)  # An arm without deaths is never fitted.
_EACH_ARM = range(len(ARMS))
_KINDS_OF_TERM = 2  # A likelihood has terms for the deaths, and terms for the censored.


@dataclasses.dataclass(eq=False, kw_only=True)
class DistributionFit:
    """One distribution's fit to both arms. An arm without a fit has NaN for its estimates.

    Attributes:
        distribution: The distribution that was fitted.
        lifetime: Its compiled likelihood and cumulative hazard.
        theta: The parameters, as (arms, parameters).
        knots: A spline's knots, as logarithms of times: (arms, knots).
        log_likelihood: Each arm's maximum.
        reasons: Why each arm has no fit, or None if it has one.
        slopes: For the sandwich, the parameters' slopes in the weights of the likelihood's terms, as (arms, kinds of
            term, parameters, times).
        replicates: For the bootstrap, the parameters as (replicates, arms, parameters).
    """

    distribution: Distribution
    lifetime: Lifetime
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
    distributions: list[Distribution], adjustment: Adjustment, tally: Tally, replicates: list[Tally | None]
) -> dict[str, DistributionFit]:
    """Return the fits by name, in the given order. A replicate is None if its adjustment failed."""
    _refuse_deaths_at_time_0(adjustment)
    terms = [terms_of(tally, arm) for arm in _EACH_ARM]
    guesses = [guess_from(compact_terms(tally, arm)) if terms[arm].deaths.any() else _UNUSED_GUESS for arm in _EACH_ARM]
    drawn = _terms_of_replicates(replicates)
    device = adjustment.follow_up.device

    def fit(distribution: Distribution) -> DistributionFit:
        fitted = _unfitted(distribution, adjustment)
        _fit(fitted, terms, guesses, with_slopes=adjustment.interval == "sandwich")
        if replicates:
            fitted.replicates = _refit(fitted, drawn, len(replicates))
        return fitted

    # The gamma distributions take longest, and so start first.
    in_turn = sorted(distributions, key=lambda one: "gamma" not in one.name)
    found = eq.concurrently([functools.partial(fit, one) for one in in_turn], "Extrapolating", device=device)
    by_name = {one.distribution.name: one for one in found}
    _withdraw_lesser_maxima(by_name)
    return {one.name: by_name[one.name] for one in distributions}


def _terms_of_replicates(replicates: list[Tally | None]) -> dict[tuple[int, int], LikelihoodTerms]:
    """Return the likelihood's terms by replicate and arm, for the arms that have deaths."""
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


def _unfitted(distribution: Distribution, adjustment: Adjustment) -> DistributionFit:
    """Return a record without estimates, which already has the reason for any arm that cannot be fitted."""
    knots = np.array([_knots(distribution, rows) for rows in adjustment.followed])
    return DistributionFit(
        distribution=distribution,
        lifetime=Lifetime(distribution, adjustment.follow_up.device),
        theta=np.full((len(ARMS), len(distribution.parameters)), np.nan),
        knots=knots,
        log_likelihood=np.full(len(ARMS), np.nan),
        reasons=[_obstacle(distribution, rows, own) for rows, own in zip(adjustment.followed, knots, strict=True)],
    )


def _fit(fitted: DistributionFit, terms: list[LikelihoodTerms], guesses: list[Guess], with_slopes: bool) -> None:
    """Give each arm the highest maximum that any of its starts leads to."""
    if with_slopes:
        fitted.slopes = np.zeros((len(ARMS), _KINDS_OF_TERM, fitted.theta.shape[1], len(terms[0].deaths)))
    arms = np.flatnonzero(fitted.is_found).tolist()
    if not arms:
        return
    starts = fitted.distribution.starts
    searches = [Search(terms[arm], start, fitted.knots[arm]) for arm in arms for start in starts(guesses[arm])]
    found = fitted.lifetime.maxima(searches, slopes=with_slopes)
    searches_by_arm = np.arange(len(searches)).reshape(len(arms), -1)
    for arm, own in zip(arms, searches_by_arm, strict=True):
        if np.isnan(found.value[own]).all():
            fitted.withdraw(arm, _NO_MAXIMUM)
            continue
        best = own[np.nanargmax(found.value[own])]
        fitted.theta[arm] = found.params[best]
        fitted.log_likelihood[arm] = found.value[best]
        if fitted.slopes is not None and found.slopes is not None:
            # A spline may have no density at a time when nobody died.
            fitted.slopes[arm] = np.nan_to_num(found.slopes[best], posinf=0.0, neginf=0.0)


def _knots(distribution: Distribution, rows: Rows) -> Floats:
    """Return knots at equally spaced quantiles of the log times of the deaths.

    A distribution without knots, or an arm without deaths, gets placeholders that are never used.
    """
    if not distribution.knots or not rows.event.any():
        return np.arange(max(distribution.knots, 1.0))
    times = np.log(rows.stop[rows.event])
    steps = distribution.knots - 1
    shares = np.arange(distribution.knots) / steps
    # As in flexsurv, a quantile lies between two deaths only where its share of them is a whole number.
    is_whole = len(times) * np.arange(distribution.knots) % steps == 0
    return np.where(is_whole, np.quantile(times, shares), np.quantile(times, shares, method="inverted_cdf"))


def _obstacle(distribution: Distribution, rows: Rows, knots: Floats) -> str | None:
    """Return why an arm cannot be fitted at all, or None if it can."""
    times = len(rows.event_times)
    needed = len(distribution.parameters)
    if times < needed:
        return f"It takes deaths at {needed} or more different times, and the adjusted follow-up has {times}."
    if (np.diff(knots) < _ROUNDING).any():
        return "So many deaths are tied that its knots coincide."
    return None


def _refit(fitted: DistributionFit, drawn: dict[tuple[int, int], LikelihoodTerms], count: int) -> Floats:
    """Fit each replicate from the estimate, and failing that afresh, from the first start that leads to a maximum.

    The knots stay, so that the replicates' parameters mean the same.
    """
    replicates = np.full((count, len(ARMS), fitted.theta.shape[1]), np.nan)
    is_found = fitted.is_found
    wanted = [(number, arm) for number, arm in drawn if is_found[arm]]
    if not wanted:
        return replicates
    searches = [Search(drawn[number, arm], fitted.theta[arm], fitted.knots[arm]) for number, arm in wanted]
    found = fitted.lifetime.maxima(searches).params
    if failed := np.flatnonzero(np.isnan(found[:, 0])).tolist():
        found[failed] = _fit_afresh(fitted, [searches[k] for k in failed])
    numbers, arms = np.transpose(wanted)
    replicates[numbers, arms] = found
    return replicates


def _fit_afresh(fitted: DistributionFit, searches: list[Search]) -> Floats:
    """Return each search's parameters from the first of the distribution's own starts that leads to a maximum."""
    afresh = []
    for search in searches:
        starts = fitted.distribution.starts(guess_from(search.terms))
        afresh += [search._replace(start=start) for start in starts]
    found = fitted.lifetime.maxima(afresh).params
    by_start = found.reshape(len(searches), -1, fitted.theta.shape[1])  # (searches, starts, parameters)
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
