"""One SNCSTM with all its options settled, and its data laid out for the engine."""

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
from .equation import sncstm_equation
from .exposure.exposure_table import ExposureTable, kinds_of, require_few_cells
from .exposure.several import SeveralExposures
from .extensions import Extensions, contrast_weights, weight_spread
from .terms.cohort_data import CohortData, Departure, Exposed, HazardFunction, Penalty
from .terms.dropout_weights import dropout_data
from .terms.effects import Effect, Theta, constant, for_compiling, is_built_in
from .terms.hazards import LEARNED, HazardModel
from .terms.switchers import Switchers, switchers_of

_FITS_IN_A_SWEEP = 32  # both default grids, over the whole follow-up and up to the supported time
_MOST_STEPS_OF_GMM = 50  # Under weak instruments it can wander for minutes.
_ROUNDING = 1e-9  # in a design whose entries are near 1 in size


class SharedShape(NamedTuple):
    """What the other SNCSTMs of the same table need. In a small trial a fit takes their shape, and so their program.

    Attributes:
        covariates: The most columns that any of their arm models has.
        departs: Whether they are swept over departures from the paper's assumptions.
    """

    covariates: int = 0
    departs: bool = False


class Smoothing(NamedTuple):
    """How much a penalty smooths a spline.

    Attributes:
        size: The penalty's size.
        effective_df: The effective degrees of freedom, from 1 for a constant effect.
        bias: The bias that it may cause in the parameters, as `eq.Estimates.with_bias` takes it.
    """

    size: float
    effective_df: float
    bias: Floats


_shared_shape = contextvars.ContextVar[SharedShape | None]("shared_shape", default=None)


