"""The models' warnings, and the wording that their messages share."""

import contextlib
import re
from collections.abc import Iterable, Iterator

import eqsolve as eq

from .offered import usable


class DataWarning(eq.EqsolveWarning):
    """The data were read or reduced in a way that you should know of."""


class ModelWarning(eq.EqsolveWarning):
    """A model met something that affects how its result should be read."""


class ExtrapolationWarning(eq.EqsolveWarning):
    """A result is asked for past the time that the data support."""

    severity = "serious"


class PositivityWarning(eq.EqsolveWarning):
    """A few patients carry very large inverse-probability weights."""


class Notice(str):
    """A warning as a result keeps it: its text, with `kind`, `subject`, `severity`, `cause` and `remedy`."""

    def __new__(cls, warning: eq.EqsolveWarning) -> "Notice":
        return super().__new__(cls, str(warning))

    def __init__(self, warning: eq.EqsolveWarning) -> None:
        self.kind, self.subject, self.severity = type(warning), warning.subject, warning.severity
        self.cause, self.remedy = warning.cause, warning.remedy


def listed(items: Iterable[object], most: int = 5) -> str:
    """The first few items, cut short if they are long, and how many more there are."""
    items = list(items)
    words = [text if len(text) <= 60 else text[:57] + "..." for text in map(str, items[:most])]
    return ", ".join(words) + (f" and {len(items) - most} more" if len(items) > most else "")


def option(keyword: str, of: str | None = None) -> str:
    """A keyword with its flag, for messages that users of Python and of the command both see.

    `of` names the function that takes it, where the message can come from another.
    """
    in_python = f"{of}({keyword}=...)" if of else f"{keyword}="
    return f"{in_python} (--{keyword.replace('_', '-')})"


def choose(name: str, value: object, options: Iterable[object]) -> None:
    """Refuse an option's value unless it is one of `options`."""
    if value not in (options := list(options)):
        raise eq.DataError(f"{value!r} is not a known {name}. Choose from {listed(map(repr, options), 20)}.")


def warn(
    cause: str,
    category: type[eq.EqsolveWarning] = ModelWarning,
    *,
    subject: str,
    remedy: str = "",
    severity: str | None = None,
) -> None:
    eq.warn(cause, category, subject=subject, remedy=usable(remedy), severity=severity)


@contextlib.contextmanager
def collected(texts: list[str], show: bool = True) -> Iterator[None]:
    """Add eqsolve's warnings to `texts`, as notices. They are also given as usual, unless `show` is off."""
    caught: list[eq.EqsolveWarning] = []
    try:
        with eq.collect_warnings(caught):
            yield
    finally:
        for text, warning in {str(one): one for one in caught}.items():
            if text not in texts:
                texts.append(Notice(warning))
            if show:
                eq.warn(warning)


def printable(text: str) -> str:
    """Text without the control characters by which a file could command a terminal."""
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", "\ufffd", text)
