"""Running the guards: read a function for suspects, and confirm those before and after the fit.

An equation that raises no suspicion is traced once more, and is never run for the guards.
"""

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
from .._solvers.evaluations import EquationValues
from .._types import Floats, PyTree
from . import compared_nans, grids, indexes, memory, repeated_weights, row_counts, unseen_jumps, unweighted
from .guarded import Guarded
from .slips import Slip, lines_in_words
from .suspects import THETA, WEIGHTS, Suspects, TracedInputs, suspects_in


class Guards:
    """The guards of one equation or statistic. Our own equations need none, and across processes none can run."""

    def __init__(self, guarded: Guarded, start: Floats, wanted: bool = True) -> None:
        place = guarded.sample.place
        self.are_on = wanted and guarded.code.has_user_functions and place.own_rows == place.rows
        self._guarded = guarded
        self._start = start
        self._key = f"{guarded.key} {guarded.code.identity} suspects"
        self._has_read = False  # until then the suspects are remembered ones, whose lines may have moved
        self._suspects = Suspects()
        if self.are_on:
            self._suspects = memory.recall(self._key) or self._read()

    def before_search(self) -> list[Slip]:
        """Return the slips that would mislead the search itself. Raise a `DataError` if different grids are mixed."""
        data = self._guarded.sample.data
        if not grids.are_all_equal(self._suspects.combined_grids, data):
            grids.require_equal(self._read().combined_grids, data)  # read again, to name the present line
        return self._with_present_lines(self._at_start)

    def after_search(self, x: Floats, se: Floats, smoothed: bool = False) -> list[Slip]:
        """Return the slips that make the estimate `x` or its standard errors wrong."""
        if not self._has_suspects_at_estimate():
            return []
        guarded = self._guarded
        fit_key = f"{self._key} {smoothed} {guarded.names} {_checksum(guarded.sample, x, se)}"
        if memory.has_passed(fit_key) and not guarded.code.reads_outside:
            return []
        point = guarded.at(x, guarded.sample)
        se = np.nan_to_num(se)
        slips = self._with_present_lines(lambda suspects: self._at_estimate(suspects, point, se, smoothed))
        if not slips:
            memory.note_passed(fit_key)
        return slips

    def hint_of_jumps(self) -> str:
        """Return a remedy for a failed search that names the lines at which the equation may jump, if there are any."""
        if not self._suspects.jumps:
            return ""
        lines = [jump.line for jump in self._read().jumps if THETA in jump.sources]
        return f"If the equation jumps at {lines_in_words(lines)}, use solver=eq.Smoothed()." if lines else ""

    def _has_suspects_at_estimate(self) -> bool:
        suspects = self._suspects
        of_weights = suspects.unweighted or suspects.weighted_twice
        of_row_counts = suspects.inner_averages or suspects.final_averages or suspects.lengths
        return bool(suspects.jumps or of_weights or of_row_counts or self._compared_with_nan(suspects))

    def _at_start(self, suspects: Suspects) -> Iterator[Slip]:
        guarded = self._guarded
        for nuisance, argument, outer, siblings in suspects.guessed:
            yield Slip(
                f"The nuisance '{nuisance}' takes '{argument}', which is the name of nothing, so it is given the "
                f"outer parameter '{outer}' and not its sibling {listed(map(repr, siblings))}.",
                argument,
                f"Give the argument the name of what it stands for: {listed(map(repr, [*siblings, outer]))}.",
            )
        if lookups := indexes.may_be_outside(suspects.lookups, guarded.sample):
            # A point off the start comes first, because a parameter of 0 could hide what it multiplies.
            starts = [nudged(self._start), self._start] if guarded.is_solved else [self._start]
            for x in starts:
                point = guarded.at(x, guarded.sample)
                if point.finite:
                    yield from indexes.out_of_range(guarded, point, lookups)
                    break

    def _at_estimate(self, suspects: Suspects, point: EquationValues, se: Floats, smoothed: bool) -> Iterator[Slip]:
        guarded = self._guarded
        for column in self._compared_with_nan(suspects):
            yield from compared_nans.taken_for_values(guarded, point, column, suspects.compared[column])
        # One slip of the weights often trips several guards, so only the first speaks.
        if slip := next(self._of_weights(suspects, point), None):
            yield slip
        sources = {source for jump in suspects.jumps for source in jump.sources}
        if THETA in sources and not smoothed:
            yield from unseen_jumps.in_parameters(guarded, point, se, suspects.jumps)
        if WEIGHTS in sources and guarded.counts_nuisances:
            yield from unseen_jumps.in_nuisances(guarded, point, suspects.jumps)

    def _of_weights(self, suspects: Suspects, point: EquationValues) -> Iterator[Slip]:
        guarded = self._guarded
        if suspects.unweighted:
            yield from unweighted.unweighted_sums(guarded, point, suspects.unweighted, suspects.masks_weights)
        if (suspects.inner_averages or suspects.final_averages) and guarded.counts_nuisances:
            yield from row_counts.divided_by_rows(guarded, point, suspects)
        if suspects.lengths and guarded.sample.place.rows > guarded.sample.place.units:
            yield from row_counts.padded_length(guarded, point, suspects.lengths)
        if suspects.weighted_twice:
            yield from repeated_weights.weighted_twice(guarded, point, suspects.weighted_twice)

    def _compared_with_nan(self, suspects: Suspects) -> list[int]:
        """Return the compared columns that hold NaN in these data."""
        return [column for column in suspects.compared if np.isnan(self._guarded.sample.data.units[column]).any()]

    def _with_present_lines(self, confirm: Callable[[Suspects], Iterable[Slip]]) -> list[Slip]:
        """Return the confirmed slips, with the lines as they are now.

        A program outlives edits that only move its lines, so remembered suspects are read again before any is named.
        """
        slips = list(confirm(self._suspects))
        if slips and not self._has_read:
            self._suspects = self._read()
            return list(confirm(self._suspects))
        return slips

    def _read(self) -> Suspects:
        """Trace the function, and return and remember its suspects."""
        guarded = self._guarded
        self._has_read = True
        flow = self._flow(guarded.sample)
        if flow is None:
            _say_that_they_are_off()
            return memory.keep_in_process(self._key, Suspects())  # not on disk, so the next process says so too
        params, *_ = guarded.arguments(self._start, guarded.sample)
        inputs = TracedInputs.of(flow, params, guarded.sample.data)
        suspects = suspects_in(flow, inputs)
        if guarded.may_pad and guarded.sees_weights and row_counts.handles_whole_columns(flow, inputs.w.shape[0]):
            with contextlib.suppress(EqsolveError):  # it works at this length only
                suspects.lengths = row_counts.lines_that_differ(flow, self._flow(guarded.sample.padded_further()))
        return memory.remember(self._key, suspects)

    def _flow(self, sample: Sample) -> Flow | None:
        guarded = self._guarded
        return guarded.code.read(guarded.total, *guarded.arguments(self._start, sample))


