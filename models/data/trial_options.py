"""What the user says of a trial's tables."""

import dataclasses

import numpy as np

import eqsolve as eq

from ..messages import require_choice, require_switches
from ..options.declared import check
from ..sentences import Sentence
from .same_day import RULES

# The usual names of a column of patient ids, in the order in which they are tried.
ID_NAMES = [
    "usubjid",
    "id",
    "patient_id",
    "subject_id",
    "patientid",
    "patient id",
    "subjid",
    "patid",
    "patient",
    "subject",
]
# The options that take the name of a column.
_COLUMNS = ("arm", "time", "event", "switch_time", "progression_time", "subsequent_time", "switched", "censored", "id")


@dataclasses.dataclass(frozen=True)
class TrialOptions:
    """The arguments of `Trial` that say how to read its tables. Its docstring describes each of them."""

    arm: str | None = None
    control: object = None
    experimental: object = None
    subset: dict[str, object] | None = None
    time: str | None = None
    event: str | None = None
    switch_time: str | None = None
    progression_time: str | None = None
    censor_time: str | None = None
    subsequent_time: str | None = None
    no_switch: object = None
    switched: str | None = None
    switch_control_only: bool = False
    event_value: object = None
    censored: str | None = None
    id: str | None = None
    origin: str | None = None
    date_order: str | None = None
    complete_cases: bool = False
    long_start: str | None = None  # None leaves it to the table
    long_treatment: str | None = None
    time_unit: str | None = None
    same_day: str | None = None
    show_unit: str | None = None

    def __post_init__(self) -> None:
        for keyword in _COLUMNS:
            if np.ndim(getattr(self, keyword)):
                raise eq.DataError(f"{keyword} takes the name of a column, and not its values. Give the name.")
        require_switches(complete_cases=self.complete_cases, switch_control_only=self.switch_control_only)
        if self.show_unit is not None:
            check(show_unit=self.show_unit)
        if self.same_day is not None:
            require_choice("rule for values on one day", self.same_day, RULES)
        if self.long_treatment and self.switch_time:
            raise eq.DataError(Sentence("{option.long_treatment} replaces {option.switch_time}. Give one of them."))
        if self.switched and not self.switch_time:
            raise eq.DataError(Sentence("{option.switched} needs {option.switch_time} too."))

    @property
    def other_times(self) -> list[str]:
        """The named columns of times other than the end of follow-up."""
        names = (self.switch_time, self.progression_time, self.censor_time, self.subsequent_time)
        return [name for name in names if name]

    def given(self) -> dict[str, object]:
        """Return the options that the user has set."""
        return {name: value for name, value in vars(self).items() if value is not None and value is not False}
