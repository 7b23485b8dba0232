"""The Python code of one analysis, pinned to the values that its variables had when the analysis began."""

import contextlib
import functools
import operator
import types
import uuid
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._errors import DataError, PrecisionWarning, warn
from .._types import PyTree
from . import marks, meeting, programs, settings
from .blocks import budget_on, each
from .data import Packed
from .fingerprint import Fingerprint, fingerprint
from .internals import Flow
from .memory import explaining_memory
from .programs import Program
from .sample import Sample
from .tiers import repeats
from .tracing import Facts, Request, Traced, digest, following

_MOST_CELLS_IN_STEP = 1e9  # a call with more fills an accelerator by itself
_STACKED_SHARE = 0.25  # of the memory budget


class Code:
    """Runs `function(*static, *arrays)` for any of the engine's functions, compiled in float64.

    A fingerprint of the code and its variables finds a program without tracing. Code that has none is traced
    once for each analysis, and known by what that shows.
    """

    def __init__(self, static: tuple[Any, ...], sample: Sample) -> None:
        self._static, self._place = static, sample.place
        self._source = (static, sample.data.skeleton)
        self._fingerprint = fingerprint(self._source)
        self.identity = self._fingerprint.digest
        self.has_user_functions = self._fingerprint.user_functions > 0
        self.reads_outside = False  # whether the compiled code itself reads the user's objects, as by a callback
        self._name = uuid.uuid4().hex
        self._first: tuple[Request, str | None] | None = None

    def runner(
        self, function: Callable[..., PyTree], *arrays: PyTree, options: tuple[Any, ...] = (), calls: int = 1
    ) -> "Runner":
        """The program for arrays like these. `options` follow the static arguments; `calls` are expected."""
        runner = Runner(self, Request.of(function, (*self._static, *options), self._place, arrays), options, arrays)
        runner.prepare(calls * repeats())
        return runner

    def find(self, request: Request, options: tuple[Any, ...], structure: Any) -> Program:
        described = fingerprint((request.function, options, structure))
        if self.identity and described.digest:
            key = digest(self.identity, described.digest, request.circumstances)
            program = programs.known(key, request, lambda: self.trace(request, options), self._intactness())
        else:
            program = programs.of_content(self.trace(request, options)[0], request, uuid.uuid4().hex)
        if self._first is None:
            self._first = request, program.facts.content
            self.reads_outside = (
                bool(program.facts.content and program.facts.survey) and not program.facts.self_contained
            )
            self.identity = self.identity or program.key
            _warn_if_single_precision(program)
            if program.uses_differences:
                note_differences()
        return program

    def _intactness(self) -> Callable[[], bool]:
        source, before = self._source, self._fingerprint
        return lambda: fingerprint(source) == before

    def trace(self, request: Request, options: tuple[Any, ...]) -> tuple[Traced, bool]:
        """Also says whether tracing left the variables alone: otherwise it may give another program next time."""
        self.require_unchanged()
        before = fingerprint((self._source, options))
        traced = request.trace(before, self._name)
        return traced, before.digest is None or before == fingerprint((self._source, options))

    def run(self, function: Callable[..., PyTree], *arrays: PyTree, options: tuple[Any, ...] = ()) -> PyTree:
        """Run a program once."""
        return self.runner(function, *arrays, options=options)(*arrays)

    def read(self, function: Callable[..., PyTree], *arrays: PyTree) -> Flow | None:
        """The steps of `function`, which is traced and not compiled."""
        return Request.of(function, self._static, self._place, arrays).read(fingerprint(self._source), self._name)

    def changed(self) -> bool:
        """Whether the code would now compute something else than when it was first run."""
        if self._first is None or self._first[1] is None:
            return False
        now = fingerprint(self._source)
        if now.digest and now.digest == self._fingerprint.digest:
            return False
        request, content = self._first
        return request.trace(now, self._name).facts.content != content

    def require_unchanged(self) -> None:
        if self.changed():
            raise _Changed(programs.CHANGED)


class _Changed(DataError):
    pass


