"""The types of arrays and devices, and the typed records that the models hand to the engine."""

import dataclasses
from collections.abc import Sequence
from typing import Annotated, Any, TypeAlias, TypeVar, dataclass_transform

import jax
import numpy as np
from numpy.typing import NDArray

import eqsolve as eq

T = TypeVar("T")
# An array inside an equation.
Array: TypeAlias = jax.Array
# Arrays on the host.
Floats: TypeAlias = NDArray[np.floating[Any]]
Ints: TypeAlias = NDArray[np.integer[Any]]
Flags: TypeAlias = NDArray[np.bool_]
HostArray: TypeAlias = NDArray[Any]
# A record's field: made on the host, and read inside an equation.
AnyArray: TypeAlias = Array | HostArray
# What `solver=` takes.
Solver: TypeAlias = eq.Newton | eq.OneStep | eq.AtRoot | eq.Optax | eq.Smoothed | eq.GMM
# A field that all units share, and that therefore has no row for each.
Shared: TypeAlias = Annotated[T, eq.Shared]


@dataclass_transform(frozen_default=True)
def record(kind: type[T]) -> type[T]:
    """Make a class a frozen dataclass that can be an equation's data."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(kind))


def read_only(array: HostArray) -> HostArray:
    """Return a copy that cannot be changed."""
    copy = np.array(array)
    copy.flags.writeable = False
    return copy


# What `device=` takes: a name such as "cpu:1", one of JAX's devices, or several of them.
Devices: TypeAlias = str | jax.Device | Sequence[jax.Device] | HostArray | jax.sharding.Mesh | None


def one_device(device: Devices) -> Devices:
    """Return one of this process's devices from whatever was given as `device=`, for a small step of an analysis."""
    if device is None or isinstance(device, str):
        return device
    devices = device.devices if isinstance(device, jax.sharding.Mesh) else np.array(device, dtype=object)
    return next(one for one in np.ravel(devices) if one.process_index == jax.process_index())
