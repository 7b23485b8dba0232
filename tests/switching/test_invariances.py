"""What must hold for every switching method. Each table runs all that it has, so a new method joins by itself."""

import functools

import numpy as np
import pandas as pd
import pytest
from eqsolve.models.switching.catalogue import on_scale
from eqsolve.models.switching.core.method import Scale
from support import TIMES, close, halved, life_table, progression_free_frame, prompt_frame, prompt_trial, with_sexes

from eqsolve import models

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("quiet")]
COVARIATES = ["age", "refractory"]
MONTH = 30.4375
HORIZON = 480
FRAME = prompt_frame()


def hazard_ratios(trial, day=1.0, **options):
    table = models.hazard_ratios(trial, COVARIATES, "site", bootstrap=0, **options)
    found = table.summary()
    assert list(found.index) == list(on_scale(Scale.HAZARD_RATIO))
    figures = found[["hr", "lower", "upper", "p", "control_events", "experimental_events"]]
    return figures.assign(control_median=found["control_median"].fillna(0) / day), found


def additive(trial, day=1.0, **options):
    found = models.compare(trial, COVARIATES, horizon=HORIZON * day, **options).summary()
    assert list(found.index) == list(on_scale(Scale.ADDITIVE))
    figures = (found[["beta", "se", "lower", "upper"]] * day * 1000).join(found[["psi", "psi_lower", "psi_upper", "p"]])
    return figures.fillna(0), found


@functools.cache
def as_simulated(scale):
    figures, found = scale(prompt_trial(FRAME))
    assert set(found["status"]) == {"ok"}, found["notes"][found["status"] != "ok"].to_dict()
    return figures


def assert_same(found, wanted, tolerance=1e-6):
    pd.testing.assert_frame_equal(found.astype(float), wanted.astype(float), rtol=tolerance, atol=1e-8)


def shuffled():
    return prompt_trial(FRAME.sample(frac=1, random_state=0)), 1.0


def in_months():
    return prompt_trial(FRAME.assign(**FRAME[TIMES] / MONTH)), 1 / MONTH


def as_dates():
    randomised = pd.Timestamp("2020-01-01") + pd.to_timedelta(FRAME["id"] * 2, "D")
    dates = {name: randomised + pd.to_timedelta(FRAME[name] - 1, "D") for name in TIMES}
    return prompt_trial(FRAME.assign(randomised=randomised, **dates), origin="randomised"), 1.0


def with_a_rescaled_covariate():
    return prompt_trial(FRAME.assign(age=2e4 - 365.25 * FRAME["age"])), 1.0


def test_the_trial_has_ties_and_prompt_switches_in_both_arms():
    waits = (FRAME["switch_time"] - FRAME["progression_time"]).groupby(FRAME["arm"])
    assert waits.count().min() > 20
    assert waits.median().max() < 15
    assert FRAME["time"][FRAME["event"] == 1].duplicated().sum() > 30


@pytest.mark.parametrize("change", [shuffled, in_months, as_dates, with_a_rescaled_covariate])
@pytest.mark.parametrize("scale", [hazard_ratios, additive])
def test_this_changes_nothing(scale, change):
    assert_same(scale(*change())[0], as_simulated(scale))


@pytest.mark.parametrize("scale", [hazard_ratios, additive])
def test_a_lower_level_narrows_every_interval_and_changes_nothing_else(scale):
    found = scale(prompt_trial(FRAME), level=0.8)[0]
    usual = as_simulated(scale)
    lower, upper = ([name for name in usual if name.endswith(end)] for end in ("lower", "upper"))
    assert_same(found.drop(columns=lower + upper), usual.drop(columns=lower + upper))
    assert ((found[lower] - usual[lower]).sum(axis=1) > 0).all()
    assert ((found[upper] - usual[upper]).sum(axis=1) < 0).all()


@pytest.mark.parametrize("change", [shuffled, in_months, as_dates])
def test_rpsftm_with_another_exposure_is_as_steady(change):
    options = {"exposure": "on-treatment", "discontinuation": "progression_time"}
    found, wanted = (models.rpsftm(trial, **options) for trial in (change()[0], prompt_trial(FRAME)))
    close([found.psi, *found.ci], [wanted.psi, *wanted.ci])


def corrected_curves(trial, day=1.0, **options):
    fit = models.sncstm(trial, COVARIATES, horizon=HORIZON * day, **options)
    table = models.adjusted_survival(fit, [150 * day, HORIZON * day]).reset_index("time", drop=True)
    return table.div(np.where(table.index.get_level_values("quantity") == "survival", 1, day), axis=0)


