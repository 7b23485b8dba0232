"""RPSFTM as a time ratio, with every value of ψ that the log-rank test accepts."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

import eqsolve as eq

from .....arrays import Array, Devices, Floats
from .....data.trial import Trial
from .....messages import collected, warn
from .....options.declared import USUAL_LEVEL, check, check_number, declared_options
from .....sentences import Sentence
from .....survival.risk_sets.time_grid import distinct_rows
from .....survival.tally import plain_curve
from ....core.adjustment import Adjustment, LazyAdjustment
from ....core.assumptions import check_dropout_ignores_progression
from ....core.bootstrap import bootstrap_scheme
from ....core.method import CannotRun
from ....core.observed_follow_up import ObservedFollowUp
from ....core.result import DEPARTURE, Estimate, Interval, Parameter, Quantity, Result, hull
from ....core.sensitivity import GAIN, GAINS, Sensitivity, SweepPoint, SweepRoot, gain_in_words, sweep
from ..counterfactual_follow_up import CounterfactualFollowUp, Stretcher
from ..psi_search import InvertedTest, invert_test, short_of, time_ratio_grid
from ..recensoring import TimesAndEvents, as_rows
from .structural_model import (
    StructuralData,
    gains,
    log_rank_equation,
    replicate_psi,
    structural_data,
    unswitched_on_host,
    untreated,
)
from .time_on_treatment import note_exposure, time_on_treatment


@dataclasses.dataclass(eq=False, repr=False, kw_only=True)
class RpsftmFit(Result):
    """An RPSFTM estimate. ψ < 0 favours the experimental treatment, which multiplies lifetime by exp(−ψ).

    Attributes:
        psi: The root of the log-rank statistic; the middle one if there are several.
        roots: Every root found.
        ci: The hull of `ci_set`.
        ci_set: The values that the log-rank test accepts at 1 − `level`, as a list of pairs.
        level: The confidence level.
        p: The log-rank test of the arms as randomised, which is the test of ψ = 0.
        recensored: Whether recensoring was on.
        warnings: The text of every warning about this result.
    """

    psi: float
    roots: list[float]
    ci: Interval
    ci_set: list[Interval]
    level: float
    p: float
    recensored: bool
    warnings: list[str]
    follow_up: ObservedFollowUp
    _data: StructuralData
    _search: Interval
    _gain: float
    _adjustment: LazyAdjustment
    method = "rpsftm"

    @property
    def equation(self) -> eq.Equation:
        """The log-rank statistic, a step function of ψ. Solve it, alone or in a stack, with `eq.Smoothed()`."""
        return log_rank_equation

    @property
    def data(self) -> Any:
        """The data to pass with `equation`. Its entries are not public."""
        return jax.tree.map(np.array, self._data)

    @property
    def start(self) -> float:
        """A start for `equation`."""
        return self.psi

    def survival(self, times: ArrayLike | None = None) -> pd.DataFrame:
        """Return the control arm's Kaplan-Meier curve had nobody switched, at ψ and at the ends of its interval.

        The ends show the uncertainty of ψ alone, and are no confidence band. A curve is NaN past its
        last (recensored) follow-up.
        """
        if times is None:
            time, event = self._untreated_controls(self.psi)
            times = np.union1d(time[event > 0], time.max())
        times = np.atleast_1d(np.asarray(times, dtype=float))
        lower, upper = self.ci
        psis = {"control": self.psi, "control_at_psi_lower": lower, "control_at_psi_upper": upper}
        curves = {name: self._control_curve(psi, times) if np.isfinite(psi) else np.nan for name, psi in psis.items()}
        return pd.DataFrame(curves, index=pd.Index(times, name="time"))

    def _untreated_controls(self, psi: float) -> TimesAndEvents:
        """Return the control patients' untreated times and events at `psi`."""
        control = self.follow_up.control
        time, event = untreated(psi, self._data, np)
        return time[control], event[control]

    def _control_curve(self, psi: float, times: Floats) -> Floats:
        """Return the Kaplan-Meier curve of those times, with NaN past the last."""
        time, event = self._untreated_controls(psi)
        survival = plain_curve(as_rows(time, event > 0), times)
        return np.where(times <= time.max(), survival, np.nan)

    def sensitivity(self, switcher_gain: ArrayLike | None = None) -> Sensitivity:
        """Return ψ and the time ratio over a grid of `switcher_gain`, by default 0 to 1.5."""

        def point(gain: float) -> SweepPoint:
            data = dataclasses.replace(self._data, gain=gains(self._data.experimental, gain))
            found = _invert_log_rank_test(data, self._search, self.level, self.follow_up.device)
            estimate = _time_ratio(found.psi, hull(found.accepted), found.p)
            return SweepPoint(estimate=found.psi, ratio=estimate.ratio, ci=estimate.ci, p=found.p)

        def locate(gain: float, start: None) -> SweepRoot:
            # The search covers the whole range, and so needs no start from a neighbouring gain.
            return SweepRoot(functools.partial(point, gain))

        gains_asked = GAINS if switcher_gain is None else switcher_gain
        table = sweep(GAIN, gains_asked, self._gain, locate, self.follow_up.device)
        return Sensitivity(self.method, None, {GAIN: self._gain}, {GAIN: table}, level=self.level)

    def summary(self) -> pd.DataFrame:
        """Return ψ with its interval, and the factor exp(−ψ) by which the experimental treatment stretches lifetime."""
        estimate = self.as_estimate()
        row = {"psi": self.psi, "lower": self.ci[0], "upper": self.ci[1], "p": self.p}
        row |= {"time_ratio": estimate.ratio, "ratio_lower": estimate.ci[0], "ratio_upper": estimate.ci[1]}
        return pd.DataFrame([row], index=[self.method])

    def for_study(self) -> pd.DataFrame:
        """Return what `eq.study` judges: ψ, with its interval."""
        return pd.DataFrame({"estimate": self.psi, "lower": self.ci[0], "upper": self.ci[1]}, index=["psi"])

    def as_estimate(self) -> Estimate:
        return _time_ratio(self.psi, self.ci, self.p)

    def as_cells(self) -> dict[str, Any]:
        return {"p": self.p, "psi": self.psi, "psi_lower": self.ci[0], "psi_upper": self.ci[1]}

    def as_json(self) -> dict[str, Any]:
        return {
            "p": self.p,
            "psi": self.psi,
            "psi_ci": self.ci,
            "psi_ci_set": self.ci_set,
            "psi_roots": self.roots,
            "recensored": self.recensored,
        }

    def own_adjustment(self, bootstrap: int | None = None, seed: int | None = None) -> Adjustment:
        return self._adjustment.with_bootstrap(bootstrap, seed)

    def own_figures(self) -> dict[str, Callable[..., Any]]:
        return {"control_curve": lambda: self.survival()["control"]}


