"""Parametric fits to adjusted follow-up, and their uncertainty."""

import functools
import json
import pickle

import numpy as np
import pandas as pd
import pytest
from eqsolve.models.switching.core.bootstrap import counts_of
from eqsolve.models.switching.methods.sncstm.results.corrected import Corrected
from lifelines import WeibullFitter
from support import OWN, close, noticed, small_frame, trial_of

import eqsolve as eq
from eqsolve import models
from eqsolve._runtime import programs
from eqsolve._solvers import likelihood

pytestmark = pytest.mark.usefixtures("quiet")
REFERENCE = json.loads((OWN / "adjusted.json").read_text())["illness_death.csv"]
FRAME = small_frame()
TWO = ["refractory", "age"]
SIMPLE = ["exponential", "weibull"]
ARMS = ["control", "experimental"]


@functools.cache
def illness_death(method):
    trial = trial_of(pd.read_csv(OWN / "illness_death.csv"), censor_time="censor_time")
    return models.extrapolate(models.hazard_ratio(trial, method, ["x"]), bootstrap=0)


@pytest.mark.parametrize(
    ("method", "key"),
    [("treatment-policy", "treatment_policy"), ("rpsftm", "rpsftm"), ("ipcw-cox", "ipcw_cox_unstabilised")],
)
def test_flexsurvs_fits(method, key):
    """The fit of ipcw-cox is the default one, whose own weights have a numerator."""
    wanted = dict(REFERENCE[f"tails_{key}"])
    tails = illness_death(method)
    table = tails.table(wanted.pop("times"))
    summary = tails.summary()
    for name, by_arm in wanted.items():
        for arm, values in by_arm.items():
            close(summary.loc[(name, arm), "log_likelihood"], values["log_likelihood"], 0, 1e-3)
            close(table.loc[(name, "survival", arm), "estimate"], values["survival"], 0, 1e-3)
            close(table.loc[(name, "restricted_mean", arm), "estimate"], values["restricted_mean"], 1e-5)
    close(summary["aic"], 2 * summary["parameters"] - 2 * summary["log_likelihood"])
    close(summary["bic"] - summary["aic"], (np.log(200) - 2) * summary["parameters"])


def test_the_exponential_in_closed_form():
    tails = illness_death("treatment-policy")
    table = tails.table([0, 3650]).loc["exponential"]
    frame = pd.read_csv(OWN / "illness_death.csv")
    errors = []
    for arm, rows in frame.groupby("arm"):
        rate = rows["event"].sum() / rows["time"].sum()
        se = np.linalg.norm(rows["event"] - rate * rows["time"]) / rows["event"].sum()
        close(tails.parameters().loc[("exponential", arm, "rate"), ["value", "se"]], [rate, se])
        ends = np.exp(-3650 * rate * np.exp(1.959963985 * se * np.array([1, -1])))
        close(table.loc[("survival", arm, 3650), ["lower", "upper"]], ends)
        mean = -np.expm1(-3650 * rate) / rate
        left = np.exp(-3650 * rate)
        errors.append(se * (mean - 3650 * left))
        beyond = (np.exp(-rate * rows["time"].max()) - left) / rate / mean
        close(table.loc[("restricted_mean", arm, 3650), ["estimate", "se", "beyond_data"]], [mean, errors[-1], beyond])
    close(table.loc[("restricted_mean", "difference", 3650), "se"], np.hypot(*errors))
    close(table.xs(0.0, level="time")[["estimate", "upper"]].T, [[1, 1, 0, 0, 0, 0]] * 2)


def test_every_interval_holds_its_estimate_and_narrows_with_the_level():
    tails = illness_death("ipcw-cox")
    usual = tails.table([400, 3650])
    narrow = tails.table([400, 3650], level=0.8)
    assert ((usual["lower"] <= narrow["lower"]) & (narrow["lower"] <= narrow["estimate"])).all()
    assert ((narrow["estimate"] <= narrow["upper"]) & (narrow["upper"] <= usual["upper"])).all()
    assert ((narrow["upper"] - narrow["lower"]) < usual["upper"] - usual["lower"]).xs(400.0, level="time").all()


