"""The models' errors and warnings, kept as data.

A `Message` is a cause and its remedies. Python, the command and the report each word it for themselves, and leave out
the remedies that their reader cannot follow. `sentences.py` holds the sentences of which a message is made.
"""

import contextlib
import functools
import inspect
import numbers
import re
import sys
from collections.abc import Callable, Iterable, Iterator
from typing import Any, ParamSpec, Self, TypeAlias, TypeVar

import eqsolve as eq

from .sentences import InPython, Keyword, Reader, Sentence, Wordable, caller

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
# One remedy, or several. Each that names an option is a `Sentence` of its own.
Advice: TypeAlias = str | tuple["Advice", ...]
_LONGEST_ITEM = 60  # characters, for an item of a list in a message
SPELL_OUT = "eqsolve"  # the engine's handler of encoding errors, which writes ψ as psi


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

    Attributes:
        kind: The class of the warning. This and the next two are set only where a result keeps a warning.
        subject: What the warning is about, as in `eq.EqsolveWarning`.
        severity: How much the warning matters, as in `eq.EqsolveWarning`.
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
        return True  # A message leaves out for itself the remedies that do not suit.

    def after(self, words: str) -> "Message":
        """Return the same warning with these words in front."""
        other = Message(words, self)
        other.kind = self.kind
        other.subject = self.subject
        other.severity = self.severity
        return other

    @property
    def cause(self) -> str:
        return str(self.parts[0])

    @property
    def remedy(self) -> str:
        return self.removeprefix(self.cause).lstrip()

    @property
    def code(self) -> tuple[str, str]:
        """What identifies the message: it is the same for two that differ only in their figures."""
        return self.subject, self.worded(_WithoutFigures())


class _WithoutFigures(Reader):
    """A reader for whom every number is left out."""

    def time(self, value: float) -> str:
        return ""

    def duration(self, value: float) -> str:
        return ""

    def figures(self, text: str) -> str:
        return ""


def _remedies(advice: Advice) -> list[str]:
    """Flatten advice to a list, without the empty remedies."""
    if isinstance(advice, str):
        return [advice] if advice else []
    return [remedy for one in advice for remedy in _remedies(one)]


def message_of(error: eq.EqsolveError) -> Message:
    """Return an error's text as a `Message`.

    The engine's remedies name its own arguments. They are therefore offered only in Python, and only by a function that
    passes that argument on.
    """
    text = error.args[0] if error.args else ""
    if isinstance(text, Wordable):
        return text if isinstance(text, Message) else Message(text)
    remedies = []
    for argument, advice in error.remedies.items():
        # An effect is the only equation that a user of the models writes.
        keyword = "effect" if argument == "equation" else argument
        remedies.append(InPython.needing(keyword, advice))
    return Message(error.cause, *remedies)


@contextlib.contextmanager
def worded_for(keywords: Iterable[str] | None) -> Iterator[None]:
    """Let the messages of a block offer these options alone, or all options if `keywords` is None.

    Where such blocks are nested the outermost one counts, since that is the user's call.
    """
    reader = caller.get() or Reader(None if keywords is None else frozenset(keywords))
    token = caller.set(reader)
    try:
        yield
    except eq.EqsolveError as error:
        error.args = (message_of(error),)
        error.remedies = {}  # The message now holds them.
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
    """List the first few items, cut short if they are long, and say how many more there are."""
    items = list(items)
    shown = ", ".join(_shortened(str(item)) for item in items[:most])
    return f"{shown} and {len(items) - most} more" if len(items) > most else shown


def _shortened(text: str) -> str:
    return text if len(text) <= _LONGEST_ITEM else text[: _LONGEST_ITEM - len("...")] + "..."


def require_choice(name: str, value: object, options: Iterable[object]) -> None:
    """Refuse an option's value unless it is one of `options`."""
    options = list(options)
    if value not in options:
        raise eq.DataError(f"{value!r} is not a known {name}. Choose from {listed(map(repr, options), most=20)}.")


def is_switch(value: Any) -> bool:
    """Return whether a value says on or off. Text does not, since "False" would count as true."""
    plain = value.item() if getattr(value, "shape", None) == () else value
    return isinstance(plain, numbers.Real) and plain in (0, 1)


def require_switches(**values: object) -> None:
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
    """Give a warning whose text is a `Message`."""
    message = Message(cause, remedy)
    warning = category(message)
    warning.subject = subject
    warning.remedy = message.remedy
    warning.severity = severity or category.severity
    eq.warn(warning)


def _kept(warning: eq.EqsolveWarning) -> Message:
    """Return a warning in the form in which a result keeps it."""
    text = warning.args[0]
    message = text if isinstance(text, Message) else Message(warning.cause, warning.remedy)
    message.kind = type(warning)
    message.subject = warning.subject
    message.severity = warning.severity
    return message


@contextlib.contextmanager
def collected(texts: list[str], show: bool = True) -> Iterator[None]:
    """Add eqsolve's warnings to `texts`, as messages. They are also given as usual, unless `show` is off."""
    caught: list[eq.EqsolveWarning] = []
    try:
        with eq.collect_warnings(caught):
            yield
    finally:
        distinct = {str(warning): warning for warning in caught}
        for text, warning in distinct.items():
            if text not in texts:
                texts.append(_kept(warning))
            if show:
                eq.warn(warning)


def printed(text: str) -> str:
    """Return the text as standard output can take it."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.encode(encoding, SPELL_OUT).decode(encoding)


def printable(text: str) -> str:
    """Replace the control characters by which a file could command a terminal, and those that UTF-8 lacks."""
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f\ud800-\udfff]", "\ufffd", text)


def for_xml(text: str) -> str:
    """Replace the characters that XML does not allow."""
    return re.sub("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]", "\ufffd", text)
