"""Every argument with a value for each parameter goes by name, and refuses a name that it does not know."""

import numpy as np
import pandas as pd
import pytest
from support import close, least_squares, regression_data, small_frame, trial_of

import eqsolve as eq
from eqsolve import models

Y = np.random.default_rng(0).normal([1.0, 2.0, 3.0], 1, (200, 3))
NAMES = ["before", "week 1", "week 2"]
ORDERED = np.array([2.1, 2.9, 1.05])  # as the rows are: week 1, week 2, before
SERIES = pd.Series({"before": 1.05, "week 2": 2.9, "week 1": 2.1})
FORMS = {
    "a Series": SERIES,
    "a dict": SERIES.to_dict(),
    "a frame's row": SERIES.to_frame().T,
    "a frame's column": SERIES.to_frame(),
    "a summary": pd.DataFrame({"se": 1.0, "estimate": SERIES}),
    "the start's shape": {"pre": 1.05, "post": [2.1, 2.9]},
    "the start's paths": {"post[1]": 2.9, "pre": 1.05, "post[0]": 2.1},
    "a Series in a block": {"pre": 1.05, "post": SERIES[1:]},
    "a Series without labels": pd.Series(ORDERED),
}


@eq.equation
def cubes(theta, y):
    """It is not linear, so that a start matters to one step."""
    return {"pre": y[0] ** 3 - theta["pre"] ** 3, "post": y[1:] ** 3 - theta["post"] ** 3}


def solved(y=Y, **options):
    return eq.solve(cubes, y, {"pre": 1.0, "post": np.ones(2)}, names=NAMES, **options)


def flat(params):
    return np.append(params["post"], params["pre"])


def studied(argument, value):
    found = eq.study(lambda seed: Y + seed, {"cubes": solved}, 2, **{argument: value})
    return found.rows.query("replicate == 0")[argument]


def as_row(value):
    """A matrix has its parameters across."""
    if isinstance(value, pd.DataFrame) and len(value) > 1:
        return value.iloc[:, -1:].T
    return value if isinstance(value, dict | pd.DataFrame) or "before" in value else np.atleast_2d(value)


ARGUMENTS = {
    "wald_test(value)": lambda value: solved().wald_test(value=value).statistic,
    "wald_test(contrast)": lambda value: solved().wald_test(contrast=as_row(value), value=15.0).statistic,
    "score_test(value)": lambda value: solved().score_test(value).statistic,
    "delta(matrix)": lambda value: eq.delta(as_row(value), solved()).params,
    "refit(start)": lambda value: flat(solved().refit(eq.OneStep(), value).params),
    "one_step(start)": lambda value: flat(solved().one_step(value)),
    "study(truth)": lambda value: studied("truth", value),
    "study(null)": lambda value: studied("null", value),
}


@pytest.mark.parametrize("argument", ARGUMENTS)
def test_every_form_gives_what_the_values_in_order_give(argument):
    wanted = ARGUMENTS[argument](ORDERED)
    assert not np.allclose(ARGUMENTS[argument](ORDERED[::-1]), wanted)
    for form, value in FORMS.items():
        np.testing.assert_allclose(ARGUMENTS[argument](value), wanted, rtol=1e-12, err_msg=form)


@pytest.mark.parametrize("argument", [*ARGUMENTS, "fixed"])
@pytest.mark.parametrize("form", [pd.Series, dict])
def test_an_unknown_name_is_refused(argument, form):
    call = ARGUMENTS.get(argument, lambda value: solved(fixed=value))
    with pytest.raises(eq.DataError, match="week 3"):
        call(form(SERIES.rename({"week 2": "week 3"})))


def test_the_values_in_order_are_right():
    fit = solved()
    assert fit.names == ["week 1", "week 2", "before"]
    close(eq.delta({"week 1": 1, "before": -1}, fit).params, np.subtract(*np.cbrt((Y**3).mean(axis=0))[[1, 0]]))
    close(fit.wald_test("before", SERIES).statistic, ((fit.params["pre"] - 1.05) / fit.se["pre"]) ** 2)
    assert fit.score_test(SERIES, ["before", "week 1"]) == fit.score_test([1.05, 2.1], ["before", "week 1"])


def test_a_value_that_is_lacking_is_refused():
    with pytest.raises(eq.DataError, match="has no value for week 1"):
        solved().wald_test(value=SERIES[:2])


def test_a_value_that_is_given_twice_is_refused():
    with pytest.raises(eq.DataError, match="twice"):
        solved().wald_test(value=SERIES.to_dict() | {"pre": 1.0})


def test_a_contrast_of_parameters_that_were_not_chosen_is_refused():
    with pytest.raises(eq.DataError, match="were not chosen"):
        solved().wald_test(["before"], contrast={"before": 1, "week 1": -1})


def test_a_contrasts_rows_have_names_too():
    contrast = pd.DataFrame({"before": -1.0, "week 1": [1.0, 0.0], "week 2": [0.0, 1.0]}, ["first", "second"])
    wanted = solved().wald_test(value=[1.0, 2.0], contrast=[[1, 0, -1], [0, 1, -1]])
    assert solved().wald_test(value={"second": 2.0, "first": 1.0}, contrast=contrast) == wanted
    with pytest.raises(eq.DataError, match="rows have none"):
        solved().wald_test(value={"first": 1.0}, contrast=[1, 0, -1])


@pytest.mark.parametrize("fixed", [SERIES[1:], {"post": SERIES[1:]}, {"post": [2.1, 2.9]}])
def test_fixed_values(fixed):
    close(solved(fixed=fixed).params["post"], [2.1, 2.9])


def test_a_series_of_positions_in_another_order():
    shuffled = pd.Series(ORDERED).sort_values()
    assert solved().wald_test(value=shuffled) == solved().wald_test(value=ORDERED)
    assert solved().wald_test(contrast=shuffled) == solved().wald_test(contrast=ORDERED)


def test_a_block_takes_a_value_of_its_own_shape():
    fit = eq.solve(eq.stack(block=cubes), Y, {"block": {"pre": 1.0, "post": np.ones(2)}})
    assert fit.score_test(FORMS["the start's shape"], "block") == fit.score_test(ORDERED)


def test_a_name_that_two_fits_share_is_refused():
    with pytest.raises(eq.DataError, match="several parameters"):
        eq.delta({"before": 1.0}, solved(), solved())


def test_a_start_that_is_a_series_keeps_its_labels():
    data, start = regression_data(), pd.Series({"const": 1.0, "age": 2.0, "dose": 3.0})
    unmoved = {"solver": eq.AtRoot(np.inf)}
    close(eq.solve(least_squares, data, start[::-1], names=list(start.index), **unmoved).params, start)
    close(eq.solve(least_squares, data, start).refit(start=start[::-1], **unmoved).params, start)


@pytest.mark.usefixtures("quiet")
def test_a_models_start_and_null_value():
    trial, effect = trial_of(small_frame()), models.Piecewise([300])
    fit = models.sncstm(trial, effect=effect)
    values = pd.Series([1e-4, 3e-4], fit.estimates.names)
    assert fit.p_value(values[::-1]) == fit.p_value(values.to_numpy())
    close(models.sncstm(trial, effect=effect, start=values[::-1]).start, values)
    with pytest.raises(eq.DataError, match="no parameter of that name"):
        models.sncstm(trial, effect=effect, start={"early": 0.0})