class Runner:
    """The way to one program. It holds no compiled code, and looks that up at each call."""

    def __init__(self, code: Code, request: Request, options: tuple[Any, ...], arrays: PyTree) -> None:
        self._code, self._request, self._options = code, request, options
        # Without the data's own structure, which is part of the code.
        self._structure = jax.tree.structure(arrays, is_leaf=lambda node: isinstance(node, Packed))
        self._found: tuple[str, Facts] | None = None
        self._outdated = False

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_found": None}  # another process may have other devices

    @property
    def program(self) -> Program:
        if self._found is None:
            program = self._code.find(self._request, self._options, self._structure)
            self._found = program.key, program.facts
        return programs.by_key(*self._found, self._request.place)

    def prepare(self, calls: int) -> None:
        self.program.prepare(calls, self._trace_if_unchanged)

    def __call__(self, *arrays: PyTree) -> PyTree:
        program, others = self.program, meeting.current.get()
        is_small = program.facts.survey is not None and program.facts.survey.cells <= _MOST_CELLS_IN_STEP
        if others is None or not is_small or not program.facts.self_contained:
            return program.run(arrays, self._trace_if_unchanged)
        size = min(others.room, self._most_in_step(arrays))
        if size < 2:
            return program.run(arrays, self._trace_if_unchanged)
        return others.call((program.key, self._structure), functools.partial(self._run_all, size), arrays)

    @property
    def _budget(self) -> float:
        return budget_on(self._request.place.platform)

    def _most_in_step(self, arrays: PyTree) -> int:
        """How many calls' arrays fit the share of the budget that their stacked copies get."""
        size = sum(getattr(leaf, "nbytes", 8) for leaf in jax.tree.leaves(arrays))
        return int(_STACKED_SHARE * self._budget * 2**20 // max(size, 1))

    def _run_all(self, size: int, calls: list[PyTree]) -> list[PyTree]:
        with marks.budget_megabytes((1 - _STACKED_SHARE) * self._budget):
            batches = [self._run_as_one(size, calls[first : first + size]) for first in range(0, len(calls), size)]
        return [result for batch in batches for result in batch]

    def _run_as_one(self, size: int, calls: list[PyTree]) -> list[PyTree]:
        """In one program, which has room for `size` calls."""
        request, filled = self._request, [*calls, *calls[-1:] * (size - len(calls))]
        device = request.place.local_device
        with settings.on_device(device), jax.transfer_guard("allow"), explaining_memory(device):
            leaves = [_stacked(alike) for alike in zip(*map(jax.tree.leaves, filled), strict=True)]
        arrays = jax.tree.unflatten(request.structure, leaves)
        function = functools.partial(_for_each_call, request.function, len(request.static))
        token = meeting.current.set(None)
        try:
            results = self._code.run(function, *arrays, options=self._options)
        finally:
            meeting.current.reset(token)
        return [jax.tree.map(operator.itemgetter((k, ...)), results) for k in range(len(calls))]

    def _trace_if_unchanged(self) -> Traced | None:
        """For another tier. Once the variables have changed, the code that there is goes on serving this fit."""
        if self._outdated and self.program.executables:
            return None
        with contextlib.suppress(_Changed):
            traced = self._code.trace(self._request, self._options)[0]
            if traced.facts.content == self.program.facts.content:
                return traced
        self._outdated = True
        return None


def _stacked(arrays: tuple[Any, ...]) -> Any:
    return jnp.stack(arrays) if isinstance(arrays[0], jax.Array) else np.stack(arrays)


def _for_each_call(function: Callable[..., PyTree], statics: int, *arguments: Any) -> PyTree:
    return each(lambda arrays: function(*arguments[:statics], *arrays), arguments[statics:])


def following_variables(source: object, found: Fingerprint) -> contextlib.AbstractContextManager[None]:
    """A context for running a user's function outside any program, in which JAX recalls no outdated trace."""
    # JAX can remember only what is handed to it. Another state would make it compile each of its own steps again.
    stands_alone = isinstance(source, types.FunctionType) and found.callables == 1
    return contextlib.nullcontext() if stands_alone else following(found)


def note_differences() -> None:
    warn(
        "JAX has no derivative for a part of the function, so central differences stand in for it. They keep about 8 "
        "digits of a smooth function that is computed in full precision.",
        PrecisionWarning,
        subject="derivatives",
        severity="note",
    )


def _warn_if_single_precision(program: Program) -> None:
    if program.facts.survey and program.facts.survey.single_precision:
        warn(
            "Part of the function computes in float32, which keeps only 7 digits.",
            PrecisionWarning,
            subject="float32",
            remedy="The usual causes are a JAX array made outside eqsolve's calls (make it with NumPy, or pass it in "
            "the data) and the mean of booleans (convert them with .astype(float)).",
        )
