"""R's missing integer is missing, with a note, wherever a frame or an array comes in."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from support import OWN, close, content, days_frame, noticed, small_frame, trial_of

import eqsolve as eq
from eqsolve import models

pytestmark = pytest.mark.usefixtures("quiet")
NA = -(2**31)
NOTE = "R's missing integer"


def from_r(frame, *names, dtype="int32"):
    return frame.assign(**{name: frame[name].fillna(NA).astype(dtype) for name in names})


def with_gap(frame, name, row=3):
    return from_r(frame.assign(**{name: frame[name].round().mask(frame.index == row)}), name)


@pytest.mark.parametrize("dtype", ["int32", "int64", "Int32", "int32[pyarrow]", "float64"])
def test_it_means_never_in_a_trials_times(dtype):
    given = from_r(days_frame(), "switch_time", "progression_time", dtype=dtype)
    trial = trial_of(given)
    np.testing.assert_array_equal(content(trial), content(trial_of(days_frame())))
    note = noticed(trial, NOTE)
    assert note.severity == "note"
    assert "'switch_time' (rows 0, 1, " in note
    assert "'progression_time' (rows 0, 1, " in note
    assert given["switch_time"][0] == NA


def test_other_integers_give_no_note():
    frame = small_frame().assign(near=NA + 1, small=np.int8(-128), single=np.float16(1))
    assert not [one for one in trial_of(frame).warnings if NOTE in one]


def test_a_covariate_is_refused_or_its_patient_left_out():
    frame = with_gap(small_frame(), "age")
    with pytest.raises(eq.DataError, match="'age' is missing in row 3"):
        models.hazard_ratio(trial_of(frame), "treatment-policy", ["age"])
    left_out = models.hazard_ratio(trial_of(frame, complete_cases=True), "treatment-policy", ["age"])
    close(left_out.hr, models.hazard_ratio(trial_of(frame.drop(3)), "treatment-policy", ["age"]).hr)


def test_in_a_long_table():
    long = pd.DataFrame({"id": [1, 1], "start": [2, NA], "on": ["control", "experimental"]})
    with pytest.raises(eq.DataError, match="'start' is missing in row 1"):
        models.Trial(days_frame(), id="id", long=long, long_treatment="on")


def test_in_an_adsl():
    adsl = with_gap(pd.read_csv(OWN / "adsl.csv"), "AGE")
    trial = models.Trial.read(OWN / "adtte.csv", adsl=adsl, paramcd="OS")
    assert "'AGE' (row 3)" in noticed(trial, NOTE)
    assert trial.frame["AGE"].isna().sum() == 1


MODELS = {
    "cox": lambda frame: models.cox(frame, "age"),
    "strata": lambda frame: models.log_rank(frame, by="arm", strata="age"),
    "linear": lambda frame: models.regression.linear(frame, "time ~ age"),
    "cluster": lambda frame: models.regression.linear(frame, "time ~ male", cluster=frame["age"].tolist()),
    "prediction": lambda frame: models.cox(small_frame(), "age").survival(frame),
}


@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
def test_a_model_refuses_it_as_any_gap(model):
    with pytest.warns(eq.EqsolveWarning, match=NOTE), pytest.raises(eq.DataError, match=r"missing in rows? 3\b"):
        model(with_gap(small_frame(), "age"))


def test_a_row_of_weight_zero_may_hold_it():
    frame = with_gap(small_frame(), "age")
    fit = models.regression.linear(frame, "time ~ age", weights=1.0 * (frame.index != 3))
    close(fit.params, np.polyfit(frame["age"].drop(3), frame["time"].drop(3), 1)[::-1])


AGES = np.array([50, 60, NA, 70], np.int32)


@eq.equation
def mean_of_the_known(mu, unit):
    age = jnp.ravel(unit["age"])[0]
    return jnp.where(jnp.isnan(age), 0.0, age - mu)


@pytest.mark.parametrize("ages", [AGES, AGES.tolist(), AGES[:, None], pd.DataFrame({"age": AGES, "other": 0.5})])
def test_in_the_engines_data_it_is_nan(ages):
    with pytest.warns(eq.EqsolveWarning, match=f"'age' holds {NOTE}, -2147483648, in rows 2"):
        close(eq.solve(mean_of_the_known, {"age": ages}, 0.0).params, 60)


def test_the_engine_is_silent_on_other_integers():
    with eq.collect_warnings(caught := []):
        close(eq.solve(mean_of_the_known, {"age": np.array([50, 60, 60, 70])}, 0.0).params, 60)
    assert not caught


@pytest.mark.parametrize("data", [{"age": AGES, "by": 0}, {"age": np.arange(4), "by": eq.Shared(NA)}])
def test_an_equation_that_reads_it_fails(data):
    with pytest.raises(eq.NonFiniteError):
        eq.solve(eq.equation(lambda mu, unit: unit["age"] + unit["by"] - mu), data, 0.0)


def test_in_a_likelihoods_observations():
    likelihood = eq.Likelihood(lambda params, x, constants: -((x - params[0]) ** 2), size=1)
    with pytest.warns(eq.EqsolveWarning, match=NOTE):
        terms = likelihood.terms(0, [[60.0]], [AGES])
    np.testing.assert_array_equal(terms, [[-100, 0, np.nan, -100]])