def test_the_sncstms_variance_is_the_jackknifes_and_joins_the_arms(monkeypatch):
    """The influence is checked by finite differences in each patient's weight, along a few random directions."""
    trial = trial_of(FRAME)
    covariance = Corrected.covariance
    influences = []

    def watched(adjustment, slopes):
        influences.append(adjustment.influence(slopes))
        return covariance(adjustment, slopes)

    with monkeypatch.context() as patch:
        patch.setattr(Corrected, "covariance", watched)
        tails = models.extrapolate(models.sncstm(trial, ["refractory"]), SIMPLE)
    (influence,) = influences
    for direction in np.random.default_rng(0).normal(size=(2, len(FRAME))):
        fits = (models.sncstm(trial, ["refractory"], weights=1 + step * direction) for step in (1e-4, -1e-4))
        above, below = (models.extrapolate(fit, SIMPLE).parameters()["estimate"] for fit in fits)
        close(direction @ influence, (above - below) / 2e-4, 1e-4)
    close(tails.covariance(), influence.T @ influence, 0.01)  # the fitted effect's part divides by n − 1
    assert abs(tails.covariance().loc[("exponential", "control", "log rate"), "exponential"].iloc[1]) > 1e-3


def test_an_arm_without_switches_gets_the_fit_of_its_own_data_from_the_sncstm():
    frame = small_frame(experimental_switching=0.0, dropout=6e-4)
    frame["time"] += 7 * (1 - frame["event"])  # so that follow-up ends between the deaths
    found = models.extrapolate(models.sncstm(trial_of(frame), ["refractory"]), SIMPLE).parameters()
    own = frame[frame["arm"] == "experimental"]
    peer = WeibullFitter().fit(own["time"], own["event"])
    close(found.loc[("weibull", "experimental"), "value"], [peer.rho_, peer.lambda_], 1e-4)


def test_a_replicate_is_the_whole_analysis_of_the_patients_drawn():
    trial = trial_of(FRAME, censor_time="censor_time")
    fit = models.hazard_ratio(trial, "two-stage", TWO, bootstrap=8, seed=3)
    tails = models.extrapolate(fit, SIMPLE)
    drawn = []
    for counts in counts_of(fit.record.setting.bootstrap_scheme, 8, 3, None):
        again = trial_of(FRAME.loc[FRAME.index.repeat(counts)].drop(columns="id"), censor_time="censor_time")
        try:
            rows = models.hazard_ratio(again, "two-stage", TWO, bootstrap=0, offset=30).adjusted().groupby("arm")
        except eq.EqsolveError:
            continue
        drawn.append(np.log(rows["event"].sum() / rows["time"].sum()))
    assert (tails.interval, tails.replicates) == ("bootstrap", 8)
    assert len(drawn) == 8 - fit.failed
    close(tails.covariance().loc["exponential", "exponential"], np.cov(np.transpose(drawn)), 1e-3)
    assert (tails.summary().loc["exponential", "failed_replicates"] == fit.failed).all()


def test_the_draws_have_the_covariance():
    tails = illness_death("ipcw-cox")
    draws = tails.draws(20_000)
    estimated = tails.parameters().query("scale != 'fixed'")
    values = draws.to_numpy().copy()
    values[:, estimated["scale"] == "log"] = np.log(values[:, estimated["scale"] == "log"])
    standard = (values - estimated["estimate"].to_numpy()) / estimated["se"].to_numpy()
    close(standard.mean(axis=0), 0, 0, 0.03)
    close(np.cov(standard.T), tails.covariance() / np.outer(estimated["se"], estimated["se"]), 0, 0.04)


def test_the_draws_follow_the_seed():
    tails = illness_death("ipcw-cox")
    assert tails.draws(5).equals(pickle.loads(pickle.dumps(tails)).draws(5))
    assert not tails.draws(5).equals(tails.draws(5, seed=1))


def policy(frame, distributions=None, **options):
    return models.extrapolate(models.hazard_ratio(trial_of(frame), "treatment-policy"), distributions, **options)


def test_a_distribution_compiles_once_for_every_trial_replicate_and_figure(builds, monkeypatch):
    compiled = []
    compile_program = programs.Program._compile

    def noted(program, tier, trace):
        compiled.append(program)
        compile_program(program, tier, trace)

    monkeypatch.setattr(programs.Program, "_compile", noted)
    names = ["exponential", "spline-1", "spline-2"]
    for frame, bootstrap in [(FRAME, None), (pd.read_csv(OWN / "illness_death.csv"), 20)]:
        tails = policy(frame, names, bootstrap=bootstrap)
        tails.table([400, 3650])
        tails.curves(np.arange(500.0))
        tails.intervals_of_draws(3650)
    ours = [request for request in builds.traced if request.function is likelihood._of_chunks]
    assert len(ours) == 2  # the splines share one
    lifetimes = [tails._fits[name].lifetime._likelihood for name in names]
    assert [compiled.count(runner.program) for one in lifetimes for runner in one._runners.values()] == [1, 1, 1]


