"""Recensor counterfactual times, as White and colleagues (1999) do.

A censoring time is stretched with the rest of a patient's time. It then depends on the patient's treatment, and so on
prognosis. Recensoring removes that dependence: it ends everyone's follow-up at the earliest time to which their
cut-off C could have been moved, whatever their treatment.
"""

from types import ModuleType
from typing import Any, TypeAlias

from ....arrays import AnyArray, Flags, Floats
from ....survival.rows import Rows

# Each patient's time, and 1.0 if it ends in death. They are arrays of the module `xp` that made them, which is NumPy
# on the host and `jax.numpy` within an equation.
TimesAndEvents: TypeAlias = tuple[Any, Any]

# A death at the cut-off itself must not be lost because its time and the limit were rounded differently.
_RELATIVE_ROUNDING = 1e-13


def recensored(time: AnyArray, event: AnyArray, cut_off: AnyArray, factor: AnyArray, xp: ModuleType) -> TimesAndEvents:
    """Return times that were stretched by `factor`, and their events, censored at C min(1, factor)."""
    limit = cut_off * xp.minimum(1.0, factor)
    return xp.minimum(time, limit), event * (time <= limit * (1 + _RELATIVE_ROUNDING))


def as_rows(time: Floats, event: Flags) -> Rows:
    """Return one unweighted row for each patient, at risk from time 0."""
    return Rows(start=None, stop=time, event=event, cluster=None, weights=None)
