"""Statistics that follow from a fitted SNCSTM, with their joint variance."""

from collections.abc import Callable
from typing import Any

import numpy as np

import eqsolve as eq

from ....arrays import Flags, Floats
from ....messages import warn
from ....options.declared import check
from ....sentences import InPython, Sentence, Time
from . import hazards
from .curves import Asked, FiguresData, figures
from .hazards import HazardModel
from .specification import Specification

SAME_AS_FIT: Any = type("SameAsFit", (), {"__repr__": lambda _: "the fit's"})()
_FIGURES_AT_ONCE = 8


class Statistics:
    def __init__(self, model: Specification, estimates: eq.Fit) -> None:
        self.model, self._estimates, self.df = model, estimates, estimates.df
        self._latest: tuple[Any, Any] = None, None  # a table and its plot ask for the same curve

    def of(self, function: Callable[..., Any], data: Any, *fits: eq.Estimates, **options: Any) -> eq.Estimates:
        self._estimates.require_unchanged()
        options = {"correction": "centred", **options, **self.model.follow_up.sampling}
        return eq.statistic(function, data, self._estimates, *fits, pad=True, **options)

    def figures(self, asked: Asked, hazard: HazardModel = SAME_AS_FIT) -> tuple[eq.Estimates, Floats]:
        """Return some figures of the paper's raw curves, jointly; and both curves at 0 and at every event time."""
        hazard, H = self._hazard_model(hazard)
        cohort, count = self.model.curve_data(np.zeros(1), hazard, H), len(asked.time)
        parts = []
        for first in range(0, count, _FIGURES_AT_ONCE):
            chosen = np.minimum(first + np.arange(_FIGURES_AT_ONCE), count - 1)
            data = FiguresData(cohort=cohort, asked=Asked(*(values[chosen] for values in asked)))
            parts.append(self.of(figures, data, has_aux=True))
        whole = parts[0].aux
        self._warn_of_thin_data(whole.aliased, float(asked.time.max()))
        joint = eq.delta(np.eye(count, _FIGURES_AT_ONCE * len(parts)), *parts)
        return joint, whole.raw[:, : len(self.model.follow_up.event_times) + 1]

    def standardised(
        self,
        function: Callable[..., Any],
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
        if callable(hazard) or not model.has_built_in_effect or asked != known:
            found = self.of(function, model.curve_data(times, hazard, H, members), names=names, has_aux=True)
            self._latest = asked, found
        self._warn_of_thin_data(found.aux.aliased, times.max())
        return found

    def _hazard_model(self, hazard: HazardModel) -> tuple[HazardModel, Floats]:
        """Return the one for a curve, with its design."""
        model = self.model
        hazard = model.hazard if hazard is SAME_AS_FIT else hazard
        if not callable(hazard):
            check(hazard=hazard)
        H = model.hazard_design(hazard)
        if callable(hazard) or hazard == "cox":
            return hazard, H
        return hazards.CURVE_AALEN, model.follow_up.design(H, H.shape[1] - 1)

    def _warn_of_thin_data(self, is_aliased: Flags, end: float) -> None:
        follow_up = self.model.follow_up
        grid = follow_up.event_times
        if len(aliased := grid[np.resize(is_aliased, len(grid)) & (grid <= end)]):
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


def check_means(longest: float, end: float, remedy: str = "") -> None:
    """A restricted mean cannot exceed its time."""
    if longest > 1.05 * end:
        raise eq.EqsolveError(
            Sentence(
                "The mean survival to {} comes out as {:.4g}: the model predicts survival above 1. Choose an "
                "earlier time, fewer hazard covariates, or an effect that can change over time.",
                Time(end),
                longest,
            )
        )
    if longest > end * (1 + 1e-9):
        warn(
            Sentence("A mean survival exceeds {}, since the model predicts survival slightly above 1.", Time(end)),
            subject="restricted mean",
            remedy=remedy,
        )


def warn_of_rise(treatment: str, excess: float) -> None:
    if excess > 1e-12:
        warn(
            Sentence(
                "The survival curve on {} treatment would rise in places, and was kept from doing so. The "
                "largest correction is {:.2g}.",
                treatment,
                excess,
            ),
            remedy=InPython("For the curve without it, use survival(raw=True)."),
            subject="survival curve",
            severity="note",
        )
