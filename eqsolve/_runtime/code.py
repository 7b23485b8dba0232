"""The Python code of one analysis, pinned to the values that its variables had when the analysis began.

This is the way in to compiled code. A call passes through these in turn:

1. `Code` takes the `fingerprint` of the analysis's functions, and hands out a `Runner` for each function and shape.
2. The runner finds its `Program` by that fingerprint: in memory, else on disk, else by tracing.
3. The program is compiled in the `Tier` that its calls repay, and runs.
"""

import contextlib
import functools
import operator
import types
import uuid
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef

from .._errors import DataError, PrecisionWarning, warn
from .._types import AnyArray, PyTree
from . import jax_settings, marks, programs
from .blockwise import BYTES_PER_MEGABYTE, budget_on, each
from .concurrency import current_lockstep
from .device_memory import explaining_memory
from .fingerprint import Fingerprint, fingerprint
from .internals import Flow
from .packing import Packed
from .programs import Program
from .sample import Sample
from .tiers import repeats
from .tracing import Facts, Request, Traced, digest, following

_MOST_CELLS_IN_STEP = 1e9  # a call with more fills an accelerator by itself
_STACKED_SHARE = 0.25  # of the memory budget, for the stacked copies of the arrays of calls that are made as one
_BYTES_OF_A_NUMBER = 8


class Code:
    """Runs `function(*static, *arrays)` for any of the engine's functions, compiled in float64.

    A fingerprint of the code and its variables finds a program without tracing. Code that has none is traced
    once for each analysis, and known by what that shows.

    Attributes:
        identity: A digest that equal code shares. Without a fingerprint it is None until the first program is found.
        has_user_functions: Whether any of the code comes from outside the libraries.
        reads_outside: Whether the compiled code itself reads the user's objects, as by a callback.
    """

    def __init__(self, static: tuple[object, ...], sample: Sample) -> None:
        self._static = static
        self._place = sample.place
        self._source = (static, sample.data.skeleton)  # the data's constants may be functions too
        self._fingerprint = fingerprint(self._source)
        self.identity = self._fingerprint.digest
        self.has_user_functions = self._fingerprint.user_functions > 0
        self.reads_outside = False
        self._name = uuid.uuid4().hex  # it owns its traces by this name
        # The first program's request and content, against which a change in the variables is judged.
        self._first: tuple[Request, str | None] | None = None

    def runner(
        self, function: Callable[..., PyTree], *arrays: PyTree, options: tuple[object, ...] = (), calls: int = 1
    ) -> "Runner":
        """Return a runner for arrays like these, compiled for the number of `calls` that are expected.

        `options` are further compile-time arguments, which follow the static ones.
        """
        request = Request.of(function, (*self._static, *options), self._place, arrays)
        runner = Runner(self, request, options, arrays)
        runner.prepare(calls * repeats())
        return runner

    def run(self, function: Callable[..., PyTree], *arrays: PyTree, options: tuple[object, ...] = ()) -> PyTree:
        """Run a program once."""
        return self.runner(function, *arrays, options=options)(*arrays)

    def read(self, function: Callable[..., PyTree], *arrays: PyTree) -> Flow | None:
        """Return the steps of `function`, which is traced and not compiled."""
        return Request.of(function, self._static, self._place, arrays).read(fingerprint(self._source), self._name)

    def find(self, request: Request, options: tuple[object, ...], structure: PyTreeDef) -> Program:
        """Return the program for a request: by its fingerprint if it has one, and otherwise by what it traces to."""
        call = fingerprint((request.function, options, structure))
        if self.identity and call.digest:
            key = digest(self.identity, call.digest, request.circumstances)
            program = programs.by_fingerprint(key, request, lambda: self.trace(request, options), self._intact_test())
        else:
            traced, _ = self.trace(request, options)
            program = programs.by_content(traced, request, otherwise=uuid.uuid4().hex)
        if self._first is None:
            self._note_first(request, program)
        return program

    def _note_first(self, request: Request, program: Program) -> None:
        """Keep what the first program shows of the code, and give its warnings."""
        facts = program.facts
        self._first = request, facts.content
        self.reads_outside = bool(facts.content and facts.survey) and not facts.self_contained
        self.identity = self.identity or program.key
        _warn_if_single_precision(program)
        if program.uses_differences:
            note_differences()

    def _intact_test(self) -> Callable[[], bool]:
        """Return a test of whether the variables still have their values. It does not keep this object alive."""
        source = self._source
        before = self._fingerprint
        return lambda: fingerprint(source) == before

    def trace(self, request: Request, options: tuple[object, ...]) -> tuple[Traced, bool]:
        """Trace a request, and say whether that left the variables alone. If not, the next trace may differ."""
        self.require_unchanged()
        before = fingerprint((self._source, options))
        traced = request.trace(before, self._name)
        return traced, before.digest is None or before == fingerprint((self._source, options))

    def changed(self) -> bool:
        """Say whether the code would now compute something else than when it was first run."""
        if self._first is None:
            return False
        request, content = self._first
        if content is None:
            return False
        now = fingerprint(self._source)
        if now.digest and now.digest == self._fingerprint.digest:
            return False
        # A variable may have changed without changing the computation, which only a new trace can tell.
        return request.trace(now, self._name).facts.content != content

    def require_unchanged(self) -> None:
        """Refuse to go on if the code would now compute something else."""
        if self.changed():
            raise _Changed(programs.CHANGED)


