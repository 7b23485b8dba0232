"""The additive table, and its methods against dense computations and other packages."""

import numpy as np
import pandas as pd
import pytest
from eqsolve.models.switching.core.sensitivity import SweepPoint, SweepRoot, sweep
from lifelines import KaplanMeierFitter
from lifelines.statistics import logrank_test
from statsmodels.duration.hazard_regression import PHReg
from support import close, small_frame, trial_of

import eqsolve as eq
from eqsolve import models

pytestmark = pytest.mark.usefixtures("quiet")
FRAME = small_frame()
TIME = FRAME["time"].to_numpy()
EVENT = FRAME["event"].to_numpy() == 1
Z = (FRAME["arm"] == "control").to_numpy() * 1.0
SWITCH = FRAME["switch_time"].fillna(np.inf).to_numpy()
STEPS = np.arange(30.0, 901, 30)[:, None]
# Some switch without a recorded progression, as in real trials.
PROGRESSION = FRAME["progression_time"].where(FRAME["id"] % 5 > 0).fillna(np.inf).to_numpy()
SCORE_CHANGES = np.random.default_rng(0).choice([60, 150, 300], 120)
SCORES = np.random.default_rng(1).normal(size=(2, 120))
LONG = pd.DataFrame(
    {"id": np.tile(FRAME["id"], 2), "start": np.r_[np.zeros(120), SCORE_CHANGES], "score": SCORES.ravel()}
)
TRIAL = trial_of(FRAME.assign(progression_time=PROGRESSION), id="id", long=LONG, censor_time="censor_time")


def dense_lin_ying(weight, x, deaths, x_at_death=None):
    """Return Lin and Ying's β from arrays of steps × patients (× covariates), each constant within a 30-day step."""

    def centred(x):
        return x - np.einsum("ji,jik->jk", weight, x)[:, None] / weight.sum(axis=1)[:, None, None]

    exposure = 30 * np.einsum("ji,jik,jil->kl", weight, centred(x), centred(x))
    return np.linalg.solve(
        exposure, np.einsum("ji,jik->k", weight * deaths, centred(x if x_at_death is None else x_at_death))
    )[0]


def dense_weights():
    """Return stabilised weights, by statsmodels' Cox model on a row for each patient and step."""
    at_risk = np.minimum(TIME, SWITCH) >= STEPS
    switches = SWITCH == STEPS
    score = np.where(STEPS > SCORE_CHANGES, SCORES[1], SCORES[0])
    x = np.stack(
        np.broadcast_arrays(FRAME["age"].to_numpy(), score, STEPS >= PROGRESSION, np.maximum(STEPS - PROGRESSION, 0)),
        axis=-1,
    )
    x = (x - x[at_risk].mean(axis=0)) / x[at_risk].std(axis=0)
    log_weight = np.zeros(at_risk.shape)
    stop = np.broadcast_to(STEPS, at_risk.shape)
    for arm in (0, 1):
        rows = at_risk & (arm == Z)
        for sign, columns in ((1, x), (-1, x[..., :1])):
            cox = PHReg(stop[rows], columns[rows], switches[rows], entry=stop[rows] - 1, ties="breslow")
            alpha = cox.fit(start_params=cox.fit(method="bfgs").params).params
            risk = rows * np.exp(columns @ alpha)
            increments = risk * ((rows & switches).sum(axis=1) / risk.sum(axis=1))[:, None]
            log_weight += sign * (np.cumsum(increments, axis=0) - increments)
    return np.where(at_risk, np.exp(log_weight), np.nan)


@pytest.mark.parametrize("truncate", [None, 0.05])
def test_ipcw_with_both_arms_ties_and_a_long_table(truncate):
    fit = models.ipcw(TRIAL, ["age"], "time-since-progression", confounders=["score"], truncate=truncate)
    weight = dense_weights()
    if truncate:
        limits = fit.weights_over_time()["min"].min(), fit.weight_summary["max"].max()
        close(limits, np.nanquantile(weight, [0.05, 0.95]), 0.03)
        weight = weight.clip(*limits)
    x = np.broadcast_to(np.column_stack([Z, FRAME["age"]]), (30, 120, 2))
    close(fit.beta, dense_lin_ying(np.nan_to_num(weight), x, (TIME == STEPS) & EVENT & np.isinf(SWITCH)))
    control = weight[:, Z == 1]
    close(fit.weight_summary.loc["control", "max"], np.nanmax(control))
    close(
        fit.weight_summary.loc["control", ["median", "cv"]],
        [np.nanmedian(control), np.nanstd(control) / np.nanmean(control)],
        0.03,
    )


