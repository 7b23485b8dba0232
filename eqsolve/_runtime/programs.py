"""Compiled programs: found in memory, else on disk, else built; and built again in full once that pays."""

import collections
import contextlib
import threading
import uuid
import weakref
from collections.abc import Callable, Sequence
from typing import TypeAlias

import jax
import numpy as np
from jax.stages import Compiled

from .._errors import DataError
from .._types import AnyArray, PyTree
from . import disk_cache, jax_settings, marks
from .collectives import unordered_pairs
from .concurrency import cores, stop_if_interrupted
from .device_memory import explaining_memory, share_of_the_budget
from .internals import compile_with, from_bytes, to_bytes
from .placement import Placement
from .progress import log_compiling
from .tiers import CallCounter, Tier, calls_that_repay, compiler_options, is_heavy, share_of_a_call, tier_for
from .tracing import Facts, Request, Traced, digest

CHANGED = (
    "Your function reads something from outside, such as a variable or a random number, that has changed since this "
    "fit began, so the result would mix two equations. Fit it again, or restore that value."
)
_MOST_PROGRAMS = 256
# Compiled code takes a memory map for every four or five steps. Linux allows a process 65,530, and then XLA crashes.
_MOST_STEPS = 150_000
_MOST_PARTS = 32  # into which XLA cuts a program for a CPU, to compile them side by side
_ROUNDED_UP = 1 + 1e-9  # so that rounding cannot leave a count just short of its tier

# The programs in memory, the one used longest ago first. A program may be here under several keys.
_programs: collections.OrderedDict[str, "Program"] = collections.OrderedDict()
# A lock for each key that is being looked up, so that two threads do not both trace one program.
_key_locks: "weakref.WeakValueDictionary[str, threading.RLock]" = weakref.WeakValueDictionary()
_registry_lock = threading.Lock()

# It traces a program again, or returns None if the user's variables have changed.
Retrace: TypeAlias = Callable[[], Traced | None]


class Program:
    """One computation, compiled in whichever tiers its work has called for.

    Attributes:
        key: Its name, in memory and on disk.
        facts: What tracing it showed.
        executables: Its compiled code, by tier.
        is_intact: Says whether the Python objects that it calls back into still have the values that were traced.
    """

    def __init__(self, key: str, place: Placement, facts: Facts) -> None:
        self.key = key
        self.facts = facts
        self.executables: dict[Tier, Compiled] = {}
        self.is_intact: Callable[[], bool] = lambda: True
        self._place = place
        self._counter = CallCounter()
        self._loaded: set[Tier] = set()  # the tiers whose code came from the disk
        self._traced: Traced | None = None
        self._lock = threading.Lock()

    @property
    def has_unreported_limit(self) -> bool:
        """Whether an inner root may have dropped directions without saying so."""
        return self.facts.survey is None or marks.UNREPORTED_LIMIT in self.facts.survey.marks

    @property
    def uses_differences(self) -> bool:
        """Whether central differences stand in for one of its derivatives."""
        survey = self.facts.survey
        return marks.DIFFERENCES in survey.marks if survey else self.facts.has_supplied_derivatives

    @property
    def steps_held(self) -> int:
        """The length of its compiled code, over all the tiers."""
        return self.facts.survey.steps * len(self.executables) if self.facts.survey else 0

    def offer(self, traced: Traced) -> None:
        """Keep a trace for the tiers that are still to be compiled."""
        if Tier.FULL not in self.executables:
            self._traced = traced

    def prepare(self, calls: int, trace: Retrace) -> Compiled | None:
        """Return the code in the tier that the calls so far and `calls` more repay.

        If that tier can no longer be traced, return the code of another, or None if there is none.
        """
        tier = self._tier(calls)
        if self.facts.survey and tier is not self._tier(0):
            # Light work gets just enough to stay in that tier, since its calls are counted again as they come.
            enough = calls_that_repay(self.facts.survey, tier) * _ROUNDED_UP - self._counter.calls
            self._counter.add(calls if is_heavy(self.facts.survey) else enough)
        with self._lock:
            if tier not in self.executables:
                self._load(tier)
            if tier not in self.executables:
                self._compile(tier, trace)
            return self.executables.get(tier) or next(iter(self.executables.values()), None)

    def run(self, arrays: PyTree, trace: Retrace) -> PyTree:
        """Run the program, and return its results on the host."""
        stop_if_interrupted()
        executable = self.prepare(0, trace)
        if executable is None:
            raise DataError(CHANGED)
        self._counter.add(share_of_a_call(self.facts.survey, self._tier(0)))
        try:
            # Parameters go in and results come out here on purpose, whatever guard the caller has set.
            with (
                jax_settings.on_device(self._place.local_device),
                jax.transfer_guard("allow"),
                self._share_of_the_budget(executable),
                explaining_memory(self._place.local_device),
            ):
                arguments = self._as_taken_by(executable, jax.tree.leaves(arrays))
                results = [np.asarray(result) for result in executable(*arguments)]
        except jax.errors.JaxRuntimeError:
            if not self._replace_if_loaded(executable, trace):
                raise
            return self.run(arrays, trace)
        return jax.tree.unflatten(self.facts.outputs, results)

    def _share_of_the_budget(self, executable: Compiled) -> contextlib.AbstractContextManager[None]:
        if not self.facts.self_contained:  # through a callback it could wait for its own share
            return contextlib.nullcontext()
        return share_of_the_budget(executable, self._place.local_device)

    def _as_taken_by(self, executable: Compiled, arrays: list[AnyArray]) -> Sequence[AnyArray]:
        """Join the arrays' rows on every device, if the code was compiled unsplit."""
        if len(self._place.devices) == 1:
            return arrays
        shardings, _ = executable.input_shardings
        is_unsplit = all(sharding.is_fully_replicated for sharding in shardings)
        return self._place.joined(arrays) if is_unsplit else arrays

    def _replace_if_loaded(self, executable: Compiled, trace: Retrace) -> bool:
        """Compile failed code afresh if it came from the disk, and say whether it has been replaced.

        Stored code can load and yet not run, as when it first came from JAX's own cache.
        """
        with self._lock:
            for tier in [tier for tier in self._loaded if self.executables[tier] is executable]:
                self._loaded.remove(tier)
                self._compile(tier, trace)
            return all(one is not executable for one in self.executables.values())

    def _tier(self, more_calls: int) -> Tier:
        return tier_for(self.facts.survey, self._counter.calls + more_calls, self._place.platform)

    @property
    def _may_store(self) -> bool:
        """Whether the disk is used for this program, which must neither call back nor span processes."""
        return disk_cache.in_use() and self.facts.self_contained and self._place.whole.is_fully_addressable

    def _entry(self, tier: Tier) -> str:
        """Return the key, on disk, of the code that compiling would now give."""
        return repr((self.key, compiler_options(tier, self._place.platform), jax_settings.deciding()))

    def _load(self, tier: Tier) -> None:
        stored = disk_cache.load(self._entry(tier)) if self._may_store else None
        if executable := stored and from_bytes(stored, self._place.devices):
            self.executables[tier] = executable
            self._loaded.add(tier)

    def _compile(self, tier: Tier, trace: Retrace) -> None:
        self._traced = self._traced or trace()
        if self._traced is None:
            return
        log_compiling(is_kept=self._may_store and disk_cache.is_writable())
        options = compiler_options(tier, self._place.platform)
        if self._place.platform == "cpu":
            # XLA would cut the program into 32 parts, however few cores there are to share them.
            options["xla_cpu_parallel_codegen_split_count"] = min(cores(), _MOST_PARTS)
        with jax_settings.on_device(self._place.local_device), explaining_memory(self._place.local_device):
            executable = compile_with(self._traced.lowered, options)
            if self._traced.unsplit and _may_deadlock(executable):
                executable = compile_with(self._traced.unsplit, options)
        self.executables[tier] = executable
        if tier is Tier.FULL:
            self._traced = None
        if self._may_store and (stored := to_bytes(executable)):
            disk_cache.save(self._entry(tier), stored)


