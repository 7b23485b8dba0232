"""R's plain numbers are doubles, and its vectors of one arrive as scalars. Both serve as they are."""

import inspect

import numpy as np
import pandas as pd
import pytest
from support import least_squares, mean, regression_data, small_frame, trial_of
from surface import PACKAGES

import eqsolve as eq
from eqsolve import models

pytestmark = pytest.mark.usefixtures("quiet")
DATA = regression_data()
# Their integers are what eqsolve found, and no user's arguments.
RECORDS = ("Bootstrap", "CheckReport", "LogRank", "RiskSets")


def public_counts():
    for prefix, package in PACKAGES.items():
        for name in package.__all__:
            thing = getattr(package, name)
            found = {name: thing} if callable(thing) and name not in RECORDS else {}
            if isinstance(thing, type):
                methods = inspect.getmembers(thing, lambda one: inspect.isfunction(one) or inspect.ismethod(one))
                found |= {f"{name}.{key}": one for key, one in methods if not key.startswith(("_", "own_"))}
            for label, one in found.items():
                annotations = getattr(one.__init__ if isinstance(one, type) else one, "__annotations__", {})
                for keyword, kind in annotations.items():
                    if kind in (int, int | None) and keyword != "return":
                        yield pytest.param(one, keyword, id=f"{prefix}.{label}-{keyword}")


COUNTS = list(public_counts())


def test_the_counts_are_found():
    assert {"eq.Newton-max_steps", "eq.Fit.bands-draws", "models.simulate-n"} <= {one.id for one in COUNTS}


@pytest.mark.parametrize(("public", "keyword"), COUNTS)
def test_every_public_count_refuses_a_fraction_by_name(public, keyword):
    """If this fails with a TypeError, the function lacks @whole_counts."""
    with pytest.raises(eq.DataError, match=rf"^{keyword}=? must be .*, not 2\.5"):
        public(**{keyword: 2.5})


@pytest.mark.parametrize("count", [np.nan, np.inf, np.float32(0.5)])
def test_what_is_no_whole_number_is_refused_by_position_too(count):
    with pytest.raises(eq.DataError, match="n must be a whole number"):
        models.simulate(count)
    with pytest.raises(eq.DataError, match="size must be a whole number"):
        eq.bucket(count)


def ratio(number):
    return models.hazard_ratio(trial_of(small_frame()), "censor-at-switch", bootstrap=number(8), seed=number(3))


def fit():
    return eq.solve(least_squares, DATA, np.zeros(3))


CALLS = {
    "simulate": lambda number: models.simulate(number(120), seed=number(2)).time,
    "hazard_ratio": lambda number: ratio(number).replicates,
    "bootstrap": lambda number: eq.bootstrap(fit(), number(20), seed=number(1)).se,
    "bands": lambda number: fit().bands(draws=number(500), seed=number(4)),
    "solver": lambda number: repr(eq.Newton(max_steps=number(7))),
    "folds": lambda number: repr(models.CrossFitted(len, number(3), number(1))),
}


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_a_whole_double_gives_exactly_the_integers_result(call):
    np.testing.assert_array_equal(call(float), call(int))


def test_a_workbooks_sheet_may_be_a_whole_double(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "trial.xlsx") as book:
        small_frame().head(40).to_excel(book, sheet_name="few", index=False)
        small_frame().to_excel(book, sheet_name="all", index=False)
    assert models.Trial.read(path, sheet=2.0).n == 120


def test_one_level_serves_for_a_list_of_them():
    found = [eq.bracket(mean, DATA, np.linspace(-5, 5, 11), levels=levels) for levels in (0.0, [0.0])]
    assert repr(found[0]) == repr(found[1])
    assert np.ravel(found[0]) == pytest.approx([DATA["z"].mean()])


def test_one_name_serves_for_an_effects_list_of_them():
    effect = models.Effect(lambda t, theta: theta[0] * t, 0.0, names="slope")
    assert list(models.sncstm(trial_of(small_frame()), effect=effect).estimates.names) == ["slope"]


def test_a_dict_of_scalars_is_one_row():
    cox = models.cox(small_frame(), "age")
    pd.testing.assert_frame_equal(cox.survival({"age": 60.0}, 300.0), cox.survival(pd.DataFrame({"age": [60]}), [300]))
