"""Sentences that keep their options, times and figures as data, so that each reader can word them.

`Sentence("Give it with {option.encoding}.")` reads "Give it with encoding=." in Python, while the command names its
flag. A sentence is a `str`, in Python's wording, which also keeps the parts that it was made of.
"""

import contextvars
import dataclasses
import numbers
import string
from collections.abc import Iterator
from typing import Any, NamedTuple, Self, TypeAlias


class Keyword(NamedTuple):
    """An option that a sentence names. `owner` is the function that takes it, if that is not the one at hand."""

    name: str
    owner: str | None = None


class Time(NamedTuple):
    """A time since randomisation: "time 259", or with its unit "259 days"."""

    value: float


class Duration(NamedTuple):
    """A length of time: "12", or with its unit "12 days"."""

    value: float


class FigureText(str):
    """Numbers written as text. Two messages that differ only in these have the same `code`."""


Part: TypeAlias = str | Keyword | Time | Duration


@dataclasses.dataclass(frozen=True)
class Reader:
    """Someone who called a function of ours in Python. The command and the report have readers of their own.

    Attributes:
        keywords: The keywords of the function that was called. None stands for all.
        writes_python: Whether a remedy that needs Python is of any use to this reader.
    """

    keywords: frozenset[str] | None = None
    writes_python = True

    def can_give(self, keyword: Keyword) -> bool:
        """Return whether the reader has a way to set an option."""
        return keyword.owner is not None or self.keywords is None or keyword.name in self.keywords

    def option(self, keyword: Keyword) -> str:
        return f"{keyword.owner}({keyword.name}=...)" if keyword.owner else f"{keyword.name}="

    def time(self, value: float) -> str:
        return f"time {value:g}"

    def duration(self, value: float) -> str:
        return f"{value:.4g}"

    def figures(self, text: str) -> str:
        return text

    def words(self, text: str) -> str:
        """Return any text as this reader should see it."""
        return text.worded(self) if isinstance(text, Wordable) else text


# The reader for whom new text is worded. `messages.worded_for` sets it for the length of a call.
caller = contextvars.ContextVar[Reader | None]("caller", default=None)


class Wordable(str):
    """Text that can be worded anew. As a string it is worded for the Python function that was called.

    Attributes:
        parts: Its pieces in order, each of them text, a `Keyword`, a `Time` or a `Duration`.
    """

    parts: tuple[Any, ...]

    @classmethod
    def of_parts(cls, parts: tuple[Any, ...]) -> Self:
        made = str.__new__(cls, cls.put_together(parts, caller.get() or Reader()))
        made.parts = parts
        return made

    @staticmethod
    def put_together(parts: tuple[Any, ...], reader: Reader) -> str:
        return "".join(_in_words(part, reader) for part in parts)

    def worded(self, reader: Reader) -> str:
        return self.put_together(self.parts, reader)

    @property
    def keywords(self) -> list[Keyword]:
        """The options that the text names."""
        own = [part for part in self.parts if isinstance(part, Keyword)]
        nested = [part for part in self.parts if isinstance(part, Wordable)]
        return own + [keyword for part in nested for keyword in part.keywords]

    def suits(self, reader: Reader) -> bool:
        """Return whether the reader can act on the text, as a remedy."""
        return all(map(reader.can_give, self.keywords))

    def __reduce__(self) -> tuple[Any, ...]:
        # The subclasses' constructors would read the text as a template or a cause, so unpickling goes round them.
        return _restored, (type(self), str(self)), vars(self)


def _restored(kind: type[Wordable], text: str) -> Wordable:
    return str.__new__(kind, text)


class Sentence(Wordable):
    """A template as for `str.format`, whose fields `{}` take the values in turn.

    The field `{option.sheet}` names an option of the function at hand, and `{Trial.read.sheet}` one of another
    function. A template is never an f-string, since text from a file may hold braces.
    """

    def __new__(cls, template: str, *values: object) -> Self:
        return cls.of_parts(tuple(_parts(template, iter(values))))


class InPython(Sentence):
    """A remedy that only Python offers. With `needs`, only a function that has that keyword does."""

    needs: str | None = None

    @classmethod
    def needing(cls, keyword: str, advice: str) -> Self:
        """Return a remedy that is offered only by a function with this keyword."""
        remedy = cls("{}", advice)
        remedy.needs = keyword
        return remedy

    def suits(self, reader: Reader) -> bool:
        has_keyword = self.needs is None or reader.can_give(Keyword(self.needs))
        return reader.writes_python and has_keyword and super().suits(reader)


def _parts(template: str, values: Iterator[object]) -> Iterator[Part]:
    """Split a template into its text, the options that it names, and its values."""
    for text, field, specification, conversion in string.Formatter().parse(template):
        yield text
        # The field is a name for an option, empty for a value, and None after the last one.
        if field:
            owner, _, name = field.rpartition(".")
            yield Keyword(name, None if owner == "option" else owner)
        elif field is not None:
            value = next(values)
            yield repr(value) if conversion else _part(value, specification or "")


def _part(value: object, specification: str) -> Part:
    """Format a value, unless its wording is left to the reader."""
    if isinstance(value, Keyword | Time | Duration | FigureText | Wordable):
        return value
    text = format(value, specification)
    return FigureText(text) if isinstance(value, numbers.Number) else text


def _in_words(part: Part, reader: Reader) -> str:
    match part:
        case Keyword():
            return reader.option(part)
        case Time(value):
            return reader.time(value)
        case Duration(value):
            return reader.duration(value)
        case FigureText():
            return reader.figures(part)
    return reader.words(part)


def joined(texts: list[str], separator: str = " ") -> Sentence:
    """Join texts like `str.join`, but so that each can still be worded anew."""
    return Sentence(separator.join(["{}"] * len(texts)), *texts)
