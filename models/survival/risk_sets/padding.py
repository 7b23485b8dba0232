"""Padding, by which similar data share compiled code.

A compiled program serves one shape of data, and for a trial of ordinary size compiling it takes far longer than
running it. The numbers of rows, deaths and times differ with each trial, arm, horizon and method, so that each would
wait for a program of its own. Every axis is therefore lengthened to one of a few sizes, with entries that count for
nothing: rows that are never at risk, slots in which nobody is, and columns of zeros.

The price is arithmetic on those entries, so the smaller the problem, the more it is padded:

- Every axis goes up to `eq.bucket`. Its steps are about a quarter of a length in the hundreds, and a sixteenth from
  4,096 on, where the arithmetic has begun to count.
- A length that varies much by chance, such as the number of switchers, first goes up to `coarse_size`, which has only
  two steps to a doubling.
- A small problem's covariates go up to one of a few widths, by `spare_columns`.
- A small trial's axes follow from its number of patients alone, by `layout.LeastLengths`.

The engine pads an equation's units itself. Every other axis is padded by these functions.
"""

import numpy as np

import eqsolve as eq

from ...arrays import HostArray

# Up to this many rows × times, compiling takes far longer than the arithmetic.
SMALL_CELLS = 500_000
# Up to this many the arithmetic hardly counts. A trial of about 200 patients is padded to 224, and has no more times.
TINY_CELLS = 224 * 224
_TINY_WIDTH = 8
# The engine has no step here, for the sake of trials of about 200 patients. A larger trial's times should have one.
_BELOW_200 = range(161, 193)
# A coarse step can add half as much again, which is too much arithmetic for an array that is longer than this.
_LONGEST_COARSE = 10_000
_LEAST_COARSE_POWER = 64


def padded(array: HostArray, fill: float | None = None, least: int = 0) -> HostArray:
    """Lengthen an array to a size of `eq.bucket`, of at least `least`, with `fill` or else copies of its last row."""
    return lengthened(array, fill, eq.bucket(max(len(array), least)))


def padded_slots(array: HostArray, fill: float | None = None, least: int = 0) -> HostArray:
    """Do as `padded` does, for an array with a row for each slot of a grid of times."""
    size = max(len(array), least)
    return lengthened(array, fill, _BELOW_200[-1] if size in _BELOW_200 else eq.bucket(size))


def lengthened(array: HostArray, fill: float | None, length: int) -> HostArray:
    """Lengthen an array to exactly `length`, with `fill` or else copies of its last row."""
    longer = np.empty((length, *array.shape[1:]), array.dtype)
    longer[: len(array)] = array
    longer[len(array) :] = array[-1] if fill is None else fill
    return longer


def coarse_size(size: int) -> int:
    """Round up to 48, 64, 96, 128, 192, ..., for small arrays whose size varies much from one trial to the next."""
    if size > _LONGEST_COARSE:
        return size
    power = max(2 ** int(size - 1).bit_length(), _LEAST_COARSE_POWER)
    three_quarters = power * 3 // 4
    return three_quarters if size <= three_quarters else power


def spare_columns(columns: int, cells: int) -> int:
    """Return how many columns of zeros let a small problem share compiled code with nearby numbers of covariates.

    The widths are 2, 4, 8, 12 and so on. In a tiny problem, all the numbers up to 8 share one.
    """
    if cells > SMALL_CELLS:
        return 0
    if cells <= TINY_CELLS and columns <= _TINY_WIDTH:
        return _TINY_WIDTH - columns
    step = 2 if columns <= 4 else 4
    return -columns % step


def widened(matrix: HostArray, spare: int) -> HostArray:
    """Return the matrix with so many columns of zeros added."""
    return np.hstack([matrix, np.zeros((len(matrix), spare))]) if spare else matrix
