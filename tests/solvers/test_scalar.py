"""The host's search for a scalar root, beside SciPy's."""

import numpy as np
import pytest
from scipy.optimize import brentq

from eqsolve._solvers.scalar import root_between

SHAPES = {
    "smooth": np.expm1,
    "levelling": np.tanh,
    "flat": lambda x: x**5,
    "step": lambda x: 1.0 if x > 0 else -2.0,
    "pole": lambda x: 1 / x,
}


@pytest.mark.parametrize("shape", SHAPES)
def test_it_finds_the_change_of_sign_with_about_as_much_work_as_brent(shape):
    ours, brents = [], []

    def counting(tried, root):
        return lambda x: tried.append(x) or SHAPES[shape](x - root)

    for root, below, above in np.random.default_rng(0).uniform(0.1, 9, (30, 3)):
        a, b = root - below, root + above
        assert abs(root_between(counting(ours, root), a, b, 1e-7) - root) <= 1e-7
        assert abs(root_between(counting([], root), b, a, 1e-7) - root) <= 1e-7
        brentq(counting(brents, root), a, b, xtol=1e-7, disp=False)
    assert len(ours) <= 1.2 * len(brents)


def test_a_root_at_an_end_is_returned():
    assert root_between(lambda x: x - 2, 2.0, 5.0, 1e-7) == 2
    assert root_between(lambda x: x - 5, 2.0, 5.0, 1e-7) == 5


def test_a_tolerance_below_the_rounding_ends_too():
    assert root_between(lambda x: 1.0 if x > 1e12 + 0.3 else -1.0, 0.0, 1e13, 1e-9) == pytest.approx(1e12, abs=1)