def _may_deadlock(executable: Compiled) -> bool:
    """Say whether the CPU devices that run this code could wait for each other for ever."""
    text = executable.as_text()
    assert text is not None  # a CPU's code always has one
    return bool(unordered_pairs(text))


def by_fingerprint(
    key: str, request: Request, trace: Callable[[], tuple[Traced, bool]], is_intact: Callable[[], bool]
) -> Program:
    """Return the program for a key that was made from fingerprints. A new one is traced, and not yet compiled.

    Args:
        key: A digest of the Python code and of the request's circumstances.
        request: What the program is to compute.
        trace: Traces the request, and says whether `key` really fixes the result.
        is_intact: Says whether the objects that were traced still have their values, should the program call them.
    """
    with _registry_lock:
        key_lock = _key_locks.setdefault(key, threading.RLock())
    with key_lock:
        if (program := _recall(key)) and program.is_intact():
            return program
        # Under a fingerprint's key the disk holds no code, but the program's own key and its facts.
        if disk_cache.in_use() and (stored := disk_cache.load(key)):
            own_key, facts = stored
            return _remember(key, by_key(own_key, facts, request.place))
        traced, is_fixed = trace()
        is_shareable = is_fixed and traced.facts.self_contained
        program = by_content(traced, request, otherwise=key if is_shareable else uuid.uuid4().hex)
        if not program.facts.self_contained and traced.facts.content:
            program.is_intact = is_intact
        if is_fixed:
            _forget(key, unless=program)
            _remember(key, program)
            if disk_cache.in_use() and program.facts.self_contained:
                disk_cache.save(key, (program.key, program.facts))
        return program


def by_content(traced: Traced, request: Request, otherwise: str) -> Program:
    """Return the program that computes what was traced, which all the functions that trace alike share.

    A program that has no digest of its content, or is not self-contained, has the key `otherwise`.
    """
    facts = traced.facts
    key = otherwise
    if facts.content and facts.self_contained:
        key = digest(facts.content, repr(request.place.description), repr(request.settings))
    program = by_key(key, facts, request.place)
    program.offer(traced)
    return program


def by_key(key: str, facts: Facts, place: Placement) -> Program:
    """Return the program whose own key this is. One that has left the memory comes back uncompiled."""
    return _recall(key) or _remember(key, Program(key, place, facts))


def _recall(key: str) -> Program | None:
    """Return the program in memory under `key`, if there is one, and make it the latest used."""
    with _registry_lock:
        if key in _programs:
            _programs.move_to_end(key)
        return _programs.get(key)


def _forget(key: str, unless: Program) -> None:
    with _registry_lock:
        if _programs.get(key) is not unless:
            _programs.pop(key, None)


def _are_too_many() -> bool:
    """Say whether the memory holds too many keys or too much code. A program's code counts once for all its keys."""
    return len(_programs) > _MOST_PROGRAMS or sum(one.steps_held for one in set(_programs.values())) > _MOST_STEPS


def _remember(key: str, program: Program) -> Program:
    """Keep a program under `key`, unless another thread has put one there, and return the one that is kept."""
    with _registry_lock:
        program = _programs.setdefault(key, program)
        _programs.move_to_end(key)
        while len(_programs) > 1 and _are_too_many():
            _programs.popitem(last=False)
    return program
