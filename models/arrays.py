"""Array types and padding, shared by the models."""

from typing import Any, TypeAlias

import numpy as np

import eqsolve as eq

# A NumPy array on the host, or a JAX array or tracer.
Array: TypeAlias = Any
Data: TypeAlias = dict[str, Any]


# Up to this many patients × times, compiling takes far longer than a few idle columns do.
_MOST_CELLS_TO_WIDEN = 500_000


def shared_width(columns: int, cells: int) -> int:
    """How many columns to give a design, so that nearby numbers of covariates share compiled code."""
    if cells > _MOST_CELLS_TO_WIDEN:
        return columns
    step = 2 if columns <= 4 else 4
    return -(-columns // step) * step


def widened(matrix: Array, width: int) -> Array:
    """`matrix` with columns of zeros added, up to `width`."""
    return np.pad(matrix, [(0, 0), (0, width - matrix.shape[1])])


def padded(array: Array, fill: Any = None, size: int | None = None) -> Array:
    """`array` lengthened to a bucket size, with `fill` or else with copies of its last row."""
    array = np.asarray(array)
    extra = [(0, (size or eq.bucket(len(array))) - len(array))] + [(0, 0)] * (array.ndim - 1)
    return np.pad(array, extra, mode="edge") if fill is None else np.pad(array, extra, constant_values=fill)
