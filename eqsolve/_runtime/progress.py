"""Progress bars, and a log of what the caller is waiting for. The command shows that log, and the library does not."""

import contextlib
import contextvars
import logging
import sys
from collections.abc import Iterable, Iterator, Sequence
from typing import TypeVar

T = TypeVar("T")
# Whether the present work is one item of a bar. It then shows none of its own, since two would garble each other.
_under_a_bar = contextvars.ContextVar("under a bar", default=False)
_log = logging.getLogger("eqsolve.progress")


def progress(items: Sequence[T], description: str) -> Iterable[T]:
    """Iterate over `items` with a progress bar on standard error, if that is a terminal."""
    log_stage(description, has_bar=True)
    return with_bar(items, description)


def with_bar(items: Sequence[T], description: str) -> Iterable[T]:
    """Return the items, under a bar if one can be shown."""
    if _under_a_bar.get() or not _on_a_terminal():
        return items
    from rich.console import Console
    from rich.progress import track

    return track(items, description=description, console=Console(stderr=True), transient=True)


@contextlib.contextmanager
def under_a_bar() -> Iterator[None]:
    """Mark the work in this context as one item of a bar, so that it shows and logs no stages of its own."""
    token = _under_a_bar.set(True)
    try:
        yield
    finally:
        _under_a_bar.reset(token)


def log_stage(description: str, *, has_bar: bool) -> None:
    """Log the start of a stage, unless it is part of another or its bar will be seen."""
    if not _under_a_bar.get() and not (has_bar and _on_a_terminal()):
        _log.debug(f"{description}...")


def log_compiling(*, is_kept: bool) -> None:
    """Log the start of a compilation. Both wordings have one template, by which a listener knows a repeat."""
    _log.debug("Compiling%s...", " (later runs are quicker)" if is_kept else "")


def _on_a_terminal() -> bool:
    try:
        return sys.stderr.isatty()
    except (AttributeError, ValueError):  # there is none, or it is closed
        return False