@pytest.mark.parametrize("change", [shuffled, in_months, as_dates, with_a_rescaled_covariate])
@pytest.mark.parametrize("gain", [1.0, "relative"])
def test_the_corrected_curves_are_as_steady(change, gain):
    assert_same(
        corrected_curves(*change(), switcher_gain=gain), corrected_curves(prompt_trial(FRAME), switcher_gain=gain)
    )


@pytest.mark.parametrize("change", [shuffled, in_months, as_dates, with_a_rescaled_covariate])
def test_an_exposure_is_as_steady(change):
    trial, day = change()
    found = corrected_curves(trial, day, exposure=models.CarryOver(45 * day))
    assert_same(found, corrected_curves(prompt_trial(FRAME), exposure=models.CarryOver(45)))


def summaries(trial, day=1.0):
    """Return the curves and tails of a weighting method, and of two that stretch lifetimes by their other options."""
    fits = [
        models.hazard_ratio(trial, method, COVARIATES, "site", bootstrap=0, **options)
        for method, options in [
            ("ipcw-reset", {}),
            ("two-stage", {"distribution": "log-normal"}),
            ("rpsftm", {"test": "cox", "search": (-1.0, 0.1), "recensor": False}),
        ]
    ]
    tables = [models.adjusted_survival(fit, 150 * day, bootstrap=0) for fit in fits]
    tables += [
        models.extrapolate(fit, ["exponential", "weibull"], bootstrap=0).table(3650 * day).loc["weibull"]
        for fit in fits
    ]
    table = pd.concat(tables).reset_index("time", drop=True)[["estimate", "se", "lower", "upper"]]
    return table.div(np.where(table.index.get_level_values("quantity") == "survival", 1, day), axis=0)


@functools.cache
def summaries_as_simulated():
    return summaries(prompt_trial(FRAME))


@pytest.mark.parametrize("change", [shuffled, in_months, with_a_rescaled_covariate])
def test_the_adjusted_curves_and_their_extrapolation_are_as_steady(change):
    assert_same(summaries(*change()), summaries_as_simulated(), 1e-5)


def further_effects(frame, day=1.0):
    """Return two exposures' effects and their curves, and a smoothed B(t). The instrument looks ahead, to be strong."""
    frame = frame.assign(early=1.0 * (frame["progression_time"] < 200 * day))
    options = {"trial": prompt_trial(frame), "covariates": COVARIATES, "horizon": HORIZON * day}
    two = models.sncstm(**options, exposure="by-progression", instruments=["early"])
    smooth = models.sncstm(**options, effect=models.Spline())
    curves = models.adjusted_survival(two, 150 * day).loc["survival"]
    effect = smooth.cumulative_effect([150 * day, 450 * day])
    figures = [two.beta * day * 1000, two.se * day * 1000, two.strength, two.equality_test().p, smooth.effective_df]
    return np.concatenate([np.ravel(one) for one in [*figures, curves, effect]])


def test_several_exposures_and_a_smooth_effect_are_as_steady():
    wanted = further_effects(FRAME)
    close(further_effects(FRAME.sample(frac=1, random_state=0)), wanted, 1e-5)
    close(further_effects(FRAME.assign(**FRAME[TIMES] / MONTH), 1 / MONTH), wanted, 1e-5)
    close(further_effects(FRAME.assign(age=2e4 - 365.25 * FRAME["age"])), wanted, 1e-5)


def lifetime_means(frame, day=1.0, **options):
    """Return the lifetime model with every step, after a method with a sandwich and one without, on shared shapes."""
    unit = "days" if day == 1 else "months"
    overall, free = (prompt_trial(one, time_unit=unit, **options) for one in (frame, progression_free_frame(frame)))
    second = models.extrapolate(models.additive(free), "weibull", shared_shape=True)
    steps = {"life_table": life_table(), "discount": 0.035, "cure": 2500 * day}
    if not options:  # An effect wanes in one arm alone.
        steps["waning"] = (900 * day, 1800 * day)
    tables = []
    for method in "ipcw-reset", "rpsftm":
        fit = models.hazard_ratio(overall, method, COVARIATES, "site", bootstrap=0)
        tails = models.extrapolate(fit, "weibull", bootstrap=0, shared_shape=True)
        tables.append(models.lifetime_model(tails, "weibull", second, **steps).table(10957 * day))
    return pd.concat(tables).drop(columns="beyond_data").fillna(0) / day


