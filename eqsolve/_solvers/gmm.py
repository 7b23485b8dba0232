"""Hansen's generalised method of moments, for more equations than parameters."""

import dataclasses

import numpy as np
from scipy import special

from .._counts import whole_counts
from .._errors import ConvergenceError, DataError, SingularJacobianError, listed
from .._runtime.linear import decompose
from .._types import Floats, TestResult
from .solver import Solved, Trace, checked_point, rough_se
from .system import System, SystemPoint

# These are in standard errors. The last step for one weight matrix is as small as Newton's by default. The last change
# between two matrices may be larger, since each estimate is known no better than that step.
_STEP_TOLERANCE = 1e-8
_ROUND_TOLERANCE = 10 * _STEP_TOLERANCE
_MOST_HALVINGS = 60
# The minimum is not 0, so near it a good step gains less than this relative rounding error.
_ROUNDING = 1e-12


@whole_counts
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
        point, _ = checked_point(system, start, trace)
        point = self._minimise(system, point, self._first_whitening(len(point.total)), trace)
        for _ in range(self.max_steps):
            previous = point
            whitening = _whitening(system, previous)
            point = self._minimise(system, previous, whitening, trace)
            if not self.iterate or _in_standard_errors(point.x - previous.x, point) <= _ROUND_TOLERANCE:
                break
        else:
            raise ConvergenceError(
                f"Iterated GMM did not settle in {self.max_steps} rounds. The equations may contradict each "
                "other; try two-step GMM and look at its J test."
            )
        statistic = float(np.sum((whitening @ point.total) ** 2))
        df = len(point.total) - len(start)
        j_test = TestResult(statistic=statistic, df=df, p=float(special.chdtrc(df, statistic))) if df else None
        # Near the estimate GMM is the square system G'S⁻¹Ψ = 0, to which the usual inference applies.
        whitening = _whitening(system, point)
        square = system.restrict(point.x, np.arange(len(start)), (whitening @ point.jacobian).T @ whitening)
        reduced, parts = checked_point(square, point.x, Trace(system.names))
        return Solved(system=square, x=point.x, point=reduced, inverse=parts.inverse, j_test=j_test)

    def _first_whitening(self, size: int) -> Floats:
        """Return the matrix C whose C'C is the first weight matrix."""
        weight = np.eye(size) if self.first_weight is None else np.asarray(self.first_weight, dtype=float)
        if weight.shape != (size, size) or np.linalg.eigvalsh(weight).min() <= 0:
            raise DataError(f"first_weight must be a positive definite {size} × {size} matrix.")
        return np.linalg.cholesky(weight).T

    def _minimise(self, system: System, point: SystemPoint, whitening: Floats, trace: Trace) -> SystemPoint:
        """Minimise |whitening · Ψ|² by Gauss-Newton."""
        for _ in range(self.max_steps):
            residual = whitening @ point.total
            slope = whitening @ point.jacobian
            # Columns of length 1 keep a parameter on a small scale from being cut off as rounding noise.
            lengths = np.linalg.norm(slope, axis=0)
            scaled_solution, *_ = np.linalg.lstsq(slope / lengths, residual, rcond=None)
            step = -scaled_solution / lengths
            if _in_standard_errors(step, point) <= _STEP_TOLERANCE:
                return point
            for damping in 0.5 ** np.arange(_MOST_HALVINGS):
                trial = system.at(point.x + damping * step)
                is_lower = np.linalg.norm(whitening @ trial.total) <= np.linalg.norm(residual) * (1 + _ROUNDING)
                if trial.finite and is_lower:
                    break
                trace.add(trial, damping, accepted=False)
            point, _ = checked_point(system, trial.x, trace, is_start=False)
        raise ConvergenceError(
            f"GMM found no minimum for {listed(system.names)} in {self.max_steps} steps. Try another start, or "
            "a first_weight that puts the equations on one scale."
        )


def _in_standard_errors(move: Floats, point: SystemPoint) -> float:
    """Return the largest move of any parameter, in its rough standard errors at the point."""
    return float(np.abs(move / rough_se(point, decompose(point.jacobian))).max())


def _whitening(system: System, point: SystemPoint) -> Floats:
    """Return the matrix C with C'C = S⁻¹, where S is the scores' cross-product."""
    sampling = system.sample.sampling
    rows = sampling.expand(sampling.without_drift(sampling.rows(point.scores), point.total))
    cross = rows.T @ rows
    parts = decompose(cross)
    if parts.rank < len(cross):
        raise SingularJacobianError(
            f"The scores of equations {listed(np.flatnonzero(parts.unidentified))} are linearly dependent, so GMM "
            f"has no weight matrix. Remove a redundant equation; there must also be fewer than the {sampling.n} "
            "independent units or clusters."
        )
    scale = np.sqrt(np.diag(cross))
    return np.linalg.inv(np.linalg.cholesky(cross / np.outer(scale, scale))) / scale