def test_as_treated_keeps_a_death_on_the_day_of_the_switch():
    assert (EVENT & (SWITCH == TIME)).any()
    during = np.where(STEPS > SWITCH, 1 - Z, Z)[..., None]
    at_end = np.where(STEPS >= SWITCH, 1 - Z, Z)[..., None]
    close(
        models.additive(TRIAL, "as-treated").beta,
        dense_lin_ying((TIME >= STEPS) * 1.0, during, (TIME == STEPS) & EVENT, at_end),
        1e-9,
    )


@pytest.mark.parametrize("recensor", [True, False])
def test_rpsftm_zeroes_lifelines_log_rank_statistic(recensor):
    frame = small_frame(n=400, beta=3e-4, round_to=None)
    fit = models.rpsftm(trial_of(frame, censor_time="censor_time"), recensor=recensor)
    control = frame["arm"] == "control"

    def untreated(psi):
        before = np.fmin(frame["time"], frame["switch_time"])
        on_control = np.where(control, before, frame["time"] - before)
        time = on_control + np.exp(psi) * (frame["time"] - on_control)
        limit = 900 * min(1, np.exp(psi)) if recensor else np.inf
        return np.minimum(time, limit), frame["event"] * (time <= limit)

    def p(psi):
        time, event = untreated(psi)
        return logrank_test(time[control], time[~control], event[control], event[~control]).p_value

    close(fit.p, p(0.0))
    assert p(fit.psi) > 0.9
    assert p(fit.ci[0] - 1e-6) < 0.05 < p(fit.ci[0] + 1e-6)
    assert p(fit.ci[1] + 1e-6) < 0.05
    time, event = untreated(fit.psi)
    close(
        fit.survival([50, 150])["control"],
        KaplanMeierFitter().fit(time[control], event[control]).predict([50, 150]),
    )


def test_rpsftm_refuses_a_search_range_without_a_root():
    frame = small_frame(n=400, beta=3e-4, round_to=None)
    with pytest.raises(eq.NoRootError, match="does not change sign"):
        models.rpsftm(trial_of(frame, censor_time="censor_time"), search=(1, 2))


def test_a_method_that_cannot_run_or_fails_says_why():
    everyone = FRAME.assign(switch_time=np.where(Z == 1, np.fmin(SWITCH, TIME), FRAME["switch_time"]))
    methods = ["treatment-policy", "per-protocol", "ipcw-progression", "rpsftm"]
    table = models.compare(models.Trial(everyone, switch_time="switch_time"), methods=methods)
    summary = table.summary()
    assert list(summary["status"]) == ["ok", "failed", "skipped", "skipped"]
    for method, words in zip(methods[1:], ["one arm", "progression_time", "censor_time"], strict=True):
        assert words in summary.loc[method, "notes"]
        assert np.isnan(summary.loc[method, "beta"])
    assert list(summary["prone_to_selection_bias"]) == [False, True, False, False]
    assert "one arm" in repr(table)
    assert "<table" in table._repr_html_()
    with pytest.raises(eq.DataError, match="one arm"):
        table["per-protocol"]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"covariates": ["aeg"]}, "Did you mean 'age'"),
        ({"methods": ["itt"]}, "not a known method"),
        ({"horizon": 1}, "no events"),
        ({"truncate": 0.9}, "share"),
        ({"covariates": ["time"]}, "outcome"),
    ],
)
def test_bad_input_stops_the_whole_comparison(options, words):
    with pytest.raises(eq.DataError, match=words):
        models.compare(TRIAL, **options)


def test_pooling_changes_neither_the_recursion_nor_rpsftm(monkeypatch):
    def figures():
        recursion = models.ying(TRIAL, ["age"])
        rank = models.rpsftm(TRIAL)
        return [*recursion.estimates.influence[:, 0], recursion.beta, rank.psi, *rank.ci, rank.p]

    wanted = figures()
    monkeypatch.setattr("eqsolve.models.survival.risk_sets.time_grid.SMALL_CELLS", 0)
    monkeypatch.setattr("eqsolve.models.survival.risk_sets.time_grid._MOST_POOLS_PER_UNIT", 1)
    close(figures(), wanted, 1e-9)


def test_a_sweep_neither_reports_a_remote_root_nor_goes_on_from_it():
    def locate(gain, start):
        ratio = 4e-154 if gain == 2 or start == 2 else 1 + gain
        return SweepRoot(root=gain, log_ratio=np.log(ratio), point=lambda: SweepPoint(0.0, ratio, (ratio, ratio), 0.01))

    table = sweep("switcher_gain", [2, 3], 1, locate, None)
    assert table["ratio"].dropna().to_dict() == {1: 2, 3: 4}
    assert "No root" in table["notes"][2]
