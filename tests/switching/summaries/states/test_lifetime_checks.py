"""What the lifetime model refuses, and each of its warnings on a bad case and on a good one."""

import functools
import re

import numpy as np
import pytest
from support import life_table, noticed, progression_free_frame, prompt_frame, prompt_trial, with_sexes

import eqsolve as eq
from eqsolve import models

pytestmark = pytest.mark.usefixtures("quiet")
FRAME = with_sexes(prompt_frame())
FREE = progression_free_frame(FRAME)
TABLE = life_table()
END = 10957


def fitted(frame, names="weibull", **options):
    return models.extrapolate(models.additive(prompt_trial(frame, **{"time_unit": "days"} | options)), names)


@functools.cache
def overall():
    return fitted(FRAME)


def warnings_of(*arguments, time=END, **steps):
    model = models.lifetime_model(overall(), "weibull", *arguments, **steps)
    model.table(time)
    return model


def after_death():
    first = FRAME.index[FRAME["event"] == 1][0]
    return FREE.assign(time=FREE["time"].mask(FREE.index == first, FRAME["time"] + 3), censor_time=1e4)


@pytest.mark.parametrize(
    ("frame", "options", "words"),
    [
        (FREE.drop([3, 4]), {}, "different patients. Only overall survival has id 3, 4"),
        (FREE.assign(id=FREE["id"] + 1), {}, "Only progression-free survival has id 240"),
        (FREE, {"control": "experimental"}, "different patients in the control arm"),
        (FREE, {"time_unit": "weeks"}, "in days, and progression-free survival in weeks"),
        (after_death(), {}, r"ends after death, for id \d+\."),
    ],
)
def test_endpoints_that_do_not_belong_together(frame, options, words):
    with pytest.raises(eq.DataError, match=words):
        models.lifetime_model(overall(), "weibull", fitted(frame, **options))


@pytest.mark.parametrize(
    ("steps", "words"),
    [
        (
            {"life_table": TABLE[TABLE["age"] < 60]},
            "from age 0 to 59, and does not reach the patients' ages: column 'age'",
        ),
        ({"life_table": TABLE[TABLE["age"] > 60]}, "from age 61 to 110, and does not reach"),
        ({"life_table": TABLE[TABLE["age"] != 70]}, "gap in the ages for the sex 'female', at 70"),
        ({"life_table": TABLE.assign(mx=1000 * TABLE["mx"])}, "rate per 1,000 or 100,000"),
        ({"life_table": TABLE.assign(qx=100 * TABLE["mx"].clip(0, 1))}, "'qx' is above 1"),
        ({"life_table": TABLE[TABLE["sex"] == "male"]}, "lacks the sex 'female', which column 'sex' has"),
        ({"life_table": TABLE.drop(columns="sex")}, "repeats an age"),
        ({"life_table": TABLE.drop(columns="mx")}, "either qx or mx"),
        ({"life_table": TABLE.assign(mx=-TABLE["mx"])}, "is negative"),
        ({"life_table": TABLE, "age": "site"}, "'site' holds labels"),
        ({"life_table": TABLE, "sex": "refractory"}, "lacks the sex '0', '1'"),
        ({"cure": 1826}, "cure= needs a life table"),
        ({"age": "age"}, "age= needs a life table"),
        ({"waning": (2000, 1000)}, "two times in order"),
        ({"waning": 1000}, "waning"),
        ({"discount": 3.5}, "such as 0.035"),
        ({"progression_free_distribution": "gamma"}, "needs progression_free="),
        ({"progression_free": FREE}, "must be the result of models.extrapolate"),
    ],
)
def test_steps_that_cannot_be_taken(steps, words):
    with pytest.raises(eq.DataError, match=words):
        models.lifetime_model(overall(), "weibull", **steps)