def test_a_distribution_without_a_maximum_stops_no_other():
    """Uniform lifetimes have the sharp upper edge that only an infinite Q gives."""
    control = FRAME["arm"] == "control"
    uniform = 900 * FRAME.groupby("arm").cumcount().add(1) / 60
    frame = FRAME.assign(time=uniform.where(control, FRAME["time"]), event=FRAME["event"] | control)
    tails = policy(frame.assign(switch_time=np.nan, progression_time=np.nan))
    summary = tails.summary()
    table = tails.table(3650).loc["generalised-gamma", "restricted_mean"]
    assert summary.query("status == 'failed' and treatment == 'control'").index.tolist() == [
        ("generalised-gamma", "control")
    ]
    assert "did not converge" in summary.loc[("generalised-gamma", "control"), "notes"]
    assert table.loc[["control", "difference"]].isna().all(axis=None)
    assert noticed(tails, "control arm there is no fit")
    assert tails.draws(2)["generalised-gamma", "control"].isna().all(axis=None)
    assert tails.curves(100).loc["generalised-gamma", "control"].isna().all(axis=None)
    assert tails.table(3650).loc["weibull"].drop(columns="beyond_data").notna().all(axis=None)


def test_too_few_times_of_death_and_a_plateau_are_told():
    control = FRAME["arm"] == "control"
    frame = FRAME.assign(event=FRAME["event"] * (~control | FRAME["time"].isin([90, 120])))
    tails = policy(frame)
    assert "3 or more different times" in tails.summary().loc[("spline-1", "control"), "notes"]
    assert noticed(tails, "control arm's .* too few")
    assert noticed(tails, "control arm, gompertz.* never die")


def test_an_ordinary_trial_has_neither_too_few_deaths_nor_a_plateau():
    assert not [text for text in illness_death("treatment-policy").warnings if "too few" in text or "never" in text]


def test_replicates_without_a_fit_are_counted():
    control = FRAME["arm"] == "control"
    kept = FRAME.index.isin(FRAME[control & (FRAME["event"] == 1)].drop_duplicates("time").index[:2])
    tails = policy(FRAME.assign(event=FRAME["event"] * (~control | kept)), SIMPLE, bootstrap=40)
    drawn = counts_of(tails.adjustment.bootstrap_scheme(), 40, 0, None)[:, kept].sum(axis=1)
    assert tails.summary().loc["exponential", "failed_replicates"].tolist() == [0, np.sum(drawn == 0)] != [0, 0]
    assert noticed(tails, "control arm, exponential: . of 40 replicates").severity == "serious"


def test_it_warns_past_the_data_and_not_within_them():
    tails = policy(FRAME, SIMPLE)
    tails.table(600)
    assert not [text for text in tails.warnings if "rest on the distributions" in text]
    shares = 100 * tails.table(3650).xs(("restricted_mean", "control"), level=(1, 2))["beyond_data"]
    assert noticed(tails, f"{shares.min():.0f}% to {shares.max():.0f}% of its").kind is models.ExtrapolationWarning


def test_without_a_bootstrap_a_stretched_lifetime_gets_no_interval():
    tails = illness_death("rpsftm")
    assert tails.table(3650)[["se", "lower", "upper"]].isna().all(axis=None)
    assert noticed(tails, "no intervals")


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: policy(FRAME, "lognormal"), "not a known distribution"),
        (lambda: policy(FRAME, []), "names none"),
        (lambda: policy(FRAME, bootstrap=1), "number of replicates"),
        (lambda: policy(FRAME, SIMPLE).table(np.inf), "finite numbers"),
        (lambda: models.extrapolate(models.compare(trial_of(FRAME), methods=["treatment-policy"])), "one method's"),
        (
            lambda: policy(
                FRAME.assign(
                    time=FRAME["time"] * (FRAME["id"] != 1), event=1, switch_time=np.nan, progression_time=np.nan
                )
            ),
            r"time 0 \(id 1\)",
        ),
    ],
)
def test_refusals(call, words):
    with pytest.raises(eq.DataError, match=words):
        call()
