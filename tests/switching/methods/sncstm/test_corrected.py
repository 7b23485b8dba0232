"""Corrected curves and the relative gain: against references, Kaplan-Meier, dense NumPy and finite differences."""

import functools
import json
import pickle

import numpy as np
import pandas as pd
import pytest
from eqsolve.models.switching.core.observed_follow_up import ObservedFollowUp
from eqsolve.models.switching.methods.sncstm.results.sweeps import _gains_past
from eqsolve.models.switching.methods.sncstm.root_search import _DISTANCES, _outwards
from eqsolve.models.switching.methods.sncstm.terms.cohort_data import CohortData
from eqsolve.models.switching.methods.sncstm.terms.effects import constant
from eqsolve.models.switching.methods.sncstm.terms.switchers import deaths_after_switching, switchers_of
from eqsolve.models.switching.summaries.curves.arm_curves import arm_curves
from eqsolve.models.switching.summaries.curves.step_curves import area, height
from support import OWN, by_weight, close, early_frame, noticed, reference_trial, small_frame, trial_of

import eqsolve as eq
from eqsolve import models

pytestmark = pytest.mark.usefixtures("quiet")
REFERENCES = json.loads((OWN / "adjusted.json").read_text())
FRAME = small_frame()
LETHAL = small_frame(beta=3e-3, nonlinear_prognosis=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "key"),
    [("illness_death.csv", "corrected"), ("illness_death.csv", "corrected_relative"), ("two_way.csv", "corrected")],
)
def test_reference_values(name, key):
    wanted, gain = REFERENCES[name][key], "relative" if key.endswith("relative") else 1.0
    fit = models.sncstm(reference_trial(name), wanted["covariates"], horizon=wanted["horizon"], switcher_gain=gain)
    close([fit.beta, fit.switcher_risk], [wanted["beta"], wanted["switcher_risk"]])
    close(fit.se, wanted["beta_se"], 5e-3)
    table = models.adjusted_survival(fit, wanted["times"])
    for quantity in ("survival", "restricted_mean"):
        for treatment, figures in wanted[quantity].items():
            close(table.loc[(quantity, treatment), "estimate"], figures["estimate"])
            close(table.loc[(quantity, treatment), "se"], figures["se"], 5e-3)


@pytest.mark.parametrize("effect", [None, models.Piecewise([400])])
def test_without_switches_they_are_kaplan_and_meiers(effect):
    frame = LETHAL.assign(switch_time=np.nan)
    fit = models.sncstm(trial_of(frame), ["refractory"], effect=effect, level=0.9)
    table, times = models.adjusted_survival(fit, [0, 45, 300, 600]), [0, 45, 300, 600]
    curves = models.kaplan_meier(frame, by="arm", times=times, level=0.9)
    summary = models.survival_summary(frame, "arm", horizon=600, level=0.9)
    for arm in ("control", "experimental"):
        close(table.loc[("survival", arm)], curves.loc[arm].iloc[:, :4], 1e-9, 1e-12)
        close(table.loc[("restricted_mean", arm, 600)], summary.loc[arm, "restricted_mean":"mean_upper"], 1e-9)
        median = table.loc[("median", arm), ["estimate", "lower", "upper"]].iloc[0]
        np.testing.assert_array_equal(median, summary.loc[arm, "median":"median_upper"])
    close(table.loc[("restricted_mean", "difference", 600), "se"], np.hypot(*summary["mean_se"]), 1e-9)
    assert fit.switcher_risk is None


def test_the_difference_of_medians_in_independent_arms():
    frame = small_frame(beta=1e-3, nonlinear_prognosis=5e-3).assign(switch_time=np.nan)
    medians = models.adjusted_survival(models.sncstm(trial_of(frame)), 300).loc["median"].droplevel("time")
    control, experimental, difference = (medians.loc[name] for name in ("control", "experimental", "difference"))
    down = np.hypot(experimental["estimate"] - experimental["lower"], control["upper"] - control["estimate"])
    up = np.hypot(experimental["upper"] - experimental["estimate"], control["estimate"] - control["lower"])
    close(difference[["estimate", "lower", "upper"]], experimental["estimate"] - control["estimate"] + [0, -down, up])


