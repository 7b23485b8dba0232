"""A user's own adjustment gives what a standard method or lifelines does on the same rows."""

import numpy as np
import pandas as pd
import pytest
from lifelines import CoxPHFitter, CoxTimeVaryingFitter, KaplanMeierFitter
from support import close, halved, own, progression_free_frame, prompt_frame, prompt_trial, rows_of

from eqsolve import models

pytestmark = pytest.mark.usefixtures("quiet")
FRAME = prompt_frame()
TRIAL = prompt_trial(FRAME)
MODEL = (["age", "refractory"], "site")
ROWS = ["id", "start", "time", "event", "weight"]


@own
def censored(trial):
    switch = trial.switches[:, 0]
    return rows_of(trial, time=np.minimum(trial.time, switch), event=trial.event & np.isinf(switch))


@own
def stayers(trial):
    return rows_of(trial)[np.isinf(trial.switches[:, 0])]


@own
def split(trial):
    """Late entry for some, a new weight from the switch on, and the rows in no order."""
    entry = np.where(trial.frame["age"] > 68, trial.time / 4, 0)
    middle = np.clip(trial.switches[:, 0], entry, trial.time)
    weight = trial.frame["age"].to_numpy() / 60
    before = rows_of(trial, start=entry, time=middle, event=trial.event & (middle == trial.time), weight=weight)
    after = rows_of(trial, start=middle, weight=weight / 3)[middle < trial.time]
    return pd.concat([before, after]).sample(frac=1, random_state=0)


def assert_same(found, wanted, rtol=1e-6):
    pd.testing.assert_frame_equal(found, wanted, rtol=rtol, atol=1e-9)


@pytest.mark.parametrize("options", [{}, {"ties": "breslow", "horizon": 480}])
@pytest.mark.parametrize(("mine", "standard"), [(censored, "censor-at-switch"), (stayers, "per-protocol")])
def test_a_simple_method_restated_has_its_ratio_and_its_bootstraps_curves(mine, standard, options):
    table = models.hazard_ratios(TRIAL, *MODEL, methods=[mine, standard], bootstrap=8, seed=3, **options)
    found, wanted = table[mine.name], table[standard]
    assert list(table.summary().index) == [standard, mine.name]
    assert (found.events, found.interval) == (wanted.events, "bootstrap")
    close(found.hr, wanted.hr)
    assert_same(found.adjusted(), wanted.adjusted())
    assert_same(models.adjusted_survival(found, [150, 450]), models.adjusted_survival(wanted, [150, 450], 8))


@pytest.mark.slow
@pytest.mark.parametrize(("strata", "horizon"), [("site", None), ("pair", None), ("site", 600)])
def test_two_stage_estimation_restated_has_its_replicates_curves_and_tails(strata, horizon):
    trial = prompt_trial(FRAME.assign(pair=FRAME.index % 120))
    options = {"offset": 3.0, "early_switches": "as-progression"}

    @own
    def restated(trial):
        return models.hazard_ratio(trial, "two-stage", ["age"], strata, bootstrap=0, **options).adjusted()[ROWS]

    found = models.hazard_ratio(trial, restated, ["age"], strata, bootstrap=6, seed=2, horizon=horizon)
    wanted = models.hazard_ratio(trial, "two-stage", ["age"], strata, bootstrap=6, seed=2, horizon=horizon, **options)
    close([found.hr, *found.ci, found.p, *found.replicates], [wanted.hr, *wanted.ci, wanted.p, *wanted.replicates])
    assert not any("too narrow" in text and "Cox's" in text for text in found.warnings)
    assert_same(models.adjusted_survival(found, 200), models.adjusted_survival(wanted, 200))
    assert_same(*(models.extrapolate(fit, "weibull").table(3650) for fit in (found, wanted)), rtol=1e-5)


@pytest.mark.slow
def test_weighting_restated_from_the_long_table_has_its_replicates():
    random = np.random.default_rng(0)
    visits = pd.concat([FRAME[["id"]].assign(start=0.0), FRAME[["id"]].assign(start=100.0)[FRAME["time"] > 100]])
    trial = prompt_trial(FRAME, long=visits.assign(score=random.normal(size=len(visits))))
    options = {"confounders": ["score"], "stabilised": False, "predictors": "progression"}

    @own
    def restated(trial):
        return models.hazard_ratio(trial, "ipcw-cox", **options).adjusted()[ROWS]

    found = models.hazard_ratio(trial, restated, bootstrap=4)
    wanted = models.hazard_ratio(trial, "ipcw-cox", bootstrap=4, **options)
    close([found.hr, *found.replicates], [wanted.hr, *wanted.replicates])
    close(found.own_assessment().proportionality_p, wanted.own_assessment().proportionality_p)
    assert_same(models.adjusted_survival(found, 200), models.adjusted_survival(wanted, 200))


