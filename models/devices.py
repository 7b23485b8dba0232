"""What `device=` takes, and the one device for a small step of an analysis."""

from collections.abc import Sequence
from typing import TypeAlias

import jax
import numpy as np

from .arrays import HostArray

Devices: TypeAlias = str | jax.Device | Sequence[jax.Device] | HostArray | jax.sharding.Mesh | None


def one_of(device: Devices) -> Devices:
    """A single one of this process's, from whatever was given as `device=`."""
    if device is None or isinstance(device, str):
        return device
    devices = np.ravel(device.devices if isinstance(device, jax.sharding.Mesh) else np.array(device, dtype=object))
    return next(one for one in devices if one.process_index == jax.process_index())
