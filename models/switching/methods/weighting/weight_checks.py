"""The checks of the weights, on both scales, and the advice that is given when one fails."""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

import eqsolve as eq

from ....arrays import AnyArray, Flags, Floats, Ints
from ....data.analysed_trial import time_varying
from ....data.covariates.design import Covariates
from ....messages import Advice, Message, PositivityWarning, warn
from ....sentences import Sentence
from ...core.observed_follow_up import ObservedFollowUp
from ...core.periods import Periods
from ...core.setting import Setting
from ...core.switch_logistic import SWITCH_MODEL

ADD_PROGRESSION = "Prefer weights that have progression among their predictors."
TRY_RESET = "If the switches follow progression, try the hazard ratio of ipcw-reset, whose weights are made for that."

LARGE_WEIGHT = 10.0
LARGEST_LOG_WEIGHT = 300.0  # The square of such a weight is still finite.
_LEAST_EFFECTIVE_SHARE = 0.5
_LEAST_HANDED_ON = 0.7
_MOST_UNSEEN = 0.25  # This share of the switches may have a cause that their model cannot see.


@contextlib.contextmanager
def explaining_divergence(*, with_time_since: bool, with_strata: bool, instead: Advice = TRY_RESET) -> Iterator[None]:
    """Give the likely cause and the remedy, if a model for the switch does not converge."""
    try:
        yield
    except eq.ConvergenceError as error:
        if error.subject != SWITCH_MODEL:
            raise
        cause = "Its predictors may tell exactly who switches"
        remedy = "fewer predictors"
        if with_time_since:
            cause = "Switches may follow progression so promptly that the time since it tells exactly who switches"
            remedy = "weights without the time since progression"
        if with_strata:
            cause += " in a stratum"
            remedy = f"fewer strata, {remedy}"
        cause = f"The model for the switch has no finite fit. {cause}, and then nobody who stays can stand in for them."
        remedy = f"Use {remedy}, or a method that needs no weights, such as the SNCSTM or RPSFTM."
        raise eq.ConvergenceError(Message(cause, remedy, instead)) from error


def check_weight_handed_on(
    follow_up: ObservedFollowUp,
    arm: str,
    patient: Ints,
    by_row: AnyArray,
    *,
    within_strata: bool = False,
    instead: Advice = TRY_RESET,
) -> float:
    """Return the share of the switchers' weight that reaches those who stay, and warn if it is small.

    The share is Σ (W − 1) over an arm's patients who never switch, divided by the number who do. W is the weight at
    the end of follow-up, without a numerator. The share is 1 if they stand in fully, and 0 if none can. This check is
    our own addition to the methods.

    Args:
        follow_up: The patients analysed.
        arm: An arm with switches.
        patient: Each row's patient.
        by_row: What each row adds to its patient's log weight. It may be padded.
        within_strata: Whether only patients of a switcher's own stratum can stand in.
        instead: A further remedy.
    """
    log_weights = np.bincount(patient, by_row[: len(patient)], len(follow_up.time))
    in_arm: Flags = getattr(follow_up.arms, arm)
    switched = np.isfinite(follow_up.switches[:, 0])
    gained = np.expm1(np.minimum(log_weights[in_arm & ~switched], LARGEST_LOG_WEIGHT))
    share = float(gained.sum() / switched[in_arm].sum())
    if share < _LEAST_HANDED_ON:
        remedy = "Prefer a method that needs no weights, such as the SNCSTM or RPSFTM."
        if within_strata:
            remedy = f"Only patients of a switcher's own stratum can stand in, so fewer strata may help. {remedy}"
        warn(
            Sentence(
                "In the {} arm, only {:.0f}% of the switchers' weight is handed on to patients who stayed: too few "
                "like them did. So the weights leave much of the bias of censoring at the switch.",
                arm,
                np.floor(100 * share),
            ),
            PositivityWarning,
            subject="weight handed on",
            remedy=(remedy, instead),
            severity="serious",
        )
    return share


# The next two checks have the same limits, but count different things. The additive scale integrates over time, so its
# weights are judged over person-time, as a number of patients. Those of a hazard ratio are judged over its rows.


