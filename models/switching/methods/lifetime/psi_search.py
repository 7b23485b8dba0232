"""Search for ψ and its interval, on both scales.

Ranks and recensoring make an equation jump as ψ moves. It has no useful derivative, and may change sign several
times. So both scales bracket every sign change on a grid, keep to where the equation is defined, and name all the
roots. In the rest they differ:

- The time ratio (`invert_test`) is ψ itself, and reports every piece of the set that the test accepts. Its one
  equation is the cheap log-rank statistic. So it takes one fine grid for the roots and the set together.
- A hazard ratio (`find_psi`) needs ψ only as a step, and its equation may fit a model at every point. So it takes a
  coarse grid that is refined near a crossing, and searches for the ends of ψ's interval only when they are asked for.
  Of several roots it takes the one nearest to 0, as trtswitch does, and as its own replicates do.

A bootstrap replicate searches within its compiled program, by `eq.crossing`, outwards from 0 as far as `reach_of`.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

import eqsolve as eq

from ....arrays import Devices, Floats
from ....messages import Message, listed, warn
from ....options.declared import check
from ....options.level import critical_value
from ....sentences import FigureText, Sentence
from ...core.result import Interval, hull
from ...core.setting import Setting

# A rank statistic jitters, so roots or gaps within this distance in ψ are no sign of trouble.
_JITTER = 0.05
# The times on either side of a root's jump are taken at this distance from it. Bisection finds a root to a millionth
# of a cell, so on a cell of 0.01 it is within half this distance of the jump.
ASIDE = 1e-8
_PROBES = 8  # The engine evaluates so many points in one batch.
_MOST_ROOTS_LISTED = 9

_TIME_RATIO_STEP = 0.01
# A shorter piece is within a few times the bisection's error, as when one jump passes both critical values.
_SHORTEST_PIECE = 1e-7


class PsiGrid(NamedTuple):
    """How finely a hazard ratio searches for ψ. Two crossings within `step` / `refine` of each other may be missed.

    Attributes:
        step: The width of the grid's cells.
        refine: The number of parts into which a cell near a crossing is divided.
    """

    step: float
    refine: int


# The step of trtswitch's grid for a test statistic, in RPSFTM and g-estimation.
TEST_STEP = 0.04
# The ends of an interval are the outermost of what may be many close crossings, so their cells are divided finely.
_INTERVAL_GRID = PsiGrid(step=TEST_STEP, refine=200)


class _RootRule(NamedTuple):
    """Which of several roots is the estimate.

    Attributes:
        pick: Chooses it from the roots in increasing order.
        in_words: What the warning says of that choice.
        severity: The warning's severity, if the roots lie far apart.
    """

    pick: Callable[[list[float]], float]
    in_words: str
    severity: str


_MIDDLE = _RootRule(
    pick=lambda roots: roots[len(roots) // 2], in_words="The middle one is reported.", severity="caution"
)
_NEAREST_TO_ZERO = _RootRule(
    pick=lambda roots: min(roots, key=abs), in_words="The one nearest 0 is used.", severity="serious"
)


def short_of(psi: Floats) -> Floats:
    """Return the values just on 0's side of these roots. A death that recensoring removes at a root is still there."""
    return psi - np.sign(psi) * ASIDE


def beyond(psi: Floats) -> Floats:
    """Return the values just past these roots, as seen from 0."""
    return psi + np.sign(psi) * ASIDE


def reach_of(search: Interval) -> float:
    """Return how far a replicate searches outwards from 0, after checking that `search` lies around 0."""
    check(search=search)
    lowest, highest = search
    if not lowest < 0 < highest:
        raise eq.DataError(Sentence("For a hazard ratio {option.search} must lie around 0, and {!r} does not.", search))
    return float(np.abs(search).max())


