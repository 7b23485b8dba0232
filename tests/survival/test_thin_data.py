"""Strata that absorb a covariate, levels with little in them, and the ends of follow-up."""

import contextlib
import re

import lifelines
import numpy as np
import pandas as pd
import pytest
from eqsolve.models.data.covariates.design import varying_within
from eqsolve.models.files.table import Table
from eqsolve.models.survival.thin_levels import warn_of_thin_levels
from support import close, days_frame

import eqsolve as eq
from eqsolve import models

DAYS = days_frame().assign(Z=lambda frame: 1 * (frame["arm"] == "control"))
CENSORED = (DAYS["event"] == 0) & (DAYS["id"] < 60)
ONE_DEATH = DAYS.index == DAYS["event"].idxmax()
# The control arm is followed to day 400 only.
CUT = DAYS["time"].where(DAYS["Z"] == 0, DAYS["time"].clip(upper=400))
SHORT = DAYS.assign(time=CUT, event=DAYS["event"] * (DAYS["time"] == CUT))
ARMS = pd.DataFrame({"arm": ["control", "experimental"], "Z": [1, 0], "age": 60, "male": 1, "lines": 1})
MODELS = {
    "cox": models.cox,
    "aalen": models.aalen,
    "aft": models.aft,
    "pooled": lambda *given, **more: models.pooled_logistic(*given, period=180, **more),
}


@contextlib.contextmanager
def said():
    with eq.collect_warnings(caught := []):
        yield caught


def distrusted(caught):
    return [str(one) for one in caught if isinstance(one, eq.InferenceWarning)]


@pytest.mark.parametrize("seed", range(5))
def test_varying_within_agrees_with_the_rank_after_dummies(seed):
    random = np.random.default_rng(seed)
    stratum, (a, b) = random.choice([3, 7, 20, 21], 60), random.normal(size=(2, 60))
    fixed = random.normal(size=22)[stratum]
    x = np.column_stack([fixed, a, 3 * a - fixed, b, a + b + 1, 0 * a, (stratum == 7) * a])[:, random.permutation(7)]
    dummies = stratum[:, None] == np.unique(stratum)
    ranks = [np.linalg.matrix_rank(np.hstack([dummies, x[:, :k]])) for k in range(8)]
    assert varying_within(x * 10.0 ** random.integers(-8, 8, 7), stratum).tolist() == (np.diff(ranks) > 0).tolist()


def test_varying_within_sees_through_rounding_and_offsets():
    stratum, x = np.arange(60) % 3, np.random.default_rng(0).normal(size=60)
    columns = np.column_stack([(0.1 * stratum + x) - x, 1e9 + x, x])
    assert varying_within(columns, stratum).tolist() == [False, True, False]
    assert varying_within(columns[:, 1:2], np.arange(60)).tolist() == [False]
    assert varying_within(np.column_stack([stratum, np.ones(60)]), None).tolist() == [True, False]


def test_what_is_constant_within_strata_drops_out():
    frame = DAYS.assign(shifted=DAYS["age"] + 5 * DAYS["refractory"])
    with pytest.warns(models.DataWarning, match="refractory, shifted: constant within strata"):
        fit = models.cox(frame, ["arm", "refractory", "age", "shifted"], strata="refractory")
    close([fit.coef, fit.se], [[-0.46191133999, -0.00675282523], [0.152926026019, 0.008900855936]])  # R's coxph
    plain = models.cox(frame, ["arm", "age"], strata="refractory")
    close(fit.survival(frame.head(4), [300]), plain.survival(frame.head(4), [300]))
    assert [one.severity for one in fit.warnings] == ["note"]
    assert not plain.warnings
    with pytest.raises(eq.SingularJacobianError, match="refractory: constant within strata"):
        models.cox(frame, ["refractory"], strata="refractory")


def test_variation_in_a_stratum_without_events_is_none():
    frame = DAYS.assign(site=CENSORED, dose=DAYS["male"] * CENSORED)
    with pytest.warns(models.DataWarning, match="dose: constant within strata"):
        fit = models.cox(frame, ["arm", "age", "dose"], strata="site")
    close(fit.coef, models.cox(DAYS.assign(site=CENSORED), ["arm", "age"], strata="site").coef)


@pytest.mark.parametrize("model", MODELS)
def test_thin_levels_are_warned_of(model):
    for level, words in [(CENSORED, "no events"), (ONE_DEATH, f"only one patient, in row {ONE_DEATH.argmax()}")]:
        for coded in (level, ~level):  # the second makes it the reference
            with said():
                fit = MODELS[model](DAYS.assign(rare=1 * coded), ["Z", "age", "rare"])
            (warning,) = [one for one in fit.warnings if one.kind is eq.InferenceWarning]
            assert words in warning
            assert warning.subject.removeprefix("Intercept, ") == "rare"
    assert not MODELS[model](DAYS, ["Z", "age", "male"]).warnings


@pytest.mark.parametrize("reference", [False, True])
def test_an_aft_model_takes_the_limit(reference, quiet):
    fit = models.aft(DAYS.assign(rare=1 * (CENSORED ^ reference)), ["age", "rare"])
    peer = lifelines.WeibullAFTFitter().fit(DAYS.loc[~CENSORED, ["age", "time", "event"]], "time", "event")
    close(fit.coef[["age", "log scale"]], [peer.params_["lambda_", "age"], -peer.params_["rho_", "Intercept"]], 1e-3)
    assert fit.coef["rare"] == (-np.inf if reference else np.inf)
    assert np.isnan(fit.se["rare"])


