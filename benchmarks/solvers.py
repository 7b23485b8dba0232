"""How often each solver finds a root: python benchmarks/solvers.py [-v].

Every solver gets the same equations and starts, and scipy gets their exact Jacobian too. One test judges every
answer: a full Newton step from it must be negligible. For a regression the table also counts the answers that are
its least squares, and not a saddle. An answer that a solver called a success and that fails the test is false.
"""

import collections
import contextlib
import io
import sys
import warnings

import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from scipy import optimize
from solver_problems import families

import eqsolve as eq


class Flat:
    """A problem as functions of one vector, for the peers and for the test."""

    def __init__(self, problem):
        self.problem, self.unravel = problem, ravel_pytree(problem.near)[1]
        self.by_unit = jax.jit(lambda x: jax.vmap(lambda unit: self.score(self.unravel(x), unit))(problem.data).T)
        self.slope = jax.jit(jax.jacfwd(lambda x: self.by_unit(x).sum(axis=1)))

    def score(self, theta, unit):
        equation = self.problem.equation
        if not isinstance(theta, dict):
            return equation(theta, unit)
        return ravel_pytree({name: block(theta, unit) for name, block in self.problem.blocks.items()})[0]

    def total(self, x):
        return np.asarray(self.by_unit(x)).sum(axis=1)

    def is_root(self, x):
        total, slope = self.total(x), np.asarray(self.slope(x))
        if not (np.isfinite(total).all() and np.isfinite(slope).all() and np.abs(slope).max(axis=1).all()):
            return False
        rows = 1 / np.abs(slope * np.maximum(np.abs(x), 1e-3)).max(axis=1)
        try:
            step = np.linalg.solve(rows[:, None] * slope, rows * total)
        except np.linalg.LinAlgError:
            return False
        return bool(np.all(np.abs(step) <= 1e-5 * np.abs(x) + 1e-7))


def with_eqsolve(solver):
    def solve(flat, start):
        try:
            fit = eq.solve(flat.problem.equation, flat.problem.data, start, solver=solver)
        except eq.EqsolveError:
            return None
        return np.asarray(ravel_pytree(fit.params)[0])

    return solve


def with_scipy(method):
    def solve(flat, start):
        found = optimize.root(flat.total, np.asarray(ravel_pytree(start)[0]), jac=flat.slope, method=method)
        return found.x if found.success else None

    return solve


def with_delicatessen(flat, start):
    from delicatessen import MEstimator

    fit = MEstimator(lambda theta: np.asarray(flat.by_unit(np.array(theta))), list(np.asarray(ravel_pytree(start)[0])))
    try:
        with contextlib.redirect_stdout(io.StringIO()):
            fit.estimate()
    except (RuntimeError, ValueError, np.linalg.LinAlgError):
        return None
    return np.asarray(fit.theta)


SOLVERS = {
    "eqsolve": with_eqsolve(None),
    "eq.Newton()": with_eqsolve(eq.Newton()),
    "hybr": with_scipy("hybr"),
    "lm": with_scipy("lm"),
    "delicatessen": with_delicatessen,
}


def outcomes(problem):
    """For each solver and start: best, root, false or none."""
    flat = Flat(problem)
    best = None if problem.truth is None else SOLVERS["eqsolve"](flat, problem.truth)

    def judge(x):
        if x is None or not flat.is_root(x):
            return "none" if x is None else "false"
        return "best" if best is not None and np.isclose(problem.loss(x), problem.loss(best), rtol=1e-6) else "root"

    starts = [problem.near, *problem.far]
    return {name: [judge(solve(flat, start)) for start in starts] for name, solve in SOLVERS.items()}


def main(verbose):
    rows = collections.defaultdict(collections.Counter)
    for family, problems in families().items():
        for name, problem in problems.items():
            for solver, found in outcomes(problem).items():
                if verbose:
                    print(f"{name:<30}{solver:<14}{' '.join(found)}")
                solved = sum(one in ("root", "best") for one in found)
                for row, count, runs in [
                    (f"Roots: {family}", solved, len(found)),
                    ("Roots: all", solved, len(found)),
                    (
                        "Least squares, of the regressions",
                        found.count("best"),
                        len(found) * (problem.truth is not None),
                    ),
                    ("False successes", found.count("false"), len(found)),
                ]:
                    rows[row].update({solver: count, "runs": runs * (solver == "eqsolve")})
    print("| | runs |", " | ".join(SOLVERS), "|")
    for row, counts in sorted(
        rows.items(), key=lambda item: (not item[0].startswith("Roots"), item[0] == "Roots: all")
    ):
        print(f"| {row} | {counts['runs']} |", " | ".join(str(counts[solver]) for solver in SOLVERS), "|")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with jax.enable_x64(), np.errstate(all="ignore"):
        main("-v" in sys.argv)