@dataclasses.dataclass(eq=False, kw_only=True)
class BracketedPsi:
    """A hazard ratio's ψ, found as a sign change of an equation.

    Attributes:
        psi: The root nearest to 0.
        roots: Every root, in increasing order.
        equation: The statistic that is plotted. Unless there is a `half_width`, the interval comes from it too, and it
            must then be on the scale of a normal deviate.
        data: That equation's data.
        search: The range of ψ that is searched.
        setting: Gives the device and the confidence level.
        half_width: Half the width of the interval, where that comes from a standard error.
        interval_grid: How finely the interval's ends are searched for otherwise.
    """

    psi: float
    roots: list[float]
    equation: eq.Equation
    data: object
    search: Interval
    setting: Setting
    half_width: float | None = None
    interval_grid: PsiGrid = _INTERVAL_GRID

    def statistic(self, psi: Floats) -> Floats:
        """Return the equation's value at each `psi`."""
        return eq.tabulate(self.equation, self.data, psi, device=self.setting.device)

    def interval(self) -> Interval:
        """Return the interval of ψ. An end that the search does not find is infinite."""
        if self.half_width is not None:
            return self.psi - self.half_width, self.psi + self.half_width
        return self._outermost_crossings

    @functools.cached_property
    def _outermost_crossings(self) -> Interval:
        """The lowest and the highest ψ at which the statistic crosses a critical value."""
        device = self.setting.device
        critical = critical_value(self.setting.level)
        grid = _grid_over(self.search, self.interval_grid.step)
        defined = _where_defined(self.equation, self.data, grid, centre=self.psi, device=device)
        try:
            by_level = eq.bracket(
                self.equation,
                self.data,
                defined,
                levels=[critical, -critical],
                device=device,
                refine=self.interval_grid.refine,
            )
        except (eq.NonFiniteError, eq.DataError):
            return -np.inf, np.inf
        crossings = np.concatenate(by_level)
        lower = min(crossings[crossings < self.psi], default=-np.inf)
        upper = max(crossings[crossings > self.psi], default=np.inf)
        return float(lower), float(upper)


def find_psi(
    equation: eq.Equation, data: object, setting: Setting, search: Interval, grid: PsiGrid, name: str = "ψ"
) -> BracketedPsi:
    """Return a hazard ratio's ψ, or raise if the equation has no root. Messages call it by `name`."""
    points = _grid_over(search, grid.step)
    defined = _where_defined(equation, data, points, centre=0.0, device=setting.device)
    roots: list[float] = []
    if len(defined) > 1:
        (crossings,) = eq.bracket(equation, data, defined, device=setting.device, refine=grid.refine)
        roots = sorted(crossings.tolist())
    if not roots:
        raise eq.NoRootError(
            f"No root was found for {name} between {points[0]:g} and {points[-1]:g}. Those who switch may differ too "
            "little from the others in treatment, or recensoring may leave too few deaths."
        )
    psi = _one_root(roots, name, _NEAREST_TO_ZERO)
    return BracketedPsi(psi=psi, roots=roots, equation=equation, data=data, search=search, setting=setting)


class InvertedTest(NamedTuple):
    """The time ratio's ψ, with all that the log-rank test says of it.

    Attributes:
        psi: The middle root.
        roots: Every root, in increasing order.
        accepted: The intervals of ψ that the test accepts. One that reaches an end of the search is unbounded.
        p: The p-value of ψ = 0.
    """

    psi: float
    roots: list[float]
    accepted: list[Interval]
    p: float


def time_ratio_grid(search: Interval) -> Floats:
    """Return the values of ψ between which the time ratio's crossings are bracketed."""
    return _grid_over(search, _TIME_RATIO_STEP)


