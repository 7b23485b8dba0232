"""One method within each level of a column, and the test of interaction."""

import functools

import numpy as np
import pandas as pd
import pytest
from eqsolve.models.sentences import Keyword
from eqsolve.models.switching.core.by_subgroup import check_subgroups
from lifelines import CoxPHFitter
from scipy import stats
from statsmodels.stats.meta_analysis import combine_effects
from support import close, prompt_frame, prompt_trial, small_frame, trial_of

import eqsolve as eq
from eqsolve import models

pytestmark = pytest.mark.usefixtures("quiet")
FIGURES = ["hr", "lower", "upper", "p"]


@functools.cache
def regions():
    """Three regions, each a trial with strata, ties and switches in both arms."""
    parts = [prompt_frame(seed).assign(region=name) for seed, name in [(4, "east"), (6, "mid"), (8, "west")]]
    frame = pd.concat(parts, ignore_index=True)
    return frame.assign(id=frame.index)


def two_regions():
    return regions().query("region != 'mid'")


def cochran_p(estimates, errors):
    return combine_effects(np.array(estimates), np.array(errors) ** 2).test_homogeneity().pvalue


def test_the_treatment_policy_and_its_test_are_those_of_lifelines_and_statsmodels():
    table = models.subgroups(prompt_trial(regions()), "treatment-policy", "region", ["age"], "site")
    cox = []
    for name, part in regions().groupby("region"):
        data = part[["time", "event", "age", "site"]].assign(treated=part["arm"] == "experimental")
        fit = CoxPHFitter().fit(data, "time", "event", strata=["site"], fit_options={"precision": 1e-12})
        cox.append(fit.summary.loc["treated"])
        row = table.loc[("region", name)]
        close(row[FIGURES], cox[-1][["exp(coef)", "exp(coef) lower 95%", "exp(coef) upper 95%", "p"]], 1e-4)
        assert (row["patients"], row["events"], row["status"]) == (len(part), part["event"].sum(), "ok")
    close(table["interaction_p"], cochran_p([one["coef"] for one in cox], [one["se(coef)"] for one in cox]), 1e-4)
    assert list(table["notes"]) == ["", "", ""]
    assert not table["checks_failed"].any()


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("rpsftm", {"recensor": False, "level": 0.9}),
        pytest.param("two-stage", {"bootstrap": 20, "seed": 3}, marks=pytest.mark.slow),
        pytest.param("ipcw-cox", {"horizon": 600}, marks=pytest.mark.slow),
    ],
)
def test_a_level_is_the_method_on_a_trial_of_that_subset(method, options):
    frame = two_regions()
    table = models.subgroups(prompt_trial(frame), method, ["region"], ["age", "region"], ["region", "site"], **options)
    fits = []
    for name in ("east", "west"):
        fits.append(models.hazard_ratio(prompt_trial(frame, subset={"region": name}), method, "age", "site", **options))
        close(table.loc[("region", name), FIGURES], [fits[-1].hr, *fits[-1].ci, fits[-1].p], 1e-9)
        assert "region" not in table.loc[("region", name), "notes"]
    close(table["interaction_p"], cochran_p([np.log(fit.hr) for fit in fits], [fit.se for fit in fits]))


@pytest.mark.parametrize("method", ["ying", pytest.param("sncstm", marks=pytest.mark.slow)])
def test_survival_ratios_are_at_one_time(method):
    parts = [small_frame(2).assign(group=1), small_frame(3).assign(group=2)]
    parts[1].loc[parts[1]["time"] > 750, ["time", "event"]] = [750, 0]
    parts[1][["switch_time", "progression_time"]] = parts[1][["switch_time", "progression_time"]].where(
        lambda t: t < 750
    )
    frame = pd.concat(parts, ignore_index=True).drop(columns="id", errors="ignore")
    table = models.subgroups(trial_of(frame), method, "group", ["refractory", "group"]).loc["group"]
    horizon = frame["time"].max()
    fits = [getattr(models, method)(trial_of(part), ["refractory"], horizon=horizon) for part in parts]
    assert list(table.index) == ["1", "2"]
    assert "hr" not in table
    close(table["horizon"], horizon)
    close(table["survival_ratio"], [np.exp(fit.beta * horizon) for fit in fits])
    close(table[["lower", "upper"]], [fit.survival_ratio().ci for fit in fits])
    z = (fits[0].beta - fits[1].beta) / np.hypot(fits[0].se, fits[1].se)
    close(table["interaction_p"], 2 * stats.norm.sf(abs(z)))
    assert "Extrapolation" in table.loc["2", "notes"]


@pytest.mark.parametrize("covariates", [["age", "country", "code"], "age + country + code + C(region)"])
def test_what_is_constant_in_a_level_drops_out_silently(covariates):
    frame = two_regions()
    country = pd.Categorical(frame["region"] + frame["site"])
    frame = frame.assign(country=country, code=(frame["region"] == "east") * 1.0)
    table = models.subgroups(prompt_trial(frame), "treatment-policy", "region", covariates)
    alone = models.hazard_ratio(prompt_trial(frame, subset={"region": "west"}), "treatment-policy", ["age", "site"])
    close(table.loc[("region", "west"), "hr"], alone.hr)
    assert list(table["notes"]) == ["", ""]


