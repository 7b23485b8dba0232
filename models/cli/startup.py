"""Settings for the command's own process. The library changes none."""

import contextlib
import gc
from collections.abc import Iterator


@contextlib.contextmanager
def short_run() -> Iterator[None]:
    """Collect garbage rarely: importing and tracing make many objects, and little garbage."""
    thresholds = gc.get_threshold()
    gc.set_threshold(1_000_000)
    try:
        yield
    finally:
        gc.set_threshold(*thresholds)