class _Changed(DataError):
    """A variable that the code reads has changed since the analysis began."""


class Runner:
    """Calls one program. It holds no compiled code, and looks that up at each call, so a result can keep it."""

    def __init__(self, code: Code, request: Request, options: tuple[object, ...], arrays: PyTree) -> None:
        self._code = code
        self._request = request
        self._options = options
        # This leaves out the data's own structure, which is part of the code.
        self._structure = jax.tree.structure(arrays, is_leaf=lambda node: isinstance(node, Packed))
        self._found: tuple[str, Facts] | None = None  # the program's key and facts
        self._outdated = False  # whether a new trace has been seen to give another program

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_found": None}  # another process may have other devices

    @property
    def program(self) -> Program:
        if self._found is None:
            program = self._code.find(self._request, self._options, self._structure)
            self._found = program.key, program.facts
        key, facts = self._found
        return programs.by_key(key, facts, self._request.place)

    def prepare(self, calls: int) -> None:
        """Compile the program in the tier that so many further calls repay."""
        self.program.prepare(calls, self._trace_if_unchanged)

    def __call__(self, *arrays: PyTree) -> PyTree:
        """Run the program and return its results on the host. Jobs in step make a small call together."""
        program = self.program
        lockstep = current_lockstep.get()
        is_small = program.facts.survey is not None and program.facts.survey.cells <= _MOST_CELLS_IN_STEP
        if lockstep is not None and is_small and program.facts.self_contained:
            size = min(lockstep.capacity, self._most_in_step(arrays))
            if size > 1:
                return lockstep.call((program.key, self._structure), functools.partial(self._run_all, size), arrays)
        return program.run(arrays, self._trace_if_unchanged)

    @property
    def _megabytes(self) -> float:
        return budget_on(self._request.place.platform)

    def _most_in_step(self, arrays: PyTree) -> int:
        """Return how many calls' arrays fit the share of the budget that their stacked copies get."""
        size = sum(getattr(leaf, "nbytes", _BYTES_OF_A_NUMBER) for leaf in jax.tree.leaves(arrays))
        return int(_STACKED_SHARE * self._megabytes * BYTES_PER_MEGABYTE // max(size, 1))

    def _run_all(self, size: int, calls: list[PyTree]) -> list[PyTree]:
        """Make the calls, `size` at a time, within what their stacked copies leave of the budget."""
        results = []
        with marks.budget_megabytes((1 - _STACKED_SHARE) * self._megabytes):
            for first in range(0, len(calls), size):
                results += self._run_as_one(size, calls[first : first + size])
        return results

    def _run_as_one(self, size: int, calls: list[PyTree]) -> list[PyTree]:
        """Make up to `size` calls in one. The last is repeated to fill that size, so that one program always serves."""
        request = self._request
        filled = calls + [calls[-1]] * (size - len(calls))
        device = request.place.local_device
        with jax_settings.on_device(device), jax.transfer_guard("allow"), explaining_memory(device):
            leaves = [_stacked(alike) for alike in zip(*map(jax.tree.leaves, filled), strict=True)]
        arrays = jax.tree.unflatten(request.structure, leaves)
        function = functools.partial(_for_each_call, request.function, len(request.static))
        token = current_lockstep.set(None)  # the joint call must not itself wait for the other jobs
        try:
            results = self._code.run(function, *arrays, options=self._options)
        finally:
            current_lockstep.reset(token)
        return [jax.tree.map(operator.itemgetter((k, ...)), results) for k in range(len(calls))]

    def _trace_if_unchanged(self) -> Traced | None:
        """Trace again, for another tier. Once the variables have changed, return None: the old code must serve."""
        if self._outdated and self.program.executables:
            return None
        with contextlib.suppress(_Changed):
            traced, _ = self._code.trace(self._request, self._options)
            if traced.facts.content == self.program.facts.content:
                return traced
        self._outdated = True
        return None


def _stacked(arrays: tuple[AnyArray, ...]) -> AnyArray:
    """Stack arrays where they lie: on the device, or on the host."""
    return jnp.stack(arrays) if isinstance(arrays[0], jax.Array) else np.stack(arrays)


def _for_each_call(function: Callable[..., PyTree], static_count: int, *arguments: PyTree) -> PyTree:
    """Apply `function` to each row of its stacked arrays, which follow its static arguments."""
    static = arguments[:static_count]
    return each(lambda arrays: function(*static, *arrays), arguments[static_count:])


def following_variables(source: object, found: Fingerprint) -> contextlib.AbstractContextManager[None]:
    """Return a context for running a user's function outside any program, in which JAX recalls no outdated trace."""
    # JAX can remember only what is handed to it. Another state would make it compile each of its own steps again.
    stands_alone = isinstance(source, types.FunctionType) and found.callables == 1
    return contextlib.nullcontext() if stands_alone else following(found)


def note_differences() -> None:
    """Tell the user that central differences stand in for a derivative."""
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