def _time_ratio(psi: float, ci: Interval, p: float) -> Estimate:
    """Return the time ratio exp(−ψ). Its interval's lower end comes from the upper end of ψ's."""
    psi_lower, psi_upper = ci
    ratio, lower, upper = np.exp([-psi, -psi_upper, -psi_lower]).tolist()
    parameter = Parameter(value=psi, se=np.nan, ci=ci)
    return Estimate(quantity=Quantity.TIME_RATIO, ratio=ratio, ci=(lower, upper), p=p, parameter=parameter)


@declared_options
def rpsftm(
    trial: Trial,
    *,
    recensor: bool = True,
    horizon: float | None = None,
    search: Interval = (-3.0, 3.0),
    device: Devices = None,
    switcher_gain: float = 1.0,
    exposure: str = "switches",
    discontinuation: str | None = None,
    level: float = USUAL_LEVEL,
) -> RpsftmFit:
    """Find the ψ at which the arms' untreated survival times do not differ by the log-rank test.

    The model is that of Robins and Tsiatis (1991): untreated time is T(off treatment) + exp(ψ) T(on treatment).

    Args:
        trial: The trial. Recensoring needs its `censor_time`.
        recensor: Recensor in each arm that has switches, which removes the bias of informative censoring.
        horizon: If given, follow-up and the cut-off end there.
        search: The range of ψ, searched in steps of 0.01. An interval that reaches its end is unbounded.
        device: As for `eq.solve`.
        switcher_gain: The share of ψ that applies to control patients after their switch.
        exposure: As for `hazard_ratio`.
        discontinuation: As for `hazard_ratio`.
        level: As for `sncstm`.

    Examples:
        >>> trial = models.simulate(120, 1e-3, seed=2, round_to=30)
        >>> print(f"The time ratio is {np.exp(-models.rpsftm(trial).psi):.2f}.")
        The time ratio is 3.00.
    """
    check(search=search, level=level)
    check_number("switcher_gain", switcher_gain)
    warnings: list[str] = []
    with collected(warnings):
        follow_up = ObservedFollowUp(trial, horizon, device=device)
        follow_up.require_one_process("RPSFTM")
        if recensor and trial.cut_off is None:
            raise CannotRun(
                Sentence("Recensoring needs each patient's cut-off. Name that column with {Trial.censor_time}.")
            )
        check_dropout_ignores_progression(follow_up)
        cut_off = np.full(trial.n, np.inf)
        if recensor and trial.cut_off is not None:
            cut_off = np.minimum(trial.cut_off, horizon or np.inf)
        treated = time_on_treatment(follow_up, exposure, discontinuation)
        data = structural_data(
            follow_up, treated, cut_off=cut_off, switcher_gain=switcher_gain, compared=follow_up.control, stratum=None
        )
        found = _invert_log_rank_test(data, search, level, device)
    # These notes are kept with the result, and not shown as Python's warnings.
    with collected(warnings, show=False):
        if not discontinuation:
            follow_up.note_if_nobody_switched()
        if switcher_gain != 1:
            warn(gain_in_words(switcher_gain), subject=DEPARTURE, severity="note")
        note_exposure(exposure, subject=DEPARTURE)
    warnings[:0] = trial.warnings
    return RpsftmFit(
        psi=found.psi,
        roots=found.roots,
        ci=hull(found.accepted),
        ci_set=found.accepted,
        level=level,
        p=found.p,
        recensored=recensor,
        warnings=warnings,
        follow_up=follow_up,
        _data=data,
        _search=search,
        _gain=switcher_gain,
        _adjustment=LazyAdjustment(functools.partial(_adjusted_follow_up, follow_up, data, found.psi, search)),
    )


