"""The logistic function for large float64 arrays on a CPU, where XLA's exponential is most of a regression's time.

It replaces the function only in compiled code, after autodiff has done its work.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np

from .._types import Array

_FEWEST_CELLS = 8192  # below this, the longer compilation costs more than it saves
_LARGEST_EXPONENT = 708.0  # past this the result, or its distance from 1, is no normal number
# ln 2 in two parts, of which the first is exact when multiplied by a whole number.
_LN2_HIGH = 0.6931471803691238
_LN2_LOW = 1.9082149292705877e-10
_ROUNDER = 1.5 * 2**52  # adding it rounds to a whole number, and leaves that in the last bits
# A float64 stores its exponent plus this bias, above this many bits of fraction.
_EXPONENT_BIAS = 1023
_FRACTION_BITS = 52


def sigmoid(x: Array, **_: object) -> Array:
    """Return the logistic function as 1 / (1 + 2^k exp(r)), where −x = k ln 2 + r.

    Padé's approximant of order 6 gives exp(r) as (even + odd) / (even − odd), so one division serves both fractions.
    """
    if x.dtype != np.float64 or x.size < _FEWEST_CELLS:
        return 1 / (1 + jnp.exp(-x))
    power, r = _reduced(-x)
    square = r * r
    even = 1 + square * (5 / 44 + square * (1 / 792 + square * (1 / 665280)))
    odd = r * (1 / 2 + square * (1 / 66 + square * (1 / 15840)))
    saturated = jnp.abs(x) > _LARGEST_EXPONENT
    numerator = jnp.where(saturated, jnp.where(x > 0, 1.0, 0.0), even - odd)
    return numerator / jnp.where(saturated, 1.0, even - odd + (even + odd) * power)


def _reduced(x: Array) -> tuple[Array, Array]:
    """Return 2^k and r = x − k ln 2, for the whole number k that makes |r| least."""
    bits = jax.lax.bitcast_convert_type(x * (1 / math.log(2)) + _ROUNDER, jnp.int64) + _EXPONENT_BIAS
    k = jax.lax.bitcast_convert_type(bits, jnp.float64) - (_ROUNDER + _EXPONENT_BIAS)
    power = jax.lax.bitcast_convert_type(bits << _FRACTION_BITS, jnp.float64)
    return power, x - k * _LN2_HIGH - k * _LN2_LOW
