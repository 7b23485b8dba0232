"""The data of one analysis, checked and on its devices."""

from typing import Any, NamedTuple

import numpy as np

from .._errors import DataError
from .._types import Array, PyTree
from .data import Packed, pack
from .devices import Placement
from .sampling import Sampling


class Sample(NamedTuple):
    """What every program of a fit runs on."""

    data: Packed
    w: Array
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
        device: Any = None,
    ) -> "Sample":
        packed = pack(data)
        units = count_units(packed, weights, counts)
        place = Placement(device, units, pad)
        sampling = Sampling.of(data, units, weights, counts, cluster, place.devices)
        return cls(*place.put_data(packed, sampling.own_weights), place, sampling)


def count_units(data: Packed, *weights: Any) -> int:
    """The number of units, from the data or else from any weights."""
    arrays = [*data.units, *(one for one in weights if np.ndim(one) == 1)]
    if not arrays or len(arrays[0]) == 0:
        raise DataError("The data hold no units. Pass a DataFrame, or a dict of numeric arrays with a row for each.")
    return len(arrays[0])
