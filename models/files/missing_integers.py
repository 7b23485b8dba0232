"""R's missing integer, which reaches Python as the least 32-bit integer and would pass for a number."""

import pandas as pd

from ..messages import DataWarning, listed, warn

_MISSING_IN_R = -(2**31)


def with_gaps(frame: pd.DataFrame) -> pd.DataFrame:
    """Return a copy of the frame in which R's missing integers are empty cells, and give a note if it has any."""
    frame = frame.copy()
    places = []
    # A join in pandas may have turned R's integers into floats.
    for position in [k for k, dtype in enumerate(frame.dtypes) if dtype.kind in "if" and dtype != "float16"]:
        cells = frame.iloc[:, position]
        is_missing = cells.eq(_MISSING_IN_R).to_numpy(dtype=bool, na_value=False)
        if is_missing.any():
            frame.isetitem(position, cells.mask(is_missing))
            word = "rows" if is_missing.sum() > 1 else "row"
            places.append(f"{cells.name!r} ({word} {listed(frame.index[is_missing], most=3)})")
    if places:
        warn(
            f"R's missing integer, {_MISSING_IN_R}, was read as missing in {listed(places, most=20)}.",
            DataWarning,
            subject="missing",
            severity="note",
            remedy="A logical NA from R cannot be seen here, since it arrives as false. To keep it, hand the frame "
            "over with to_pandas() of examples/frames.R.",
        )
    return frame
