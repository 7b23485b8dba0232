"""What the outputs are made from. These records hold figures and no fits, so that rendering can change nothing."""

import dataclasses
from typing import Any, NamedTuple

import pandas as pd

from ..data.arms import ByArm
from .milestone import Contrast, Milestone
from .result import Estimate, Reliable
from .table import Row, Table


class Dropout(NamedTuple):
    patients: int
    model: pd.DataFrame | str  # Cox's, or the reason why there is none
    p_values: dict[str, float]  # of its terms for the arm, progression and switching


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
    warnings: list[str]  # about the last three
    by_the_paper: Milestone | None = None  # had nobody switched, from the model alone
    notes: list[str] = dataclasses.field(default_factory=list)  # about that
    models: list[UnderModel] = dataclasses.field(default_factory=list)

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

    @property
    def tables(self) -> list[Table]:
        """The table of each scale."""
        return [self.headline.table, *filter(None, [self.ratios])]
