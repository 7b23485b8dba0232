"""An option's value as text: read from a flag or a plan's key, and written back as a flag.

`_SPELLINGS` has one entry for each kind of option, with both directions side by side, so that they stay inverses.
"""

import contextlib
import csv
import datetime
import io
import os
import re
from collections.abc import Callable
from typing import NamedTuple

import eqsolve as eq

from ..messages import listed
from ..sentences import Keyword, Sentence
from ..shell import shell_command, shell_words
from .declared import OPTIONS
from .given import PlainOptions
from .option import Kind, Option, Value

# A column does not end in <, > or !, so that a comparison such as AGE>=65 is not read as a column "AGE>".
_COLUMN_AND_VALUE = re.compile(r"(?P<column>[^=]*[^=<>!])=(?P<value>.*)")
# A written command goes on in a new line where a flag would take it past this width.
_COMMAND_WIDTH = 89
_LARGEST_WHOLE_NUMBER = 2**63  # TOML's own limit, which tomllib does not enforce


def from_flag(option: Option, typed: Value) -> Value:
    """Return the plain value of what was typed after an option's flag."""
    return _SPELLINGS[option.kind].from_flag(option, typed)


def from_plan(option: Option, value: Value) -> Value | None:
    """Return the plain value of a plan's key, as its flag would give it; or None if it has the wrong type."""
    return _SPELLINGS[option.kind].from_plan(option, value)


def flag_words(keyword: str, value: Value) -> list[str]:
    """Return the flag with its value, as often as it must be given, quoted for the system's shell."""
    return [shell_words(words) for words in _arguments(keyword, value)]


def command_line(name: str, flags: dict[str, Value]) -> str:
    """Return the command `name` with these flags in their declared order, written for the system's shell."""
    lines = [["eqsolve", name]]
    for keyword in OPTIONS:
        if keyword not in flags:
            continue
        for words in _arguments(keyword, flags[keyword]):
            if len(shell_words(lines[-1] + words)) > _COMMAND_WIDTH and words[0].startswith("--"):
                lines.append([])
            lines[-1] += words
    return shell_command(lines)


def file_argument(path: str | os.PathLike[str]) -> str:
    """Write the trial's path so that it is not taken for a flag."""
    text = os.fspath(path)
    return f"./{text}" if text.startswith("-") else text


def _arguments(keyword: str, value: Value) -> list[list[str]]:
    """Return the command's arguments for each time that the flag must be given."""
    option = OPTIONS[keyword]
    if option.kind is Kind.SWITCH:
        return [[f"--{option.key}" if value else f"--no-{option.key}"]]
    if keyword == "file":  # the command's one argument without a flag
        return [[file_argument(value)]]
    return [[f"--{option.key}", text] for text in _SPELLINGS[option.kind].to_flag(value)]


def code_flags(options: PlainOptions) -> list[str]:
    """Return the flags of the options that run the user's code, and so cannot stand in a plan."""
    flags = []
    for keyword, value in options.values.items():
        if OPTIONS[keyword].runs_code(value):
            flags += flag_words(keyword, value)
    return flags


def as_text(value: object) -> str:
    """Write a value so that it reads back exactly, and a whole number without its ".0"."""
    return repr(float(value)).removesuffix(".0") if isinstance(value, float) else str(value)


# Reading what was typed after a flag.


def _as_typed(option: Option, typed: Value) -> Value:
    return typed


def _number_from_flag(option: Option, typed: Value) -> Value:
    """Read the number of an option that also takes a word, and so comes as text. Leave other text to its check."""
    if option.word:
        with contextlib.suppress(ValueError):
            return float(typed)
    return typed


def _names_from_flag(option: Option, text: str) -> list[str]:
    """Split a list at its commas. A name that holds one goes in double quotes."""
    try:
        rows = list(csv.reader(text.splitlines(), skipinitialspace=True))
    except csv.Error as error:
        raise eq.DataError(f"{listed([text])!r} is not a list of names: {error}. Put commas between them.") from None
    return [name.strip() for row in rows for name in row if name.strip()]


def _numbers_from_flag(option: Option, text: str) -> list[float]:
    try:
        return [float(one) for one in text.split(",")]
    except ValueError:
        template = "{} takes numbers with commas between them, such as 300,600, not {!r}."
        raise eq.DataError(Sentence(template, Keyword(option.keyword), text)) from None


