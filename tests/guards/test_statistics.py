"""The guards in `eq.statistic`; and those of `RiskSets`, against another order of rows and another grid."""

import pickle
import re

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from support import close, findings

import eqsolve as eq
from eqsolve import models

RANDOM = np.random.default_rng(0)
Y = RANDOM.normal(3, 1, 180)
DATA = {"y": Y, "x": RANDOM.normal(size=180), "g": np.arange(180) % 3, "gaps": np.where(Y < 4, Y, np.nan)}
DEATH, LOSS = RANDOM.weibull(3, 160), RANDOM.exponential(1.2, 160)
FRAME = pd.DataFrame({"time": np.minimum(DEATH, LOSS), "event": DEATH < LOSS, "x": Y[:160]}, np.arange(160) + 1000)
LOST = FRAME.assign(event=~FRAME["event"])


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (lambda d, w: d["y"].mean(), "lacks the weights"),
        (lambda d, w: w @ d["y"] / w.sum() / d["y"].std(), "lacks the weights"),
        (lambda d, w: w @ d["y"] / (w > 0).sum(), "divided by the number of rows"),
        (lambda d, w: w @ (w * d["y"]) / (w @ w), "twice"),
        (lambda d, w: w @ d["y"] / w.sum() * jnp.sqrt(len(w)), "that is 192 and not 180"),
        (lambda d, w: w @ jnp.arange(3.0)[d["g"] + 1] / w.sum(), "out of range"),
        (lambda d, w: w @ (d["gaps"] > 3) / w.sum(), "'gaps' is missing"),
        (lambda d, w: w @ (d["y"] < w @ d["y"] / w.sum()) / w.sum(), "statistic jumps in a quantity.*as an equation"),
        (lambda d, w: w @ (0 * d["y"]), "exactly 0"),
    ],
)
def test_a_statistic_is_guarded(function, words):
    (text,) = findings(eq.statistic, function, DATA, pad=True)[1]
    assert re.search(words, text), text
    assert not findings(eq.statistic, function, DATA, pad=True, guards=False)[1]


def test_a_statistic_that_jumps_in_a_fit():
    fit = eq.solve(eq.equation(lambda mu, u: u["y"] - mu), DATA, 0.0)
    (text,) = findings(eq.statistic, lambda mu, d, w: w @ (d["y"] < mu) / w.sum(), DATA, fit)[1]
    assert "statistic jumps in mu" in text
    assert not findings(eq.statistic, lambda mu, d, w: w @ jnp.where(d["y"] < mu, mu - d["y"], 0), DATA, fit)[1]


def survival(sets, w):
    return jnp.cumprod(1 - sets.ratio(sets.at_events(w), sets.at_risk(w)))


@pytest.fixture(scope="module")
def exact_sets():
    return {"sets": models.RiskSets.of(FRAME, exact=True)}


def test_a_median_has_no_derivative(exact_sets):
    def median(d, w):
        return d["sets"].times[jnp.argmax(survival(d["sets"], w) <= 0.5)]

    (text,) = findings(eq.statistic, median, exact_sets)[1]
    assert "exactly 0, and wrong" in text


def test_a_curve_may_begin_flat(exact_sets):
    curve, warnings = findings(eq.statistic, lambda d, w: survival(d["sets"], w), exact_sets)
    assert curve.se[0] == 0
    assert not warnings


@eq.total(pad=True)
def cox(beta, data, w):
    sets, x, risk = data["sets"], data["x"], w * jnp.exp(beta * data["x"])
    return (sets.at_events(w * x) - sets.at_events(w) * sets.ratio(sets.at_risk(risk * x), sets.at_risk(risk))).sum()


def test_risk_sets_know_their_rows():
    wanted, ordered = models.cox(FRAME, ["x"]).coef["x"], FRAME.sort_values("time")
    sets = pickle.loads(pickle.dumps(models.RiskSets.of(ordered)))
    for x in (ordered["x"], ordered["x"].to_numpy()):
        close(eq.solve(cox, {"sets": sets, "x": x}, 0.0).params, wanted)
    for data, options in [
        ({"x": FRAME["x"]}, {}),
        ({"x": ordered["x"].to_numpy()}, {"weights": FRAME["time"]}),
        ({"x": ordered["x"].to_numpy(), "more": [{"sets": models.RiskSets.of(FRAME)}]}, {}),
    ]:
        with pytest.raises(eq.DataError, match=r"indexes of .*sets.* disagree"):
            eq.solve(cox, {"sets": sets} | data, 0.0, **options)
    with jax.enable_x64():
        jitted = jax.jit(lambda data: eq.estimate(cox, data, 0.0).params)
        close(jitted({"sets": sets, "x": ordered["x"].to_numpy()}), wanted)


