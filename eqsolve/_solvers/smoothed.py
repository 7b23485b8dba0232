"""Equations with jumps, by Brown and Wang's induced smoothing."""

import dataclasses
import math

import numpy as np

from .._counts import whole_counts
from .._errors import ConvergenceError, DataError, SingularJacobianError, listed
from .._runtime.linear import decompose
from .._types import Flags, Floats
from . import diagnosis
from .smoothed_system import SMOOTHING_TOLERANCE, SmoothedSystem, normal_draws, sandwich_stretch, stretched, widened
from .solver import Solved, Trace
from .system import System
from .unsmoothed_root import at_unsmoothed_root

_FIRST_WIDTH = 0.1  # as a share of each parameter's start, or of 1 where that is 0

# The smoothed slope describes only the stretch that the draws cover, so a step is at most so many widths long.
_LONGEST_STEP = 2
# So many widths from the root the sandwich says nothing. The width then grows by this factor, to show the way.
_FAR_FROM_ROOT = 3
_GROWTH_WHEN_FAR = 1.5

# These are relative changes of the standard errors in one update: one that ends the search, and one that is small.
_SETTLED_CHANGE = 5e-3
_SMALL_CHANGE = 0.1
# A unit at its jump can make the width go to and fro. So after some small changes it moves at a slower pace, and after
# many it is held.
_SLOWED_AFTER = 8
_SLOW_PACE = 0.4
_HELD_AFTER = 40

# A direction that is still flat at so many times the first width is not identified.
_WIDEST = 1e12
# A width below this share of the parameter has collapsed onto tied values. A parameter near 0 counts as having at least
# the second share of its first width.
_NARROWEST = 1e-9
_LEAST_SIZE = 1e-6

# By default there are so many draws over √n, within these limits, since each costs one evaluation of all n units.
_DRAWS_TIMES_ROOT_N = 4e4
_FEWEST_DRAWS = 128
_MOST_DRAWS = 4096
_FEWEST_DRAWS_PER_PARAMETER = 16


@whole_counts
@dataclasses.dataclass(frozen=True)
class Smoothed:
    """A solver for an equation with jumps, such as a quantile's, by the induced smoothing of Brown and Wang (2005).

    It finds the root of the equation's mean over the estimate's own uncertainty.
    The mean is over θ + Γ^½ Z, for normal Z and the sandwich Γ, and its slope takes the Jacobian's place. Γ and the
    root are updated in turn. The draws are fixed, so a fit is repeatable. If the two do not settle, as in a small
    sample's tail, the estimate is the unsmoothed root, and only Γ is updated.

    Attributes:
        draws: How many values of Z. By default 4,096 for a small sample, and down to 128 for a large one.
        max_steps: The most updates.
    """

    draws: int | None = None
    max_steps: int = 200

    def search(self, system: System, start: Floats, trace: Trace) -> Solved:
        point = system.at(start)
        if not np.isfinite(point.total).all():
            raise diagnosis.not_finite(system, point)
        draws = normal_draws(self._number_of_draws(system), len(start))
        first_widths = _FIRST_WIDTH * np.where(start == 0, 1.0, np.abs(start))
        try:
            return self._update_in_turn(system, start, first_widths, draws, trace)
        except (ConvergenceError, SingularJacobianError):
            if solved := at_unsmoothed_root(system, start, np.diag(first_widths), draws, trace):
                return solved
            raise

    def _update_in_turn(self, system: System, x: Floats, first_widths: Floats, draws: Floats, trace: Trace) -> Solved:
        """Take a step of Newton's and update the width, until both have settled."""
        width = np.diag(first_widths)
        small_changes = 0
        for _ in range(self.max_steps):
            smooth = SmoothedSystem(system, width, draws)
            point = smooth.at(x)
            trace.add(point, damping=1.0, accepted=point.finite)
            if not point.finite:  # some draws lie outside the equation's domain
                width = width / 2
                continue
            parts = decompose(point.jacobian @ width)
            if parts.rank < len(x):
                width = widened(width, parts.unidentified)
                if np.abs(width / first_widths[:, None]).max() > _WIDEST:
                    raise _flat(system, parts.unidentified)
                continue

            # The step and the stretch are both in units of the width.
            step = -parts.inverse @ point.total
            stretch = sandwich_stretch(point, parts.inverse)
            distance = float(np.linalg.norm(step))
            change = np.abs(stretch - np.eye(len(x))).max()
            change_allowed = _SETTLED_CHANGE if small_changes < _HELD_AFTER else _SMALL_CHANGE
            if distance < SMOOTHING_TOLERANCE and change < change_allowed:
                return Solved(system=smooth, x=x, point=point, inverse=width @ parts.inverse)

            damping = _LONGEST_STEP / distance if distance > _LONGEST_STEP else 1.0
            x = x + width @ step * damping
            if change < _SMALL_CHANGE:
                small_changes += 1
            if distance > _FAR_FROM_ROOT:
                width = width * _GROWTH_WHEN_FAR
            else:
                width = stretched(width, stretch, _pace(small_changes))
            size = np.maximum(np.abs(x), _LEAST_SIZE * first_widths)
            is_tied = np.linalg.norm(width, axis=1) < _NARROWEST * size
            if is_tied.any():
                raise _tied(system, x, is_tied)
        raise ConvergenceError(
            f"Smoothing did not settle in {self.max_steps} steps, at {diagnosis.describe(system.names, x)}. Many "
            "ties at the root can cause this. Try another start, away from any edge of the equation's domain."
        )

    def _number_of_draws(self, system: System) -> int:
        least = _FEWEST_DRAWS_PER_PARAMETER * len(system.free)
        if self.draws is not None and self.draws < least:
            raise DataError(f"draws={self.draws} is too few for {len(system.free)} parameters. Give at least {least}.")
        default = np.clip(_DRAWS_TIMES_ROOT_N / math.sqrt(system.sample.sampling.n), _FEWEST_DRAWS, _MOST_DRAWS)
        wanted = self.draws or max(least, default)
        # Sobol's points are evenly spread only in powers of 2.
        return int(2 ** math.ceil(math.log2(wanted)))


def _pace(small_changes: int) -> float:
    """Return the share of the way to the sandwich that the width moves in one update."""
    if small_changes < _SLOWED_AFTER:
        return 1.0
    return _SLOW_PACE if small_changes < _HELD_AFTER else 0.0


def _flat(system: System, unidentified: Flags) -> SingularJacobianError:
    return SingularJacobianError(
        f"{diagnosis.marked_names(system, unidentified)} cannot be identified, however widely the equation is "
        "smoothed. Remove a redundant parameter or covariate."
    )


def _tied(system: System, x: Floats, tied: Flags) -> ConvergenceError:
    return ConvergenceError(
        f"Many units jump together at {diagnosis.describe(system.names, x)}, as tied values do, so "
        f"{listed(np.array(system.names)[tied])} has no standard error. For one parameter, eq.bracket gives the root. "
        "If the values were rounded, add noise of the rounding's size to them."
    )
