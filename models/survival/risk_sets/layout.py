"""Arrays in the shapes that compiled code wants, for models that lay out their own follow-up.

Each axis is made somewhat longer than its data, so that similar data share compiled code. A caller says what an axis
is for, and with `like` how long it is in the analyses that should share the code. The sizes are decided here.
"""

from typing import Any, NamedTuple

import numpy as np

import eqsolve as eq

from ...arrays import Flags, Floats, HostArray, Ints
from ..rows import Rows
from . import time_grid
from .padding import SMALL_CELLS, coarse_size, lengthened, padded, spare_columns, widened
from .range_sums import MOST_DENSE_CELLS
from .sets import RiskSets

_MOST_PATIENTS_BY_DESIGN = 320
_FEW_TIMES = 32  # as when times are recorded in months


class Room(NamedTuple):
    """The least lengths of a small trial's axes. They follow from its number of patients alone.

    Its numbers of deaths and switches differ by chance, and would give trials of one design programs of their own.
    In a large trial all are 0, since there the arithmetic counts.
    """

    patients: int = 0
    arm: int = 0
    switches: int = 0  # in one arm

    @classmethod
    def of(cls, patients: int) -> "Room":
        if patients > _MOST_PATIENTS_BY_DESIGN:
            return cls()
        patients = eq.bucket(patients)
        return cls(patients=patients, arm=eq.bucket(patients // 2), switches=eq.bucket(patients // 3))

    def times(self, needed: int, is_tight: bool) -> int:
        """Return the length for the times of death.

        For an equation that is evaluated many times it `is_tight`, and has a further step at half the patients.
        """
        lengths = (min(_FEW_TIMES, self.arm), self.arm if is_tight else 0, self.patients)
        return next((length for length in lengths if needed <= length), needed)

    def doubled_until(self, rows: int) -> int:
        """Return the least length for an axis that the patients do not bound, such as their periods."""
        length = self.patients
        while 0 < length < rows:
            length *= 2
        return length

    def split(self, rows: int) -> int:
        """Return that for rows of follow-up that are split at progression, and at any changes of a confounder."""
        return max(2 * self.patients, self.doubled_until(rows))


class Selection(NamedTuple):
    """Some rows, for an array whose rows are not the engine's units. Multiply their weights by `counted`."""

    rows: Ints
    counted: Floats


def select(rows: Ints, like: int = 0, varies: bool = False, least: int = 0) -> Selection:
    """`varies` says that their number differs much from one trial to the next. `least` is from a `Room`."""
    size = _length(max(len(rows), like), varies, least)
    return Selection(rows=padded(rows, None, size), counted=padded(np.ones(len(rows)), 0.0, size))


def matrix_shape(rows: int, slots: int) -> tuple[int, int] | None:
    """Return lengths that similar trials share, if sums over such risk sets are taken by one matrix."""
    shape = eq.bucket(coarse_size(rows)), eq.bucket(coarse_size(slots))
    return shape if shape[0] * shape[1] <= MOST_DENSE_CELLS else None


def _length(needed: int, varies: bool, least: int) -> int:
    return coarse_size(needed) if varies and needed > least else max(needed, least)


def select_kinds(kinds: int, units: int, times: int) -> Ints:
    """The numbers of some kinds of unit, for a table of them. A small problem has room for as many as units."""
    return padded(np.arange(kinds), None, units * is_small(units, times))


def is_small(units: int, times: int) -> bool:
    """Whether compiling takes far longer than the arithmetic."""
    return units * times <= SMALL_CELLS


def sets_in_spells(
    changes: Ints, end: Ints, event: Flags, times: Floats, like: int = 0, varies: bool = False
) -> RiskSets:
    """Units at risk in the slots before `end`, with a new spell from each of the slots `changes`."""
    placed = time_grid.in_spells(changes, end, event, times)
    return RiskSets(*time_grid.with_room(placed, _length(len(times), varies, like)))


def sets_at_times(rows: Rows, times: Floats, like: int) -> RiskSets:
    return RiskSets(*time_grid.with_room(time_grid.at_times(rows, times), like))


def sets_of_selection(placed: time_grid.Placed, selection: Selection, like: int = 0, varies: bool = False) -> RiskSets:
    """For rows that are not the engine's units. `selection` holds them all, in their order."""
    slots = _length(int(np.sum(placed.stratum >= 0)) + 1, varies, like) if varies else like
    return RiskSets(*time_grid.with_padded_rows(time_grid.with_room(placed, slots), len(selection.rows)))


def by_slot(sets: RiskSets, values: HostArray, idle: Any = None) -> HostArray:
    """From a value for each time. Slots in which nobody is at risk get `idle`, or else the last value."""
    return lengthened(values, idle, len(sets.times))


def columns_by_slot(matrix: HostArray, slots: int) -> HostArray:
    """From a column for each time, with 0 in the idle slots."""
    return widened(matrix, slots - matrix.shape[1])


def asked(points: HostArray, idle: Any = None) -> HostArray:
    """The times or slots at which a curve is wanted. Its first `len(points)` values are the answer."""
    return padded(points, idle)


def with_idle_columns(design: HostArray, covariates: int, units: int, times: int, like: int = 0) -> HostArray:
    """A design, in a width that nearby numbers of covariates share. A fit must drop the columns of zeros."""
    widest = max(covariates, like)
    return widened(design, widest - covariates + spare_columns(widest, units * times))
