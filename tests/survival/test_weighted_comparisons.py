"""The log-rank test with weights, and differences of restricted means."""

import numpy as np
import pandas as pd
import pytest
from support import close, small_frame

import eqsolve as eq
from eqsolve import models

pytestmark = pytest.mark.usefixtures("quiet")
FRAME = small_frame().assign(w=np.random.default_rng(0).gamma(2.0, size=120))


def in_two_rows(frame):
    first = frame.assign(start=0.0, time=frame["time"] / 2, event=0)
    return pd.concat([first, frame.assign(start=frame["time"] / 2)], ignore_index=True)


def score_residuals(frame):
    """Of the arm in Cox's model at 0, with Breslow's ties, times the weights."""
    time, event, w = frame[["time", "event", "w"]].to_numpy().T
    x, deaths = 1.0 * (frame["arm"] == "experimental").to_numpy(), np.unique(time[event == 1])
    at_risk, dies = time[:, None] >= deaths, event[:, None] * (time[:, None] == deaths)
    centred = x[:, None] - (w * x) @ at_risk / (w @ at_risk)
    return w * (centred * (dies - at_risk * (w @ dies) / (w @ at_risk))).sum(axis=1)


def test_with_weights_it_is_the_robust_score_test():
    residuals = np.concatenate([score_residuals(rows) for _, rows in FRAME.groupby("male")])
    wanted = residuals.sum() / np.sqrt(len(FRAME) * residuals.var(ddof=1))
    close(models.log_rank(FRAME, "arm", strata="male", weights="w").z, wanted)
    split = models.log_rank(in_two_rows(FRAME), "arm", strata="male", weights="w", start="start", id="id")
    close(split.z, wanted)


def test_equal_weights_change_nothing():
    close(models.log_rank(FRAME, "arm", weights=np.full(120, 2.5)).z, models.log_rank(FRAME, "arm").z)


def test_weighted_rows_without_their_patients_get_a_warning():
    with pytest.warns(eq.InferenceWarning, match="each row for a patient of its own"):
        models.log_rank(in_two_rows(FRAME), "arm", strata="male", weights="w", start="start")
    with pytest.warns(models.DataWarning, match="at risk from 0"):
        models.survival_summary(in_two_rows(FRAME), "arm", weights="w")
    with eq.collect_warnings(caught := []):
        models.log_rank(in_two_rows(FRAME), "arm", strata="male", weights="w", start="start", id="id")
    assert not caught


def test_independent_groups_differ_by_their_means():
    found = models.survival_summary(FRAME, "arm", weights="w")
    first, second = found.iloc[0], found.iloc[1]
    close(second["mean_difference"], second["restricted_mean"] - first["restricted_mean"])
    close(second["difference_se"], np.hypot(*found["mean_se"]))
    assert np.isnan(first["mean_difference"])
    assert "mean_difference" not in models.survival_summary(FRAME)
    assert (second["difference_p"] < 0.05) == (second["difference_lower"] > 0)
