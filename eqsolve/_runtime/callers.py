"""What a caller has set, for the threads and processes that work on its behalf."""

import contextlib
import os
from collections.abc import Iterator
from typing import NamedTuple

from . import marks, settings, store


class Caller(NamedTuple):
    """A thread's settings: JAX's, the memory budget, and whether the compile cache is in use."""

    of_jax: settings.Settings
    megabytes: float | None
    is_wide: bool | None
    uses_cache: bool
    process: int

    @classmethod
    def now(cls) -> "Caller":
        return cls(
            of_jax=settings.current(),
            megabytes=marks.budget_megabytes.value,
            is_wide=marks.wide_steps.value,
            uses_cache=store.in_use(),
            process=os.getpid(),
        )

    @contextlib.contextmanager
    def followed(self) -> Iterator[None]:
        """A context with these settings."""
        if self.process != os.getpid():
            settings.adopt_those_of_the_process(self.of_jax)
        with (
            settings.under(self.of_jax),
            marks.budget_megabytes(self.megabytes),
            marks.wide_steps(self.is_wide),
            store.compile_cache(self.uses_cache),
        ):
            yield
