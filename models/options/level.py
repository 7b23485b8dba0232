"""The confidence level of an analysis, and the default that stands for a fit's own."""

from scipy import special

from .declared import USUAL_LEVEL


class _FitsOwn(float):
    """The type of the one `level` that marks it as left out."""


# The default of a fit's own methods. It stands for the level that the fit was made with.
OWN_LEVEL: float = _FitsOwn(USUAL_LEVEL)


def or_own(level: float, own: float) -> float:
    """Return the `level` that was given, or the fit's `own` if it was left out."""
    return own if level is OWN_LEVEL else level


def critical_value(level: float, df: float = float("inf")) -> float:
    """Return the two-sided critical value at a level: Student's, or without degrees of freedom the normal one."""
    quantile = (1 + level) / 2
    return float(special.ndtri(quantile) if df == float("inf") else special.stdtrit(df, quantile))


def percent(level: float) -> str:
    """Write a level as a percentage, such as "95%" or "99.48%"."""
    return f"{100 * level:.10g}%"


def threshold(level: float) -> str:
    """Write the p-value below which the interval leaves out no effect, such as "0.05"."""
    return f"{1 - level:.10g}"
