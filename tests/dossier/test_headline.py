import numpy as np
import pandas as pd
import pytest
from eqsolve.models.data.arms import ARMS
from eqsolve.models.dossier.dossier import Outputs, dossier_of
from eqsolve.models.dossier.headline import headline_of
from eqsolve.models.messages import collected
from eqsolve.models.report.words import answer_section
from eqsolve.models.report.words.command_user import CommandUser
from eqsolve.models.report.words.warning_ranks import ranked_warnings
from eqsolve.models.survival.partial_likelihood import log_hazard_ratio
from eqsolve.models.switching.api.tables import table_of
from eqsolve.models.switching.methods.sncstm.results.fit_statistics import at_milestone
from lifelines import KaplanMeierFitter
from lifelines.utils import restricted_mean_survival_time
from statsmodels.duration.hazard_regression import PHReg
from support import by_weight, close, early_frame, small_frame, trial_of

import eqsolve as eq
from eqsolve import models

pytestmark = pytest.mark.usefixtures("quiet")
COVARIATES = ["refractory", "age"]


def headline(frame, methods="sncstm", horizon=None, **options):
    table = models.compare(trial_of(frame, **options), COVARIATES, methods=methods, horizon=horizon)
    return headline_of(table_of(table))


def with_every_method(found):
    return dossier_of(found, None, Outputs(every_table=True)).in_full


def caveats(found):
    return [one.text for one in ranked_warnings(found, CommandUser()) if one.rank == "headline"]


@pytest.mark.slow
@pytest.mark.usefixtures("threads")
def test_it_uses_only_the_follow_up_that_the_data_support():
    frame = early_frame()
    found = with_every_method(headline(frame, None, time_unit="days"))
    time, control = found.time, frame[frame["arm"] == "control"]
    on_control = control[["time", "switch_time"]].min(axis=1)
    assert (on_control >= time).sum() >= 6 > (on_control > time).sum()
    assert found.table.horizon == 900
    # By hand, so that nothing after that time can reach the fit.
    later = ["switch_time", "progression_time"]
    cut = frame.assign(time=frame["time"].clip(upper=time), event=frame["event"] * (frame["time"] <= time))
    cut[later] = frame[later].where(frame[later] <= time)
    wanted = models.compare(trial_of(cut), COVARIATES).summary()[["beta", "lower", "upper", "survival_ratio"]]
    close(found.supported.summary()[wanted.columns], wanted)
    lead = answer_section.lead(found)
    reading = " ".join(answer_section.reading(found))
    assert f"survival to {time:g} days" in lead
    assert [len(sentence.split()) <= 25 for sentence in lead.split(". ")] == [True, True]
    assert reading.index(f"follow-up to {time:g} days") < reading.index("At 900 days, which is an extrapolation")
    assert "follow-up to 900 days" in reading


def test_a_supported_horizon_needs_no_second_fit():
    found = headline(early_frame(), horizon=240)
    assert found.supported is found.table
    assert not found.extrapolates
    assert "to time 240" in answer_section.lead(found)
    assert "extrapolation" not in answer_section.lead(found)


@pytest.mark.parametrize("seed", range(3))
def test_the_arms_as_randomised_are_those_of_lifelines(seed):
    frame = small_frame(seed)
    found = headline(frame, "treatment-policy", horizon=800)
    for k, arm in enumerate(ARMS):
        own = frame[frame["arm"] == arm]
        curve = KaplanMeierFitter().fit(own["time"], own["event"])
        survival = found.as_randomised.survival[k]
        close([survival.estimate, *survival[2:]], [curve.predict(800), *curve.confidence_interval_.loc[:800].iloc[-1]])
        close(found.as_randomised.restricted_mean[k].estimate, restricted_mean_survival_time(curve, 800), 1e-9)
    means = models.survival_summary(frame, "arm", horizon=800).loc[list(ARMS)]
    np.testing.assert_array_equal(found.as_randomised.medians, means["median"].where(means["median"] <= 800))
    close(found.as_randomised.restricted_mean.difference.se, np.hypot(*means["mean_se"]))


@pytest.mark.parametrize("seed", range(3))
def test_the_hazard_ratio_is_that_of_statsmodels(seed):
    frame = small_frame(seed).assign(treated=lambda frame: frame["arm"] == "experimental")
    found = headline(frame, "treatment-policy").hazard_ratio
    fit = PHReg(frame["time"], frame[["treated"]] * 1.0, frame["event"], ties="efron").fit()
    close([found.ratio, *found.ci, found.p], [*np.exp([*fit.params, *fit.conf_int()[0]]), *fit.pvalues])


def test_a_hazard_ratio_that_diverges_is_no_number():
    with pytest.raises(eq.NoRootError, match="0 or infinite"):
        log_hazard_ratio(np.arange(1.0, 5), np.ones(4, bool), np.arange(4) < 2, None)


@pytest.mark.parametrize("beta", [2e-3, -2e-3])
def test_the_figures_without_switching_are_the_fits_own(beta):
    fit = models.sncstm(trial_of(small_frame(beta=beta)), COVARIATES)
    found, curves, means = fit.own_milestone(700), fit.survival(700).iloc[0], fit.restricted_mean(700)
    close(found.restricted_mean, means.loc[[*ARMS, "difference"]].clip(upper=700), 1e-9)
    for k, arm in enumerate(ARMS):
        close(found.survival[k], curves[[arm, f"{arm}_se", f"{arm}_lower", f"{arm}_upper"]], 1e-9)
        median = found.medians[k]
        before, after = (0, 700) if np.isnan(median) else (median - 1e-3, median + 1e-3)
        at = fit.survival([before, after])[arm].tolist()
        assert at[0] > 0.5
        assert (at[1] > 0.5) == np.isnan(median)
    assert not np.isnan(found.medians).all()
    close(found.survival.difference.estimate, curves["experimental"] - curves["control"])


