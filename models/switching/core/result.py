"""What every method's result offers to the tables and reports. Nothing outside a method asks for more, or its class."""

import abc
import copy
import dataclasses
import enum
import html
from collections.abc import Callable
from typing import Any, NamedTuple, Self, TypeAlias

import pandas as pd
from numpy.typing import ArrayLike

from ...arrays import Floats
from ...messages import ExtrapolationWarning, Message, printed
from ...options.declared import USUAL_LEVEL
from ...options.level import percent
from ...options.option import Value
from ...result_mixins import Portable
from .adjustment import Adjustment
from .milestone import Milestone
from .observed_follow_up import ObservedFollowUp

Interval = tuple[float, float]
# Numbers, texts, and lists or dicts of them, by their keys in the JSON output.
JsonKeys: TypeAlias = dict[str, Any]
# The numbers and texts of one row of a table, by column.
RowCells: TypeAlias = dict[str, Any]
# By a figure's name, the function that computes its data. Each figure has its own arguments and kind of data.
FigureSources: TypeAlias = dict[str, Callable[..., Any]]

# The subject of the notes that say how an analysis departs from its method as published. The summary repeats them.
DEPARTURE = "beyond the paper"
# These are the subjects of an extrapolation's warnings that its tables show too.
NO_FIT = "no fit"
PAST_THE_DATA = "past the data"
_ABOUT_CURVES = {"survival curve", "restricted mean"}


class Quantity(enum.Enum):
    """The kind of ratio that a method estimates."""

    SURVIVAL_RATIO = "survival ratio"
    TIME_RATIO = "time ratio"
    HAZARD_RATIO = "hazard ratio"


class Parameter(NamedTuple):
    """The β behind a survival ratio, or the ψ behind a time ratio. Its `se` is NaN if it has none."""

    value: float
    se: float
    ci: Interval


class Estimate(NamedTuple):
    """The effect of experimental over control treatment, with its interval and the p-value for no effect.

    Attributes:
        quantity: The kind of ratio.
        ratio: Its estimate.
        ci: Its confidence interval.
        p: The p-value for no effect.
        parameter: The model's parameter, if one lies behind the ratio.
    """

    quantity: Quantity
    ratio: float
    ci: Interval
    p: float
    parameter: Parameter | None = None


class PValues(NamedTuple):
    """The p-value as a function of β.

    Attributes:
        curve: The p-values, indexed by β.
        se: The estimate's standard error, which sets the scale of the axis.
    """

    curve: pd.Series
    se: float


class EffectCurve(NamedTuple):
    """The cumulative effect B(t), to be drawn.

    Attributes:
        table: B(t) with its bands.
        slope: For a curve in steps, the constant effect to draw with it.
    """

    table: pd.DataFrame
    slope: float | None = None


class ReliableRecursion(NamedTuple):
    """The recursion for as long as the arms differ in treatment.

    Attributes:
        until: The end of that range.
        is_cut: Whether the contrast is lost at `until`, which is then left out.
        beta: The constant effect over that range.
        p_values: The tests over that range, by name.
        follow_up: The follow-up that they rest on.
        curve: B(t) over that range.
    """

    until: float
    is_cut: bool
    beta: float
    p_values: dict[str, float]
    follow_up: ObservedFollowUp
    curve: EffectCurve | None = None


@dataclasses.dataclass
class Detail:
    """The curves and tests of one fit. One that fails is left out, and the fit's warnings say why.

    Attributes:
        tables: The curves, by name.
        p_values: The tests, by name.
        reliable: For the recursion, its figures over the range in which the arms differ in treatment.
    """

    tables: dict[str, pd.DataFrame] = dataclasses.field(default_factory=dict)
    p_values: dict[str, float] = dataclasses.field(default_factory=dict)
    reliable: ReliableRecursion | None = None


class ChartLine(NamedTuple):
    """One line of a chart.

    Attributes:
        arm: The arm that it is for, or "both".
        label: Its entry in the legend.
        x: Its points' places along the horizontal axis.
        y: Their heights.
        band: The lower and upper edges of any band around it.
        root: The place at which to mark it, at the height 0.
    """

    arm: str
    label: str
    x: ArrayLike
    y: ArrayLike
    band: tuple[Floats, Floats] | None = None
    root: float | None = None


class Chart(NamedTuple):
    """A figure of a line for each arm, which needs no code of its own to be drawn.

    Attributes:
        lines: What is drawn.
        x_label: The title of the horizontal axis.
        y_label: The title of the vertical axis.
        in_steps: Whether the lines are step functions.
        guides: The heights at which to rule a line.
        y_range: The limits of the vertical axis, if they are fixed.
        is_logarithmic: Whether the vertical axis is logarithmic.
        is_in_time: Whether x has the trial's unit of time.
    """

    lines: list[ChartLine]
    x_label: str
    y_label: str
    in_steps: bool = False
    guides: tuple[float, ...] = ()
    y_range: Interval | None = None
    is_logarithmic: bool = False
    is_in_time: bool = True


