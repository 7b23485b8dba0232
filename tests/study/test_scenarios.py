"""A study over scenarios, against a study of each alone."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
import pytest

import eqsolve as eq

SCENARIOS = {"small": {"n": 10}, "large": {"n": 40, "mu": 2.0}}
TRUTH = {"small": {"mean": 1.0, "square": 2.0}, "large": {"mean": 2.0, "square": 5.0}}
pytestmark = pytest.mark.filterwarnings("error::eqsolve.EqsolveWarning")


def draw(seed, n, mu=1.0):
    return np.random.default_rng(seed).normal(mu, 1, n)


def moments(y):
    powers = pd.DataFrame({"mean": y, "square": y**2})
    half = 1.96 * powers.sem()
    return pd.DataFrame({"estimate": powers.mean(), "lower": powers.mean() - half, "upper": powers.mean() + half})


@pytest.mark.parametrize(
    "truth", [TRUTH, pd.DataFrame(TRUTH).T, lambda n, mu=1.0: [mu, mu**2 + 1], TRUTH | {"not run": 0.0}]
)
def test_each_scenario_is_the_study_of_its_keywords(truth):
    found = eq.study(draw, {"a": moments}, 12, truth, seed=3, scenarios=SCENARIOS)
    assert found.summary().index.names == ["scenario", "analysis"]
    assert list(found.summary().index.unique("scenario")) == ["small", "large"]
    assert found.summary().loc[("large", "a: square"), "truth"] == 5
    for name, keywords in SCENARIOS.items():
        alone = eq.study(partial(draw, **keywords), {"a": moments}, 12, TRUTH[name], seed=3)
        own = found.rows[found.rows["scenario"] == name].drop(columns="scenario").reset_index(drop=True)
        pd.testing.assert_frame_equal(own, alone.rows, check_exact=True)
        pd.testing.assert_frame_equal(found.summary().loc[name], alone.summary(), check_exact=True)


@pytest.mark.parametrize(
    ("null", "wanted"),
    [
        ({"square": 2.0}, [0, 2, 0, 2]),
        ([1.0, 2.0], [1, 2, 1, 2]),
        ({"a": {"mean": 1.0}}, [1, 0, 1, 0]),
        (TRUTH, [1, 2, 2, 5]),
    ],
)
def test_the_null_may_differ_by_parameter_and_by_scenario(null, wanted):
    found = eq.study(draw, {"a": moments}, 30, null=null, scenarios=SCENARIOS)
    for (_, rows), value in zip(found.rows.groupby(["scenario", "analysis"], sort=False), wanted, strict=True):
        assert rows["rejected"].tolist() == ((rows["lower"] > value) | (rows["upper"] < value)).tolist()
        assert (rows["null"] == value).all()


@pytest.mark.parametrize(
    ("truth", "wanted"),
    [({"plain": 1, "both": [2, 3]}, [1, 2, 3]), ({"mean": 2, "square": 3}, [np.nan, 2, 3])],
)
def test_scenarios_may_have_analyses_of_their_own_and_share_a_truth(truth, wanted):
    analyses = {"small": {"plain": np.mean}, "large": {"both": moments}}
    summary = eq.study(draw, analyses, 3, truth, scenarios=SCENARIOS).summary()
    assert list(summary.index) == [("small", "plain"), ("large", "both: mean"), ("large", "both: square")]
    np.testing.assert_array_equal(summary["truth"], wanted)


def test_a_number_may_name_a_scenario():
    found = eq.study(draw, {"a": len}, 2, {5: 4.0, 3: 3.0}, scenarios={n: {"n": n} for n in np.array([5, 3])})
    assert found.summary()["bias"].to_dict() == {(5, "a"): 1, (3, "a"): 0}
    assert "2 replicates in each scenario" in repr(found)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scenarios": [{"n": 5}]}, "a dict by name"),
        ({"scenarios": {}}, "a dict by name"),
        ({"scenarios": {"n": [5, 9]}}, "the simulator's keywords"),
        ({"scenarios": {(5, 1): {"n": 5}}}, "a string or a number"),
        ({"scenarios": SCENARIOS | {"odd": {"n": 5, "size": 5}}}, "'odd' does not fit the simulator.*size"),
        ({"scenarios": {"odd": {"n": 5, "seed": 5}}}, "'odd' does not fit the simulator.*seed"),
        ({"analyses": {"small": {"a": moments}}}, "not for large"),
        ({"truth": {"small": [1, 2]}}, "must have each of small, large"),
        ({"truth": {"small": [1, 2], "lrage": [1, 2]}}, "must have each of small, large"),
        ({"truth": TRUTH | {"large": {"cube": 1}}}, "truth has cube"),
        ({"truth": TRUTH | {"large": 1}}, "its truth has 1 values"),
        ({"truth": lambda n: 1}, r"called as truth\(\*\*scenario\) with n, mu"),
        ({"truth": {"a": [1, 2]}, "scenarios": {"a": {"n": 5}}}, "both scenarios and analyses"),
        ({"null": {"mean": 1}, "scenarios": {"mean": {"n": 5}}}, "both scenarios and parameters"),
        ({"analyses": {"a": lambda y: {"scenario": 1}}}, "which a study computes"),
        ({"analyses": {"a": lambda y: "text" if len(y) > 10 else 1}}, "seed 0 in the scenario 'large'"),
    ],
)
def test_a_slip_in_any_scenario_is_refused_at_once(options, message):
    seen = []

    def simulate(seed, n, mu=1.0):
        seen.append(seed)
        return draw(seed, n, mu)

    with pytest.raises(eq.DataError, match=message):
        eq.study(simulate, **{"analyses": {"a": moments}, "replicates": 50, "scenarios": SCENARIOS} | options)
    assert set(seen) <= {0}


def test_a_warning_names_its_scenario():
    with eq.collect_warnings(caught := []):
        found = eq.study(draw, {"a": lambda y: y[20]}, 4, scenarios=SCENARIOS)
    assert found.summary()["failures"].tolist() == [4, 0]
    assert [str(one)[:64] for one in caught] == ["The analysis 'a' in the scenario 'small' failed in every replica"]


@pytest.mark.parametrize(("stop", "counts"), [((0, 40), [1]), ((3, 40), [5, 3])])
def test_a_study_that_is_stopped_says_how_much_it_has_of_each_scenario(stop, counts):
    def simulate(seed, n, mu=1.0):
        if (seed, n) == stop:
            raise KeyboardInterrupt
        return draw(seed, n, mu)

    with pytest.warns(eq.InferenceWarning, match=f"{sum(counts)} finished replicates of 10") as caught:
        found = eq.study(simulate, {"a": moments}, 5, TRUTH, scenarios=SCENARIOS)
    assert len(caught) == 1
    assert found.summary().xs("a: mean", level="analysis")["replicates"].tolist() == counts


def test_batches_that_span_scenarios_change_nothing():
    run = partial(eq.study, draw, {"a": np.mean}, 301, scenarios=SCENARIOS)
    with ThreadPoolExecutor(2) as pool:
        pd.testing.assert_frame_equal(run(executor=pool).rows, run().rows, check_exact=True)
