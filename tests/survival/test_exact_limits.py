"""Where a curve has no variance, its intervals still have a width, or a warning says that they have none."""

import numpy as np
import pandas as pd
import pytest
from statsmodels.stats.proportion import proportion_confint
from support import close, small_frame, trial_of

import eqsolve as eq
from eqsolve import models

pytestmark = pytest.mark.usefixtures("quiet")
FOUR = pd.DataFrame({"start": 0.0, "time": [200.0, 300, 400, 500], "event": [1, 0, 1, 0]})
GONE = pd.concat([FOUR, pd.DataFrame({"start": [0.0] * 96, "time": 1.0, "event": 0})], ignore_index=True)
LATE = pd.concat([FOUR, pd.DataFrame({"start": [310.0] * 96, "time": 600.0, "event": 0})], ignore_index=True)
OF_FOUR = proportion_confint(4, 4, method="beta")[0]


def with_warnings(function, *arguments, **options):
    with eq.collect_warnings(caught := []):
        return function(*arguments, **options), " ".join(map(str, caught))


def both_arms(frame):
    return pd.concat([frame.assign(arm=arm) for arm in ("control", "new")], ignore_index=True)


@pytest.mark.parametrize("frame", [FOUR, GONE, LATE])
def test_before_the_first_event_only_those_at_risk_count(frame):
    close(models.kaplan_meier(frame, start="start", times=[150])["lower"], OF_FOUR)
    close(models.aalen_johansen(frame, start="start", times=[150])["1"]["upper"], 1 - OF_FOUR)


def test_a_patient_who_died_of_another_cause_still_counts_against_this_one():
    frame = pd.DataFrame({"time": np.arange(1.0, 21), "event": [2] * 19 + [1]})
    close(models.aalen_johansen(frame, times=[17.5])["1"]["upper"], proportion_confint(0, 20, method="beta")[1])


def test_every_adjusted_figure_before_the_first_event_has_its_exact_limits():
    fit = models.hazard_ratio(models.Trial(both_arms(GONE).drop(columns="start")), "treatment-policy")
    table = models.adjusted_survival(fit, [0, 150])[["lower", "upper"]]
    reach = 1 - OF_FOUR
    close(table.loc["survival"].xs(150.0, level="time"), [[OF_FOUR, 1], [OF_FOUR, 1], [-reach, reach]])
    close(table.loc["restricted_mean"].xs(150.0, level="time") / 150, [[OF_FOUR, 1], [OF_FOUR, 1], [-reach, reach]])
    close(table.xs(0.0, level="time").diff(axis=1)["upper"], 0)


def test_a_mean_before_the_first_event_has_exact_limits_and_its_difference_no_p_value():
    early, usual = (models.survival_summary(both_arms(GONE), "arm", horizon=end).loc["new"] for end in (150, 450))
    close(early[["mean_lower", "mean_upper", "difference_upper"]] / 150, [OF_FOUR, 1, 1 - OF_FOUR])
    assert np.isnan(early["difference_p"])
    close(usual["difference_p"], 1)
    close(usual["mean_upper"] - usual["restricted_mean"], usual["restricted_mean"] - usual["mean_lower"])


def test_an_interval_without_exact_limits_or_width_is_told():
    frame = small_frame()
    recursion, fit = models.ying(trial_of(frame)), models.sncstm(trial_of(frame), ["refractory", "age"])
    curves = [recursion.cumulative_effect, models.aalen(frame, varying=["refractory"]).cumulative, fit.restricted_mean]
    for curve in curves:
        assert "no width at time 10" in with_warnings(curve, [10])[1]
        assert "no width" not in with_warnings(curve, [300])[1]


def test_a_median_that_ties_leave_without_a_width_is_told():
    tied = both_arms(pd.DataFrame({"time": np.repeat([1.0, 2, 3], [10, 80, 10]), "event": 1}))
    fit = models.hazard_ratio(models.Trial(tied), "treatment-policy")
    assert "median of 'new' has an interval of no width" in with_warnings(models.survival_summary, tied, "arm")[1]
    assert "median of the control arm has an interval of no width" in with_warnings(models.adjusted_survival, fit)[1]
    assert "no width" not in with_warnings(models.survival_summary, small_frame(), "arm")[1]


def late_entrants():
    """Return 100 patients who enter late; and the same with two more, who die before any of those has entered."""
    random = np.random.default_rng(0)
    entry = random.uniform(10, 20, 100)
    most = pd.DataFrame({"start": entry, "time": np.minimum(entry + random.exponential(40, 100), 50)})
    most["event"] = 1 * (most["time"] < 50)
    frame = pd.concat([most, pd.DataFrame({"start": [1.0, 2.0], "time": [3.0, 4.0], "event": 1})], ignore_index=True)
    return most, frame


def test_a_curve_that_ends_before_most_have_entered_says_so():
    most, frame = late_entrants()
    for function in (models.kaplan_meier, models.aalen_johansen, models.survival_summary):
        said = with_warnings(function, frame, start="start")[1]
        assert "falls to 0 at time 4, on a risk set of 1, before 100 of its 102 patients" in said
        assert "falls to 0" not in with_warnings(function, most, start="start")[1]


def test_a_curve_that_ends_before_most_have_entered_claims_no_difference():
    most, frame = late_entrants()
    groups = pd.concat([most.assign(group="a"), frame.assign(group="b")], ignore_index=True)
    summary = models.survival_summary(groups, "group", start="start")
    assert summary.loc["b", "difference_lower"] < 0 < summary.loc["b", "difference_upper"]
    assert summary.loc["b", "mean_upper"] > summary.loc["a", "restricted_mean"]


def test_a_large_step_before_most_have_entered_is_told():
    most, frame = late_entrants()
    halved = frame.assign(event=frame["event"].mask(frame["time"] == 4, 0))
    assert "large step at time 3, on a risk set of 2" in with_warnings(models.kaplan_meier, halved, start="start")[1]
    assert "large step" not in with_warnings(models.kaplan_meier, most, start="start")[1]