@pytest.mark.parametrize(
    "options", [{}, {"switcher_gain": "relative", "direct_effect": 1e-4}, {"effect": models.Piecewise([400])}], ids=str
)
def test_influence_is_the_derivative_in_the_case_weights(options):
    trial = trial_of(FRAME)

    def survival_and_mean(weights):
        fit = models.sncstm(trial, ["refractory"], weights=weights, **options)
        return np.vstack([one.estimate for one in arm_curves(fit.own_adjustment()).read([height, area], at)])

    at = np.full((1, 2), 600.0)
    curves = arm_curves(models.sncstm(trial, ["refractory"], **options).own_adjustment())
    se = np.vstack([one.se for one in curves.read([height, area], at)])
    influence = curves.adjustment.influence(curves.slopes([height, area], np.vstack([at, at])))
    switchers = FRAME.dropna(subset="switch_time").groupby(["arm", "event"]).head(1).index
    for unit in [*switchers, FRAME.query("switch_time.isna() and event == 1").index[0]]:
        close(influence[unit], by_weight(lambda w: survival_and_mean(w)[:, :2].ravel(), 120, unit), 1e-5, 1e-9)
    close(se[:, 2], np.linalg.norm(influence[:, [1, 3]] - influence[:, [0, 2]], axis=0), 5e-3)


def test_weights_act_as_copies_and_copies_in_a_cluster_add_nothing():
    copies = 1 + FRAME.index % 2
    weighted = models.sncstm(trial_of(FRAME), weights=copies * 1.0)
    repeated = FRAME.loc[FRAME.index.repeat(copies)].rename(columns={"id": "patient"}).reset_index(drop=True)
    clustered = models.sncstm(trial_of(repeated), cluster="patient")
    one, other = (models.adjusted_survival(fit, [300, 600]).iloc[:12] for fit in (weighted, clustered))
    close(one["estimate"], other["estimate"])
    close(one["se"], other["se"], 5e-3)
    close(weighted.switcher_risk, clustered.switcher_risk)


def test_a_table_never_rises_and_a_rise_is_told():
    fit = models.sncstm(trial_of(small_frame(beta=2e-3, experimental_switching=0.4, control_switching=0.2)))
    table = models.adjusted_survival(fit, np.arange(0.0, 901, 30)).loc["survival"]
    assert (np.diff(arm_curves(fit.own_adjustment()).steps.experimental) > 0).any()
    assert noticed(fit, "experimental arm rises in places")
    assert table.loc["experimental", "estimate"].is_monotonic_decreasing
    assert ((table["lower"] <= table["estimate"]) & (table["estimate"] <= table["upper"])).all()


def test_a_curve_that_does_not_rise_gets_no_warning():
    steady = models.sncstm(trial_of(small_frame(experimental_switching=0.0)))
    models.adjusted_survival(steady, 600)
    assert not any("rises" in text for text in steady.warnings)


def test_past_an_arms_follow_up_there_is_no_figure():
    frame = small_frame(experimental_switching=0.0).assign(progression_time=np.nan)
    frame.loc[(frame["arm"] == "experimental") & (frame["time"] > 450), ["time", "event"]] = [450, 0]
    fit = models.sncstm(trial_of(frame))
    survival = models.adjusted_survival(fit, [450, 600]).loc["survival", "estimate"]
    assert survival.isna().tolist() == [False, True, False, False, False, True]
    assert noticed(fit, "Nobody in the experimental arm is followed after time 450")


@functools.cache
def early_fit():
    return models.sncstm(trial_of(early_frame()), horizon=600)


def test_the_default_time_is_the_last_supported_also_after_pickling():
    table = models.adjusted_survival(pickle.loads(pickle.dumps(early_fit())))
    assert table.index[0] == ("survival", "experimental", early_fit().supported_until)


def test_a_later_time_is_an_extrapolation():
    with pytest.warns(models.ExtrapolationWarning):
        models.adjusted_survival(early_fit(), 600)


@pytest.mark.parametrize(
    ("times", "message"),
    [(601, "past the end of the follow-up analysed, 600"), ([1, np.nan], "finite"), ([], "one or"), ("a", "one or")],
)
def test_times_that_cannot_be_used(times, message):
    with pytest.raises(eq.DataError, match=message):
        models.adjusted_survival(early_fit(), times)


def test_the_relative_gain_is_the_switchers_risk_but_its_variance_counts_that():
    trial = trial_of(FRAME)
    fit = models.sncstm(trial, ["refractory"], switcher_gain="relative")
    fixed = models.sncstm(trial, ["refractory"], switcher_gain=fit.switcher_risk)
    close([fit.beta, fit.p], [fixed.beta, fixed.p])
    assert abs(fit.se / fixed.se - 1) > 1e-3
    assert noticed(fit, "in proportion to their risk")
    sweep = fit.sensitivity()
    gains = sweep.summary().loc["switcher_gain"]
    assert fit.switcher_risk == sweep.assumed["switcher_gain"]
    close(gains.loc[fit.switcher_risk, "estimate"], fit.beta)


