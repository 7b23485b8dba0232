"""The risk-set layer against arrays of rows × slots."""

import dataclasses
import re

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from eqsolve.models.survival.risk_sets import time_grid
from lifelines import NelsonAalenFitter
from support import ROOT, close

import eqsolve as eq
from eqsolve import models

# The small case is summed by a matrix, the others by cumulative sums or down a tree.
CASES = {
    "small": (40, {"start": "start", "strata": "site"}),
    "plain": (700, {}),
    "late entry and strata": (700, {"start": "start", "strata": ["site", "ward"], "exact": True}),
}


def rows_of(n, seed=0):
    random = np.random.default_rng(seed)
    start = random.integers(0, 150, n) * (random.random(n) < 0.7)
    columns = {"start": start, "time": start + random.integers(1, 150, n), "event": random.random(n) < 0.7}
    return pd.DataFrame(columns | {"site": random.choice(["b", "a"], n), "ward": random.integers(2, size=n)})


def dense(frame, sets, start=None, strata=(), **_):
    """Y and dN, slots × rows."""
    stratum = frame.groupby(strata).ngroup().to_numpy() if strata else 0
    times, own = sets.times[:, None], sets.stratum[:, None] == stratum
    Y = own & (times <= frame["time"].to_numpy()) & (times > (frame[start].to_numpy() if start else -1))
    return Y * 1.0, Y * (times == frame["time"].to_numpy()) * frame["event"].to_numpy()


def every_sum(a, data, w):
    sets, x = data["sets"], data["x"]
    clock = jnp.stack([jnp.ones_like(sets.times), jnp.cos(a * sets.times)], axis=1)
    varying = sets.varying(lambda x, t: jnp.sin(a * x[0] * t), x, sets.times)
    weights = sets.separable(x, clock), varying, varying
    by_slot = [
        sets.at_risk(w[:, None] * x),
        sets.at_events(w),
        sets.log_at_risk(w, a * x[:, 0]),
        sets.cumulative(clock),
    ]
    by_slot += [sets.at_risk(w, weights[0]), sets.at_risk(w[:, None] * x, *weights), sets.at_events(w, *weights)]
    by_row = [sets.integral(clock), sets.at_exit(clock) * sets.event[:, None]]
    by_row += [sets.integral(clock[:, 1], weights[0]), sets.integral(clock, *weights), sets.integral(clock, varying)]
    return jnp.column_stack(by_slot), jnp.column_stack(by_row)


def every_dense_sum(a, w, x, sets, Y, dN):
    clock = np.column_stack([np.ones_like(sets.times), np.cos(a * sets.times)])
    separable = clock @ x.T
    weight = separable * np.sin(a * x[:, 0] * sets.times[:, None]) ** 2
    total, stratum = Y @ (w * np.exp(a * x[:, 0])), np.where(sets.stratum < 0, sets.stratum.max(), sets.stratum)
    by_slot = [
        Y @ (w[:, None] * x),
        dN @ w,
        np.log(np.where(total > 0, total, 1)),
        np.tril(stratum == stratum[:, None]) @ clock,
    ]
    by_slot += [(Y * separable) @ w, (Y * weight) @ (w[:, None] * x), (dN * weight) @ w]
    by_row = [Y.T @ clock, dN.T @ clock, (Y * separable).T @ clock[:, 1], (Y * weight).T @ clock]
    by_row += [(Y * np.sin(a * x[:, 0] * sets.times[:, None])).T @ clock]
    return np.column_stack(by_slot), np.column_stack(by_row)


def with_slopes(a, data, w):
    """Also the reverse derivatives of one mixture of the sums."""

    def mixture(a, w):
        by_slot, by_row = every_sum(a, data, w)
        return jnp.cos(data["sets"].times) @ by_slot.sum(axis=1) + w @ by_row.sum(axis=1), (by_slot, by_row)

    return jax.grad(mixture, (0, 1), has_aux=True)(a, w)


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_sums_and_their_derivatives(case):
    (n, options), random = CASES[case], np.random.default_rng(1)
    frame, x, w = rows_of(n), random.normal(size=(n, 2)), random.uniform(0.5, 2, n)
    sets = models.RiskSets.of(frame, **options)
    Y, dN = dense(frame, sets, **options)
    assert dN.sum() == frame["event"].sum()
    with eq.memory_budget(1):
        (by_a, by_w), sums = eq.evaluate(with_slopes, {"sets": sets, "x": x}, 0.01, weights=w, pad=True)
    wanted = every_dense_sum(0.01, w, x, sets, Y, dN)
    close(sums[0], wanted[0], 1e-10, 1e-11)
    close(sums[1][:n], wanted[1], 1e-10, 1e-11)

    def mixture(a, w):
        by_slot, by_row = every_dense_sum(a, w, x, sets, Y, dN)
        return np.cos(sets.times) @ by_slot.sum(axis=1) + w @ by_row.sum(axis=1)

    step = 1e-5 * random.normal(size=n)
    close(by_a, (mixture(0.01 + 1e-8, w) - mixture(0.01 - 1e-8, w)) / 2e-8)
    close(by_w[:n] @ step, (mixture(0.01, w + step) - mixture(0.01, w - step)) / 2)
    if options.get("exact"):
        close(sets.widths @ Y, frame["time"] - frame["start"], 0)


