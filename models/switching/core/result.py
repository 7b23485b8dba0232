"""What every method's result offers to the tables and reports. Nothing outside a method asks for more, or its class."""

import abc
import copy
import dataclasses
import enum
import html
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import pandas as pd
from numpy.typing import ArrayLike

from ...arrays import Floats
from ...options.declared import USUAL_LEVEL
from ...options.level import percent
from ...result_mixins import Portable
from .adjustment import Adjustment
from .milestone import Milestone
from .observed_follow_up import ObservedFollowUp

Interval = tuple[float, float]
# The subject of the notes that say how an analysis departs from its method as published. The summary repeats them.
DEPARTURE = "beyond the paper"


class Quantity(enum.Enum):
    SURVIVAL_RATIO = "survival ratio"
    TIME_RATIO = "time ratio"
    HAZARD_RATIO = "hazard ratio"


class Parameter(NamedTuple):
    """The β behind a survival ratio, or the ψ behind a time ratio."""

    value: float
    se: float  # NaN if there is none
    ci: Interval


class Estimate(NamedTuple):
    """The effect of experimental over control treatment, with its interval and the p-value for no effect."""

    quantity: Quantity
    ratio: float
    ci: Interval
    p: float
    parameter: Parameter | None = None


class PValues(NamedTuple):
    """The p-value as a function of β."""

    curve: pd.Series
    se: float  # of the estimate, which sets the axis's scale


class EffectCurve(NamedTuple):
    """B(t) with its bands."""

    table: pd.DataFrame
    slope: float | None = None  # of a curve in steps, the constant effect to draw beside it


class Reliable(NamedTuple):
    """The recursion for as long as the arms differ in treatment, with its tests over that range."""

    until: float
    is_cut: bool  # whether the contrast is lost at `until`, which is then left out
    beta: float
    p_values: dict[str, float]
    follow_up: ObservedFollowUp
    curve: EffectCurve | None = None


@dataclasses.dataclass
class Detail:
    """The curves and tests of one fit. One that fails is left out, and the fit's warnings say why."""

    tables: dict[str, pd.DataFrame] = dataclasses.field(default_factory=dict)
    p_values: dict[str, float] = dataclasses.field(default_factory=dict)
    reliable: Reliable | None = None


class Line(NamedTuple):
    arm: str  # or "both"
    label: str
    x: ArrayLike
    y: ArrayLike
    band: tuple[Floats, Floats] | None = None
    root: float | None = None  # marked on the line, at 0


class Chart(NamedTuple):
    """A figure of a line for each arm, which needs no code of its own to be drawn."""

    lines: list[Line]
    x_label: str
    y_label: str
    in_steps: bool = False
    guides: tuple[float, ...] = ()  # heights at which to rule a line
    y_range: Interval | None = None
    is_logarithmic: bool = False
    is_in_time: bool = True  # whether x has the trial's unit


class Result(Portable, abc.ABC):
    """One method's fit. These members are for eqsolve's own use, and only the first three must be written."""

    method: str
    follow_up: ObservedFollowUp
    level: float
    warnings: list[str]

    @abc.abstractmethod
    def summary(self) -> pd.DataFrame: ...

    @abc.abstractmethod
    def as_estimate(self) -> Estimate: ...

    @abc.abstractmethod
    def as_json(self) -> dict[str, Any]: ...

    def as_cells(self) -> dict[str, Any]:
        """Its row in the table."""
        return dict(self.summary().iloc[0].items())

    def own_tables(self) -> dict[str, pd.DataFrame]:
        """Further tables, by the end of their files' names."""
        return {}

    def own_details(self, times: Floats, seed: int) -> Detail:
        """What --curves adds."""
        return Detail()

    def own_figures(self) -> dict[str, Callable[..., Any]]:
        """By a figure's name, what computes its data."""
        return {}

    def own_adjustment(self, bootstrap: int | None = None, seed: int | None = None) -> Adjustment | None:
        """Its adjusted follow-up. Where the bootstrap or its seed is None, it is the fit's own."""
        return None

    def own_switcher_risk(self) -> float | None:
        """How many times as fast as the experimental arm the control patients died after their switch."""
        return None

    def own_milestone(self, time: float) -> Milestone | None:
        """Survival, restricted means and medians at `time` had nobody switched, by its model alone."""
        return None

    def refuse_changed_code(self, keywords: dict[str, Any]) -> None:
        """Raise if a user's function among the keywords, which a second fit would call again, has changed."""
        return

    def apart(self) -> Self:
        """A copy with its own list of warnings, which can be asked for more without a change to this one."""
        other = copy.copy(self)
        other.warnings = list(self.warnings)
        return other

    def _shown(self) -> pd.DataFrame:
        return self.summary()

    def __repr__(self) -> str:
        lines = [self._shown().to_string(), *level_note(self.level)]
        return "\n".join([*lines, *(f"Warning: {text}" for text in self.warnings)])

    def _repr_html_(self) -> str:
        return notebook_view(self._shown(), self.warnings, self.level)


def level_note(level: float) -> list[str]:
    """A line to go below a table, unless its level is the usual one."""
    return [] if level == USUAL_LEVEL else [f"The intervals are at {percent(level)}."]


def hull(pieces: list[Interval]) -> Interval:
    return (pieces[0][0], pieces[-1][1]) if pieces else (float("nan"), float("nan"))


def with_notes(table: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    """As objects, since a column of strings would forget how each is worded for other readers."""
    return table.assign(notes=pd.Series(notes, table.index, object))


def notebook_view(table: pd.DataFrame, warnings: list[str], level: float) -> str:
    """A table and its warnings, as HTML."""
    notes = [*level_note(level), *(f"<b>Warning.</b> {html.escape(text)}" for text in warnings)]
    return str(table.to_html(float_format="{:.4g}".format, na_rep="")) + "".join(f"<p>{note}</p>" for note in notes)


# The subjects of an extrapolation's warnings that its tables show too.
NO_FIT, PAST_THE_DATA = "no fit", "past the data"
