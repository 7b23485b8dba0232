"""Cox's model with inverse-probability weights, whose own models are fitted within it."""

from typing import NamedTuple

import jax.numpy as jnp

import eqsolve as eq

from ....arrays import Array
from ....survival.risk_sets.weight_matrix import weighted_cox
from .log_weights import Weights, weights_of
from .weighted_data import WeightedData


class Found(NamedTuple):
    coefficients: Array
    dropped: Array
    weights: Weights


def weighted_analysis(data: WeightedData, w: Array) -> tuple[Array, Found]:
    """The log hazard ratio."""
    fitted = weights_of(data, w)

    def weights(unit: Array) -> Array:
        as_asked: Array = fitted.of_block(data, unit).as_asked
        return as_asked

    found = weighted_cox(data.rows_by_time, weights, data.x, w[data.owner], data.efron, data.start)
    log_hr = found.value[0] + jnp.where(found.dropped[0], jnp.nan, 0.0)
    return log_hr, Found(coefficients=found.value, dropped=found.dropped, weights=fitted)


def weighted_replicate(data: WeightedData, w: Array) -> Array:
    return weighted_analysis(data, w)[0]


@eq.total(pad=True)
def weighted_equation(log_hr: Array, data: WeightedData, w: Array) -> Array:
    """With every other coefficient profiled out."""
    return weighted_replicate(data, w) - log_hr