@pytest.mark.filterwarnings("ignore:It looks like your weights")
def test_weights_and_starts_are_those_of_lifelines():
    fit = models.hazard_ratio(TRIAL, split, *MODEL, bootstrap=0)
    rows = split(TRIAL).query("start < time").merge(FRAME[["id", "arm", "age", "refractory", "site"]])
    cox = CoxTimeVaryingFitter().fit(
        rows.assign(arm=rows["arm"] == "experimental"), "event", "start", "time", "weight", "id", strata="site"
    )
    close(fit.hr, cox.hazard_ratios_["arm"])
    for arm, part in rows.groupby("arm"):
        # A patient who enters at a time of death is not at risk of it. The times are whole days.
        curve = KaplanMeierFitter().fit(part["time"], part["event"], entry=part["start"] + 0.01, weights=part["weight"])
        close(fit.survival([150, 450])[arm], curve.predict([150, 450]))


def test_each_replicate_is_lifelines_fit_to_the_trial_that_the_function_saw():
    seen = []

    @own
    def noting(trial):
        seen.append(trial.frame.assign(**halved(trial)))
        return halved(trial)

    fit = models.hazard_ratio(TRIAL, noting, *MODEL, bootstrap=4)
    model = {"strata": "site", "formula": "arm + age + refractory"}
    exactly = {"precision": 1e-12, "r_precision": 1e-16}
    cox = [CoxPHFitter().fit(one, "time", "event", fit_options=exactly, **model) for one in seen[-4:]]
    wanted = [one.params_["arm[T.experimental]"] for one in cox]
    close(fit.replicates, wanted)
    close(fit.se, np.std(wanted, ddof=1))


@pytest.mark.slow
def test_the_lifetime_model_repeats_the_function_on_another_analysiss_draws():
    def means(method):
        overall = models.hazard_ratio(TRIAL, method, bootstrap=0)
        free = models.hazard_ratio(prompt_trial(progression_free_frame(FRAME)[::-1]), method, bootstrap=0)
        tails = [models.extrapolate(fit, "weibull", bootstrap=20, seed=k) for k, fit in enumerate([overall, free])]
        return models.lifetime_model(tails[0], "weibull", tails[1]).table(3650)

    found = means(censored)
    assert found["lower"].notna().all()
    assert_same(found, means("censor-at-switch"))


def test_a_subgroup_is_a_trial_of_its_own():
    table = models.subgroups(TRIAL, halved, "site", ["age"], bootstrap=5)
    for site, part in FRAME.groupby("site"):
        fit = models.hazard_ratio(prompt_trial(part), halved, ["age"], bootstrap=5)
        close(table.loc[("site", site), ["hr", "lower", "upper"]], [fit.hr, *fit.ci])
    assert table["interaction_p"].between(0, 1).all()


def test_a_death_at_time_0_counts_with_or_without_starts():
    early = FRAME.index.isin([0, 130])
    frame = FRAME.assign(time=FRAME["time"].mask(early, 0), event=FRAME["event"].mask(early, 1))
    trial = models.Trial(frame)
    wanted = models.hazard_ratio(trial, "treatment-policy", *MODEL)
    for function in rows_of, lambda trial: wanted.adjusted()[ROWS].clip(lower=0):
        found = models.hazard_ratio(trial, own(function, "same"), *MODEL, bootstrap=0)
        close(found.hr, wanted.hr)
        assert_same(found.survival([0, 300]), wanted.survival([0, 300]))


@pytest.mark.slow
def test_further_replicates_compile_nothing(builds):
    models.hazard_ratio(TRIAL, split, *MODEL, bootstrap=0)
    models.hazard_ratio(TRIAL, "treatment-policy", *MODEL).own_adjustment(30).counts()
    before = len(builds.traced)
    models.hazard_ratio(TRIAL, split, *MODEL, bootstrap=30)
    assert len(builds.traced) == before