@pytest.mark.parametrize("rate", [1.0, -1.0])
@pytest.mark.parametrize("n", [40, 700])
def test_sums_keep_their_digits_when_risk_scores_drift(n, rate):
    frame = rows_of(n).assign(time=lambda rows: np.minimum(rows["time"], rows["start"] + 9))
    sets, drift = models.RiskSets.of(frame, start="start"), rate * np.abs(frame["start"].to_numpy() - 70.0)
    Y = dense(frame, sets, "start")[0]

    def sums(data, w):
        sets = data["sets"]
        by_slot = jnp.exp(jnp.abs(sets.times - 70) * data["rate"])
        return sets.at_risk(w * jnp.exp(data["x"])), sets.log_at_risk(w, 100 * data["x"]), sets.integral(by_slot)

    plain, logs, integrals = eq.evaluate(sums, {"sets": sets, "x": drift, "rate": rate}, pad=True)
    close(plain, Y @ np.exp(drift), 1e-12)
    close(
        logs[Y.any(axis=1)],
        np.logaddexp.reduce(np.where(Y > 0, 100 * drift, -np.inf), axis=1)[Y.any(axis=1)],
        1e-12,
        1e-12,
    )
    close(integrals[:n], np.exp(np.abs(sets.times - 70) * rate) @ Y, 1e-12)


@pytest.mark.parametrize("sign", [1, -1])
def test_cox_ignores_a_function_of_time_added_to_a_covariate(sign):
    random, rows = np.random.default_rng(0), []
    for patient in range(60):
        for period in range(4):
            end = period + random.exponential(4 * np.exp(-0.3 * (patient % 5) * period))
            rows.append((patient, period, min(end, period + 1), end < period + 1, sign * (patient % 5)))
            if end < period + 1:
                break
    frame = pd.DataFrame(rows, columns=["id", "start", "time", "event", "k"])

    def figures(origin):
        timed = frame.assign(year=origin + frame["k"], by_time=(origin + frame["k"]) * frame["start"])
        fit = models.cox(timed, ["year", "by_time"], start="start", id="id")
        assert np.sign(fit.coef["by_time"]) == sign
        assert fit.survival(timed.head(1)).notna().all(axis=None)
        return fit.coef, fit.se

    close(figures(2015), figures(0))


def logistic_fits(a, data, w):
    sets = data["sets"]
    weight = sets.separable(jnp.ones((*sets.event.shape, 1)), jnp.exp(a * sets.times)[:, None])
    weight_too = sets.varying(lambda x, t: jnp.exp(a * t * x[1]), data["x"], sets.times)
    by_spell = w[:, None] * jnp.arange(1, 3)
    fits = sets.regress(lambda eta, y, dN: y - jax.nn.sigmoid(eta), data["x"], data["y"], by_spell, weight, weight_too)
    return jnp.append(fits.value[np.array([0, 20])], sets.at_risk(by_spell, weight, weight_too)[20])


@pytest.mark.slow
@pytest.mark.parametrize("pooled", [False, True])
def test_a_regression_at_each_time_in_tiles_and_pools(pooled):
    random, n, times = np.random.default_rng(2), 700, np.arange(1.0, 31)
    x, y = np.column_stack([np.ones(n), random.integers(0, 40, n) / 20]), random.integers(0, 2, n) * 1.0
    change, end = random.integers(0, 40, (n, 1)), random.integers(0, 31, n)
    sets = models.RiskSets(*time_grid.in_spells(change, end, np.zeros(n, bool), times))
    if pooled:
        pool, pools = time_grid.pools_of(np.column_stack([x, y]), slots=10**6)
        sets = dataclasses.replace(sets, pool=pool, pools=pools)
    assert bool(sets.pools) == pooled

    def peer(a, w):
        weights = [w * (j < end) * (1 + (j >= change[:, 0])) * np.exp(a * times[j] * (1 + x[:, 1])) for j in (0, 20)]
        fits = [sm.GLM(y, x, sm.families.Binomial(), var_weights=one).fit(tol=1e-13).params for one in weights]
        return np.append(fits, weights[1].sum())

    slope = eq.solve(eq.equation(lambda a, x: x[1] / 100 - a), x, 0.0)
    with eq.memory_budget(0.5):
        found = eq.statistic(logistic_fits, {"sets": sets, "x": x, "y": y}, slope, pad=True)
    close(found.params, peer(slope.params, 1.0), 1e-9)
    step = 1e-5 * random.normal(size=n)
    step -= step.mean()  # the number of units is fixed, which matters to the sum
    moved = [peer(np.average(x[:, 1] / 100, weights=w), w) for w in (1 + step, 1 - step)]
    close(step @ found.influence, (moved[0] - moved[1]) / 2)


