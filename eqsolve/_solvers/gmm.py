"""Hansen's generalised method of moments, for more equations than parameters."""

import dataclasses

import numpy as np
from scipy import special

from .._errors import ConvergenceError, DataError, SingularJacobianError, listed
from .._runtime.linear import decompose
from .._types import Floats, TestResult
from .newton import Solved, Trace, checked, yardstick
from .system import Point, System

_TOLERANCE = 1e-8


@dataclasses.dataclass(frozen=True, eq=False)
class GMM:
    """Hansen's (1982) generalised method of moments, two-step or iterated. `j_test` tests the extra equations.

    The weight matrix is the inverse of the scores' uncentred cross-product, by cluster if there are any.

    Attributes:
        iterate: Update the weight matrix until the estimate settles, and not just once.
        first_weight: The first step's weight matrix; by default the identity.
        max_steps: The most Gauss-Newton steps for one weight matrix, and the most weight matrices.
    """

    iterate: bool = False
    first_weight: Floats | None = None
    max_steps: int = 500

    def __post_init__(self) -> None:
        if self.first_weight is not None:  # a copy, since a fit keeps its solver
            object.__setattr__(self, "first_weight", np.array(self.first_weight))

    def search(self, system: System, start: Floats, trace: Trace) -> Solved:
        point, _ = checked(system, start, trace)
        point = self._minimise(system, point, self._first_root(len(point.total)), trace)
        for _ in range(self.max_steps):
            whitening, previous = _whitening(system, point), point
            point = self._minimise(system, point, whitening, trace)
            unit = yardstick(point, decompose(point.jacobian))
            if not self.iterate or np.abs((point.x - previous.x) / unit).max() <= 10 * _TOLERANCE:
                break
        else:
            raise ConvergenceError(
                f"Iterated GMM did not settle in {self.max_steps} rounds. The equations may contradict each "
                "other; try two-step GMM and look at its J test."
            )
        statistic, df = float(np.sum((whitening @ point.total) ** 2)), len(point.total) - len(start)
        j_test = TestResult(statistic, df, float(special.chdtrc(df, statistic))) if df else None
        # Near the estimate GMM is the square system G'S⁻¹Ψ = 0, to which the usual inference applies.
        whitening = _whitening(system, point)
        square = system.restrict(point.x, np.arange(len(start)), (whitening @ point.jacobian).T @ whitening)
        reduced, parts = checked(square, point.x, Trace(system.names))
        return Solved(square, point.x, reduced, parts.inverse, j_test=j_test)

    def _first_root(self, size: int) -> Floats:
        weight = np.eye(size) if self.first_weight is None else np.asarray(self.first_weight, dtype=float)
        if weight.shape != (size, size) or np.linalg.eigvalsh(weight).min() <= 0:
            raise DataError(f"first_weight must be a positive definite {size} × {size} matrix.")
        return np.linalg.cholesky(weight).T

    def _minimise(self, system: System, point: Point, whitening: Floats, trace: Trace) -> Point:
        """Gauss-Newton on |whitening · Ψ|²."""
        for _ in range(self.max_steps):
            residual, slope = whitening @ point.total, whitening @ point.jacobian
            lengths = np.linalg.norm(slope, axis=0)
            step = -np.linalg.lstsq(slope / lengths, residual, rcond=None)[0] / lengths
            size = np.abs(step / yardstick(point, decompose(point.jacobian))).max()
            if size <= _TOLERANCE:
                return point
            for damping in 0.5 ** np.arange(60):
                trial = system.at(point.x + damping * step)
                lower = np.linalg.norm(whitening @ trial.total) <= np.linalg.norm(residual) * (1 + 1e-12)
                if trial.finite and lower:
                    break
                trace.add(trial, damping, False)
            point, _ = checked(system, trial.x, trace, is_start=False)
        raise ConvergenceError(
            f"GMM found no minimum for {listed(system.names)} in {self.max_steps} steps. Try another start, or "
            "a first_weight that puts the equations on one scale."
        )


def _whitening(system: System, point: Point) -> Floats:
    """The matrix C with C'C = S⁻¹."""
    sampling = system.sample.sampling
    rows = sampling.expand(sampling.without_drift(sampling.rows(point.scores), point.total))
    cross = rows.T @ rows
    if (parts := decompose(cross)).rank < len(cross):
        raise SingularJacobianError(
            f"The scores of equations {listed(np.flatnonzero(parts.unidentified))} are linearly dependent, so GMM "
            f"has no weight matrix. Remove a redundant equation; there must also be fewer than the {sampling.n} "
            "independent units or clusters."
        )
    scale = np.sqrt(np.diag(cross))
    return np.linalg.inv(np.linalg.cholesky(cross / np.outer(scale, scale))) / scale