@pytest.mark.parametrize("seed", range(20))
def test_a_patient_is_alone_if_the_rank_falls_without_them(seed):
    random = np.random.default_rng(seed)
    patient, stratum = random.integers(12, size=30), random.integers(3, size=30)
    x = np.column_stack([random.normal(size=30), random.random((30, 2)) < 0.06, (patient == 0) + stratum])
    whole = np.hstack([x, stratum[:, None] == np.arange(3)])

    def rank(kept):
        return np.linalg.matrix_rank(whole[kept]) - len(set(stratum[kept]))

    alone = np.array([rank(patient != one) < rank(patient >= 0) for one in patient])
    table = Table.of(pd.DataFrame(x))
    with said() as caught:
        warn_of_thin_levels(table, x, list("abcd"), np.ones(30, bool), {}, patient, "patient", stratum)
    assert len(caught) == alone.any()
    assert all(f"in {table.where(alone)}," in str(one) for one in caught)


@pytest.mark.parametrize("function", [models.kaplan_meier, models.survival_summary, models.log_rank])
def test_thin_groups_are_warned_of(function):
    group = np.select([ONE_DEATH, CENSORED & (DAYS["id"] < 6)], ["alone", "immune"], "rest")
    options = {"times": [300]} if function is models.kaplan_meier else {}
    with said() as caught:
        function(DAYS.assign(group=group), by="group", **options)
    alone, immune = distrusted(caught)
    assert "'alone'" in alone
    assert "only one patient" in alone
    assert "'immune'" in immune
    assert "no events" in immune
    with said() as caught:
        function(DAYS, by="arm", **options)
    assert not caught


# Whether each arm of SHORT is past its follow-up at each of these times.
AROUND_THE_ENDS = [400, 401, 901]
UNKNOWN = [[False, False], [True, False], [True, True]]


def test_a_cox_prediction_ends_with_its_own_stratum(quiet):
    found = models.cox(SHORT, ["age", "male"], strata="arm").survival(ARMS, AROUND_THE_ENDS)
    assert found.isna().to_numpy().tolist() == UNKNOWN


def test_an_additive_prediction_ends_with_its_own_group(quiet):
    found = models.aalen(SHORT, varying=["arm"]).survival(ARMS, AROUND_THE_ENDS)
    assert found.isna().to_numpy().tolist() == UNKNOWN
    treated = SHORT[SHORT["Z"] == 0]
    peer = lifelines.NelsonAalenFitter(nelson_aalen_smoothing=False).fit(treated["time"], treated["event"])
    close(found.loc[401, 1], np.exp(-peer.predict(401)))


def test_a_cumulative_coefficient_ends_with_the_groups_that_it_compares(quiet):
    curves = models.aalen(SHORT, varying=["Z"]).cumulative(AROUND_THE_ENDS)
    assert np.transpose([curves[name]["cumulative"].isna() for name in ("Z", "Intercept")]).tolist() == UNKNOWN


@pytest.mark.parametrize("model", MODELS)
def test_rows_without_weight_do_not_lengthen_follow_up(model, quiet):
    fit = MODELS[model](DAYS, ["Z", "age", "male"], weights=1.0 * (DAYS["time"] <= 700))
    last = DAYS["time"][DAYS["time"] <= 700].max()
    assert fit.survival(ARMS, [last, last + 1])[0].isna().tolist() == [False, True]


def test_curves_and_means_end_with_the_rows_that_count():
    weights = 1.0 * (DAYS["time"] <= 700)
    frame = DAYS.assign(event=DAYS["event"] * (DAYS["time"] < 600))
    last = DAYS["time"][weights > 0].max()
    curve = models.kaplan_meier(frame, weights=weights, times=[last, last + 1])
    assert curve["survival"].isna().tolist() == [False, True]
    assert models.survival_summary(frame, weights=weights)["horizon"].item() == last


def test_an_aft_model_extrapolates_only_if_asked():
    fit = models.aft(DAYS, ["male", "age"])
    assert fit.survival(ARMS, [2000]).isna().all().all()
    intercept, male, age, log_scale = fit.coef
    wanted = np.exp(-((2000 / np.exp(intercept + male + 60 * age)) ** np.exp(-log_scale)))
    close(fit.survival(ARMS, [2000], extrapolate=True)[0], [wanted])


def test_a_medians_interval_is_where_the_band_crosses():
    random = np.random.default_rng(0)
    start = np.r_[np.zeros(6), random.uniform(5, 30, 572)]
    frame = pd.DataFrame({"start": start, "time": start + random.exponential(20, 578), "event": 1})
    frame.loc[0, "time"] = 2.0
    band = models.kaplan_meier(frame, start="start")
    wanted = [band.index[band[side] <= 0.5][0] for side in ("lower", "upper")]
    close(models.survival_summary(frame, start="start")[["median_lower", "median_upper"]], [wanted])


def test_a_band_stays_open_where_nobody_is_left():
    six = pd.DataFrame({"time": np.arange(1.0, 7), "event": 1})
    close(models.kaplan_meier(six)["upper"].iloc[-1], 1 - 0.025 ** (1 / 6))
    close(models.aalen_johansen(six)["1"]["lower"].iloc[-1], 0.025 ** (1 / 6))
    # One is left of a curve at 5/6, so the effective size is 6/5.
    censored = six.assign(event=[1, 0, 0, 0, 0, 1])
    close(models.kaplan_meier(censored)["upper"].iloc[-1], 1 - 0.025 ** (5 / 6))
    assert np.isnan(models.survival_summary(censored)["median_upper"].item())


def test_a_failure_gives_no_advice_on_a_start_or_a_solver():
    with pytest.raises(eq.EqsolveError, match="drop or group") as raised:
        models.aft(DAYS.assign(time=5.0, event=1), ["male", "age"])
    assert not re.search(r"start|solver|eq\.|max_steps|the equation", str(raised.value)), raised.value
