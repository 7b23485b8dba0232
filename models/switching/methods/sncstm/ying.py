"""The recursion as an analysis: B(t) with its bands and tests, and β."""

import contextlib
import copy
import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

import eqsolve as eq

from ....arrays import Array, Devices, Floats, Ints
from ....data.covariates.design import Covariates
from ....data.sampling_weights import GivenWeights, RowValues
from ....data.trial import Trial
from ....messages import collected, warn
from ....options.counts import whole_counts
from ....options.declared import USUAL_LEVEL, check, declared_options
from ....options.level import OWN_LEVEL, or_own
from ....sentences import Sentence, Time
from ....survival.risk_sets import layout
from ....survival.risk_sets.range_sums import cumulate
from ....survival.rows import thin
from ...core.analysis import Analysis
from ...core.assumptions import check_dropout_ignores_progression
from ...core.observed_follow_up import ObservedFollowUp
from ...core.result import Detail, EffectCurve, ReliableRecursion
from .recursion import Recursion, RecursionData, centred_arm, recursion, recursion_data
from .results.curve_tables import Tables, Tests, effect_table, gathered, requested_times
from .terms.cohort_data import CohortData
from .terms.effects import constant
from .terms.removal import remove_effect

_MOST_TIMES = 1000  # in the table of B(t), unless the user gives them
_LEAST_CONTRAST = 0.05  # of the recursion's denominator, as a share of what it would be had nobody switched
_JUST_BEFORE = 1 - 1e-9  # further than times are merged for noise


def beta(data: RecursionData, w: Array) -> tuple[Array, Recursion]:
    """Return the recursion's β as a statistic, with all else that it finds."""
    found = recursion(data, w)
    return found.beta, found


@eq.total(pad=True)
def slope_equation(beta: Array, data: RecursionData, w: Array) -> Array:
    """Return the recursion's β less `beta`. This is the equation that the fit offers for stacking and checks."""
    return recursion(data, w).beta - beta


def cumulative_effect(data: RecursionData, w: Array) -> Array:
    """Return B after each of the numbers of event times in `at`."""
    return cumulate(recursion(data, w).dB)[data.at]


@eq.total(pad=True)
def published_score(beta: Array, data: RecursionData, w: Array) -> Array:
    """Return Σ_j (Z − Z̄) exp(βA_j) (dN_j − βY_j D_j Δ_j), whose t-test the paper reports for the recursion."""
    sets = data.sets
    Zc, _ = centred_arm(data, w)
    removed = remove_effect(beta, CohortData(sets, data.Z, constant), w * Zc)
    return jnp.sum(sets.at_events(1.0, *removed.weights) - sets.at_risk(1.0, *removed.exposed) * removed.scale)


class YingFit(Analysis):
    """The recursion's result. It has all of `Analysis`, with Wald inference, and a nonparametric B(t).

    Attributes:
        contrast_lost_at: The first event time at which the arms no longer differ in treatment, or None.
    """

    def __init__(
        self,
        *,
        follow_up: ObservedFollowUp,
        estimates: eq.Estimates,
        tests: eq.Fit | None,
        level: float,
        warnings: list[str],
        data: RecursionData,
        lost_at: float | None,
        refit: Callable[..., "YingFit"],
    ) -> None:
        super().__init__(
            method="ying", follow_up=follow_up, estimates=estimates, tests=tests, level=level, warnings=warnings
        )
        self.contrast_lost_at = lost_at
        self._data = data
        self._refit = refit
        self._whole_curve: eq.Estimates | None = None

    @functools.cached_property
    def _solved(self) -> eq.Fit:
        return eq.solve(slope_equation, self._data, self.beta, solver=eq.AtRoot(), **self.follow_up.sampling)

    @whole_counts
    def cumulative_effect(
        self, times: ArrayLike | None = None, level: float = OWN_LEVEL, seed: int = 0
    ) -> pd.DataFrame:
        """Return B(t) and the survival ratio exp(B(t)), with pointwise and simultaneous bands.

        `times` are by default event times.
        """
        with collected(self.warnings):
            times = requested_times(self.follow_up, times, most=_MOST_TIMES)
            self.warn_past_support(times.max())
        return effect_table(self._curve(times), times, or_own(level, self.level), seed)

    @whole_counts
    def no_effect_test(self, seed: int = 0, draws: int = 10_000) -> eq.TestResult:
        """Return the test of B(t) = 0 by sup |B(t)|."""
        return self._curve(self._grid).sup_test(standardise=False, draws=draws, seed=seed)

    @whole_counts
    def constancy_test(self, seed: int = 0, draws: int = 10_000) -> eq.TestResult:
        """Return the test of a constant effect by sup |B(t) − βt|."""
        times = layout.padded_points(self._grid)
        gap = eq.delta(np.column_stack([np.eye(len(times)), -times]), self._curve(self._grid), self.estimates)
        return gap.sup_test(standardise=False, draws=draws, seed=seed)

    def as_json(self) -> dict[str, Any]:
        return super().as_json() | {"contrast_lost_at": self.contrast_lost_at}

    def own_details(self, times: Floats, seed: int) -> Detail:
        tables: Tables = {"cumulative_effect": lambda: self.cumulative_effect(times, seed=seed)}
        detail = gathered(tables, _tests(self, seed), self.warnings)
        with contextlib.suppress(eq.EqsolveError):  # the fit has already warned of the lost contrast
            detail.reliable = self._reliable(seed, with_curve=False)
        return detail

    def own_figures(self) -> dict[str, Callable[..., Any]]:
        reliable = functools.partial(self._reliable, with_curve=True)
        return super().own_figures() | {"effect": functools.partial(_effect_curve, self), "reliable": reliable}

    def _reliable(self, seed: int, with_curve: bool) -> ReliableRecursion:
        """Return the results up to the time at which the arms cease to differ.

        B(t) up to a time does not depend on what follows, but its mean slope does. So that range gets its own fit.
        """
        fit = self
        lost_at = self.contrast_lost_at
        times = self.follow_up.event_times
        if lost_at is not None:
            if not times[times < lost_at].any():
                raise eq.NoRootError("The arms differ too little in treatment, from the first event on.")
            with collected([], show=False):
                fit = self._refit(horizon=lost_at * _JUST_BEFORE)
        return ReliableRecursion(
            until=lost_at or float(self.follow_up.time.max()),
            is_cut=lost_at is not None,
            beta=fit.beta,
            p_values={name: test() for name, test in _tests(fit, seed).items()},
            follow_up=fit.follow_up,
            curve=_effect_curve(fit, seed) if with_curve else None,
        )

    @property
    def _grid(self) -> Floats:
        """The event times over which the tests take their supremum."""
        return thin(self.follow_up.event_times, len(self.follow_up.time))

    def _curve(self, times: Floats) -> eq.Estimates:
        """Return B at `times`. The curve on the whole grid is kept, and serves for any times that it covers."""
        slots = np.searchsorted(self.follow_up.event_times, times, "right")
        grid = np.searchsorted(self.follow_up.event_times, self._grid, "right")
        if self._whole_curve is None and np.isin(grid, slots).all():
            self._whole_curve = self._at_slots(grid)
        if self._whole_curve is None or not np.isin(slots, np.append(grid, 0)).all():
            return self._at_slots(slots)
        # The grid's padding matches no slot. Nor does the grid match slot 0, where B is 0.
        chosen = layout.padded_points(slots)[:, None] == layout.padded_points(grid, fill=-1)
        return eq.delta(chosen, self._whole_curve)

    def _at_slots(self, slots: Ints) -> eq.Estimates:
        data = dataclasses.replace(self._data, at=layout.padded_points(slots))
        return eq.statistic(cumulative_effect, data, pad=True, **self.follow_up.sampling)


