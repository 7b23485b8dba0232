"""Where the data live: one device, several, or several processes."""

import io
import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .._errors import DataError
from .._types import Devices, HostArray, PyTree
from . import settings
from .blocks import bucket
from .internals import from_every_process
from .memory import explaining_memory
from .pickling import same_device
from .platforms import default_device, named_device

_ALIGNMENT = 64


def find_devices(device: Devices) -> list[jax.Device]:
    """The devices that a `device=` argument stands for."""
    if device is None:
        return [default_device()]
    if isinstance(device, str):
        return [named_device(device)]
    devices = list(np.ravel(device.devices if isinstance(device, Mesh) else np.array(device, dtype=object)))
    if not devices or not all(isinstance(one, jax.Device) for one in devices):
        raise DataError(f"device={device!r} is not a name such as 'cpu', a JAX device or a list of devices.")
    return sorted(set(devices), key=lambda one: (one.process_index, one.id))


def first_local(devices: list[jax.Device]) -> jax.Device:
    return next(one for one in devices if one.process_index == jax.process_index())


def gather(rows: HostArray, device: Devices) -> tuple[HostArray, slice]:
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
    with settings.on_device(first_local(devices)):
        longest = int(from_every_process(np.array(len(message)), devices).max())
        messages = from_every_process(np.pad(message, (0, longest - len(message))), devices)
    parts = [np.load(io.BytesIO(one.tobytes()), allow_pickle=False) for one in messages]
    first = sum(map(len, parts[: jax.process_index()]))
    return np.concatenate(parts), slice(first, first + len(rows))


def _unchanged(arrays: list[Any]) -> list[Any]:
    return arrays


class _Found(NamedTuple):
    devices: list[jax.Device]
    split: Any  # the sharding of an array with a row for each unit
    whole: Any

    @classmethod
    def of(cls, devices: list[jax.Device]) -> "_Found":
        if len(devices) == 1:
            whole = jax.sharding.make_single_device_sharding(devices[0])
            return cls(devices, whole, whole)
        mesh = Mesh(np.array(devices), ("units",))
        return cls(devices, NamedSharding(mesh, PartitionSpec("units")), NamedSharding(mesh, PartitionSpec()))


class Placement:
    """Pads the units, spreads them over devices, and brings results back without the padding."""

    def __init__(self, device: Devices, own_units: int, may_pad: bool) -> None:
        devices = find_devices(device)
        self._wanted = [(one.platform, one.id) for one in devices]
        self._found: _Found | None = _Found.of(devices)
        lengths = gather(np.array([own_units]), devices)[0]
        self.units = int(lengths.sum())
        per_process = len(devices) // len(lengths)
        per_device = -(-int(lengths.max()) // per_process)
        self.own_rows = per_process * (bucket(per_device) if may_pad else per_device)
        self.rows = self.own_rows * len(lengths)
        if not may_pad and self.rows != self.units:
            raise DataError(
                f"{self.units} units do not divide evenly among {len(devices)} devices. If a unit with "
                "weight 0 adds nothing to your total, declare it with pad=True."
            )
        self.real: Any = slice(0, self.units)
        if len(lengths) > 1:
            self.real = np.flatnonzero(np.arange(self.own_rows) < lengths[:, None])

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_found": None}

    def _find(self) -> _Found:
        """After unpickling: the same devices if this process has them, and otherwise its default one."""
        if self._found is None:
            devices = find_devices([same_device(*one) for one in self._wanted])
            devices = devices if len(devices) == len(self._wanted) else devices[:1]
            if len({one.process_index for one in devices}) * self.own_rows != self.rows:
                raise DataError("This fit was made across processes, and holds only one's rows. Use it in those.")
            self._found = _Found.of(devices)
        return self._found

    @property
    def devices(self) -> list[jax.Device]:
        return self._find().devices

    @property
    def local_device(self) -> jax.Device:
        """The one for work that is not split."""
        return first_local(self.devices)

    @property
    def split(self) -> Any:
        return self._find().split

    @property
    def whole(self) -> Any:
        return self._find().whole

    @property
    def platform(self) -> str:
        return str(self.devices[0].platform)

    @property
    def description(self) -> list[tuple[Any, ...]]:
        """The devices, as far as compiled code depends on them."""
        return [(one.platform, one.device_kind, one.id, one.client.platform_version) for one in self.devices]

    def put(self, tree: PyTree) -> PyTree:
        """A copy of `tree` on every device."""
        return self._send(tree, self.whole)

    def passed(self, tree: PyTree) -> PyTree:
        """Small arrays for one call. A single device takes them straight from the host, which is quicker."""
        return tree if len(self.devices) == 1 else self.put(tree)

    def put_rows(self, tree: PyTree) -> PyTree:
        """Arrays of this process's padded rows, split over the devices."""
        return self._send(tree, self.split)

    def joined(self, arrays: list[Any]) -> list[Any]:
        """Arrays that may be split, whole on every device."""
        joined: list[Any] = jax.jit(_unchanged, out_shardings=self.whole)(arrays)
        return joined

    def padded(self, array: HostArray, fill: Any) -> HostArray:
        """A private copy with this process's number of rows, aligned so that a CPU device need not copy it again."""
        shape = (self.own_rows, *array.shape[1:])
        size = math.prod(shape) * array.itemsize
        memory = np.empty(size + _ALIGNMENT, np.uint8)
        longer = memory[-memory.ctypes.data % _ALIGNMENT :][:size].view(array.dtype).reshape(shape)
        longer[: len(array)], longer[len(array) :] = array, fill
        return longer

    def _send(self, tree: PyTree, sharding: Any) -> PyTree:
        with settings.on_device(self.local_device), explaining_memory(self.local_device):
            if sharding.is_fully_addressable:
                return jax.device_put(tree, sharding)
            return jax.tree.map(lambda x: jax.make_array_from_process_local_data(sharding, np.asarray(x)), tree)
