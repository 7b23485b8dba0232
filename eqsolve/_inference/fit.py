"""The result of solving an equation: its sandwich variance, and tests and intervals from its score."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd

from .._declare.equation import Declaration, Equation
from .._declare.parameters import locate
from .._errors import DataError, EqsolveError, InferenceWarning, LimitWarning, ShapeError, choose, listed, warn
from .._solvers import diagnosis
from .._solvers.automatic import Automatic
from .._solvers.gmm import GMM
from .._solvers.newton import Newton
from .._solvers.smoothed import Smoothed
from .._solvers.solver import Solved, Solver, Trace, checked_point
from .._solvers.system import System
from .._types import Flags, Floats, PyTree, TestResult
from . import corrections
from .corrections import Correction, EstimatedDf, FayGraubard
from .estimates import Estimates, InfluenceRecord, Selection, critical_value, parameters_of
from .inversion import Interval, Inversion, ProfilePath
from .pairing import own_equations
from .score import score_test


class SolveRecord(NamedTuple):
    """What the engine keeps of a solve, to test and to solve again."""

    source: System  # the equations that the solver was given. It may have solved others, such as smoothed ones
    solver: Solver
    solved: Solved  # what the solver found
    correction: Correction  # in its canonical form

    @property
    def equation(self) -> Declaration:
        return self.source.problem.equation

    def require_same_values(self) -> None:
        """Raise a `DataError` if a callback in the equation now computes something else at the root."""
        self.source.require_same_values(self.solved.point.whole)

    @property
    def is_plain_root(self) -> bool:
        """Whether Newton in all the parameters, from the estimate, would stay there."""
        solved = self.solved
        has_dropped = solved.dropped is not None and solved.dropped.any()
        has_fixed = len(self.source.free) != len(self.source.base)
        return solved.system is self.source and solved.pinned is None and not has_fixed and not has_dropped


class Fit(Estimates):
    """A solved equation. It has all of `Estimates`, and tests and intervals from the score.

    Attributes:
        jacobian: The total derivative of the equations in the free parameters, at the estimate.
        dropped: Under `Newton(singular="limit")`, the parameters that are aliased or diverge. Their
            standard errors are NaN.
        j_test: Under `GMM`, Hansen's test of the over-identifying equations.
        solver: The method that finished, such as `"Newton"` or `"trust region"`.
    """

    def __init__(
        self, system: System, solver: Solver, start: Floats, correction: Correction, paths: Sequence[str] = ()
    ) -> None:
        if isinstance(solver, Smoothed) and corrections.needs_slopes(correction):
            raise DataError('A unit whose score jumps has no leverage to correct for. Use correction="HC1".')
        sampling = system.sample.sampling
        df = corrections.degrees_of_freedom(correction, sampling, len(start))
        self._trace = Trace(system.names)
        solved = _search(solver, system, start, self._trace)
        point = solved.point
        self.solution = SolveRecord(system, solver, solved, correction)
        self.jacobian = point.jacobian.copy()
        self.j_test = solved.j_test
        self.solver = solved.by or ("Newton" if isinstance(solver, Automatic) else type(solver).__name__)

        scores = sampling.rows(point.scores)
        if not np.isfinite(scores).all():
            raise diagnosis.not_finite(solved.system, point)
        scores = sampling.without_drift(scores, point.unsmoothed_total)
        if system.has_unreported_limit:
            diagnosis.warn_of_limits(diagnosis.inner_roots_at(system, point))

        is_dropped = np.zeros(len(start), bool) if solved.dropped is None else solved.dropped
        self.dropped = [name for name, dropped in zip(system.names, is_dropped, strict=True) if dropped]
        if self.dropped:
            _warn_of_dropped(listed(self.dropped, 10))
        lacks_error: Flags = is_dropped
        if solved.pinned is not None:
            lacks_error = is_dropped | solved.pinned
            _warn_of_jumps(listed(np.array(system.names)[solved.pinned], 10))

        # Each unit's own Jacobian takes a program, which only some corrections need.
        slopes = functools.cache(lambda: solved.system.score_slopes(point))

        def influence_under(correction: Correction) -> Floats:
            of_free = corrections.correct(correction, sampling, scores, solved.inverse, slopes, solved.balance)
            of_free[:, lacks_error] = np.nan
            return _with_fixed_columns(of_free, system)

        influence = influence_under(correction=None)
        corrected = influence if correction is None else influence_under(correction)
        record = InfluenceRecord(system.problem.layout, system.embed(solved.x), influence, corrected, sampling, paths)
        super().__init__(record, list(system.all_names), df, system.uses_differences)

        self._estimated_df = None
        if isinstance(correction, FayGraubard) and correction.df:
            self._estimated_df = EstimatedDf.of(correction, sampling, scores, slopes(), solved.inverse)
            self._each_df = np.array([self._df_of(row[None]) for row in np.eye(len(self.names))])
            self.df = float(self._each_df.min())

    @property
    def equation(self) -> Equation:
        """What was solved, for `stack` or `Nuisance`. Fixed weights, counts and clusters are no part of it."""
        return self.solution.equation

    @property
    def data(self) -> PyTree:
        """A copy of the data, to pass with `equation`. A built-in model's entries are not public."""
        return self.solution.source.sample.copy_of_data()

    @property
    def start(self) -> PyTree:
        """A start for `equation`: the estimate."""
        return self.params

    @property
    def trace(self) -> pd.DataFrame:
        """A table with one row for each point that the solver tried."""
        return self._trace.frame()

    @property
    def carry(self) -> PyTree:
        """What a total declared with `carry=` passed out at the estimate."""
        return jax.tree.map(np.array, self.solution.solved.point.carry)

    def refit(self, solver: Solver | None = None, start: PyTree = None) -> "Fit":
        """Solve again on the same data, with another solver or start, reusing the work done so far."""
        solution = self.solution
        first = self._free_values("start", self.record.values if start is None else start)
        return Fit(solution.source.renewed(), solver or solution.solver, first, solution.correction, self.record.paths)

    def require_unchanged(self) -> None:
        """Raise a `DataError` if the equation would now compute something else, since its variables have changed."""
        self.solution.source.code.require_unchanged()
        self.solution.require_same_values()

    def one_step(self, start: PyTree) -> PyTree:
        """Return the parameters one Newton step from `start`. For their variance too, `refit` with `OneStep()`."""
        self.solution.require_same_values()
        system = self.solution.solved.system
        point, parts = checked_point(system, self._free_values("start", start), Trace(system.names))
        return self.record.layout.unflatten(system.embed(point.x - parts.inverse @ point.total))

    def score_test(
        self, value: PyTree = 0.0, parameters: Selection | None = None, *, diagnose: bool = True
    ) -> TestResult:
        """Test that `parameters` (by default all) equal `value`, with the others profiled out.

        It is the one-sample t-test of the units' scores there, or Hotelling's test for several parameters.
        Where the score is not finite, the cause is looked for, which takes seconds. `diagnose=False` raises at once.
        """
        tested = self._among_free(parameters)
        wanted = self.solution.source.free[tested].tolist()
        values = parameters_of(self).values("value", value, wanted, one_serves_all=True)
        if not np.isfinite(values).all():
            raise DataError(f"The score test needs a finite value for each parameter, not {listed(values)}.")
        x = self.solution.solved.x.copy()
        x[tested] = values
        self.solution.require_same_values()
        return score_test(self._paired_system(tested), x, tested, self._singular, diagnose)

    def confint(self, level: float = 0.95, method: str = "wald", parameters: Selection | None = None) -> pd.DataFrame:
        """Return Wald intervals, or with `method="score"` the hull of each `confidence_set`."""
        choose("method", method, ["wald", "score"])
        chosen = self._select(parameters)
        table = super().confint(level).iloc[chosen].copy()
        for row, k in enumerate(chosen):
            if method == "score" and self._se[k] > 0:
                pieces = self.confidence_set(k, level) or [(np.nan, np.nan)]
                lower, _ = pieces[0]
                _, upper = pieces[-1]
                table.iloc[row] = lower, upper
        return table

    def confidence_set(
        self,
        parameter: str | int | None = None,
        level: float = 0.95,
        *,
        bounds: Interval = (-np.inf, np.inf),
        other_roots: bool = True,
    ) -> list[Interval]:
        """Return the values of one parameter that the score test accepts, as a list of intervals.

        It warns when the set is unbounded, empty or in several pieces. The search tries at most 200 values. Where it
        cannot solve the equation it takes a value as accepted, and warns that it gave up.

        Args:
            parameter: Its name or position; not needed when there is only one.
            level: The confidence level.
            bounds: How far to search. An end that is still accepted there is reported as infinite. By default the
                search goes to the equation's `reach`, or else until the scores vanish or explode.
            other_roots: For an equation in one parameter, look for distant roots even where the statistic is
                nearly linear around the estimate. It costs some forty evaluations.
        """
        tested = self._among_free(parameter)
        if len(tested) != 1:
            raise DataError(f"Name one parameter of {listed(self.names, 20)}.")
        self.solution.require_same_values()
        solved = self.solution.solved
        (k,) = tested
        column = solved.system.free[k]
        centre = solved.point.x[k]
        se = self._se[column]
        if not se > 0:
            raise DataError(f"{self.names[column]} has no standard error, so it has no interval either.")
        regression = np.nan_to_num(self._cov[solved.system.free, column]) / se**2
        if (reach := self.solution.equation.reach) and np.isinf(bounds).all():
            # This standard error is the same under every correction, so that the search is the same too.
            se = np.linalg.norm(self.record.influence[:, column]) * np.sqrt(self.n / (self.n - 1))
            distance = reach(solved.system.sample.data.open(), float(se))
            bounds = (centre - distance, centre + distance)
            other_roots = False

        # The search works in standard errors from the estimate, and goes at least one to either side.
        lowest, highest = bounds
        bounds_in_errors = (min(lowest - centre, -se) / se, max(highest - centre, se) / se)
        path = ProfilePath(self._paired_system(tested), solved.point.x, k, se, regression, self._singular)
        inversion = Inversion(path, critical_value(level, self.n - 1), bounds_in_errors)
        in_errors = inversion.accepted(path.known, find_other_roots=other_roots and len(solved.x) == 1)
        pieces = [(float(centre + a * se), float(centre + b * se)) for a, b in in_errors]
        _warn_of_shape(self.names[column], pieces, gave_up=[centre + z * se for z in inversion.gave_up])
        return pieces

    def _paired_system(self, tested: list[int]) -> System:
        """Return the system with its equations mixed so that each belongs to the free parameter in its position."""
        solved = self.solution.solved
        mix = own_equations(solved, self.record.influence, tested)
        if np.array_equal(mix, np.eye(len(mix))):
            return solved.system
        return solved.system.restrict(solved.x, np.arange(len(mix)), mix)

    def _df_of(self, contrasts: Floats) -> float:
        """Return the least of the contrasts' estimated degrees of freedom, or `df` if they have none."""
        if self._estimated_df is None:
            return self.df
        estimated = [self._estimated_df(row) for row in contrasts[:, self.solution.source.free] if row.any()]
        return min((df for df in estimated if df > 0), default=self.df)

    @property
    def _singular(self) -> str:
        """What a profile does at a singular Jacobian: the same as the fit did."""
        return self.solution.solver.singular if isinstance(self.solution.solver, Newton) else "raise"

    def _free_values(self, argument: str, value: PyTree) -> Floats:
        """Return the user's `value` for each free parameter."""
        return parameters_of(self).values(argument, value, self.solution.source.free.tolist())

    def _among_free(self, parameters: Selection | None) -> list[int]:
        """Return the chosen parameters' positions among the free ones."""
        free: list[int] = self.solution.source.free.tolist()
        chosen = free if parameters is None else locate(self.names, parameters)
        if fixed := [self.names[k] for k in chosen if k not in free]:
            raise DataError(f"{listed(fixed)} were fixed, so they cannot be tested. Solve without fixing them.")
        return [free.index(k) for k in chosen]


