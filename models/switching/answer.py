"""What the outputs are made from. These records hold figures and no fits, so that rendering can change nothing."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..arrays import Floats
from ..data.arms import ByArm
from ..data.trial import Trial
from .milestone import Contrast, Milestone
from .result import Chart, Estimate, Reliable
from .table import Row, Table

# The subjects of an extrapolation's warnings that its tables show too.
NO_FIT, PAST_THE_DATA = "no fit", "past the data"


class Dropout(NamedTuple):
    patients: int
    model: pd.DataFrame | str  # Cox's, or the reason why there is none
    p_values: dict[str, float]  # of its terms for the arm, progression and switching


class AsRandomised(NamedTuple):
    """The treatment policy's figures, which need no covariate. One that could not be found is None."""

    patients: int
    milestone: Milestone | None
    hazard_ratio: Estimate | None  # Cox's


@dataclasses.dataclass(frozen=True, kw_only=True)
class UnderModel:
    """The leading method's corrected curves under one of its alternative models."""

    name: str
    title: str
    is_the_answers: bool
    survival: Contrast | None = None  # at the supported time
    reason: str | None = None  # why there is none
    warnings: list[str] = dataclasses.field(default_factory=list)  # that the leading fit has not
    constancy_p: float | None = None


@dataclasses.dataclass(frozen=True, kw_only=True)
class Headline:
    """The answer of a comparison: its leading method's result at a time that the data support.

    The attributes with a default are filled in only for the outputs that need them.
    """

    table: Table
    method: str | None
    time: float  # 0 if the data support none
    refit: Table | None  # from the follow-up to `time`, unless that is all of it
    switcher_risk: float | None
    dropout: Dropout
    corrected: Milestone | None  # had nobody switched, from each arm's own deaths
    as_randomised: Milestone | None
    hazard_ratio: Estimate | None  # the treatment policy's, without covariates
    all_randomised: AsRandomised | None  # the same of everyone, where those two are of the complete cases
    warnings: list[str]  # about the last four
    by_the_paper: Milestone | None = None  # had nobody switched, from the model alone
    notes: list[str] = dataclasses.field(default_factory=list)  # about that
    models: list[UnderModel] = dataclasses.field(default_factory=list)

    @property
    def analysed(self) -> AsRandomised:
        return AsRandomised(self.table.trial.n, self.as_randomised, self.hazard_ratio)

    @property
    def supported(self) -> Table:
        return self.refit or self.table

    @property
    def tables(self) -> list[Table]:
        """That at the supported time, and any other."""
        return [self.refit, self.table] if self.refit else [self.table]

    @property
    def row(self) -> Row | None:
        return self.supported.rows[self.method] if self.method else None

    @property
    def horizon_row(self) -> Row | None:
        return self.table.rows[self.method] if self.method else None

    @property
    def lacks_stayers(self) -> bool:
        """Whether the want of patients on their assigned treatment sets `time`, and not the end of an arm."""
        follow_up = self.table.follow_up
        return self.time == follow_up.supported_until < follow_up.both_followed_until

    @property
    def extrapolates(self) -> bool:
        return self.row is not None and self.row.about.gives_survival_ratio and self.table.horizon > self.time


class Unswitched(NamedTuple):
    """Both curves had nobody switched."""

    supported: ByArm[pd.Series]
    bands: ByArm[pd.DataFrame]  # with `lower` and `upper`
    beyond: ByArm[pd.Series] | None  # going on from where those end, at the hazards of the fit to the horizon
    in_steps: bool


class ControlCurves(NamedTuple):
    """The control curve without switching, by each method's title."""

    on_experimental: pd.Series
    slopes: dict[str, float]  # for the methods whose curve is exp(−βt) times that
    others: dict[str, pd.Series]


class AdjustedCurves(NamedTuple):
    """One method's, each to the end of its arm's adjusted follow-up."""

    curves: ByArm[pd.Series]
    bands: ByArm[pd.DataFrame] | None  # with `lower` and `upper`, at some of the steps
    at_risk: ByArm[pd.Series]  # from the previous time up to each
    endings: list[str]  # why a curve ends early

    def at_risk_at(self, times: Floats) -> ByArm[Floats]:
        return ByArm(*(np.append(one, 0)[np.searchsorted(one.index, times)] for one in self.at_risk))


@dataclasses.dataclass(frozen=True, kw_only=True)
class Review:
    """What an assessor checks of one hazard ratio. The last four are missing if it has no curves."""

    charts: dict[str, Chart]
    curves: AdjustedCurves | None = None
    time: float = math.nan
    figures: pd.DataFrame | None = None  # as `adjusted_survival` gives them at that time
    source: str = ""  # of the intervals


@dataclasses.dataclass(frozen=True, kw_only=True)
class Extrapolation:
    """One method's parametric fits. The tables are those of `ParametricFits`, and None where no output needs them."""

    method: str
    title: str
    source: str  # of the intervals, in a sentence
    level: float
    interval: str
    replicates: int
    seed: int
    data_end: ByArm[float]
    supported_until: float
    is_naive: bool = False
    fits: pd.DataFrame
    table: pd.DataFrame
    parameters: pd.DataFrame
    covariance: pd.DataFrame
    draws: pd.DataFrame | None
    of_draws: pd.DataFrame | None  # the intervals that they imply, for the rows of `table`
    by_cycle: pd.DataFrame | None
    lines: pd.DataFrame | None  # the curves at many times, for drawing
    adjusted: AdjustedCurves | None
    warnings: list[str]
    of_the_method: list[str]  # the warnings that its row has

    @property
    def distributions(self) -> list[str]:
        return list(self.fits.index.unique("distribution"))

    def has_fit(self, distribution: str, arm: str) -> bool:
        return bool(self.fits.loc[(distribution, arm), "status"] == "ok")

    def means(self, time: float) -> pd.DataFrame:
        """By distribution and treatment."""
        return self.table.xs(("restricted_mean", time), level=("quantity", "time"))


@dataclasses.dataclass(frozen=True, kw_only=True)
class Extrapolations:
    trial: Trial
    time: float
    cycle: float
    found: list[Extrapolation]
    missing: dict[str, str]  # why a method has none
    about_data: list[str]  # the warnings that are no method's own


@dataclasses.dataclass(frozen=True, kw_only=True)
class Page:
    """What only the report shows."""

    observed: ByArm[pd.Series]
    figures: dict[str, Any]  # each one's data, by its name
    missing: dict[str, str]  # why a figure has none
    recursion: Reliable | str  # or the reason why there is none
    warnings: list[tuple[str | None, str]]  # those of the figures, each with its method if it has one


@dataclasses.dataclass(frozen=True, kw_only=True)
class Dossier:
    """All that the requested outputs need.

    Attributes:
        headline: With the leading method alone fitted to the supported time.
        in_full: With every method so fitted, and the alternative models, if an output needs that.
        beyond_the_paper: The options given that go beyond it, for the JSON.
    """

    headline: Headline
    in_full: Headline
    ratios: Table | None
    shows_curves: bool
    beyond_the_paper: dict[str, Any]
    page: Page | None
    reviews: dict[str, Review]  # of the hazard ratios, for the report
    extrapolations: Extrapolations | None

    @property
    def tables(self) -> list[Table]:
        """The table of each scale."""
        return [self.headline.table, *filter(None, [self.ratios])]
