"""The Python code of one analysis, pinned to the values that its variables had when the analysis began."""

import contextlib
import uuid
from collections.abc import Callable
from typing import Any

import jax

from .._errors import DataError, PrecisionWarning, warn
from .._types import PyTree
from . import marks, programs
from .fingerprint import fingerprint
from .programs import Program
from .sample import Sample
from .tracing import Request, Traced, digest


class Code:
    """Runs `function(*static, *arrays)` for any of the engine's functions, compiled in float64.

    A fingerprint of the code and its variables finds a program without tracing. Code that has none is traced
    once for each analysis, and known by what that shows.
    """

    def __init__(self, static: tuple[Any, ...], sample: Sample) -> None:
        self._static, self._place = static, sample.place
        self._source = (static, sample.data.skeleton)
        self._fingerprint = fingerprint(self._source)
        self._identity = self._fingerprint.digest
        self._first: tuple[Request, str | None] | None = None

    def runner(
        self, function: Callable[..., PyTree], *arrays: PyTree, options: tuple[Any, ...] = (), calls: int = 1
    ) -> "Runner":
        """The program for arrays like these. `options` follow the static arguments; `calls` are expected."""
        request = Request.of(function, (*self._static, *options), self._place, arrays)
        described = fingerprint((function, options, _structure(arrays)))
        foreign = bool(self._fingerprint.user_functions or described.user_functions)

        def trace() -> tuple[Traced, bool]:
            self.require_unchanged()
            before = fingerprint((self._source, options)).digest
            traced = request.trace((before or uuid.uuid4().hex) if foreign else None)
            # A function that changes its own variables may give another program next time.
            return traced, before is None or before == fingerprint((self._source, options)).digest

        if self._identity and described.digest:
            key = digest(self._identity, described.digest, request.circumstances)
            program = programs.known(key, self._place, trace)
        else:
            program = programs.of_content(trace()[0], self._place, uuid.uuid4().hex)
        if self._first is None:
            self._first = request, program.facts.content
            self._identity = self._identity or program.key
            _warn_if_single_precision(program)
        return Runner(program, lambda: trace()[0], calls)

    def run(self, function: Callable[..., PyTree], *arrays: PyTree, options: tuple[Any, ...] = ()) -> PyTree:
        """Run a program once, and fetch its results."""
        return jax.device_get(self.runner(function, *arrays, options=options)(*arrays))

    def changed(self) -> bool:
        """Whether the code would now compute something else than when it was first run."""
        if self._first is None or self._first[1] is None:
            return False
        now = fingerprint(self._source).digest
        if now and now == self._fingerprint.digest:
            return False
        request, content = self._first
        return request.trace(now or uuid.uuid4().hex).facts.content != content

    def require_unchanged(self) -> None:
        if self.changed():
            raise _Changed(
                "The equation reads something from outside, such as a variable or a random number, that has changed "
                "since this fit began, so the result would mix two equations. Solve it again, or pass that value in "
                "the data."
            )


class _Changed(DataError):
    pass


class Runner:
    """A program, with the way to trace it again when it has earned the full compile."""

    def __init__(self, program: Program, trace: Callable[[], Traced], calls: int) -> None:
        self.program = program
        self._trace: Callable[[], Traced] | None = trace
        program.prepare(calls, trace)

    def __call__(self, *arrays: PyTree) -> PyTree:
        return self.program.run(arrays, self._trace_if_unchanged)

    def _trace_if_unchanged(self) -> Traced | None:
        with contextlib.suppress(_Changed):
            traced = self._trace() if self._trace else None
            if traced and traced.facts.content == self.program.facts.content:
                return traced
        self._trace = None  # the quick code goes on serving this fit
        return None


def following_variables(source: object) -> contextlib.AbstractContextManager[None]:
    """A context for running a user's function outside any program, in which JAX recalls no outdated trace."""
    found = fingerprint(source)
    if found.user_functions <= 1:
        return contextlib.nullcontext()  # JAX can remember only the helpers that a function hands to it
    return marks.state_of_variables(found.digest or uuid.uuid4().hex)


def _structure(arrays: PyTree) -> Any:
    """The arguments' structure, without that of the data, which is part of the code."""
    return jax.tree.structure(arrays, is_leaf=lambda node: hasattr(node, "skeleton"))


def _warn_if_single_precision(program: Program) -> None:
    if program.facts.survey and program.facts.survey.single_precision:
        warn(
            "Part of the function computes in float32, which keeps only 7 digits. The usual causes are a JAX "
            "array made outside eqsolve's calls (make it with NumPy, or pass it in the data) and the mean of "
            "booleans (convert them with .astype(float)).",
            PrecisionWarning,
        )
