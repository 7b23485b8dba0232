"""Each distribution's fit to each arm, and to each arm of every replicate."""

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
_ROUNDING = 1e-6
_ANY_GUESS = Guess(location=0.0, spread=1.0)


@dataclasses.dataclass(eq=False, kw_only=True)
class Fitted:
    """One distribution. The arrays have a row for each arm, which is NaN if that arm has no fit."""

    distribution: Distribution
    lifetime: Lifetime
    theta: Floats
    knots: Floats  # as logarithms of times
    log_likelihood: Floats
    reasons: list[str | None]  # why an arm has no fit
    slopes: Floats | None = None  # for the sandwich: (arms, 2, parameters, terms)
    replicates: Floats | None = None  # (replicates, arms, parameters)

    @property
    def is_found(self) -> list[bool]:
        return [reason is None for reason in self.reasons]

    def curve(self, arm: int, times: Floats) -> Curve:
        return curve_at(self.lifetime, self.theta[arm], self.knots[arm], times)

    def withdraw(self, arm: int, reason: str) -> None:
        self.theta[arm] = self.log_likelihood[arm] = np.nan
        self.reasons[arm] = reason
        if self.replicates is not None:
            self.replicates[:, arm] = np.nan


def fit_all(
    distributions: list[Distribution], adjustment: Adjustment, tally: Tally, replicates: list[Tally | None]
) -> dict[str, Fitted]:
    _refuse_deaths_at_once(adjustment)
    terms = [terms_of(tally, arm) for arm in range(2)]
    guesses = [guess_from(compact_terms(tally, arm)) if terms[arm].deaths.any() else _ANY_GUESS for arm in range(2)]
    drawn = {
        (number, arm): own
        for number, one in enumerate(replicates)
        for arm in range(2)
        if one is not None and (own := compact_terms(one, arm)).deaths.sum() > 0
    }
    device = adjustment.follow_up.device

    def fit(distribution: Distribution) -> Fitted:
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


def _refuse_deaths_at_once(adjustment: Adjustment) -> None:
    if any((rows.event_times == 0).any() for rows in adjustment.followed):
        trial = adjustment.follow_up.trial
        ids = trial.columns.patient_ids()[trial.event & (trial.time == 0)]
        cause = f"There are events at time 0 (id {listed(ids)}), where these distributions have no density."
        raise eq.DataError(Message(cause, "Give those patients a time above 0, such as half a day."))


def _unfitted(distribution: Distribution, adjustment: Adjustment) -> Fitted:
    knots = np.array([_knots(distribution, rows) for rows in adjustment.followed])
    return Fitted(
        distribution=distribution,
        lifetime=Lifetime(distribution, adjustment.follow_up.device),
        theta=np.full((2, len(distribution.parameters)), np.nan),
        knots=knots,
        log_likelihood=np.full(2, np.nan),
        reasons=[_obstacle(distribution, rows, own) for rows, own in zip(adjustment.followed, knots, strict=True)],
    )


def _fit(fitted: Fitted, terms: list[LikelihoodTerms], guesses: list[Guess], with_slopes: bool) -> None:
    """Give each arm the highest maximum that any of its starts leads to."""
    if with_slopes:
        fitted.slopes = np.zeros((2, 2, fitted.theta.shape[1], len(terms[0].deaths)))
    arms = np.flatnonzero(fitted.is_found).tolist()
    if not arms:
        return
    starts = fitted.distribution.starts
    searches = [Search(terms[arm], start, fitted.knots[arm]) for arm in arms for start in starts(guesses[arm])]
    found = fitted.lifetime.maxima(searches, slopes=with_slopes)
    for arm, own in zip(arms, np.arange(len(searches)).reshape(len(arms), -1), strict=True):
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


def _refit(fitted: Fitted, drawn: dict[tuple[int, int], LikelihoodTerms], count: int) -> Floats:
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
        starts = fitted.distribution.starts
        afresh = [searches[k]._replace(start=start) for k in failed for start in starts(guess_from(searches[k].terms))]
        by_start = fitted.lifetime.maxima(afresh).params.reshape(len(failed), -1, found.shape[1])
        first = np.argmax(np.isfinite(by_start[:, :, 0]), axis=1)
        found[failed] = by_start[np.arange(len(failed)), first]
    replicates[tuple(np.transpose(wanted))] = found
    return replicates


def _withdraw_lesser_maxima(fits: dict[str, Fitted]) -> None:
    for fitted in fits.values():
        for name in [name for name in fitted.distribution.contains if name in fits]:
            for arm in np.flatnonzero(fitted.log_likelihood < fits[name].log_likelihood - _ROUNDING).tolist():
                reason = f"The search found only a lesser maximum, below that of its special case {name}."
                fitted.withdraw(arm, reason)
