"""Progress bars."""

import contextvars
import sys
from collections.abc import Iterable, Sequence
from typing import TypeVar

T = TypeVar("T")
under_a_bar = contextvars.ContextVar("under a bar", default=False)  # two at once would garble each other


def progress(items: Sequence[T], description: str) -> Iterable[T]:
    """Iterate over `items` with a progress bar on standard error, if that is a terminal."""
    if under_a_bar.get() or not (sys.stderr and sys.stderr.isatty()):
        return items
    from rich.console import Console
    from rich.progress import track

    return track(items, description=description, console=Console(stderr=True), transient=True)
