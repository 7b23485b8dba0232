"""The score test, and the set of values that it accepts."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from .._errors import ConvergenceError, DataError, EqsolveError, NonFiniteError, OutOfMemoryError
from .._solvers import diagnosis
from .._solvers.newton import Newton, Trace
from .._solvers.scalar import root_between
from .._solvers.system import Point, System
from .._types import Floats, HostArray
from .estimates import TestResult, quadratic_form, two_sided_p

Interval = tuple[float, float]
_MOST_NODES = 5
_PRECISION = 3e-7  # of an end, in standard errors
_LEAST_GAP = 1e-4  # between points to interpolate, or rounding noise would show
_NEARLY_LINEAR = 0.3  # how far an end may lie from Wald's, as a share of the half-width
# What bounds a search: the points tried for one set, and at each the evaluations in solving for the other parameters.
# One that is not finite may have cost an inner search all of its steps.
_MOST_PROBES, _MOST_EVALUATIONS, _MOST_NOT_FINITE = 200, 40, 5
# Scores so much smaller than at the estimate are the rounding of inner roots. So much larger, they drown all but a few.
_VANISHED, _EXPLODED = 1e-6, 1e9
FEWEST_UNITS = 5  # the test accepts whatever fewer units than about this say
_NEAR = 4.0  # standard errors
_SCAN = np.array([0.5, 1, 1.5, 2, 2.5, 3, 4, 5, 6.5, 8, 11, 16, 23, 32, 45, 64, 128, 256, 1024, 1e4, 1e6])


class Profile(NamedTuple):
    """The tested parameters' equations, with the other parameters solved for."""

    total: Floats
    slope: Floats
    variance: Floats
    x: Floats = np.zeros(0)  # all the parameters
    effective_units: float = np.inf
    sum_of_scores: float = np.nan


class _ShortTrace(Trace):
    """Ends a search that goes on for too long."""

    _not_finite = 0

    def add(self, point: Point, damping: float, accepted: bool) -> None:
        super().add(point, damping, accepted)
        self._not_finite += not point.finite
        if len(self) > _MOST_EVALUATIONS or self._not_finite > _MOST_NOT_FINITE:
            raise ConvergenceError(f"The other parameters were not found in {len(self)} evaluations.")


def profile(system: System, x: Floats, tested: list[int], singular: str, briefly: bool = False) -> Profile:
    """The efficient score at `x[tested]`; the rest of `x` starts the search for the others.

    Each of the system's equations must belong to the parameter in its position.
    """
    others, x = np.array([k for k in range(len(x)) if k not in tested], int), x.copy()
    mix = np.eye(len(x))[tested]
    if len(others):
        rest = system.restrict(x, others, np.eye(len(x))[others])
        if briefly and not (first := rest.at(x[others])).finite:  # Newton would look for the cause, which is slow
            raise _Unreachable(rest, first)
        solver = Newton(singular=singular, max_steps=_MOST_EVALUATIONS) if briefly else Newton(singular=singular)
        solved = solver.search(rest, x[others], (_ShortTrace if briefly else Trace)(rest.names))
        x[others] = solved.point.x
    point = system.at(x)
    if not (point.finite and np.isfinite(point.spread).all()):
        raise _Unreachable(system, point)
    if len(others):
        mix[:, others] = -point.jacobian[tested][:, others] @ solved.inverse
    sampling = system.sample.sampling
    scores = sampling.rows(point.scores @ mix.T)
    rows = sampling.centre(scores)
    with np.errstate(all="ignore"):
        return Profile(
            total=mix @ point.total,
            slope=mix @ point.jacobian[:, tested],
            variance=rows.T @ rows,
            x=x,
            effective_units=effective_units(rows[:, 0]),
            sum_of_scores=float(sampling.copies @ scores[:, 0]),
        )


def effective_units(scores: Floats) -> float:
    """Return how many equal units would share the variance as these do."""
    shares = (scores / np.abs(scores).max()) ** 2
    return float(shares.sum() ** 2 / (shares**2).sum())


