"""The hazard ratios' variances, bootstrap, data sets and refusals. They reuse the references' trial and its shapes."""

import pickle

import numpy as np
import pytest
from eqsolve.models.switching.methods.weighting.ratios.ratio_equation import weighted_replicate
from lifelines import CoxTimeVaryingFitter
from matplotlib.figure import Figure
from support import COLUMNS, COVARIATES, by_weight, close, days_frame, noticed

import eqsolve as eq
from eqsolve import models

pytestmark = pytest.mark.usefixtures("quiet")
FRAME = days_frame().assign(cut_off=900)
ADJUSTMENTS = ["rpsftm", "ipe", "two-stage", "two-stage-g", "ipcw-cox", "ipcw-logistic", "msm", "ipcw-reset"]
EXPORTED = ["as-treated", "per-protocol", "rpsftm", "two-stage-g", "ipcw-cox", "msm"]


def trial_of(frame=FRAME, **options):
    return models.Trial(frame, **COLUMNS | {"censor_time": "cut_off"} | options)


TRIAL = trial_of()


def with_treated(data):
    """Add a column that is 1 for the adjusted rows on experimental treatment."""
    return data.assign(treated=(data.get("treatment", data["arm"]) == "experimental").astype(float))


def drawn(plot, subject, **options):
    return plot(subject, Figure().subplots(), **options)


@pytest.fixture(scope="module")
def table():
    return models.hazard_ratios(TRIAL, COVARIATES, bootstrap=0)


@pytest.mark.slow
def test_the_table_survives_pickling_with_every_methods_row(table):
    summary = pickle.loads(pickle.dumps(table)).summary()
    assert len(summary) == 12
    assert set(summary["status"]) == {"ok"}
    close(summary.loc["two-stage", ["hr", "hr_without_recensoring"]], [0.377972, 0.395545], 1e-5)
    assert list(summary["interval"][4:]) == ["test-based"] * 2 + ["too narrow"] * 2 + ["robust"] * 4


@pytest.mark.slow
def test_a_root_at_a_jump_is_noted(table):
    assert noticed(table["rpsftm"], "ψ lies at a jump.*0.596 and not 0.588")


@pytest.mark.slow
def test_deaths_lost_to_recensoring_are_counted(table):
    assert noticed(table["two-stage"], "removes 76 of the control arm's 109 deaths")
    assert table["two-stage"].checks["control_deaths_lost"] == 76


@pytest.mark.slow
def test_rpsftms_untreated_times_are_alike_in_both_arms(table):
    assert abs(table["rpsftm"].checks["counterfactual_hr"] - 1) < 0.05


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("method", EXPORTED)
def test_the_adjusted_data_set_gives_the_result_in_another_program(method, table):
    fit = table[method]
    data = with_treated(fit.adjusted())
    columns = ["treated", *COVARIATES, "start", "time", "event", "weight"]
    if method == "msm":
        columns.append("switched")
    other = CoxTimeVaryingFitter().fit(data[columns], "event", "start", "time", "weight")
    close(other.hazard_ratios_["treated"], fit.hr, 1e-4)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("method", EXPORTED)
def test_the_adjusted_data_set_gives_the_control_arms_curve(method, table):
    exported = table[method]
    if method in ("ipcw-cox", "msm"):  # Their curves' weights have no numerator.
        exported = models.hazard_ratio(TRIAL, method, COVARIATES, stabilised=False)
    data = with_treated(exported.adjusted())
    control = data[(data["treated"] == 0) & (data.get("switched", 0) == 0)]
    survival = 1.0
    for time, dead in control.query("event == 1 and time <= 150").groupby("time"):
        at_risk = control[(control["start"] < time) & (time <= control["time"])]
        survival *= 1 - dead["weight"].sum() / at_risk["weight"].sum()
    close(table[method].survival([150])["control"], survival)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["ipcw-cox", "msm", "ipcw-reset"])
def test_the_weighted_variance_against_finite_differences(method, table):
    fit = table[method]
    switcher = FRAME["switch_time"].idxmin()
    stayer = FRAME.query("arm == 'control' and switch_time.isna()").index[3]
    for unit in (switcher, stayer):
        slope = by_weight(
            lambda w: eq.evaluate(weighted_replicate, fit.record.weighting.data, weights=w, pad=True), 578, unit
        )
        close(fit.estimates.influence[unit, 0], slope, 1e-5, 1e-10)
    held = models.hazard_ratio(TRIAL, method, COVARIATES, variance="plug-in")
    assert held.hr == fit.hr
    assert abs(held.se / fit.se - 1) > 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("method", [name for name in ADJUSTMENTS if name != "ipcw-logistic"])
