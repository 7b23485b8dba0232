"""Settings for the command's own process. The library changes none."""

import contextlib
import gc
import os
import signal
import socket
import threading
import time
from collections.abc import Iterator

_SECONDS_TO_TIDY_UP = 0.5
_INTERRUPTED = 130  # the shells' status after Ctrl-C
_SHOW_CURSOR = b"\x1b[?25h\n"
_OBJECTS_PER_COLLECTION = 1_000_000
# An idle thread of OpenBLAS spins for 2 to this power cycles. By default that is a tenth of a second after every call.
_SPIN = "18"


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
    with listener:
        while signals := listener.recv(64):
            if signal.SIGINT in signals:
                time.sleep(_SECONDS_TO_TIDY_UP)
                if os.isatty(2):
                    os.write(2, _SHOW_CURSOR)  # a progress bar may have hidden it
                os._exit(_INTERRUPTED)