def invert_test(
    equation: eq.Equation, data: object, counts: Floats, search: Interval, level: float, device: Devices
) -> InvertedTest:
    """Return the time ratio's ψ, or raise if there is none. Each row of `data` stands for `counts` patients."""
    grid = time_ratio_grid(search)
    critical = critical_value(level)
    levels = [0.0, -critical, critical]
    zeros, *at_critical = eq.bracket(equation, data, grid, levels, weights=counts, device=device)

    defined = _where_defined(equation, data, grid, centre=0.0, device=device, counts=counts)
    roots = [float(root) for root in zeros if len(defined) and defined[0] < root < defined[-1]]
    lowest, highest = search
    if not roots:
        raise eq.NoRootError(
            Message(
                f"The log-rank statistic does not change sign for ψ between {lowest:g} and {highest:g}, so "
                "RPSFTM has no estimate there.",
                "The arms may differ too little in treatment.",
                Sentence("Otherwise widen the range, with {rpsftm.search}."),
            )
        )
    psi = _one_root(roots, "ψ", _MIDDLE)

    # Between two crossings the test accepts all values or none, so a piece's middle speaks for it.
    edges = [lowest, *np.sort(np.concatenate(at_critical)).tolist(), highest]
    pieces = [(lower, upper) for lower, upper in itertools.pairwise(edges) if upper - lower > _SHORTEST_PIECE]
    middles = np.mean(pieces, axis=1)
    at_zero, *at_middles = eq.tabulate(equation, data, [0.0, *middles], weights=counts, device=device)
    accepted = []
    for (lower, upper), z in zip(pieces, at_middles, strict=True):
        if abs(z) < critical:
            accepted.append((-np.inf if lower == lowest else lower, np.inf if upper == highest else upper))
    _warn_of_shape(accepted, search)
    return InvertedTest(psi=psi, roots=roots, accepted=accepted, p=two_sided_p(at_zero))


def two_sided_p(z: float) -> float:
    """Return the p-value of a normal deviate."""
    return float(2 * special.ndtr(-abs(z)))


def _warn_of_shape(accepted: list[Interval], search: Interval) -> None:
    """Warn if the accepted values of ψ form several intervals, or reach an end of the search."""
    if len(accepted) > 1:
        gaps = sum(begins - ends for (_, ends), (begins, _) in itertools.pairwise(accepted))
        warn(
            Sentence("The values of ψ that the test accepts form {} intervals. Their hull is reported.", len(accepted)),
            eq.InferenceWarning,
            subject="psi",
            severity="note" if gaps < _JITTER else None,
        )
    if np.isinf(hull(accepted)).any():
        warn(
            f"The interval for ψ is unbounded within the search from {search[0]:g} to {search[1]:g}.",
            eq.InferenceWarning,
            subject="psi",
        )


def _one_root(roots: list[float], name: str, rule: _RootRule) -> float:
    """Return the estimate among roots in increasing order, with a warning that lists them if there are several."""
    if len(roots) > 1:
        shown = FigureText(listed(np.round(roots, decimals=3), _MOST_ROOTS_LISTED))
        warn(
            Sentence("There are {} roots for {}: {}. {}", len(roots), name, shown, rule.in_words),
            subject="psi",
            severity="note" if np.ptp(roots) < _JITTER else rule.severity,
        )
    return rule.pick(roots)


def _grid_over(search: Interval, step: float) -> Floats:
    """Return evenly spaced values from one end of `search` to the other, at most `step` apart."""
    lowest, highest = search
    cells = int(np.ceil((highest - lowest) / step))
    return np.linspace(lowest, highest, cells + 1)


def _where_defined(
    equation: eq.Equation, data: object, grid: Floats, *, centre: float, device: Devices, counts: Floats | None = None
) -> Floats:
    """Return the part of the grid around `centre` in which the equation says something.

    Far out, recensoring can leave no deaths. The equation is then not finite, or is 0 all the way to the grid's end.
    """
    # That is rare, so a few probes come first, and spare most searches a second pass over the whole grid.
    probes = eq.tabulate(equation, data, np.linspace(grid[0], grid[-1], _PROBES), weights=counts, device=device)
    if np.isfinite(probes).all() and probes[0] != 0 and probes[-1] != 0:
        return grid
    values = eq.tabulate(equation, data, grid, weights=counts, device=device)
    not_finite = grid[~np.isfinite(values)]
    nearest_below = not_finite[not_finite < centre].max(initial=-np.inf)
    nearest_above = not_finite[not_finite >= centre].min(initial=np.inf)
    informative = grid[(nearest_below < grid) & (grid < nearest_above) & (values != 0)]
    first = informative.min(initial=np.inf)
    last = informative.max(initial=-np.inf)
    return grid[(first <= grid) & (grid <= last)]
