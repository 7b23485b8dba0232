"""The equation of a weighted hazard ratio: Cox's model, with weights whose own models are fitted within it."""

from typing import NamedTuple

import jax.numpy as jnp

import eqsolve as eq

from .....arrays import Array
from .....survival.risk_sets.weight_matrix import weighted_cox
from .ratio_data import RatioData
from .ratio_weights import RatioWeights, fit_weights


class WeightedCoxFit(NamedTuple):
    """The fitted outcome model, with its weights.

    Attributes:
        coefficients: One for each column of `RatioData.x`, of which the arm's is the first.
        dropped: Whether each is aliased or diverging.
        weights: The fitted weights.
    """

    coefficients: Array
    dropped: Array
    weights: RatioWeights


def weighted_analysis(data: RatioData, w: Array) -> tuple[Array, WeightedCoxFit]:
    """Return the log hazard ratio, which is NaN if it diverges, and the whole fit."""
    fitted = fit_weights(data, w)

    def weights(unit: Array) -> Array:
        return jnp.asarray(fitted.of_block(data, unit).as_asked)

    root = weighted_cox(data.rows_by_time, weights, data.x, w[data.owner], data.efron, data.start)
    log_hr = root.value[0] + jnp.where(root.dropped[0], jnp.nan, 0.0)
    return log_hr, WeightedCoxFit(coefficients=root.value, dropped=root.dropped, weights=fitted)


def weighted_replicate(data: RatioData, w: Array) -> Array:
    """Return the log hazard ratio alone, as a bootstrap needs it."""
    log_hr, _ = weighted_analysis(data, w)
    return log_hr


@eq.total(pad=True)
def weighted_equation(log_hr: Array, data: RatioData, w: Array) -> Array:
    """Return the equation of the log hazard ratio, with every other coefficient profiled out."""
    return weighted_replicate(data, w) - log_hr
