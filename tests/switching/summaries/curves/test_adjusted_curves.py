"""Curves, restricted means and medians of the methods on both scales."""

import numpy as np
import pandas as pd
import pytest
from eqsolve.models.survival.tally import Tally
from eqsolve.models.switching.core.bootstrap import counts_of
from eqsolve.models.switching.methods.weighting.ratios import by_death_influence
from eqsolve.models.switching.summaries.curves.arm_curves import arm_curves
from eqsolve.models.switching.summaries.curves.step_curves import ContinuedCurves, height
from lifelines import KaplanMeierFitter
from support import close, noticed, small_frame, trial_of

import eqsolve as eq
from eqsolve import models

pytestmark = pytest.mark.usefixtures("quiet")
FRAME = small_frame()
TWO = ["refractory", "age"]
TRIAL = trial_of(FRAME, censor_time="censor_time")


def peers_survival(rows, times):
    peer = KaplanMeierFitter().fit(rows["time"], rows["event"], entry=rows["start"], weights=rows["weight"])
    return peer.predict(times)


def test_treatment_policys_are_kaplan_meiers():
    table = models.adjusted_survival(models.hazard_ratio(TRIAL, "treatment-policy", TWO), 600)
    curves = models.kaplan_meier(FRAME, by="arm", times=[600])
    summary = models.survival_summary(FRAME, "arm", horizon=600)
    for arm, row in summary.iterrows():
        close(table.loc[("survival", arm, 600)], curves.loc[(arm, 600)].iloc[:4])
        close(table.loc[("restricted_mean", arm, 600)], row[["restricted_mean", "mean_se", "mean_lower", "mean_upper"]])
        found = table.loc[("median", arm), ["estimate", "lower", "upper"]].iloc[0]
        np.testing.assert_array_equal(found, row[["median", "median_lower", "median_upper"]])
    difference = summary.loc[
        "experimental", ["mean_difference", "difference_se", "difference_lower", "difference_upper"]
    ]
    close(table.loc[("restricted_mean", "difference", 600)], difference)


@pytest.mark.filterwarnings("ignore::lifelines.exceptions.StatisticalWarning")
@pytest.mark.parametrize("method", ["ipcw-cox", "ipcw-logistic", "msm"])
def test_a_weighted_curve_has_no_numerator(method):
    fit = models.hazard_ratio(TRIAL, method, TWO)
    plain = models.hazard_ratio(TRIAL, method, TWO, stabilised=False).adjusted()
    plain = plain[plain["switched"] == 0] if method == "msm" else plain
    for arm, rows in plain.groupby("arm"):
        close(fit.survival([300, 600])[arm], peers_survival(rows, [300, 600]))
    with_numerator = peers_survival(fit.adjusted().query("arm == 'control'"), [600])
    assert abs(with_numerator - fit.survival([600])["control"].item()) > 1e-3


AT_600 = [height], np.full((1, 2), 600.0)
WEIGHTED = {
    "ipcw-cox": lambda **more: models.hazard_ratio(TRIAL, "ipcw-cox", TWO, **more),
    "ipcw-reset": lambda **more: models.hazard_ratio(TRIAL, "ipcw-reset", TWO, **more),
    "msm": lambda **more: models.hazard_ratio(TRIAL, "msm", TWO, **more),
    "additive": lambda **more: models.ipcw(TRIAL, TWO, **more),
}


@pytest.mark.parametrize("method", WEIGHTED)
def test_a_weighted_curves_influence_is_the_slope_of_a_refit_in_the_case_weights(method):
    adjustment = WEIGHTED[method]().own_adjustment()
    curves = arm_curves(adjustment)
    influence = adjustment.influence(curves.slopes(*AT_600))
    direction = np.random.default_rng(0).normal(size=len(FRAME))
    above, below = (adjustment.replicate(0, 1 + step * direction) for step in (1e-5, -1e-5))
    moved = [np.prod(1 - (one.deaths / one.at_risk.clip(1e-9))[one.times <= 600], axis=0) for one in (above, below)]
    close(direction @ influence, (moved[0] - moved[1]) / 2e-5, 1e-4)
    close(curves.read(*AT_600)[0].se[0, :2], np.linalg.norm(influence, axis=0))


@pytest.mark.parametrize("method", WEIGHTED)
def test_held_weights_change_a_curves_variance_alone(method):
    fits = [WEIGHTED[method](variance=kind) for kind in ("full", "plug-in")]
    found, held = (arm_curves(fit.own_adjustment()).read(*AT_600)[0] for fit in fits)
    close(held.estimate, found.estimate)
    assert not np.allclose(held.se, found.se, 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["ipcw-cox", "ipcw-reset"])