def test_a_level_with_few_deaths_gives_no_number_and_stays_out_of_the_test():
    frame = regions().query("region != 'mid' or id % 40 == 0")
    table = models.subgroups(prompt_trial(frame), "treatment-policy", "region", "age", "site").loc["region"]
    without = models.subgroups(prompt_trial(two_regions()), "treatment-policy", "region", "age", "site")
    assert list(table["status"]) == ["ok", "skipped", "ok"]
    assert table.loc["mid", FIGURES].isna().all()
    assert "too small to adjust. Its control arm has" in table.loc["mid", "notes"]
    assert "compares only 2 of the 3 levels" in table.loc["east", "notes"]
    close(table["interaction_p"], without["interaction_p"].iloc[0])


@pytest.mark.parametrize("method", [pytest.param("two-stage", marks=pytest.mark.slow), "ipcw-baseline"])
def test_a_level_with_few_switchers_gives_no_number(method):
    frame = two_regions()
    is_kept = frame["switch_time"].notna().groupby([frame["region"], frame["arm"]]).cumsum() <= 4
    trial = prompt_trial(frame.assign(switch_time=frame["switch_time"].where(is_kept)))
    table = models.subgroups(trial, method, "region", bootstrap=0)
    assert list(table["status"]) == ["skipped", "skipped"]
    assert table[["lower", "p", "interaction_p"]].isna().all(axis=None)
    assert all("4 patients switched" in text and "no test of interaction" in text for text in table["notes"])


def test_a_level_without_a_root_fails_alone():
    table = models.subgroups(prompt_trial(two_regions()), "rpsftm", "region", "age", "site", search=(1.5, 2))
    assert list(table["status"]) == ["failed", "failed"]
    assert table[[*FIGURES, "interaction_p"]].isna().all(axis=None)
    assert Keyword("search") in table["notes"].iloc[0].keywords


def test_an_interval_in_doubt_is_not_tested():
    frame = two_regions()
    # Each patient has a twin in the other arm, so that the log-rank statistic is near 0.
    twins = frame.query("region == 'west' and arm == 'control'")
    others = twins.assign(arm="experimental", id=-twins["id"], switch_time=np.nan)
    trial = prompt_trial(pd.concat([frame.query("region == 'east'"), twins, others], ignore_index=True))
    table = models.subgroups(trial, "rpsftm", "region", "age", "site", bootstrap=0).loc["region"]
    assert table["interaction_p"].isna().all()
    assert table.loc["west", "checks_failed"]
    assert "not to be trusted" in table.loc["west", "notes"]


def test_patients_without_a_value_are_counted():
    frame = regions().assign(region=lambda frame: frame["region"].where(frame["region"] != "mid"))
    table = models.subgroups(prompt_trial(frame), "treatment-policy", ["region"], "age", "site")
    assert list(table["patients"]) == [240, 240]
    assert all("No level has the 240 of 720 patients whose 'region' is missing." in text for text in table["notes"])


def test_levels_that_share_clusters_are_not_tested():
    frame = pd.concat([small_frame(2).assign(group=1), small_frame(3).assign(group=2)], ignore_index=True)
    frame = frame.assign(id=frame.index, across=frame.index % 60, within=frame.index // 2)
    shared, apart = (models.subgroups(trial_of(frame), "ying", "group", cluster=name) for name in ("across", "within"))
    assert shared["interaction_p"].isna().all()
    assert "share clusters" in shared["notes"].iloc[0]
    assert apart["interaction_p"].notna().all()
    with pytest.raises(eq.DataError, match="give cluster= as the name of a column"):
        models.subgroups(trial_of(frame), "ying", "group", cluster=frame["within"].to_numpy())


@pytest.mark.parametrize(
    ("columns", "words"),
    [
        (["age"], "different values.*Make a column that groups them"),
        (["clinic"], "30 different values"),
        (["arm"], "the arm or an outcome"),
        (["region", "event"], "the arm or an outcome"),
        (["given"], "tells each patient's arm"),
        (["died"], "tells each patient's event"),
        (["study"], "has the one value 'A'"),
        (["blank"], "is empty"),
        (["regoin"], "Did you mean 'region'"),
        ([], "need the names of baseline columns"),
        (None, "need the names of baseline columns"),
    ],
)
def test_a_column_that_makes_no_subgroups_is_refused(columns, words):
    frame = regions()
    frame = frame.assign(given=frame["arm"], died=frame["event"], study="A", blank=np.nan)
    trial = prompt_trial(frame.assign(clinic=[f"clinic {k % 30}" for k in frame.index]))
    check_subgroups(trial, ["region", "site"])
    with pytest.raises(eq.DataError, match=words):
        check_subgroups(trial, columns)
    with pytest.raises(eq.DataError, match=words):
        models.subgroups(trial, "rpsftm", columns)


def test_an_unknown_method_or_option_is_refused():
    with pytest.raises(eq.DataError, match="'rpsft' is not a known method"):
        models.subgroups(prompt_trial(regions()), "rpsft", "region")
    with pytest.raises(eq.DataError, match="rpsftm has no option truncate"):
        models.subgroups(prompt_trial(regions()), "rpsftm", "region", truncate=0.01)
