"""Simulated cancer trials in which patients progress, switch and die, and no method's model is exactly right."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

import eqsolve as eq

from ...arrays import Flags, Floats
from ...options.counts import whole_counts
from ..trial import Trial
from .common import MEAN_AGE, REFRACTORY_SHARE, draw_ages, draw_control_arm, draw_cut_offs, simulated_trial

# Hazards per day, for a typical patient on control treatment. "Before" and "after" refer to progression.
_PROGRESSION = 1 / 200
_DEATH_BEFORE = 1 / 2000
_DEATH_AFTER = 1 / 550
_WORSENING_BEFORE = 1 / 1500
_WORSENING_AFTER = 1 / 250
# Being unwell multiplies the hazard of death by this.
_RISK_IF_UNWELL = 2.5


class _Course(NamedTuple):
    """The times in each patient's illness, whether or not the patient lives or is followed that long."""

    seen: Floats  # the visit at which progression is seen
    unwell: Floats  # the day on which the patient is recorded as unwell
    death: Floats


@whole_counts
def simulate_illness_death(
    n: int = 500,
    *,
    seed: int = 0,
    follow_up: float = 900.0,
    progression_ratio: float = 0.6,
    death_ratio: float = 0.7,
    effect_starts: float = 0.0,
    effect_ends: float = np.inf,
    visits: float = 1.0,
    switching: float = 0.7,
    switch_within: float = 0.0,
    recorded_confounding: float = 0.0,
    hidden_confounding: float = 0.0,
    unblinding: float = np.inf,
    crossover: float = 0.7,
) -> Trial:
    """Simulate a trial, in whole days, in which control patients may switch after progression or an unblinding.

    Progression more than triples the hazard of death. Both hazards depend on `refractory`, on `age`, and on a frailty
    that no column shows. A patient may also become `unwell`, mostly after progression, which multiplies the hazard of
    death by 2.5 and is recorded in the trial's long table. Patients enter over the first third of the follow-up.

    The columns `time_without_switching` and `event_without_switching` hold the truth: each patient's outcome had
    nobody switched.

    Args:
        n: The number of patients.
        seed: The same seed gives the same patients, whatever the other arguments.
        follow_up: The cut-off of the first patient to enter.
        progression_ratio: What experimental treatment multiplies the hazard of progression by.
        death_ratio: The same for the hazard of death, before progression and after it.
        effect_starts: For how many days experimental treatment is taken before it acts. A switcher's days count from
            the switch.
        effect_ends: After how many days of it the effect has gone.
        visits: The days between visits. Progression is seen, and a switch is made, only at a visit.
        switching: The chance that a typical control patient switches once progression is seen, if alive to do so.
        switch_within: A switch can be made at each visit up to so many days after that. With 0 it is made at once.
        recorded_confounding: The log odds ratio of a switch for being `unwell`.
        hidden_confounding: The same for one standard deviation of the frailty.
        unblinding: The day of the trial, after the last patient has entered, on which control patients may cross over
            before their progression has been seen. By default there is none.
        crossover: The chance that such a patient does.
    """
    least_positive = min(follow_up, progression_ratio, death_ratio)
    rules = {
        "n must be 4 or more": n >= 4,
        "seed must be 0 or more": seed >= 0,
        "follow_up, progression_ratio and death_ratio must be above 0": least_positive > 0,
        "effect_starts must be 0 or more, and before effect_ends": 0 <= effect_starts < effect_ends,
        "visits must be a day or more apart": 1 <= visits < np.inf,
        "switching must be a chance from 0 to 1": 0 <= switching <= 1,
        "switch_within must be from 0 to follow_up": 0 <= switch_within <= follow_up,
        "unblinding must come after the first third of follow_up": unblinding > follow_up / 3,
        "crossover must be a chance from 0 to 1": 0 <= crossover <= 1,
    }
    for rule, holds in rules.items():
        if not holds:
            raise eq.DataError(f"To simulate this trial, {rule}.")

    # Everything is drawn here, so that a seed gives the same patients whatever the other arguments.
    random = np.random.default_rng(seed)
    refractory = random.binomial(1, REFRACTORY_SHARE, n)
    age = draw_ages(random, n)
    frailty = random.normal(size=n)
    control = draw_control_arm(random, n)
    cut_off = draw_cut_offs(random, n, follow_up)
    # Each event comes when its cumulative hazard reaches the patient's draw.
    to_progress, to_worsen, to_die, to_switch = random.exponential(size=(4, n))
    would_cross = control & (random.random(n) < crossover)
    risk = np.exp(0.5 * (refractory - REFRACTORY_SHARE) + 0.015 * (age - MEAN_AGE) + 0.5 * frailty)

    def course_if(treated_from: Floats) -> _Course:
        """Return the course of patients who take experimental treatment from these times on."""
        acts_from = treated_from + effect_starts
        acts_until = treated_from + effect_ends

        def acts(time: Floats) -> Flags:
            return (acts_from <= time) & (time < acts_until)

        def progression_hazard(time: Floats) -> Floats:
            return risk * _PROGRESSION * np.where(acts(time), progression_ratio, 1.0)

        def worsening_hazard(time: Floats) -> Floats:
            return np.where(time < progression, _WORSENING_BEFORE, _WORSENING_AFTER)

        def death_hazard(time: Floats) -> Floats:
            if_well = risk * np.where(time < progression, _DEATH_BEFORE, _DEATH_AFTER)
            untreated = if_well * np.where(time >= unwell, _RISK_IF_UNWELL, 1.0)
            return untreated * np.where(acts(time), death_ratio, 1.0)

        progression = _first_event(to_progress, progression_hazard, changes=[acts_from, acts_until])
        unwell = _first_event(to_worsen, worsening_hazard, changes=[progression])
        death = _first_event(to_die, death_hazard, changes=[progression, unwell, acts_from, acts_until])
        return _Course(seen=np.ceil(progression / visits) * visits, unwell=np.ceil(unwell), death=death)

    # A patient's course is the same up to a switch, so the course without one decides whether and when it comes.
    treated_as_randomised = np.where(control, np.inf, 0.0)
    unswitched = course_if(treated_as_randomised)

    def log_odds_ratio(day: Floats) -> Floats:
        return np.where(unswitched.unwell < day, recorded_confounding, 0.0) + hidden_confounding * frailty

    waits = visits * np.arange(switch_within // visits + 1)
    visit_days = [np.ceil(unswitched.seen + wait) for wait in waits]
    switch = _first_switch(to_switch, visit_days, switching, log_odds_ratio)
    entered = follow_up - cut_off
    unblinded = np.ceil(unblinding - entered)
    switch = np.where(would_cross & (unblinded < np.ceil(unswitched.seen)), unblinded, switch)
    switch = np.where(control & (switch < unswitched.death), switch, np.inf)

    seen, unwell, death = course_if(np.minimum(treated_as_randomised, switch))
    end = np.minimum(death, cut_off)
    frame = pd.DataFrame(
        {
            "id": np.arange(1, n + 1),
            "arm": np.where(control, "control", "experimental"),
            "time": np.ceil(end),
            "event": (death <= cut_off).astype(int),
            "switch_time": np.where(switch < end, switch, np.nan),
            "progression_time": np.where(np.ceil(seen) < end, np.ceil(seen), np.nan),
            "censor_time": cut_off,
            "refractory": refractory,
            "age": age,
            "time_without_switching": np.ceil(np.minimum(unswitched.death, cut_off)),
            "event_without_switching": (unswitched.death <= cut_off).astype(int),
        }
    )
    return simulated_trial(frame, seed, long=_long_table(frame, unwell))


def _first_event(needed: Floats, hazard: Callable[[Floats], Floats], changes: list[Floats]) -> Floats:
    """Return when each patient's cumulative hazard reaches `needed`. The hazard is constant between the `changes`."""
    never = np.full(len(needed), np.inf)
    start = np.zeros(len(needed))
    event = never
    for stop in [*np.sort(changes, axis=0), never]:
        rate = hazard(start)
        reached = start + needed / rate
        event = np.where(np.isinf(event) & (reached <= stop), reached, event)
        # A patient who has had the event goes no further, since `stop` may be infinite.
        stop = np.where(np.isinf(event), stop, start)
        needed = needed - rate * (stop - start)
        start = stop
    return event


def _first_switch(
    needed: Floats, days: list[Floats], chance: float, log_odds_ratio: Callable[[Floats], Floats]
) -> Floats:
    """Return the first of `days` on which each patient would switch, or infinity.

    A typical patient's odds are the same on each day, and give the `chance` over all of them. Each day uses up
    −log(1 − p) = log(1 + odds) of the cumulative hazard that is `needed`.
    """
    typical = special.logit(1 - (1 - chance) ** (1 / len(days)))
    switch = np.full(len(needed), np.inf)
    for day in days:
        needed = needed - np.logaddexp(0, typical + log_odds_ratio(day))
        switch = np.where(needed <= 0, np.minimum(switch, day), switch)
    return switch


def _long_table(frame: pd.DataFrame, unwell: Floats) -> pd.DataFrame:
    """Return a row for each patient at time 0, and another for each who becomes unwell during follow-up."""
    at_first = pd.DataFrame({"id": frame["id"], "start": 0.0, "unwell": 0})
    later = at_first.assign(start=unwell, unwell=1)[unwell < frame["time"]]
    return pd.concat([at_first, later]).sort_values(["id", "start"], ignore_index=True)