@contextlib.contextmanager
def sharing_shape(shape: SharedShape) -> Iterator[None]:
    """Let the SNCSTMs that are fitted within this block take that shape."""
    token = _shared_shape.set(shape)
    try:
        yield
    finally:
        _shared_shape.reset(token)


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Specification:
    """An SNCSTM on one trial, which can be solved from any start.

    Attributes:
        follow_up: The patients analysed.
        effect: The effect, with its start and names.
        arm_columns: The arm model's covariates, without an intercept.
        hazard: The hazard model. Where a learner serves the equation, this one serves the curves.
        hazard_columns: The hazard model's covariates, without an intercept.
        variance: `"full"` or `"plug-in"`.
        extensions: The options that go beyond the paper.
        level: The confidence level.
        modifiers: The design of the effect's modifiers.
        learned: A cross-fitted hazard's increments, as (patients, event times).
        departure: The switchers' gain and the direct effect, unless they are the paper's.
        exposure: The exposure that replaces the treatment taken, or several.
        instruments: For several exposures, an orthogonal basis of 1 and their instruments.
        penalty: That on a spline's roughness.
        smoothing: What came of choosing that.
        shared_shape: The shape of the table's SNCSTMs, if this is one of them.
    """

    follow_up: ObservedFollowUp
    effect: Effect
    arm_columns: Floats
    hazard: str | HazardFunction | None
    hazard_columns: Floats
    variance: str
    extensions: Extensions
    level: float
    modifiers: Design | None = None
    learned: Floats | None = None
    departure: Departure | None = None
    exposure: ExposureTable | SeveralExposures | None = None
    instruments: Floats | None = None
    penalty: Penalty | None = None
    smoothing: Smoothing | None = None
    shared_shape: SharedShape | None = dataclasses.field(default_factory=_shared_shape.get)

    def on(self, follow_up: ObservedFollowUp) -> "Specification":
        """Return the same model on a follow-up that has other times than those of the deaths."""
        with collected([], show=False):  # the fit has given the exposure's warnings
            exposure = self.exposure and self.exposure.on(follow_up)
        return dataclasses.replace(self, follow_up=follow_up, exposure=exposure)

    @property
    def has_built_in_effect(self) -> bool:
        return is_built_in(self.effect.function)

    @functools.cached_property
    def arm_design(self) -> Floats:
        """An orthogonal basis for the intercept and the arm model's covariates."""
        return basis(self.arm_columns)

    @functools.cached_property
    def _hazard_basis(self) -> Floats:
        return self.arm_design if self.hazard_columns is self.arm_columns else basis(self.hazard_columns)

    def hazard_design(self, hazard: HazardModel) -> Floats:
        """Return the design for a hazard model. A user's model gets the covariates as they were given."""
        intercept = np.ones((len(self.hazard_columns), 1))
        if hazard is None:
            return intercept
        return np.hstack([intercept, self.hazard_columns]) if callable(hazard) else self._hazard_basis

    @functools.cached_property
    def data(self) -> dict[str, CohortData]:
        """The data of `sncstm_equation`."""
        follow_up = self.follow_up
        own = follow_up.own
        data = self.cohort
        covariates = self.arm_columns.shape[1]
        shape = self._shape_to_take()
        if shape.departs and data.departure is None:
            data = dataclasses.replace(data, departure=Departure.of())
        is_plain = data.departure is None and self.modifiers is None and data.dropout is None
        if is_plain and shape.covariates <= covariates:
            # Patients who are alike in these get the same probability from the arm model, and may be pooled.
            kind = follow_up.control if data.exposed is None else data.exposed.kind
            alike = np.column_stack([kind, self.arm_columns])
            data = dataclasses.replace(data, sets=follow_up.risk_sets(alike))
        L = follow_up.padded_design(self.arm_design[own], covariates, like=shape.covariates)
        in_use = np.arange(L.shape[1]) < self.arm_design.shape[1]
        data = dataclasses.replace(data, L=L, in_use=in_use, time_weights=self._time_weights(), penalty=self.penalty)
        if self.learned is not None:
            increments = layout.columns_by_slot(self.learned[own], len(data.sets.times))
            data = dataclasses.replace(data, hazard=LEARNED, H=increments)
        elif self.hazard is not None and not self._hazard_cancels():
            data = dataclasses.replace(data, hazard=self.hazard, H=self.hazard_design(self.hazard)[own])
        return {"sncstm": data}

    def _shape_to_take(self) -> SharedShape:
        """Return the shared shape where it pays: in a small trial, whose compiling outweighs its arithmetic."""
        is_small = layout.is_small(len(self.follow_up.time), self.follow_up.slots)
        if self.shared_shape and is_small and self.effect.function is constant and self.instruments is None:
            return self.shared_shape
        return SharedShape()

    def curve_data(
        self,
        times: Floats,
        hazard: str | HazardFunction | None = None,
        H: Floats | None = None,
        members: Flags | None = None,
    ) -> CohortData:
        """Return the data of a curve at `times`. `H` is the design of `hazard`, and `members` marks the subgroups."""
        own = self.follow_up.own
        return dataclasses.replace(
            self.cohort,
            hazard=hazard,
            H=None if H is None else H[own].astype(float),
            at=layout.padded_points(times),
            members=None if members is None else members[own].astype(float),
        )

    @functools.cached_property
    def switchers(self) -> Switchers:
        """The deaths of control patients after their switch, observed and expected."""
        return switchers_of(self.follow_up)

    def dropout_spread(self) -> pd.DataFrame | None:
        """Return the spread of each arm's dropout weights, or None without that option."""
        return weight_spread(self.follow_up, self.cohort) if self.extensions.dropout_weights else None

    @functools.cached_property
    def cohort(self) -> CohortData:
        """The data that the equation and the curves share."""
        follow_up = self.follow_up
        own = follow_up.own
        data = CohortData(
            sets=follow_up.risk_sets(),
            Z=follow_up.control[own].astype(float),
            effect=for_compiling(self.effect.function),
        )
        if self.modifiers is not None:
            V = np.column_stack([np.ones(len(follow_up.time)), self.modifiers.matrix])
            data = dataclasses.replace(data, V=V[own], mean_V=np.average(V, axis=0, weights=follow_up.weights))
        if self.instruments is not None:
            data = dataclasses.replace(data, V=self.instruments[own])
        if self.extensions.dropout_weights:
            follow_up.require_one_process("The SNCSTM with dropout weights")
            rows = DropoutRows(follow_up, self.extensions.confounders)
            if rows.left.any():
                data = dataclasses.replace(data, dropout=dropout_data(follow_up, data.sets, rows, self.arm_columns))
        exposed = None if self.exposure is None else _exposed(self.exposure, follow_up, data)
        return dataclasses.replace(data, departure=self.departure, exposed=exposed)

    def _time_weights(self) -> Floats | None:
        """Return the weight q of each slot, or None without that option."""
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
    def start(self) -> Theta:
        """The first guess, with no modification of the effect."""
        return self.unmodified(self.effect.start)

    def unmodified(self, theta: Theta) -> Theta:
        """Return all the parameters, from those of an effect that is the same for everyone."""
        if self.modifiers is None:
            return theta
        return np.append(theta, np.zeros(np.size(theta) * len(self.modifiers.names)))

    @property
    def names(self) -> Sequence[str] | None:
        """The names of the effect's parameters, and then those of their products with each modifier."""
        if self.modifiers is None:
            return self.effect.names
        own = self.effect.names or [f"theta[{k}]" for k in range(np.size(self.effect.start))]
        return [*own, *(f"{name} × {modifier}" for modifier in self.modifiers.names for name in own)]

    @property
    def usual_solver(self) -> Solver:
        """Newton's method, or for more equations than parameters the generalised method of moments."""
        if self.instruments is not None and self.instruments.shape[1] > np.size(self.start):
            return eq.GMM(iterate=True, max_steps=_MOST_STEPS_OF_GMM)
        # Not the default's fallbacks: where the contrast is weak they find remote roots that mean nothing.
        return eq.Newton()

    def solve(self, start: Theta, solver: Solver | None) -> eq.Fit:
        """Solve the equation from `start`."""
        options: dict[str, Any] = {"variance": self.variance, "correction": "centred", "names": self.names}
        solver = solver or self.usual_solver
        with eq.repeating(_FITS_IN_A_SWEEP if self._shape_to_take().departs else 1):
            fit = eq.solve(sncstm_equation, self.data, start, solver=solver, **options | self.follow_up.sampling)
        if self.instruments is None or isinstance(solver, eq.GMM | eq.AtRoot):
            return fit
        # No instrument's equation belongs to one exposure. GMM keeps the root, and gives each its efficient equation.
        return fit.refit(eq.GMM())

    def _hazard_cancels(self) -> bool:
        """Say whether the hazard is linear in the arm model's covariates, and so cancels from the total."""
        if self.hazard != "aalen" or self.variance != "full" or self.modifiers is not None:
            return False
        L = self.arm_design
        H = self._hazard_basis
        if self.instruments is not None:  # Each equation has the hazard times its own instrument.
            H = np.reshape(self.instruments[:, :, None] * H[:, None], (len(H), -1))
        if H is L:
            return True
        # The columns of L are orthogonal, each with a mean square of 1.
        projected = L @ (L.T @ H) / len(L)
        return bool(np.abs(H - projected).max() < _ROUNDING)