def _checksum(sample: Sample, x: Floats, se: Floats) -> list[int]:
    """Sum up one fit's very numbers. A verdict holds only for those: on others, the same suspect may be guilty."""
    sampling = sample.sampling
    sums = [sample.place.units]
    for array in [*sample.data.units, *sample.data.shared, sample.w, sampling.cluster, sampling.factor, x, se]:
        if array is not None:
            bits = array.view(np.uint64) if array.itemsize == 8 else array
            # A plain sum will do, since rows in another order give another estimate or error, if that order matters.
            sums.append(int(bits.sum()))
    return sums


def require_one_grid(code: Code, key: str, function: Callable[..., PyTree], params: PyTree, sample: Sample) -> None:
    """Raise a `DataError` if different grids are mixed. It is the one guard of a function that is only evaluated.

    `key` is that of the function's compiled program.
    """
    if not code.has_user_functions or len(sample.data.shared) < 2:
        return
    key = f"{key} {code.identity} grids"
    remembered = memory.recall(key)
    if remembered is not None and grids.are_all_equal(remembered, sample.data):
        return
    flow = code.read(function, params, *sample.on_devices())
    if flow is None:
        _say_that_they_are_off()
        memory.keep_in_process(key, [])
        return
    combinations = grids.combinations_in(flow, TracedInputs.of(flow, params, sample.data).shared)
    memory.remember(key, combinations)
    grids.require_equal(combinations, sample.data)


@functools.cache
def _say_that_they_are_off() -> None:
    """Warn, once in a process, that the guards cannot read JAX's trace."""
    warn(
        f"The guards cannot read this function as JAX {jax.__version__} traces it, so they do not look for slips such "
        "as a sum without w, or a jump.",
        subject="guards",
        remedy="Compare the standard errors with eq.bootstrap's, or use a newer eqsolve or an older JAX.",
    )


def warn_of(slips: Iterable[Slip]) -> None:
    """Give an `EquationWarning` for each slip."""
    for slip in slips:
        warn(slip.cause, EquationWarning, subject=slip.subject, remedy=slip.remedy)