def _subset_from_flag(option: Option, terms: list[str]) -> dict[str, list[str]]:
    """Read terms such as ITTFL=Y,SITEID=1,2. The values of one column are alternatives."""
    subset: dict[str, list[str]] = {}
    for term in terms:
        values = None  # those of the column that was named last
        for part in _names_from_flag(option, term) or [""]:
            if found := _COLUMN_AND_VALUE.fullmatch(part):
                values = subset.setdefault(found["column"].strip(), [])
                part = found["value"].strip()
            if values is None:
                raise eq.DataError(
                    Sentence("{option.subset} takes a column and the values to keep, such as ITTFL=Y, not {!r}.", term)
                )
            values.append(part)
    return subset


# Reading a plan's key. Each returns None for a value of the wrong type.


def _text_from_plan(option: Option, value: Value) -> str | None:
    return value if isinstance(value, str) else None


def _switch_from_plan(option: Option, value: Value) -> bool | None:
    return value if isinstance(value, bool) else None


def _label_from_plan(option: Option, value: Value) -> str | None:
    return f"{value:%Y-%m-%d}" if isinstance(value, datetime.date) else _label(value)


def _number_from_plan(option: Option, value: Value) -> float | str | None:
    if _is_number(value):
        return float(value)
    return option.word if value == option.word else None


def _count_from_plan(option: Option, value: Value) -> int | None:
    return value if isinstance(value, int) and _is_number(value) else None


def _names_from_plan(option: Option, value: Value) -> list[str] | None:
    if isinstance(value, str):
        return _names_from_flag(option, value)
    return value if isinstance(value, list) and _are_text(value) else None


def _cells_from_plan(option: Option, value: Value) -> list[str] | None:
    return _names_from_flag(option, value) if isinstance(value, str) else _labels(value)


def _numbers_from_plan(option: Option, value: Value) -> list[float] | None:
    if isinstance(value, str):
        return _numbers_from_flag(option, value)
    numbers = _as_list(value)
    return [float(one) for one in numbers] if numbers and all(map(_is_number, numbers)) else None


def _subset_from_plan(option: Option, value: Value) -> dict[str, Value] | None:
    if isinstance(value, dict):
        kept = {column: _labels(values) for column, values in value.items()}
        return kept if all(kept.values()) else None
    terms = _as_list(value)
    return _subset_from_flag(option, terms) if _are_text(terms) else None


def _is_number(value: Value) -> bool:
    return isinstance(value, float) or (type(value) is int and abs(value) < _LARGEST_WHOLE_NUMBER)  # not a bool


def _are_text(values: list[Value]) -> bool:
    return all(isinstance(one, str) for one in values)


def _as_list(value: Value) -> list[Value]:
    return value if isinstance(value, list) else [value]


def _label(value: Value) -> str | None:
    """Return text or a number as text, and None for anything else."""
    return as_text(value) if isinstance(value, str) or _is_number(value) else None


def _labels(value: Value) -> list[str] | None:
    """Return one label or a list of them as a list, and None if any is no label."""
    cells = _as_list(value)
    return None if any(_label(one) is None for one in cells) else [as_text(one) for one in cells]


# Writing what follows a flag.


def _plain_to_flag(value: Value) -> list[str]:
    """Write one value, or a list with commas."""
    if not isinstance(value, list):
        return [as_text(value)]
    line = io.StringIO()
    csv.writer(line, lineterminator="").writerow(map(as_text, value))
    return [line.getvalue()]


def _subset_to_flag(subset: dict[str, list[str]]) -> list[str]:
    """Write a flag for each column."""
    texts = []
    for column, kept in subset.items():
        texts += _plain_to_flag([f"{column}={one}" for one in kept])
    return texts


class _Spelling(NamedTuple):
    """How one kind of option is read and written.

    Attributes:
        from_plan: Reads a key's TOML value. A list may also be spelt as for its flag.
        from_flag: Reads what the parser of the command hands over, which is text unless it knows the type.
        to_flag: Writes the text after the flag, once for each time that the flag is given.
    """

    from_plan: Callable[[Option, Value], Value | None]
    from_flag: Callable[[Option, Value], Value] = _as_typed
    to_flag: Callable[[Value], list[str]] = _plain_to_flag


_SPELLINGS = {
    Kind.TEXT: _Spelling(_text_from_plan),
    Kind.PATH: _Spelling(_text_from_plan),
    Kind.LABEL: _Spelling(_label_from_plan),
    Kind.SWITCH: _Spelling(_switch_from_plan),
    Kind.COUNT: _Spelling(_count_from_plan),
    Kind.NUMBER: _Spelling(_number_from_plan, _number_from_flag),
    Kind.NAMES: _Spelling(_names_from_plan, _names_from_flag),
    Kind.CELLS: _Spelling(_cells_from_plan, _names_from_flag),
    Kind.NUMBERS: _Spelling(_numbers_from_plan, _numbers_from_flag),
    Kind.SUBSET: _Spelling(_subset_from_plan, _subset_from_flag, _subset_to_flag),
}