def test_a_replicate_is_the_whole_analysis_of_the_patients_drawn(method):
    fit = models.hazard_ratio(TRIAL, method, COVARIATES, bootstrap=2, seed=5)
    counts = eq.resample(lambda data, w: w, TRIAL.time, 1, strata=~TRIAL.in_control, seed=5)[0].astype(int)
    sample = FRAME.loc[FRAME.index.repeat(counts)].drop(columns="id").reset_index(drop=True)
    assert counts[TRIAL.in_control].sum() == 304
    assert (fit.interval, fit.failed) == ("bootstrap", 0)
    again = models.hazard_ratio(trial_of(sample), method, COVARIATES, bootstrap=0)
    # A replicate finds ψ to about 1e-3, and may take another of several close roots.
    close(fit.replicates[0], np.log(again.hr), 0, 0.01 if method in ("rpsftm", "ipe", "two-stage-g") else 1e-7)
    close(np.log(fit.ci[1] / fit.hr), 12.7062047 * np.std(fit.replicates, ddof=1))


def test_a_method_that_cannot_run_says_why():
    bare = models.Trial(FRAME, switch_time="switch_time")
    table = models.hazard_ratios(bare, COVARIATES, methods=["rpsftm", "two-stage", "msm"])
    assert list(table.summary()["status"]) == ["ok", "skipped", "skipped"]
    assert table["rpsftm"].recensored is False
    assert noticed(table["rpsftm"], "no column of cut-offs")
    with pytest.raises(eq.DataError, match=r"skipped.*time of progression"):
        table["msm"]


def test_a_trial_without_switches_has_nothing_to_adjust():
    nobody = trial_of(FRAME.assign(switch_time=np.nan))
    assert "Nobody switched" in models.hazard_ratios(nobody, methods="ipcw-cox").summary()["notes"].iloc[0]


def test_a_search_without_a_root_names_its_range():
    with pytest.raises(eq.NoRootError, match=r"No root was found for ψ between -0\.1 and 2"):
        models.hazard_ratio(TRIAL, "rpsftm", COVARIATES, search=(-0.1, 2))


def test_another_methods_option_is_refused():
    with pytest.raises(eq.DataError, match="rpsftm has no option truncate"):
        models.hazard_ratio(TRIAL, "rpsftm", truncate=0.1)


def test_few_switchers_are_named():
    switches_of_the_dead = FRAME["switch_time"].where(FRAME["event"] == 1)
    few = FRAME.assign(switch_time=FRAME["switch_time"].where(switches_of_the_dead.rank(method="first") <= 3))
    found = models.hazard_ratios(trial_of(few), COVARIATES, methods="two-stage", bootstrap=0).summary()
    assert "3 patients switched and 301 did not" in found["notes"].iloc[0]


def test_extreme_weights_are_named():
    fit = models.hazard_ratio(TRIAL, "msm", COVARIATES, stabilised=False)
    assert noticed(fit, "weights are extreme").kind is models.PositivityWarning


def test_treatment_that_ends_at_the_switch_or_never_is_the_default():
    frame = FRAME.assign(stopped=np.nan)
    options = {"exposure": "on-treatment", "discontinuation": "stopped"}
    wanted = models.hazard_ratio(TRIAL, "rpsftm", COVARIATES)
    assert models.hazard_ratio(trial_of(frame), "rpsftm", COVARIATES, **options).hr == wanted.hr
    shorter = models.hazard_ratio(trial_of(frame.assign(stopped=600.0)), "rpsftm", COVARIATES, **options)
    experimental = shorter.adjusted().query("arm == 'experimental' and observed_time == 900")
    close(experimental["time"], 900.0)  # stretched past the cut-off, and recensored there
    assert shorter.psi != wanted.psi


def test_the_forest_plot_labels_every_adjustment(table):
    labels = [
        label.get_text().replace("\n", " ") for label in drawn(models.plots.hazard_ratios, table).get_yticklabels()
    ]
    titles = [table.record.rows[name].about.title for name in ADJUSTMENTS]
    assert [label.removesuffix(" ×") for label in labels][4:] == titles
    assert "Two-stage estimation ×" in labels


def test_the_plotted_curve_is_the_fits(table):
    times, survival = drawn(models.plots.adjusted_survival, table["two-stage"], bootstrap=0).lines[1].get_data()
    close(survival, table["two-stage"].survival(times)["control"])


def test_each_check_can_be_plotted(table):
    assert drawn(models.plots.check, table["two-stage"], name="recensoring").lines[0].get_ydata()[-1] == 76
    for method, name in [("rpsftm", None), ("ipe", "counterfactual"), ("two-stage", None), ("ipcw-cox", None)]:
        assert drawn(models.plots.check, table[method], name=name).lines


def test_the_simulators_hazard_ratio_is_the_one_asked_for():
    frame = models.simulate_lifetimes(400_000, 0.6, switching=0).frame
    days = frame.groupby(["arm", "refractory"]).apply(
        lambda one: one["event"].sum() / (one["time"] * np.exp(0.02 * one["age"])).sum(), include_groups=False
    )
    close(days["experimental"] / days["control"], 0.6, 0.02)


def test_switches_whose_progression_the_logistic_model_cannot_see_are_counted():
    prompt = FRAME.assign(progression_time=FRAME["switch_time"].fillna(FRAME["progression_time"]))
    switchers = FRAME["switch_time"].notna().sum()
    noticed(models.hazard_ratio(trial_of(prompt), "msm", COVARIATES), f"{switchers} of {switchers} switches follow")
