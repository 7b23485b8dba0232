"""Small-sample corrections of the sandwich, and their degrees of freedom.

Each correction returns rows whose cross-product is the variance, so no variance is negative. A row is a unit or a
cluster. Its *slope* is the Jacobian of its own score, and its *leverage* is that times the inverse of the total's.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._errors import DataError, InferenceWarning, choose, listed, warn
from .._runtime.sampling_design import SamplingDesign
from .._types import Floats

_ALIASES = {"mancl-derouen": "HC3", "hc1": "HC1", "hc3": "HC3", "hc0": None, "centered": "centred"}
# A leverage this close to 1 is 1 but for rounding, and HC3 would divide by that rounding.
_FULL_LEVERAGE = 1e-9


@dataclasses.dataclass(frozen=True)
class FayGraubard:
    """Fay and Graubard's (2001) correction with its options. `correction="fay-graubard"` has the defaults.

    Attributes:
        bound: The most leverage that a score is inflated for. 0 leaves the variance uncorrected.
        df: None for n − q. `"pooled"` estimates each parameter's own from the pooled scores (their d̃, geex's
            version 2), and `"model"` from each unit's slope, which suits a likelihood (geex's version 1).
    """

    bound: float = 0.75
    df: str | None = None

    def __post_init__(self) -> None:
        choose("df", self.df, [None, "pooled", "model"])
        if not 0 <= self.bound < 1:
            raise DataError(f"bound={self.bound!r} must be at least 0 and below 1. The usual one is 0.75.")

    def inflation(self, leverage: Floats) -> Floats:
        """Return the factor of each row's score in each equation, from the diagonal of that row's leverage."""
        diagonals = np.einsum("ijj->ij", leverage)
        return 1 / np.sqrt(1 - np.minimum(diagonals, self.bound))


Correction = str | FayGraubard | None


def needs_slopes(correction: Correction) -> bool:
    """Say whether the correction rests on leverages, and so needs each row's own Jacobian."""
    return correction == "HC3" or isinstance(correction, FayGraubard)


def canonical(correction: Correction) -> Correction:
    """Return the one form of a correction that goes by several names, or refuse one that is unknown."""
    if isinstance(correction, FayGraubard):
        return correction
    if isinstance(correction, str):
        correction = _ALIASES.get(correction.lower(), correction.lower())
    choose("correction", correction, [None, "centred", "HC1", "HC3", "mancl-derouen", "fay-graubard"])
    return FayGraubard() if correction == "fay-graubard" else correction


def degrees_of_freedom(correction: Correction, sampling: SamplingDesign, parameters: int) -> float:
    """Return the degrees of freedom of Wald intervals, after checking that there are enough units."""
    n = sampling.n
    clustered = sampling.cluster is not None
    if n <= parameters:
        shortage = f"{n} {'clusters' if clustered else 'units'} are too few for {parameters} parameters"
        if sampling.observations <= parameters or needs_slopes(correction):
            raise DataError(f"{shortage}: the variance cannot be estimated. Use fewer parameters.")
        warn(
            f"{shortage}: the covariance is singular and too small.",
            InferenceWarning,
            subject="variance",
            remedy="Use fewer parameters.",
            severity="serious",
        )
    if correction is None:
        return np.inf
    if correction == "centred" or (correction == "HC1" and clustered):
        return n - 1
    return n - parameters


def rescale(correction: Correction, sampling: SamplingDesign, influence: Floats, parameters: int) -> Floats:
    """Apply the part of a correction that needs only the influence functions."""
    if correction == "centred":
        return sampling.centre(influence)
    if correction == "HC1":
        n = sampling.n
        observations = sampling.observations
        return sampling.expand(influence) * np.sqrt(n / (n - 1) * (observations - 1) / (observations - parameters))
    return sampling.expand(influence)


