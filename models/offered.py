"""Keeping advice to the options that the function or command at hand has.

The readers and the engine serve many callers, and so give each remedy in a sentence of its own. Those that name
an option which the user cannot reach are left out.
"""

import contextlib
import contextvars
import functools
import inspect
import re
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple, ParamSpec, TypeVar

import eqsolve as eq

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
_SENTENCE_END = re.compile(r"(?<=[.?]) (?=[A-Z])")
_QUOTED = re.compile(r"""(?<!\w)'[^']*'|(?<![\w=])"[^"]*\"""")
_KEYWORD = re.compile(r"(?P<call>\w\()?\b(?P<name>[a-z_]+)=(?P<flag>(\.\.\.\))? \(--)?")
_WITH_FLAG = re.compile(r"(?:[\w.]+\()?\b[a-z_]+=(?:\.\.\.\))? \((--[a-z-]+)\)")
# Attributes are listed, since a file's ending or Stata's missing value looks just like one.
_PYTHON_ONLY = re.compile(r"\b[a-z_]+=|\beq\.\w| \.(loc|reindex|trace)\b| \.\w+\(|\bmax_steps\b|\bPiecewise\(")


class Offer(NamedTuple):
    options: frozenset[str]
    command: bool

    def allows(self, sentence: str) -> bool:
        keywords = list(_KEYWORD.finditer(_QUOTED.sub("", sentence)))
        if self.command:
            return all(found["flag"] and found["name"] in self.options for found in keywords)
        return all(found["call"] or found["name"] in self.options for found in keywords)


_offer = contextvars.ContextVar[Offer | None]("offer", default=None)


def usable(advice: str) -> str:
    """The sentences that the user can act on."""
    offer = _offer.get()
    return advice if offer is None else _kept(advice, offer.allows)


def _kept(advice: str, allows: Callable[[str], bool]) -> str:
    return " ".join(filter(None, (_allowed_part(sentence, allows) for sentence in _SENTENCE_END.split(advice))))


def _allowed_part(sentence: str, allows: Callable[[str], bool]) -> str:
    """The sentence; or of "Do this, or do that", the first remedy if only the second is out of reach."""
    if allows(sentence):
        return sentence
    first = sentence.rpartition(", or ")[0]
    is_bare_condition = first.startswith(("If ", "For ", "Where ")) and "," not in first
    return _allowed_part(f"{first}.", allows) if first and not is_bare_condition else ""


def with_usable_advice(message: str) -> str:
    """A message's first sentence, which is the cause, and what is usable of the rest."""
    cause, *rest = _SENTENCE_END.split(message, maxsplit=1)
    return " ".join([cause, *map(usable, rest)]).rstrip()


def in_flags(message: str) -> str:
    """A message for the command or the report: flags in place of keywords, and no advice that needs Python."""
    # A warning knows where its remedy starts. What comes before may quote the data, and so is kept whole.
    cause = getattr(message, "cause", None) or _SENTENCE_END.split(message, maxsplit=1)[0]
    cause, advice = (_WITH_FLAG.sub(r"\1", part) for part in (cause, message.removeprefix(cause).strip()))
    kept = _kept(advice, lambda sentence: not _PYTHON_ONLY.search(_QUOTED.sub("", sentence)))
    return f"{cause} {kept}".rstrip()


@contextlib.contextmanager
def offering(options: Iterable[str], command: bool = False) -> Iterator[None]:
    """A context whose messages name these options alone. The outermost one counts, as the user called it."""
    token = _offer.set(_offer.get() or Offer(frozenset(options), command))
    try:
        yield
    except eq.EqsolveError as error:
        error.args = (with_usable_advice(str(error)),)
        raise
    finally:
        _offer.reset(token)


def own_options(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Have a public function's messages name its own options alone."""
    options = list(inspect.signature(function).parameters)

    @functools.wraps(function)
    def called(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        with offering(options):
            return function(*arguments, **keywords)

    return called
