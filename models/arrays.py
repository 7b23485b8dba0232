"""Array types and padding, shared by the models."""

from typing import Any, TypeAlias

import numpy as np

import eqsolve as eq

# A NumPy array on the host, or a JAX array or tracer.
Array: TypeAlias = Any
Data: TypeAlias = dict[str, Any]


def padded(array: Array, fill: Any = None, size: int | None = None) -> Array:
    """`array` lengthened to a bucket size, with `fill` or else with copies of its last row."""
    array = np.asarray(array)
    extra = [(0, (size or eq.bucket(len(array))) - len(array))] + [(0, 0)] * (array.ndim - 1)
    return np.pad(array, extra, mode="edge") if fill is None else np.pad(array, extra, constant_values=fill)