def test_the_kept_influence_is_that_of_a_pass_for_each_summary(method, monkeypatch):
    def summaries():
        fit = models.hazard_ratio(TRIAL, method, ["age"], ["refractory"], truncate=0.05)
        return models.adjusted_survival(fit, [300, 600]), models.extrapolate(fit, "weibull").covariance()

    kept = summaries()
    monkeypatch.setattr(by_death_influence, "_MOST_KEPT_CELLS", 0)
    for one, other in zip(kept, summaries(), strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-8, atol=1e-12)


def test_a_second_summary_goes_back_to_no_fit(monkeypatch):
    fit = WEIGHTED["ipcw-cox"]()
    first = models.adjusted_survival(fit, 600)
    monkeypatch.setattr(by_death_influence, "_influence_on_sums", None)
    monkeypatch.setattr(eq, "statistic", None)
    close(models.adjusted_survival(fit, [300, 600]).xs(600.0, level="time"), first.xs(600.0, level="time"))


@pytest.mark.parametrize("method", ["treatment-policy", "per-protocol", "censor-at-switch", "as-treated"])
def test_a_simple_analysis_has_the_same_curves_on_both_scales(method):
    fits = models.additive(TRIAL, method, horizon=700), models.hazard_ratio(TRIAL, method, horizon=700)
    np.testing.assert_allclose(*(models.adjusted_survival(fit, [300, 600]) for fit in fits))


def test_ipcw_has_the_same_curves_and_tails_on_both_scales():
    fits = models.ipcw(TRIAL, TWO, "time-since-progression"), WEIGHTED["ipcw-cox"]()
    np.testing.assert_allclose(*(models.adjusted_survival(fit, [300, 600]) for fit in fits), rtol=1e-6)
    # One's weights change at every time, and the other's only at a death.
    close(*(models.extrapolate(fit, "weibull").table(900)["estimate"] for fit in fits), 0.02)


def test_additive_ipcw_truncates_the_curves_own_weights():
    plain, cut = (models.ipcw(TRIAL, TWO, truncate=share).own_adjustment().tally() for share in (None, 0.2))
    assert (cut.at_risk[-20:].sum(axis=0) < plain.at_risk[-20:].sum(axis=0)).any()
    assert (cut.at_risk[0] >= plain.at_risk[0]).all()


def test_rpsftm_has_the_same_curves_and_tails_on_both_scales():
    fits = models.rpsftm(TRIAL, search=(-2, 2)), models.hazard_ratio(TRIAL, "rpsftm", bootstrap=0)
    assert len(fits[0].roots) == 1
    np.testing.assert_allclose(*(models.adjusted_survival(fit, 200, bootstrap=20) for fit in fits), rtol=1e-5)
    close(*(models.extrapolate(fit, "weibull", bootstrap=20).table(900).iloc[:, :4] for fit in fits), 1e-5)
    control = models.adjusted_survival(fits[0], 200, 20).loc[("survival", "control", 200)]
    close(control["estimate"], fits[0].survival(200)["control"])


def test_the_bootstrap_repeats_every_step_and_is_the_fits_own(monkeypatch):
    fit = models.hazard_ratio(TRIAL, "two-stage", TWO, bootstrap=8, seed=3)
    every = []
    for counts in counts_of(fit.record.setting.bootstrap_scheme, 8, 3, None)[np.isfinite(fit.replicates)]:
        again = trial_of(FRAME.loc[FRAME.index.repeat(counts)].drop(columns="id"), censor_time="censor_time")
        rows = models.hazard_ratio(again, "two-stage", TWO, bootstrap=0, offset=30).adjusted()
        every.append([own for _, own in rows.groupby("arm")])
    time = 0.99 * min(own["time"].max() for arms in every for own in arms)
    drawn = np.array([[peers_survival(own, [time]) for own in arms] for arms in every])
    other = models.adjusted_survival(fit, time, seed=0)
    monkeypatch.setattr("eqsolve.models.switching.methods.lifetime.counterfactual_follow_up.resampled", None)
    table = models.adjusted_survival(fit, time)
    close(table.loc["survival", "se"], np.std(drawn @ np.array([[0, 1, -1], [1, 0, 1]]), axis=0, ddof=1), 1e-6, 1e-12)
    assert not np.allclose(other.loc["survival", "se"], table.loc["survival", "se"])


def test_a_replicate_goes_on_past_its_end_at_its_late_hazard():
    """After time 2 the control arm has one death in three units of time at risk."""
    deaths = np.array([[1.0, 0], [0, 0], [1, 0], [0, 0], [0, 1]])
    at_risk = np.array([[4.0, 2], [3, 2], [2, 2], [1, 2], [0, 2]])
    replicate = ContinuedCurves(Tally(np.array([1.0, 2, 3, 4, 8]), deaths, at_risk))
    at = np.full((1, 2), 7.0)
    found = np.vstack([replicate.height(at), replicate.area(at)])
    close(found, [[0.375 / np.e, 1], [2.875 + 0.375 * 3 * (1 - 1 / np.e), 7]])


