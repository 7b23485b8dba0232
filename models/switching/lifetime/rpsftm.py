"""The rank-preserving structural failure time model of Robins and Tsiatis."""

import dataclasses
import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import special

import eqsolve as eq

from ...arrays import AnyArray, Array, Floats, record
from ...data.trial import Trial
from ...devices import Devices
from ...messages import Message, collected, listed, own_options, warn
from ...portable import Portable
from ...sentences import Sentence
from ...survival.curves import point_curves
from ...survival.grid import distinct_rows
from ...survival.log_rank import log_rank_z
from ...survival.ranking import ranked
from ..analysis import Interval, hull, notebook_view
from ..follow_up import FollowUp
from ..method import CannotRun
from ..sensitivity import GAIN, GAINS, Point, Sensitivity, check_departure, gain_in_words, sweep
from .stretching import CLOSE_ROOTS, recensored, where_defined, without_noise

_CRITICAL = float(special.ndtri(0.975))
_GRID_STEP = 0.01


@record
class RpsftmData:
    Z: AnyArray
    event: AnyArray
    on_control: AnyArray
    on_experimental: AnyArray
    cut_off: AnyArray  # infinite where there is no recensoring
    gain: AnyArray | None = None  # each patient's share of ψ, where it is not 1 for all


def untreated(psi: Array, data: RpsftmData) -> tuple[Array, Array]:
    """U = T_control + exp(ψ) T_experimental and its event, recensored at min(C, C exp(ψ))."""
    factor = jnp.exp(psi if data.gain is None else psi * data.gain)
    time = factor * data.on_experimental + data.on_control
    return recensored(time, data.event, data.cut_off, factor, jnp)


@eq.total(pad=True)
def log_rank_equation(psi: Array, data: RpsftmData, w: Array) -> Array:
    """The standardised log-rank statistic of the untreated times by arm."""
    return without_noise(log_rank_z(ranked(*untreated(psi, data)), data.Z, w))


def _untreated(psi: Array, data: RpsftmData, w: Array) -> tuple[Array, Array]:
    return untreated(psi, data)


