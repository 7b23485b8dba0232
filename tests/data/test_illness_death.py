"""The illness-death simulator does what its arguments say."""

import numpy as np
import pytest
from scipy import special
from support import close

import eqsolve as eq
from eqsolve import models

OUTCOME = ["time", "event"]
TRUTH = ["time_without_switching", "event_without_switching"]


def frame_of(n=40_000, **design):
    return models.simulate_illness_death(n, **design).frame


def death_rate_ratio(frame, start, stop):
    exposure = frame["time"].clip(start, stop) - start
    deaths = frame["event"] * frame["time"].between(start + 1, stop)
    control, experimental = deaths.groupby(frame["arm"]).sum() / exposure.groupby(frame["arm"]).sum()
    return experimental / control


def test_the_truth_is_the_same_patients_without_switching():
    frame, plain = frame_of(2000), frame_of(2000, switching=0)
    switched = frame["switch_time"].notna()
    close(frame[TRUTH], plain[OUTCOME], 0)
    close(frame.loc[~switched, OUTCOME], plain.loc[~switched, OUTCOME], 0)
    assert (frame["time"] >= plain["time"]).all()
    assert (frame["time"] > plain["time"])[switched].mean() > 0.6
    assert set(frame["arm"][switched]) == {"control"}


def test_another_seed_gives_another_trial():
    assert not frame_of(2000).equals(frame_of(2000, seed=1))


def test_an_effect_acts_only_between_its_start_and_its_end():
    frame = frame_of(progression_ratio=1, death_ratio=0.4, effect_starts=100, effect_ends=160, switching=0)
    close([death_rate_ratio(frame, *span) for span in ((0, 100), (100, 160), (160, 260))], [1, 0.4, 1], 0.1)


def test_an_effect_on_progression_alone_gives_switchers_nothing():
    frame = frame_of(progression_ratio=0.5, death_ratio=1)
    close(frame[TRUTH], frame[OUTCOME], 0)
    control, experimental = (frame["progression_time"] <= 20).groupby(frame["arm"]).mean()
    close(experimental / control, 0.52, 0.1)


def test_visits_and_the_recorded_confounder():
    trial = models.simulate_illness_death(40_000, visits=42, switch_within=84, recorded_confounding=-1.5)
    frame, long = trial.frame, trial.history.table.frame
    waits = frame["switch_time"] - frame["progression_time"]
    assert set(waits.dropna()) == {0, 42, 84}
    assert set(frame["progression_time"].dropna() % 42) == {0}
    unwell = frame["id"].map(long.query("unwell == 1").set_index("id")["start"]) < frame["progression_time"]
    eligible = frame["progression_time"].notna() & (frame["arm"] == "control")
    well, ill = (waits == 0)[eligible].groupby(unwell).mean()
    close([well, special.logit(ill) - special.logit(well)], [1 - 0.3 ** (1 / 3), -1.5], 0.1)


@pytest.mark.parametrize(("confounding", "least", "most"), [(0.0, -10, 10), (-2.0, 30, np.inf)])
def test_an_unmeasured_cause_picks_those_who_would_have_lived_longer(confounding, least, most):
    frame = frame_of(hidden_confounding=confounding).query("arm == 'control' and progression_time < 100")
    stayed, switched = frame["time_without_switching"].groupby(frame["switch_time"].notna()).mean()
    assert least < switched - stayed < most


@pytest.mark.parametrize(
    "design",
    [{"switching": 2}, {"visits": 0}, {"unblinding": 200}, {"crossover": 2}, {"effect_starts": 9, "effect_ends": 3}],
)
def test_an_impossible_design_is_refused(design):
    with pytest.raises(eq.DataError):
        models.simulate_illness_death(**design)


def test_at_an_unblinding_patients_cross_over_who_have_not_progressed():
    frame, blinded = frame_of(unblinding=400, crossover=0.6), frame_of()
    day = 400 - (900 - frame["censor_time"])
    eligible = (frame["arm"] == "control") & (blinded["time"] > day) & ~(blinded["progression_time"] <= day)
    crossed = eligible & (frame["switch_time"] == day)
    close(crossed[eligible].mean(), 0.6, 0.03)
    assert frame[~crossed].equals(blinded[~crossed])
    close(frame[TRUTH], blinded[TRUTH], 0)
    # From then on the treatment delays their progression too.
    progressed = [(one["progression_time"] <= day + 20)[crossed].mean() for one in (frame, blinded)]
    close(progressed[0] / progressed[1], 0.62, 0.15)
