"""Where the data live: one device, several, or several processes."""

import dataclasses
import io
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec, SingleDeviceSharding

from .._errors import DataError
from .._types import Array, Floats, PyTree
from .blocks import bucket
from .data import Packed
from .internals import from_every_process


def find_devices(device: Any) -> list[Any]:
    """The devices that a `device=` argument stands for."""
    if device is None:
        device = jax.config.jax_default_device or jax.local_devices()[0]  # type: ignore[attr-defined]
    if isinstance(device, str):
        platform, _, number = device.lower().partition(":")
        try:
            if platform:
                return [jax.local_devices(backend=platform)[int(number or 0)]]
        except (RuntimeError, IndexError, ValueError):
            pass
        present = ", ".join(f"{d.platform}:{k}" for k, d in enumerate(jax.local_devices()))
        raise DataError(
            f"The device {device!r} is not available; JAX finds {present}. Use 'cpu', or for an NVIDIA GPU "
            'install the cuda extra: pip install ".[cuda]".'
        )
    devices = list(np.ravel(device.devices if isinstance(device, Mesh) else np.array(device, dtype=object)))
    if not devices or not all(isinstance(one, jax.Device) for one in devices):
        raise DataError(f"device={device!r} is not a name such as 'cpu', a JAX device or a list of devices.")
    return sorted(devices, key=lambda one: (one.process_index, one.id))


def gather(rows: Array, device: Any) -> tuple[Array, slice]:
    """Join every process's `rows`, and say which of the joined rows are this process's own.

    Every process must call it. Where `device` lies within one process, `rows` comes back as it is.
    """
    rows = np.asarray(rows)
    devices = find_devices(device)
    if len({one.process_index for one in devices}) == 1:
        return rows, slice(0, len(rows))
    buffer = io.BytesIO()
    np.save(buffer, rows.astype(str) if rows.dtype == object else rows, allow_pickle=False)
    message = np.frombuffer(buffer.getvalue(), np.uint8)
    with jax.enable_x64():
        longest = int(from_every_process(np.array(len(message)), devices).max())
        messages = from_every_process(np.pad(message, (0, longest - len(message))), devices)
    parts = [np.load(io.BytesIO(one.tobytes()), allow_pickle=False) for one in messages]
    first = sum(map(len, parts[: jax.process_index()]))
    return np.concatenate(parts), slice(first, first + len(rows))


class Placement:
    """Pads the units, spreads them over devices, and brings results back without the padding."""

    def __init__(self, device: Any, own_units: int, may_pad: bool) -> None:
        self.devices = find_devices(device)
        self.own_units = own_units
        lengths = gather(np.array([own_units]), self.devices)[0]
        self.units = int(lengths.sum())
        per_process = len(self.devices) // len(lengths)
        per_device = -(-int(lengths.max()) // per_process)
        self.own_rows = per_process * (bucket(per_device) if may_pad else per_device)
        self.rows = self.own_rows * len(lengths)
        if not may_pad and self.rows != self.units:
            raise DataError(
                f"{self.units} units do not divide evenly among {len(self.devices)} devices. If a unit with "
                "weight 0 adds nothing to your total, declare it with pad=True."
            )
        self.real: Any = slice(0, self.units)
        if len(lengths) > 1:
            self.real = np.flatnonzero(np.arange(self.own_rows) < lengths[:, None])
        self.split: Any = SingleDeviceSharding(self.devices[0])
        self.whole: Any = self.split
        if len(self.devices) > 1:
            mesh = Mesh(np.array(self.devices), ("units",))
            self.split = NamedSharding(mesh, PartitionSpec("units"))
            self.whole = NamedSharding(mesh, PartitionSpec())

    @property
    def platform(self) -> str:
        return str(self.devices[0].platform)

    @property
    def description(self) -> list[tuple[Any, ...]]:
        """The devices, as far as compiled code depends on them."""
        return [(one.platform, one.device_kind, one.id, one.client.platform_version) for one in self.devices]

    def put_data(self, data: Packed, own_weights: Floats) -> tuple[Packed, Array]:
        """Send the data to the devices, once. Padding repeats a real unit, so that its scores are finite."""
        rows = [self._padded(array, array[-1]) for array in data.units]
        *units, w = self._send([*rows, self._padded(own_weights, 0.0)], self.split)
        skeleton = dataclasses.replace(data.skeleton, shards=len(self.devices))
        return Packed(units, self.put(data.shared), skeleton), w

    def put_weights(self, own: Floats) -> Array:
        return self._send(self._padded(own, 0.0), self.split)

    def put(self, tree: PyTree) -> PyTree:
        """A copy of `tree` on every device."""
        return self._send(tree, self.whole)

    def _padded(self, array: Array, fill: Any) -> Array:
        if self.own_rows == len(array):
            return array
        longer = np.empty((self.own_rows, *array.shape[1:]), array.dtype)
        longer[: len(array)], longer[len(array) :] = array, fill
        return longer

    def _send(self, tree: PyTree, sharding: Any) -> PyTree:
        with jax.enable_x64():
            if sharding.is_fully_addressable:
                return jax.device_put(tree, sharding)
            return jax.tree.map(lambda x: jax.make_array_from_process_local_data(sharding, np.asarray(x)), tree)
