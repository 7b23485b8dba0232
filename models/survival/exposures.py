"""Cox's model where each unit has a weight of its own at each event time, and fixed covariates.

A matrix of units × event times holds the weights, so that a step of the search is one matrix product.
"""

import jax
import jax.numpy as jnp
import numpy as np

import eqsolve as eq

from ..arrays import AnyArray, Array, Flags, Floats, Ints, record
from .padding import coarse_size, padded
from .ranking import counted_ties

MOST_CELLS = 20_000_000
_FEW_EVENTS = 400


@record
class Exposures:
    """Rows of follow-up, each a part of one unit's, placed on the event times."""

    row: AnyArray  # (units, times): the row that is at risk then, or −1
    times: AnyArray
    time: AnyArray  # for each slot, which is a stratum's event time: its position among `times`
    in_stratum: AnyArray  # (units, slots)
    died_in: AnyArray  # each unit's slot, or −1


def exposures(unit: Ints, start: Floats, stop: Floats, event: Flags, stratum: Ints, events: int) -> Exposures:
    """`stratum` is by unit. A unit's rows do not overlap, and at most one has an event.

    A small trial gets room for all its `events`, so that its analyses share compiled code.
    """
    times = np.unique(stop[event])
    if len(stratum) * len(times) > MOST_CELLS:
        raise eq.DataError(f"Patients × distinct times of death is past the limit of {MOST_CELLS:,}. Round the times.")
    first, last = np.searchsorted(times, start, "right"), np.searchsorted(times, stop, "right")
    room = coarse_size(max(events * (events <= _FEW_EVENTS), len(times)))
    row = np.full((len(stratum), eq.bucket(room)), -1, np.int32)
    each = np.repeat(np.arange(len(unit)), last - first)
    row[unit[each], np.arange(len(each)) - np.repeat(np.cumsum(last - first) - last, last - first)] = each
    keys, slot = np.unique(stratum[unit[event]] * len(times) + last[event] - 1, return_inverse=True)
    died_in = np.full(len(stratum), -1)
    died_in[unit[event]] = slot
    in_stratum = stratum[:, None] == padded(keys // len(times), -1, max(room, coarse_size(len(keys))))
    time = padded(keys % len(times), None, in_stratum.shape[1])
    return Exposures(row, padded(times, np.inf, room), time, in_stratum, died_in)


def weighted_cox(
    exposed: Exposures, weights: Array, x: AnyArray, w: Array, efron: AnyArray, start: AnyArray
) -> eq.Root:
    """`weights` is (units, times), and 0 where a unit is not at risk. `w` holds the units' frequencies."""
    slots = len(exposed.time)
    by_slot = jnp.where(exposed.in_stratum, weights[:, exposed.time], 0.0)
    dies = jnp.asarray(exposed.died_in >= 0) * w
    at_death = dies * by_slot[jnp.arange(len(w)), exposed.died_in]

    def at_events(values: Array) -> Array:
        return jax.ops.segment_sum(values, jnp.maximum(exposed.died_in, 0), slots)

    slot, share, portion = counted_ties(at_events(dies), len(w), efron)
    deaths = at_events(at_death)[slot] * portion

    def log_likelihood(beta: Array) -> Array:
        risk = jnp.exp(x @ beta)
        total = ((w * risk) @ by_slot)[slot] - share * at_events(at_death * risk)[slot]
        return at_death @ (x @ beta) - deaths @ jnp.log(jnp.where(deaths > 0, total, 1.0))

    return eq.root(jax.grad(log_likelihood), start, singular="limit", full_output=True, name="outcome model")