@dataclasses.dataclass(eq=False, repr=False)
class RpsftmFit(Portable):
    """An RPSFTM estimate. ψ < 0 favours the experimental treatment, which multiplies lifetime by exp(−ψ).

    Attributes:
        psi: The root of the log-rank statistic; the middle one if there are several.
        roots: Every root found.
        ci: The hull of `ci_set`.
        ci_set: The values that the log-rank test accepts at 5%, as a list of pairs.
        p: The log-rank test of the arms as randomised, which is the test of ψ = 0.
        recensored: Whether recensoring was on.
        warnings: The text of every warning about this result.
    """

    psi: float
    roots: list[float]
    ci: Interval
    ci_set: list[Interval]
    p: float
    recensored: bool
    warnings: list[str]
    _data: RpsftmData
    _device: Devices
    _search: Interval = (-3.0, 3.0)
    _gain: float = 1.0
    method = "rpsftm"

    @property
    def equation(self) -> eq.Equation:
        """The log-rank statistic, a step function of ψ. Solve it, alone or in a stack, with `eq.Smoothed()`."""
        return log_rank_equation

    @property
    def data(self) -> Any:
        """What to pass with `equation`. Its entries are not public."""
        return jax.tree.map(np.array, self._data)

    @property
    def start(self) -> float:
        """A start for `equation`."""
        return self.psi

    def survival(self, times: Any = None) -> pd.DataFrame:
        """The control arm's Kaplan-Meier curve had nobody switched, at ψ and at the ends of its interval.

        The ends show the uncertainty of ψ alone, and are no confidence band. A curve is NaN past its
        last (recensored) follow-up.
        """
        control, curves = np.asarray(self._data.Z) == 1, dict[str, Any]()
        for name, psi in {
            "control": self.psi,
            "control_at_psi_lower": self.ci[0],
            "control_at_psi_upper": self.ci[1],
        }.items():
            if not np.isfinite(psi):
                curves[name] = np.nan
                continue
            found = eq.evaluate(_untreated, self._data, psi, pad=True, device=self._device)
            time, event = (values[: len(control)][control] for values in found)
            times = (
                np.union1d(time[event > 0], time.max())
                if times is None
                else np.atleast_1d(np.asarray(times, dtype=float))
            )
            survival = point_curves(time, event > 0, times, np.ones(len(time), bool), None, self._device)[:, 0]
            curves[name] = np.where(times <= time.max(), survival, np.nan)
        return pd.DataFrame(curves, index=pd.Index(times, name="time"))

    def sensitivity(self, switcher_gain: Any = None) -> Sensitivity:
        """ψ and the time ratio over a grid of `switcher_gain`, by default 0 to 1.5."""

        def point(gain: float, start: None) -> Point:
            psi, _, pieces, p = _solved(_with_gain(self._data, gain), self._search, self._device)
            lower, upper = hull(pieces)
            return Point(psi, np.exp(-psi), (np.exp(-upper), np.exp(-lower)), p)

        table = sweep(GAIN, GAINS if switcher_gain is None else switcher_gain, self._gain, point)
        return Sensitivity(self.method, None, {GAIN: self._gain}, {GAIN: table})

    def summary(self) -> pd.DataFrame:
        """ψ with its interval, and the factor exp(−ψ) by which the experimental treatment stretches lifetime."""
        row = {
            "psi": self.psi,
            "lower": self.ci[0],
            "upper": self.ci[1],
            "p": self.p,
            "time_ratio": np.exp(-self.psi),
        }
        return pd.DataFrame(
            [row | {"ratio_lower": np.exp(-self.ci[1]), "ratio_upper": np.exp(-self.ci[0])}],
            index=[self.method],
        )

    def __repr__(self) -> str:
        return "\n".join([self.summary().to_string(), *(f"Warning: {text}" for text in self.warnings)])

    def _repr_html_(self) -> str:
        return notebook_view(self.summary(), self.warnings)


@own_options
def rpsftm(
    trial: Trial,
    *,
    recensor: bool = True,
    horizon: float | None = None,
    search: Interval = (-3.0, 3.0),
    device: Devices = None,
    switcher_gain: float = 1.0,
) -> RpsftmFit:
    """Find the ψ at which the arms' untreated survival times do not differ by the log-rank test.

    Args:
        trial: The trial. Recensoring needs its `censor_time`.
        recensor: Recensor in each arm that has switches, which removes the bias of informative censoring.
        horizon: If given, follow-up and the cut-off end there.
        search: The range of ψ, searched in steps of 0.01. An interval that reaches its end is unbounded.
        device: As for `eq.solve`.
        switcher_gain: The share of ψ that applies to control patients after their switch.
    """
    check_departure(GAIN, switcher_gain)
    if not -20 <= search[0] < search[1] <= 20:
        raise eq.DataError(Sentence("{option.search} must be an increasing pair within ±20, and not {!r}.", search))
    warnings: list[str] = []
    with collected(warnings):
        follow_up = FollowUp(trial, horizon, device=device)
        follow_up.require_one_process("RPSFTM")
        if recensor and trial.cut_off is None:
            raise CannotRun(
                Sentence("Recensoring needs each patient's cut-off. Name that column with {Trial.censor_time}.")
            )
        cut_off = np.full(trial.n, np.inf)
        if recensor and trial.cut_off is not None:
            cut_off = np.minimum(trial.cut_off, horizon or np.inf)
        data = _data(follow_up, cut_off)
        if switcher_gain != 1:
            data = _with_gain(data, switcher_gain)
        psi, roots, pieces, p = _solved(data, search, device)
    with collected(warnings, show=False):
        follow_up.note_if_nobody_switched()
        if switcher_gain != 1:
            warn(gain_in_words(switcher_gain), subject="beyond the paper", severity="note")
    warnings[:0] = trial.warnings
    return RpsftmFit(psi, roots, hull(pieces), pieces, p, recensor, warnings, data, device, search, switcher_gain)


