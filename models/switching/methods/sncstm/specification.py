"""One SNCSTM, ready for the engine."""

import contextlib
import contextvars
import dataclasses
import functools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import eqsolve as eq

from ....arrays import Flags, Floats, Solver
from ....data.covariates.design import Design, basis
from ....messages import collected
from ....survival.risk_sets import layout
from ...core.dropout import DropoutRows
from ...core.observed_follow_up import ObservedFollowUp
from .cohort_data import CohortData, Departure, Exposed
from .dropout_weights import dropout_data
from .effects import Effect, constant, for_compiling, is_built_in
from .equation import sncstm_equation
from .exposure_table import ExposureTable, kinds_of, require_room, tabulated
from .extensions import Extensions, contrast_weights, weight_spread
from .hazards import LEARNED, HazardModel
from .switchers import Switchers, switchers_of

_FITS_IN_A_SWEEP = 32  # both default grids, over the whole follow-up and up to the supported time


class Companions(NamedTuple):
    """What other SNCSTMs of the same table need. In a small trial a fit takes their shape, and so their program."""

    covariates: int = 0  # the most columns of an arm model
    departs: bool = False  # whether they are swept over departures from the paper's assumptions


_companions = contextvars.ContextVar[Companions | None]("companions", default=None)


@contextlib.contextmanager
def among(companions: Companions) -> Iterator[None]:
    token = _companions.set(companions)
    try:
        yield
    finally:
        _companions.reset(token)


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Specification:
    follow_up: ObservedFollowUp
    effect: Effect
    arm_columns: Floats
    hazard: HazardModel
    hazard_columns: Floats
    variance: str
    extensions: Extensions
    level: float
    modifiers: Design | None = None
    learned: Floats | None = None  # a cross-fitted hazard's increments
    departure: Departure | None = None
    exposure: ExposureTable | None = None
    companions: Companions | None = dataclasses.field(default_factory=_companions.get)

    def on(self, follow_up: ObservedFollowUp) -> "Specification":
        """On other times than those of the deaths."""
        with collected([], show=False):
            exposure = self.exposure and tabulated(self.exposure.function, follow_up)
        return dataclasses.replace(self, follow_up=follow_up, exposure=exposure)

    @property
    def has_built_in_effect(self) -> bool:
        return is_built_in(self.effect.function)

    @functools.cached_property
    def arm_design(self) -> Floats:
        return basis(self.arm_columns)

    @functools.cached_property
    def _hazard_basis(self) -> Floats:
        return self.arm_design if self.hazard_columns is self.arm_columns else basis(self.hazard_columns)

    def hazard_design(self, hazard: HazardModel) -> Floats:
        """A user's model gets the covariates as they were given."""
        intercept = np.ones((len(self.hazard_columns), 1))
        if hazard is None:
            return intercept
        return np.hstack([intercept, self.hazard_columns]) if callable(hazard) else self._hazard_basis

    @functools.cached_property
    def data(self) -> dict[str, CohortData]:
        follow_up, own, data = self.follow_up, self.follow_up.own, self.cohort
        covariates, companions = self.arm_columns.shape[1], self._companions_in_shape()
        if companions.departs and data.departure is None:
            data = dataclasses.replace(data, departure=Departure.of(1.0, 0.0))
        if data.departure is None and data.V is None and data.dropout is None and companions.covariates <= covariates:
            kind = follow_up.control if data.exposed is None else data.exposed.kind
            alike = np.column_stack([kind, self.arm_columns])
            data = dataclasses.replace(data, sets=follow_up.risk_sets(alike))
        L = follow_up.design(self.arm_design[own], covariates, like=companions.covariates)
        data = dataclasses.replace(
            data, L=L, in_use=np.arange(L.shape[1]) < self.arm_design.shape[1], time_weights=self._time_weights()
        )
        if self.learned is not None:
            increments = layout.columns_by_slot(self.learned[own], len(data.sets.times))
            data = dataclasses.replace(data, hazard=LEARNED, H=increments)
        elif self.hazard is not None and not self._hazard_cancels():
            data = dataclasses.replace(data, hazard=self.hazard, H=self.hazard_design(self.hazard)[own])
        return {"sncstm": data}

    def _companions_in_shape(self) -> Companions:
        is_small = layout.is_small(len(self.follow_up.time), self.follow_up.slots)
        return self.companions if self.companions and is_small and self.effect.function is constant else Companions()

    def curve_data(
        self, times: Floats, hazard: HazardModel = None, H: Floats | None = None, members: Flags | None = None
    ) -> CohortData:
        H, marks = (None if rows is None else rows[self.follow_up.own] * 1.0 for rows in (H, members))
        return dataclasses.replace(self.cohort, hazard=hazard, H=H, at=layout.padded_points(times), members=marks)

    @functools.cached_property
    def switchers(self) -> Switchers:
        return switchers_of(self.follow_up)

    def dropout_spread(self) -> pd.DataFrame | None:
        return weight_spread(self.follow_up, self.cohort) if self.extensions.dropout_weights else None

    @functools.cached_property
    def cohort(self) -> CohortData:
        """What the equation and the curves share."""
        follow_up, own = self.follow_up, self.follow_up.own
        data = CohortData(follow_up.risk_sets(), follow_up.control[own] * 1.0, for_compiling(self.effect.function))
        if self.modifiers is not None:
            V = np.column_stack([np.ones(len(follow_up.time)), self.modifiers.matrix])
            data = dataclasses.replace(data, V=V[own], mean_V=np.average(V, axis=0, weights=follow_up.weights))
        if self.extensions.dropout_weights:
            follow_up.require_one_process("The SNCSTM with dropout weights")
            rows = DropoutRows(follow_up, self.extensions.confounders)
            if rows.left.any():
                data = dataclasses.replace(data, dropout=dropout_data(follow_up, data.sets, rows, self.arm_columns))
        exposed = None if self.exposure is None else _exposed(self.exposure, follow_up, data)
        return dataclasses.replace(data, departure=self.departure, exposed=exposed)

    def _time_weights(self) -> Floats | None:
        if self.extensions.time_weights is None:
            return None
        plain = CohortData(self.cohort.sets, self.cohort.Z, constant, dropout=self.cohort.dropout)
        q = eq.evaluate(contrast_weights, plain, pad=True, **self.follow_up.sampling)
        if not q.any():
            raise eq.DataError(
                "At no event time is more of the control arm than of the other on control treatment, so every time "
                "weight is 0. Check which arm is the control."
            )
        return np.asarray(q)

    @functools.cached_property
    def start(self) -> Any:
        """The first guess, with no modification of the effect."""
        return self.unmodified(self.effect.start)

    def unmodified(self, theta: Any) -> Any:
        """All the parameters, from those of an effect that is the same for everyone."""
        if self.modifiers is None:
            return theta
        return np.append(theta, np.zeros(np.size(theta) * len(self.modifiers.names)))

    @property
    def names(self) -> Sequence[str] | None:
        if self.modifiers is None:
            return self.effect.names
        own = self.effect.names or [f"theta[{k}]" for k in range(np.size(self.effect.start))]
        return [*own, *(f"{name} × {modifier}" for modifier in self.modifiers.names for name in own)]

    def solve(self, start: Any, solver: Solver | None) -> eq.Fit:
        options: dict[str, Any] = {"variance": self.variance, "correction": "centred", "names": self.names}
        # Not the default's fallbacks: where the contrast is weak they find remote roots that mean nothing.
        solver = solver or eq.Newton()
        with eq.repeating(_FITS_IN_A_SWEEP if self._companions_in_shape().departs else 1):
            return eq.solve(sncstm_equation, self.data, start, solver=solver, **options | self.follow_up.sampling)

    def _hazard_cancels(self) -> bool:
        """A hazard that is linear in the arm model's covariates cancels from the total, whatever the weights."""
        if self.hazard != "aalen" or self.variance != "full" or self.modifiers is not None:
            return False
        L, H = self.arm_design, self._hazard_basis
        return H is L or bool(np.abs(H - L @ (L.T @ H) / len(L)).max() < 1e-9)


def _exposed(exposure: ExposureTable, follow_up: ObservedFollowUp, data: CohortData) -> Exposed:
    Z, switches, times = np.asarray(data.Z), np.asarray(data.sets.first)[:, 1:], follow_up.event_times
    V = None if data.V is None else np.asarray(data.V)
    kind, first = kinds_of(np.column_stack([exposure.kind, Z, switches, *([] if V is None else [V])]))
    require_room(len(first), len(times))
    # Once all of a kind have left, its exposure must not make exp(G) overflow.
    last_exit = np.zeros(len(first), int)
    np.maximum.at(last_exit, kind, np.searchsorted(times, follow_up.time, "right"))
    table = np.where(np.arange(len(times)) < last_exit[:, None], exposure.values[exposure.kind[first]], 0.0)
    chosen = layout.select_kinds(len(first), len(Z), follow_up.slots)
    return Exposed(
        kind=kind,
        table=layout.by_slot(data.sets, table[chosen].T, fill=0.0),
        Z=Z[first[chosen]],
        switches=switches[first[chosen]],
        V=None if V is None else V[first[chosen]],
    )
