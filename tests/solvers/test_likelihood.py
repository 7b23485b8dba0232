"""`eq.Likelihood` goes uphill from many starts at once, on samples of any size."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats
from support import by_weight, close

import eqsolve as eq
from eqsolve._runtime import marks
from eqsolve._solvers import likelihood

Y = np.random.default_rng(0).standard_t(3, 200) * 2 + 5
ONE_TERM = [([0.0], [1.0])]


def student(theta, y, constants):
    centre, log_scale = theta
    return -log_scale - 2 * jnp.log1p(((y - centre) / jnp.exp(log_scale)) ** 2 / 3)


def died(theta, time, constants):
    return theta[0] + survived(theta, time, constants)


def survived(theta, time, constants):
    return -jnp.exp(theta[0]) * time * constants[0]


def test_from_a_start_that_is_not_concave_it_finds_scipys_fit_with_its_slopes():
    def by_scipy(w):
        def loss(theta):
            return -w @ stats.t.logpdf(Y, 3, theta[0], np.exp(theta[1]))

        return optimize.minimize(loss, [5, 1], method="Nelder-Mead", options={"xatol": 1e-10, "fatol": 1e-12}).x

    found = eq.Likelihood(student, size=2).maxima([[100.0, -2.0]], [[(Y, np.ones(200))]], slopes=True)
    close(found.params[0], by_scipy(np.ones(200)))
    close(found.slopes[0][0][:, 7], by_weight(by_scipy, 200, 7, step=0.1), 1e-3)


@pytest.mark.parametrize("is_wide", [False, True])
def test_samples_of_every_size_get_their_own_closed_form(is_wide, monkeypatch):
    monkeypatch.setattr(likelihood, "_OBSERVATIONS_AT_ONCE", 1000)
    random = np.random.default_rng(1)
    sizes = [(1, 0), (16, 17), (0, 5), (70_000, 3), (33, 600), (5, 5)]
    samples = [[(random.exponential(size=n), random.random(n)) for n in pair] for pair in sizes]
    units = np.arange(1.0, 7.0)
    with marks.wide_steps(is_wide):
        found = eq.Likelihood(died, survived, size=1).maxima(np.zeros((6, 1)), samples, units[:, None], slopes=True)
    assert np.isnan(found.params[2])  # nobody died
    assert np.isnan(found.value[2])
    for k in (0, 1, 3, 4, 5):
        (died_at, deaths), (censored_at, censored) = samples[k]
        exposure = units[k] * (deaths @ died_at + censored @ censored_at)
        log_rate = np.log(deaths.sum() / exposure)
        close([found.params[k, 0], found.value[k]], [log_rate, deaths.sum() * (log_rate - 1)], 1e-10)
        close(found.slopes[k][1][0], -units[k] * censored_at / exposure, 1e-8)


def test_an_observation_without_weight_bars_no_search_and_has_its_slope():
    sample = [([np.nan, 1.0, 3.0, 2.0], [0, 1, 1, 0]), ([], [])]
    found = eq.Likelihood(died, survived, size=1).maxima([[0.0]], [sample], [1.0], slopes=True)
    close(found.params, [[np.log(0.5)]], 1e-12)
    close(found.slopes[0][0][0, 1:], [0.25, -0.25, 0], 1e-9, 1e-9)


def test_parameters_that_are_not_given_are_held_at_0():
    model, y = eq.Likelihood(student, size=2), np.resize(Y, (3, 37))
    centres = np.array([[4.0], [5.0], [6.0]])
    close(model.terms(0, centres, y), -2 * np.log1p((y - centres) ** 2 / 3), 1e-12)
    close(model.scores(0, centres, y), (4 * (y - centres) / (3 + (y - centres) ** 2))[:, None], 1e-12)
    top = model.maxima([[0.0]], [[(Y, np.ones(200))]]).params
    close(model.scores(0, top, [Y]).sum(), 0, 0, 1e-9)


def climbed(f, start, **options):
    model = eq.Likelihood(lambda theta, x, constants: f(theta) + x, size=len(start))
    return model.maxima([start], [ONE_TERM], **options).params[0]


def valley(x):
    return -100 * (x[1] - x[0] ** 2) ** 2 - (1 - x[0]) ** 2


def test_it_passes_by_a_nearer_minimum():
    close(climbed(lambda x: jnp.sin(x[0]), [-1.4]), [np.pi / 2], 1e-12)


def test_it_keeps_to_where_the_function_is_defined():
    close(climbed(lambda x: jnp.log(x[0]) - x[0], [50.0]), [1], 1e-12)


def test_it_follows_a_curved_valley():
    close(climbed(valley, [-1.2, 1.0]), [1, 1], 1e-10)


@pytest.mark.parametrize(
    "f",
    [
        lambda x: x[0] ** 2 - x[1] ** 2,
        lambda x: -jnp.exp(-x[0]) - x[1] ** 2,
        lambda x: -(x.sum() ** 2),
        jnp.sum,
        lambda x: jnp.log(x[0] - 1),
    ],
    ids=["saddle", "asymptote", "ridge", "slope", "undefined"],
)
def test_without_a_maximum_there_is_no_number(f):
    assert np.isnan(climbed(f, [0.0, 0.0])).all()


def test_a_search_that_runs_out_of_steps_gives_no_number():
    assert np.isnan(climbed(valley, [-1.2, 1.0], max_steps=5)).all()


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda model: model.maxima([0.0, 0.0], [ONE_TERM]), "rows of 1 to 2"),
        (lambda model: model.maxima([[0.0]], [ONE_TERM, ONE_TERM]), "for each of the starts"),
        (lambda model: model.maxima([[0.0]], [[([1.0, 2.0], [1.0])]]), "one length"),
        (lambda model: model.terms(0, [[0.0]], [[1.0]], [[1.0], [2.0]]), "constants"),
        (lambda model: model.terms(0, [[0.0]], [1.0]), "a row for each"),
        (lambda model: model.terms(1, [[0.0]], [[1.0]]), "kind=1"),
    ],
)
def test_refusals(call, words):
    with pytest.raises(eq.EqsolveError, match=words):
        call(eq.Likelihood(student, size=2))


def test_groups_that_share_a_scale_get_scipys_fit_with_its_slopes():
    first, second = Y[:80], Y[80:] + 3

    def by_scipy(w):
        def loss(theta):
            centres = np.repeat([theta[0], theta[0] + theta[2]], [80, 120])
            return -w @ stats.t.logpdf(np.r_[first, second], 3, centres, np.exp(theta[1]))

        options = {"xatol": 1e-10, "fatol": 1e-12, "maxiter": 2000}
        return optimize.minimize(loss, [5, 1, 3], method="Nelder-Mead", options=options).x

    groups = [[[1, 0, 0], [0, 1, 0]], [[1, 0, 1], [0, 1, 0]]]
    samples = [[(first, np.ones(80)), (second, np.ones(120))]]
    model = eq.Likelihood(student, size=2)
    found = model.maxima([[4.0, 0.0, 0.0]], samples, slopes=True, groups=groups)
    close(found.params[0], by_scipy(np.ones(200)))
    close(found.slopes[0][1][:, 7], by_weight(by_scipy, 200, 87, step=0.1), 1e-3, 1e-6)
    with pytest.raises(eq.ShapeError, match="a column for each parameter"):
        model.maxima([[4.0, 0.0]], samples, groups=groups)
