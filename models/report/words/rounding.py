"""Figures as text. They end at the second significant digit of their standard error."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from ...switching.core.result import Interval

_WIDTH_IN_SE = 3.92
_EXTREME_RATIO = 1000
_MOST_PLACES = 12
_NEGLIGIBLE = 10.0**-_MOST_PLACES


def decimals(se: float) -> int:
    if not 0 < se < math.inf:
        return 2
    return min(max(1 - math.floor(math.log10(se)), 0), _MOST_PLACES)


def fixed(value: float, places: int) -> str:
    if not math.isfinite(value):
        return "" if math.isnan(value) else "infinity" if value > 0 else "-infinity"
    text = f"{value:,.{places}f}"
    return text.removeprefix("-") if not text.strip("-0.") else text


def plain(value: float, digits: int = 3) -> str:
    """A figure without a standard error: so many digits, or all before the point."""
    if not math.isfinite(value) or value == 0:
        return fixed(value, 0)
    text = fixed(value, min(max(digits - 1 - math.floor(math.log10(abs(value))), 0), _MOST_PLACES))
    return text.rstrip("0").rstrip(".") if "." in text else text


def interval(ends: Interval, places: int) -> str:
    return "empty" if math.isnan(ends[0]) else " to ".join(fixed(end, places) for end in ends)


def ratio(value: float, ends: Interval) -> tuple[str, str]:
    """The ratio and its interval. The standard error is judged from the interval's width on the log scale."""
    with np.errstate(all="ignore"):
        places = decimals(float(value * np.diff(np.log(ends))[0]) / _WIDTH_IN_SE)
    if math.isnan(ends[0]):
        return _one_ratio(value, places), "empty"
    return _one_ratio(value, places), " to ".join(_one_ratio(end, places, is_end=True) for end in ends)


def ratio_with_interval(value: float, ends: Interval) -> str:
    return "{} ({})".format(*ratio(value, ends))


def _one_ratio(value: float, places: int, is_end: bool = False) -> str:
    if value == 0 or not math.isfinite(value):
        return fixed(value, 0)
    if not 1 / _EXTREME_RATIO <= value <= _EXTREME_RATIO:
        return "<0.001" if value < 1 else ">1,000"
    places = max(places, 1 - math.floor(math.log10(value))) if value < 10 else min(places, 1)
    # Rounding must not hide on which side of 1 an interval ends.
    while is_end and value != 1 and round(value, places) == 1 and places < 4:
        places += 1
    return fixed(value, places)


def p_value(p: float) -> str:
    if not p >= 1e-4:
        return "" if math.isnan(p) else "<0.0001"
    return fixed(p, 4 if p < 0.01 or round(p, 3) == 0.05 else 3 if p < 0.1 else 2)


def p_equals(p: float) -> str:
    return "p < 0.0001" if p < 1e-4 else f"p = {p_value(p)}"


def hazard_scale(errors: Iterable[float]) -> int:
    """The power of ten by which β's typical standard error becomes a few tenths or units."""
    usable = [se for se in errors if 0 < se < math.inf]
    return 10 ** max(math.ceil(-math.log10(np.median(usable) * 5)), 0) if usable else 1


def by_standard_error(frame: pd.DataFrame) -> pd.DataFrame:
    """A table as text. A column follows its `se`, if the row has one: `control_lower` follows `control_se`."""
    return pd.DataFrame({name: _column(frame, name) for name in frame}, frame.index).rename(index=label)


def label(value: object) -> object:
    return plain(value, 4) if isinstance(value, float) else value


def _column(frame: pd.DataFrame, name: str) -> list[Any]:
    values = frame[name]
    if values.dtype.kind not in "iuf":
        return list(values)
    if name == "p":
        return [p_value(p) for p in values]
    if name == "coef":
        return ["diverges" if np.isinf(v) else _by_se(v, se) for v, se in zip(values, frame["se"], strict=True)]
    if "ratio" in name and "ratio_lower" in frame:
        widths = (np.log(frame["ratio_upper"]) - np.log(frame["ratio_lower"])) / _WIDTH_IN_SE
        return [_one_ratio(v, decimals(v * width)) for v, width in zip(values, widths, strict=True)]
    own = next((one for one in (f"{name.partition('_')[0]}_se", "se") if one in frame), None)
    if own is None:
        return [plain(value) for value in values]
    return [_by_se(value, se) for value, se in zip(values, frame[own], strict=True)]


def _by_se(value: float, se: float) -> str:
    return fixed(value, decimals(se)) if _NEGLIGIBLE < se < math.inf else plain(round(value, _MOST_PLACES))