def _invert_log_rank_test(data: StructuralData, search: Interval, level: float, device: Devices) -> InvertedTest:
    """Return ψ, and the values of it that the log-rank test accepts."""
    # The statistic reads its weights as frequencies, so equal patients need be sorted only once.
    by_patient = np.column_stack(jax.tree.leaves(data))
    rows, counts = distinct_rows(by_patient, len(time_ratio_grid(search)))
    distinct = jax.tree.map(lambda column: column[rows], data)
    return invert_test(log_rank_equation, distinct, counts, search, level, device)


def _adjusted_follow_up(
    follow_up: ObservedFollowUp, data: StructuralData, psi: float, search: Interval
) -> CounterfactualFollowUp:
    """Return the adjusted follow-up just short of the root, as the hazard ratio takes it."""
    # Unlike a hazard ratio's, this search need not lie around 0, so `reach_of` would refuse it.
    reach = float(np.abs(search).max())
    stretcher = Stretcher(
        times=functools.partial(unswitched_on_host, data),
        find_psis=_replicate_psi,
        data=(data, eq.Shared(reach)),
        cut_off=np.asarray(data.cut_off),
    )
    time, event = stretcher.times(short_of(np.array([psi])))
    scheme = bootstrap_scheme(~follow_up.control, stratum=None)
    return CounterfactualFollowUp(follow_up, scheme, stretcher, time, event)


def _replicate_psi(data_and_reach: tuple[StructuralData, float], w: Array) -> Array:
    """Return a replicate's ψ, as a vector of one."""
    data, reach = data_and_reach
    return replicate_psi(data, reach, w)
