"""The logistic function that large arrays get in compiled code."""

import jax
import numpy as np
from scipy import special
from support import close

import eqsolve as eq
from eqsolve._runtime import internals, sigmoid

EDGES = [0.0, 1e-300, 1e-17, 36.0, 38.0, 707.9, 720.0, 800.0, 1e300, np.inf]
RANDOM = np.random.default_rng(0)
VALUES = np.concatenate([EDGES, np.negative(EDGES), RANDOM.normal(0, 3, 5000), RANDOM.uniform(-708, 708, 5000)])


def test_it_agrees_with_scipy_to_the_last_digits():
    def value_and_slope(x, w):
        return jax.jvp(jax.nn.sigmoid, (x,), (w,))

    value, slope = eq.evaluate(value_and_slope, VALUES)
    wanted = special.expit(VALUES)
    close(value, wanted, 1e-15, 1e-307)
    close(slope, wanted * special.expit(-VALUES), 1e-14, 5e-16)
    assert value[0] == 0.5
    assert value.max() == 1
    assert value.min() == 0


def test_it_takes_the_place_of_the_exponential_and_keeps_nan():
    with jax.enable_x64():
        lowered = internals.lower(jax.jit(jax.nn.sigmoid).trace(VALUES), sigmoid.sigmoid)
        assert "exponential" not in lowered.as_text()
        assert np.isnan(lowered.compile()(VALUES * np.nan)).all()
