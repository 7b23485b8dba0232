"""The command's own process: its tuning, Ctrl-C, and what it says on standard error.

The library changes none of this. Nothing here imports JAX or NumPy, so that --help is quick.
"""

import contextlib
import gc
import logging
import os
import signal
import socket
import sys
import threading
import time
from collections.abc import Iterator
from typing import TextIO

from ..messages import printable

_SECONDS_TO_TIDY_UP = 0.5
_INTERRUPTED = 130  # the shells' status after Ctrl-C
_STANDARD_ERROR = 2  # its file descriptor
_SHOW_CURSOR = b"\x1b[?25h\n"
_OBJECTS_PER_COLLECTION = 1_000_000
# An idle thread of OpenBLAS spins for 2 to this power cycles. By default that is a tenth of a second after every call.
_SPIN = "18"

stages = logging.getLogger("eqsolve.progress")  # the engine's stages are logged here too


def tune_for_a_short_run() -> None:
    """Spare the process some fixed costs. This must come before NumPy and JAX are imported."""
    gc.set_threshold(_OBJECTS_PER_COLLECTION)  # importing and tracing make many objects, and little garbage
    os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")  # source lines in compiled code slow its building
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", _SPIN)


@contextlib.contextmanager
def prompt_interrupt() -> Iterator[None]:
    """End the process soon after Ctrl-C.

    Python acts on a signal only between its own steps, and then waits for its threads. A compilation is one step, and
    can last many seconds. So a thread is told of the signal at once, and ends whatever is left after a short wait.
    """
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    listener, notifier = socket.socketpair()
    notifier.setblocking(False)
    earlier = signal.set_wakeup_fd(notifier.fileno())
    threading.Thread(target=_end_after_interrupt, args=(listener,), daemon=True).start()
    try:
        yield
    finally:
        signal.set_wakeup_fd(earlier)
        notifier.close()


def _end_after_interrupt(listener: socket.socket) -> None:
    """Wait for Ctrl-C among the signals, whose numbers come as bytes, and then end the process."""
    with listener:
        while signals := listener.recv(64):
            if signal.SIGINT in signals:
                time.sleep(_SECONDS_TO_TIDY_UP)
                if os.isatty(_STANDARD_ERROR):
                    os.write(_STANDARD_ERROR, _SHOW_CURSOR)  # a progress bar may have hidden it
                os._exit(_INTERRUPTED)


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
