"""Running the guards. An equation that raises no suspicion is traced once more, and is never run for them."""

import contextlib
import functools
from collections.abc import Callable, Iterable, Iterator

import jax
import numpy as np

from .._errors import EqsolveError, EquationWarning, listed, warn
from .._runtime.code import Code
from .._runtime.internals import Flow
from .._runtime.sample import Sample
from .._solvers.automatic import nudged
from .._solvers.evaluations import Values
from .._types import Floats, PyTree
from . import counting, gaps, grids, indexes, jumps, lengths, memory, unweighted
from .findings import Finding, lines_in_words
from .reading import THETA, WEIGHTS, Inputs, Suspects, suspects_in
from .subject import Subject


class Guards:
    """The guards of one subject. Our own equations need none, and across processes none can run."""

    def __init__(self, subject: Subject, start: Floats, wanted: bool = True) -> None:
        self._subject, self._start, place = subject, start, subject.sample.place
        self.are_on = wanted and subject.code.has_user_functions and place.own_rows == place.rows
        self._key, self._is_fresh = f"{subject.key} {subject.code.identity} suspects", False
        self._suspects = (memory.recall(self._key) or self._read()) if self.are_on else Suspects()

    @property
    def _has_suspects(self) -> bool:
        found = self._suspects
        of_weights = found.unweighted or found.over_rows or found.ends_over_rows or found.twice or found.lengths
        return bool(found.jumps or of_weights or self._compared_gaps(found))

    def before(self) -> list[Finding]:
        """What would mislead the search itself."""
        if grids.unlike(self._suspects.meetings, self._subject.sample.data):
            grids.refuse_unlike(self._read().meetings, self._subject.sample.data)
        return self._with_present_lines(self._at_start)

    def after(self, x: Floats, se: Floats, smoothed: bool = False) -> list[Finding]:
        """What makes the estimate `x` or its standard errors wrong."""
        if not self._has_suspects:
            return []
        subject = self._subject
        fit = f"{self._key} {smoothed} {subject.names} {_checksum(subject.sample, x, se)}"
        if memory.has_passed(fit) and not subject.code.reads_outside:
            return []
        point = subject.at(x, subject.sample)
        findings = self._with_present_lines(lambda found: self._at_estimate(found, point, np.nan_to_num(se), smoothed))
        if not findings:
            memory.note_passed(fit)
        return findings

    def hint(self) -> str:
        """For a search that failed, the lines at which the equation may jump."""
        lines = [jump.line for jump in self._read().jumps if THETA in jump.sources] if self._suspects.jumps else []
        return f"If the equation jumps at {lines_in_words(lines)}, use solver=eq.Smoothed()." if lines else ""

    def _at_start(self, found: Suspects) -> Iterator[Finding]:
        subject = self._subject
        for nuisance, argument, outer, *siblings in found.guessed:
            yield Finding(
                f"The nuisance '{nuisance}' takes '{argument}', which is the name of nothing, so it is given the "
                f"outer parameter '{outer}' and not its sibling {listed(map(repr, siblings))}.",
                argument,
                f"Give the argument the name of what it stands for: {listed(map(repr, [*siblings, outer]))}.",
            )
        if lookups := indexes.may_be_outside(found.lookups, subject.sample):
            # Off the start, where a parameter of 0 could hide what it multiplies.
            starts = (nudged(self._start), self._start) if subject.is_solved else (self._start,)
            points = (subject.at(x, subject.sample) for x in starts)
            if point := next((point for point in points if point.finite), None):
                yield from indexes.out_of_range(subject, point, lookups)

    def _at_estimate(self, found: Suspects, point: Values, se: Floats, smoothed: bool) -> Iterator[Finding]:
        subject, sources = self._subject, set[str]().union(*(jump.sources for jump in found.jumps))
        for column in self._compared_gaps(found):
            yield from gaps.compared_gaps(subject, point, column, found.compared[column])
        # One slip of the weights often trips several of these.
        if finding := next(self._of_weights(found, point), None):
            yield finding
        if THETA in sources and not smoothed:
            yield from jumps.in_parameters(subject, point, se, found.jumps)
        if WEIGHTS in sources and subject.counts_nuisances:
            yield from jumps.in_nuisances(subject, point, found.jumps)

    def _of_weights(self, found: Suspects, point: Values) -> Iterator[Finding]:
        subject = self._subject
        if found.unweighted:
            yield from unweighted.unweighted_sums(subject, point, found.unweighted, found.masks_weights)
        if (found.over_rows or found.ends_over_rows) and subject.counts_nuisances:
            yield from counting.divided_by_rows(subject, point, found)
        if found.lengths and subject.sample.place.rows > subject.sample.place.units:
            yield from counting.padded_length(subject, point, found.lengths)
        if found.twice:
            yield from counting.weighted_twice(subject, point, found.twice)

    def _compared_gaps(self, found: Suspects) -> list[int]:
        return [column for column in found.compared if np.isnan(self._subject.sample.data.units[column]).any()]

    def _with_present_lines(self, check: Callable[[Suspects], Iterable[Finding]]) -> list[Finding]:
        """A program outlives edits that only move its lines, so they are read again before any is named."""
        findings = list(check(self._suspects))
        if findings and not self._is_fresh:
            self._suspects = self._read()
            return list(check(self._suspects))
        return findings

    def _read(self) -> Suspects:
        subject, self._is_fresh = self._subject, True
        flow = self._flow(subject.sample)
        if flow is None:
            _say_that_they_are_off()
            return memory.keep(self._key, Suspects())
        inputs = Inputs.of(flow, subject.arguments(self._start, subject.sample)[0], subject.sample.data)
        found = suspects_in(flow, inputs)
        if subject.may_pad and subject.sees_weights and lengths.may_know(flow, inputs.w.shape[0]):
            with contextlib.suppress(EqsolveError):  # it works at this length only
                found.lengths = lengths.lines_that_differ(flow, self._flow(subject.sample.padded_further()))
        return memory.remember(self._key, found)

    def _flow(self, sample: Sample) -> Flow | None:
        return self._subject.code.read(self._subject.total, *self._subject.arguments(self._start, sample))


