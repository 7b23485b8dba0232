"""The standardised logarithm of a gamma variable, in Prentice's (1974) form, with two derivatives.

Its density at w is proportional to exp{−(exp(qw) − 1 − qw) / q²}. That is the normal density at q = 0, and everything
here passes smoothly through that point. JAX's own incomplete gamma function has no second derivative in its shape.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from ...arrays import Array

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(16)
_NEGLIGIBLE = 25.0  # Once the log density has fallen by this much, the tail adds nothing.
_SMALL = 0.03  # Below this a series replaces a difference that would cancel.
# From a shape of 25 on, which is a q below 0.2, these terms of Stirling's series are exact to rounding.
_STIRLING = [1 / 12, -1 / 360, 1 / 1260, -1 / 1680]
_STIRLING_BELOW = 0.2
_STEPS_UP = 25
_LEAST_Q = 2e-3  # Nearer to 0, the integral is expanded from here.
# The products qw, and w itself, are held within these.
_LARGEST_EXPONENT = 20.0
_FURTHEST = 1e3


def _polynomial(coefficients: list[float], x: Array) -> Array:
    """Evaluate a polynomial by Horner's rule, with its coefficients from the constant term up.

    JAX's own is a loop, whose derivatives take long to compile.
    """
    value = coefficients[-1] * x
    for coefficient in coefficients[-2:0:-1]:
        value = (value + coefficient) * x
    return value + coefficients[0]


def _plain_fall(w: Array | float, q: Array) -> Array:
    """Return how far the log density at w lies below its mode. This form loses digits near q = 0."""
    return (jnp.exp(q * w) - 1 - q * w) * q**-2


def _fall(w: Array, q: Array) -> Array:
    """Return how far the log density at w lies below its mode, for any q."""
    is_small = jnp.abs(q * w) < _SMALL
    series = _polynomial([1 / math.factorial(k) for k in range(2, 7)], q * w)
    return w**2 * jnp.where(is_small, series, _plain_fall(1.0, jnp.where(is_small, 1.0, q * w)))


def _stirling_error(inverse: Array) -> Array:
    """Return log Γ(k) less Stirling's formula, from 1 / k for a large k."""
    return inverse * _polynomial(_STIRLING, inverse * inverse)


def _log_constant(q: Array) -> Array:
    """Return the log density at the mode. Expanded in q alone, its derivatives make a shorter program."""
    return _to_second_order(_exact_log_constant, jax.lax.stop_gradient(q), q)


def _exact_log_constant(q: Array) -> Array:
    """Return the log density at the mode, from the shape k = 1 / q².

    A small shape is stepped up until Stirling's series holds, since JAX's log Γ has derivatives that compile slowly.
    """
    is_large = jnp.abs(q) < _STIRLING_BELOW
    shapes = 1 / jnp.where(is_large, 1.0, q) ** 2 + np.arange(_STEPS_UP)
    stepped = _stirling_error(1 / (shapes[-1] + 1)) + jnp.sum((shapes + 0.5) * jnp.log1p(1 / shapes) - 1)
    return -0.5 * np.log(2 * np.pi) - jnp.where(is_large, _stirling_error(q**2), stepped)


def log_density(w: Array, q: Array) -> Array:
    """Return the logarithm of the density at w."""
    return _log_constant(q) - _fall(_within_reach(w, q), q)


def log_survival(w: Array, q: Array) -> Array:
    """Return the logarithm of the chance of exceeding w. The tail that is integrated is the one without the mode.

    Differentiating through the quadrature would be most of a fit's time. So the integral from the present w is
    expanded to second order in q, once, and the stretch by which w moves takes a single node.
    """
    w = _within_reach(w, q)
    w_now, q_now = jax.lax.stop_gradient((w, jnp.where(q < 0, -1, 1) * jnp.maximum(jnp.abs(q), _LEAST_Q)))
    side = jnp.where(w_now < 0, -1.0, 1.0)
    offsets, widths = _quadrature(side * w_now, side * q_now)
    nodes = w_now + side * offsets
    # The integrand is taken relative to the density at w, so that a far tail does not underflow.
    scale = _plain_fall(w_now, q_now)

    def integral(q: Array) -> Array:
        return jnp.tensordot(_WEIGHTS / 2, widths * jnp.exp(scale - _plain_fall(nodes, q)), 1)

    moved = side * (w - w_now) * jnp.exp(jnp.minimum(scale - _fall((w + w_now) / 2, q), 1.0))
    log_tail = _log_constant(q) - scale + jnp.log(_to_second_order(integral, q_now, q) - moved)
    return jnp.where(side < 0, jnp.log1p(-jnp.exp(jnp.where(side < 0, log_tail, -1.0))), log_tail)


def _within_reach(w: Array, q: Array) -> Array:
    """Clip w where the tail is already far below the smallest number, and the arithmetic would overflow."""
    cliff = jax.lax.stop_gradient(_LARGEST_EXPONENT / jnp.maximum(jnp.abs(q), _LEAST_Q))
    return jnp.where(q * w > _LARGEST_EXPONENT, jnp.sign(w) * cliff, w).clip(-_FURTHEST, _FURTHEST)


def _to_second_order(function: Callable[[Array], Array], near: Array, x: Array) -> Array:
    """Return the function's Taylor expansion of second order around `near`, at x."""
    one = jnp.ones_like(near)
    (value, slope), (_, bend) = jax.jvp(lambda x: jax.jvp(function, (x,), (one,)), (near,), (one,))
    expanded: Array = value + slope * (x - near) + bend * (x - near) ** 2 / 2
    return expanded


def _quadrature(w: Array, q: Array) -> tuple[Array, Array]:
    """Return Gauss and Legendre's nodes for the tail beyond a w ≥ 0, and the widths that multiply their weights.

    The nodes crowd where the density bends. They run along the first axis, so that a CPU takes several w at a time.
    """
    size = jnp.abs(q)
    curvature = jnp.exp(q * w)
    slope = (curvature - 1) / q
    # Each is a distance at which the log density has surely fallen far enough.
    parabola = 2 * _NEGLIGIBLE / (slope + jnp.sqrt(slope**2 + 2 * _NEGLIGIBLE * curvature))
    cliff = jnp.log(2 + 2 * _NEGLIGIBLE * size**2 / curvature) / size + 1 / size
    heavy = jnp.minimum(np.sqrt(2 * _NEGLIGIBLE) + _NEGLIGIBLE * size, _NEGLIGIBLE / jnp.maximum(slope, 1e-9))
    reach = jnp.where(q > 0, jnp.minimum(parabola, cliff), heavy)
    bend = jnp.where(q > 0, reach, 2 / size)
    span = jnp.log1p(reach / bend)
    shares = np.reshape((_NODES + 1) / 2, (-1, *[1] * w.ndim))
    offsets = bend * (jnp.exp(span * shares) - 1)
    return offsets, (bend + offsets) * span
