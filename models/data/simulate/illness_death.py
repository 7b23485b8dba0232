"""Simulated cancer trials in which patients progress, switch and die, and no method's model is exactly right."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

import eqsolve as eq

from ...arrays import Flags, Floats
from ..trial import Trial
from .additive_hazards import simulated_trial

# Hazards per day, for a typical patient on control treatment.
_PROGRESSION, _DEATH_BEFORE, _DEATH_AFTER = 1 / 200, 1 / 2000, 1 / 550
_WORSENING_BEFORE, _WORSENING_AFTER = 1 / 1500, 1 / 250
_RISK_IF_UNWELL = 2.5


class _Course(NamedTuple):
    """When each patient's progression is seen, when the patient is recorded as unwell, and when the patient dies."""

    seen: Floats
    unwell: Floats
    death: Floats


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
    """A simulated trial, in whole days, in which control patients may switch after progression or an unblinding.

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
    rules = {
        "n must be 4 or more": n >= 4,
        "seed must be 0 or more": seed >= 0,
        "follow_up, progression_ratio and death_ratio must be above 0": min(follow_up, progression_ratio, death_ratio)
        > 0,
        "effect_starts must be 0 or more, and before effect_ends": 0 <= effect_starts < effect_ends,
        "visits must be a day or more apart": 1 <= visits < np.inf,
        "switching must be a chance from 0 to 1": 0 <= switching <= 1,
        "switch_within must be from 0 to follow_up": 0 <= switch_within <= follow_up,
        "unblinding must come after the first third of follow_up": unblinding > follow_up / 3,
        "crossover must be a chance from 0 to 1": 0 <= crossover <= 1,
    }
    if broken := [rule for rule, holds in rules.items() if not holds]:
        raise eq.DataError(f"To simulate this trial, {broken[0]}.")
    random = np.random.default_rng(seed)
    refractory, age = random.binomial(1, 0.3, n), np.clip(random.normal(63, 9, n), 35, 90).round(1)
    frailty, control = random.normal(size=n), random.permutation(n) < n // 2
    cut_off = np.ceil(follow_up * random.uniform(2 / 3, 1, n))
    to_progress, to_worsen, to_die, to_switch = random.exponential(size=(4, n))
    would_cross = control & (random.random(n) < crossover)
    risk = np.exp(0.5 * (refractory - 0.3) + 0.015 * (age - 63) + 0.5 * frailty)

    def acts(treated_from: Floats, time: Floats) -> Flags:
        return (treated_from + effect_starts <= time) & (time < treated_from + effect_ends)

    def edges_of_effect(treated_from: Floats) -> list[Floats]:
        return [treated_from + effect_starts, treated_from + effect_ends]

    def course_if(treated_from: Floats) -> _Course:
        def of_progression(time: Floats) -> Floats:
            return risk * _PROGRESSION * progression_ratio ** acts(treated_from, time)

        def of_worsening(time: Floats) -> Floats:
            return np.where(time < progression, _WORSENING_BEFORE, _WORSENING_AFTER)

        def of_death(time: Floats) -> Floats:
            untreated = risk * np.where(time < progression, _DEATH_BEFORE, _DEATH_AFTER)
            return untreated * _RISK_IF_UNWELL ** (time >= unwell) * death_ratio ** acts(treated_from, time)

        progression = _first_event(to_progress, of_progression, edges_of_effect(treated_from))
        unwell = _first_event(to_worsen, of_worsening, [progression])
        death = _first_event(to_die, of_death, [progression, unwell, *edges_of_effect(treated_from)])
        return _Course(seen=np.ceil(progression / visits) * visits, unwell=np.ceil(unwell), death=death)

    assigned = np.where(control, np.inf, 0.0)
    unswitched = course_if(assigned)

    def log_odds_ratio(day: Floats) -> Floats:
        return recorded_confounding * (unswitched.unwell < day) + hidden_confounding * frailty

    days = [np.ceil(unswitched.seen + wait) for wait in visits * np.arange(switch_within // visits + 1)]
    switch = _switch(to_switch, days, switching, log_odds_ratio)
    unblinded = np.ceil(unblinding - (follow_up - cut_off))  # on each patient's own clock
    switch = np.where(would_cross & (unblinded < days[0]), unblinded, switch)
    switch = np.where(control & (switch < unswitched.death), switch, np.inf)
    seen, unwell, death = course_if(np.minimum(assigned, switch))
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
    return simulated_trial(frame, seed, _history(frame, unwell))


def _first_event(needed: Floats, hazard: Callable[[Floats], Floats], changes: list[Floats]) -> Floats:
    """When each patient's cumulative hazard reaches `needed`. The hazard is constant between the `changes`."""
    start, found = np.zeros(len(needed)), np.full(len(needed), np.inf)
    for stop in [*np.sort(changes, axis=0), np.full(len(needed), np.inf)]:
        is_open = np.isinf(found)
        rate = hazard(start)
        reached = start + needed / rate
        found = np.where(is_open & (reached <= stop), reached, found)
        stop = np.where(np.isinf(found), stop, start)
        needed = needed - rate * (stop - start)
        start = stop
    return found


def _switch(needed: Floats, days: list[Floats], chance: float, log_odds_ratio: Callable[[Floats], Floats]) -> Floats:
    """The first of `days` on which each patient would switch. A typical patient's chance is the same on each."""
    typical = special.logit(1 - (1 - chance) ** (1 / len(days)))
    switch = np.full(len(needed), np.inf)
    for day in days:
        needed = needed - np.logaddexp(0, typical + log_odds_ratio(day))
        switch = np.where(needed <= 0, np.minimum(switch, day), switch)
    return switch


def _history(frame: pd.DataFrame, unwell: Floats) -> pd.DataFrame:
    at_first = pd.DataFrame({"id": frame["id"], "start": 0.0, "unwell": 0})
    later = at_first.assign(start=unwell, unwell=1)[unwell < frame["time"]]
    return pd.concat([at_first, later]).sort_values(["id", "start"], ignore_index=True)
