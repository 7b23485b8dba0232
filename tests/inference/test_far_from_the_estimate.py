"""Score intervals of survival equations, whose weights vanish or explode far from the estimate."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats
from support import close, regression_data

import eqsolve as eq
from eqsolve import models

WEAK = {"n": 60, "beta": 1e-3, "round_to": 30.0, "control_switching": 1.0, "experimental_switching": 0.3}


def exposure(z, stop, t):
    return z * (t - (t - stop) * (t > stop) / 2)


@eq.total(pad=True)
def own_sncstm(beta, data, w):
    sets, z, rows = data["sets"], data["z"], (data["z"], data["stop"])
    ends = sets.times, sets.times - sets.widths
    weight = sets.varying(lambda row, t: jnp.exp(beta * exposure(*row, t)), rows, sets.times)
    step = sets.varying(lambda row, t: beta * (exposure(*row, t[0]) - exposure(*row, t[1])), rows, ends)
    arm = sets.regress(lambda eta, z, dN: z - jax.nn.sigmoid(eta), jnp.ones((len(z), 1)), z, w, weight)
    centred = sets.varying(lambda z, gamma: z - jax.nn.sigmoid(gamma[0]), z, arm.value)
    return (sets.at_events(w, weight, centred) - sets.at_risk(w, weight, centred, step)).sum()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(3))
def test_rounding_makes_no_root_and_no_unbounded_end(seed):
    frame = models.simulate(300, 1e-3, round_to=30.0, seed=seed).frame
    frame = frame.assign(event=frame["event"] * (frame["time"] <= 600), z=1.0 * (frame["arm"] == "control"))
    frame["stop"] = frame["switch_time"].fillna(1e6)
    fit = eq.solve(own_sncstm, {"sets": models.RiskSets.of(frame), "z": frame["z"], "stop": frame["stop"]}, 0.0)
    t = np.unique(frame["time"][frame["event"] == 1])
    time, event, z, stop = frame[["time", "event", "z", "stop"]].to_numpy(float).T[..., None]

    def p_value(beta):
        weight = (time >= t) * np.exp(beta * exposure(z, stop, t))
        residual = event * (time == t) - beta * np.diff(exposure(z, stop, t), prepend=0)
        z_centred, centred = (x - (weight * x).sum(0) / weight.sum(0) for x in (z, residual))
        return stats.ttest_1samp((weight * z_centred * centred).sum(1), 0).pvalue

    ends = [optimize.brentq(lambda b: p_value(b) - 0.05, fit.params, fit.params + k * fit.se) for k in (-4, 4)]
    close(fit.confidence_set(), [ends], 1e-5)


@pytest.mark.usefixtures("quiet")
@pytest.mark.parametrize("seed", [4, 9, 11])
def test_a_fits_equation_gives_its_own_interval_however_weak_the_trial(seed):
    trial = models.simulate(seed=seed, switch_by=200, **WEAK)
    for fit in (models.sncstm(trial), models.additive(trial)):
        close(eq.solve(fit.equation, fit.data, fit.start).confidence_set(), fit.ci_set, 1e-5)


def test_vanished_weights_make_no_estimate(monkeypatch):
    trial = models.simulate(seed=13, switch_by=200, **WEAK)
    with pytest.raises(eq.ConvergenceError, match=r"No root of the SNCSTM.*No step reduces"):
        models.sncstm(trial)
    monkeypatch.setattr("eqsolve._solvers.newton._MOST_TURNS", np.inf)  # the search then leaps past the turn
    with pytest.raises(eq.ConvergenceError, match=r"No root of the SNCSTM.*vanished"):
        models.sncstm(trial)


def test_fiellers_second_piece_stays_even_if_one_unit_dominates():
    data = regression_data()
    x = np.where(np.arange(200) == 0, 60.0, data["x"][:, 1])
    fit = eq.solve(eq.equation(lambda ratio, u: 5 + u["y"] - ratio * u["x"]), {"y": data["y"], "x": x}, 0.0)
    y, critical = 5 + data["y"], stats.t.ppf(0.975, 199) ** 2 / 200
    (a, b), (_, c) = np.outer([x.mean(), y.mean()], [x.mean(), y.mean()]) - critical * np.cov(x, y)
    low, high = np.sort(np.roots([a, -2 * b, c]))
    with pytest.warns(eq.InferenceWarning, match="unbounded and not one interval"):
        close(fit.confidence_set(), [(-np.inf, low), (high, np.inf)], 1e-5)


@eq.total(pad=True)
def own_cox(beta, data, w):
    sets, x, risk = data["sets"], data["x"], w * jnp.exp(beta * data["x"])
    return (sets.at_events(w * x) - sets.at_events(w) * sets.ratio(sets.at_risk(risk * x), sets.at_risk(risk))).sum()


@pytest.mark.usefixtures("quiet")
@pytest.mark.parametrize("seed", range(12))
def test_an_overflow_within_a_derivative_makes_no_piece(seed):
    frame = models.simulate(24, 1e-3, round_to=30.0, seed=seed).frame
    frame["x"] = 1.0 * (frame["arm"] == "control")
    fit = eq.solve(own_cox, {"sets": models.RiskSets.of(frame), "x": frame["x"]}, 0.0)
    close(fit.confidence_set(), fit.confidence_set(bounds=(-30, 30)), 1e-5)
