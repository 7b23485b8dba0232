"""What the methods that stretch lifetimes share: recensoring, and the roots of a step function of ψ."""

from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np

import eqsolve as eq

from ....arrays import AnyArray, Array, Floats
from ....messages import listed, warn
from ....sentences import FigureText, Sentence
from ...core.result import Interval

Arrays: TypeAlias = ModuleType  # NumPy on the host, and JAX's within an equation
Stretched: TypeAlias = tuple[Any, Any]  # times and their events, as that module's arrays
# A rank statistic jitters, so roots or gaps within this distance in ψ are no sign of trouble.
CLOSE_ROOTS = 0.05
ASIDE = 1e-8  # how far from a root the times on either side of its jump are taken
_ROUNDING = 1e-13
_ROUNDING_OF_A_STATISTIC = 1e-10


class RootRule(NamedTuple):
    """Which of several roots is the estimate. The two scales follow different programs in this."""

    pick: Callable[[list[float]], float]
    in_words: str
    if_far_apart: str  # the warning's severity


MIDDLE = RootRule(
    pick=lambda roots: roots[len(roots) // 2], in_words="The middle one is reported.", if_far_apart="caution"
)
NEAREST_TO_ZERO = RootRule(
    pick=lambda roots: min(roots, key=abs), in_words="The one nearest 0 is used.", if_far_apart="serious"
)


def one_root(roots: Sequence[float], what: str, rule: RootRule) -> float:
    """From roots in increasing order. Several are named."""
    if len(roots) > 1:
        shown = FigureText(listed(np.round(roots, 3), 9))
        warn(
            Sentence("There are {} roots for {}: {}. {}", len(roots), what, shown, rule.in_words),
            subject="psi",
            severity="note" if np.ptp(roots) < CLOSE_ROOTS else rule.if_far_apart,
        )
    return rule.pick(list(roots))


def search_grid(search: Interval, step: float) -> Floats:
    return np.linspace(*search, int(np.ceil((search[1] - search[0]) / step)) + 1)


def recensored(time: AnyArray, event: AnyArray, cut_off: AnyArray, factor: AnyArray, xp: Arrays) -> Stretched:
    """Stretched times and their events, censored at C min(1, factor)."""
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
