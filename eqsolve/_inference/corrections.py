"""Small-sample corrections. Each returns rows whose cross-product is the variance, so none is negative."""

from collections.abc import Callable

import numpy as np

from .._errors import DataError, InferenceWarning, choose, listed, warn
from .._runtime.sampling import Sampling
from .._types import Floats

_ALIASES = {"mancl-derouen": "HC3", "hc1": "HC1", "hc3": "HC3", "hc0": None, "centered": "centred"}
_FAY_GRAUBARD_BOUND = 0.75


def canonical(correction: str | None) -> str | None:
    """The one name of a correction that goes by several."""
    if isinstance(correction, str):
        correction = _ALIASES.get(correction.lower(), correction.lower())
    choose("correction", correction, [None, "centred", "HC1", "HC3", "mancl-derouen", "fay-graubard"])
    return correction


def degrees_of_freedom(correction: str | None, sampling: Sampling, parameters: int) -> float:
    """The degrees of freedom of Wald intervals, after checking that there are enough units."""
    n, clustered = sampling.n, sampling.cluster is not None
    if n <= parameters:
        shortage = f"{n} {'clusters' if clustered else 'units'} are too few for {parameters} parameters"
        if sampling.observations <= parameters or correction in ("HC3", "fay-graubard"):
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
    return n - 1 if correction == "centred" or (correction == "HC1" and clustered) else n - parameters


def rescale(correction: str | None, sampling: Sampling, influence: Floats, parameters: int) -> Floats:
    """Apply the part of a correction that needs only the influence functions."""
    if correction == "centred":
        return sampling.centre(influence)
    if correction == "HC1":
        n, observations = sampling.n, sampling.observations
        return sampling.expand(influence) * np.sqrt(n / (n - 1) * (observations - 1) / (observations - parameters))
    return sampling.expand(influence)


def correct(
    correction: str | None, sampling: Sampling, scores: Floats, inverse: Floats, slopes: Callable[[], Floats]
) -> Floats:
    """The corrected influence functions, given each row's score and a way to get its own Jacobian."""
    if correction not in ("HC3", "fay-graubard"):
        return rescale(correction, sampling, scores @ -inverse.T, len(inverse))
    leverage = sampling.rows(slopes()) @ inverse
    leverage[sampling.copies == 0] = 0.0
    if correction == "fay-graubard":
        scores = scores / np.sqrt(1 - np.minimum(np.einsum("ijj->ij", leverage), _FAY_GRAUBARD_BOUND))
    else:
        remainder = np.eye(len(inverse)) - leverage
        alone = np.abs(np.linalg.eigvals(remainder)).min(axis=1) < 1e-9
        if alone.any():
            kind = "Units" if sampling.cluster is None else "Clusters (in order of appearance)"
            raise DataError(
                f"{kind} {listed(np.flatnonzero(alone))} have leverage 1: a parameter rests on each alone, so this "
                'correction is infinite. Drop that parameter, or use correction="fay-graubard".'
            )
        scores = np.linalg.solve(remainder, scores[:, :, None])[:, :, 0]
    return sampling.expand(scores @ -inverse.T)
