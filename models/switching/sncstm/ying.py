"""The recursion as an analysis: B(t) with its bands and tests, and β."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd

import eqsolve as eq

from ...arrays import Array, Data, padded
from ...data.design import Covariates
from ...data.trial import Trial
from ...messages import collected, warn
from ...survival.risk_sets import cumulate
from ...survival.rows import thin
from ..analysis import Analysis
from ..follow_up import FollowUp
from .cohort import Cohort
from .curves import effect_table, requested_times
from .effects import constant
from .recursion import Recursion, centred_arm, recursion, recursion_data

_LEAST_CONTRAST = 0.05


def beta(data: Data, w: Array) -> tuple[Array, Recursion]:
    found = recursion(data, w)
    return found.beta, found


def cumulative_effect(data: Data, w: Array) -> Array:
    return cumulate(recursion(data, w).dB)[data["at"]]


@eq.total(pad=True)
def published_score(beta: Array, data: Data, w: Array) -> Array:
    """Σ_j (Z − Z̄) exp(βA_j) (dN_j − βY_j D_j Δ_j), whose t-test the paper reports for the recursion."""
    cohort, Zc = Cohort(beta, data, w), centred_arm(data, w)[0]
    return cohort.map(lambda j: Zc @ jnp.multiply(*cohort.at(j))).sum()


class YingFit(Analysis):
    """The recursion's result. It has all of `Analysis`, with Wald inference, and a nonparametric B(t).

    Attributes:
        contrast_lost_at: The first event time at which the arms no longer differ in treatment, or None.
    """

    contrast_lost_at: float | None
    _data: Data
    _whole_curve: eq.Estimates | None = None

    def cumulative_effect(self, times: Any = None, level: float = 0.95, seed: int = 0) -> pd.DataFrame:
        """B(t) and the survival ratio exp(B(t)), with pointwise and simultaneous bands; by default at event times."""
        with collected(self.warnings):
            times = requested_times(self._follow_up, times, most=1000)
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
    def _grid(self) -> Array:
        return thin(self._follow_up.event_times, len(self._follow_up.time))

    def _curve(self, times: Array) -> eq.Estimates:
        """B at `times`, padded. The curve on the whole grid is kept, and serves for any times that it covers."""
        slots, grid = (np.searchsorted(self._follow_up.event_times, one, "right") for one in (times, self._grid))
        if self._whole_curve is None and np.isin(grid, slots).all():
            self._whole_curve = self._at_slots(grid)
        if self._whole_curve is None or not np.isin(slots, np.append(grid, 0)).all():
            return self._at_slots(slots)
        chosen = padded(slots)[:, None] == padded(grid, -1)
        return eq.delta(chosen, self._whole_curve)

    def _at_slots(self, slots: Array) -> eq.Estimates:
        data = self._data | {"at": eq.Shared(padded(slots))}
        return eq.statistic(cumulative_effect, data, pad=True, **self._follow_up.sampling)


def ying(
    trial: Trial,
    covariates: Covariates = None,
    *,
    horizon: float | None = None,
    as_published: bool = False,
    weights: Any = None,
    cluster: Any = None,
    device: Any = None,
) -> YingFit:
    """Ying and Tchetgen Tchetgen's nonparametric estimate of B(t), and its mean slope β.

    `covariates` enter Ê(Z | L). With `as_published` the p-value and interval come from the paper's score
    test, and not from Wald's. The other arguments are those of `sncstm`.
    """
    warnings: list[str] = []
    with collected(warnings):
        follow_up = FollowUp(trial, horizon, covariates, weights=weights, cluster=cluster, device=device)
        data, options = recursion_data(follow_up, covariates), follow_up.sampling
        try:
            estimates = eq.statistic(beta, data, pad=True, has_aux=True, **options)
        except eq.NonFiniteError:
            _check_contrast(eq.evaluate(recursion, data, pad=True, **options), follow_up.event_times)
            raise
        lost_at = _check_contrast(estimates.aux, follow_up.event_times)
        if estimates.aux.separated:
            warn(
                "The covariates predict some patients' arm perfectly, so those patients add nothing to the recursion. "
                "A factor level that occurs in one arm only is the usual cause; group it with another.",
                eq.LimitWarning,
            )
        tests = _published_tests(data, options) if as_published else None
    fit = YingFit("ying", follow_up, estimates, tests, warnings)
    fit.contrast_lost_at, fit._data = lost_at, data
    return fit


def _check_contrast(found: Recursion, times: Array) -> float | None:
    """The first time at which the arms no longer differ in treatment, after a warning or an error."""
    lost = times[~(found.contrast[: len(times)] >= _LEAST_CONTRAST)]
    if not len(lost):
        return None
    fault = (
        f"From time {lost[0]:g} the arms no longer differ in treatment: the recursion's denominator nears "
        "zero or changes sign"
    )
    if not np.isfinite(found.beta):
        raise eq.NonFiniteError(f"{fault}, and it overflows. Choose a horizon before that time.") from None
    warn(f"{fault}. Its β, and its B(t) from then on, are unreliable. Choose a horizon before that time.")
    return float(lost[0])


def _published_tests(data: Data, options: dict[str, Any]) -> eq.Fit:
    options = options | {"variance": "plug-in", "correction": "centred"}
    at_zero = eq.solve(
        published_score, data | {"effect": eq.Shared(constant)}, 0.0, solver=eq.AtRoot(np.inf), **options
    )
    try:
        return at_zero.refit(eq.Newton())
    except eq.ConvergenceError:
        return at_zero  # the test and its inversion need no root
