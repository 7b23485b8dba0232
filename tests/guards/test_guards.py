"""Each guard speaks at its slip, in `solve` and in `check`, and is silent on the right equation beside it."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from support import close, days_frame, least_squares, regression_data

import eqsolve as eq
from eqsolve import models
from eqsolve._runtime.programs import Program

RANDOM = np.random.default_rng(0)
Y = RANDOM.normal(size=200)
DATA = {"y": Y, "x": 5 + Y + RANDOM.normal(size=200), "g": np.arange(200) % 3, "rate": eq.Shared(np.arange(1.0, 4))}
GAPS = np.where(np.arange(200) < 150, 1.0 * (Y > 0), np.nan)
MEAN = eq.equation(lambda mu, u: u["y"] - mu)


def findings(equation, data=DATA, start=0.0, **options):
    with eq.collect_warnings(caught := []):
        eq.solve(equation, data, start, **options)
    assert all(type(one) is eq.EquationWarning and one.severity == "serious" for one in caught)
    if not options:
        assert eq.check(equation, data, start).problems == list(map(str, caught))
    return caught


def finds(pattern, *arguments, **options):
    (found,) = findings(*arguments, **options)
    assert re.search(pattern, str(found)), found
    return found


def test_a_jump_beside_a_smooth_part():
    @eq.equation
    def below(t, u):
        share = (u["y"] <= t["mean"]) - t["share"]
        return {"mean": u["y"] - t["mean"], "share": share}

    start = {"mean": 40.0, "share": 0.5}
    found = finds(r"jumps in mean, at line \d+ of test_guards.py \(`share = ", below, DATA, start)
    assert found.subject == "mean"
    assert "eq.Smoothed()" in found.remedy
    assert eq.check(below, DATA, start).step_functions == ["mean"]
    assert not findings(below, DATA, start, guards=False)
    assert not findings(below, DATA, start, solver=eq.Smoothed())


@pytest.mark.parametrize("seed", range(10))
def test_a_trimmed_mean_jumps_and_hubers_does_not(seed):
    data = {"y": 50 + np.random.default_rng(seed).standard_t(3, 200)}
    trimmed = eq.equation(lambda m, u: jnp.where(jnp.abs(u["y"] - m) < 1.5, u["y"] - m, 0))
    huber = eq.equation(lambda m, u: jnp.where(jnp.abs(u["y"] - m) < 1.5, u["y"] - m, 1.5 * jnp.sign(u["y"] - m)))
    with eq.collect_warnings(caught := []):
        eq.solve(trimmed, data, 50.0)
    assert any("jumps in m," in str(one) for one in caught)
    assert not findings(huber, data, 50.0)


def test_the_many_small_jumps_of_a_rank_statistic():
    def total(t, d, w):
        residual = d["y"] - t[0] * (d["x"] - 5)
        rank = (residual[:, None] > residual) @ w / w.sum()
        return jnp.array([w @ ((d["x"] - 5) * residual), w @ ((d["x"] - 5) * rank - t[1])])

    finds(r"jumps in t\[0\],", eq.total(total), DATA, np.zeros(2))


def test_a_failed_search_points_to_the_jump():
    median = eq.equation(lambda t, u: jnp.array([0.5 - (u["y"] <= t[0]), u["y"] - t[0] - t[1]]))
    with pytest.raises(eq.SingularJacobianError, match=r"jumps at line \d+ .*eq.Smoothed"):
        eq.solve(median, DATA, np.zeros(2))


def test_a_jump_in_a_nuisance():
    nested = eq.equation(lambda p, u, centre: (u["y"] <= centre) - p, nuisances={"centre": eq.Nuisance(MEAN, 0.0)})
    assert "eq.stack" in finds("jumps in the nuisance centre", nested).remedy
    finds("estimated inside it", eq.total(lambda p, d, w: w @ ((d["y"] <= w @ d["y"] / w.sum()) - p)))


@pytest.mark.parametrize(
    "total",
    [
        lambda m, d, w: w @ (d["x"] * (d["y"] - d["y"].mean()) - m),
        lambda m, d, w: jnp.sum(d["y"] - m),
        lambda m, d, w: w @ (d["y"] - m) + d["x"] @ d["y"] / 100,
        lambda m, d, w: w @ (d["x"] * jnp.cumsum(d["y"]) - m),
    ],
)
def test_a_sum_without_weights(total):
    finds(r"weight 0 still changes the total, so a sum at line \d+ of test_guards.py", eq.total(total))


def test_a_weighted_sum_over_the_number_of_rows():
    over_rows = eq.total(lambda m, d, w: w @ (d["x"] * (d["x"] - jnp.mean(w * d["x"])) - m))
    finds("divided by the number of rows", over_rows, weights=1 + Y**2)
    assert not findings(over_rows)
    squares = (DATA["x"] - DATA["x"].mean()) ** 2
    close(eq.solve(over_rows, DATA, 0.0).se, squares.std() / np.sqrt(200))


def test_a_risk_set_without_weights():
    frame = days_frame()
    data = {"sets": models.RiskSets.of(frame), "x": frame["male"] * 1.0}

    def cox(inner_weights):
        def score(beta, d, w):
            sets, risk = d["sets"], jnp.exp(beta * d["x"]) * (w if inner_weights else 1.0)
            mean = sets.ratio(sets.at_risk(risk * d["x"]), sets.at_risk(risk))
            return sets.at_events(w * d["x"]).sum() - sets.at_events(w) @ mean

        return eq.total(score, pad=True)

    finds("mean = sets.ratio", cox(False), data)
    assert not findings(cox(True), data)


@pytest.mark.parametrize(
    ("equation", "words"),
    [
        (eq.equation(lambda m, u: u["rate"][u["g"] + 1] - m), "3 entries, and 'g' holds 2 in rows 2, 5, 8"),
        (eq.equation(lambda m, u: u["rate"][2 * u["g"]] - m), "out of range at line"),
        (eq.equation(lambda m, u: u["y"] * u["rate"][3] - m), "3 entries, and the index reaches 3"),
        (eq.total(lambda m, d, w: w @ (d["rate"][d["g"] - 4] - m)), "'g' holds 0 in rows 0, 3"),
        (eq.total(lambda m, d, w: jax.ops.segment_sum(w * (d["y"] - m), d["g"], 2).sum()), "2 entries"),
        (eq.equation(lambda m, u: jnp.zeros(2).at[u["g"]].set(u["y"]).sum() - m), "2 entries"),
    ],
)
def test_an_index_out_of_range(equation, words):
    finds(words, equation)


def test_a_parameter_out_of_range_is_named_before_the_search_fails():
    equation = eq.equation(lambda t, u: jnp.array([u["y"] - t[1], u["x"] - t[2]]))
    with pytest.warns(eq.EquationWarning, match="index reaches 2"), pytest.raises(eq.SingularJacobianError):
        eq.solve(equation, DATA, np.zeros(2))


@pytest.mark.parametrize(
    "column",
    [GAPS, pd.array(GAPS, "boolean"), pd.array(GAPS, "Int64"), np.ma.masked_equal(np.nan_to_num(GAPS, nan=9), 9)],
)
def test_a_missing_value_that_becomes_a_value(column):
    for score in (lambda m, u: (u["y"] > 0) - m, lambda m, u: jnp.where(u["y"], 1.0, 0.0) - m):
        finds("'y' is missing in rows 150, 151", eq.equation(score), {"y": column})
    with pytest.raises(eq.NonFiniteError, match="units involved: 150, 151"):
        eq.solve(MEAN, {"y": column}, 0.0)


@pytest.mark.parametrize(
    "equation",
    [
        eq.equation(lambda m, u: jnp.where(u["y"] > m, 0.7, 0.3) * (u["y"] - m)),
        eq.equation(lambda m, u: jax.nn.sigmoid((u["y"] - m) * 50) - 0.5),
        eq.equation(lambda m, u: jax.nn.softplus(u["y"] - m) + jax.scipy.stats.norm.cdf(u["y"] - m) - 1),
        eq.equation(lambda m, u: (u["y"] > 0) - m),
        eq.equation(lambda m, u: jnp.where(u["y"] > m, 0.7, 0.3) * (u["y"] - m) - 0.1 * jax.lax.stop_gradient(m)),
        eq.equation(lambda m, u: u["rate"][u["g"] - 1] - m),
        eq.equation(lambda m, u: jnp.where(u["g"] < 2, u["rate"][u["g"] + 1], 0) - m),
        eq.equation(lambda m, u: u["rate"][jnp.searchsorted(np.array([-1.0, 1]), u["y"])] - m),
        eq.equation(lambda m, u: jnp.where(jnp.isnan(u["gaps"]), 0, (u["gaps"] > 0) - m)),
        eq.equation(lambda m, u: jnp.where(u["seen"], (u["gaps"] > 0) - m, 0)),
        eq.total(lambda m, d, w: w @ (d["y"] - m) / len(w) - 0.1 * m),
        eq.total(lambda m, d, w: jnp.log(w @ jnp.exp(d["y"] - d["y"].max()) / w.sum()) + d["y"].max() - m),
    ],
)
def test_right_equations_pass(equation):
    assert not findings(equation, DATA | {"gaps": GAPS, "seen": ~np.isnan(GAPS)})


def test_an_equation_without_suspects_is_never_run_or_compiled_for_the_guards(builds, monkeypatch):
    runs, run = [], Program.run
    monkeypatch.setattr(Program, "run", lambda *arguments: runs.append(1) or run(*arguments))
    counts = []
    for guards in (False, True):
        eq.solve(least_squares, regression_data(), np.zeros(3), guards=guards)
        counts.append((len(runs), len(builds.compiled)))
        runs.clear()
    assert counts[0] == counts[1]