def test_the_error_of_the_difference_is_that_of_finite_differences():
    trial = trial_of(small_frame())

    def difference(weights):
        curves = models.sncstm(trial, weights=weights).survival(600, raw=True)
        return (curves["experimental"] - curves["control"]).iloc[0]

    fit = models.sncstm(trial)
    influence = at_milestone(fit._statistics, 600.0)[0].influence @ [-1, 1, 0, 0]
    close(influence[:2], [by_weight(difference, trial.n, unit) for unit in (0, 1)], 1e-4)
    close(fit.own_milestone(600).survival.difference.se, influence.std(ddof=1) * np.sqrt(trial.n))


@pytest.mark.parametrize(
    ("methods", "words"),
    [
        ("treatment-policy", "As randomised, switches included, survival to time 900 is"),
        (["per-protocol", "as-treated"], "Only naive analyses were run"),
        (["per-protocol", "ying"], "Had nobody switched, survival to time 360 would be"),
        ("rpsftm", "times as long on experimental treatment"),
    ],
)
def test_other_methods_lead_in_the_sncstms_absence(methods, words):
    found = headline(early_frame(), methods, censor_time="censor_time")
    assert words in answer_section.lead(found)
    assert found.corrected is None
    assert found.as_randomised


def test_data_that_support_no_time_give_no_headline():
    frame = small_frame()
    frame.loc[(frame["arm"] == "control") & (frame.index > 5), "switch_time"] = 1.0
    found = headline(frame)
    assert answer_section.lead(found).startswith("There is no estimate by the doubly robust SNCSTM to time 1,")
    assert any("no event up to time 1" in text for text in caveats(found))
    assert found.supported.horizon == 1


def test_an_arm_that_ends_early_limits_the_time():
    frame = small_frame(experimental_switching=0.0).drop(columns="progression_time")
    late = (frame["arm"] == "experimental") & (frame["time"] > 450)
    frame.loc[late, ["time", "event"]] = [450, 0]
    found = headline(frame, progression_time=None)
    assert found.time == 450
    assert "one arm is no longer followed" in caveats(found)[0]


def test_warnings_are_ranked_and_each_stands_once():
    frame = early_frame().assign(ITTFL=lambda frame: np.where(frame.index < 3, "N", "Y"), site=1)
    frame.loc[119, "site"] = 2
    ranked = ranked_warnings(with_every_method(headline(frame, None, subset={"site": 1})), CommandUser())

    def rank_of(words):
        (one,) = [one for one in ranked if words in one.text]
        return one.rank, one.methods

    assert rank_of("xtrapolation") == rank_of("'ITTFL' excludes") == ("headline", [])
    assert rank_of("no longer differ") == ("method", ["ying"])
    assert rank_of("The subset") == ("note", [])
    assert [one.rank for one in ranked] == sorted(one.rank for one in ranked)
    assert not any("=" in one.text.replace(" = ", "") for one in ranked)


def test_a_missing_switch_column_undermines_the_headline_and_is_suggested():
    (caveat,) = caveats(headline(small_frame(), "treatment-policy", switch_time=None))
    assert caveat.startswith("No --switch-time was given")
    assert caveat.endswith("the switch: 'switch_time'.")


def test_the_recursion_is_tested_over_the_range_that_is_drawn():
    whole = models.ying(trial_of(early_frame()))
    found, curve = whole.own_figures()["reliable"](0), whole.cumulative_effect()
    drawn = curve[curve.index < whole.contrast_lost_at]
    assert drawn.index[-1] < found.until == whole.contrast_lost_at < curve.index[-1]
    pd.testing.assert_series_equal(found.curve.table["B"].loc[drawn.index], drawn["B"])
    early = models.ying(trial_of(early_frame()), horizon=found.follow_up.horizon)
    close(early.no_effect_test().statistic, drawn["B"].abs().max())
    close(early.constancy_test().statistic, (drawn["B"] - found.beta * drawn.index).abs().max())
    assert found.p_values["no_effect_p"] == early.no_effect_test().p != whole.no_effect_test().p


def test_a_restricted_mean_is_never_shown_above_its_time():
    first = headline(early_frame())
    assert first.row.fit.restricted_mean().loc["experimental", "estimate"] > first.time
    found = with_every_method(first)
    means = found.by_the_paper.restricted_mean
    assert means.experimental.estimate == found.time
    assert any("shown as that time" in one for one in found.notes)
    assert found.corrected.restricted_mean.experimental.upper <= found.time
    close(means.difference.estimate, found.time - means.control.estimate)


def test_warnings_about_two_parameters_are_not_merged():
    table = models.compare(trial_of(small_frame()), methods="treatment-policy")
    with collected(table["treatment-policy"].warnings, show=False):
        for name in ("slope (0, 200]", "slope (200, 900]"):
            eq.warn(f"The set for {name} is unbounded.", subject=name)
    assert sum("unbounded" in one.text for one in ranked_warnings(headline_of(table_of(table)), CommandUser())) == 2