def sick_switchers(switching):
    """So many control patients switch at once, and they die sooner than the others."""
    frame = small_frame(beta=0.0, experimental_switching=0.0, control_switching=0.0).assign(progression_time=np.nan)
    sick = frame.index[frame["arm"] == "control"][:switching]
    frame.loc[sick, "switch_time"] = 30.0
    frame.loc[sick[::2], "time"], frame.loc[sick[::2], "event"] = 30.0 * np.linspace(2, 28, len(sick[::2])).round(), 1
    return trial_of(frame.assign(switch_time=frame["switch_time"].clip(upper=frame["time"])))


def test_the_sweep_reaches_past_the_relative_gain():
    fit = models.sncstm(sick_switchers(36))
    gains = fit.sensitivity().summary().loc["switcher_gain"].index
    assert 1.5 < gains[-2] <= fit.switcher_risk < gains[-1]


def test_the_gains_of_a_sweep_are_few_and_pass_any_risk():
    assert all(len(_gains_past(risk)) <= 11 and _gains_past(risk)[-1] > risk for risk in np.arange(0.1, 30, 0.1))


def test_a_gain_that_reverses_the_contrast_is_told():
    fit = models.sncstm(sick_switchers(56), switcher_gain="relative")
    assert noticed(fit, "points against the comparison as randomised").severity == "serious"
    assert fit.beta < 0 < models.additive(sick_switchers(56)).beta


def test_a_modest_relative_gain_is_not_told_to_reverse_the_contrast():
    assert "points against" not in " ".join(models.sncstm(trial_of(FRAME), switcher_gain="relative").warnings)


def test_the_root_nearest_0_is_taken_and_none_that_is_remote():
    cubic = eq.equation(lambda b, unit: unit["noise"] - (b - unit["roots"]).prod())

    def nearest(*roots):
        data = {"noise": np.tile([-1.0, 1.0], 10), "roots": eq.Shared(np.array(roots))}
        return _outwards(eq.solve(cubic, data, 0.0, solver=eq.AtRoot(np.inf)), np.array(_DISTANCES), eq.Newton()).params

    close([nearest(-0.6, 0.7, 1.2), nearest(-0.7, 0.6, -1.2), nearest(-3.3, 7.0, 9.0)], [-0.6, 0.6, -3.3])
    with pytest.raises(eq.NoRootError, match="no root near 0"):
        nearest(-6.0, 7.0, 9.0)


def test_the_switchers_risk_with_several_switches_and_weights():
    random = np.random.default_rng(0)
    starts = np.column_stack([np.zeros(120), np.cumsum(30.0 * random.integers(1, 12, (120, 3)), axis=1)])
    arms = np.array(["experimental", "control"])[((FRAME[["arm"]] == "control").to_numpy() + np.arange(4)) % 2]
    long = pd.DataFrame({"id": FRAME["id"].repeat(4), "start": starts.ravel(), "taken": arms.ravel()})
    long = long[long["start"].to_numpy() < FRAME["time"].repeat(4).to_numpy()]
    trial = trial_of(FRAME, switch_time=None, long=long, long_treatment="taken")
    follow_up = ObservedFollowUp(trial, 750, weights=1.0 + FRAME.index % 3)
    data = CohortData(follow_up.risk_sets(), follow_up.control * 1.0, constant)
    in_equation = eq.evaluate(deaths_after_switching, data, pad=True, **follow_up.sampling)
    close(switchers_of(follow_up), np.divide(in_equation, 2))
    assert trial.switches.shape[1] == 3


def test_few_expected_deaths_give_no_relative_gain():
    few = FRAME.assign(switch_time=FRAME["switch_time"].where(FRAME["id"] < 30))
    assert models.sncstm(trial_of(few), weights=np.full(120, 50.0)).switcher_risk is None
    with pytest.raises(eq.DataError, match=r"only \d\.\d deaths are expected.*switcher_gain= a number"):
        models.sncstm(trial_of(few), switcher_gain="relative")


def test_only_the_sncstm_takes_a_relative_gain():
    trial = trial_of(FRAME, censor_time="censor_time")
    table = models.compare(trial, ["refractory"], methods=["sncstm", "rpsftm"], switcher_gain="relative")
    assert table["rpsftm"].psi == models.rpsftm(trial).psi
    assert "applies only to sncstm" in repr(table)
    with pytest.raises(eq.DataError, match="Only a fit of the SNCSTM takes 'relative'"):
        models.rpsftm(trial, switcher_gain="relative")
