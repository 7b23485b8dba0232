"""How a trial's times, arms and estimands are spoken of, in the terminal and the report alike."""

import dataclasses

import numpy as np
import pandas as pd

from ...data.arms import ByArm
from ...data.times.units import shown_unit_length, singular
from ...data.trial import Trial
from ...options.given import GivenOptions
from ...options.options_to_plan import plan_line
from ...sentences import Sentence
from ...switching.core.method import ESTIMANDS, Family, Method
from ...switching.core.result_table import ResultTable
from .rounding import fixed, plain

NO_UNIT = Sentence("Times are in the data's own unit, which {option.time_unit} can name.")
_LONGEST_NAME = 24
_TIME_DIGITS = 4
_CONVERTED_DIGITS = 3  # so that 365 days are 12 months, and not 11.99


@dataclasses.dataclass(frozen=True)
class Times:
    """Times as the outputs show them. Each method takes them in the data's own unit.

    Attributes:
        unit: The unit in which they are shown, where it is known.
        length: How many of the data's units make one of those.
        is_chosen: Whether the user chose that unit.
    """

    unit: str | None = None
    length: float = 1.0
    is_chosen: bool = False

    @classmethod
    def of(cls, trial: Trial) -> "Times":
        length = shown_unit_length(trial.time_unit, trial.show_unit)
        return cls(trial.show_unit or trial.time_unit, length, is_chosen=trial.show_unit is not None)

    def number(self, time: float) -> str:
        """Return a time without its unit."""
        digits = _TIME_DIGITS if self.length == 1 else _CONVERTED_DIGITS
        return plain(time / self.length, digits=digits)

    def median(self, time: float) -> str:
        """Return a median without its unit, or nothing if it is not reached. Once converted it has one decimal."""
        shown = time / self.length
        return fixed(shown, places=1) if self.length != 1 and 1 <= shown < 100 else plain(shown)

    def at(self, time: float) -> str:
        """Name a moment, as in "259 days" or "time 259"."""
        return self.span(time) if self.unit else f"time {self.number(time)}"

    def span(self, length: float) -> str:
        """Name a length of time, as in "259 days", "1 day" or "259"."""
        amount = self.number(length)
        if not self.unit:
            return amount
        return f"{amount} {singular(self.unit) if amount == '1' else self.unit}"

    def shown(self, table: pd.DataFrame, are_times: bool = False) -> pd.DataFrame:
        """Return a table with the times of its index in this unit, and so too its figures if they `are_times`."""
        if self.length == 1:
            return table
        if "time" in table.index.names:
            table = table.rename(index=lambda time: float(f"{time / self.length:.{_CONVERTED_DIGITS}g}"), level="time")
        if "quantity" in table.index.names:
            is_a_time = table.index.get_level_values("quantity") != "survival"
            return table.div(np.where(is_a_time, self.length, 1.0), axis=0)
        return table / self.length if are_times else table

    def per(self, scale: int) -> str:
        """Name the unit of a rate, as in "per day" or "per 1,000 days"."""
        if scale == 1:
            return f"per {singular(self.unit) if self.unit else 'unit of time'}"
        return f"per {scale:,} {self.unit or 'units of time'}"

    @property
    def heading(self) -> str:
        """The heading of a column or an axis of times."""
        return self.unit[0].upper() + self.unit[1:] if self.unit else "Time"


def treatments(trial: Trial) -> ByArm[str]:
    """Return the names of the two treatments, for a sentence."""

    def name(role: str, label: str) -> str:
        return label if _is_a_name(label) and label.casefold() != role else f"{role} treatment"

    control, experimental = trial.arms
    return ByArm(control=name("control", control), experimental=name("experimental", experimental))


def arm_titles(trial: Trial) -> ByArm[str]:
    """Return the names of the two arms, for a column or a legend."""

    def title(role: str, label: str) -> str:
        if label.casefold() == role.casefold() or len(label) > _LONGEST_NAME:
            return role
        return label if _is_a_name(label) else f"{role} ({label})"

    control, experimental = trial.arms
    return ByArm(control=title("Control", control), experimental=title("Experimental", experimental))


def _is_a_name(label: str) -> bool:
    """A code such as 1 or B does not speak for itself, and a long description would bury the sentence."""
    return 1 < len(label) <= _LONGEST_NAME and any(map(str.isalpha, label))


def control_only(trial: Trial) -> bool:
    """Say whether the experimental arm's switches were left as part of its treatment."""
    return bool(trial.source.options.get("switch_control_only"))


def supposition(trial: Trial) -> str:
    """Return what the hypothetical estimand supposes, as the end of a sentence."""
    return "had no control patient switched" if control_only(trial) else "had nobody switched"


def estimands(trial: Trial) -> dict[str, str]:
    """Return each estimand's title."""
    return {name: title.format(supposition=supposition(trial)) for name, title in ESTIMANDS.items()}


def subsequent_therapy(comparison: ResultTable, ratios: ResultTable | None) -> dict[str, str]:
    """Say which methods adjust for subsequent therapy, and which do not. Each key opens its value's sentence."""

    def methods(adjusts: bool) -> str:
        parts = []
        for prefix, table in [("", comparison), ("the hazard ratios of ", ratios)]:
            standard = [one for one in table.methods if one.family is not Family.OWN] if table else []
            names = [one.name for one in standard if one.adjusts_for_subsequent == adjusts]
            if names:
                parts.append(prefix + ", ".join(names))
        return f"{'; and '.join(parts) or 'no method here'}."

    said = {
        "Subsequent therapy is adjusted for by": methods(adjusts=True),
        "It is not adjusted for by": methods(adjusts=False),
    }
    if own := [one.name for one in ratios.methods if one.family is Family.OWN] if ratios else []:
        said["It is left to the analyst's function in"] = f"{', '.join(own)}."
    return said


def follow_up_of(table: ResultTable) -> str:
    """Name the follow-up that a table's estimates used."""
    end = float(table.follow_up.time.max())
    return f"follow-up to {Times.of(table.trial).at(end)}"


def about_slopes(trial: Trial) -> str:
    """Say which unit a coefficient of time has, if that is not the unit shown."""
    return "" if Times.of(trial).length == 1 else f"A coefficient of time is {Times(trial.time_unit).per(1)}."


def differences(method: Method, options: GivenOptions) -> str:
    """Say how a variant differs from its method, in the plan's own lines. For any other method there is nothing."""
    lines = [plan_line(keyword, value) for keyword, value in method.differences(options).items()]
    return f"This is {method.variant_of} with {' and '.join(lines)}." if lines else ""
