"""How much faster control patients die after their switch than the experimental arm does. This is our own addition."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from .....arrays import Array
from .....messages import Message
from .....sentences import Sentence
from ....core.method import CannotRun
from ....core.observed_follow_up import ObservedFollowUp
from .cohort_data import CohortData, on_control

_LEAST_EXPECTED = 5  # deaths, below which the switchers' risk is not given


def deaths_after_switching(data: CohortData, w: Array) -> tuple[Array, Array]:
    """Return the deaths of control patients after their switch: those observed, and those expected.

    They are expected at the experimental arm's Nelson-Aalen hazard. Both count only while that arm is followed.
    """
    sets = data.sets
    Z = data.Z[:, None]
    switched = Z * (1 - on_control(sets, data.Z))
    groups = w[:, None, None] * jnp.stack([switched, jnp.broadcast_to(1 - Z, switched.shape)], axis=2)
    switchers_died, experimental_died = sets.at_events(groups).T
    switchers, experimental = sets.at_risk(groups).T
    observed = switchers_died @ (experimental > 0)
    expected = switchers @ sets.ratio(experimental_died, experimental)
    return observed, expected


class Switchers(NamedTuple):
    """The deaths of control patients after their switch: those `observed`, and those `expected`."""

    observed: float
    expected: float

    @property
    def risk(self) -> float | None:
        """The ratio of the two, or None if too few are expected."""
        return self.observed / self.expected if self.expected >= _LEAST_EXPECTED else None

    def require_risk(self) -> None:
        """Raise if too few deaths are expected for a relative gain."""
        if self.risk is None:
            cause = Sentence(
                "The relative gain needs the switchers' risk of death, but only {:.1f} deaths are expected of control "
                "patients after their switch, and it takes {}.",
                int(10 * self.expected) / 10,  # rounded down, so that it never reads as enough
                _LEAST_EXPECTED,
            )
            raise CannotRun(Message(cause, Sentence("Give {option.switcher_gain} a number instead.")))


def switchers_of(follow_up: ObservedFollowUp) -> Switchers:
    """Take the sums of `deaths_after_switching` on the host, where they need no program.

    They count in patients of the mean weight.
    """
    times = follow_up.event_times
    w = follow_up.weights / follow_up.weights[follow_up.weights > 0].mean()
    w_control = np.where(follow_up.control, w, 0.0)
    w_experimental = np.where(follow_up.control, 0.0, w)

    # The experimental arm's Nelson-Aalen hazard.
    slot = np.searchsorted(times, follow_up.time)
    at_risk = follow_up.at_risk(times, w_experimental)
    deaths = np.bincount(slot, np.where(follow_up.event, w_experimental, 0.0), minlength=len(times) + 1)[:-1]
    hazard = np.divide(deaths, at_risk, out=np.zeros(len(times)), where=at_risk > 0)
    cumulative = np.append(0.0, np.cumsum(hazard))

    # The spells begin at the first switch, and each switch undoes the last. So every second one counts.
    end = np.searchsorted(times, follow_up.time, "right")[:, None]
    edges = np.column_stack([np.minimum(np.searchsorted(times, follow_up.switches), end), end])
    expected = np.diff(cumulative[edges])[:, ::2].sum(axis=1)

    has_switched = np.sum(follow_up.switches <= follow_up.time[:, None], axis=1) % 2 == 1
    is_other_arm_followed = np.append(at_risk > 0, False)[slot]
    observed = follow_up.event & has_switched & is_other_arm_followed
    return Switchers(observed=float(w_control @ observed), expected=float(w_control @ expected))
