"""The columns that could play a part which the user has not named. They are only ever suggested."""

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

_SAMPLE, _MOST = 2000, 5
# ADaM's sequence numbers, and its dates of dosing and of periods.
_HAS_ANOTHER_MEANING = re.compile(r"(src|a)seq|(trt|tr\d\d|ap\d\d)[se]dtm?")


def _has_levels(most: int) -> Callable[[Column], bool]:
    return lambda column: 2 <= len(column.distinct.texts) <= most and column.missing.mean() < 0.1


def _holds_times(column: Column) -> bool:
    if column.kind == "date" or column.cells.dtype.kind == "m":
        return True
    numbers = column.convert(lambda text: parse_number(text.replace(",", "."), "."))[~column.void]
    return bool(len(numbers) and np.all(numbers >= 0) and not np.isin(numbers, [0, 1]).all())


def _holds_every_time(column: Column) -> bool:
    return not column.void.any() and _holds_times(column)


def _holds_many_times(column: Column) -> bool:
    return len(column.distinct.texts) > min(10, len(column.cells) / 2) and _holds_every_time(column)


def _holds_some_times(column: Column) -> bool:
    return bool(column.void.any()) and _holds_times(column)


def _holds_every_date(column: Column) -> bool:
    return column.kind == "date" and not column.void.any()


class Part(NamedTuple):
    meaning: str
    name: str  # a pattern that its usual names hold
    possible: Callable[[Column], bool]
    typical: Callable[[Column], bool]  # enough without such a name


_PARTS = {
    "arm": Part("the randomised arm", "arm|trt|treat|group|rand|bras|alloc|^rx$|^z$", _has_levels(6), _has_levels(2)),
    "time": Part(
        "the end of follow-up",
        "time|^os|^pfs|surv|day|month|yrs|year|^fu|follow|dur|stop|end|adt",
        _holds_every_time,
        _holds_many_times,
    ),
    "event": Part("the event", "event|stat|death|dead|died|dth|cens|prog|fail", _has_levels(3), _has_levels(2)),
    "switch_time": Part("the switch", "switch|cross|xo|shift|^d?co$|^(tr|ap)02sdtm?$", _holds_times, _holds_some_times),
    "progression_time": Part("progression", "prog|pd|relaps|recur", _holds_times, _holds_some_times),
    "censor_time": Part("the cut-off", "cut|cens|admin|dco", _holds_every_time, lambda _: False),
    "origin": Part("randomisation", "rand|start|origin|entry", _holds_every_date, _holds_every_date),
}


def likely_columns(table: Table, part: str, taken: frozenset[str] = frozenset()) -> str:
    """A sentence that lists them, those with a telling name first; empty if there are none."""
    wanted, sample = _PARTS[part], table.subset(np.arange(min(len(table), _SAMPLE)))
    free = [name for name in sample.readable() if name not in taken and fold(name) not in ID_NAMES]
    named = [name for name in free if re.search(wanted.name, fold(name)) and wanted.possible(sample.column(name))]
    passed_over = {*named, *(name for name in free if _HAS_ANOTHER_MEANING.fullmatch(fold(name)))}
    unnamed = [name for name in free if name not in passed_over]
    others = [name for name in unnamed if wanted.typical(sample.column(name))]
    shown = [repr(name) for name in [*named, *others][:_MOST]]
    return f"Likely columns for {wanted.meaning}: {listed(shown)}." if shown else ""


def require_defaults(table: Table, defaults: dict[str, str], taken: frozenset[str]) -> None:
    """Refuse, all at once, the parts that the user left to a default column which the table lacks."""
    absent = {part: name for part, name in defaults.items() if not table.first_present(name)}
    if not absent:
        return
    taken |= {table.find(name) for name in defaults.values() if table.first_present(name)}
    sentences = [f"There is no column {' or '.join(map(repr, absent.values()))}."]
    sentences += [table.did_you_mean(name, cutoff=0.7) for name in absent.values()]
    for part in absent:
        sentences += [
            Sentence("Name {} with {}.", _PARTS[part].meaning, Keyword(part)),
            likely_columns(table, part, taken),
        ]
    if absent.get("arm") == "TRT01P":
        sentences.append(Sentence("If the arm is in the ADSL, join that with {Trial.read.adsl}."))
    sentences.append(f"The columns are {listed(map(repr, table.frame.columns), 30)}.")
    raise eq.DataError(Message(*sentences))
