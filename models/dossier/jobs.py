"""The jobs that fill a dossier: one that keeps its own result, and one whose failure is only a warning."""

from collections.abc import Callable
from typing import Generic, TypeVar

import eqsolve as eq

from ..messages import message_of, warn
from ..sentences import Sentence

T = TypeVar("T")


class Job(Generic[T]):
    """A job for `eq.concurrently` that keeps its `result`, so that unlike jobs can run together and be read by name."""

    result: T

    def __init__(self, compute: Callable[[], T]) -> None:
        self._compute = compute

    def __call__(self) -> None:
        self.result = self._compute()


def or_none(name: str, compute: Callable[[], T]) -> T | None:
    """Compute a part of the summary. If that fails, warn that the summary lacks `name`, and return None."""
    try:
        return compute()
    except eq.EqsolveError as error:
        warn(Sentence("The summary has no {}: {}", name, message_of(error)), subject="summary")
        return None
