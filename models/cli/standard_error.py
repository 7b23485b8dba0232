"""What the command says beside its results: its stages, the files that it wrote, and its errors."""

import contextlib
import logging
import os
import sys
from collections.abc import Iterator
from typing import TextIO

from ..messages import printable

stages = logging.getLogger("eqsolve.progress")  # the engine's stages are logged here too


def say(text: str) -> None:
    """Write a line to standard error. One that is closed or broken must not cost the user the results."""
    if sys.stderr is None or sys.stderr.closed:
        return
    try:
        print(printable(text), file=sys.stderr, flush=True)
    except OSError:
        discard(sys.stderr)


def discard(stream: TextIO) -> None:
    """Send a broken stream nowhere. Python would try it again on its way out, and fail."""
    with contextlib.suppress(OSError), open(os.devnull, "w") as nowhere:
        os.dup2(nowhere.fileno(), stream.fileno())


class _SayOnce(logging.Handler):
    """A handler that says the first record of each template."""

    def __init__(self) -> None:
        super().__init__()
        self._said: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        if record.msg not in self._said:
            self._said.add(record.msg)
            say(record.getMessage())


@contextlib.contextmanager
def saying_stages() -> Iterator[None]:
    """Within this context, each long stage gets a line when it first starts."""
    handler = _SayOnce()
    level = stages.level
    propagates = stages.propagate
    stages.addHandler(handler)
    stages.setLevel(logging.DEBUG)
    stages.propagate = False  # a user's learner may set up logging, which would repeat each line
    try:
        yield
    finally:
        stages.removeHandler(handler)
        stages.setLevel(level)
        stages.propagate = propagates
