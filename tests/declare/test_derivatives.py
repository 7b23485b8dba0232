"""Whatever JAX can evaluate gets a derivative. Each function has a twin that JAX differentiates by itself."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.ode import odeint
from jax.scipy import special, stats
from scipy import optimize
from scipy import special as peer_special
from scipy import stats as peer
from support import close, regression_data

import eqsolve as eq

pytestmark = pytest.mark.usefixtures("quiet")
DATA = {"y": np.exp(regression_data(50)["x"][:, 1] / 2), "x": regression_data(50)["x"][:, 2] / 4}


def by_ode(x):
    return odeint(lambda y, _, rate: rate * y, jnp.ones_like(x), jnp.array([0.0, 1.0]), x, rtol=1e-12, atol=1e-12)[1]


@jax.custom_vjp
def backwards_only(x):
    return jnp.exp(x)


backwards_only.defvjp(lambda x: (jnp.exp(x), x), lambda x, change: (change * jnp.exp(x),))


def forwards_only(x):
    def add_term(state):
        k, term, total = state
        return k + 1, term * x / k, total + term

    start = (1.0, jnp.ones_like(x), jnp.zeros_like(x))
    return jax.lax.while_loop(lambda state: jnp.abs(state[1]).max() > 1e-17, add_term, start)[2]


def by_callback(x, **options):
    return jax.pure_callback(lambda x: peer_special.expm1(x) + 1, jax.ShapeDtypeStruct(x.shape, x.dtype), x, **options)


EXPONENTIALS = {
    "odeint": by_ode,
    "custom_vjp": backwards_only,
    "while_loop": forwards_only,
    "callback": by_callback,
    "batched callback": lambda x: by_callback(x, vmap_method="broadcast_all"),
}


def per_unit(exp):
    return eq.solve(eq.equation(lambda b, u: u["y"] - exp(b + u["x"])), DATA, 0.0)


def as_total(exp):
    return eq.solve(eq.total(lambda b, d, w: w @ (d["y"] - exp(b + d["x"] * (w @ d["y"]) / w.sum()))), DATA, 0.0)


def nested(exp):
    inner = eq.Nuisance(eq.equation(lambda a, u, b: u["y"] - exp(a + b * u["x"])), 0.0)
    equation = eq.equation(lambda b, u, a: u["x"] * (u["y"] - jnp.exp(a + b * u["x"])), nuisances={"a": inner})
    return eq.solve(equation, DATA, 0.0, correction="HC3")


def as_statistic(exp):
    return eq.statistic(lambda b, d, w: exp(b * (w @ d["y"]) / w.sum()), DATA, per_unit(jnp.exp))


def by_delta(exp):
    return eq.delta(lambda b: exp(2 * b), per_unit(jnp.exp))


def functional(exp):
    """For the whole process, since the caller's own program may call back from another thread."""
    jax.config.update("jax_enable_x64", True)
    try:
        estimate = jax.jit(lambda d: eq.estimate(eq.equation(lambda b, u: u["y"] - exp(b + u["x"])), d, 0.0))
        return jax.device_get(estimate(DATA))
    finally:
        jax.config.update("jax_enable_x64", False)


def resampled(exp):
    return eq.bootstrap(per_unit(exp), 4)


@pytest.mark.slow
@pytest.mark.parametrize("use", [per_unit, as_total, as_statistic, by_delta, functional])
@pytest.mark.parametrize("name", EXPONENTIALS)
def test_the_twin_agrees(name, use):
    found, wanted = use(EXPONENTIALS[name]), use(jnp.exp)
    close([found.params, found.se], [wanted.params, wanted.se], 1e-7)
    if use is not functional:
        assert found.derivatives == ("central differences" if "callback" in name else "automatic")
        assert wanted.derivatives == "automatic"


@pytest.mark.slow
@pytest.mark.parametrize("use", [nested, resampled])
@pytest.mark.parametrize("name", ["custom_vjp", "callback"])
def test_within_inner_roots_and_to_the_second_order(name, use):
    close(use(EXPONENTIALS[name]).se, use(jnp.exp).se, 1e-5)


def test_a_censored_gamma_model_and_what_it_says():
    t = np.random.default_rng(0).gamma(2.0, size=130)
    data = {"t": np.minimum(t, 3), "event": t < 3}

    def log_likelihood(shape, u):
        return jnp.where(u["event"], stats.gamma.logpdf(u["t"], shape), jnp.log(special.gammaincc(shape, u["t"])))

    def scores(shape):
        below, above = (np.where(t < 3, peer.gamma.logpdf(t, a), peer.gamma.logsf(3, a)) for a in shape + STEP)
        return (above - below) / 2e-4

    STEP = np.array([-1e-4, 1e-4])
    shape = optimize.brentq(lambda a: scores(a).sum(), 1, 4)
    slope = (scores(shape + 1e-3).sum() - scores(shape - 1e-3).sum()) / 2e-3
    with pytest.warns(eq.PrecisionWarning, match="central differences"):
        fit = eq.solve(eq.equation(jax.grad(log_likelihood)), data, 1.5)
    close([fit.params, fit.se], [shape, np.linalg.norm(scores(shape)) / -slope], 1e-5)
    assert "central differences" in repr(fit)
    assert eq.delta(jnp.log, fit).derivatives == "central differences"


def test_another_fault_keeps_its_own_error():
    with pytest.raises(eq.EqsolveError, match="incompatible shapes"):
        eq.solve(eq.equation(lambda b, u: by_callback(b) + jnp.ones(2) + jnp.ones(3)), DATA, np.zeros(2))


@pytest.mark.parametrize("offset", [0.0, 1e4, 1e7])
def test_differences_find_the_scale_of_a_large_parameter(offset):
    def se(exp):
        return eq.solve(eq.equation(lambda k, x: exp(x - k) - 1), DATA["x"] + offset, offset).se

    close(se(EXPONENTIALS["batched callback"]), se(jnp.exp), 1e-6)