@dataclasses.dataclass(frozen=True, kw_only=True)
class Assessment:
    """What an assessor asks of one fit, beyond its usual checks. Each part is None for a method that has none.

    Attributes:
        proportionality_p: The p-value of the test of proportional hazards for the treatment, in the adjusted data.
        proportionality_chart: Both arms' log cumulative hazards, which are parallel if the hazards are proportional.
        first_stage: Two-stage estimation's coefficients, `coef` and `se`, by `arm` and `term`. `per_time` marks those
            that are per unit of time.
        balance: The standardised differences between those who stayed and all who could have switched, `unweighted`
            and `weighted`, by `arm` and `term`.
    """

    proportionality_p: float | None = None
    proportionality_chart: Chart | None = None
    first_stage: pd.DataFrame | None = None
    balance: pd.DataFrame | None = None


class Result(Portable, abc.ABC):
    """One method's fit. These members are for eqsolve's own use, and only the first three must be written."""

    method: str
    follow_up: ObservedFollowUp
    level: float
    warnings: list[str]

    @abc.abstractmethod
    def summary(self) -> pd.DataFrame:
        """Return its figures as a table."""

    @abc.abstractmethod
    def as_estimate(self) -> Estimate:
        """Return its effect in the form that all methods share."""

    @abc.abstractmethod
    def as_json(self) -> JsonKeys:
        """Return its own keys for the JSON output."""

    def as_cells(self) -> RowCells:
        """Return its row in the table."""
        return dict(self.summary().iloc[0].items())

    def own_tables(self) -> dict[str, pd.DataFrame]:
        """Return any further tables, by the end of their files' names."""
        return {}

    def own_details(self, times: Floats, seed: int) -> Detail:
        """Return what --curves adds."""
        return Detail()

    def own_figures(self) -> FigureSources:
        """Return the figures that it offers."""
        return {}

    def own_assessment(self) -> Assessment:
        """Return the further checks that an assessor asks for. They take time, and so are made only on request."""
        return Assessment()

    def own_adjustment(self, bootstrap: int | None = None, seed: int | None = None) -> Adjustment | None:
        """Return its adjusted follow-up. Where the bootstrap or its seed is None, it is the fit's own."""
        return None

    def own_switcher_risk(self) -> float | None:
        """Return how many times as fast as the experimental arm the control patients died after their switch."""
        return None

    def own_milestone(self, time: float) -> Milestone | None:
        """Return survival, restricted means and medians at `time` had nobody switched, by its model alone."""
        return None

    def refuse_changed_code(self, keywords: dict[str, Value]) -> None:
        """Raise if a user's function among the keywords, which a second fit would call again, has changed."""
        return

    def apart(self) -> Self:
        """Return a copy with its own list of warnings, so that further results from it add none to this fit."""
        other = copy.copy(self)
        other.warnings = list(self.warnings)
        return other

    def _shown(self) -> pd.DataFrame:
        return self.summary()

    def __repr__(self) -> str:
        lines = [self._shown().to_string(), *level_note(self.level)]
        return printed("\n".join([*lines, *(f"Warning: {text}" for text in self.warnings)]))

    def _repr_html_(self) -> str:
        return notebook_view(self._shown(), self.warnings, self.level)


def fails_a_check(text: str) -> bool:
    """Say whether a warning speaks against an estimate. One about extrapolation or about a curve does not."""
    if not isinstance(text, Message) or text.kind in (None, ExtrapolationWarning):
        return False
    return text.subject not in _ABOUT_CURVES and text.severity != "note"


def level_note(level: float) -> list[str]:
    """Return a line to go below a table, or none if its level is the usual one."""
    return [] if level == USUAL_LEVEL else [f"The intervals are at {percent(level)}."]


def hull(pieces: list[Interval]) -> Interval:
    """Return the shortest interval that holds all the pieces, which are in order. Without any its ends are NaN."""
    if not pieces:
        return float("nan"), float("nan")
    lower, _ = pieces[0]
    _, upper = pieces[-1]
    return lower, upper


def with_notes(table: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    """Add the notes as objects, since a column of strings would forget how each is worded for other readers."""
    return table.assign(notes=pd.Series(notes, table.index, object))


def notebook_view(table: pd.DataFrame, warnings: list[str], level: float) -> str:
    """Return a table and its warnings as HTML."""
    notes = [*level_note(level), *(f"<b>Warning.</b> {html.escape(text)}" for text in warnings)]
    return str(table.to_html(float_format="{:.4g}".format, na_rep="")) + "".join(f"<p>{note}</p>" for note in notes)
