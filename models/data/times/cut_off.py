"""Read one date or number as everybody's data cut-off."""

import dataclasses
import datetime
import numbers

import pandas as pd

import eqsolve as eq

from ...arrays import Flags, Floats
from ...files.adam import is_adam
from ...files.column import Column, Declared
from ...files.dates import looks_like_date
from ...files.numbers import parse_number
from ...files.table import Table
from ...messages import DataWarning, Message, warn
from ...sentences import Sentence
from ..column_suggestions import likely_columns
from ..trial_options import TrialOptions

# The last contact is often somewhat before the cut-off, so follow-up for this share of the time counts as reaching it.
_NEARLY = 0.9


def cut_off_as_text(given: object) -> str | None:
    """Return the `censor_time` option as text, as a flag would give it."""
    if given is None or isinstance(given, str):
        return given
    if isinstance(given, numbers.Real) and not isinstance(given, bool):
        return f"{float(given):.15g}"
    if isinstance(given, datetime.date) and not pd.isna(given):
        return f"{given:%Y-%m-%d}"
    raise eq.DataError(Sentence("{option.censor_time} takes a column's name, one date or one number, not {!r}.", given))


def common_cut_off(text: str) -> str | float | None:
    """Return the date or the number that the text is, or None if it is neither."""
    return text if looks_like_date(text) else parse_number(text, ".")


def with_common_cut_off(table: Table, options: TrialOptions) -> tuple[Table, TrialOptions]:
    """Turn a cut-off that is a date or a number, and no column's name, into a column that is read like any other.

    With any other cut-off, the very same table and options come back.
    """
    text = options.censor_time
    if not text or table.first_present(text):
        return table, options
    cell = common_cut_off(text)
    if cell is None:
        return table, options
    if isinstance(cell, str) and not (options.origin or is_adam(table)):
        cause = Sentence("{option.censor_time} is a date, so each patient's cut-off needs the date of randomisation.")
        raise eq.DataError(
            Message(cause, Sentence("Name that column with {option.origin}."), likely_columns(table, "origin"))
        )
    name = f"cut-off {text}"
    column = Column(pd.Series([cell] * len(table)), Declared())
    return table.with_column(name, column), dataclasses.replace(options, censor_time=name)


def warn_if_few_reach_it(cut_off: Floats, end: Floats, event: Flags) -> None:
    """Warn if most of the censored patients end well before a common cut-off."""
    censored = ~event
    early = censored & (end < _NEARLY * cut_off)
    if early.sum() > censored.sum() / 2:
        warn(
            Sentence(
                "{} of the {} censored patients end well before the cut-off that {option.censor_time} gives for all. "
                "They count as dropouts, and recensoring takes them to have been followed until then.",
                early.sum(),
                censored.sum(),
            ),
            DataWarning,
            subject="censor_time",
            remedy="Check the cut-off. If patients entered over time, give it as a date, or as a column.",
        )
