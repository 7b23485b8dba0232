"""Each distribution's fit to each arm, and to each arm of every replicate."""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

import eqsolve as eq

from ...arrays import Floats
from ...data.arms import ARMS
from ...devices import Devices
from ...messages import Message, listed
from ...survival.distributions import Distribution, Guess
from ...survival.parametric import Room, Search, Terms, compact_terms, guess_from, maxima, terms_of
from ...survival.rows import Rows
from ...survival.tally import Tally
from ..adjustment import Adjustment

_NO_MAXIMUM = "The search did not converge: the likelihood has no finite maximum, or none that was found."
_ROUNDING = 1e-6


@dataclasses.dataclass(eq=False, kw_only=True)
class Fitted:
    """One distribution. The arrays have a row for each arm, which is NaN if that arm has no fit."""

    distribution: Distribution
    theta: Floats
    knots: Floats  # as logarithms of times
    log_likelihood: Floats
    reasons: list[str | None]  # why an arm has no fit
    slopes: Floats | None = None  # for the sandwich: (arms, 2, parameters, terms)
    replicates: Floats | None = None  # (replicates, arms, parameters)

    @property
    def is_found(self) -> list[bool]:
        return [reason is None for reason in self.reasons]

    def withdraw(self, arm: int, reason: str) -> None:
        self.theta[arm] = self.log_likelihood[arm] = np.nan
        self.reasons[arm] = reason
        if self.replicates is not None:
            self.replicates[:, arm] = np.nan


def fit_all(
    distributions: list[Distribution], adjustment: Adjustment, tally: Tally, replicates: list[Tally | None]
) -> dict[str, Fitted]:
    _refuse_deaths_at_once(adjustment)
    terms = [compact_terms(tally, arm) if replicates else terms_of(tally, arm, np) for arm in range(2)]
    drawn = {
        (number, arm): own
        for number, one in enumerate(replicates)
        for arm in range(2)
        if one is not None and (own := compact_terms(one, arm)).deaths.sum() > 0
    }
    room = Room.for_all([*terms, *drawn.values()]) if replicates else Room.for_slopes(tally)
    device = adjustment.follow_up.device

    def fit(distribution: Distribution) -> Fitted:
        fitted = _fit(distribution, terms, adjustment, room)
        if replicates:
            fitted.replicates = _refit(fitted, drawn, len(replicates), room, device)
        return fitted

    # The gamma distributions take longest, and so start first.
    in_turn = sorted(distributions, key=lambda one: "gamma" not in one.name)
    found = eq.concurrently([functools.partial(fit, one) for one in in_turn], "Extrapolating", device=device)
    by_name = {one.distribution.name: one for one in found}
    _withdraw_lesser_maxima(by_name)
    return {one.name: by_name[one.name] for one in distributions}


def _refuse_deaths_at_once(adjustment: Adjustment) -> None:
    if any((rows.event_times == 0).any() for rows in adjustment.followed):
        trial = adjustment.follow_up.trial
        ids = trial.columns.patient_ids()[trial.event & (trial.time == 0)]
        cause = f"There are events at time 0 (id {listed(ids)}), where these distributions have no density."
        raise eq.DataError(Message(cause, "Give those patients a time above 0, such as half a day."))


def _fit(distribution: Distribution, terms: list[Terms], adjustment: Adjustment, room: Room) -> Fitted:
    """The highest maximum that any of its starts leads to."""
    knots = np.array([_knots(distribution, rows) for rows in adjustment.followed])
    fitted = Fitted(
        distribution=distribution,
        theta=np.full((2, len(distribution.parameters)), np.nan),
        knots=knots,
        log_likelihood=np.full(2, np.nan),
        slopes=np.zeros((2, 2, len(distribution.parameters), room.deaths)) if room.with_slopes else None,
        reasons=[_obstacle(distribution, rows, own) for rows, own in zip(adjustment.followed, knots, strict=True)],
    )
    for arm in np.flatnonzero(fitted.is_found).tolist():
        starts = distribution.starts(guess_from(terms[arm]))
        searches = [Search(terms[arm], np.array(start), knots[arm]) for start in starts]
        found = maxima(distribution, searches, room, adjustment.follow_up.device)
        if not found.is_found.any():
            fitted.withdraw(arm, _NO_MAXIMUM)
            continue
        best = np.nanargmax(found.log_likelihood)
        fitted.theta[arm], fitted.log_likelihood[arm] = found.theta[best], found.log_likelihood[best]
        if fitted.slopes is not None:
            fitted.slopes[arm] = found.slopes[best]
    return fitted


def _knots(distribution: Distribution, rows: Rows) -> Floats:
    """At equally spaced quantiles of the log times of the deaths. A distribution without any gets an idle one."""
    if not distribution.knots or not rows.event.any():
        return np.arange(max(distribution.knots, 1.0))
    times, steps = np.log(rows.stop[rows.event]), distribution.knots - 1
    shares = np.arange(distribution.knots) / steps
    # As in flexsurv, a quantile lies between two deaths only where its share of them is a whole number.
    is_whole = len(times) * np.arange(distribution.knots) % steps == 0
    return np.where(is_whole, np.quantile(times, shares), np.quantile(times, shares, method="inverted_cdf"))


def _obstacle(distribution: Distribution, rows: Rows, knots: Floats) -> str | None:
    times, needed = len(rows.event_times), len(distribution.parameters)
    if times < needed:
        return f"It takes deaths at {needed} or more different times, and the adjusted follow-up has {times}."
    if (np.diff(knots) < _ROUNDING).any():
        return "So many deaths are tied that its knots coincide."
    return None


def _refit(fitted: Fitted, drawn: dict[tuple[int, int], Terms], count: int, room: Room, device: Devices) -> Floats:
    """From the estimate, and failing that afresh. The knots stay, so that the replicates' parameters mean the same."""
    distribution = fitted.distribution
    replicates = np.full((count, len(ARMS), len(distribution.parameters)), np.nan)

    def search(start: Callable[[Terms, int], ArrayLike]) -> None:
        """For those that still have no fit."""
        wanted = [key for key in drawn if fitted.is_found[key[1]] and np.isnan(replicates[key][0])]
        searches = [Search(drawn[k, arm], np.array(start(drawn[k, arm], arm)), fitted.knots[arm]) for k, arm in wanted]
        if wanted:
            replicates[tuple(np.transpose(wanted))] = maxima(distribution, searches, room, device).theta

    def afresh(number: int, terms: Terms, arm: int) -> ArrayLike:
        return distribution.starts(guess_from(terms))[number]

    search(lambda terms, arm: fitted.theta[arm])
    for number in range(len(distribution.starts(Guess(0.0, 1.0)))):
        search(functools.partial(afresh, number))
    return replicates


def _withdraw_lesser_maxima(fits: dict[str, Fitted]) -> None:
    for fitted in fits.values():
        for name in [name for name in fitted.distribution.contains if name in fits]:
            for arm in np.flatnonzero(fitted.log_likelihood < fits[name].log_likelihood - _ROUNDING).tolist():
                reason = f"The search found only a lesser maximum, below that of its special case {name}."
                fitted.withdraw(arm, reason)
