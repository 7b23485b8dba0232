"""Statistics that follow from a fitted SNCSTM, with their joint variance.

The class runs the programs of `paper_curves.py`. The functions below it read survival, restricted means and medians
from them, where the effect is the same for everyone.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

import eqsolve as eq

from .....arrays import Flags, Floats
from .....data.arms import ARMS, ByArm
from .....messages import warn
from .....options.declared import check
from .....sentences import Sentence, Time
from .....survival.confidence_limits import as_probability, with_bands
from .....survival.risk_sets import layout
from .....survival.risk_sets.varying_weights import Arrays
from ....core.milestone import Milestone
from ....core.observed_follow_up import ObservedFollowUp
from ....summaries.curves.curve_limits import COLUMNS, ByTreatment, moved, within
from ..paper_curves import AskedFigures, FiguresData, both_curves, figures
from ..specification import Specification
from ..terms.cohort_data import HazardFunction
from ..terms.hazards import CURVE_AALEN, HazardModel
from .curve_tables import check_means, warn_of_certain_means, warn_of_rise

# The default of `hazard=` in a fit's methods, where None already means the hazard without covariates.
SAME_AS_FIT: Any = type("SameAsFit", (), {"__repr__": lambda _: "the fit's"})()
_FIGURES_AT_ONCE = 8  # always so many, so that one program serves every request

# The places of both treatments' survivals and means among the figures of `at_milestone`.
_SURVIVALS = slice(0, 2)
_MEANS = slice(2, 4)
# Experimental less control, of the two survivals and of the two means.
_DIFFERENCES = np.array([[-1.0, 1.0, 0.0, 0.0], [0.0, 0.0, -1.0, 1.0]])
_LEAST_SURVIVAL = 1e-300  # keeps its logarithm finite


class FitStatistics:
    """Functions of the data and of a fit's parameters, with a variance that counts both.

    Attributes:
        model: The fit's model.
        df: The fit's degrees of freedom.
    """

    def __init__(self, model: Specification, estimates: eq.Fit) -> None:
        self.model = model
        self.df = estimates.df
        self._estimates = estimates
        # What was last asked of `standardised`, and its answer. A table and its plot ask for the same curve.
        self._latest: tuple[object, eq.Estimates | None] = (None, None)

    def of(self, function: Callable[..., Arrays], data: Arrays, *fits: eq.Estimates, **options: Any) -> eq.Estimates:
        """Return `function(theta, ..., data, w)`, which also gets the parameters of any further `fits`."""
        self._estimates.require_unchanged()
        options = {"correction": "centred", **options, **self.model.follow_up.sampling}
        return eq.statistic(function, data, self._estimates, *fits, pad=True, **options)

    def figures(self, asked: AskedFigures, hazard: HazardModel = SAME_AS_FIT) -> tuple[eq.Estimates, Floats]:
        """Return some figures of the paper's raw curves, jointly; and both curves at 0 and at every event time."""
        hazard, H = self._hazard_model(hazard)
        cohort = self.model.curve_data(np.zeros(1), hazard, H)
        count = len(asked.time)
        parts = []
        for first in range(0, count, _FIGURES_AT_ONCE):
            chosen = np.minimum(first + np.arange(_FIGURES_AT_ONCE), count - 1)  # padded with the last
            data = FiguresData(cohort=cohort, asked=AskedFigures(*(values[chosen] for values in asked)))
            parts.append(self.of(figures, data, has_aux=True))
        whole = parts[0].aux
        self._warn_of_thin_data(whole.aliased, float(asked.time.max()))
        joint = eq.delta(np.eye(count, _FIGURES_AT_ONCE * len(parts)), *parts)
        return joint, whole.raw[:, : len(self.model.follow_up.event_times) + 1]

    def standardised(
        self,
        function: Callable[..., Arrays],
        times: Floats,
        members: Flags,
        hazard: HazardModel = SAME_AS_FIT,
        names: list[str] | None = None,
    ) -> eq.Estimates:
        """Return a statistic of the curves under modifiers, up to `times`, with the warnings that this calls for."""
        model = self.model
        hazard, H = self._hazard_model(hazard)
        asked = (function, times.tobytes(), hazard, H.tobytes(), members.tobytes())
        known, found = self._latest
        if found is None or callable(hazard) or not model.has_built_in_effect or asked != known:
            found = self.of(function, model.curve_data(times, hazard, H, members), names=names, has_aux=True)
            self._latest = asked, found
        self._warn_of_thin_data(found.aux.aliased, times.max())
        return found

    def _hazard_model(self, hazard: HazardModel) -> tuple[str | HazardFunction, Floats]:
        """Return the hazard model for a curve, with its design."""
        model = self.model
        hazard = model.hazard if hazard is SAME_AS_FIT else hazard
        if not callable(hazard):
            check(hazard=hazard)
        H = model.hazard_design(hazard)
        if callable(hazard):
            return hazard, H
        if hazard == "cox":
            return "cox", H
        return CURVE_AALEN, model.follow_up.padded_design(H, H.shape[1] - 1)

    def _warn_of_thin_data(self, is_aliased: Flags, end: float) -> None:
        """Warn if, up to `end`, the hazard model dropped columns or the experimental arm ran out."""
        follow_up = self.model.follow_up
        grid = follow_up.event_times
        aliased = grid[np.resize(is_aliased, len(grid)) & (grid <= end)]
        if len(aliased):
            warn(
                Sentence(
                    "At {} event times, from {}, the hazard model is rank deficient or has too few patients. The "
                    "survival curves drop the aliased covariates there, and in a very small risk set all of them. A "
                    "rare factor level or a late horizon is the usual cause.",
                    len(aliased),
                    Time(aliased[0]),
                ),
                eq.LimitWarning,
                subject="hazard model",
            )
        if end > (last := follow_up.time[~follow_up.control].max()):
            warn(
                Sentence(
                    "Nobody in the experimental arm is followed after {}, so the curves say nothing past it.",
                    Time(last),
                ),
                subject="survival curve",
            )


