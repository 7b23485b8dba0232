"""The checks of the weights behind a hazard ratio."""

import numpy as np

from ....arrays import AnyArray, Floats
from ....data.analysed_trial import time_varying
from ....data.covariates.design import Covariates
from ....messages import Advice, PositivityWarning, warn
from ....sentences import Sentence
from ...core.periods import Periods
from ...core.setting import Setting
from .handed_on import check_weight_handed_on
from .weighted_rows import WeightedRows

_LARGE_WEIGHT, _SMALL_SHARE = 10.0, 0.5
_MOST_UNSEEN = 0.25


def warn_of_unseen_progression(rows: Periods, progression: Floats) -> None:
    progressed = progression[rows.patient[rows.switch]]
    unseen = (rows.start[rows.switch] < progressed) & (progressed <= rows.stop[rows.switch]) & (progressed > 0)
    if unseen.sum() > _MOST_UNSEEN * len(unseen):
        warn(
            f"{unseen.sum()} of {len(unseen)} switches follow progression within the same period of follow-up, where "
            "the logistic model cannot see it. The weights then remove only part of the bias of censoring.",
            subject="switch model",
            remedy="Show ipcw-reset beside it, which sees progression at once, or a method that needs no weights.",
        )


def note_same_day_confounders(setting: Setting, confounders: Covariates) -> None:
    if not confounders:
        return
    patient, start, model = time_varying(setting.trial, confounders)
    changes = np.append(False, (np.diff(patient) == 0) & np.diff(model.matrix, axis=0).any(axis=1))
    unseen, switches = np.sum(changes & (start == setting.switch[patient])), setting.switched.sum()
    if unseen > _MOST_UNSEEN * switches:
        warn(
            f"{unseen} of {switches} switches come at the very time at which a confounder changes. The model for the "
            "switch sees only the value before that.",
            subject="confounders",
            remedy="If the new value was known when the switch was decided, date it a little earlier.",
            severity="note",
        )


def check_handed_on(
    setting: Setting, arms: list[str], rows: Periods, by_row: AnyArray, within_strata: bool, instead: Advice
) -> dict[str, float]:
    """`by_row` is what each row adds to its patient's log weight."""
    log_weights = np.bincount(rows.patient, by_row[: len(rows.patient)], setting.n).astype(float)
    checks = {}
    for arm in arms:
        own = setting.in_arm(arm)
        share = check_weight_handed_on(arm, log_weights[own], setting.switched[own], within_strata, instead)
        checks[f"{arm}_weight_handed_on"] = share
    return checks


def check_weights(arms: list[str], weighted: WeightedRows, instead: Advice) -> dict[str, float]:
    checks = dict[str, float]()
    for arm in arms:
        rows, total, squares, largest = weighted.moments(arm)
        share = total / rows * total / squares
        checks |= {
            f"{arm}_mean_weight": total / rows,
            f"{arm}_largest_weight": largest,
            f"{arm}_effective_share": share,
        }
        if largest > _LARGE_WEIGHT or share < _SMALL_SHARE:
            warn(
                f"The {arm} arm's weights are extreme: up to {largest:.3g}, with an effective sample size "
                f"of {share:.0%} of its rows.",
                PositivityWarning,
                subject="weights",
                remedy=(Sentence("Show the result beside one with {option.truncate}."), instead),
            )
    return checks
