"""The device for a small step of an analysis."""

from typing import Any

import jax
import numpy as np


def one_of(device: Any) -> Any:
    """A single one of this process's, from whatever was given as `device=`."""
    if device is None or isinstance(device, str):
        return device
    devices = np.ravel(device.devices if isinstance(device, jax.sharding.Mesh) else np.array(device, dtype=object))
    return next(one for one in devices if one.process_index == jax.process_index())