def risk_by(combine):
    def risk(data, w):
        death, lost = data["death"], data["lost"]
        before = jnp.concatenate([jnp.ones(1), survival(lost, w)[:-1]])
        return combine(death, lost, before, w) / w.sum()

    return risk


MIXING = [
    lambda death, lost, before, w: (death.times <= 1) @ death.ratio(death.at_events(w), before),
    lambda death, lost, before, w: w @ (death.event * death.at_exit((lost.times <= 1) / before)),
    lambda death, lost, before, w: death.at_events(w, lost.varying(lambda _, G: 1 / G, w, before)) @ (death.times <= 1),
    lambda death, lost, before, w: ((death.times <= 1) * death.at_events(w) / before[None]).sum(),
]
RISK = 1 - np.prod(1 - (FRAME["event"] & (FRAME["time"] <= 1)) / FRAME["time"].rank(ascending=False))


def two_sets(**options):
    return {"death": models.RiskSets.of(FRAME, **options), "lost": models.RiskSets.of(LOST, **options)}


@pytest.mark.slow
@pytest.mark.parametrize("combine", MIXING)
def test_slots_of_two_grids_are_refused_and_of_one_are_right(combine):
    data, risk = two_sets(), risk_by(combine)
    assert len(data["death"].times) == len(data["lost"].times)
    equation = eq.total(lambda p, data, w: risk(data, w) - p)
    for run in (
        lambda: eq.statistic(risk, data),
        lambda: eq.evaluate(risk, data),
        lambda: eq.solve(equation, data, 0.0),
    ):
        with pytest.raises(eq.DataError, match=r"two different grids are combined at line \d+ .*exact=True"):
            run()
    assert "two different grids" in str(eq.check(equation, data, 0.0))
    close(eq.statistic(risk, two_sets(exact=True)).params, RISK)


@pytest.mark.parametrize(
    "at_deaths",
    [
        lambda death, lost, G: jnp.concatenate([jnp.ones(1), G])[jnp.searchsorted(lost.times, death.times)],
        lambda death, lost, G: 1 + (death.times[:, None] > lost.times) @ jnp.diff(G, prepend=1.0),
    ],
)
def test_a_lookup_from_one_grid_to_another_is_free(at_deaths):
    def risk(data, w):
        death, lost = data["death"], data["lost"]
        followed = at_deaths(death, lost, survival(lost, w))
        return (death.times <= 1) @ death.ratio(death.at_events(w), followed) / w.sum()

    close(eq.statistic(risk, two_sets()).params, RISK)


TIED = FRAME.assign(time=np.ceil(FRAME["time"] * 20))


def test_efrons_count_of_ties_needs_no_weights_but_their_mean_does():
    data = {"sets": models.RiskSets.of(TIED), "x": TIED["x"]}

    def efron(beta, data, w, observed=lambda sets, x, w: sets.at_events(w * x)):
        sets, x, risk = data["sets"], data["x"], w * jnp.exp(beta * data["x"])
        tied, k = sets.at_events(jnp.ones_like(w)), jnp.arange(40)[:, None]
        first, total = (sets.at_risk(one) - k / tied.clip(1) * sets.at_events(one) for one in (risk * x, risk))
        expected = (k < tied) * sets.ratio(sets.at_events(w), tied) * sets.ratio(first, total)
        return observed(sets, x, w).sum() - expected.sum()

    def unweighted_mean(sets, x, w):
        return sets.at_events(w) * sets.ratio(sets.at_events(x), sets.at_events(1.0))

    (fit, warnings), wanted = findings(eq.solve, eq.total(efron), data, 0.0), models.cox(TIED, ["x"], ties="efron")
    close([fit.params, fit.se], [wanted.coef["x"], wanted.se["x"]])
    assert not warnings
    (text,) = findings(eq.solve, eq.total(lambda b, d, w: efron(b, d, w, unweighted_mean)), data, 0.0)[1]
    assert "lacks the weights" in text


@pytest.mark.parametrize("for_each", [jax.vmap, lambda function: lambda rows: jax.lax.map(function, rows)])
def test_pseudo_values_leave_a_unit_out_by_subtraction(for_each):
    data = {"sets": models.RiskSets.of(TIED)}

    def solved(without):
        def total(mu, data, w):
            left_out = for_each(lambda e: survival(data["sets"], without(w, e))[8])(jnp.eye(len(w)))
            return w @ (w.sum() * survival(data["sets"], w)[8] - (w.sum() - 1) * left_out - mu)

        return findings(eq.solve, eq.total(total), data, 0.5)

    assert "subtract 1 from its weight" in solved(lambda w, e: w * (1 - e))[1][0]
    fit, warnings = solved(lambda w, e: w - e)
    close(fit.se, eq.statistic(lambda data, w: survival(data["sets"], w)[8], data).se, 0.01)
    assert not warnings
