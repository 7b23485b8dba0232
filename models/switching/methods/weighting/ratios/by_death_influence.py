"""Each patient's influence on follow-up whose weights change at every death, computed once and kept.

The tally is a list of sums of weights, one for each arm and time of death. Differentiating a summary through the
weights goes over every patient at every death, and would do so again for each summary. One sum, though, needs the
weights at one death alone. So differentiating all the sums, one by one, costs about as much as one summary would.
The result is a matrix of patients by sums, and any summary's influence is then a product with that matrix.
"""

import dataclasses
import operator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import eqsolve as eq

from .....arrays import AnyArray, Array, Flags, Floats, Ints, Shared, record
from .....data.arms import ARMS
from .....survival.risk_sets import layout
from .....survival.risk_sets.range_sums import Intervals
from ....core.setting import Setting
from ..switch_models.cox_models import CoxSwitchData, CoxSwitchModels, fit_cox_model
from ..switch_models.reset_models import ResetModels, fit_reset_models
from ..weight_checks import LARGEST_LOG_WEIGHT
from .ratio_data import RatioData, SwitchHazards
from .weighted_rows import RowsByDeath

_MOST_KEPT_CELLS = 16_000_000
_SUMS_AT_ONCE = 16


class _CoxDenominator(NamedTuple):
    """One arm's fitted Cox model for the switch, on just the rows that it sees.

    Attributes:
        patient: Each row's patient.
        rows: The rows.
        model: The model, with its known coefficients.
    """

    patient: AnyArray
    rows: CoxSwitchData
    model: CoxSwitchModels

    @classmethod
    def of_each_arm(cls, data: RatioData, hazards: SwitchHazards) -> list["_CoxDenominator"]:
        """Return the denominator of each switching arm, all in one shape."""
        assert hazards.models.own_sets
        most_rows = hazards.models.own_sets.row.shape[1]
        models = hazards.models._replace(own_sets=None)
        denominators = []
        for number in range(0, len(models.sign), 2):  # Each arm has a denominator, and then a numerator.
            model = jax.tree.map(operator.itemgetter((number, ...)), models)
            row, counted = layout.select(np.flatnonzero(model.eligible), like=most_rows)
            model = model._replace(eligible=counted)
            denominators.append(cls(patient=data.patient[row], rows=hazards.rows.subset(row), model=model))
        return denominators

    def log_weights(self, w: Array, time: Array) -> Array:
        """Return each patient's cumulative hazard of a switch, just before that time."""
        sets = self.rows.sets
        fit = fit_cox_model(self.rows, w[self.patient], self.model, guess=jnp.zeros(len(self.model.columns)))
        so_far = jnp.where(sets.times[:, None] < time, fit.increments, 0.0)
        by_row = fit.loadings * Intervals(sets.first, sets.last, len(sets.times), late=True).collect(so_far)
        return jax.ops.segment_sum(by_row.sum(axis=1), self.patient, len(w))


class _ResetClocks(NamedTuple):
    """The fitted models of the clock-reset weights.

    Attributes:
        models: Those of both arms, with their known roots.
    """

    models: ResetModels

    def log_weights(self, w: Array, time: Array) -> Array:
        """Return each patient's log weight, as if follow-up ended at that time."""
        clocks = self.models.clocks
        on_the_clock = time - clocks.origin - self.models.noise
        passed = jnp.sum(clocks.slots[:, None] < on_the_clock[..., None], axis=2)
        until_then = dataclasses.replace(self.models, clocks=dataclasses.replace(clocks, passed_at_end=passed))
        _, log_weights, _ = fit_reset_models(until_then, w)
        return log_weights


@record
class _Sums:
    """Sums of some of one arm's weights, each at the time of one death.

    Attributes:
        is_member: Whose weights each sum holds, as (patients, sums).
        times: Each sum's time.
        switches: The arm's fitted models for the switch.
        cap: The largest log weight.
        hold_weights: Whether the weights are treated as known.
    """

    is_member: AnyArray
    times: Shared[AnyArray]
    switches: Shared[_CoxDenominator | _ResetClocks]
    cap: Shared[AnyArray]
    hold_weights: Shared[AnyArray]


def _influence_on_sums(data: _Sums, w: Array) -> Array:
    """Return the derivative of each sum in each case weight, as (sums, patients)."""

    def total(w: Array, is_member: Array, time: Array) -> Array:
        log_weights = data.switches.log_weights(jnp.where(data.hold_weights, jax.lax.stop_gradient(w), w), time)
        log_weights = jnp.where(log_weights > data.cap, data.cap, log_weights)
        return w @ jnp.where(is_member, jnp.exp(log_weights), 0.0)

    return jax.vmap(jax.grad(total), in_axes=(None, 1, 0))(w, data.is_member, data.times)


