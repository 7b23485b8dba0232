"""Cox's and Aalen's models and the curves, against R and lifelines."""

import json

import lifelines
import numpy as np
import pandas as pd
import pytest
from support import OWN, by_weight, close, days_frame, expected, path_of

import eqsolve as eq
from eqsolve import models

TIMEREG = json.loads((OWN / "timereg.json").read_text())
DAYS = days_frame().assign(Z=lambda frame: 1 * (frame["arm"] == "control"))
UNTIED = pd.read_csv(OWN / "crossover.csv").assign(Z=lambda frame: 1 * (frame["arm"] == "control"))
LATE = UNTIED.assign(start=UNTIED["time"] * np.random.default_rng(0).uniform(-1, 0.7, 578).clip(0))
X = ["Z", "refractory", "age"]


def split(frame, at=300.0):
    """The same follow-up in two rows a patient."""
    early = frame.assign(start=0.0, time=frame["time"].clip(upper=at), event=frame["event"] * (frame["time"] <= at))
    return pd.concat([early, frame[frame["time"] > at].assign(start=at)], ignore_index=True)


@pytest.mark.parametrize("ties", ["efron", "breslow"])
@pytest.mark.parametrize("name", ["crossover_days.csv", "shiva_long.csv"])
def test_cox_matches_r(name, ties):
    wanted = expected(name)["cox_robust"][ties]
    frame = DAYS if "days" in name else pd.read_csv(path_of(name))
    rows = {} if "days" in name else {"start": "tstart", "time": "tstop", "id": "id"}
    fit = models.cox(frame, list(wanted["coef"]), ties=ties, **rows)
    close(fit.coef, list(wanted["coef"].values()))
    close(fit.se, list(wanted["se"].values()))


def test_cox_with_late_entry_and_weights_matches_lifelines():
    frame = LATE.assign(w=np.random.default_rng(1).integers(1, 4, 578))[[*X, "start", "time", "event", "w"]]
    peer = lifelines.CoxPHFitter().fit(
        frame,
        "time",
        "event",
        entry_col="start",
        weights_col="w",
        fit_options={"precision": 1e-12, "r_precision": 1e-15},
    )
    close(models.cox(frame, X, start="start", weights="w").coef, peer.params_)


def test_cox_predicts_as_lifelines_does():
    peer = lifelines.CoxPHFitter().fit(
        UNTIED[[*X, "time", "event"]], "time", "event", fit_options={"precision": 1e-12, "r_precision": 1e-15}
    )
    found = models.cox(UNTIED, X).survival(UNTIED.head(3))
    close(found, peer.predict_survival_function(UNTIED.head(3), found.index))


@pytest.mark.parametrize("fit", [models.cox, models.aalen])
def test_row_order_and_splitting_change_nothing(fit):
    wanted = fit(DAYS, X).summary()
    close(fit(DAYS.sample(frac=1, random_state=1), X).summary(), wanted, 1e-8)
    close(fit(split(DAYS).sample(frac=1, random_state=2), X, start="start", id="id").summary(), wanted, 1e-7)
    close(fit(DAYS, X).estimates.influence[1], by_weight(lambda w: fit(DAYS, X, weights=w).coef, 578, 1))


def test_a_diverging_coefficient_leaves_the_rest_valid():
    immune = (DAYS["event"] == 0) & (DAYS["id"] < 60)
    with pytest.warns(eq.LimitWarning, match="immune"), pytest.warns(eq.InferenceWarning, match="no events"):
        fit = models.cox(DAYS.assign(immune=immune), [*X, "immune"])
    assert fit.diverging == ["immune"]
    assert fit.coef["immune"] == -np.inf
    assert np.isnan(fit.se["immune"])
    close(fit.summary().loc[X], models.cox(DAYS[~immune], X).summary(), 1e-5)


def test_constant_aalen_matches_timereg():
    fit = models.aalen(UNTIED, X)
    close([fit.coef, fit.se], [TIMEREG["constant"]["coef"], TIMEREG["constant"]["coef_se"]])


