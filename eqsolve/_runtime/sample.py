"""The data of one analysis: checked, padded, and sent to the devices when they are needed."""

import dataclasses
import threading
import weakref

import numpy as np

from .._errors import DataError, listed
from .._types import AnyArray, Devices, Floats, HostArray, Ints, PyTree
from .blockwise import bucket, is_wide_on
from .concurrency import DeviceCopies, current_lockstep
from .packing import Packed, pack, row_labels
from .placement import Placement, gather
from .sampling_design import Column, SamplingDesign

_MOST_ON_DEVICES = 8  # samples, for each job
_device_copies: DeviceCopies = weakref.WeakKeyDictionary()
_lock = threading.Lock()


@dataclasses.dataclass(frozen=True, eq=False)
class Sample:
    """What every program of a fit runs on: the host's own copy of the data, padded."""

    data: Packed
    w: Floats  # each row's weight times its count, which is 0 in the padding
    place: Placement  # which rows are padding, and which devices hold them
    sampling: SamplingDesign  # the weights, counts and clusters, without the padding

    @classmethod
    def of(
        cls,
        data: PyTree,
        pad: bool,
        weights: Column = None,
        counts: Column = None,
        cluster: Column = None,
        device: Devices = None,
        *,
        beside: PyTree = None,
        aligned: bool = True,
    ) -> "Sample":
        """Check and copy a user's data.

        `beside` holds further data, as for `pack`. With `aligned`, pandas objects must agree on their index.
        """
        packed = pack(data, beside)
        all_data = data if beside is None else {"data": data, "weights": beside}
        index = row_labels(all_data, {"weights": weights, "counts": counts, "cluster": cluster}, checked=aligned)
        units = count_units(packed, weights, counts)
        place = Placement(device, units, may_pad=pad)
        sampling = SamplingDesign.of(data, units, weights, counts, cluster, place.devices, index)
        # Padding repeats a real unit, so that its scores are finite.
        rows = [place.padded(array, fill=array[-1]) for array in packed.units]
        shared = [np.array(array) for array in packed.shared]
        skeleton = dataclasses.replace(packed.skeleton, shards=len(place.devices))
        w = place.padded(sampling.own_weights, fill=0.0)
        return cls(Packed(rows, shared, skeleton), w, place, sampling)

    def copy_of_data(self) -> PyTree:
        """Return this process's data without the padding, in a form that a fit takes again."""
        labels = self.sampling.unit_labels
        return self.data.unpacked(len(self.sampling.own_weights), None if isinstance(labels, range) else labels)

    def holding(self, units: list[HostArray]) -> "Sample":
        """Return the sample with other values in the units' arrays. The same programs serve it."""
        return dataclasses.replace(self, data=dataclasses.replace(self.data, units=units))

    def with_copies(self, rows: Ints, originals: Ints) -> "Sample":
        """Return the sample with the values of the rows `originals` copied into `rows`."""
        units = [self.place.padded(array, fill=array[-1]) for array in self.data.units]
        for array in units:
            array[rows] = array[originals]
        return self.holding(units)

    def padded_further(self) -> "Sample":
        """Return the sample padded to the next larger size."""
        devices = len(self.place.devices)
        more = devices * bucket(len(self.w) // devices + 1) - len(self.w)
        units = [np.concatenate([array, np.repeat(array[-1:], more, axis=0)]) for array in self.data.units]
        return dataclasses.replace(self.holding(units), w=np.append(self.w, np.zeros(more)))

    def without_weightless(self) -> "Sample":
        """Return the sample with a unit that counts in the place of each of weight 0, whose values may be anything."""
        return self.with_copies(np.flatnonzero(self.w == 0), np.argmax(self.w > 0, keepdims=True))

    @property
    def has_weightless(self) -> bool:
        """Whether any process has a unit of weight 0."""
        return self._in_any_process(not self.sampling.own_weights.all())

    @property
    def has_gaps(self) -> bool:
        """Whether any process's data hold NaN or infinity."""
        return self._in_any_process(not all(np.isfinite(array).all() for array in self.data.units))

    def _in_any_process(self, holds_here: bool) -> bool:
        by_process, _ = gather(np.array([holds_here]), self.place.devices)
        return bool(by_process.any())

    def on_devices(self) -> tuple[Packed, AnyArray]:
        """Return the data and weights on the devices. Only those of the latest few samples stay there."""
        if not is_wide_on(self.place.platform) and len(self.place.devices) == 1:
            return self.data, self.w  # a CPU reads them where they are
        # Jobs in step keep their copies apart, and more of them, or each job would push out those of the others.
        lockstep = current_lockstep.get()
        kept = lockstep.device_copies if lockstep else _device_copies
        most = lockstep.capacity * _MOST_ON_DEVICES if lockstep else _MOST_ON_DEVICES
        with _lock:
            # It is taken out and put back, so that it becomes the latest.
            copies = kept.pop(self, None) or _device_copies.get(self)
            if copies is None:
                *units, w = self.place.put_rows([*self.data.units, self.w])
                copies = Packed(units, self.place.put(self.data.shared), self.data.skeleton), w
            kept[self] = copies
            for earlier in list(kept)[:-most]:
                del kept[earlier]
        return copies


def count_units(data: Packed, *weights: Column) -> int:
    """Return the number of units, from the data or else from any weights."""
    arrays = [*data.units, *(one for one in weights if np.ndim(one) == 1)]
    if not arrays or len(arrays[0]) == 0:
        unusable = listed(map(repr, data.skeleton.unusable))
        cause = f" {unusable}: not numeric, or in rows of unequal length." if unusable else ""
        raise DataError(
            f"The data hold no units.{cause} Pass a DataFrame, or a dict of numeric arrays with a row for each."
        )
    return len(arrays[0])
