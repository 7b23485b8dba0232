"""Running the guards. An equation that raises no suspicion is traced once more, and is never run for them."""

import collections
import threading
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from .._errors import EquationWarning, warn
from .._runtime import store
from .._solvers.automatic import nudged
from .._solvers.derivatives import total_of
from .._solvers.system import Point, System
from .._types import Floats
from . import data_slips, indexes, jumps
from .findings import Finding, lines_in_words
from .reading import THETA, WEIGHTS, Suspects, suspects_in

_MOST_REMEMBERED = 256
_suspects: collections.OrderedDict[str, Suspects] = collections.OrderedDict()
_lock = threading.Lock()


class Guards:
    """The guards of one system. Our own equations need none, and across processes none can run."""

    def __init__(self, system: System, wanted: bool = True) -> None:
        self._system, sample = system, system.sample
        wanted = wanted and system.code.has_user_functions and sample.place.own_rows == sample.place.rows
        self._key, self._is_fresh = f"{system.key} suspects", False
        self._suspects = (self._recall() or self._read()) if wanted else Suspects()

    @property
    def need_a_root(self) -> bool:
        found = self._suspects
        return bool(found.jumps or found.unweighted or found.over_rows or self._compared_gaps(found))

    def before(self, start: Floats) -> list[Finding]:
        """What would mislead the search itself."""

        def check(found: Suspects) -> Iterator[Finding]:
            if lookups := indexes.may_be_outside(found.lookups, self._system.sample):
                # Off the start, where a parameter of 0 could hide what it multiplies.
                system = self._system.on(self._system.sample)
                for point in [point for point in map(system.at, (nudged(start), start)) if point.finite][:1]:
                    yield from indexes.out_of_range(system, point, lookups)

        return self._with_present_lines(check)

    def after(self, x: Floats, se: Floats, smoothed: bool = False) -> list[Finding]:
        """What makes the estimate `x` or its standard errors wrong."""
        if not self.need_a_root:
            return []
        point = self._system.at(x)
        findings = self._with_present_lines(lambda found: self._at_estimate(found, point, np.nan_to_num(se), smoothed))
        if not findings:
            self._suspects.unweighted = []  # which does not depend on the data, and so is tried once
        return findings

    def hint(self) -> str:
        """For a search that failed, the lines at which the equation may jump."""
        lines = [jump.line for jump in self._read().jumps if THETA in jump.sources] if self._suspects.jumps else []
        return f" If the equation jumps at {lines_in_words(lines)}, use solver=eq.Smoothed()." if lines else ""

    def _at_estimate(self, found: Suspects, point: Point, se: Floats, smoothed: bool) -> Iterator[Finding]:
        system, sources = self._system, set[str]().union(*(jump.sources for jump in found.jumps))
        for column in self._compared_gaps(found):
            yield from data_slips.compared_gaps(system, point, column, found.compared[column])
        if found.unweighted:
            yield from data_slips.unweighted_sums(system, point, found.unweighted)
        if found.over_rows and system.problem.variance == "full":
            yield from data_slips.divided_by_rows(system, point, found.over_rows)
        if THETA in sources and not smoothed:
            yield from jumps.in_parameters(system, point, se, found.jumps)
        if WEIGHTS in sources and system.problem.variance == "full":
            yield from jumps.in_nuisances(system, point, found.jumps)

    def _compared_gaps(self, found: Suspects) -> list[int]:
        return [column for column in found.compared if np.isnan(self._system.sample.data.units[column]).any()]

    def _with_present_lines(self, check: Callable[[Suspects], Iterable[Finding]]) -> list[Finding]:
        """A program outlives edits that only move its lines, so they are read again before any is named."""
        findings = list(check(self._suspects))
        if findings and not self._is_fresh:
            self._suspects = self._read()
            return list(check(self._suspects))
        return findings

    def _recall(self) -> Suspects | None:
        with _lock:
            found = _suspects.get(self._key)
        found = found or (store.load(self._key) if store.in_use() else None)
        return found and _remember(self._key, found)

    def _read(self) -> Suspects:
        system, data = self._system, self._system.sample.data
        flow = system.code.read(total_of, *system.arguments(system.base, system.first_carry))
        found = suspects_in(flow, len(data.units), len(data.shared)) if flow else Suspects()
        self._is_fresh = True
        if store.in_use():
            store.save(self._key, found)
        return _remember(self._key, found)


def _remember(key: str, found: Suspects) -> Suspects:
    with _lock:
        _suspects[key] = found
        if len(_suspects) > _MOST_REMEMBERED:
            _suspects.popitem(last=False)
    return found


def report(findings: list[Finding]) -> None:
    for finding in findings:
        warn(finding.cause, EquationWarning, subject=finding.subject, remedy=finding.remedy)