def two_sets(frame, **options):
    """The second's times differ from the first's by floating-point noise."""
    noisy = frame.assign(time=frame["time"] / 365.25 * 365.25 * (1 + 2e-16), event=~frame["event"])
    return models.RiskSets.of(frame, **options), models.RiskSets.of(noisy, **options)


@pytest.mark.parametrize("options", [{}, {"start": "start", "strata": "site"}], ids=["plain", "late entry and strata"])
def test_several_sets_on_one_grid(options):
    def sums(data, w):
        return jnp.stack([data[0].at_events(w), data[1].at_events(w), data[0].at_risk(w) - data[1].at_events(w)])

    frame = rows_of(40)
    both = models.RiskSets.on_one_grid(*two_sets(frame, **options), times=[0.5, 400])
    groups = [rows for _, rows in frame.groupby("site")] if options else [frame]
    wanted = np.concatenate([np.union1d(rows["time"], [0.5, 400]) for rows in groups])
    close(both[1].times[both[1].stratum >= 0], wanted, 1e-12)
    (Y, dN), dC = dense(frame, both[0], **options), dense(frame.assign(event=~frame["event"]), both[0], **options)[1]
    close(eq.evaluate(sums, both, pad=True), [dN.sum(axis=1), dC.sum(axis=1), (Y - dC).sum(axis=1)], 0)
    with pytest.raises(eq.DataError, match="grid"):
        eq.evaluate(sums, two_sets(frame.iloc[:12], **options), pad=True)


@pytest.mark.parametrize("strata", [None, "site"])
def test_a_step_function_at_a_time_and_just_before(strata):
    def hazards(data, w):
        sets = data["sets"]
        steps = sets.cumulative(sets.ratio(sets.at_events(w), sets.at_risk(w)))
        own = {"times": data["time"], "stratum": sets.row_stratum}
        at_ends = sets.at_time(steps, jnp.array([-1.0, jnp.inf, jnp.nan]), stratum=0, initial=7.0)
        return sets.at_time(steps, **own), sets.at_time(jnp.stack([steps, -steps], axis=1), before=True, **own), at_ends

    frame = rows_of(40).assign(time=lambda rows: rows["time"] // 20 + 1)
    data = {
        "sets": models.RiskSets.of(frame, strata=strata),
        "time": frame["time"] * (1 + 4e-16 * (frame.index % 3 - 1)),
    }
    at, before, at_ends = eq.evaluate(hazards, data, pad=True)
    for k, (_, rows) in enumerate(frame.groupby(strata) if strata else [(None, frame)]):
        curve = NelsonAalenFitter(nelson_aalen_smoothing=False).fit(rows["time"], rows["event"])
        close(at[rows.index], curve.cumulative_hazard_at_times(rows["time"]), 1e-12)
        close(-before[rows.index, 1], curve.cumulative_hazard_at_times(rows["time"] - 0.5), 1e-12)
        if k == 0:
            np.testing.assert_allclose(at_ends, [7, curve.cumulative_hazard_.iloc[-1, 0], np.nan])


def test_a_sum_outside_an_equation_is_refused():
    sets = models.RiskSets.of(rows_of(40))
    with pytest.raises(eq.DataError, match="inside an equation"):
        sets.at_risk(np.ones(40))


def test_values_of_the_wrong_length_are_refused():
    sets = models.RiskSets.of(rows_of(40))
    with pytest.raises(eq.ShapeError, match="padded alike"):
        eq.evaluate(lambda sets, w: sets.at_risk(np.ones(40)), sets, pad=True)
    with pytest.raises(eq.ShapeError, match="slots"):
        eq.evaluate(lambda sets, w: sets.integral(w), sets, pad=True)


def test_misuse_of_strata_is_explained():
    frame = rows_of(40)
    by_site = models.RiskSets.of(frame, strata="site")
    with pytest.raises(eq.DataError, match="Say which with stratum="):
        eq.evaluate(lambda sets, w: sets.at_time(sets.times, 3.0), by_site, pad=True)
    with pytest.raises(eq.DataError, match="different strata"):
        models.RiskSets.on_one_grid(models.RiskSets.of(frame), by_site)
    with pytest.raises(eq.DataError, match=r"'site' is missing in row 3"):
        models.RiskSets.of(frame.assign(site=frame["site"].mask(frame.index == 3)), strata="site")


def test_the_documented_model_takes_under_fifteen_lines():
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / "docs" / "risk_sets.md").read_text(), re.DOTALL)
    assert len([line for line in blocks[1].splitlines() if line]) < 15
    assert "eq.solve" in blocks[1]
