"""The data of one analysis, checked, and sent to the devices when they are needed."""

import dataclasses
import threading
import weakref
from typing import Any

import numpy as np

from .._errors import DataError, listed
from .._types import AnyArray, Array, Devices, Floats, HostArray, Ints, PyTree
from . import meeting
from .alignment import row_labels
from .blocks import bucket, is_wide_on
from .data import Packed, pack
from .devices import Placement, gather
from .sampling import Sampling

_MOST_ON_DEVICES = 8
_on_devices: "weakref.WeakKeyDictionary[Sample, tuple[Packed, Array]]" = weakref.WeakKeyDictionary()
_lock = threading.Lock()


@dataclasses.dataclass(frozen=True, eq=False)
class Sample:
    """What every program of a fit runs on: the host's own copy, padded."""

    data: Packed
    w: Floats
    place: Placement
    sampling: Sampling

    @classmethod
    def of(
        cls,
        data: PyTree,
        pad: bool,
        weights: Any = None,
        counts: Any = None,
        cluster: Any = None,
        device: Devices = None,
        *,
        beside: PyTree = None,
        aligned: bool = True,
    ) -> "Sample":
        """`beside` is further data, as for `pack`. With `aligned`, pandas objects must agree on their index."""
        packed = pack(data, beside)
        others = {"weights": weights, "counts": counts, "cluster": cluster}
        index = row_labels(data if beside is None else {"data": data, "weights": beside}, others, aligned)
        units = count_units(packed, weights, counts)
        place = Placement(device, units, pad)
        sampling = Sampling.of(data, units, weights, counts, cluster, place.devices, index)
        # Padding repeats a real unit, so that its scores are finite.
        rows = [place.padded(array, array[-1]) for array in packed.units]
        shared = [np.array(array) for array in packed.shared]
        skeleton = dataclasses.replace(packed.skeleton, shards=len(place.devices))
        return cls(Packed(rows, shared, skeleton), place.padded(sampling.own_weights, 0.0), place, sampling)

    def copy_of_data(self) -> PyTree:
        labels = self.sampling.unit_labels
        return self.data.unpacked(len(self.sampling.own_weights), None if isinstance(labels, range) else labels)

    def holding(self, units: list[HostArray]) -> "Sample":
        """The sample with other values in the units' arrays, and so served by the same programs."""
        return dataclasses.replace(self, data=dataclasses.replace(self.data, units=units))

    def with_copies(self, rows: Ints, originals: Ints) -> "Sample":
        """With the values of the `originals` in those `rows`."""
        units = [self.place.padded(array, array[-1]) for array in self.data.units]
        for array in units:
            array[rows] = array[originals]
        return self.holding(units)

    def padded_further(self) -> "Sample":
        """With the rows of the next larger size."""
        devices = len(self.place.devices)
        more = devices * bucket(len(self.w) // devices + 1) - len(self.w)
        units = [np.concatenate([array, np.repeat(array[-1:], more, axis=0)]) for array in self.data.units]
        return dataclasses.replace(self.holding(units), w=np.append(self.w, np.zeros(more)))

    def without_weightless(self) -> "Sample":
        """With a unit that counts in the place of each that has weight 0, whose values may be anything."""
        return self.with_copies(np.flatnonzero(self.w == 0), np.argmax(self.w > 0, keepdims=True))

    @property
    def has_weightless(self) -> bool:
        """In any process."""
        return bool(gather(np.array([not self.sampling.own_weights.all()]), self.place.devices)[0].any())

    @property
    def has_gaps(self) -> bool:
        """Whether any process's data hold NaN or infinity."""
        own = not all(np.isfinite(array).all() for array in self.data.units)
        return bool(gather(np.array([own]), self.place.devices)[0].any())

    def on_devices(self) -> tuple[Packed, AnyArray]:
        """The data and weights on the devices. Only those of the latest few samples stay, for each job in step."""
        if not is_wide_on(self.place.platform) and len(self.place.devices) == 1:
            return self.data, self.w  # a CPU reads them where they are
        jobs = meeting.current.get()
        kept, most = (jobs.on_devices, jobs.room * _MOST_ON_DEVICES) if jobs else (_on_devices, _MOST_ON_DEVICES)
        with _lock:
            found = kept.pop(self, None) or _on_devices.get(self)
            if found is None:
                *units, w = self.place.put_rows([*self.data.units, self.w])
                found = Packed(units, self.place.put(self.data.shared), self.data.skeleton), w
            kept[self] = found
            for earlier in list(kept)[:-most]:
                del kept[earlier]
        return found


def count_units(data: Packed, *weights: Any) -> int:
    """The number of units, from the data or else from any weights."""
    arrays = [*data.units, *(one for one in weights if np.ndim(one) == 1)]
    if not arrays or len(arrays[0]) == 0:
        unusable = listed(map(repr, data.skeleton.unusable))
        cause = f" {unusable}: not numeric, or in rows of unequal length." if unusable else ""
        raise DataError(
            f"The data hold no units.{cause} Pass a DataFrame, or a dict of numeric arrays with a row for each."
        )
    return len(arrays[0])
