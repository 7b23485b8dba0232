"""Find the columns that could have a role which the user has not named. They are only ever suggested."""

import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import eqsolve as eq

from ..files.cells import fold
from ..files.column import Column
from ..files.numbers import parse_number
from ..files.table import Table
from ..messages import Message, listed
from ..sentences import Keyword, Sentence
from .trial_options import ID_NAMES

_ROWS_LOOKED_AT = 2000
_MOST_SUGGESTIONS = 5
# A column of labels has gaps in less than this share of its rows.
_FEW_GAPS = 0.1
# A column of follow-up times has more distinct values than this, or than half its rows.
_FEW_VALUES = 10
# ADaM's sequence numbers, and its dates of dosing and of periods.
_HAS_ANOTHER_MEANING = re.compile(r"(src|a)seq|(trt|tr\d\d|ap\d\d)[se]dtm?")


def _has_levels(most: int) -> Callable[[Column], bool]:
    return lambda column: 2 <= len(column.distinct.texts) <= most and column.missing.mean() < _FEW_GAPS


def _holds_times(column: Column) -> bool:
    """Return whether a column holds dates, durations, or numbers that are neither negative nor just 0 and 1."""
    if column.kind == "date" or column.cells.dtype.kind == "m":
        return True
    numbers = column.convert(lambda text: parse_number(text.replace(",", "."), "."))[~column.missing_or_na]
    return bool(len(numbers) and np.all(numbers >= 0) and not np.isin(numbers, [0, 1]).all())


def _holds_every_time(column: Column) -> bool:
    return not column.missing_or_na.any() and _holds_times(column)


def _holds_many_times(column: Column) -> bool:
    return len(column.distinct.texts) > min(_FEW_VALUES, len(column.cells) / 2) and _holds_every_time(column)


def _holds_some_times(column: Column) -> bool:
    return bool(column.missing_or_na.any()) and _holds_times(column)


def _holds_every_date(column: Column) -> bool:
    return column.kind == "date" and not column.missing_or_na.any()


class _ColumnRole(NamedTuple):
    """How to recognise the column for one of a trial's options."""

    meaning: str  # its words in a message
    usual_names: str  # a pattern that they hold
    is_possible: Callable[[Column], bool]  # enough for a column with such a name
    is_typical: Callable[[Column], bool]  # enough for a column with any name


_ROLES = {
    "arm": _ColumnRole(
        meaning="the randomised arm",
        usual_names="arm|trt|treat|group|rand|bras|alloc|^rx$|^z$",
        is_possible=_has_levels(most=6),
        is_typical=_has_levels(most=2),
    ),
    "time": _ColumnRole(
        meaning="the end of follow-up",
        usual_names="time|^os|^pfs|surv|day|month|yrs|year|^fu|follow|dur|stop|end|adt",
        is_possible=_holds_every_time,
        is_typical=_holds_many_times,
    ),
    "event": _ColumnRole(
        meaning="the event",
        usual_names="event|stat|death|dead|died|dth|cens|prog|fail",
        is_possible=_has_levels(most=3),
        is_typical=_has_levels(most=2),
    ),
    "switch_time": _ColumnRole(
        meaning="the switch",
        usual_names="switch|cross|xo|shift|^d?co$|^(tr|ap)02sdtm?$",
        is_possible=_holds_times,
        is_typical=_holds_some_times,
    ),
    "progression_time": _ColumnRole(
        meaning="progression",
        usual_names="prog|pd|relaps|recur",
        is_possible=_holds_times,
        is_typical=_holds_some_times,
    ),
    "censor_time": _ColumnRole(
        meaning="the cut-off",
        usual_names="cut|cens|admin|dco",
        is_possible=_holds_every_time,
        is_typical=lambda _: False,
    ),
    "origin": _ColumnRole(
        meaning="randomisation",
        usual_names="rand|start|origin|entry",
        is_possible=_holds_every_date,
        is_typical=_holds_every_date,
    ),
}


def likely_columns(table: Table, role: str, taken: frozenset[str] = frozenset()) -> str:
    """Return a sentence that lists the likely columns, those with a telling name first; or nothing if none fits."""
    wanted = _ROLES[role]
    sample = table.subset(np.arange(min(len(table), _ROWS_LOOKED_AT)))
    by_name = []
    by_cells = []
    for name in sample.readable():
        if name in taken or fold(name) in ID_NAMES:
            continue
        if re.search(wanted.usual_names, fold(name)) and wanted.is_possible(sample.column(name)):
            by_name.append(name)
        elif not _HAS_ANOTHER_MEANING.fullmatch(fold(name)) and wanted.is_typical(sample.column(name)):
            by_cells.append(name)
    shown = [repr(name) for name in (by_name + by_cells)[:_MOST_SUGGESTIONS]]
    return f"Likely columns for {wanted.meaning}: {listed(shown)}." if shown else ""


def require_defaults(table: Table, defaults: dict[str, str], taken: frozenset[str]) -> None:
    """Refuse, all at once, the roles that the user left to a default column which the table lacks."""
    absent = {role: name for role, name in defaults.items() if not table.first_present(name)}
    if not absent:
        return
    taken |= {table.find(name) for name in defaults.values() if table.first_present(name)}
    sentences = [f"There is no column {' or '.join(map(repr, absent.values()))}."]
    sentences += [table.did_you_mean(name, cutoff=0.7) for name in absent.values()]
    for role in absent:
        sentences.append(Sentence("Name {} with {}.", _ROLES[role].meaning, Keyword(role)))
        sentences.append(likely_columns(table, role, taken))
    if absent.get("arm") == "TRT01P":
        sentences.append(Sentence("If the arm is in the ADSL, join that with {Trial.read.adsl}."))
    sentences.append(f"The columns are {listed(map(repr, table.frame.columns), 30)}.")
    raise eq.DataError(Message(*sentences))
