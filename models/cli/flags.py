"""From the text of a flag to its option's plain value. A plan may spell a list in the same way."""

import contextlib
import csv
import re
from typing import Any

import eqsolve as eq

from ..messages import listed
from ..sentences import Keyword, Sentence
from ..switching.option import Kind, Option

_COLUMN_AND_VALUE = re.compile(r"(?P<column>[^=]*[^=<>!])=(?P<value>.*)")


def from_flag(option: Option, typed: Any) -> Any:
    match option.kind:
        case Kind.NAMES | Kind.CELLS:
            return _names(typed)
        case Kind.NUMBERS:
            return _numbers(option, typed)
        case Kind.NUMBER if option.word:
            with contextlib.suppress(ValueError):  # the option checks any other text
                return float(typed)
        case Kind.SUBSET:
            return _subset(typed)
    return typed


def _names(text: str) -> list[str]:
    """A list with commas. A name that holds one goes in double quotes."""
    try:
        rows = list(csv.reader(text.splitlines(), skipinitialspace=True))
    except csv.Error as error:
        raise eq.DataError(f"{listed([text])!r} is not a list of names: {error}. Put commas between them.") from None
    return [name.strip() for row in rows for name in row if name.strip()]


def _numbers(option: Option, text: str) -> list[float]:
    try:
        return [float(one) for one in text.split(",")]
    except ValueError:
        template = "{} takes numbers with commas between them, such as 300,600, not {!r}."
        raise eq.DataError(Sentence(template, Keyword(option.keyword), text)) from None


def _subset(terms: list[str]) -> dict[str, list[str]]:
    """Terms such as ITTFL=Y,SITEID=1,2. The values of one column are alternatives."""
    subset: dict[str, list[str]] = {}
    for term in terms:
        values = None
        for part in _names(term) or [""]:
            if found := _COLUMN_AND_VALUE.fullmatch(part):
                values, part = subset.setdefault(found["column"].strip(), []), found["value"].strip()
            if values is None:
                raise eq.DataError(
                    Sentence("{option.subset} takes a column and the values to keep, such as ITTFL=Y, not {!r}.", term)
                )
            values.append(part)
    return subset
