"""Places the units' rows on one device, on several, or on those of several processes."""

import io
import math
from typing import NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec, Sharding

from .._errors import DataError
from .._types import AnyArray, Array, Devices, HostArray, Ints, PyTree
from . import jax_settings
from .blockwise import bucket, ceiling_quotient
from .device_memory import explaining_memory
from .internals import from_every_process
from .platforms import find_devices, first_local, same_device

_ALIGNMENT = 64  # bytes; a CPU device reads an array that starts at such an address without copying it


def gather(rows: HostArray, device: Devices) -> tuple[HostArray, slice]:
    """Join every process's `rows`, and say which of the joined rows are this process's own.

    Every process must call it. Where `device` lies within one process, `rows` comes back as it is.
    """
    rows = np.asarray(rows)
    devices = find_devices(device)
    if len({one.process_index for one in devices}) == 1:
        return rows, slice(0, len(rows))
    # The processes' rows may differ in number and type, so each sends the bytes of a .npy file, padded to one length.
    buffer = io.BytesIO()
    np.save(buffer, rows.astype(str) if rows.dtype == object else rows, allow_pickle=False)
    message = np.frombuffer(buffer.getvalue(), np.uint8)
    with jax_settings.on_device(first_local(devices)):
        longest = int(from_every_process(np.array(len(message)), devices).max())
        messages = from_every_process(np.pad(message, (0, longest - len(message))), devices)
    parts = [np.load(io.BytesIO(one.tobytes()), allow_pickle=False) for one in messages]
    first = sum(map(len, parts[: jax.process_index()]))
    return np.concatenate(parts), slice(first, first + len(rows))


def _unchanged(arrays: list[AnyArray]) -> list[AnyArray]:
    return arrays


class _Shardings(NamedTuple):
    """Some devices, and the two ways in which an array can lie on them."""

    devices: list[jax.Device]
    split: Sharding  # for an array with a row for each unit
    whole: Sharding  # for any other array, of which each device has a copy

    @classmethod
    def of(cls, devices: list[jax.Device]) -> "_Shardings":
        if len(devices) == 1:
            single = jax.sharding.make_single_device_sharding(devices[0])
            return cls(devices, split=single, whole=single)
        mesh = Mesh(np.array(devices), ("units",))
        return cls(
            devices, split=NamedSharding(mesh, PartitionSpec("units")), whole=NamedSharding(mesh, PartitionSpec())
        )


class Placement:
    """How the units are padded, and spread over the devices.

    Attributes:
        units: The number of units, in all the processes.
        own_rows: The number of rows in each process, with the padding.
        rows: The number of rows in all the processes, with the padding.
        real: Picks the units out of those rows, and leaves the padding.
    """

    def __init__(self, device: Devices, own_units: int, may_pad: bool) -> None:
        devices = find_devices(device)
        self._wanted = [(one.platform, one.id) for one in devices]
        self._shardings: _Shardings | None = _Shardings.of(devices)
        units_by_process, _ = gather(np.array([own_units]), devices)
        processes = len(units_by_process)
        self.units = int(units_by_process.sum())
        devices_per_process = len(devices) // processes
        rows_per_device = ceiling_quotient(int(units_by_process.max()), devices_per_process)
        if may_pad:
            rows_per_device = bucket(rows_per_device)
        self.own_rows = devices_per_process * rows_per_device
        self.rows = self.own_rows * processes
        if not may_pad and self.rows != self.units:
            raise DataError(
                f"{self.units} units do not divide evenly among {len(devices)} devices. If a unit with "
                "weight 0 adds nothing to your total, declare it with pad=True."
            )
        self.real: slice | Ints = slice(0, self.units)
        if processes > 1:  # each has its padding after its own units
            self.real = np.flatnonzero(np.arange(self.own_rows) < units_by_process[:, None])

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_shardings": None}  # devices cannot be pickled

    def _find(self) -> _Shardings:
        """Return the shardings. After unpickling they are on the same devices if there are such, or else on one."""
        if self._shardings is None:
            devices = find_devices([same_device(platform, number) for platform, number in self._wanted])
            if len(devices) != len(self._wanted):
                devices = devices[:1]
            processes = len({one.process_index for one in devices})
            if processes * self.own_rows != self.rows:
                raise DataError("This fit was made across processes, and holds only one's rows. Use it in those.")
            self._shardings = _Shardings.of(devices)
        return self._shardings

    @property
    def devices(self) -> list[jax.Device]:
        return self._find().devices

    @property
    def local_device(self) -> jax.Device:
        """The device for work that is not split."""
        return first_local(self.devices)

    @property
    def split(self) -> Sharding:
        """The sharding of an array with a row for each unit."""
        return self._find().split

    @property
    def whole(self) -> Sharding:
        """The sharding of an array that every device has a copy of."""
        return self._find().whole

    @property
    def platform(self) -> str:
        return str(self.devices[0].platform)

    @property
    def description(self) -> list[tuple[str, str, int, str]]:
        """The devices, as far as compiled code depends on them."""
        return [(one.platform, one.device_kind, one.id, one.client.platform_version) for one in self.devices]

    def put(self, tree: PyTree) -> PyTree:
        """Put a copy of `tree` on every device."""
        return self._send(tree, self.whole)

    def passed(self, tree: PyTree) -> PyTree:
        """Make small arrays ready for one call. A single device takes them straight from the host, which is quicker."""
        return tree if len(self.devices) == 1 else self.put(tree)

    def put_rows(self, tree: PyTree) -> PyTree:
        """Split arrays of this process's padded rows over the devices."""
        return self._send(tree, self.split)

    def joined(self, arrays: list[AnyArray]) -> list[Array]:
        """Make arrays that may be split whole on every device."""
        joined: list[Array] = jax.jit(_unchanged, out_shardings=self.whole)(arrays)
        return joined

    def padded(self, array: HostArray, fill: HostArray | float) -> HostArray:
        """Return a copy that is filled up to `own_rows`, and aligned so that a CPU device need not copy it again."""
        shape = (self.own_rows, *array.shape[1:])
        size = math.prod(shape) * array.itemsize
        memory = np.empty(size + _ALIGNMENT, np.uint8)
        start = -memory.ctypes.data % _ALIGNMENT
        longer = memory[start : start + size].view(array.dtype).reshape(shape)
        longer[: len(array)] = array
        longer[len(array) :] = fill
        return longer

    def _send(self, tree: PyTree, sharding: Sharding) -> PyTree:
        with jax_settings.on_device(self.local_device), explaining_memory(self.local_device):
            if sharding.is_fully_addressable:
                return jax.device_put(tree, sharding)
            return jax.tree.map(lambda x: jax.make_array_from_process_local_data(sharding, np.asarray(x)), tree)