def _tests(fit: YingFit, seed: int) -> Tests:
    return {"no_effect_p": lambda: fit.no_effect_test(seed).p, "constancy_p": lambda: fit.constancy_test(seed).p}


def _effect_curve(fit: YingFit, seed: int) -> EffectCurve:
    """Return B(t) for a plot, which ends where the arms cease to differ."""
    table = fit.cumulative_effect(seed=seed)
    if fit.contrast_lost_at and fit.contrast_lost_at > table.index[0]:
        table = table[table.index < fit.contrast_lost_at]
    return EffectCurve(table, slope=fit.beta)


@declared_options
def ying(
    trial: Trial,
    covariates: Covariates = None,
    *,
    horizon: float | None = None,
    as_published: bool = False,
    weights: GivenWeights = None,
    cluster: RowValues | None = None,
    device: Devices = None,
    level: float = USUAL_LEVEL,
) -> YingFit:
    """Estimate B(t) and its mean slope β, by the nonparametric recursion of Ying and Tchetgen Tchetgen (2021).

    `covariates` enter Ê(Z | L). With `as_published` the p-value and interval come from the paper's score
    test, and not from Wald's. The other arguments are those of `sncstm`.

    Examples:
        >>> trial = models.simulate(120, 1e-3, seed=2, round_to=30)
        >>> print(models.ying(trial).survival_ratio(600))
        1.473 (95% interval 0.8623 to 2.516)
    """
    check(level=level)
    warnings: list[str] = []
    with collected(warnings):
        follow_up = ObservedFollowUp(trial, horizon, covariates, weights=weights, cluster=cluster, device=device)
        check_dropout_ignores_progression(follow_up)
        with collected(warnings, show=False):
            follow_up.note_if_nobody_switched()
        columns, _ = follow_up.covariates(covariates)
        data = recursion_data(follow_up, columns)
        options = follow_up.sampling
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
    again: dict[str, Any] = copy.deepcopy({"covariates": covariates, "weights": weights, "cluster": cluster})
    refit = functools.partial(ying, trial, device=follow_up.device, level=level, **again)
    return YingFit(
        follow_up=follow_up,
        estimates=estimates,
        tests=tests,
        level=level,
        warnings=warnings,
        data=data,
        lost_at=lost_at,
        refit=refit,
    )


def _check_contrast(found: Recursion, times: Floats) -> float | None:
    """Return the first time at which the arms no longer differ in treatment, after a warning or an error."""
    # The comparison is negated so that a contrast of NaN counts as lost.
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
    """Return a fit of the published score, which gives the test and its interval."""
    options = options | {"variance": "plug-in", "correction": "centred"}
    at_zero = eq.solve(published_score, data, 0.0, solver=eq.AtRoot(np.inf), **options)
    try:
        return at_zero.refit(eq.Newton())
    except eq.ConvergenceError:
        return at_zero  # the test and its inversion need no root
