"""The distributions of an extrapolation, against scipy's."""

import jax
import numpy as np
import pytest
from eqsolve.models.survival.parametric import gamma_tail
from eqsolve.models.survival.parametric.distributions import LIFETIMES
from eqsolve.models.survival.parametric.fitted_curves import curve_at, figures_and_slopes_at, figures_at
from eqsolve.models.survival.parametric.lifetime_likelihood import Lifetime
from scipy import integrate, special, stats
from support import close


def log_tail(w, q):
    if q == 0:
        return special.log_ndtr(-w)
    shape = q**-2
    above, below = (function(shape, shape * np.exp(q * w)) for function in (special.gammaincc, special.gammainc))
    above, below = (above, below) if q > 0 else (below, above)
    return np.where(above < 0.5, np.log(above.clip(1e-300)), np.log1p(-below.clip(max=0.9)))


@jax.jit
def with_derivatives(w, q):
    def function(both):
        return gamma_tail.log_survival(both[0], both[1])

    return jax.vmap(lambda both: (function(both), jax.grad(function)(both), jax.hessian(function)(both)))(
        jax.numpy.column_stack([w, q + 0 * w])
    )


@pytest.mark.parametrize("q", [-4, -1, -0.21, -0.19, 0, 0.05, 0.5, 1, 2])
def test_the_gamma_tail_and_its_two_derivatives(q):
    w, step = np.linspace(-3, 2.4, 28), 2e-2 if q == 0 else 1e-3
    with jax.enable_x64():
        value, slope, bend = map(np.asarray, with_derivatives(w, float(q)))
    close(value, log_tail(w, q), 3e-6)
    grid = np.array([[log_tail(w + i * 1e-3, q + j * step) for j in (-1, 0, 1)] for i in (-1, 0, 1)])
    by_w, by_q = (grid[2, 1] - grid[0, 1]) / 2e-3, (grid[1, 2] - grid[1, 0]) / (2 * step)
    close(slope, np.column_stack([by_w, by_q]), 2e-3, 1e-5)
    close(bend[:, 0, 0], (grid[2, 1] - 2 * grid[1, 1] + grid[0, 1]) / 1e-6, 2e-3, 1e-5)
    # At q = 0 this one is taken a little to the side, which moves no estimate.
    close(bend[:, 1, 1], (grid[1, 2] - 2 * grid[1, 1] + grid[1, 0]) / step**2, 5e-3 if q else 2e-2, 1e-4)
    close(bend[:, 0, 1], (grid[2, 2] - grid[2, 0] - grid[0, 2] + grid[0, 0]) / (4e-3 * step), 5e-3, 1e-4)


def test_the_gamma_tail_has_no_seam_near_0_and_is_finite_far_out():
    w = np.resize([-1e5, -300, -2, -1e-9, 1e-9, 2, 300, 1e5], 28)
    with jax.enable_x64():
        values = np.array([with_derivatives(w, q)[0] for q in (-2.001e-3, -1.999e-3, -1e-12, 1e-12, 3.0, -3.0)])
    assert np.isfinite(values).all()
    assert (values <= 0).all()
    close(values[0, 2:6], values[1, 2:6], 1e-5)
    close(values[2, 2:6], values[3, 2:6], 1e-7)


PEERS = {
    "exponential": ([np.log(0.002)], stats.expon(scale=500)),
    "weibull": ([np.log(0.4), np.log(300)], stats.weibull_min(0.4, scale=300)),
    "gompertz": ([0.004, np.log(0.0005)], stats.gompertz(0.0005 / 0.004, scale=1 / 0.004)),
    "log-normal": ([6.0, np.log(1.4)], stats.lognorm(1.4, scale=np.exp(6))),
    "log-logistic": ([np.log(5.0), np.log(1500)], stats.fisk(5, scale=1500)),
    "gamma": ([np.log(2.5), np.log(0.004)], stats.gamma(2.5, scale=250)),
    "generalised-gamma": (
        [6.0, np.log(0.8), -0.5],
        stats.gengamma(4, -0.5 / 0.8, scale=np.exp(6) * 0.25 ** (-0.8 / 0.5)),
    ),
    "spline-1": ([-9.0, 1.5, 0.0], stats.weibull_min(1.5, scale=np.exp(6))),
    "spline-2": ([-18.0, 3.0, 0.0, 0.0], stats.weibull_min(3, scale=np.exp(6))),
}


TIMES = np.array([0.5, 200, 900, 1200, 3650, 36500])


def compiled(name):
    return Lifetime(LIFETIMES[name], None), 3.0 + np.arange(LIFETIMES[name].knots or 1)


@pytest.mark.parametrize("name", PEERS)
def test_survival_hazards_and_means_to_any_time(name):
    (lifetime, knots), (theta, peer) = compiled(name), PEERS[name]
    figures = figures_at(lifetime, np.array([theta]), knots, TIMES, 900.0)
    curve = curve_at(lifetime, np.array(theta), knots, TIMES)
    edges = np.append(0, TIMES)
    means = np.cumsum([integrate.quad(peer.sf, *ends, limit=200)[0] for ends in zip(edges, TIMES, strict=False)])
    close(figures.survival[0], peer.sf(TIMES), 1e-5, 1e-12)
    close(figures.mean[0], means, 1e-5)
    close(figures.mean_past_end[0], (means - means[2]).clip(0), 1e-4, 1e-3)
    alive = peer.sf(TIMES) > 1e-200
    close(curve.hazard[alive], peer.pdf(TIMES[alive]) / peer.sf(TIMES[alive]), 1e-5)


@pytest.mark.parametrize("name", ["weibull", "gamma", "spline-1"])
def test_the_figures_slopes_are_their_finite_differences(name):
    (lifetime, knots), theta = compiled(name), np.array(PEERS[name][0])
    times = np.array([3650, 200, 1200, 200.0])  # in any order
    _, slopes = figures_and_slopes_at(lifetime, theta, knots, times, 900.0)
    steps = 1e-6 * np.eye(len(theta))
    above, below = (np.array(figures_at(lifetime, theta + step, knots, times, 900.0)) for step in (steps, -steps))
    close(slopes, (above - below) / 2e-6, 1e-4, 1e-6)


def test_each_of_many_curves_is_refined_as_far_as_it_needs():
    lifetime, knots = compiled("weibull")
    shapes = np.geomspace(0.5, 1000, 5000)
    theta = np.column_stack([np.log(shapes), np.zeros(len(shapes))])
    figures = figures_at(lifetime, theta, knots, np.array([1e6]), 1.001)
    close(figures.mean[:, 0], special.gamma(1 + 1 / shapes), 1e-7)
