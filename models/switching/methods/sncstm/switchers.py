"""How much faster control patients die after their switch than the experimental arm does. This is our own addition."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

import eqsolve as eq

from ....arrays import Array
from ....messages import Message
from ....sentences import Sentence
from ...core.method import CannotRun
from ...core.observed_follow_up import ObservedFollowUp
from .cohort_data import CohortData, on_control

_LEAST_EXPECTED = 5


def deaths_after_switching(data: CohortData, w: Array) -> tuple[Array, Array]:
    """Those observed, and those expected at the experimental arm's Nelson-Aalen hazard, while that arm is followed."""
    sets, Z = data.sets, data.Z[:, None]
    switched = Z * (1 - on_control(sets, data.Z))
    groups = w[:, None, None] * jnp.stack([switched, jnp.broadcast_to(1 - Z, switched.shape)], axis=2)
    switchers_died, experimental_died = sets.at_events(groups).T
    switchers, experimental = sets.at_risk(groups).T
    observed = switchers_died @ (experimental > 0)
    return observed, switchers @ sets.ratio(experimental_died, experimental)


def departures(data: CohortData, w: Array) -> tuple[Array | float, Array | float]:
    """The switchers' gain and the direct effect. A relative gain is a nuisance, which the variance counts."""
    if data.departure is None:
        return 1.0, 0.0
    risk = eq.fitted(data.sets.ratio(*deaths_after_switching(data, w)))
    gain = jnp.where(data.departure.is_relative, risk, data.departure.switcher_gain)
    return gain, jnp.asarray(data.departure.direct_effect)


class Switchers(NamedTuple):
    observed: float
    expected: float

    @property
    def risk(self) -> float | None:
        return self.observed / self.expected if self.expected >= _LEAST_EXPECTED else None

    def require_risk(self) -> None:
        if self.risk is None:
            cause = Sentence(
                "The relative gain needs the switchers' risk of death, but only {:.1f} deaths are expected of control "
                "patients after their switch, and it takes {}.",
                int(10 * self.expected) / 10,
                _LEAST_EXPECTED,
            )
            raise CannotRun(Message(cause, Sentence("Give {option.switcher_gain} a number instead.")))


def switchers_of(follow_up: ObservedFollowUp) -> Switchers:
    """The same sums on the host, where they need no program. They count in patients of the mean weight."""
    times, control = follow_up.event_times, follow_up.control
    w = follow_up.weights / follow_up.weights[follow_up.weights > 0].mean()
    slot = np.searchsorted(times, follow_up.time)
    experimental = follow_up.at_risk(times, w * ~control)
    experimental_died = np.bincount(slot, w * follow_up.event * ~control, len(times) + 1)[:-1]
    hazard = np.divide(experimental_died, experimental, out=np.zeros(len(times)), where=experimental > 0)
    cumulative = np.append(0.0, np.cumsum(hazard))
    # Every second spell of a control patient is after a switch.
    exit = np.searchsorted(times, follow_up.time, "right")[:, None]
    edges = np.column_stack([np.minimum(np.searchsorted(times, follow_up.switches), exit), exit])
    expected = np.diff(cumulative[edges])[:, ::2].sum(axis=1)
    has_switched = np.sum(follow_up.switches <= follow_up.time[:, None], axis=1) % 2 == 1
    observed = follow_up.event & has_switched & np.append(experimental > 0, False)[slot]
    return Switchers(observed=float((w * control) @ observed), expected=float((w * control) @ expected))