def test_the_lifetime_model_is_as_steady():
    frame = with_sexes(FRAME)
    wanted = lifetime_means(frame)
    assert_same(lifetime_means(frame.sample(frac=1, random_state=0)), wanted, 1e-5)
    assert_same(lifetime_means(frame.assign(**frame[TIMES] / MONTH), 1 / MONTH), wanted, 1e-5)
    one, swapped = (lifetime_means(frame, control=arm)["estimate"] for arm in ("control", "experimental"))
    close(swapped.xs("difference", level=1), -one.xs("difference", level=1), 1e-5)


def own_figures(trial, day=1.0):
    """Return the figures of a user's own method. Its draws follow the order of the rows, and so do its intervals."""
    fit = models.hazard_ratio(trial, halved, COVARIATES, "site", bootstrap=5, horizon=HORIZON * day)
    survival = models.adjusted_survival(fit, 150 * day).loc["survival", ["estimate", "lower", "upper"]]
    return np.vstack([[fit.hr, *fit.ci], survival])


def test_a_users_own_method_is_as_steady():
    wanted = own_figures(prompt_trial(FRAME))
    for change in in_months, as_dates, with_a_rescaled_covariate:
        close(own_figures(*change()), wanted)
    close(own_figures(*shuffled())[:, 0], wanted[:, 0])
    close(1 / own_figures(prompt_trial(FRAME, control="experimental"))[0, 0], wanted[0, 0])


def test_swapping_the_arms_inverts_a_hazard_ratio():
    found = hazard_ratios(prompt_trial(FRAME, control="experimental"))[0]
    wanted = as_simulated(hazard_ratios)
    close(1 / found[["hr", "upper", "lower"]], wanted[["hr", "lower", "upper"]])
    close(found[["p", "control_events"]], wanted[["p", "experimental_events"]])


def test_strata_that_are_copies_of_one_trial_give_its_result():
    one = FRAME[FRAME["site"] == "north"]
    two = pd.concat([one, one.assign(site="south", id=one["id"] + 1000)], ignore_index=True)
    single, double = (
        models.hazard_ratios(prompt_trial(frame), COVARIATES, "site", bootstrap=0) for frame in (one, two)
    )
    for method in on_scale(Scale.HAZARD_RATIO):
        # The knots of these splines are interpolated between the switch times, and move when each comes twice.
        tolerance = 0.02 if method in ("two-stage-g", "ipcw-logistic", "msm") else 1e-6
        close([double[method].hr, double[method].se * np.sqrt(2)], [single[method].hr, single[method].se], tolerance)


@pytest.mark.parametrize(("scale", "estimate"), [(hazard_ratios, "hr"), (additive, "beta")])
def test_without_switches_there_is_nothing_to_adjust(scale, estimate):
    found = scale(prompt_trial(FRAME.assign(switch_time=np.nan)))[1]
    others = found[~found["notes"].str.contains("nothing to adjust")]
    assert len(others) >= 4
    close(others[estimate], found.loc["treatment-policy", estimate], 1e-9)


UNBLINDED = models.simulate_illness_death(240, unblinding=330, switching=0.6).frame.assign(site=FRAME["site"])
SWITCHING_BOTH_WAYS = pd.concat([UNBLINDED.query("arm == 'control'"), FRAME.query("arm == 'experimental'")])


def after_an_unblinding(frame, day=1.0):
    frame = frame[FRAME.columns.intersection(UNBLINDED.columns)].assign(id=range(len(frame)))
    return pd.concat([scale(prompt_trial(frame), day)[0] for scale in (hazard_ratios, additive)]).fillna(0)


@functools.cache
def unblinded_as_simulated():
    return after_an_unblinding(SWITCHING_BOTH_WAYS)


def test_the_unblinded_trial_has_early_switches_and_every_method_a_result():
    control = UNBLINDED.dropna(subset="switch_time")
    assert 0.25 < np.mean(~(control["progression_time"] <= control["switch_time"])) < 0.75
    # The time since progression tells exactly who switches in the other arm, which that method rightly refuses.
    assert (unblinded_as_simulated()["p"].drop("ipcw-time-since-progression") > 0).all()


def test_crossover_at_an_unblinding_is_as_steady():
    assert_same(after_an_unblinding(SWITCHING_BOTH_WAYS.sample(frac=1, random_state=0)), unblinded_as_simulated())
    in_months = SWITCHING_BOTH_WAYS.assign(**{name: SWITCHING_BOTH_WAYS[name].to_numpy() / MONTH for name in TIMES})
    assert_same(after_an_unblinding(in_months, 1 / MONTH), unblinded_as_simulated())
