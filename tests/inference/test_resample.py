"""The bootstrap of any function of the weights."""

import jax.numpy as jnp
import numpy as np
import pytest

import eqsolve as eq


@pytest.mark.parametrize(("function", "warns"), [(lambda y, w: jnp.median(y), True), (lambda y, w: w @ y, False)])
def test_a_function_that_ignores_the_draw_gets_a_warning(function, warns):
    with eq.collect_warnings(caught := []):
        eq.resample(function, np.arange(100.0), 20)
    assert ["the same value" in str(one) for one in caught] == ([True] if warns else [])
