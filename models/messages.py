"""The models' errors and warnings as data: a cause, and remedies of which each reader sees those that it can follow."""

import contextlib
import functools
import inspect
import numbers
import re
from collections.abc import Callable, Iterable, Iterator
from typing import Any, ParamSpec, Self, TypeAlias, TypeVar

import eqsolve as eq

from .sentences import InPython, Keyword, Reader, Sentence, Wordable, caller

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
# One remedy, or several. Each that names an option is a `Sentence` of its own.
Advice: TypeAlias = str | tuple["Advice", ...]


class DataWarning(eq.EqsolveWarning):
    """The data were read or reduced in a way that you should know of."""


class ModelWarning(eq.EqsolveWarning):
    """A model met something that affects how its result should be read."""


class ExtrapolationWarning(eq.EqsolveWarning):
    """A result is asked for past the time that the data support."""

    severity = "serious"


class PositivityWarning(eq.EqsolveWarning):
    """A few patients carry very large inverse-probability weights."""


class Message(Wordable):
    """A cause and its remedies. An error of ours takes one as its text.

    A warning as a result keeps it has the other attributes too, which are those of `eq.EqsolveWarning`.
    """

    kind: type[eq.EqsolveWarning] | None = None
    subject = ""
    severity = "caution"

    def __new__(cls, cause: str, *advice: Advice) -> Self:
        return cls.of_parts((cause, *_remedies(advice)))

    @staticmethod
    def put_together(parts: tuple[Any, ...], reader: Reader) -> str:
        cause, *remedies = parts
        usable = [one for one in remedies if not isinstance(one, Wordable) or one.suits(reader)]
        return " ".join(map(reader.words, [cause, *usable]))

    def suits(self, reader: Reader) -> bool:
        return True  # it leaves out its own remedies

    @property
    def cause(self) -> str:
        return str(self.parts[0])

    @property
    def remedy(self) -> str:
        return self.removeprefix(self.cause).lstrip()

    @property
    def code(self) -> tuple[str, str]:
        """The same for two messages that differ only in their figures."""
        return self.subject, self.worded(_WithoutFigures())


class _WithoutFigures(Reader):
    def time(self, value: float) -> str:
        return ""

    def duration(self, value: float) -> str:
        return ""

    def figures(self, text: str) -> str:
        return ""


def _remedies(advice: Advice) -> list[str]:
    if isinstance(advice, str):
        return [advice] if advice else []
    return [remedy for one in advice for remedy in _remedies(one)]


def message_of(error: eq.EqsolveError) -> Message:
    """The engine's remedies are for Python, and for a function that passes on the argument which they change."""
    text = error.args[0] if error.args else ""
    if isinstance(text, Wordable):
        return text if isinstance(text, Message) else Message(text)
    remedies = []
    for argument, advice in error.remedies.items():
        keyword = "effect" if argument == "equation" else argument  # the only equation that a user writes here
        remedies.append(InPython.needing(keyword, advice))
    return Message(error.cause, *remedies)


@contextlib.contextmanager
def worded_for(keywords: Iterable[str] | None) -> Iterator[None]:
    """A context whose messages offer these options alone, or with None all. The outermost one is the user's call."""
    token = caller.set(caller.get() or Reader(None if keywords is None else frozenset(keywords)))
    try:
        yield
    except eq.EqsolveError as error:
        error.args, error.remedies = (message_of(error),), {}
        raise
    finally:
        caller.reset(token)


def own_options(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Have a public function's messages offer its own options alone."""
    keywords = list(inspect.signature(function).parameters)

    @functools.wraps(function)
    def called(*arguments: Arguments.args, **given: Arguments.kwargs) -> Result:
        with worded_for(keywords):
            return function(*arguments, **given)

    return called


def listed(items: Iterable[object], most: int = 5) -> str:
    """The first few items, cut short if they are long, and how many more there are."""
    items = list(items)
    words = [text if len(text) <= 60 else text[:57] + "..." for text in map(str, items[:most])]
    return ", ".join(words) + (f" and {len(items) - most} more" if len(items) > most else "")


def choose(name: str, value: object, options: Iterable[object]) -> None:
    """Refuse an option's value unless it is one of `options`."""
    if value not in (options := list(options)):
        raise eq.DataError(f"{value!r} is not a known {name}. Choose from {listed(map(repr, options), 20)}.")


def is_switch(value: Any) -> bool:
    """Return whether a value says on or off. Text does not, since "False" would count as true."""
    plain = value.item() if getattr(value, "shape", None) == () else value
    return isinstance(plain, numbers.Real) and plain in (0, 1)


def require_switches(**values: Any) -> None:
    """Refuse a value that is neither true nor false, for keywords that are off by default."""
    for keyword, value in values.items():
        if value is not None and not is_switch(value):
            raise eq.DataError(Sentence("{} must be True or False, not {!r}.", Keyword(keyword), value))


def warn(
    cause: str,
    category: type[eq.EqsolveWarning] = ModelWarning,
    *,
    subject: str,
    remedy: Advice = "",
    severity: str | None = None,
) -> None:
    message = Message(cause, remedy)
    warning = category(message)
    warning.subject, warning.remedy, warning.severity = subject, message.remedy, severity or category.severity
    eq.warn(warning)


def _kept(warning: eq.EqsolveWarning) -> Message:
    text = warning.args[0]
    message = text if isinstance(text, Message) else Message(warning.cause, warning.remedy)
    message.kind, message.subject, message.severity = type(warning), warning.subject, warning.severity
    return message


@contextlib.contextmanager
def collected(texts: list[str], show: bool = True) -> Iterator[None]:
    """Add eqsolve's warnings to `texts`, as messages. They are also given as usual, unless `show` is off."""
    caught: list[eq.EqsolveWarning] = []
    try:
        with eq.collect_warnings(caught):
            yield
    finally:
        for text, warning in {str(one): one for one in caught}.items():
            if text not in texts:
                texts.append(_kept(warning))
            if show:
                eq.warn(warning)


def printable(text: str) -> str:
    """Text without the control characters by which a file could command a terminal, and those that UTF-8 lacks."""
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f\ud800-\udfff]", "\ufffd", text)