def test_the_sncstms_bootstrap_is_near_its_sandwich():
    fit = models.sncstm(trial_of(FRAME), ["refractory"])
    by_sandwich, by_bootstrap = (models.adjusted_survival(fit, 450, bootstrap).iloc[:6] for bootstrap in (None, 80))
    close(by_bootstrap["estimate"], by_sandwich["estimate"])
    close(by_bootstrap["se"], by_sandwich["se"], 0.25)


def test_there_is_no_figure_past_a_curves_end_and_a_note_says_why():
    fit = models.hazard_ratio(TRIAL, "rpsftm", TWO, bootstrap=0)
    end = fit.adjusted().query("arm == 'control'")["time"].max()
    early = models.adjusted_survival(fit, 100, bootstrap=0)
    assert early["estimate"].iloc[:6].notna().all()
    assert early["lower"].isna().all()
    assert noticed(fit, "no intervals")
    assert not [text for text in fit.warnings if "Nobody in the control arm" in text]
    late = models.adjusted_survival(fit, end + 1, bootstrap=0).loc["survival", "estimate"].droplevel("time")
    assert late.isna().tolist() == [False, True, True]
    assert noticed(fit, "control arm is followed .* Recensoring ends")


def test_few_at_risk_are_noted():
    fit = models.hazard_ratio(trial_of(small_frame(switch_by=400)), "censor-at-switch")
    usual = models.adjusted_survival(fit).index[0][2]
    assert usual == fit.follow_up.supported_until
    assert not [text for text in fit.warnings if "a tenth" in text]
    models.adjusted_survival(fit, usual + 15)
    assert noticed(fit, "fewer than a tenth")


def test_the_plot_has_bands_and_numbers_at_risk():
    fit = models.hazard_ratio(TRIAL, "censor-at-switch")
    ax = models.plots.adjusted_survival(fit)
    ends = np.fmin(FRAME["time"], FRAME["switch_time"])
    for label in ax.get_xticklabels():
        time, *counts = map(float, label.get_text().split())
        assert counts == [np.sum(ends[FRAME["arm"] == arm] >= time) for arm in ("experimental", "control")]
    assert len(ax.collections) == 2
    assert len(ax.lines) == 4
    close(ax.lines[1].get_ydata(), fit.survival(ax.lines[1].get_xdata())["control"])


def test_a_result_without_adjusted_follow_up_is_refused():
    with pytest.raises(eq.DataError, match="which every method but ying has, and not the result of ying"):
        models.adjusted_survival(models.ying(TRIAL))


@pytest.mark.parametrize("analysis", [models.additive, models.hazard_ratio])
def test_as_treated_counts_a_death_at_the_time_of_a_switch(analysis):
    at_risk = FRAME.query("arm == 'control'")
    days = np.intersect1d(at_risk["switch_time"], at_risk.query("event == 1 and switch_time.isna()")["time"])
    assert len(days)
    fit = analysis(TRIAL, "as-treated")
    times = np.union1d(days, FRAME["switch_time"].dropna())
    on_the_day, after = (models.adjusted_survival(fit, asked).loc["survival"] for asked in (times, times + 0.01))
    assert on_the_day.loc["control"].index.tolist() == times.tolist()
    close(on_the_day["estimate"], after["estimate"], 1e-12)
    assert fit.own_adjustment().supported_time in set(FRAME["time"])


def test_as_treated_by_hand():
    """Three are at risk on control treatment at the third death, since the fourth switches on that day."""
    columns = {"time": [10, 20, 30, 40, 50, 60] * 2, "event": [1, 1, 1, 1, 1, 0] * 2}
    frame = pd.DataFrame({"arm": np.repeat(["control", "drug"], 6), **columns})
    frame.loc[5, "switch_time"] = 30
    fit = models.hazard_ratio(models.Trial(frame, switch_time="switch_time"), "as-treated", horizon=30)
    close(fit.survival([30])["control"], [4 / 6 * 2 / 3])
    close(models.adjusted_survival(fit, 30).loc[("survival", "control", 30), "estimate"], 4 / 6 * 2 / 3)


@pytest.mark.parametrize(("truncate", "warns"), [(None, True), (0.2, False)])
def test_an_ipcw_curve_warns_of_its_own_weights(truncate, warns):
    trial = trial_of(small_frame(control_switching=0.9))
    fit = models.ipcw(trial, TWO, truncate=truncate)
    tails = models.extrapolate(fit, "exponential")
    models.adjusted_survival(fit, 900)
    for result in fit, tails:
        assert any("which have no numerator, reach" in text for text in result.warnings) == warns
