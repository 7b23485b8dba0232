"""Each patient's influence on follow-up whose weights change at every death, computed once and kept.

A reverse pass for each summary would go over every patient at every death. But each sum in the tally holds the
weights of one death alone. So a pass for each of those sums costs together about as much as one over all of them.
"""

import dataclasses
import operator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import eqsolve as eq

from ....arrays import AnyArray, Array, Flags, Floats, Ints, Shared, record
from ....data.arms import ARMS
from ....survival.risk_sets import layout
from ....survival.risk_sets.range_sums import Intervals
from ...core.setting import Setting
from .log_weights import LARGEST_EXPONENT
from .reset_models import ResetModels, fit_reset_models
from .switch_models import Models, SwitchData, switch_model
from .weighted_data import SwitchHazards, WeightedData
from .weighted_rows import ByDeath

_MOST_KEPT_CELLS = 16_000_000
_SUMS_AT_ONCE = 16


class _CoxDenominator(NamedTuple):
    """One arm's fitted model for the switch, on just the rows that it sees."""

    patient: AnyArray
    rows: SwitchData
    model: Models

    @classmethod
    def of_each_arm(cls, data: WeightedData, hazards: SwitchHazards) -> list["_CoxDenominator"]:
        assert hazards.models.part
        denominators = jax.tree.map(operator.itemgetter(slice(None, None, 2)), hazards.models._replace(part=None))
        length = hazards.models.part.row.shape[1]
        found = []
        for number, eligible in enumerate(denominators.eligible):
            row, counted = layout.select(np.flatnonzero(eligible), like=length)
            model = jax.tree.map(operator.itemgetter((number, ...)), denominators)._replace(eligible=counted)
            found.append(cls(patient=data.patient[row], rows=hazards.rows.subset(row), model=model))
        return found

    def log_weights(self, w: Array, time: Array) -> Array:
        """Return each patient's cumulative hazard of a switch, just before that time."""
        sets = self.rows.sets
        fit = switch_model(self.rows, w[self.patient], self.model, jnp.zeros(len(self.model.columns)))
        so_far = jnp.where(sets.times[:, None] < time, fit.increments, 0.0)
        by_row = fit.loadings * Intervals(sets.first, sets.last, len(sets.times), late=True).collect(so_far)
        return jax.ops.segment_sum(by_row.sum(axis=1), self.patient, len(w))


class _ResetClocks(NamedTuple):
    """The fitted models of the clock-reset weights."""

    models: ResetModels

    def log_weights(self, w: Array, time: Array) -> Array:
        """Return each patient's, as if follow-up ended at that time."""
        clocks = self.models.clocks
        on_the_clock = time - clocks.origin - self.models.noise
        passed = jnp.sum(clocks.slots[:, None] < on_the_clock[..., None], axis=2)
        until_then = dataclasses.replace(self.models, clocks=dataclasses.replace(clocks, passed_at_end=passed))
        return fit_reset_models(until_then, w)[1]


@record
class _Sums:
    """Sums of some of one arm's weights, each at the time of one death."""

    is_member: AnyArray  # (patients, sums)
    times: Shared[AnyArray]
    switches: Shared[_CoxDenominator | _ResetClocks]
    cap: Shared[AnyArray]  # the largest log weight
    hold_weights: Shared[AnyArray]


def _influence_on_sums(data: _Sums, w: Array) -> Array:
    def total(w: Array, is_member: Array, time: Array) -> Array:
        log_weights = data.switches.log_weights(jnp.where(data.hold_weights, jax.lax.stop_gradient(w), w), time)
        log_weights = jnp.where(log_weights > data.cap, data.cap, log_weights)
        return w @ jnp.where(is_member, jnp.exp(log_weights), 0.0)

    return jax.vmap(jax.grad(total), (None, 1, 0))(w, data.is_member, data.times)


def _switch_models_by_arm(data: WeightedData, arms: list[int]) -> dict[int, _CoxDenominator | _ResetClocks]:
    if isinstance(data.switches, ResetModels):
        return dict.fromkeys(arms, _ResetClocks(data.switches))
    assert isinstance(data.switches, SwitchHazards)
    return dict(zip(arms, _CoxDenominator.of_each_arm(data, data.switches), strict=True))