def _checksum(sample: Sample, *more: Floats) -> list[int]:
    """A verdict holds for one fit's very numbers: on others, the same suspect may be guilty."""
    sampling = sample.sampling
    arrays = [*sample.data.units, *sample.data.shared, sample.w, sampling.cluster, sampling.factor, *more]
    bits = [one.view(np.uint64) if one.itemsize == 8 else one for one in arrays if one is not None]
    # A plain sum will do, since rows in another order give another estimate or error, if that order matters.
    return [sample.place.units, *(int(one.sum()) for one in bits)]


def require_one_grid(code: Code, key: str, function: Callable[..., PyTree], params: PyTree, sample: Sample) -> None:
    """The one guard of a function that is only evaluated. `key` is that of its compiled program."""
    if not code.has_user_functions or len(sample.data.shared) < 2:
        return
    key = f"{key} {code.identity} grids"
    meetings = memory.recall(key)
    if meetings is None or grids.unlike(meetings, sample.data):
        flow = code.read(function, params, *sample.on_devices())
        if flow is None:
            _say_that_they_are_off()
            memory.keep(key, [])
            return
        meetings = grids.meetings_in(flow, Inputs.of(flow, params, sample.data).shared)
        grids.refuse_unlike(memory.remember(key, meetings), sample.data)


@functools.cache
def _say_that_they_are_off() -> None:
    """Once in a process."""
    warn(
        f"The guards cannot read this function as JAX {jax.__version__} traces it, so they do not look for slips such "
        "as a sum without w, or a jump.",
        subject="guards",
        remedy="Compare the standard errors with eq.bootstrap's, or use a newer eqsolve or an older JAX.",
    )


def report(findings: Iterable[Finding]) -> None:
    for finding in findings:
        warn(finding.cause, EquationWarning, subject=finding.subject, remedy=finding.remedy)
