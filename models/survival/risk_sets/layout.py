"""Arrays in the shapes that compiled code wants, for models that lay out their own follow-up.

Each axis is padded so that similar data share compiled code, as `padding.py` explains. A caller says what an axis is
for, and the sizes are decided here. Three arguments recur:

- `like` is the axis's length in the other analyses of this trial that should share the code.
- `least` is a length from `LeastLengths`, which other trials of the same design have too.
- `varies` says that the length differs much from one trial to the next, and so should take coarse steps.
"""

from typing import NamedTuple

import numpy as np

import eqsolve as eq

from ...arrays import Flags, Floats, HostArray, Ints
from ..rows import Rows
from . import time_grid
from .padding import SMALL_CELLS, coarse_size, lengthened, padded, spare_columns, widened
from .range_sums import MOST_DENSE_CELLS
from .sets import RiskSets

# In a larger trial, the arithmetic on axes as long as the patients would begin to count.
_MOST_PATIENTS_BY_DESIGN = 320
_FEW_TIMES = 32  # There are no more when times are recorded in months.


class LeastLengths(NamedTuple):
    """The least lengths to which a small trial's axes are padded. They follow from its number of patients alone.

    Its numbers of deaths and switches differ by chance, and would give trials of one design programs of their own.
    An axis that needs more still gets it. In a large trial all are 0, since there the arithmetic counts.

    Attributes:
        patients: The length for the patients, and for whatever each has at most one of, such as a death.
        arm: The length for one arm, which is taken to hold half of the patients.
        switches: The length for the switches in one arm, which allows for two thirds of it.
    """

    patients: int = 0
    arm: int = 0
    switches: int = 0

    @classmethod
    def of(cls, patients: int) -> "LeastLengths":
        """Return the lengths for a trial of so many patients."""
        if patients > _MOST_PATIENTS_BY_DESIGN:
            return cls()
        patients = eq.bucket(patients)
        return cls(patients=patients, arm=eq.bucket(patients // 2), switches=eq.bucket(patients // 3))

    def times(self, needed: int, is_tight: bool) -> int:
        """Return the length for the times of death: that of a few times, or else that of the patients.

        For an equation that is evaluated many times it `is_tight`, and has a further step at half the patients.
        """
        few = min(_FEW_TIMES, self.arm)
        if needed <= few:
            return few
        if is_tight and needed <= self.arm:
            return self.arm
        return max(needed, self.patients)

    def doubled_until(self, rows: int) -> int:
        """Return the least length for an axis that the patients do not bound, such as their periods."""
        length = self.patients
        while 0 < length < rows:
            length *= 2
        return length

    def split(self, rows: int) -> int:
        """Return the least length for rows that are split at progression, and at any changes of a confounder."""
        return max(2 * self.patients, self.doubled_until(rows))


class Selection(NamedTuple):
    """Some rows, padded, for an array whose rows are not the engine's units.

    Attributes:
        rows: Their numbers. The padding repeats the last.
        counted: 1 for a real row and 0 for padding. Multiply their weights by it.
    """

    rows: Ints
    counted: Floats


def select(rows: Ints, like: int = 0, varies: bool = False, least: int = 0) -> Selection:
    """Return these row numbers, padded."""
    length = _length(max(len(rows), like), varies, least)
    return Selection(rows=padded(rows, least=length), counted=padded(np.ones(len(rows)), fill=0.0, least=length))


def matrix_shape(rows: int, slots: int) -> tuple[int, int] | None:
    """Return lengths that similar trials share, if sums over such risk sets are taken by one matrix."""
    rows = eq.bucket(coarse_size(rows))
    slots = eq.bucket(coarse_size(slots))
    return (rows, slots) if rows * slots <= MOST_DENSE_CELLS else None


def _length(needed: int, varies: bool, least: int) -> int:
    """Return `least` if that is enough, and otherwise what is needed, in coarse steps if it `varies`."""
    return coarse_size(needed) if varies and needed > least else max(needed, least)


def select_kinds(kinds: int, units: int, times: int) -> Ints:
    """Return the numbers of some kinds of unit, for a table of them. In a small problem it is as long as the units."""
    return padded(np.arange(kinds), least=units if is_small(units, times) else 0)


def is_small(units: int, times: int) -> bool:
    """Say whether compiling takes far longer than the arithmetic."""
    return units * times <= SMALL_CELLS


def sets_in_spells(
    changes: Ints, end: Ints, event: Flags, times: Floats, like: int = 0, varies: bool = False
) -> RiskSets:
    """Return the risk sets of units at risk in the slots before `end`, with a new spell from each of `changes`."""
    on_grid = time_grid.in_spells(changes, end, event, times)
    return RiskSets(*time_grid.with_padded_slots(on_grid, _length(len(times), varies, like)))


def sets_at_times(rows: Rows, times: Floats, like: int) -> RiskSets:
    """Return the risk sets of these rows on slots that end at `times`, which must hold every event time."""
    return RiskSets(*time_grid.with_padded_slots(time_grid.at_times(rows, times), like))


def sets_of_selection(
    on_grid: time_grid.RowsOnGrid, selection: Selection, like: int = 0, varies: bool = False
) -> RiskSets:
    """Return the risk sets of rows that are not the engine's units. `selection` holds them all, in their order."""
    slots = _length(int(np.sum(on_grid.stratum >= 0)) + 1, varies, like) if varies else like
    return RiskSets(*time_grid.with_padded_rows(time_grid.with_padded_slots(on_grid, slots), len(selection.rows)))


def by_slot(sets: RiskSets, values: HostArray, fill: float | None = None) -> HostArray:
    """Pad a value for each time to the slots of the risk sets, with `fill` or else with the last value."""
    return lengthened(values, fill, len(sets.times))


def columns_by_slot(matrix: HostArray, slots: int) -> HostArray:
    """Pad a matrix that has a column for each time to so many slots, with zeros."""
    return widened(matrix, slots - matrix.shape[1])


def padded_points(points: HostArray, fill: float | None = None) -> HostArray:
    """Pad the times or slots at which a curve is wanted. The curve's first `len(points)` values are the answer."""
    return padded(points, fill)


def padded_design(design: HostArray, covariates: int, units: int, times: int, like: int = 0) -> HostArray:
    """Pad a design to a width that nearby numbers of covariates share. A fit must drop the columns of zeros."""
    widest = max(covariates, like)
    return widened(design, widest - covariates + spare_columns(widest, units * times))