@pytest.mark.parametrize(("case", "constant", "varying"), [("varying", [], X), ("both", X[1:], X[:1])])
def test_time_varying_aalen_matches_timereg(case, constant, varying):
    wanted, fit = TIMEREG[case], models.aalen(UNTIED, constant, varying)
    curves = fit.cumulative(wanted["time"]).values()
    close(np.transpose([curve["cumulative"] for curve in curves]), wanted["cumulative"])
    close(np.transpose([curve["se"] for curve in curves]), wanted["se"])
    close([fit.coef, fit.se], [wanted.get("coef", []), wanted.get("coef_se", [])])


def test_aalen_with_late_entry_is_least_squares():
    x, total = np.column_stack([np.ones(578), LATE[X]]), np.zeros(4)
    for t in LATE.query("event == 1 and time <= 500")["time"]:
        rows = (LATE["start"] < t) & (t <= LATE["time"])
        total += np.linalg.lstsq(x[rows], 1.0 * (LATE["time"][rows] == t), rcond=None)[0]
    fit = models.aalen(LATE, varying=X, start="start")
    close([curve["cumulative"].iloc[0] for curve in fit.cumulative(500).values()], total)


def test_aalen_predicts_each_groups_nelson_aalen_survival():
    found = models.aalen(UNTIED, varying=["arm"]).survival(pd.DataFrame({"arm": ["control"]}), [200, 800])
    control = UNTIED[UNTIED["Z"] == 1]
    peer = lifelines.NelsonAalenFitter(nelson_aalen_smoothing=False).fit(control["time"], control["event"])
    close(found[0], np.exp(-peer.cumulative_hazard_at_times([200, 800])))


def test_kaplan_meier_matches_lifelines():
    peer = lifelines.KaplanMeierFitter().fit(DAYS["time"], DAYS["event"])
    curve = models.kaplan_meier(DAYS)
    close(curve["survival"], peer.survival_function_at_times(curve.index), 1e-10)
    close(curve[["lower", "upper"]], peer.confidence_interval_.loc[curve.index], 1e-9)
    assert (curve["band_lower"] < curve["lower"]).all()
    assert (curve["upper"] < curve["band_upper"]).all()
    close(models.kaplan_meier(split(DAYS), start="start", id="id"), curve, 1e-6)


def test_kaplan_meier_with_late_entry_matches_lifelines():
    late = models.kaplan_meier(LATE, start="start", times=[100, 500, 5000])["survival"]
    close(
        late.iloc[:2],
        lifelines.KaplanMeierFitter().fit(LATE["time"], LATE["event"], entry=LATE["start"]).predict([100, 500]),
    )
    assert np.isnan(late.iloc[2])


def test_kaplan_meier_reaches_zero():
    close(models.kaplan_meier(pd.DataFrame({"time": [0, 1, 2, 2], "event": 1}))["survival"], [0.75, 0.5, 0.0])


def test_aalen_johansen_matches_lifelines():
    frame = UNTIED.assign(cause=UNTIED["event"] * (1 + UNTIED["male"]))
    for cause, curve in models.aalen_johansen(frame, cause="cause").items():
        peer = lifelines.AalenJohansenFitter().fit(frame["time"], frame["cause"], int(cause))
        close(curve["incidence"], peer.cumulative_density_.loc[curve.index].iloc[:, 0], 1e-9, 1e-15)
        close(curve["se"] ** 2, peer.variance_.loc[curve.index], 1e-6, 1e-15)


@pytest.mark.parametrize("fit", [models.cox, models.aalen])
def test_bad_rows_are_refused(fit):
    rows = split(DAYS)
    with pytest.raises(eq.DataError, match="patient 3 overlap"):
        fit(
            rows.assign(start=rows["start"].mask((rows["id"] == 3) & (rows["start"] > 0), 250)),
            X,
            start="start",
            id="id",
        )
    with pytest.raises(eq.DataError, match="event would be lost"):
        fit(rows.assign(start=rows["start"].mask(rows["id"] == 2, 13)), X, start="start", id="id")
    with pytest.raises(eq.EqsolveError, match="period"):
        fit(rows.assign(period=rows["start"] / 7), [*X, "period"], start="start", id="id")


def test_a_band_does_not_collapse_before_the_first_event():
    row = models.kaplan_meier(DAYS, times=[0, 0.5])
    close(row["lower"], [1, 0.025 ** (1 / 578)])
