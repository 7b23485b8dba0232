"""What both forms of RPSFTM share."""

from typing import Any

# A rank statistic jitters, so roots or gaps within this distance in ψ are no sign of trouble.
CLOSE_ROOTS = 0.05


def recensored(time: Any, event: Any, cut_off: Any, factor: Any, xp: Any) -> tuple[Any, Any]:
    """Stretched times and their events, censored at C min(1, factor). `xp` is NumPy or JAX's."""
    limit = cut_off * xp.minimum(1.0, factor)
    return xp.minimum(time, limit), event * (time <= limit)