def _with_gain(data: RpsftmData, gain: float) -> RpsftmData:
    return dataclasses.replace(data, gain=np.where(data.Z == 1, float(gain), 1.0))


def _solved(data: RpsftmData, search: Interval, device: Devices) -> tuple[float, list[float], list[Interval], float]:
    """ψ, every root, the values that the test accepts, and the p-value."""
    grid = np.linspace(*search, int(np.ceil((search[1] - search[0]) / _GRID_STEP)) + 1)
    # The statistic reads its weights as frequencies, so equal patients need be sorted only once.
    rows, counts = distinct_rows(np.column_stack(jax.tree.leaves(data)), len(grid))
    distinct = jax.tree.map(lambda column: column[rows], data)

    def statistic(psi: float) -> float:
        return float(eq.evaluate(log_rank_equation, distinct, psi, weights=counts, pad=True, device=device))

    levels = [0.0, -_CRITICAL, _CRITICAL]
    crossings, *ends = eq.bracket(log_rank_equation, distinct, grid, levels, weights=counts, device=device)
    known = where_defined(log_rank_equation, distinct, grid, 0.0, weights=counts, device=device)
    roots = [float(root) for root in crossings if len(known) and known[0] < root < known[-1]]
    if not roots:
        raise eq.NoRootError(
            Message(
                f"The log-rank statistic does not change sign for ψ between {search[0]:g} and {search[1]:g}, so "
                "RPSFTM has no estimate there.",
                "The arms may differ too little in treatment.",
                Sentence("Otherwise widen the range, with {rpsftm.search}."),
            )
        )
    edges = [search[0], *np.sort(np.concatenate(ends)).tolist(), search[1]]
    accepted = [
        (a, b) for a, b in itertools.pairwise(edges) if b - a > 1e-7 and abs(statistic((a + b) / 2)) < _CRITICAL
    ]
    pieces = [(-np.inf if a == search[0] else a, np.inf if b == search[1] else b) for a, b in accepted]
    psi = roots[len(roots) // 2]
    if len(roots) > 1:
        warn(
            f"The log-rank statistic has {len(roots)} roots: {listed(np.round(roots, 3), 9)}. The middle one is "
            "reported.",
            subject="psi",
            severity="note" if np.ptp(roots) < CLOSE_ROOTS else None,
        )
    if len(pieces) > 1:
        gaps = sum(later[0] - earlier[1] for earlier, later in itertools.pairwise(pieces))
        warn(
            f"The values of ψ that the test accepts form {len(pieces)} intervals. Their hull is reported.",
            eq.InferenceWarning,
            subject="psi",
            severity="note" if gaps < CLOSE_ROOTS else None,
        )
    if np.isinf(hull(pieces)).any():
        warn(
            f"The interval for ψ is unbounded within the search from {search[0]:g} to {search[1]:g}.",
            eq.InferenceWarning,
            subject="psi",
        )
    p = float(2 * special.ndtr(-abs(statistic(0.0))))
    return psi, roots, pieces, p


def _data(follow_up: FollowUp, cut_off: Floats) -> RpsftmData:
    control, (as_assigned, other) = follow_up.control, follow_up.times_by_treatment()
    switched = np.isfinite(follow_up.switches[:, 0])
    arm_switches = np.where(control, switched[control].any(), switched[~control].any())
    on_control, on_experimental = np.where(control, as_assigned, other), np.where(control, other, as_assigned)
    return RpsftmData(
        control * 1.0, follow_up.event * 1.0, on_control, on_experimental, np.where(arm_switches, cut_off, np.inf)
    )