@pytest.mark.parametrize("unit", [None, "cycles"])
@pytest.mark.parametrize("steps", [{"discount": 0.035}, {"life_table": TABLE}])
def test_years_need_a_known_unit(unit, steps):
    tails = fitted(FRAME, time_unit=unit)
    with pytest.raises(eq.DataError, match=r"unit of time is not known.*time_unit"):
        models.lifetime_model(tails, "weibull", **steps)
    assert len(models.lifetime_model(tails, "weibull", waning=(900, 1800)).table(END)) == 3


def test_a_distribution_or_a_horizon_that_it_lacks():
    with pytest.raises(eq.DataError, match=r"'gamma' was not fitted to overall survival\. Choose from weibull"):
        models.lifetime_model(overall(), "gamma")
    with pytest.raises(eq.DataError, match="horizon, a number above 0"):
        warnings_of(time=np.inf)


def test_a_life_table_may_be_any_file_with_its_own_spelling(tmp_path):
    typed = TABLE.assign(sex=TABLE["sex"].str.title(), age=TABLE["age"].astype(str).replace("110", "110+"))
    typed.rename(columns=str.upper).iloc[::-1].to_csv(tmp_path / "life.csv", sep=";", decimal=",", index=False)
    from_file, from_frame = (
        warnings_of(life_table=one, cure=2000).table(END) for one in (tmp_path / "life.csv", TABLE)
    )
    np.testing.assert_allclose(from_file, from_frame, rtol=1e-10)


def test_a_sound_model_has_only_the_warning_of_its_tail():
    steps = {"life_table": TABLE, "waning": (1500, 2500), "cure": 3000, "discount": 0.035}
    model = warnings_of(fitted(FREE), **steps)
    own = [text for text in model.warnings if text not in overall().warnings]
    assert len(own) == 1 and re.search(r"control arm's data end at time \d+, and \d+% of its time alive", own[0])
    assert not [text for text in warnings_of(time=300).warnings if "rest on the model" in text]


def test_times_in_years_are_noticed():
    model = warnings_of(waning=(3, 5), life_table=TABLE, cure=5)
    assert noticed(model, "waning= is in days.*very start") and noticed(model, "cure= is in days")
    assert noticed(model, "moves the control arm's survival by .* within the trial's own data")


def test_crossing_curves_are_dated():
    model = models.lifetime_model(overall(), "weibull", fitted(FREE, "log-logistic"), "log-logistic")
    model.table(END)
    crossing = float(re.search(r"cross: from time ([\d.]+)", noticed(model, "control arm the curves cross"))[1])
    progressed = model.curves([0.98 * crossing, 1.02 * crossing]).loc["control", "progressed"]
    assert progressed.iloc[0] > 0 == progressed.iloc[1]


def test_switches_before_progression_are_noticed_unless_that_endpoint_is_adjusted_too():
    early = FRAME.assign(switch_time=FRAME["switch_time"].mask(FRAME["id"] % 2 == 0, FRAME["switch_time"] / 3))
    free = progression_free_frame(early)
    model = models.lifetime_model(fitted(early), "weibull", fitted(free))
    assert noticed(model, r"In the control arm, \d+ of \d+ switchers had not progressed")
    adjusted = models.extrapolate(models.additive(prompt_trial(free, time_unit="days"), "censor-at-switch"), "weibull")
    assert not [
        text for text in models.lifetime_model(fitted(early), "weibull", adjusted).warnings if "had not" in text
    ]


def test_only_the_chosen_distributions_warnings_are_carried():
    levelling_off = FRAME.assign(event=FRAME["event"] * (FRAME["time"] < 200))
    tails = fitted(levelling_off, ["weibull", "gompertz"])
    assert noticed(models.lifetime_model(tails, "gompertz"), "control arm, gompertz: Its shape is negative")
    assert not [text for text in models.lifetime_model(tails, "weibull").warnings if "gompertz" in text]
    free = fitted(
        progression_free_frame(levelling_off).assign(event=lambda t: t["event"] * (t["time"] < 150)), "gompertz"
    )
    model = models.lifetime_model(tails, "weibull", free, "gompertz")
    assert noticed(model, "^For progression-free survival: In the control arm, gompertz")