def _search(solver: Solver, system: System, start: Floats, trace: Trace) -> Solved:
    """Run the solver, and attach the trace to any error that it raises."""
    if not hasattr(solver, "search") or isinstance(solver, type):
        raise DataError(f"solver={solver!r} is not a solver. Pass one such as eq.Newton() or eq.OneStep().")
    if system.problem.overidentified and not isinstance(solver, GMM):
        raise ShapeError("A GMM fit may have more equations than parameters, so only eq.GMM() can solve it again.")
    try:
        return solver.search(system, start, trace)
    except EqsolveError as error:
        error.trace = trace.frame()
        raise


def _with_fixed_columns(influence: Floats, system: System) -> Floats:
    """Return the free parameters' influence, with a column of 0 for each fixed parameter."""
    if len(system.free) == len(system.base):
        return influence
    whole = np.zeros((len(influence), len(system.base)))
    whole[:, system.free] = influence
    return whole


def _warn_of_dropped(names: str) -> None:
    warn(
        f"{names}: aliased or diverging, so without a standard error. The other estimates "
        "are those of the limit, and stay valid.",
        LimitWarning,
        subject=names,
    )


def _warn_of_jumps(names: str) -> None:
    warn(
        f"The root lies where the equation of {names} all but jumps, as under a LASSO's penalty. The sandwich does not "
        "hold there, so there is no standard error. Those of the other parameters take it as fixed.",
        InferenceWarning,
        subject=names,
        remedy="If the jumps come from the data and not from a penalty, use solver=eq.Smoothed().",
    )