class _Unreachable(EqsolveError):
    """The score is not finite. The cause is looked for only if the user is to see it."""


def score_test(system: System, x: Floats, tested: list[int], singular: str, diagnose: bool) -> TestResult:
    """Student's one-sample test of the scores, or Hotelling's for several parameters."""
    try:
        at = profile(system, x, tested, singular)
    except _Unreachable as error:
        if diagnose:
            raise diagnosis.not_finite(*error.args) from None
        where = diagnosis.describe(system.names, x)
        raise NonFiniteError(
            f"The score is not finite at {where}.", diagnose="For the cause, pass diagnose=True."
        ) from None
    n, q = system.sample.sampling.n, len(tested)
    if n <= q:
        raise DataError(f"{n} units or clusters are too few to test {q} parameters. Test fewer.")
    squared = quadratic_form(at.total, at.variance, [system.names[k] for k in tested])
    if q == 1:
        statistic = float(np.sign(at.total[0]) * np.sqrt(squared))
        return TestResult(statistic, n - 1, float(two_sided_p(statistic, n - 1)))
    statistic = squared * (n - q) / (q * (n - 1))
    return TestResult(statistic, (q, n - q), float(special.fdtrc(q, n - q, statistic)))


class Inversion:
    """Finds the accepted values of one parameter. It works in standard errors from the estimate.

    `gave_up` lists the points that are taken as accepted for want of a value of the statistic beyond them.
    """

    def __init__(self, at: Callable[[float], Profile], critical: float, bounds: Interval) -> None:
        self._at, self._critical, self._bounds = at, critical, bounds
        self._seen: dict[float, HostArray] = {}
        self._degenerate: set[float] = set()  # where the scores vanish, explode or overflow
        self._degrees: list[float] = []  # near the estimate, the sum of the scores over the total
        self._dominated: set[float] = set()  # where a few units make up the statistic
        self.gave_up: list[float] = []

    def accepted(self, known: list[float], find_other_roots: bool) -> list[Interval]:
        """The accepted pieces. The `known` points have been evaluated already, and cost nothing."""
        for z in known:
            self._probe(z)
        ends: list[float | None] = [None, None]
        if abs(self._t(0.0)) < self._critical:
            self._nearby_end(-1, rounds=1)  # with a point on each side, either end needs fewer
            self._nearby_end(1, rounds=1)
            ends = [self._nearby_end(-1), self._nearby_end(1)]
        if ends[0] is None or ends[1] is None:
            pieces = self._scan()[0]
            return self._keeping([piece for piece in pieces if not self._is_an_artefact(*piece)])
        if not find_other_roots:
            return [(ends[0], ends[1])]
        # Far out, one unit often dominates the scores and the test accepts anything. Where the statistic is
        # nearly linear around the estimate, only another root makes a second piece.
        pieces, roots = self._scan()
        found = [(a, b) for a, b in pieces if any(a <= root <= b for root in roots) and not a <= 0 <= b]
        return sorted([(ends[0], ends[1]), *self._keeping([one for one in found if not self._is_an_artefact(*one)])])

    def _keeping(self, pieces: list[Interval]) -> list[Interval]:
        self.gave_up = [z for z in self.gave_up if any(a <= z <= b for a, b in pieces)]
        return pieces

    def _is_an_artefact(self, low: float, high: float) -> bool:
        """A distant piece, in a search without bounds, where only a few units are left with any weight.

        Under a linear equation the units keep their shares, so Fieller's second piece is no such case.
        """
        if np.isfinite(self._bounds).any() or low <= 0 <= high:
            return False
        well_inside = {z for z in self._seen if low <= z <= high and abs(self._t(z)) < 0.9 * self._critical}
        return well_inside <= self._dominated and not all(map(self._is_linear_to, well_inside))

    def _is_linear_to(self, z: float) -> bool:
        return bool(np.isclose(self._probe(z)[1], self._probe(0.0)[1], rtol=0.1, atol=0))

    def _probe(self, z: float) -> HostArray:
        """The total, its slope and its standard deviation; NaN where they cannot be computed."""
        if z not in self._seen:
            if len(self._seen) >= _MOST_PROBES:
                return np.full(3, np.nan)
            try:
                at = self._at(z)
            except OutOfMemoryError:
                raise
            except EqsolveError:
                at = Profile(np.full(1, np.nan), np.zeros((1, 1)), np.zeros((1, 1)))
            values = np.array([at.total[0], at.slope[0, 0], np.sqrt(at.variance[0, 0])])
            if at.effective_units < FEWEST_UNITS:
                self._dominated.add(z)
            if abs(z) <= _NEAR and abs(values[0]) > 0.1 * values[2] > 0:
                self._degrees.append(at.sum_of_scores / values[0])
            if z and (self._is_degenerate(z, values[0], values[2]) or self._has_overflowed(z, at)):
                self._degenerate.add(z)
            is_usable = np.isfinite(values).all() and values[2] > 0 and z not in self._degenerate
            self._seen[z] = values if is_usable else np.full(3, np.nan)
        return self._seen[z]

    def _is_degenerate(self, z: float, total: float, sd: float) -> bool:
        usual = self._probe(0.0)[2]
        has_vanished = abs(total) + sd < _VANISHED * usual
        return bool(has_vanished or (sd > _EXPLODED * usual * max(z * z, 1) and z in self._dominated))

    def _has_overflowed(self, z: float, at: Profile) -> bool:
        """A square can overflow within a derivative and leave it finite but wrong, while the total is still right.

        Most totals grow as a whole power of the weights, and their scores then sum to that multiple of them.
        """
        if abs(z) <= _NEAR or not self._degrees or np.isfinite(self._bounds).any():
            return False
        degree, total = np.round(self._degrees[0]), at.total[0]
        is_homogeneous = np.allclose(self._degrees, degree, rtol=0, atol=1e-6)
        gap = abs(at.sum_of_scores - degree * total)
        return bool(is_homogeneous and gap > 1e-3 * (abs(total) + np.sqrt(at.variance[0, 0])))

    def _t(self, z: float) -> float:
        total, _, sd = self._probe(z)
        return float(total / sd)

    def _nearby_end(self, side: int, rounds: int = 8) -> float | None:
        """An end close to Wald's, by interpolating the points seen so far; None if there is none."""
        wald = z = side * self._critical
        target = float(np.sign(self._probe(0.0)[1])) * wald
        for _ in range(rounds):
            nodes: list[float] = []
            for seen in sorted(self._seen, key=lambda seen: abs(seen - z)):
                if np.isfinite(self._seen[seen][2]) and all(abs(seen - node) > _LEAST_GAP for node in nodes):
                    nodes.append(seen)
            z = self._interpolated_end(nodes[:_MOST_NODES], target)
            if not abs(z - wald) < _NEARLY_LINEAR * self._critical:
                return None
            if abs(z - nodes[0]) < 0.05:
                # The answer without the farthest node is the worse one, so their gap bounds the error.
                rougher = self._interpolated_end(nodes[:_MOST_NODES][:-1], target) if len(nodes) > 2 else nodes[0]
                if min(abs(z - rougher), abs(z - nodes[0])) < _PRECISION:
                    return z if self._bounds[0] <= z <= self._bounds[1] else None
            if np.isnan(self._t(z)):
                return None
        return None

    def _interpolated_end(self, nodes: list[float], target: float) -> float:
        """Where total = target · sd. The total is matched in value and slope, and the variance in value.

        For an equation that is linear in the parameter, three nodes make this exact.
        """
        total, slope, sd = np.transpose([self._seen[node] for node in nodes])
        x = np.array(nodes) - nodes[0]
        apart = [0]  # slopes at neighbouring nodes would only add their rounding noise
        for k in range(1, len(x)):
            if len(apart) < 3 and np.abs(x[k] - x[apart]).min() > 0.1:
                apart.append(k)
        powers = np.arange(2 * len(apart))
        values, slopes = x[apart, None] ** powers, powers * x[apart, None] ** np.maximum(powers - 1, 0)
        curve = np.linalg.solve(np.concatenate([values, slopes]), np.concatenate([total[apart], slope[apart]])).tolist()
        variance = np.linalg.solve(np.vander(x, increasing=True), sd**2).tolist()
        step = 0.0
        with np.errstate(all="ignore"):
            for _ in range(6):
                (value, rise), (square, growth) = _with_slope(curve, step), _with_slope(variance, step)
                root = np.sqrt(square)
                step -= float((value - target * root) / (rise - target * growth / (2 * root)))
        return nodes[0] + step

    def _scan(self) -> tuple[list[Interval], list[float]]:
        """Every accepted piece that a widening grid reveals, and the roots among them."""
        grid = sorted([0.0, *self._outwards(-1, self._bounds[0]), *self._outwards(1, self._bounds[1])])
        roots = [self._cross(a, b, 0.0) for a, b in itertools.pairwise(grid) if self._t(a) * self._t(b) < 0]
        roots = [root for root in roots if abs(self._t(root)) < self._critical]  # the others are poles
        grid = sorted({*grid, *roots})
        inside = [abs(self._t(z)) <= self._critical for z in grid]
        edges = [-np.inf] * inside[0]
        for (a, b), (a_inside, b_inside) in zip(itertools.pairwise(grid), itertools.pairwise(inside), strict=True):
            if a_inside != b_inside:
                edges.append(self._end_between(*((a, b) if a_inside else (b, a))))
        edges += [np.inf] * inside[-1]
        return list(zip(edges[::2], edges[1::2], strict=True)), roots

    def _outwards(self, side: int, bound: float) -> list[float]:
        """The points of one side at which the statistic has a value."""
        planned = (np.unique(np.minimum(_SCAN, side * bound)) * side).tolist()
        points = [0.0]
        for z, following in zip(planned, [*planned[1:], planned[-1]], strict=True):
            if not np.isnan(self._t(z)):
                points.append(z)
            elif self._rejects(points[-1]):
                break
            elif np.isnan(self._t(following)):  # or else it is only a gap
                points += self._towards_edge(points[-1], z)
                if not self._rejects(points[-1]) and not any(side * (one - points[-1]) > 0 for one in self._degenerate):
                    self.gave_up.append(points[-1])
                break
        return points[1:]

    def _rejects(self, z: float) -> bool:
        return abs(self._t(z)) > self._critical

    def _towards_edge(self, good: float, bad: float) -> list[float]:
        """Points that approach the edge of the equation's domain, until one is rejected."""
        points = []
        for _ in range(12):
            if self._rejects(good):
                break
            middle = (good + bad) / 2
            if np.isnan(self._t(middle)):
                bad = middle
            else:
                good = middle
                points.append(good)
        return points

    def _end_between(self, accepted: float, rejected: float) -> float:
        end = self._cross(accepted, rejected, np.sign(self._t(rejected)) * self._critical)
        beside = [z for z in self._seen if abs(z - end) < 10 * _PRECISION]
        if len(self._seen) >= _MOST_PROBES or any(np.isnan(self._t(z)) for z in beside):
            self.gave_up.append(end)
        return end

    def _cross(self, a: float, b: float, level: float) -> float:
        # A value that cannot be computed is not rejected, which can only widen the set.
        return root_between(lambda z: float(np.nan_to_num(self._t(z))) - level, a, b, _PRECISION)


def _with_slope(coefficients: list[float], x: float) -> tuple[float, float]:
    """A polynomial's value and slope, by Horner's rule."""
    value = slope = 0.0
    for coefficient in coefficients[::-1]:
        value, slope = value * x + coefficient, slope * x + value
    return value, slope