def check_additive_weights(summary: pd.DataFrame) -> None:
    """Warn of each arm whose weights are extreme, from the `weight_summary` of IPCW on the additive scale."""
    for arm, row in summary.iterrows():
        if _are_extreme(row["max"], row["effective_sample_size"], whole=row["patients"]):
            warn(
                Sentence(
                    "Positivity is doubtful in the {} arm: the largest weight is {:.3g}, and {:g} patients count as "
                    "{:.0f}. A few who did not switch stand in for many who did.",
                    arm,
                    *row[["max", "patients", "effective_sample_size"]],
                ),
                PositivityWarning,
                subject="weights",
                remedy=(
                    Sentence("Try {option.truncate}."),
                    "An earlier horizon may help, and the SNCSTM needs no such weights.",
                    TRY_RESET,
                ),
            )


class WeightMoments(NamedTuple):
    """Running sums over the positive weights of an arm's rows.

    Attributes:
        rows: How many there are.
        total: Their sum.
        squares: The sum of their squares.
        largest: The largest of them.
    """

    rows: int = 0
    total: float = 0.0
    squares: float = 0.0
    largest: float = 0.0

    def with_more(self, weights: Floats) -> "WeightMoments":
        """Return the sums with these further weights."""
        weights = weights[weights > 0]
        return WeightMoments(
            rows=self.rows + len(weights),
            total=self.total + float(weights.sum()),
            squares=self.squares + float(weights @ weights),
            largest=max(self.largest, float(weights.max(initial=0.0))),
        )


def check_ratio_weights(arm: str, moments: WeightMoments, instead: Advice) -> dict[str, float]:
    """Return the figures of an arm's weights for a hazard ratio's `checks`, and warn if the weights are extreme."""
    mean = moments.total / moments.rows
    share = mean * moments.total / moments.squares
    if _are_extreme(moments.largest, share, whole=1.0):
        warn(
            f"The {arm} arm's weights are extreme: up to {moments.largest:.3g}, with an effective sample size "
            f"of {share:.0%} of its rows.",
            PositivityWarning,
            subject="weights",
            remedy=(Sentence("Show the result beside one with {option.truncate}."), instead),
        )
    return {f"{arm}_mean_weight": mean, f"{arm}_largest_weight": moments.largest, f"{arm}_effective_share": share}


def _are_extreme(largest: float, effective_size: float, whole: float) -> bool:
    """Say whether a weight is large, or the effective sample size is a small part of the `whole`."""
    return largest > LARGE_WEIGHT or effective_size < _LEAST_EFFECTIVE_SHARE * whole


def warn_of_unseen_progression(periods: Periods, progression: Floats) -> None:
    """Warn if many switches follow progression within one period. A logistic model sees only the period's start."""
    switching = periods.subset(periods.switch)
    progressed_at = progression[switching.patient]
    unseen = (switching.start < progressed_at) & (progressed_at <= switching.stop) & (progressed_at > 0)
    if unseen.sum() > _MOST_UNSEEN * len(unseen):
        warn(
            f"{unseen.sum()} of {len(unseen)} switches follow progression within the same period of follow-up, where "
            "the logistic model cannot see it. The weights then remove only part of the bias of censoring.",
            subject="switch model",
            remedy="Show ipcw-reset beside it, which sees progression at once, or a method that needs no weights.",
        )


def note_same_day_confounders(setting: Setting, confounders: Covariates) -> None:
    """Note if many switches come just when a confounder changes. Its new value counts only after that time."""
    if not confounders:
        return
    history = time_varying(setting.trial, confounders)
    is_same_patient = np.diff(history.patient) == 0
    is_new_value = np.diff(history.design.matrix, axis=0).any(axis=1)
    is_change = np.append(False, is_same_patient & is_new_value)
    unseen = np.sum(is_change & (history.start == setting.switch[history.patient]))
    switches = setting.switched.sum()
    if unseen > _MOST_UNSEEN * switches:
        warn(
            f"{unseen} of {switches} switches come at the very time at which a confounder changes. The model for the "
            "switch sees only the value before that.",
            subject="confounders",
            remedy="If the new value was known when the switch was decided, date it a little earlier.",
            severity="note",
        )
