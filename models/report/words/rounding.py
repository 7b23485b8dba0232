"""Figures as text. They end at the second significant digit of their standard error."""

import math
from collections.abc import Iterable

import numpy as np
import pandas as pd

from ...switching.core.result import Estimate, Interval, Quantity

_WIDTH_IN_SE = 3.92  # of a 95% interval
_ROUGH_WIDTH_IN_SE = 4
_EXTREME_RATIO = 1000
_LEAST_P = 1e-4
_USUAL_PLACES = 2  # where there is no standard error to go by
_MOST_PLACES = 12
_MOST_PLACES_NEAR_ONE = 4
_NEGLIGIBLE = 10.0**-_MOST_PLACES


def decimals(se: float) -> int:
    """Return the decimal places of a figure with this standard error."""
    return _places_for(se, digits=2) if 0 < se < math.inf else _USUAL_PLACES


def decimals_by_interval(ends: Interval) -> int:
    """Return the decimal places of a figure that has an interval and no standard error."""
    lower, upper = ends
    return decimals((upper - lower) / _ROUGH_WIDTH_IN_SE)


def stand_in_error(estimates: pd.Series) -> float:
    """Return a standard error by which to round estimates that have none: the largest then shows three digits."""
    return float(estimates.max() / 10)


def _places_for(value: float, digits: int) -> int:
    """Return the decimal places that show so many significant digits."""
    places = digits - 1 - math.floor(math.log10(abs(value)))
    return min(max(places, 0), _MOST_PLACES)


def fixed(value: float, places: int) -> str:
    """Return a figure to so many places, with no sign on a zero. A missing figure is empty."""
    if math.isnan(value):
        return ""
    if math.isinf(value):
        return "infinity" if value > 0 else "-infinity"
    text = f"{value:,.{places}f}"
    is_zero = not text.strip("-0.")
    return text.removeprefix("-") if is_zero else text


def plain(value: float, digits: int = 3) -> str:
    """Return a figure that has no standard error, with so many digits or all those before the point."""
    if not math.isfinite(value) or value == 0:
        return fixed(value, places=0)
    text = fixed(value, _places_for(value, digits))
    return text.rstrip("0").rstrip(".") if "." in text else text


def interval(ends: Interval, places: int) -> str:
    """Return an interval as in "1.2 to 3.4"."""
    return "empty" if math.isnan(ends[0]) else " to ".join(fixed(end, places) for end in ends)


def ratio(value: float, ends: Interval) -> tuple[str, str]:
    """Return a ratio and its interval. The standard error is judged from the interval's width on the log scale."""
    with np.errstate(all="ignore"):
        log_lower, log_upper = np.log(ends)
        places = decimals(float(value * (log_upper - log_lower)) / _WIDTH_IN_SE)
    if math.isnan(ends[0]):
        return _one_ratio(value, places), "empty"
    return _one_ratio(value, places), " to ".join(_one_ratio(end, places, is_end=True) for end in ends)


def estimated_ratio(estimate: Estimate) -> tuple[str, str]:
    """Return a method's ratio and its interval. That of a hazard ratio is never empty, but there may be none."""
    value, ends = ratio(estimate.ratio, estimate.ci)
    has_none = estimate.quantity is Quantity.HAZARD_RATIO and math.isnan(estimate.ci[0])
    return value, "no interval" if has_none else ends


def ratio_with_interval(value: float, ends: Interval) -> str:
    """Return a ratio as in "0.96 (0.53 to 1.87)"."""
    return "{} ({})".format(*ratio(value, ends))


def _one_ratio(value: float, places: int, is_end: bool = False) -> str:
    """Return a ratio or an end of its interval. One below 10 keeps two digits, and a larger one a place at most."""
    if value == 0 or not math.isfinite(value):
        return fixed(value, places=0)
    if not 1 / _EXTREME_RATIO <= value <= _EXTREME_RATIO:
        return "<0.001" if value < 1 else ">1,000"
    places = max(places, _places_for(value, digits=2)) if value < 10 else min(places, 1)
    # Rounding must not hide on which side of 1 an interval ends.
    while is_end and value != 1 and round(value, places) == 1 and places < _MOST_PLACES_NEAR_ONE:
        places += 1
    return fixed(value, places)


def p_value(p: float) -> str:
    """Return a p-value with two digits or so, and with one more where that shows its side of 5%."""
    if math.isnan(p):
        return ""
    if p < _LEAST_P:
        return "<0.0001"
    if p < 0.01 or round(p, 3) == 0.05:
        return fixed(p, places=4)
    return fixed(p, places=3 if p < 0.1 else 2)


def p_equals(p: float) -> str:
    """Return a p-value for a sentence."""
    if math.isnan(p):
        return "no p-value"
    return "p < 0.0001" if p < _LEAST_P else f"p = {p_value(p)}"


def hazard_scale(errors: Iterable[float]) -> int:
    """Return the power of ten by which β's typical standard error becomes a few tenths or units."""
    usable = [se for se in errors if 0 < se < math.inf]
    if not usable:
        return 1
    exponent = math.ceil(-math.log10(np.median(usable) * 5))  # which puts it between 0.2 and 2
    return 10 ** max(exponent, 0)


def by_standard_error(frame: pd.DataFrame) -> pd.DataFrame:
    """Return a table as text. A column follows its `se`, if it has one: `control_lower` follows `control_se`."""
    return pd.DataFrame({name: _column(frame, name) for name in frame}, frame.index).rename(index=_row_label)


def _row_label(value: object) -> object:
    return plain(value, digits=4) if isinstance(value, float) else value


def _column(frame: pd.DataFrame, name: str) -> list[object]:
    values = frame[name]
    if values.dtype.kind not in "iuf":
        return list(values)
    if name == "p":
        return [p_value(p) for p in values]
    if name == "strength":
        return [plain(value, digits=2) for value in values]
    if name == "coef":
        pairs = zip(values, frame["se"], strict=True)
        return ["diverges" if np.isinf(value) else _by_se(value, se) for value, se in pairs]
    if "ratio" in name and "ratio_lower" in frame:
        log_errors = (np.log(frame["ratio_upper"]) - np.log(frame["ratio_lower"])) / _WIDTH_IN_SE
        return [_one_ratio(value, decimals(value * se)) for value, se in zip(values, log_errors, strict=True)]
    prefix, _, _ = name.partition("_")
    for errors in (f"{prefix}_se", "se"):
        if errors in frame:
            return [_by_se(value, se) for value, se in zip(values, frame[errors], strict=True)]
    return [plain(value) for value in values]


def _by_se(value: float, se: float) -> str:
    return fixed(value, decimals(se)) if _NEGLIGIBLE < se < math.inf else plain(round(value, _MOST_PLACES))
