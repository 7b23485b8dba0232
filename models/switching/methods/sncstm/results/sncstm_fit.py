"""The doubly robust estimator's result, and what can be derived from it."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

import eqsolve as eq

from .....arrays import Flags, Floats
from .....data.arms import ARMS
from .....messages import collected, require_choice, require_switches
from .....options.counts import whole_counts
from .....options.level import OWN_LEVEL, or_own
from ....core.analysis import ByParameter
from ....core.milestone import AS_SHOWN, Milestone
from ....core.result import Detail, EffectCurve
from ....core.sensitivity import DIRECT, GAIN, Sensitivity, SweepPoint
from .. import paper_curves
from ..extensions import EVERYONE, subgroups_of
from ..root_search import Answers
from ..specification import Specification
from ..terms.effects import Effect, Piecewise, constant
from ..terms.hazards import HazardModel
from . import fit_statistics, sweeps
from .curve_tables import (
    Tables,
    Tests,
    check_means,
    effect_table,
    gathered,
    requested_times,
    survival_table,
    warn_of_certain_means,
)
from .fit_statistics import SAME_AS_FIT
from .solved import SolvedSncstm

_MOST_TIMES = 100  # in a curve's table, unless the user gives them
_TIMES_FOR_CONSTANCY = 32  # at which a user's effect is compared with a straight line


class SncstmFit(SolvedSncstm):
    """The doubly robust estimate. It has all of `Analysis`; under a general effect `beta` and `se` are arrays.

    Attributes:
        one_step: The one-step estimate, or None if it cannot be computed.
        root: The root. None only if the one-step estimate was asked for and there is no root.
        cov: The covariance matrix of the parameters.
        equation: The estimating equation, for `eq.solve`, `eq.stack`, `eq.check` or `eq.estimate`.
        limit_times: The event times at which the arm model was separated or rank deficient.
        dropout_weights: Under that option, each arm's dropouts and the spread of its weights; otherwise None.
    """

    @property
    def penalty(self) -> float:
        """The size of a spline's penalty, or 0 without one."""
        return self._model.smoothing.size if self._model.smoothing else 0.0

    @property
    def effective_df(self) -> float:
        """The effective degrees of freedom under that penalty. Without one, the number of parameters."""
        return self._model.smoothing.effective_df if self._model.smoothing else float(np.size(self.beta))

    def _confidence_set(self) -> ByParameter:
        if self._model.smoothing is None:
            return super()._confidence_set()
        # A score test would be of the smoothed parameters, and not of the true ones.
        ends = self.estimates.with_bias(self._model.smoothing.bias).confint(self.level)
        return [[(lower, upper)] for lower, upper in ends.to_numpy().tolist()]

    def _no_effect_p(self) -> float:
        if self._model.has_built_in_effect:
            return self.p_value(0.0)
        # Under no effect, a parameter such as a rate of waning is unidentified. The constant effect's test needs none.
        simple = dataclasses.replace(self._model, effect=Effect(constant, 0.0))
        return simple.solve(simple.start, eq.AtRoot(np.inf)).score_test(0.0).p

    def _log_ratio(self, time: float) -> Floats:
        if self._model.effect.function is constant and self._model.modifiers is None:
            return super()._log_ratio(time)
        effect = self._effect_at(np.array([time], dtype=float)).summary(self.level)
        return effect[["estimate", "lower", "upper"]].to_numpy()[0]

    @whole_counts
    def cumulative_effect(
        self, times: ArrayLike | None = None, level: float = OWN_LEVEL, seed: int = 0
    ) -> pd.DataFrame:
        """Return B(t) and the survival ratio exp(B(t)), with pointwise and simultaneous Wald bands.

        Under modifiers the ratio is that of the two curves standardised over the trial, and B is its logarithm.
        """
        with collected(self.warnings):
            times = requested_times(
                self.follow_up, times, most=_MOST_TIMES, may_pass_horizon=self._model.modifiers is None
            )
            self.warn_past_support(times.max())
        return effect_table(self._effect_at(times), times, or_own(level, self.level), seed)

    def constancy_test(self) -> eq.TestResult:
        """Return Wald's test that B(t) is a straight line.

        It has one degree of freedom fewer than the effect has parameters.
        """
        size = np.size(self._model.effect.start)
        if size < 2:
            raise eq.DataError(
                "A test of constancy needs an effect with two or more parameters, such as Piecewise(knots)."
            )
        if self._model.has_built_in_effect:
            piecewise = isinstance(self._model.effect.function, Piecewise)
            contrast = np.diff(np.eye(size), axis=0) if piecewise else np.eye(size)[1:]
            return self.estimates.wald_test(contrast=np.kron(np.eye(len(self.beta) // size), contrast))
        count = _TIMES_FOR_CONSTANCY
        times = self.follow_up.event_times[-1] * np.arange(1, count + 1) / count
        found = self._statistics.of(paper_curves.effect_curve, self._model.curve_data(times))
        # This gives B's distances from the line through 0 and its last value. The parameters let them vary in
        # size − 1 directions, which are those of the largest variance.
        off_line = np.eye(count) - np.outer(times / times[-1], np.eye(count)[-1])
        directions = np.linalg.eigh(off_line @ found.cov @ off_line.T).eigenvectors[:, 1 - size :]
        return found.wald_test(contrast=directions.T @ off_line)

    @whole_counts
    def survival(
        self,
        times: ArrayLike | None = None,
        level: float = OWN_LEVEL,
        *,
        hazard: HazardModel = SAME_AS_FIT,
        raw: bool = False,
        seed: int = 0,
        subgroup: str = EVERYONE,
    ) -> pd.DataFrame:
        """Return survival if everyone stayed on `experimental`, and on `control`, treatment, by time.

        Each has the further columns `_se`, `_lower`, `_upper`, `_band_lower` and `_band_upper`, which carry
        the joint uncertainty of the hazard model and of B(t).

        Args:
            times: By default up to 100 of the event times, and the horizon.
            level: By default the fit's.
            hazard: Another hazard model than the fit's. `"monotone-aalen"` gives Aalen's own curve, and None
                the hazard without covariates.
            raw: Do not force the curves to stay within [0, 1] and never to rise.
            seed: For the simultaneous bands.
            subgroup: Under modifiers, a row of `subgroups()`. By default the curves are standardised over the trial.
        """
        require_switches(raw=raw)
        with collected(self.warnings):
            asked = requested_times(self.follow_up, times, most=_MOST_TIMES)
            members = self._members(subgroup)
            informing = ~self.follow_up.control
            self.warn_past_support(asked.max())
            if members is None:
                found, shown = fit_statistics.survival_curves(self._statistics, asked, hazard)
            else:
                found = self._statistics.standardised(paper_curves.standardised_survival, asked, members, hazard)
                shown = found.aux.shown
                informing &= members[:, 0]
            return survival_table(
                found,
                never_rising=None if raw else shown,
                times=asked,
                follow_up=self.follow_up,
                informing=informing,
                level=or_own(level, self.level),
                seed=seed,
            )

    def restricted_mean(
        self,
        time: float | None = None,
        level: float = OWN_LEVEL,
        *,
        hazard: HazardModel = SAME_AS_FIT,
        subgroup: str = EVERYONE,
    ) -> pd.DataFrame:
        """Return mean survival to `time` (or the horizon) on each treatment without switching, and the difference."""
        with collected(self.warnings):
            end = requested_times(self.follow_up, time, most=2)[-1:]
            names = [*ARMS, "difference"]
            members = self._members(subgroup)
            self.warn_past_support(end[0])
            if members is None:
                found = fit_statistics.restricted_means(self._statistics, end[0], hazard, names)
            else:
                found = self._statistics.standardised(paper_curves.standardised_means, end, members, hazard, names)
            check_means(found.params[:2].max(), end[0])
            means = found.summary(or_own(level, self.level))
            warn_of_certain_means(means, end[0])
        return means.loc[[*AS_SHOWN, "difference"], ["estimate", "se", "lower", "upper"]]

    def subgroups(self, time: float | None = None, level: float = OWN_LEVEL) -> pd.DataFrame:
        """Under modifiers, return the survival ratio in the whole trial and in each subgroup, with Wald's interval.

        It is the ratio of the curves standardised over the subgroup's patients. `time` is by default the latest
        that the data support.
        """
        self._require_modifiers()
        follow_up = self.follow_up
        groups = subgroups_of(follow_up, self._model.extensions.modifiers)
        members = np.column_stack(list(groups.values()))
        with collected(self.warnings):
            at = self._one_time(time)
            self.warn_past_support(at)
            function = paper_curves.log_ratios_at_one_time
            found = self._statistics.standardised(function, np.array([at]), members, names=list(groups))
        table = np.exp(found.summary(or_own(level, self.level))[["estimate", "lower", "upper"]])
        table = table.set_axis(["survival_ratio", "ratio_lower", "ratio_upper"], axis=1)
        counts = {"patients": members.sum(axis=0), "events": follow_up.event.astype(int) @ members, "time": at}
        return pd.concat([pd.DataFrame(counts, table.index), table], axis=1).rename_axis("subgroup")

    def interaction_test(self) -> eq.TestResult:
        """Return Wald's test that the modifiers leave the effect unchanged."""
        self._require_modifiers()
        return self.estimates.wald_test(contrast=np.eye(len(self.beta))[np.size(self._model.effect.start) :])

    def sensitivity(
        self,
        switcher_gain: ArrayLike | None = None,
        direct_effect: ArrayLike | None = None,
        time: float | None = None,
        *,
        exposure: Mapping[str, ArrayLike] | None = None,
    ) -> Sensitivity:
        """Find the root over a grid of each untestable assumption, with the others held at the fit's value.

        Args:
            switcher_gain: Its values. With no grid given, each gets a default: here 0 to 1.5, or to
                just past `switcher_risk`.
            direct_effect: Its values, as hazards. The default spans the effect's own interval, in both directions.
            time: The time of the survival ratios; by default the latest that the data support.
            exposure: Grids for the numbers that the fit's exposure reads, such as `{"half_life": [0, 30, 120]}`.
                Those are a function's arguments with a default, or a dataclass's fields. A ready-made exposure's
                length of time has a default grid, from 0 to four times its own.
        """
        at = self._one_time(time)
        self.estimates.require_unchanged()
        with collected(self.warnings):
            self.warn_past_support(at)
        grids = {GAIN: switcher_gain, DIRECT: direct_effect} | sweeps.exposure_grids(self._model, exposure)
        if all(grid is None for grid in grids.values()):
            if np.ndim(self.beta):
                log_ratio = self._effect_at(np.array([at]))
            else:
                log_ratio = eq.delta(np.array([[at]]), self.estimates)
            grids = sweeps.default_grids(self._model, log_ratio, at)

        def point_of(model: Specification, root: eq.Fit) -> SweepPoint:
            other = SncstmFit(method=self.method, model=model, answers=Answers(chosen=root, root=root), warnings=[])
            if np.ndim(other.beta) == 0:
                return sweeps.by_score_test(other, at)
            return sweeps.by_wald_test(other, other.cumulative_effect(at).iloc[0])

        return sweeps.swept(self, self._model, grids, at, point_of)

    def as_json(self) -> dict[str, Any]:
        if np.ndim(self.beta):
            keys = {"theta": self.beta, "theta_se": self.se, "cov": self.cov}
            keys |= {"penalty": self.penalty, "effective_df": self.effective_df}
            return keys | {"theta_one_step": self.one_step, "theta_root": self.root} | self._ratio_keys()
        keys = {"start": self.start, "one_step": self.one_step, "root": self.root, "limit_times": self.limit_times}
        return super().as_json() | keys | self.own_tables()

    def own_details(self, times: Floats, seed: int) -> Detail:
        has_modifiers = self._model.modifiers is not None
        tables: Tables = {}
        tests: Tests = {}
        if has_modifiers:
            tables["subgroups"] = self.subgroups
        if np.ndim(self.beta):
            tables["parameters"] = self.summary
            tests["no_effect_p"] = lambda: self.p
        tables["cumulative_effect"] = lambda: self.cumulative_effect(times, seed=seed)
        tables["survival"] = lambda: self.survival(times, seed=seed)
        tables["restricted_mean"] = self.restricted_mean
        if has_modifiers:
            tables["subgroup_survival"] = lambda: self._survival_by_subgroup(times, seed)
            tests["interaction_p"] = lambda: self.interaction_test().p
        if np.size(self._model.effect.start) > 1:
            tests["constancy_p"] = lambda: self.constancy_test().p
        return gathered(tables, tests, self.warnings)

    def own_figures(self) -> dict[str, Callable[..., Any]]:
        return super().own_figures() | {
            "survival": self.survival,
            "on_experimental": lambda: fit_statistics.on_experimental(self._statistics),
            "effect": lambda seed: EffectCurve(self.cumulative_effect(seed=seed)),
            "balance": self.arm_balance,
            "subgroups": self.subgroups,
        }

    def own_milestone(self, time: float) -> Milestone:
        return fit_statistics.without_switching(self._statistics, self.beta, time)

    def _survival_by_subgroup(self, times: Floats, seed: int) -> pd.DataFrame:
        _, *names = subgroups_of(self.follow_up, self._model.extensions.modifiers)
        return pd.concat({name: self.survival(times, seed=seed, subgroup=name) for name in names}, names=["subgroup"])

    def _one_time(self, time: float | None) -> float:
        """Return the user's time, checked; or by default the latest that the data support."""
        follow_up = self.follow_up
        if time is not None and (np.ndim(time) or not time > 0):
            raise eq.DataError(f"Give one time after 0, not {time!r}.")
        return follow_up.supported_time if time is None else float(requested_times(follow_up, time, most=1)[0])

    def _require_modifiers(self) -> None:
        if self._model.modifiers is None:
            raise eq.DataError("This fit has one effect for everyone. Fit it with sncstm(modifiers=...).")

    def _members(self, subgroup: str) -> Flags | None:
        """Return a column that marks the subgroup's patients, or None without modifiers."""
        if self._model.modifiers is None and subgroup == EVERYONE:
            return None
        self._require_modifiers()
        groups = subgroups_of(self.follow_up, self._model.extensions.modifiers)
        require_choice("subgroup", subgroup, groups)
        return groups[subgroup][:, None]

    def _effect_at(self, times: Floats) -> eq.Estimates:
        """Return B(t) at these times. Under modifiers that is the log of the ratio of the standardised curves."""
        if (everyone := self._members(EVERYONE)) is not None:
            with collected(self.warnings):
                self.warn_past_support(times.max())
                return self._statistics.standardised(paper_curves.log_ratios, times, everyone)
        data = self._model.curve_data(times)
        found = self._statistics.of(paper_curves.effect_curve, data)
        if self._model.smoothing is None:
            return found
        # A spline is linear in its parameters, so the bias of B is the B of their bias.
        bias = [eq.evaluate(paper_curves.effect_curve, data, row, pad=True) for row in self._model.smoothing.bias]
        return found.with_bias(np.array(bias))
