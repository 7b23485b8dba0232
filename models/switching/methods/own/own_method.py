"""A user's function as a method of the table of hazard ratios."""

import dataclasses
import functools

import numpy as np
import pandas as pd

import eqsolve as eq

from ....arrays import Floats
from ....data.arms import ARMS
from ....data.resampled_trial import identified
from ....data.trial import Trial
from ....messages import listed, warn
from ....result_mixins import Portable
from ....sentences import Sentence
from ...core.method import HYPOTHETICAL, Family, Method, Scale, Wording
from ...core.setting import Setting
from ...summaries.hazard_ratio.hazard_ratio_method import hazard_ratio_method
from ...summaries.hazard_ratio.outcome_model import Inference, bootstrap_inference
from ...summaries.hazard_ratio.ratio_parts import AdjustedRows, RatioParts
from .own_follow_up import Adjuster, OwnFollowUp

_ENOUGH_TO_JUDGE = 10  # replicates
_OFF_CENTRE = 2.0  # of their standard deviations


class OwnMethod(Portable):
    """What `adjustment` makes of a function. Calling it on a trial still gives that function's frame."""

    def __init__(self, function: Adjuster, name: str, title: str, assumes: str) -> None:
        self.function = function
        self.name = name
        self.title = title
        self.assumes = assumes
        self.__doc__ = function.__doc__

    def __call__(self, trial: Trial) -> pd.DataFrame:
        return self.function(identified(trial))

    def __repr__(self) -> str:
        return f"<adjustment {self.name}>"

    def as_method(self) -> Method:
        """Return its entry, like those of the catalogue."""
        return Method(
            name=self.name,
            scale=Scale.HAZARD_RATIO,
            family=Family.OWN,
            title=self.title,
            estimand=HYPOTHETICAL,
            assumes=self.assumes,
            run=hazard_ratio_method(functools.partial(_parts, self.function)),
            wording=Wording(in_a_sentence=f"the method “{self.title}”"),
        )


def _parts(function: Adjuster, setting: Setting, *, bootstrap: int | None = None) -> RatioParts:
    """Fit Cox's model to the function's rows. Its own interval ignores what the function estimates, and is not used."""
    adjustment = _with_its_warnings(setting, function)
    outcome = adjustment.outcome
    parts = RatioParts(
        setting=setting,
        log_hr=outcome.log_hr,
        inference=Inference(se=np.nan, kind="none"),
        adjusted=AdjustedRows(patient=outcome.patient, rows=outcome.rows, treated=outcome.treated, further={}),
        adjustment=adjustment,
        estimates=outcome.fit,
        checks=_checks(setting, adjustment),
    )
    resampling = setting.resampling(bootstrap)
    if resampling is None:
        warn(
            "There is no interval or p-value, since only a bootstrap can count what the function estimates.",
            subject="interval",
            remedy=Sentence("Ask for replicates with {option.bootstrap}."),
            severity="note",
        )
        return parts
    log_hrs = adjustment.with_bootstrap(resampling.replicates, resampling.seed).log_hazard_ratios()
    inference = bootstrap_inference(log_hrs)
    _warn_if_off_centre(setting, outcome.log_hr, log_hrs[np.isfinite(log_hrs)])
    return dataclasses.replace(parts, inference=inference)


def _warn_if_off_centre(setting: Setting, log_hr: float, replicates: Floats) -> None:
    """Warn if the replicates are of something else, as when a function reads the patients from outside its argument."""
    if len(replicates) >= _ENOUGH_TO_JUDGE and abs(log_hr - np.median(replicates)) > _OFF_CENTRE * replicates.std():
        cause = Sentence(
            "The replicates of {} lie around a hazard ratio of {:.2f}, far from its {:.2f}, so its interval is wrong.",
            setting.method.name,
            np.exp(np.median(replicates)),
            np.exp(log_hr),
        )
        remedy = "Let the function read the patients from its argument alone, and never from a table outside it."
        warn(cause, eq.InferenceWarning, subject="own function", remedy=remedy, severity="serious")


def _with_its_warnings(setting: Setting, function: Adjuster) -> OwnFollowUp:
    """Run the function, and pass on the warnings of the fits within it, but for those about their unused intervals."""
    caught: list[eq.EqsolveWarning] = []
    try:
        with eq.collect_warnings(caught):
            return OwnFollowUp(setting, function)
    finally:
        for warning in caught:
            if warning.subject != "interval":
                eq.warn(warning)


def _checks(setting: Setting, adjustment: OwnFollowUp) -> dict[str, float]:
    """Count the patients without a row, whom a join may have lost unseen, and describe any weights."""
    is_left_out = ~np.isin(np.arange(setting.n), np.asarray(adjustment.rows.cluster))
    if is_left_out.any():
        warn(
            f"The function {setting.method.name} gives {is_left_out.sum()} of the {setting.n} patients no follow-up "
            f"that counts: id {listed(setting.trial.ids[is_left_out])}.",
            subject="own function",
            severity="note",
        )
    checks = {}
    for arm, rows in zip(ARMS, adjustment.followed, strict=True):
        checks[f"{arm}_patients_left_out"] = float(np.sum(is_left_out & setting.in_arm(arm)))
        if np.any(rows.weights_or_ones != 1):
            checks[f"{arm}_mean_weight"] = float(rows.weights_or_ones.mean())
            checks[f"{arm}_largest_weight"] = float(rows.weights_or_ones.max())
    return checks
