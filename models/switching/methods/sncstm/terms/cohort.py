"""The trial's patients as a hazard model sees them: who is at risk, on which treatment, with what weight."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp

from .....arrays import Array
from .....survival.risk_sets.varying_weights import Arrays, product
from .cohort_data import CohortData, on_control
from .removal import Removed, remove_effect


class RiskSet(NamedTuple):
    """All patients at the j-th event time, with the effect of control treatment taken out.

    Attributes:
        weight: w Y exp(∫ D dB).
        response: dN − D dB.
    """

    weight: Array
    response: Array


class Cohort:
    """What a hazard model sees. It is a function `hazard(cohort)` that returns a function of `j`.

    The inner function gives every patient's hazard increment under experimental treatment at the j-th event
    time. Fit it from `experimental(j)`, so that case weights and switches in both arms are accounted for.

    Attributes:
        L: The hazard model's design, one row a patient: the intercept, then the covariates as they were given.
        Z: 1 for the control arm.
        times: The event times, padded at the end with steps in which nobody is at risk.
        widths: The time since the previous event time.
    """

    def __init__(self, theta: Array, data: CohortData, w: Array, removed: Removed | None = None) -> None:
        removed = removed or remove_effect(theta, data, w)
        sets = data.sets
        self.L: Any = data.H
        self.Z = data.Z
        self.times = sets.times
        self.widths = sets.widths
        self._sets = sets
        self._exposed = data.exposed
        self._removed = removed
        separable, self._varying = product(removed.weights)
        assert separable  # the case weights always are
        self._by_time = separable.by_slot
        terms = (separable.by_row[..., k] for k in range(self._by_time.shape[1]))
        self._processes = sets.processes(1.0, *terms)
        # For each switch and patient: the slot from which it holds, and what it adds to D.
        self._switches = sets.first[:, 1:].T
        self._changes = jnp.diff(on_control(sets, data.Z), axis=1).T

    def observed(self, j: Array) -> tuple[Array, Array, Array]:
        """Return Y, dN and D at the j-th event time. D is the fit's exposure, or has a column for each of several."""
        dN, Y, *_ = self._processes(j)
        if self._exposed is not None:
            return Y, dN, jnp.asarray(self._exposed.table)[j][self._exposed.kind]
        return Y, dN, jnp.where(j >= self._switches, self._changes, 0.0).sum(axis=0) + self.Z

    def at(self, j: Array) -> RiskSet:
        """Return both arms at the j-th event time, as `(weight, response)`: w Y exp(∫ D dB), and dN − D dB.

        They include the fit's dropout weights, modifiers and departures from the paper's assumptions.
        """
        dN, _, *parts = self._processes(j)
        weight = sum(part * factor for part, factor in zip(parts, self._by_time[j], strict=True))
        if self._varying:
            weight *= self._varying.at(j)
        if self._removed.increment:
            dG = self._removed.increment.at(j)
        else:
            _, _, D = self.observed(j)
            dG = D * self._removed.scale[j]
        return RiskSet(jnp.asarray(weight), dN - dG)

    def experimental(self, j: Array) -> RiskSet:
        """Return the same as `at`, with weight 0 in the control arm."""
        weight, response = self.at(j)
        return RiskSet(weight * (1 - self.Z), response)

    def map(self, function: Callable[[Array], Arrays]) -> Arrays:
        """Return `function(j)` stacked over the event times, in bounded memory. Its result should be small."""
        return self._sets.scan(lambda _, j: (None, function(j)))
