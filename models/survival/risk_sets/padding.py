"""Padding, by which similar data share compiled code."""

from typing import Any

import numpy as np

import eqsolve as eq

from ...arrays import HostArray

# Up to this many rows × times, compiling takes far longer than the arithmetic.
SMALL_CELLS = 500_000
# And up to this many the arithmetic hardly counts.
TINY_CELLS = 224 * 224
_TINY_WIDTH = 8
# The engine has no step here, for the sake of trials of about 200 patients. A larger trial's times should have one.
_BELOW_200 = range(161, 193)


def padded(array: HostArray, fill: Any = None, room: int = 0) -> HostArray:
    """`array` lengthened to a bucket size, of at least `room`, with `fill` or else with copies of its last row."""
    return lengthened(array, fill, eq.bucket(max(len(array), room)))


def padded_slots(array: HostArray, fill: Any = None, room: int = 0) -> HostArray:
    """Return the same for an array with a row for each slot of a grid of times."""
    size = max(len(array), room)
    return lengthened(array, fill, _BELOW_200[-1] if size in _BELOW_200 else eq.bucket(size))


def lengthened(array: HostArray, fill: Any, length: int) -> HostArray:
    longer = np.empty((length, *array.shape[1:]), array.dtype)
    longer[: len(array)] = array
    longer[len(array) :] = array[-1] if fill is None else fill
    return longer


def coarse_size(size: int) -> int:
    """A length in coarse steps, for small arrays whose size varies much from one trial to the next."""
    power = 2 ** max(int(size - 1).bit_length(), 6)
    return size if size > 10_000 else power * 3 // 4 if size <= power * 3 // 4 else power


def spare_columns(columns: int, cells: int) -> int:
    """How many idle columns let a small problem share compiled code with nearby numbers of covariates."""
    if cells > SMALL_CELLS:
        return 0
    if cells <= TINY_CELLS and columns <= _TINY_WIDTH:
        return _TINY_WIDTH - columns
    return -columns % (2 if columns <= 4 else 4)


def widened(matrix: HostArray, spare: int) -> HostArray:
    """`matrix` with so many columns of zeros added."""
    return np.hstack([matrix, np.zeros((len(matrix), spare))]) if spare else matrix
