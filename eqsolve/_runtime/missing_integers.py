"""R's missing integer, which reaches Python as the least 32-bit integer and would pass for a number."""

import numpy as np

from .._errors import listed, warn
from .._types import HostArray

MISSING_IN_R = -(2**31)


def with_gaps(array: HostArray, name: str) -> HostArray:
    """Return the array with NaN for each of R's missing integers, and give a note if it has any."""
    is_missing = array == MISSING_IN_R
    if not is_missing.any():
        return array
    rows = np.unique(np.atleast_1d(is_missing).nonzero()[0])
    warn(
        f"'{name}' holds R's missing integer, {MISSING_IN_R}, in rows {listed(rows)}. It was read as missing.",
        subject=name,
        severity="note",
        remedy="Fill it in, or leave those rows out, if the equation reads them.",
    )
    return np.where(is_missing, np.nan, array)
