"""Inverting the score test: the search for the values of one parameter that it accepts.

The search works in z, the distance from the estimate in standard errors, and with t(z), the score statistic. Each value
of t costs a solve for the other parameters, so it has two stages:

- Where t is nearly linear, each end lies close to Wald's. Interpolation then finds it from two or three values.
- Otherwise, and to look for distant roots, it scans a widening grid and brackets each change of verdict.

A value at which t cannot be computed is never rejected, which can only widen the set.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._errors import EqsolveError, OutOfMemoryError
from .._solvers.scalar import root_between
from .._solvers.system import System
from .._types import Floats
from .score import FEWEST_UNITS, Profile, profile

Interval = tuple[float, float]
_BELOW = -1
_ABOVE = 1

# All distances are in standard errors. This is the tolerance of an end, which is thus right to a millionth of one.
_PRECISION = 3e-7
# A statistic that jumps about could keep the search going for minutes, so it tries no more values than this.
_MOST_PROBES = 200
# The solver's own points cost nothing, and are used if they lie between these distances. A nearer one all but repeats
# the estimate, and a farther one says little of the ends.
_NEAREST_KNOWN = 0.01
_FARTHEST_KNOWN = 8

# Interpolation is given up for the scan if an end lies further than this from Wald's, as a share of the half-width,
# or if it has not settled after this many new values.
_NEARLY_LINEAR = 0.3
_MOST_ROUNDS = 8
# Only the nearest few points are interpolated, since a polynomial of higher degree would swing between them.
_MOST_NODES = 5
_MOST_NODES_WITH_SLOPES = 3
# Between closer nodes, the polynomial would follow their rounding noise. Slopes need a wider gap than values do.
_LEAST_GAP = 1e-4
_LEAST_GAP_FOR_SLOPES = 0.1
# Two interpolations can agree by chance far from their nodes, so their agreement counts only this close to one.
_CLOSE_TO_A_NODE = 0.05
# The polynomials are nearly linear, so Newton's method solves them to rounding in a few steps.
_NEWTON_STEPS = 6

# The scan is fine where ends are likely, and then widens fast, so that some twenty values cover each side.
_SCAN = np.array([0.5, 1, 1.5, 2, 2.5, 3, 4, 5, 6.5, 8, 11, 16, 23, 32, 45, 64, 128, 256, 1024, 1e4, 1e6])
# This many halvings come within 1/4096 of a step of the edge of the equation's domain.
_HALVINGS_TO_AN_EDGE = 12
# A bracket closes on a value that cannot be computed as it would on a true end. Such a value then lies this near.
_NEXT_TO_AN_END = 10 * _PRECISION

# Far from the estimate, the weights of a survival equation vanish or explode, and t is then noise. Scores below this
# share of those at the estimate are the rounding of inner roots.
_VANISHED = 1e-6
# Scores that have grown by this factor, beyond what the distance explains, drown all but a few units.
_EXPLODED = 1e9
# The total's degree in the weights is learnt within this distance, where nothing overflows. It is a ratio to the total,
# so it is taken only where that is clear of 0 by this many standard deviations.
_NEAR = 4.0
_CLEAR_OF_ZERO = 0.1
# The degree must be this close to one whole number at all those points. Farther out, only a much larger mismatch,
# as a share of the total's size, is taken for an overflow.
_WHOLE_DEGREE = 1e-6
_OVERFLOW_MISMATCH = 1e-3
# A distant piece is judged by its points below this share of the critical value, which leaves out those at its ends.
_WELL_INSIDE = 0.9
# The equation counts as linear out to a point whose slope is within this share of that at the estimate.
_SAME_SLOPE = 0.1


class ProfilePath:
    """The profile of the k-th free parameter, as a function of its distance from the estimate in standard errors.

    Args:
        system: Its equations must each belong to the parameter in its position.
        estimate: The free parameters at the root.
        k: The tested parameter's position among them.
        se: Its standard error.
        regression: The regression of each free parameter's estimate on this one's.
        singular: As for `Newton`.
    """

    def __init__(self, system: System, estimate: Floats, k: int, se: float, regression: Floats, singular: str) -> None:
        self._system = system
        self._k = k
        self._se = se
        self._singular = singular
        self._centre = estimate[k]
        self._direction = regression * se
        self._solved = {0.0: estimate}
        # With one parameter, each point that the solver has evaluated is a profile already. It is kept exactly, since
        # the system would not know it again after the rounding of a trip through z.
        evaluated = system.evaluated if len(estimate) == 1 else []
        self._evaluated = {(point.x[0] - self._centre) / se: point.x for point in evaluated}

    @property
    def known(self) -> list[float]:
        """The distances at which a profile costs nothing, and helps to find the ends."""
        return [z for z in self._evaluated if _NEAREST_KNOWN < abs(z) < _FARTHEST_KNOWN]

    def __call__(self, z: float) -> Profile:
        # The other parameters start from the nearest point solved, moved along their regression on this one.
        nearest = min(self._solved, key=lambda seen: abs(seen - z))
        start = self._solved[nearest] + (z - nearest) * self._direction
        start[self._k] = self._centre + z * self._direction[self._k]
        found = profile(self._system, self._evaluated.get(z, start), [self._k], self._singular, briefly=True)
        self._solved[z] = found.x
        return found._replace(slope=found.slope * self._se)


class _Probed(NamedTuple):
    """The efficient score at one value of z."""

    total: float
    slope: float  # the total's derivative in z
    sd: float  # the total's standard deviation


_UNUSABLE = _Probed(np.nan, np.nan, np.nan)


class Inversion:
    """One search for the accepted values of a parameter.

    Args:
        at: It gives the profile at z.
        critical: The test accepts where |t| is at most this.
        bounds: The range of z to search. An end that is still accepted there is reported as infinite.

    Attributes:
        gave_up: The points that are taken as accepted for want of a value of t beyond them.
    """

    def __init__(self, at: Callable[[float], Profile], critical: float, bounds: Interval) -> None:
        self._at = at
        self._critical = critical
        self._lowest, self._highest = bounds
        self._has_bounds = bool(np.isfinite(bounds).any())
        self._seen: dict[float, _Probed] = {}
        self._degenerate: set[float] = set()  # where the scores vanish, explode or overflow
        self._dominated: set[float] = set()  # where a few units make up the statistic
        self._degrees: list[float] = []  # near the estimate, the sum of the scores over the total
        self.gave_up: list[float] = []

    def accepted(self, known: list[float], find_other_roots: bool) -> list[Interval]:
        """Return the accepted pieces, in order. The `known` points have been evaluated already, and cost nothing."""
        for z in known:
            self._probe(z)
        central = self._nearby_interval()
        if central is None:
            pieces, _ = self._scan()
            return self._without_artefacts(pieces)
        if not find_other_roots:
            return [central]
        # Far out, one unit often dominates the scores and the test accepts anything. Where the statistic is
        # nearly linear around the estimate, only another root makes a second piece.
        pieces, roots = self._scan()
        distant = [(a, b) for a, b in pieces if any(a <= root <= b for root in roots) and not a <= 0 <= b]
        return sorted([central, *self._without_artefacts(distant)])

    # Values of the statistic.

    def _t(self, z: float) -> float:
        probed = self._probe(z)
        return float(probed.total / probed.sd)

    def _has_value(self, z: float) -> bool:
        return not np.isnan(self._t(z))

    def _rejects(self, z: float) -> bool:
        return abs(self._t(z)) > self._critical

    def _probe(self, z: float) -> _Probed:
        """Return the efficient score at z, computed at most once. It is NaN where it has no usable value."""
        if z in self._seen:
            return self._seen[z]
        if len(self._seen) >= _MOST_PROBES:
            return _UNUSABLE
        try:
            at = self._at(z)
        except OutOfMemoryError:
            raise
        except EqsolveError:
            at = Profile(total=np.full(1, np.nan), slope=np.zeros((1, 1)), variance=np.zeros((1, 1)))
        probed = _Probed(total=at.total[0], slope=at.slope[0, 0], sd=np.sqrt(at.variance[0, 0]))
        if at.effective_units < FEWEST_UNITS:
            self._dominated.add(z)
        if abs(z) <= _NEAR and abs(probed.total) > _CLEAR_OF_ZERO * probed.sd > 0:
            self._degrees.append(at.sum_of_scores / probed.total)
        if z != 0 and (self._has_vanished_or_exploded(z, probed) or self._has_overflowed(z, probed, at.sum_of_scores)):
            self._degenerate.add(z)
        is_usable = np.isfinite(probed).all() and probed.sd > 0 and z not in self._degenerate
        self._seen[z] = probed if is_usable else _UNUSABLE
        return self._seen[z]

    def _has_vanished_or_exploded(self, z: float, probed: _Probed) -> bool:
        usual_sd = self._probe(0.0).sd
        has_vanished = abs(probed.total) + probed.sd < _VANISHED * usual_sd
        has_exploded = probed.sd > _EXPLODED * usual_sd * max(z * z, 1) and z in self._dominated
        return bool(has_vanished or has_exploded)

    def _has_overflowed(self, z: float, probed: _Probed, sum_of_scores: float) -> bool:
        """Say whether the scores at a distant z no longer sum to the total as they do near the estimate.

        A square can overflow within a derivative and leave it finite but wrong, while the total is still right. Most
        totals grow as a whole power of the weights, and their scores then sum to that multiple of them.
        """
        if abs(z) <= _NEAR or not self._degrees or self._has_bounds:
            return False
        degree = np.round(self._degrees[0])
        is_homogeneous = np.allclose(self._degrees, degree, rtol=0, atol=_WHOLE_DEGREE)
        mismatch = abs(sum_of_scores - degree * probed.total)
        return bool(is_homogeneous and mismatch > _OVERFLOW_MISMATCH * (abs(probed.total) + probed.sd))

    # The ends near Wald's, by interpolation.

    def _nearby_interval(self) -> Interval | None:
        """Return the piece around the estimate, or None unless both of its ends are close to Wald's."""
        if not abs(self._t(0.0)) < self._critical:
            return None
        # With one point on each side first, either end needs fewer in all.
        self._nearby_end(_BELOW, rounds=1)
        self._nearby_end(_ABOVE, rounds=1)
        lower = self._nearby_end(_BELOW)
        upper = self._nearby_end(_ABOVE)
        return None if lower is None or upper is None else (lower, upper)

    def _nearby_end(self, side: int, rounds: int = _MOST_ROUNDS) -> float | None:
        """Return an end close to Wald's, or None if none is found. Each round interpolates, and evaluates there."""
        wald = side * self._critical
        target = float(np.sign(self._probe(0.0).slope)) * wald  # the value of t at this end
        z = wald
        for _ in range(rounds):
            nodes = self._nodes_around(z)
            z = self._interpolated_end(nodes, target)
            if not abs(z - wald) < _NEARLY_LINEAR * self._critical:
                return None
            if self._is_precise(z, nodes, target):
                return z if self._lowest <= z <= self._highest else None
            if not self._has_value(z):
                return None
        return None

    def _nodes_around(self, z: float) -> list[float]:
        """Return the points to interpolate, the nearest to z first."""
        nodes: list[float] = []
        for seen in sorted(self._seen, key=lambda seen: abs(seen - z)):
            if np.isfinite(self._seen[seen].sd) and all(abs(seen - node) > _LEAST_GAP for node in nodes):
                nodes.append(seen)
        return nodes[:_MOST_NODES]

    def _is_precise(self, end: float, nodes: list[float], target: float) -> bool:
        """Say whether an interpolated end needs no further evaluation."""
        from_nearest = abs(end - nodes[0])
        if not from_nearest < _CLOSE_TO_A_NODE:
            return False
        # The answer without the farthest node is the worse one, so their gap bounds the error.
        rougher = self._interpolated_end(nodes[:-1], target) if len(nodes) > 2 else nodes[0]
        return min(abs(end - rougher), from_nearest) < _PRECISION

    def _interpolated_end(self, nodes: list[float], target: float) -> float:
        """Return the z at which total = target · sd, by polynomials through the `nodes`.

        The total is matched in value and slope, and the variance in value. For an equation that is linear in the
        parameter, three nodes make this exact.
        """
        totals, slopes, sds = np.transpose([self._seen[node] for node in nodes])
        offsets = np.array(nodes) - nodes[0]
        total_curve = _through_values_and_slopes(offsets, totals, slopes)
        variance_curve = np.linalg.solve(np.vander(offsets, increasing=True), sds**2).tolist()
        offset = 0.0
        with np.errstate(all="ignore"):
            for _ in range(_NEWTON_STEPS):
                total, total_slope = _value_and_slope(total_curve, offset)
                variance, variance_slope = _value_and_slope(variance_curve, offset)
                sd = np.sqrt(variance)
                offset -= float((total - target * sd) / (total_slope - target * variance_slope / (2 * sd)))
        return nodes[0] + offset

    # All the pieces, by a scan.

    def _scan(self) -> tuple[list[Interval], list[float]]:
        """Return every accepted piece that a widening grid reveals, and the roots among them."""
        grid = sorted([0.0, *self._outwards(_BELOW, self._lowest), *self._outwards(_ABOVE, self._highest)])
        # A piece may lie between two rejected points, and then shows only as a change of sign.
        changes = [self._crossing(a, b, level=0.0) for a, b in itertools.pairwise(grid) if self._t(a) * self._t(b) < 0]
        roots = [z for z in changes if abs(self._t(z)) < self._critical]  # the others are poles
        grid = sorted({*grid, *roots})
        is_accepted = {z: abs(self._t(z)) <= self._critical for z in grid}
        ends = [-np.inf] if is_accepted[grid[0]] else []
        for a, b in itertools.pairwise(grid):
            if is_accepted[a] and not is_accepted[b]:
                ends.append(self._end_between(accepted=a, rejected=b))
            elif is_accepted[b] and not is_accepted[a]:
                ends.append(self._end_between(accepted=b, rejected=a))
        if is_accepted[grid[-1]]:
            ends.append(np.inf)
        return list(zip(ends[::2], ends[1::2], strict=True)), roots

    def _outwards(self, side: int, bound: float) -> list[float]:
        """Return the points of one side at which the statistic has a value, as far as the `bound`."""
        planned = (np.unique(np.minimum(_SCAN, side * bound)) * side).tolist()
        points = [0.0]
        for z, following in itertools.pairwise([*planned, planned[-1]]):
            if self._has_value(z):
                points.append(z)
            elif self._rejects(points[-1]):
                break
            elif not self._has_value(following):  # one point without a value is only a gap, but two are an edge
                points += self._towards_edge(points[-1], z)
                last = points[-1]
                # Where the scores degenerate there is nothing more to find, so that is not giving up.
                is_degenerate_beyond = any(side * (other - last) > 0 for other in self._degenerate)
                if not self._rejects(last) and not is_degenerate_beyond:
                    self.gave_up.append(last)
                break
        return points[1:]

    def _towards_edge(self, inside: float, outside: float) -> list[float]:
        """Return points that approach the edge of the equation's domain, until one is rejected."""
        points = []
        for _ in range(_HALVINGS_TO_AN_EDGE):
            if self._rejects(inside):
                break
            middle = (inside + outside) / 2
            if self._has_value(middle):
                inside = middle
                points.append(middle)
            else:
                outside = middle
        return points

    def _end_between(self, accepted: float, rejected: float) -> float:
        """Return the end of a piece, and note it if the search gave up there."""
        end = self._crossing(accepted, rejected, level=np.sign(self._t(rejected)) * self._critical)
        neighbours = [z for z in self._seen if abs(z - end) < _NEXT_TO_AN_END]
        if len(self._seen) >= _MOST_PROBES or not all(map(self._has_value, neighbours)):
            self.gave_up.append(end)
        return end

    def _crossing(self, a: float, b: float, level: float) -> float:
        """Return where t crosses the `level` between a and b. A t without a value counts as 0, and so as accepted."""
        return root_between(lambda z: float(np.nan_to_num(self._t(z))) - level, a, b, _PRECISION)

    def _without_artefacts(self, pieces: list[Interval]) -> list[Interval]:
        """Return the pieces that count, and forget where the search gave up outside them."""
        kept = [(low, high) for low, high in pieces if not self._is_an_artefact(low, high)]
        self.gave_up = [z for z in self.gave_up if any(low <= z <= high for low, high in kept)]
        return kept

    def _is_an_artefact(self, low: float, high: float) -> bool:
        """Say whether this is a distant piece, in a search without bounds, where only a few units have any weight.

        Under a linear equation the units keep their shares, so Fieller's second piece is no such case.
        """
        if self._has_bounds or low <= 0 <= high:
            return False
        well_inside = {z for z in self._seen if low <= z <= high and abs(self._t(z)) < _WELL_INSIDE * self._critical}
        return well_inside <= self._dominated and not all(map(self._is_linear_to, well_inside))

    def _is_linear_to(self, z: float) -> bool:
        return bool(np.isclose(self._probe(z).slope, self._probe(0.0).slope, rtol=_SAME_SLOPE, atol=0))


def _through_values_and_slopes(x: Floats, values: Floats, slopes: Floats) -> list[float]:
    """Return the coefficients of Hermite's polynomial, from the constant up, at the first few x that are well apart."""
    used = [0]
    for k in range(1, len(x)):
        if len(used) < _MOST_NODES_WITH_SLOPES and np.abs(x[k] - x[used]).min() > _LEAST_GAP_FOR_SLOPES:
            used.append(k)
    powers = np.arange(2 * len(used))
    for_values = x[used, None] ** powers
    for_slopes = powers * x[used, None] ** np.maximum(powers - 1, 0)
    matrix = np.concatenate([for_values, for_slopes])
    return np.linalg.solve(matrix, np.concatenate([values[used], slopes[used]])).tolist()


def _value_and_slope(coefficients: list[float], x: float) -> tuple[float, float]:
    """Return a polynomial's value and slope, by Horner's rule."""
    value = 0.0
    slope = 0.0
    for coefficient in reversed(coefficients):
        slope = slope * x + value
        value = value * x + coefficient
    return value, slope
