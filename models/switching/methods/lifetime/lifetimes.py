"""The rank-preserving structural failure time model of Robins and Tsiatis (1991), which both scales share.

A patient's lifetime without experimental treatment is U(ψ) = T_off + exp(kψ) T_on, where k is 1 unless switchers gain
less than the others. At the true ψ, U is alike in both randomised arms, so their log-rank statistic is 0.
"""

import jax.numpy as jnp
import numpy as np

import eqsolve as eq

from ....arrays import AnyArray, Array, Flags, Floats, Ints, record
from ....survival.log_rank import log_rank_z
from ....survival.risk_sets.ranked_sets import ranked
from ...core.observed_follow_up import ObservedFollowUp
from .exposure import Exposure
from .stretching import Arrays, Stretched, recensored, without_noise

_REPLICATES_STEP = 0.2  # in ψ, of a replicate's search for a change of sign


@record
class Lifetimes:
    experimental: AnyArray
    compared: AnyArray  # 1 in the arm whose deaths the statistic counts, which sets its sign
    event: AnyArray
    on: AnyArray  # the time on experimental treatment
    off: AnyArray
    cut_off: AnyArray  # infinite where there is no recensoring
    gain: AnyArray  # k
    stratum: AnyArray | None


def lifetimes_of(
    follow_up: ObservedFollowUp,
    exposure: Exposure,
    *,
    cut_off: Floats,
    gain: float,
    compared: Flags,
    stratum: Ints | None,
) -> Lifetimes:
    """Only an arm in which somebody departs from the assigned treatment is recensored."""
    control = follow_up.control
    is_changed = np.where(control, exposure.departs[control].any(), exposure.departs[~control].any())
    return Lifetimes(
        experimental=~control,
        compared=compared * 1.0,
        event=follow_up.event * 1.0,
        on=exposure.on,
        off=exposure.off,
        cut_off=np.where(is_changed, cut_off, np.inf),
        gain=gains(~control, gain),
        stratum=stratum,
    )


def gains(experimental: AnyArray, of_switchers: float) -> Floats:
    return np.where(experimental, 1.0, float(of_switchers))


def untreated(psi: Array | float, data: Lifetimes, xp: Arrays = jnp) -> Stretched:
    """U and its event, recensored at C min(1, exp(kψ))."""
    factor = xp.exp(data.gain * psi)
    return recensored(data.off + factor * data.on, data.event, data.cut_off, factor, xp)


def unswitched(psi: Array | float, data: Lifetimes, xp: Arrays = jnp) -> Stretched:
    """Each patient's lifetime on the assigned treatment throughout."""
    factor = xp.exp(-psi)
    treated_time, treated_event = recensored(data.on + factor * data.off, data.event, data.cut_off, factor, xp)
    time, event = untreated(psi, data, xp)
    return xp.where(data.experimental, treated_time, time), xp.where(data.experimental, treated_event, event)


@eq.total(pad=True)
def log_rank_equation(psi: Array, data: Lifetimes, w: Array) -> Array:
    """The standardised log-rank statistic of the untreated times by arm."""
    sets = ranked(*untreated(psi, data), data.stratum)
    return without_noise(log_rank_z(sets, data.compared, w))


def unswitched_times(data: Lifetimes, psi: Floats) -> tuple[Floats, Flags]:
    """Return `unswitched` on the host, for the one ψ in `psi`."""
    time, event = unswitched(psi[0], data, np)
    return time, event > 0


def replicate_psi(data: Lifetimes, reach: float, w: Array) -> Array:
    """Return a bootstrap sample's root that is nearest to 0."""
    return eq.crossing(lambda psi: log_rank_equation(psi, data, w), _REPLICATES_STEP, reach)
