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
        ({"life_table": TABLE[["age", "mx"]].head(111).assign(**{"mx.1": 0.1})}, "Beside 'mx' it has 'mx.1'"),
        ({"life_table": TABLE.assign(age=TABLE["age"].map(lambda age: f"{age}-{age + 5}"))}, "no age in whole years"),
        ({"life_table": TABLE, "age": "switch_time"}, "is missing in .* The life table needs it"),
        ({"life_table": TABLE.assign(age="old")}, "no age in whole years"),
        ({"life_table": TABLE, "cure": False}, "a time from 0 on"),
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
    typed = TABLE.assign(
        sex=TABLE["sex"].str.title(), age=TABLE["age"].map(lambda age: f"{age}–{age + 1}").replace("110–111", "110+")
    )
    typed = typed.rename(columns={"sex": "gender"})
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


def test_steps_past_the_horizon_are_noticed():
    model = warnings_of(waning=(1096, 1826), life_table=TABLE, cure=1826, time=480)
    assert noticed(model, "waning= starts at time 1096, which is past") and noticed(model, "cure= starts")


def test_a_waning_that_helps_is_noticed():
    model = models.lifetime_model(fitted(FRAME, control="experimental"), "weibull", waning=(900, 1800))
    model.table(END)
    assert noticed(model, "waning lengthens life")


def test_a_short_life_table_and_a_score_for_an_age_are_noticed():
    short = TABLE[TABLE["age"] <= 70].assign(age=lambda table: table["age"].astype(str).replace("70", "70+"))
    assert noticed(warnings_of(life_table=short), "ends at age 70, whose hazard is too low")
    certain = short.assign(qx=np.where(short["age"] == "70+", 1, short.pop("mx")))
    assert noticed(warnings_of(life_table=certain), "its qx of 1 lets nobody grow older")
    assert noticed(warnings_of(life_table=TABLE, age="refractory"), "taken as ages in years, and none is above 1")


@pytest.mark.parametrize("earlier", [0, 1])
def test_a_time_to_progression_is_noticed(earlier):
    progressed = FRAME["progression_time"].notna()
    to_progression = FREE.assign(event=1 * progressed, time=FREE["time"] - earlier * ~progressed, switch_time=np.nan)
    to_progression.loc[FRAME["progression_time"] == FRAME["time"], "time"] -= 1
    missed = (FRAME["event"] * ~progressed).sum()
    assert noticed(warnings_of(fitted(to_progression)), f"censored for {missed} patients who died without progression")


def test_a_second_endpoint_in_weeks_is_noticed():
    in_weeks = FREE.assign(time=FREE["time"] / 7, switch_time=np.nan)
    assert noticed(warnings_of(fitted(in_weeks)), "Check that both are in one unit")
