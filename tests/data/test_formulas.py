"""A formula gives the model that was written, or is refused."""

import numpy as np
import pandas as pd
import pytest
from eqsolve.models import regression
from eqsolve.models.data.covariates.design import design
from eqsolve.models.files.table import Table
from support import close, days_frame

import eqsolve as eq
from eqsolve import models

FRAME = days_frame().assign(site=lambda frame: frame.index % 3 + 1)


def fitted(formula, frame=FRAME):
    return design(Table.of(frame), formula)


def predicted(formula, **columns):
    return fitted(formula).remake(Table.of(pd.DataFrame(columns)))


@pytest.mark.parametrize("formula", ["C(site)", "age * C(site)", "C(site, contr.sum)", "arm"])
def test_an_unseen_level_is_refused(formula):
    with pytest.raises(eq.DataError, match="level that the fit has not seen in row 1"):
        predicted(formula, site=[1, 9], age=[50, 60], arm=["control", "other"])


@pytest.mark.parametrize("term", ["age - age.mean()", "age / np.max(age)", "age > np.median(age)"])
def test_a_term_that_reads_other_rows_is_refused_at_prediction(term):
    with pytest.raises(eq.DataError, match=r"depends on all the rows.*center\(\)"):
        predicted(f"I({term})", age=[75.0, 80.0])


def test_center_and_scale_keep_the_fits_mean():
    age = FRAME["age"]
    close(predicted("center(age)", age=[85.0]), [[85 - age.mean()]])
    close(predicted("scale(age)", age=[85.0]), [[(85 - age.mean()) / age.std()]])


@pytest.mark.parametrize(("left", "wanted"), [("post - age", [1, 2]), ("(post - age) / 2", [0.5, 1])])
def test_the_left_side_is_arithmetic(left, wanted):
    frame = FRAME.assign(post=FRAME["age"] + 1 + 2 * FRAME["male"])
    close(regression.linear(frame, f"{left} ~ male").params, wanted, 1e-9)


def test_scale_on_many_sorted_rows():
    dose = np.repeat([0.0, 1, 2], 2000)
    close(fitted("scale(dose)", pd.DataFrame({"dose": dose})).matrix[:, 0], (dose - 1) / dose.std(ddof=1), atol=1e-12)


def test_a_dotted_name_inside_a_call():
    frame = FRAME.rename(columns={"age": "age.years", "site": "site.f"})
    wanted = np.column_stack([np.log(FRAME["age"]), FRAME["site"] == 2, FRAME["site"] == 3])
    close(fitted("np.log(age.years) + C(site.f)", frame).matrix, wanted)


def test_a_code_gets_the_advice_to_make_it_a_factor_until_that_is_followed(tmp_path):
    FRAME.rename(columns={"site": "SITEID"}).to_csv(tmp_path / "trial.csv", index=False)
    trial = models.Trial.read(tmp_path / "trial.csv", switch_time="switch_time")
    for formula, wanted in [("SITEID + age", 1), ("C(SITEID) + age", 0)]:
        with eq.collect_warnings(said := []):
            trial.columns.design(formula)
        assert sum("write C(SITEID)" in str(one) for one in said) == wanted


@pytest.mark.parametrize("formula", ["I(lambda: 1)", "I(age + 'a')", f"I({'-' * 3000}age)"], ids=len)
def test_a_term_that_gives_no_numbers_is_refused(formula):
    with pytest.raises(eq.DataError, match="formula"):
        fitted(formula)


@pytest.mark.parametrize("term", ["np.maximum(a, b, c)", "np.log(a, b)", "log(a, 10)", "I(1 + np.clip(a, 0, 1, c))"])
def test_a_surplus_argument_overwrites_no_column(term):
    frame = pd.DataFrame(np.random.default_rng(0).uniform(1, 2, (30, 4)), columns=list("abcy"))
    with pytest.raises(eq.DataError, match=r"takes \d argument"):
        fitted(f"{term} + c", frame)
