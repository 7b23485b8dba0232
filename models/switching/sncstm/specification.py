"""One SNCSTM, ready for the engine."""

import dataclasses
import functools
from typing import Any

import numpy as np

import eqsolve as eq

from ...arrays import Floats
from ...data.design import basis
from ...survival.padding import padded, widened
from ..follow_up import FollowUp
from .cohort import CohortData
from .effects import Effect
from .equation import sncstm_equation


@dataclasses.dataclass(frozen=True, eq=False)
class Specification:
    follow_up: FollowUp
    effect: Effect
    arm_columns: Floats
    hazard: Any
    hazard_columns: Floats
    variance: str

    @functools.cached_property
    def arm_design(self) -> Floats:
        return basis(self.arm_columns)

    @functools.cached_property
    def _hazard_basis(self) -> Floats:
        return self.arm_design if self.hazard_columns is self.arm_columns else basis(self.hazard_columns)

    def hazard_design(self, hazard: Any) -> Floats:
        """A user's model gets the covariates as they were given."""
        intercept = np.ones((len(self.hazard_columns), 1))
        if hazard is None:
            return intercept
        return np.hstack([intercept, self.hazard_columns]) if callable(hazard) else self._hazard_basis

    @functools.cached_property
    def data(self) -> dict[str, CohortData]:
        follow_up, own = self.follow_up, self.follow_up.own
        sets = follow_up.risk_sets(alike=np.column_stack([follow_up.control, self.arm_columns]))
        L = widened(self.arm_design[own], follow_up.spare_columns(self.arm_columns.shape[1]))
        data = CohortData(sets, follow_up.control[own] * 1.0, self.effect.function, L=L)
        if self.hazard is not None and not self._hazard_cancels():
            data = dataclasses.replace(data, hazard=self.hazard, H=self.hazard_design(self.hazard)[own])
        return {"sncstm": data}

    def curve_data(self, times: Floats, hazard: Any = None, H: Floats | None = None) -> CohortData:
        follow_up, own = self.follow_up, self.follow_up.own
        Z, H = follow_up.control[own] * 1.0, None if H is None else H[own]
        return CohortData(follow_up.risk_sets(), Z, self.effect.function, hazard, H=H, at=padded(times))

    def solve(self, start: Any, solver: Any) -> eq.Fit:
        options: dict[str, Any] = {"variance": self.variance, "correction": "centred", "names": self.effect.names}
        # Not the default's fallbacks: where the contrast is weak they find remote roots that mean nothing.
        solver = solver or eq.Newton()
        return eq.solve(sncstm_equation, self.data, start, solver=solver, **options | self.follow_up.sampling)

    def _hazard_cancels(self) -> bool:
        """A hazard that is linear in the arm model's covariates cancels from the total, whatever the weights."""
        if self.hazard != "aalen" or self.variance != "full":
            return False
        L, H = self.arm_design, self._hazard_basis
        return H is L or bool(np.abs(H - L @ (L.T @ H) / len(L)).max() < 1e-9)
