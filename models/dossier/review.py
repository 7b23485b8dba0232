"""The review of a hazard ratio: its adjusted curves, the figures that are read from them, and its method's checks."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

import eqsolve as eq

from ..arrays import Floats
from ..data.arms import ARMS, ByArm
from ..messages import collected, message_of, warn
from ..options.given import GivenOptions
from ..sentences import Sentence
from ..survival.rows import thin
from ..switching.core.adjustment import Adjustment
from ..switching.core.result import Assessment, Chart, Detail, Result
from ..switching.core.result_table import MethodRow
from ..switching.summaries.curves.curve_summaries import CurveSummaries
from .jobs import or_none

_BAND_TIMES = 32


class AdjustedCurves(NamedTuple):
    """One method's survival curves, each up to the end of its arm's adjusted follow-up."""

    curves: ByArm[pd.Series]
    bands: ByArm[pd.DataFrame] | None  # with `lower` and `upper`, at some of the steps
    at_risk: ByArm[pd.Series]  # from the previous time up to each
    endings: list[str]  # why a curve ends early

    def at_risk_at(self, times: Floats) -> ByArm[Floats]:
        """Return each arm's number at risk at `times`, which is 0 after the end of its follow-up."""
        return ByArm(*(np.append(counts, 0)[np.searchsorted(counts.index, times)] for counts in self.at_risk))


@dataclasses.dataclass(frozen=True, kw_only=True)
class Review:
    """What an assessor checks of one hazard ratio. Without adjusted curves it has only `charts`."""

    charts: dict[str, Chart]  # the method's own checks, by name
    curves: AdjustedCurves | None = None
    landmarks: Floats | None = None  # times that this method supports
    figures: pd.DataFrame | None = None  # as `adjusted_survival` gives them at those times
    source: str = ""  # a sentence on where the intervals come from
    assessment: Assessment = dataclasses.field(default_factory=Assessment)  # empty unless it was asked for


class ReviewRequest(NamedTuple):
    """What a review is to have."""

    landmarks: Callable[[float], Floats]  # gives them from the last time that the method supports
    with_charts: bool
    with_assessment: bool


def adjustment_in(row: MethodRow, options: GivenOptions) -> Adjustment | None:
    """Return a row's adjusted follow-up, with the replicates and the seed that its table's options give it."""
    return row.result().own_adjustment(row.about.keywords(options).get("bootstrap"), options["seed"])


def adjusted_curves(summaries: CurveSummaries) -> AdjustedCurves:
    adjustment = summaries.adjustment
    edges = np.concatenate([rows.grid() for rows in adjustment.followed])
    changes = np.union1d(0.0, edges[edges > 0])
    at_risk = (pd.Series(counts, changes) for counts in adjustment.numbers_at_risk(changes))
    return AdjustedCurves(
        curves=summaries.shown(),
        bands=_bands(summaries) if adjustment.interval != "none" else None,
        at_risk=ByArm(*at_risk),
        endings=[text for arm in ARMS if (text := adjustment.why_it_ends(arm))],
    )


def _bands(summaries: CurveSummaries) -> ByArm[pd.DataFrame]:
    """Return each arm's curve with its intervals, at some of the deaths up to that arm's end."""
    adjustment = summaries.adjustment
    deaths = np.union1d(*(rows.event_times for rows in adjustment.followed))
    times = thin(np.union1d(0.0, deaths), len(adjustment.follow_up.time), _BAND_TIMES)
    bands = summaries.survival(times)
    return ByArm(*(band[times <= end] for band, end in zip(bands, adjustment.ends, strict=True)))


def with_details(
    row: MethodRow, options: GivenOptions, times: Floats | None, request: ReviewRequest | None
) -> tuple[MethodRow, Review | None]:
    """Return a hazard ratio's row with its curves at any `times`, and its review if there is a `request` for one."""
    if row.fit is None or (times is None and request is None):
        return row, None
    warnings = list(row.warnings)
    detail = None
    with collected(warnings, show=False), np.errstate(all="ignore"):
        review = _checks_of(row.fit, request) if request else None
        try:
            adjustment = adjustment_in(row, options)
            assert adjustment
            summaries = CurveSummaries(adjustment, row.fit.level)
            curves = adjusted_curves(summaries)
            if times is not None:
                at_times = summaries.table(np.unique(times))
                detail = Detail(tables={"adjusted_survival": at_times, "curves": _as_table(curves)})
            if request and review:
                landmarks = request.landmarks(adjustment.supported_time)
                figures = summaries.table(landmarks)
                review = dataclasses.replace(
                    review, curves=curves, landmarks=landmarks, figures=figures, source=adjustment.source
                )
        except eq.EqsolveError as error:
            warn(Sentence("There are no adjusted curves. {}", message_of(error)), subject="survival curve")
    return dataclasses.replace(row, detail=detail, warnings=warnings), review


def _checks_of(fit: Result, request: ReviewRequest) -> Review:
    """Return a review without its curves."""
    charts = {name: chart() for name, chart in fit.own_figures().items()} if request.with_charts else {}
    assessment = or_none("further checks", fit.own_assessment) if request.with_assessment else None
    assessment = assessment or Assessment()
    if request.with_charts and assessment.proportionality_chart:
        charts["proportionality"] = assessment.proportionality_chart
    return Review(charts=charts, assessment=assessment)


def _as_table(adjusted: AdjustedCurves) -> pd.DataFrame:
    """Return the curves with their numbers at risk: at the times of the bands, or without bands at every step."""
    parts = {}
    for index, arm in enumerate(ARMS):
        band = adjusted.bands[index] if adjusted.bands else adjusted.curves[index].to_frame("estimate")
        table = band.reindex(columns=["estimate", "se", "lower", "upper"]).rename(columns={"estimate": "survival"})
        at_risk = adjusted.at_risk_at(table.index.to_numpy())
        parts[arm] = table.assign(at_risk=at_risk[index])
    return pd.concat(parts, names=["arm", "time"])