def _exposed(exposure: ExposureTable | SeveralExposures, follow_up: ObservedFollowUp, data: CohortData) -> Exposed:
    """Lay an exposure out for the equation, whose kinds of patient also agree in arm, switches and modifiers."""
    Z = np.asarray(data.Z)
    switches = np.asarray(data.sets.first)[:, 1:]
    times = follow_up.event_times
    V = None if data.V is None or isinstance(exposure, SeveralExposures) else np.asarray(data.V)
    modifiers = [] if V is None else [V]
    kind, first = kinds_of(np.column_stack([exposure.kind, Z, switches, *modifiers]))
    require_few_cells(len(first), len(times))
    # Once all of a kind have left, its exposure must not make exp(G) overflow.
    last_exit = np.zeros(len(first), int)
    np.maximum.at(last_exit, kind, np.searchsorted(times, follow_up.time, "right"))
    has_left = np.arange(len(times)) >= last_exit[:, None]
    chosen = layout.select_kinds(len(first), len(Z), follow_up.slots)

    def by_slot(values: Floats) -> Floats:
        table = values[exposure.kind[first]]
        table[has_left] = 0.0
        return layout.by_slot(data.sets, table[chosen].swapaxes(0, 1), fill=0.0)

    return Exposed(
        kind=kind,
        table=by_slot(exposure.values),
        unswitched=by_slot(exposure.unswitched) if isinstance(exposure, SeveralExposures) else None,
        Z=Z[first[chosen]],
        switches=switches[first[chosen]],
        V=None if V is None else V[first[chosen]],
    )