def _warn_of_shape(name: str, pieces: list[Interval], gave_up: list[float]) -> None:
    """Warn of a confidence set that is anything but one bounded interval, found in full."""
    shown = " and ".join(f"[{a:.4g}, {b:.4g}]" for a, b in pieces)
    is_unbounded = np.isinf(pieces).any()
    faults = []
    if is_unbounded:
        faults.append("unbounded")
    if len(pieces) > 1:
        faults.append("not one interval")
    if not pieces:
        warn(
            f"The score test rejects every value of {name} that was tried: the equation may have no root.",
            InferenceWarning,
            subject=name,
            severity="serious",
        )
    elif gave_up:
        taken = "unbounded: " if is_unbounded else ""
        warn(
            f"The search for the confidence set of {name} gave up at {' and '.join(f'{at:.4g}' for at in gave_up)}, "
            f"where the equation could not be solved any further. The set is taken as {taken}{shown}, which may be "
            "too wide.",
            InferenceWarning,
            subject=name,
            remedy="Report it as such, and do not rely on the standard error.",
            severity="serious",
        )
    elif faults:
        warn(
            f"The confidence set for {name} is {' and '.join(faults)}: {shown}.",
            InferenceWarning,
            subject=name,
            remedy="The data say little about it; report the set, and do not rely on the standard error.",
            severity="serious",
        )
