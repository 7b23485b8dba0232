"""Read the times of progression from an ADTTE's own records of progression-free survival."""

import dataclasses
import re
from typing import NamedTuple

import numpy as np

import eqsolve as eq

from ..arrays import Flags, Floats
from ..files import adam
from ..files.cells import fold, one_or_many
from ..files.table import Table
from ..messages import DataWarning, Message, listed, warn
from ..sentences import Keyword, Sentence
from .outcomes import read_events
from .population import has_value
from .times.adam_date_checks import warn_if_not_the_span
from .times.trial_time_reader import TrialTimeReader
from .times.units import stated_unit
from .trial_options import TrialOptions

_DESCRIPTION = "EVNTDESC"
_PROGRESSION = r"\b(?:progress(?:ion|ive|ed)|pd|relapsed?|recurrence|recurrent)\b(?![- ]free|-l?1)"
_DEATH = r"\b(?:death|died|dead|deceased)\b"
# "Death without documented progression" speaks of a progression only to deny it.
_DENIED = re.compile(
    rf"\b(?:(?:without|w/o|no|before|prior to|absence of) (?:[a-z]+ ){{0,3}}?|non[- ])(?:{_PROGRESSION}|{_DEATH})"
)


@dataclasses.dataclass(frozen=True, eq=False)
class ProgressionRecords:
    """The records of an endpoint that ends at progression or death."""

    table: Table
    paramcd: str  # as the user gave it
    events: list[object] | None  # the descriptions that mean progression, if the user has listed them
    subset_keyword: str = "subset"  # the option that chooses among a patient's records

    @classmethod
    def of(cls, adtte: Table, paramcd: str, events: object) -> "ProgressionRecords":
        """Return the ADTTE's records with this PARAMCD."""
        table = adam.one_parameter(adtte, paramcd, "progression_paramcd")
        if not table.first_present(_DESCRIPTION):
            cause = f"There is no column {_DESCRIPTION!r}, to tell progression from death in the {paramcd} records."
            raise eq.DataError(Message(cause, Sentence("Add it, or name a column with {option.progression_time}.")))
        return cls(table, paramcd, None if events is None else one_or_many(events))

    def in_subset(self, endpoint: Table, subset: dict[str, object]) -> tuple["ProgressionRecords", dict[str, object]]:
        """Return the records in the subset, and the conditions that are left for the rows of the `endpoint`.

        A value that only one of the two holds, such as a PARQUAL that names a reader of scans, applies to that alone.
        """
        kept = np.ones(len(self.table), bool)
        left = dict(subset)
        for name, given in subset.items():
            if not self.table.first_present(name):
                continue
            values = one_or_many(given)
            matches = np.array([has_value(self.table, name, value) for value in values], bool)
            if not matches.any():
                continue
            kept &= matches.any(axis=0)
            pairs = zip(values, matches, strict=True)
            left[name] = [value for value, rows in pairs if not rows.any() or has_value(endpoint, name, value).any()]
            if not left[name]:
                del left[name]
        return dataclasses.replace(self, table=self.table.subset(kept)), left

    def of_patients(self, patients: Table) -> "ProgressionRecords":
        """Return one record for each of these patients, in their order."""
        id = patients.id
        if not id:
            cause = f"The {self.paramcd} records cannot be matched to the patients without their ids."
            raise eq.DataError(Message(cause, Sentence("Name that column with {option.id}.")))
        wanted = adam.identifiers(patients, id, unique=False)
        table = self.table.subset(adam.identifiers(self.table, id, unique=False).isin(wanted)).identified_by(id)
        ids = adam.identifiers(table, id, unique=False)
        if ids.has_duplicates:
            remedy: tuple[str, ...] = ("Give each patient one.",)
            if differing := adam.qualifiers(table, ids):
                remedy = (
                    f"Those rows differ in {differing}.",
                    Sentence("Choose among them with {}.", Keyword(self.subset_keyword)),
                )
            table.refuse(id, ids.duplicated(keep=False), f"repeats a patient's {self.paramcd} record", remedy)
        position = ids.get_indexer(wanted)
        remedy = ("Add their records.", Sentence("Or leave those patients out with {option.subset}."))
        patients.refuse(id, position < 0, f"has patients without a {self.paramcd} record", remedy)
        return dataclasses.replace(self, table=table.subset(position))

    def shares_aval_with(self, patients: Table) -> bool:
        """Return whether AVAL has the same unit and the same start here as in the patients' own records."""
        if not self.table.first_present("AVAL"):
            return False
        stated = [stated_unit(table, "AVAL") for table in (self.table, patients)]
        units = {one.unit if one else None for one in stated}
        start = adam.date_or_datetime(self.table, "STARTDT")
        return len(units) == 1 and (not start or np.array_equal(self.table.keys(start), patients.keys(start)))

    def time_column(self, patients: Table, time: str) -> str:
        """Name the column whose times can stand beside the patients' end of follow-up, which is in `time`."""
        if fold(time) == "aval" and self.shares_aval_with(patients):
            return time
        if dated := adam.date_or_datetime(self.table, "ADT"):
            return dated
        if fold(time) == "ady":
            return time
        raise eq.DataError(
            Message(
                f"The {self.paramcd} records have no ADT, and no AVAL with the unit and the start of the end of "
                f"follow-up, {patients.find(time)!r}.",
                Sentence("Add their dates, or name a column with {option.progression_time}."),
            )
        )

    def times(self, column: str, reader: TrialTimeReader, event: str, options: TrialOptions) -> Floats:
        """Return each record's time of progression from `column`, with infinity for a death or a censored record."""
        progressed = self._progressed(self.is_event(event, options))
        return self.times_of(progressed, column, reader, f"of a progression in the {self.paramcd} records")

    def times_of(self, rows: Flags, column: str, reader: TrialTimeReader, in_words: str) -> Floats:
        """Return the marked records' times from `column`, with infinity for the others."""
        table = self.table.emptied(column, ~rows)
        times = reader.read(column, table)
        if fold(column) == "aval":
            times = times + reader.aval_delay
            if reader.origin and rows.any():
                span = reader.since_origin("ADT", table) - reader.aval_delay
                warn_if_not_the_span(table.subset(rows), column, reader.origin, span[rows], None)
        table.refuse(column, rows & ~np.isfinite(times), f"{in_words} is missing", "Fill it in.")
        table.refuse(column, times <= 0, f"{in_words} is not after the start of follow-up", "Correct it.")
        return np.where(rows, times, np.inf)

    def refuse_late(self, column: str, late: Flags) -> None:
        """Refuse the marked records, whose progression comes after the end of follow-up."""
        fault = f"of a progression in the {self.paramcd} records is after the end of follow-up"
        self.table.refuse(column, late, fault, "Correct it or the end of follow-up, and use records of one data cut.")

    def is_event(self, event: str, options: TrialOptions) -> Flags:
        """Mark the records that are not censored: by CNSR, or else as the endpoint's own column `event` says it."""
        if self.table.first_present("CNSR"):
            return read_events(self.table, "CNSR", allow_none=True)
        return read_events(self.table, event, options.event_value, bool(options.censored), allow_none=True)

    def _progressed(self, is_event: Flags) -> Flags:
        """Mark the events that are a progression."""
        table = self.table
        fault = f"is missing for an event of {self.paramcd}"
        table.refuse(_DESCRIPTION, is_event & table.missing(_DESCRIPTION), fault, "Say whether it is a progression.")
        progression = table.convert(_DESCRIPTION, lambda text: _speaks_of(_PROGRESSION, text)) == 1
        death = table.convert(_DESCRIPTION, lambda text: _speaks_of(_DEATH, text)) == 1
        if self.events is not None:
            return self._as_listed(self.events, is_event, is_plain_death=death & ~progression)
        remedy = Sentence(
            "Of {}, list all that mean progression with {option.progression_events}.", self._descriptions(is_event)
        )
        table.refuse(_DESCRIPTION, is_event & progression & death, "speaks of both progression and death", remedy)
        table.refuse(_DESCRIPTION, is_event & ~progression & ~death, "speaks of neither progression nor death", remedy)
        return is_event & progression

    def _as_listed(self, events: list[object], is_event: Flags, is_plain_death: Flags) -> Flags:
        """Mark the events that have one of the user's descriptions, and note those that are left in doubt."""
        progressed = np.zeros(len(self.table), bool)
        choose = f"Choose from {self._descriptions(is_event)}."
        if not events:
            raise eq.DataError(Message(Sentence("{option.progression_events} lists no description."), choose))
        for description in events:
            rows = is_event & self.table.equals(_DESCRIPTION, description)
            if not rows.any():
                cause = Sentence(
                    "No event of {} is described as {!r}, which {option.progression_events} names.",
                    self.paramcd,
                    description,
                )
                raise eq.DataError(Message(cause, choose))
            progressed |= rows
        others = is_event & ~progressed & ~is_plain_death
        if others.any():
            found = f"{others.sum()} events of {self.paramcd} were not taken as progression: "
            warn(f"{found}{self._descriptions(others)}.", DataWarning, subject="progression_events", severity="note")
        return progressed

    def _descriptions(self, rows: Flags) -> str:
        return listed(map(repr, self.table.subset(rows).texts(_DESCRIPTION)), most=20)


class WithProgression(NamedTuple):
    """What `Trial.read` gives to `Trial` in place of a frame, where the file has the records of progression too."""

    endpoint: Table
    records: ProgressionRecords


def _speaks_of(pattern: str, description: str) -> bool:
    """Return whether a description has any of these words, and does not deny it."""
    words = fold(description).replace("_", " ")
    return bool(re.search(pattern, _DENIED.sub(" ", words)))
