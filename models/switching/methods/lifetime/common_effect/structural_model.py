"""The rank-preserving structural failure time model of Robins and Tsiatis (1991), which RPSFTM and IPE share.

A patient's lifetime without experimental treatment is

    U(ψ) = T_off + exp(kψ) T_on,

where k is 1 unless switchers gain less than the others. At the true ψ, U is alike in both randomised arms, so their
log-rank statistic is 0. That gives ψ from the `untreated` times. The hazard ratio then compares the `unswitched` ones.
"""

from types import ModuleType

import jax.numpy as jnp
import numpy as np

import eqsolve as eq

from .....arrays import AnyArray, Array, Flags, Floats, Ints, record
from .....survival.log_rank import log_rank_z
from .....survival.risk_sets.ranked_sets import ranked
from ....core.observed_follow_up import ObservedFollowUp
from ..recensoring import TimesAndEvents, recensored
from .time_on_treatment import TimeOnTreatment

# A replicate goes out from 0 in such steps of ψ, until its test statistic changes sign.
REPLICATE_STEP = 0.2
# In small strata the statistic can be 0 over a stretch of ψ, where rounding must not give it a sign.
_ROUNDING_OF_Z = 1e-10


@record
class StructuralData:
    """What the model needs of each patient.

    Attributes:
        experimental: Whether the patient is in the experimental arm.
        compared: 1 in the arm whose deaths the log-rank statistic counts, which sets its sign.
        event: 1 if follow-up ends in death.
        on: T_on, the time on experimental treatment.
        off: T_off, the rest of follow-up.
        cut_off: C, the time at which follow-up would have ended anyway; infinite where there is no recensoring.
        gain: k, the share of ψ that applies to the patient.
        stratum: The patient's stratum in the log-rank test, or None.
    """

    experimental: AnyArray
    compared: AnyArray
    event: AnyArray
    on: AnyArray
    off: AnyArray
    cut_off: AnyArray
    gain: AnyArray
    stratum: AnyArray | None


def structural_data(
    follow_up: ObservedFollowUp,
    treated: TimeOnTreatment,
    *,
    cut_off: Floats,
    switcher_gain: float,
    compared: Flags,
    stratum: Ints | None,
) -> StructuralData:
    """Return the model's data. Only an arm in which somebody departs from the assigned treatment is recensored."""
    control = follow_up.control
    is_recensored = np.where(control, treated.departs[control].any(), treated.departs[~control].any())
    return StructuralData(
        experimental=~control,
        compared=compared.astype(float),
        event=follow_up.event.astype(float),
        on=treated.on,
        off=treated.off,
        cut_off=np.where(is_recensored, cut_off, np.inf),
        gain=gains(~control, switcher_gain),
        stratum=stratum,
    )


def gains(experimental: AnyArray, switcher_gain: float) -> Floats:
    """Return each patient's k: 1 in the experimental arm, and `switcher_gain` in the control arm."""
    return np.where(experimental, 1.0, float(switcher_gain))


def untreated(psi: Array | float, data: StructuralData, xp: ModuleType = jnp) -> TimesAndEvents:
    """Return each patient's U(ψ) and its event, recensored at C min(1, exp(kψ))."""
    factor = xp.exp(data.gain * psi)
    return recensored(data.off + factor * data.on, data.event, data.cut_off, factor, xp)


def unswitched(psi: Array | float, data: StructuralData, xp: ModuleType = jnp) -> TimesAndEvents:
    """Return each patient's lifetime on the assigned treatment throughout, and its event.

    That is U(ψ) in the control arm, and T_on + exp(−ψ) T_off in the other.
    """
    factor = xp.exp(-psi)
    treated_time, treated_event = recensored(data.on + factor * data.off, data.event, data.cut_off, factor, xp)
    untreated_time, untreated_event = untreated(psi, data, xp)
    time = xp.where(data.experimental, treated_time, untreated_time)
    event = xp.where(data.experimental, treated_event, untreated_event)
    return time, event


def unswitched_on_host(data: StructuralData, psis: Floats) -> tuple[Floats, Flags]:
    """Return `unswitched` in NumPy's arrays, for the one ψ in `psis`."""
    (psi,) = psis
    time, event = unswitched(psi, data, np)
    return time, event > 0


@eq.total(pad=True)
def log_rank_equation(psi: Array, data: StructuralData, w: Array) -> Array:
    """The standardised log-rank statistic of the untreated times by arm."""
    sets = ranked(*untreated(psi, data), data.stratum)
    z = log_rank_z(sets, data.compared, w)
    return jnp.where(jnp.abs(z) < _ROUNDING_OF_Z, 0.0, z)


def replicate_psi(data: StructuralData, reach: float, w: Array) -> Array:
    """Return a replicate's root of the log-rank statistic that is nearest to 0, as a vector of one."""
    return eq.crossing(lambda psi: log_rank_equation(psi, data, w), REPLICATE_STEP, reach)[None]
