"""A hazard ratio as the primary analysis, and the treatment policy's beside it, as the study report has it."""

import dataclasses
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..arrays import Floats
from ..data.trial import Trial
from ..messages import collected
from ..options.given import GivenOptions
from ..survival.log_rank import log_rank
from ..switching.catalogue import on_scale
from ..switching.core.method import POLICY, Scale
from ..switching.core.result import Estimate
from ..switching.core.result_table import MethodRow
from ..switching.core.setting import Setting, follow_up_for
from ..switching.summaries.curves.curve_summaries import CurveSummaries
from .review import Review

# All that a study report's analysis takes from the plan. It has no covariates.
_OF_THE_STUDY_REPORT = ("strata", "ties", "horizon", "level", "device")


class StudyReport(NamedTuple):
    """The arms as randomised, with the plan's strata and without covariates.

    Attributes:
        patients: All who were randomised, and whose strata are known.
        estimate: Cox's hazard ratio, with the log-rank test's p-value.
        figures: The Kaplan-Meier curves' summaries at the landmarks, as `adjusted_survival` gives them.
    """

    patients: int
    strata: list[str]
    estimate: Estimate
    figures: pd.DataFrame


@dataclasses.dataclass(frozen=True, kw_only=True)
class PrimaryRatio:
    """The answer, where the primary method gives a hazard ratio.

    Attributes:
        row: That method's row in the table of hazard ratios.
        review: Its curves and checks; None if it has no result.
        study_report: The treatment policy's figures; None if they could not be found.
        warnings: Those that came of finding them.
    """

    row: MethodRow
    review: Review | None
    study_report: StudyReport | None
    warnings: list[str]


def study_report(trial: Trial, options: GivenOptions, landmarks: Floats) -> StudyReport:
    """Analyse all who were randomised, whatever covariates the other methods lack for some of them."""
    own = GivenOptions({name: value for name, value in options.given.items() if name in _OF_THE_STUDY_REPORT})
    with collected([], show=False):  # The tables have given these warnings about the data.
        setting = Setting(follow_up_for(trial, own), own)
        setting.prepare_outcome_model()
        fit = setting.fit(on_scale(Scale.HAZARD_RATIO)[POLICY])
    adjustment = fit.own_adjustment()
    assert adjustment
    return StudyReport(
        patients=setting.n,
        strata=setting.strata,
        estimate=fit.as_estimate()._replace(p=_log_rank_p(setting)),
        figures=CurveSummaries(adjustment, setting.level).table(landmarks),
    )


def _log_rank_p(setting: Setting) -> float:
    stratum = np.zeros(setting.n, int) if setting.stratum is None else setting.stratum
    frame = pd.DataFrame(
        {"time": setting.time, "event": setting.event, "arm": setting.experimental, "stratum": stratum}
    )
    return log_rank(frame, "arm", strata=["stratum"], device=setting.device).p