class ByDeathInfluence:
    """The influence on each sum of weights, found when a summary first needs it.

    The sums are each arm's at each death, and then the last weights of each group of patients who leave alike.

    Attributes:
        span: For each sum, the first of the spans of `Reweighted.by_death` that it stands for.
    """

    def __init__(self, setting: Setting, fitted: WeightedData, found: ByDeath) -> None:
        self._setting, self._data = setting, fitted
        self._deaths, self._seen = found.deaths, found.seen
        alike = np.column_stack([found.end, found.brief.rows.event, setting.experimental])
        _, first, self._group = np.unique(alike, axis=0, return_index=True, return_inverse=True)
        self._at_deaths = len(ARMS) * len(found.deaths)
        death, arm = np.divmod(np.arange(self._at_deaths), len(ARMS))
        self.span = np.append(np.arange(self._at_deaths), self._at_deaths + first)
        self._death = np.append(death, found.seen[first] - 1)
        self._arm = np.append(arm, setting.experimental[first])
        self._switching = np.unique(setting.experimental[setting.switched] * 1).tolist()
        self._is_fitted = np.isin(self._arm, self._switching) & (self._death >= 0)  # the other weights are 1
        self._kept: dict[int, Floats] = {}  # by sum, for the patients of its arm. The others have no influence

    @property
    def can_be_kept(self) -> bool:
        """It cannot in a large trial, or where the model for the switch needs logarithms."""
        switches, patients = self._data.switches, np.bincount(self._setting.experimental)
        is_steep = isinstance(switches, SwitchHazards) and switches.steep
        return not is_steep and bool(patients[self._arm].sum() <= _MOST_KEPT_CELLS)

    def along(self, coefficients: Floats) -> Floats:
        """Return the influence on linear functions of the sums, as (patients, functions)."""
        is_needed = coefficients.any(axis=1)
        influence = np.zeros((self._setting.n, coefficients.shape[1]))
        for arm in range(len(ARMS)):
            own = self._setting.experimental == arm
            sums = np.flatnonzero(is_needed & (self._arm == arm))
            self._find([k for k in sums[self._is_fitted[sums]].tolist() if k not in self._kept], arm)
            rows = self._members(sums, own) * 1.0
            for position in np.flatnonzero(self._is_fitted[sums]):
                rows[position] = self._kept[sums[position]]
            influence[own] = rows.T @ coefficients[sums]
        return influence

    def _members(self, sums: Ints, own: Flags) -> Flags:
        """Mark those of their `own` arm's patients whose weights each of these sums holds."""
        is_at_risk = self._death[sums, None] < self._seen[own]
        is_in_group = sums[:, None] - self._at_deaths == self._group.ravel()[own]
        return np.where(sums[:, None] < self._at_deaths, is_at_risk, is_in_group)

    def _find(self, sums: list[int], arm: int) -> None:
        if not sums:
            return
        data, own = self._data, self._setting.experimental == arm
        switches = _switch_models_by_arm(data, self._switching)[arm]
        cap = np.array(LARGEST_EXPONENT if data.caps is None else data.caps.without_numerator[arm])
        for first in range(0, len(sums), _SUMS_AT_ONCE):
            some = np.resize(sums[first : first + _SUMS_AT_ONCE], _SUMS_AT_ONCE)
            is_member = np.zeros((len(own), _SUMS_AT_ONCE), bool)
            is_member[own] = self._members(some, own).T
            times = self._deaths[self._death[some]]
            asked = _Sums(is_member=is_member, times=times, switches=switches, cap=cap, hold_weights=data.hold_weights)
            found = eq.evaluate(_influence_on_sums, asked, pad=True, device=self._setting.device)
            rows = found[:, np.flatnonzero(own)]
            if not np.isfinite(rows).all():
                raise eq.NonFiniteError("The weights have no finite derivative. Use fewer predictors of the switch.")
            self._kept.update(zip(some.tolist(), rows, strict=True))
