"""Read the event and the times of a table, each with its checks."""

import re

import numpy as np

import eqsolve as eq

from ..arrays import Flags, HostArray
from ..files.cells import fold
from ..files.table import Table
from ..messages import DataWarning, Message, listed, warn
from ..sentences import Sentence

_MARKS_CENSORING = re.compile("cens|cnsr|alive")


def event_column(table: Table, event: str | None, censored: str | None) -> str:
    """Return the column that says who had the event: the one that the user names, or else `event` or `CNSR`."""
    if event and censored:
        raise eq.DataError(Sentence("Give {option.event} or {option.censored}, not both."))
    return event or censored or table.first_present("event", "CNSR") or "event"


def read_events(
    table: Table, event: str, event_value: object = None, censored: bool = False, allow_none: bool = False
) -> Flags:
    """Mark the rows that end in the event. With `censored`, the column is 0 for an event, as ADaM's CNSR is."""
    table.require(event, "Say for every row whether it ends in the event.")
    name_it = Sentence("Name the value that marks an event with {option.event_value}.")
    if event_value is not None:
        events = table.equals(event, event_value)
        if not events.any():
            found = listed(map(repr, table.texts(event)))
            cause = f"Column {table.find(event)!r} has no events: it holds {found}, but no {event_value!r}."
            if not allow_none:
                raise eq.DataError(Message(cause, name_it))
            warn(cause, DataWarning, subject=table.find(event), remedy=Sentence("Check {option.event_value}."))
        if not table.column(event).is_numeric:
            # Reading the labels warns of a mistyped one, which would count as censoring.
            table.labels(event)
    elif censored or fold(event) == "cnsr":
        codes = table.maybe_numbers(event)
        if np.isnan(codes).any():
            codes = table.flags(event, name_it).astype(float)
        table.refuse(event, codes < 0, "is negative", "0 marks an event, and any positive value censoring.")
        events = codes == 0
    else:
        _refuse_censoring(table, event, name_it)
        events = table.flags(event, name_it)
    if not (events.any() or allow_none):
        raise eq.DataError(
            Message(f"Column {table.find(event)!r} has no events, so there is nothing to estimate.", name_it)
        )
    return events


def _refuse_censoring(table: Table, event: str, name_it: str) -> None:
    """Refuse a column whose name, or whose label for 1, speaks of censoring."""
    marked = table.column(event).shown(table.truths(event) == 1)
    if _MARKS_CENSORING.search(fold(event)) or any(_MARKS_CENSORING.match(fold(label)) for label in marked):
        raise eq.DataError(
            Message(
                f"Column {table.find(event)!r} may mark censoring, and not events.",
                name_it,
                Sentence("If 0 marks the event, you can also give the column as {option.censored}."),
            )
        )


def check_times(table: Table, name: str, times: HostArray, required: bool) -> HostArray:
    """Return the `times` of the column `name`, unless one is negative or, if they are `required`, is not finite."""
    if required:
        table.refuse(name, np.isnan(times), "is missing", "Fill in the time, or remove the row.")
        table.refuse(name, np.isinf(times), "is infinite", "Give the time at which follow-up ended.")
    table.refuse(name, times < 0, "is negative", "Times count from the start of follow-up; correct it.")
    return times
