"""What `device=` takes, and the one device for a small step of an analysis."""

from collections.abc import Sequence
from typing import TypeAlias

import jax
import numpy as np

from .arrays import HostArray

# What `device=` takes: a name such as "cpu:1", one of JAX's devices, or several of them.
Devices: TypeAlias = str | jax.Device | Sequence[jax.Device] | HostArray | jax.sharding.Mesh | None


def one_of(device: Devices) -> Devices:
    """Return one of this process's devices from whatever was given as `device=`, for a small step of an analysis."""
    if device is None or isinstance(device, str):
        return device
    devices = device.devices if isinstance(device, jax.sharding.Mesh) else np.array(device, dtype=object)
    return next(one for one in np.ravel(devices) if one.process_index == jax.process_index())