def correct(
    correction: Correction,
    sampling: SamplingDesign,
    scores: Floats,
    inverse: Floats,
    slopes: Callable[[], Floats],
    balance: Floats | None,
) -> Floats:
    """Return the corrected influence functions.

    Args:
        correction: In its canonical form.
        sampling: It turns units into rows.
        scores: Each row's, of shape (rows, equations).
        inverse: The inverse of the total's Jacobian, of shape (parameters, equations).
        slopes: It gives each unit's own Jacobian. That takes a program, so it is called only if it is needed.
        balance: For nearly dependent equations, combinations of them that are not.
    """
    if not needs_slopes(correction):
        return rescale(correction, sampling, scores @ -inverse.T, len(inverse))
    own_slopes = sampling.rows(slopes())
    if balance is not None and correction == "HC3":
        # HC3 is the same for any mix of the equations, so it is computed in the one that loses least to rounding.
        scores = scores @ balance.T
        own_slopes = balance @ own_slopes
        inverse = inverse @ np.linalg.inv(balance)
    leverage = own_slopes @ inverse
    leverage[sampling.copies == 0] = 0.0
    if isinstance(correction, FayGraubard):
        scores = scores * correction.inflation(leverage)
    else:
        scores = _leave_one_out_scores(scores, np.eye(len(inverse)) - leverage, sampling)
    return sampling.expand(scores @ -inverse.T)


def _leave_one_out_scores(scores: Floats, remainder: Floats, sampling: SamplingDesign) -> Floats:
    """Return HC3's scores: each row's score, times the inverse of its `remainder`, which is I − leverage."""
    is_alone = np.abs(np.linalg.eigvals(remainder)).min(axis=1) < _FULL_LEVERAGE
    if is_alone.any():
        kind = "Units" if sampling.cluster is None else "Clusters (in order of appearance)"
        raise DataError(
            f"{kind} {listed(np.flatnonzero(is_alone))} have leverage 1: a parameter rests on each alone, so this "
            'correction is infinite. Drop that parameter, or use correction="fay-graubard".'
        )
    return np.linalg.solve(remainder, scores[:, :, None])[:, :, 0]


class EstimatedDf(NamedTuple):
    """Satterthwaite's degrees of freedom for Fay and Graubard's variance, at a cost that is linear in the units."""

    correction: FayGraubard
    scores: Floats  # (rows, equations), with a row repeated as often as it was counted
    slopes: Floats  # (rows, equations, parameters), likewise
    inverse: Floats  # of the total's Jacobian

    @classmethod
    def of(
        cls, correction: FayGraubard, sampling: SamplingDesign, scores: Floats, slopes: Floats, inverse: Floats
    ) -> "EstimatedDf":
        """Build it from the rows' `scores` and the units' `slopes`."""
        rows = np.repeat(np.arange(len(scores)), sampling.copies.astype(int))
        return cls(correction, scores[rows], sampling.rows(slopes)[rows], inverse)

    def __call__(self, contrast: Floats) -> float:
        """Return tr(Q)² / tr(Q²), the degrees of freedom of one contrast.

        Qᵢₖ is the covariance of the i-th and the k-th residual score, as the contrast sees them. It is a diagonal
        matrix plus u v', where u and v have few columns, so both traces are found without forming it.
        """
        inflation = self.correction.inflation(self.slopes @ self.inverse)
        # A residual score is a mix of the row's own score, less a mix of all the scores that comes through the fit.
        own = inflation * (contrast @ self.inverse)
        through_fit = np.einsum("ij,ijk->ik", own, self.slopes) @ self.inverse
        variances = self.slopes if self.correction.df == "model" else self._pooled_variances(contrast, inflation)
        own_times_variance = np.einsum("ij,ijk->ik", own, variances)
        variance_times_own = np.einsum("ijk,ik->ij", variances, own)
        diagonal = np.sum(own_times_variance * own, axis=1)
        u = np.hstack([through_fit @ variances.sum(axis=0) - own_times_variance, -through_fit])
        v = np.hstack([through_fit, variance_times_own])
        diagonal_of_uv = np.sum(u * v, axis=1)
        vu = v.T @ u
        trace = np.sum(diagonal + diagonal_of_uv)
        trace_of_square = diagonal @ (diagonal + 2 * diagonal_of_uv) + np.sum(vu * vu.T)
        return float(trace**2 / trace_of_square)

    def _pooled_variances(self, contrast: Floats, inflation: Floats) -> Floats:
        """Return the corrected scores' cross-product, shared out by what leaving each row out adds to the variance."""
        without_each = np.linalg.pinv(np.eye(len(contrast)) - self.slopes @ self.inverse)
        shares = contrast @ self.inverse @ without_each @ contrast - contrast @ self.inverse @ contrast
        corrected = self.scores * inflation
        return (shares / shares.sum())[:, None, None] * (corrected.T @ corrected)
