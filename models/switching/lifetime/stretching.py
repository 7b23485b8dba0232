"""What both forms of RPSFTM share."""

from typing import Any

import jax.numpy as jnp
import numpy as np

import eqsolve as eq

from ...arrays import Array, Floats

# A rank statistic jitters, so roots or gaps within this distance in ψ are no sign of trouble.
CLOSE_ROOTS = 0.05
_ROUNDING = 1e-13
_ROUNDING_OF_A_STATISTIC = 1e-10


def recensored(time: Any, event: Any, cut_off: Any, factor: Any, xp: Any) -> tuple[Any, Any]:
    """Stretched times and their events, censored at C min(1, factor). `xp` is NumPy or JAX's."""
    limit = cut_off * xp.minimum(1.0, factor)
    return xp.minimum(time, limit), event * (time <= limit * (1 + _ROUNDING))


def without_noise(z: Array) -> Array:
    """In small strata a rank statistic can be 0 over a stretch, where rounding must not give it a sign."""
    return jnp.where(jnp.abs(z) < _ROUNDING_OF_A_STATISTIC, 0.0, z)


def where_defined(equation: eq.Equation, data: Any, grid: Floats, centre: float, **sampling: Any) -> Floats:
    """The part of the grid around `centre` in which the equation says something.

    Far out, recensoring can leave no deaths. The equation is then not finite, or is 0 all the way to the grid's end.
    """
    probes = eq.tabulate(equation, data, np.linspace(grid[0], grid[-1], 8), **sampling)
    if np.isfinite(probes).all() and probes[0] and probes[-1]:
        return grid
    values = eq.tabulate(equation, data, grid, **sampling)
    broken = grid[~np.isfinite(values)]
    lowest = broken[broken < centre].max(initial=-np.inf)
    highest = broken[broken >= centre].min(initial=np.inf)
    informative = grid[(lowest < grid) & (grid < highest) & (values != 0)]
    return grid[(informative.min(initial=np.inf) <= grid) & (grid <= informative.max(initial=-np.inf))]
