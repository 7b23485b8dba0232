"""Names for the kinds of value that pass through the engine."""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias, TypeVar

import jax
import numpy as np
from numpy.typing import NDArray

# Arrays in any nest of containers that JAX can flatten. Python has no type that says so.
PyTree: TypeAlias = Any
# NumPy's arrays, on the host.
Floats: TypeAlias = NDArray[np.floating[Any]]
Ints: TypeAlias = NDArray[np.integer[Any]]
Flags: TypeAlias = NDArray[np.bool_]
HostArray: TypeAlias = NDArray[Any]
# JAX's array, on a device or inside a traced function.
Array: TypeAlias = jax.Array
AnyArray: TypeAlias = Array | HostArray
# What `device=` takes: a name such as "cpu:1", one of JAX's devices, or several of them.
Devices: TypeAlias = str | jax.Device | Sequence[jax.Device] | HostArray | jax.sharding.Mesh | None
# A function that takes and returns this gives back the kind of array that it was given.
SameArray = TypeVar("SameArray", Array, HostArray)


class TestResult(NamedTuple):
    """A test's `statistic`, its degrees of freedom `df` (a pair for an F test, None if simulated) and its `p`."""

    statistic: float
    df: float | tuple[float, float] | None
    p: float


TestResult.__test__ = False  # type: ignore[attr-defined]  # not a class of tests, whatever pytest thinks