class ByDeathInfluence:
    """The influence on each sum of weights, found when a summary first needs it.

    There are two kinds of sum. First, for each arm and time of death, that of the weights of all who are at risk. Then,
    for the patients of an arm who die at one time, or are censored at one time, that of their weights as they leave.

    Args:
        setting: The patients analysed.
        fitted: The data of the hazard ratio, with its fitted models.
        weighted: Its weighted follow-up.

    Attributes:
        span: For each sum, the first of the spans of `RatioFollowUp.by_death` that it stands for.
    """

    def __init__(self, setting: Setting, fitted: RatioData, weighted: RowsByDeath) -> None:
        self._setting = setting
        self._data = fitted
        self._deaths = weighted.deaths
        self._seen = weighted.seen
        self._switching_arms = np.unique(setting.experimental[setting.switched].astype(int)).tolist()

        leaving = np.column_stack([weighted.end, weighted.brief.rows.event, setting.experimental])
        _, first_of_group, self._group = np.unique(leaving, axis=0, return_index=True, return_inverse=True)
        self._sums_at_deaths = len(ARMS) * len(weighted.deaths)
        at_deaths = np.arange(self._sums_at_deaths)
        self.span = np.append(at_deaths, self._sums_at_deaths + first_of_group)

        # Each sum has the weights of one arm at one death. That is −1 for a group that leaves before the first.
        death, arm = np.divmod(at_deaths, len(ARMS))
        self._death = np.append(death, weighted.seen[first_of_group] - 1)
        self._arm = np.append(arm, setting.experimental[first_of_group])
        self._is_fitted = np.isin(self._arm, self._switching_arms) & (self._death >= 0)  # The other weights are 1.
        self._kept: dict[int, Floats] = {}  # By sum, for the patients of its arm. The others have no influence.

    @property
    def can_be_kept(self) -> bool:
        """Say whether the influence can be kept. It cannot in a large trial, or where the models need logarithms."""
        switches = self._data.switches
        is_steep = isinstance(switches, SwitchHazards) and switches.steep
        patients_by_arm = np.bincount(self._setting.experimental)
        return not is_steep and bool(patients_by_arm[self._arm].sum() <= _MOST_KEPT_CELLS)

    def along(self, coefficients: Floats) -> Floats:
        """Return the influence on linear functions of the sums, as (patients, functions)."""
        is_needed = coefficients.any(axis=1)
        influence = np.zeros((self._setting.n, coefficients.shape[1]))
        for arm in range(len(ARMS)):
            in_arm = self._setting.experimental == arm
            sums = np.flatnonzero(is_needed & (self._arm == arm))
            is_fitted = self._is_fitted[sums]
            self._find([number for number in sums[is_fitted].tolist() if number not in self._kept], arm)
            # Where the weights are 1, so is the influence of each member.
            on_sums = self._members(sums, in_arm).astype(float)
            for position in np.flatnonzero(is_fitted):
                on_sums[position] = self._kept[sums[position]]
            influence[in_arm] = on_sums.T @ coefficients[sums]
        return influence

    def _members(self, sums: Ints, in_arm: Flags) -> Flags:
        """Mark the patients whose weights each of an arm's sums holds, as (sums, patients of the arm)."""
        is_at_risk = self._death[sums, None] < self._seen[in_arm]
        is_in_group = sums[:, None] - self._sums_at_deaths == self._group.ravel()[in_arm]
        return np.where(sums[:, None] < self._sums_at_deaths, is_at_risk, is_in_group)

    def _find(self, sums: list[int], arm: int) -> None:
        """Compute and keep the influence on these sums of one arm."""
        if not sums:
            return
        data = self._data
        in_arm = self._setting.experimental == arm
        switches = self._switch_models(arm)
        cap = np.array(LARGEST_LOG_WEIGHT if data.caps is None else data.caps.without_numerator[arm])
        firsts = range(0, len(sums), _SUMS_AT_ONCE)
        for first in firsts:
            # The last batch repeats its sums, so that one program serves all.
            batch = np.resize(sums[first : first + _SUMS_AT_ONCE], _SUMS_AT_ONCE)
            is_member = np.zeros((len(in_arm), _SUMS_AT_ONCE), bool)
            is_member[in_arm] = self._members(batch, in_arm).T
            times = self._deaths[self._death[batch]]
            asked = _Sums(is_member=is_member, times=times, switches=switches, cap=cap, hold_weights=data.hold_weights)
            with eq.repeating(len(firsts)):
                of_everyone = eq.evaluate(_influence_on_sums, asked, pad=True, device=self._setting.device)
            influence = of_everyone[:, np.flatnonzero(in_arm)]
            if not np.isfinite(influence).all():
                raise eq.NonFiniteError("The weights have no finite derivative. Use fewer predictors of the switch.")
            self._kept.update(zip(batch.tolist(), influence, strict=True))

    def _switch_models(self, arm: int) -> _CoxDenominator | _ResetClocks:
        """Return the fitted models that give the weights of an arm with switches."""
        switches = self._data.switches
        if isinstance(switches, ResetModels):
            return _ResetClocks(switches)
        assert isinstance(switches, SwitchHazards)
        denominators = _CoxDenominator.of_each_arm(self._data, switches)
        return dict(zip(self._switching_arms, denominators, strict=True))[arm]
