"""The lifetime model's uncertainty is joint in both endpoints, whatever the order of their rows."""

import pickle

import numpy as np
import pandas as pd
import pytest
from support import close, noticed, progression_free_frame, prompt_frame, prompt_trial

import eqsolve as eq
from eqsolve import models

pytestmark = pytest.mark.usefixtures("quiet")
FRAME = prompt_frame()
FREE = progression_free_frame(FRAME)
END = 3650


def as_randomised(frame, name="exponential", **options):
    return models.extrapolate(models.additive(prompt_trial(frame)), name, **options)


def shuffled(frame):
    return frame.sample(frac=1, random_state=1)


def test_the_draws_have_the_covariance_of_the_patients_influence():
    model = models.lifetime_model(as_randomised(FRAME), "exponential", as_randomised(shuffled(FREE)))
    influence = []
    for frame in FRAME, FREE:
        for arm in "control", "experimental":
            event, time = (frame[name] * (frame["arm"] == arm) for name in ("event", "time"))
            influence.append(event / event.sum() - time / time.sum())
    wanted = np.array(influence) @ np.transpose(influence)
    assert wanted[0, 2] > 0.3 * np.sqrt(wanted[0, 0] * wanted[2, 2])
    # The seed's normal numbers give back the matrix that coloured them.
    normal = np.random.default_rng(0).standard_normal((1000, 4))
    errors = np.log(model.parameter_draws()) - model.parameters()["estimate"].to_numpy()
    root = np.linalg.lstsq(normal, errors)[0]
    close(root.T @ root, wanted, 1e-6, 1e-12)


def test_an_interval_is_the_percentiles_of_the_draws_and_a_draw_follows_from_its_parameters():
    model = models.lifetime_model(as_randomised(FRAME), "exponential", as_randomised(FREE), seed=3)
    drawn = model.draws(END)
    close(model.table(END, level=0.8)[["lower", "upper"]].T, drawn.quantile([0.1, 0.9]), 1e-12)
    rate = model.parameter_draws()["alive", "control", "rate"]
    close(drawn["alive", "control"], -np.expm1(-rate * END) / rate, 1e-9)
    again, other = (
        models.lifetime_model(as_randomised(FRAME), "exponential", as_randomised(FREE), seed=k) for k in (3, 4)
    )
    assert again.draws(END).equals(drawn) and not other.draws(END).equals(drawn)
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(model)).table(END), model.table(END))


@pytest.mark.parametrize(
    ("first", "second"),
    [({"bootstrap": 20}, {}), ({}, {"bootstrap": 20}), ({"bootstrap": 20}, {"bootstrap": 30, "seed": 5}), ({}, {})],
)
def test_one_endpoint_twice_leaves_no_doubt_of_the_time_progressed(first, second):
    """Replicates of different patients would give it a wide interval."""
    overall = as_randomised(FRAME, **first)
    model = models.lifetime_model(overall, "exponential", as_randomised(shuffled(FRAME), **second))
    errors = model.table(END)["se"]
    assert model.interval == ("bootstrap" if first or second else "sandwich")
    assert errors["alive"].min() > 20
    assert errors["progressed"].max() < 1e-3


@pytest.mark.parametrize("method", ["rpsftm", "ipcw-reset"])
def test_the_adjustment_counts_and_the_second_endpoints_order_does_not(method):
    fit = models.hazard_ratio(prompt_trial(FRAME), method, ["age"], "site")
    overall = models.extrapolate(fit, "weibull", bootstrap=40 if method == "rpsftm" else None)
    one, other = (
        models.lifetime_model(overall, "weibull", as_randomised(frame, "weibull")).table(END).fillna(0)
        for frame in (FREE, shuffled(FREE))
    )
    close(one, other, 1e-6)
    alone = overall.table(END).loc[("weibull", "restricted_mean")]
    close(one.loc["alive", "estimate"], alone["estimate"], 1e-5)
    close(one.loc["alive", "se"], alone["se"], 0.15)


def test_clusters_are_matched_and_must_be_the_same():
    def clustered(frame, **options):
        trial = prompt_trial(frame.assign(centre=frame["id"] % 30))
        return models.extrapolate(models.sncstm(trial, ["age"], **options), "exponential")

    overall = clustered(FRAME, cluster="centre")
    errors = models.lifetime_model(overall, "exponential", clustered(shuffled(FRAME), cluster="centre")).table(END)[
        "se"
    ]
    assert errors["progressed"].max() < 1e-3 * errors["alive"].min()
    with pytest.raises(eq.DataError, match="different sampling weights or clusters"):
        models.lifetime_model(overall, "exponential", clustered(FRAME))


def test_without_a_bootstrap_there_are_estimates_alone():
    fit = models.hazard_ratio(prompt_trial(FRAME), "rpsftm", ["age"], "site", bootstrap=0)
    model = models.lifetime_model(
        models.extrapolate(fit, "weibull", bootstrap=0), "weibull", as_randomised(FREE, "weibull")
    )
    table = model.table(END)
    assert table["estimate"].notna().all() and table[["se", "lower", "upper"]].isna().all(axis=None)
    assert model.draws(END).empty and noticed(model, "no intervals")


def test_a_generalised_gammas_draws_keep_to_the_data():
    """Within the follow-up the delta method is sound, and plain normal draws spread far wider than it."""
    tails = as_randomised(FRAME, "generalised-gamma")
    wanted = tails.table(400).loc[("generalised-gamma", "restricted_mean"), "se"]
    close(models.lifetime_model(tails, "generalised-gamma").table(400)["se"], wanted, 0.12)


def test_replicates_without_a_fit_are_counted(monkeypatch):
    overall, second = as_randomised(FRAME, bootstrap=20), as_randomised(FREE)
    assert not any("lack a fit" in text for text in models.lifetime_model(overall, "exponential", second).warnings)
    refit = second.replicates_of

    for failed, outcome in (2, "too narrow"), (15, "no intervals"):
        lost = np.where(np.arange(20) < failed, np.nan, 0)[:, None, None]
        monkeypatch.setattr(second, "replicates_of", lambda *given, lost=lost: refit(*given) + lost)
        model = models.lifetime_model(overall, "exponential", second)
        assert noticed(model, f"{failed} of 20 replicates lack a fit.*{outcome}")
        assert model.table(END)["lower"].isna().all() == (failed == 15)
