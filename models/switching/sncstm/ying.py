"""The recursion as an analysis: B(t) with its bands and tests, and β."""

import dataclasses
import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd

import eqsolve as eq

from ...arrays import Array, Floats, Ints
from ...data.design import Covariates
from ...data.trial import Trial
from ...devices import Devices
from ...messages import collected, own_options, warn
from ...sentences import Sentence, Time
from ...survival.intervals import cumulate
from ...survival.padding import padded
from ...survival.rows import thin
from ..analysis import Analysis
from ..follow_up import FollowUp
from .cohort_data import CohortData
from .curves import effect_table, requested_times
from .effects import constant
from .recursion import Recursion, RecursionData, centred_arm, recursion, recursion_data
from .removal import remove_effect

_LEAST_CONTRAST = 0.05


def beta(data: RecursionData, w: Array) -> tuple[Array, Recursion]:
    found = recursion(data, w)
    return found.beta, found


@eq.total(pad=True)
def slope_equation(beta: Array, data: RecursionData, w: Array) -> Array:
    return recursion(data, w).beta - beta


def cumulative_effect(data: RecursionData, w: Array) -> Array:
    return cumulate(recursion(data, w).dB)[data.at]


@eq.total(pad=True)
def published_score(beta: Array, data: RecursionData, w: Array) -> Array:
    """Σ_j (Z − Z̄) exp(βA_j) (dN_j − βY_j D_j Δ_j), whose t-test the paper reports for the recursion."""
    sets, Zc = data.sets, centred_arm(data, w)[0]
    removed = remove_effect(beta, CohortData(sets, data.Z, constant), w * Zc)
    return jnp.sum(sets.at_events(1.0, *removed.weights) - sets.at_risk(1.0, *removed.exposed) * removed.scale)


class YingFit(Analysis):
    """The recursion's result. It has all of `Analysis`, with Wald inference, and a nonparametric B(t).

    Attributes:
        contrast_lost_at: The first event time at which the arms no longer differ in treatment, or None.
    """

    def __init__(
        self,
        follow_up: FollowUp,
        estimates: eq.Estimates,
        tests: eq.Fit | None,
        warnings: list[str],
        data: RecursionData,
        lost_at: float | None,
    ) -> None:
        super().__init__("ying", follow_up, estimates, tests, warnings)
        self.contrast_lost_at, self._data = lost_at, data
        self._whole_curve: eq.Estimates | None = None

    @functools.cached_property
    def _solved(self) -> eq.Fit:
        return eq.solve(slope_equation, self._data, self.beta, solver=eq.AtRoot(), **self.record.follow_up.sampling)

    def cumulative_effect(self, times: Any = None, level: float = 0.95, seed: int = 0) -> pd.DataFrame:
        """B(t) and the survival ratio exp(B(t)), with pointwise and simultaneous bands; by default at event times."""
        with collected(self.warnings):
            times = requested_times(self.record.follow_up, times, most=1000)
            self._warn_past_support(times.max())
        return effect_table(self._curve(times), times, level, seed)

    def no_effect_test(self, seed: int = 0, draws: int = 10_000) -> eq.TestResult:
        """The test of B(t) = 0 by sup |B(t)|."""
        return self._curve(self._grid).sup_test(standardise=False, draws=draws, seed=seed)

    def constancy_test(self, seed: int = 0, draws: int = 10_000) -> eq.TestResult:
        """The test of a constant effect by sup |B(t) − βt|."""
        times = padded(self._grid)
        gap = eq.delta(np.column_stack([np.eye(len(times)), -times]), self._curve(self._grid), self.estimates)
        return gap.sup_test(standardise=False, draws=draws, seed=seed)

    @property
    def _grid(self) -> Floats:
        return thin(self.record.follow_up.event_times, len(self.record.follow_up.time))

    def _curve(self, times: Floats) -> eq.Estimates:
        """B at `times`, padded. The curve on the whole grid is kept, and serves for any times that it covers."""
        slots, grid = (np.searchsorted(self.record.follow_up.event_times, one, "right") for one in (times, self._grid))
        if self._whole_curve is None and np.isin(grid, slots).all():
            self._whole_curve = self._at_slots(grid)
        if self._whole_curve is None or not np.isin(slots, np.append(grid, 0)).all():
            return self._at_slots(slots)
        chosen = padded(slots)[:, None] == padded(grid, -1)
        return eq.delta(chosen, self._whole_curve)

    def _at_slots(self, slots: Ints) -> eq.Estimates:
        data = dataclasses.replace(self._data, at=padded(slots))
        return eq.statistic(cumulative_effect, data, pad=True, **self.record.follow_up.sampling)


@own_options
def ying(
    trial: Trial,
    covariates: Covariates = None,
    *,
    horizon: float | None = None,
    as_published: bool = False,
    weights: Any = None,
    cluster: Any = None,
    device: Devices = None,
) -> YingFit:
    """Ying and Tchetgen Tchetgen's nonparametric estimate of B(t), and its mean slope β.

    `covariates` enter Ê(Z | L). With `as_published` the p-value and interval come from the paper's score
    test, and not from Wald's. The other arguments are those of `sncstm`.
    """
    warnings: list[str] = []
    with collected(warnings):
        follow_up = FollowUp(trial, horizon, covariates, weights=weights, cluster=cluster, device=device)
        with collected(warnings, show=False):
            follow_up.note_if_nobody_switched()
        data, options = recursion_data(follow_up, follow_up.covariates(covariates)[0]), follow_up.sampling
        try:
            estimates = eq.statistic(beta, data, pad=True, has_aux=True, **options)
        except eq.NonFiniteError:
            _check_contrast(eq.evaluate(recursion, data, pad=True, **options), follow_up.event_times)
            raise
        lost_at = _check_contrast(estimates.aux, follow_up.event_times)
        if estimates.aux.separated:
            warn(
                "The covariates predict some patients' arm perfectly, so those patients add nothing to the recursion.",
                eq.LimitWarning,
                subject="arm model",
                remedy="A factor level that occurs in one arm only is the usual cause; group it with another.",
            )
        tests = _published_tests(data, options) if as_published else None
    return YingFit(follow_up, estimates, tests, warnings, data, lost_at)


def _check_contrast(found: Recursion, times: Floats) -> float | None:
    """The first time at which the arms no longer differ in treatment, after a warning or an error."""
    lost = times[~(found.contrast[: len(times)] >= _LEAST_CONTRAST)]
    if not len(lost):
        return None
    fault = Sentence(
        "From {} the arms no longer differ in treatment: the recursion's denominator nears zero or changes sign",
        Time(lost[0]),
    )
    if not np.isfinite(found.beta):
        raise eq.NonFiniteError(Sentence("{}, and it overflows. Choose a horizon before that time.", fault)) from None
    warn(
        Sentence("{}. Its β, and its B(t) from then on, are unreliable.", fault),
        subject="recursion",
        remedy="Choose a horizon before that time.",
        severity="serious",
    )
    return float(lost[0])


def _published_tests(data: RecursionData, options: dict[str, Any]) -> eq.Fit:
    options = options | {"variance": "plug-in", "correction": "centred"}
    at_zero = eq.solve(published_score, data, 0.0, solver=eq.AtRoot(np.inf), **options)
    try:
        return at_zero.refit(eq.Newton())
    except eq.ConvergenceError:
        return at_zero  # the test and its inversion need no root