def survival_curves(statistics: FitStatistics, times: Floats, hazard: HazardModel) -> tuple[eq.Estimates, Floats]:
    """Return one raw curve at these times and then the other; and both as shown, which never rise."""
    model = statistics.model
    neither = np.zeros(len(times), bool)
    on_experimental, whole = statistics.figures(AskedFigures(time=times, is_area=neither, is_control=neither), hazard)
    data = model.curve_data(times)
    # The control curve follows from the other and B(t), at far less cost than figures of its own.
    padded = np.eye(len(times))[layout.padded_points(np.arange(len(times)))]
    found = statistics.of(both_curves, data, eq.delta(padded, on_experimental))
    passed = np.searchsorted(model.follow_up.event_times, times, "right")
    lowest = np.minimum.accumulate(whole, axis=1)[:, passed]
    return found, np.minimum(lowest, found.params[:, : len(times)])


def restricted_means(statistics: FitStatistics, time: float, hazard: HazardModel, names: list[str]) -> eq.Estimates:
    """Return the areas under both raw curves, and their difference."""
    asked = AskedFigures(time=np.full(2, time), is_area=np.ones(2, bool), is_control=np.array([True, False]))
    means, _ = statistics.figures(asked, hazard)
    each_and_difference = np.array([[1.0, 0.0], [0.0, 1.0], [-1.0, 1.0]])
    return eq.delta(each_and_difference, means, names=names)


def at_milestone(statistics: FitStatistics, time: float) -> tuple[eq.Estimates, Floats]:
    """Return both survivals at that time and then both means, as `FitStatistics.figures` does."""
    asked = AskedFigures(
        time=np.full(4, time), is_area=np.repeat([False, True], 2), is_control=np.tile([True, False], 2)
    )
    return statistics.figures(asked)


def without_switching(statistics: FitStatistics, beta: float, time: float) -> Milestone:
    """Return the figures at `time` as `survival` and `restricted_mean` give them, and the medians reached by then."""
    follow_up = statistics.model.follow_up
    found, whole = at_milestone(statistics, time)
    _, on_experimental = whole
    check_means(found.params[_MEANS].max(), time, "It is shown as that time.")
    starts = np.append(0.0, follow_up.event_times[follow_up.event_times <= time])
    steps = on_experimental[: len(starts)]
    slopes = ByArm(control=beta, experimental=0.0)
    shown = []
    for treatment, raw, slope in zip(ARMS, found.params[_SURVIVALS], slopes, strict=True):
        shown.append(float(min(raw, np.min(steps * np.exp(-slope * starts)))))
        warn_of_rise(treatment, raw - shown[-1])
    medians = ByArm(*(_median(starts, steps, slope, time) for slope in slopes))
    survival, means = _with_limits(found, ByArm(*shown), follow_up, time, statistics.model.level)
    return Milestone(survival=survival.at_one_time(), restricted_mean=means.at_one_time(), medians=medians)


def _with_limits(
    found: eq.Estimates, shown: ByArm[float], follow_up: ObservedFollowUp, time: float, level: float
) -> tuple[ByTreatment, ByTreatment]:
    """Return the survivals and the means, each with their difference and with confidence limits.

    `found` holds both survivals and then both means. `shown` are the survivals once the curves cannot rise.
    """
    survivals = []
    for number, members in enumerate(follow_up.arms):
        table = with_bands(found, np.array([number]), np.array([time]), "estimate", level, seed=0)
        survivals.append(moved(as_probability(table, follow_up.rows_of(members), level)[COLUMNS], shown[number]))
    means = within(found.summary(level)[COLUMNS].iloc[_MEANS], least=0, most=time)
    warn_of_certain_means(found.summary(level).iloc[_MEANS], time)
    differences = eq.delta(_DIFFERENCES, found).summary(level)[COLUMNS]
    in_survival = within(moved(differences.iloc[[0]], shown.experimental - shown.control), least=-1, most=1)
    in_mean = moved(differences.iloc[[1]], means["estimate"].iloc[1] - means["estimate"].iloc[0])
    control, experimental = survivals
    return ByTreatment(control, experimental, in_survival), ByTreatment(means.iloc[[0]], means.iloc[[1]], in_mean)


def on_experimental(statistics: FitStatistics) -> pd.Series:
    """Return survival on experimental treatment at 0 and at every event time, without inference."""
    times = np.append(0.0, statistics.model.follow_up.event_times)
    _, whole = at_milestone(statistics, time=0.0)
    _, survival = whole
    return pd.Series(np.minimum.accumulate(survival), times)


def _median(starts: Floats, steps: Floats, slope: float, end: float) -> float:
    """Return when a curve that is steps[j] · exp(−slope · t) from starts[j] on first reaches one half."""
    at_start = starts[steps * np.exp(-slope * starts) <= 0.5]
    between = np.empty(0)
    if slope > 0:
        crossing = np.log(2 * steps.clip(_LEAST_SURVIVAL)) / slope
        between = crossing[(starts < crossing) & (crossing <= np.append(starts[1:], end))]
    reached = np.concatenate([at_start, between])
    return float(reached.min()) if len(reached) else np.nan
