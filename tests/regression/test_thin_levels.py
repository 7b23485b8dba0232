"""Levels with one row or one kind of outcome, and the tails of small samples."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from eqsolve.models import regression
from scipy import optimize, special
from support import close

import eqsolve as eq

RANDOM = np.random.default_rng(2)
W, A = RANDOM.normal(size=300), RANDOM.integers(2, size=300)
RARE = np.arange(300) < 9
FRAME = pd.DataFrame(
    {
        "w": W,
        "a": A,
        "group": np.arange(300) // 3,
        "y": (W + RANDOM.normal(size=300)).clip(-1) * ~RARE - RARE,
        "b": RANDOM.binomial(1, special.expit(W)) * ~RARE,
        "count": RANDOM.negative_binomial(2, 0.4, 300) * ~RARE,
        "share": RANDOM.beta(2, 2, 300),
        "kind": RANDOM.integers(3, size=300) * ~RARE,
    }
)
DIVERGING = {
    "logistic": lambda frame, terms: regression.glm(frame, f"b ~ {terms}", "logistic"),
    "poisson": lambda frame, terms: regression.glm(frame, f"count ~ {terms}", "poisson"),
    "negative binomial": lambda frame, terms: regression.negative_binomial(frame, f"count ~ {terms}"),
    "multinomial": lambda frame, terms: regression.multinomial(frame, f"kind ~ {terms}"),
    "tobit": lambda frame, terms: regression.tobit(frame, f"y ~ {terms}", lower=-1),
    "gee": lambda frame, terms: regression.gee(frame, f"b ~ {terms}", "group", "logistic", correlation="independent"),
}
FINITE = {
    "linear": lambda frame: regression.linear(frame, "share ~ w + level"),
    "huber": lambda frame: regression.huber(frame, "share ~ w + level", 0.3),
    "ridge": lambda frame: regression.ridge(frame, "share ~ w + level", 1.0),
    "beta": lambda frame: regression.beta(frame, "share ~ w + level"),
    "instruments": lambda frame: regression.two_stage_least_squares(frame, "share ~ w + level", "y + level"),
    "g-formula": lambda frame: regression.g_formula(frame, "share ~ a + level", "a"),
}


def with_warnings(call, *arguments, **options):
    with eq.collect_warnings(caught := []):
        fit = call(*arguments, **options)
    return fit, [str(one) for one in caught if isinstance(one, eq.InferenceWarning)]


def by_linear_programme(x, y, q):
    n, size = x.shape
    cost, bounds = np.r_[np.zeros(size), [q] * n, [1 - q] * n], [(None, None)] * size + [(0, None)] * 2 * n
    return optimize.linprog(cost, A_eq=np.hstack([x, np.eye(n), -np.eye(n)]), b_eq=y, bounds=bounds).x[:size]


@pytest.mark.parametrize("model", DIVERGING)
def test_a_level_without_events_gives_the_fit_without_it(model):
    wanted, said = with_warnings(DIVERGING[model], FRAME.assign(level=A), "w + level")
    assert not said
    assert not wanted.dropped
    wanted = DIVERGING[model](FRAME[~RARE], "w").summary()
    slopes = [name for name in wanted.index if "Intercept" not in name]
    for level in (RARE, ~RARE):  # the second makes it the reference
        fit, said = with_warnings(DIVERGING[model], FRAME.assign(level=1 * level), "w + level")
        close(fit.summary().loc[slopes], wanted.loc[slopes], 1e-5)
        assert any("level" in name for name in fit.dropped)
        assert said
        assert all("level: a level has" in one and "rows 0, 1, 2, 3, 4 and 4 more" in one for one in said)


@pytest.mark.parametrize("model", FINITE)
def test_a_level_of_one_row_is_warned_of(model):
    _, (said,) = with_warnings(FINITE[model], FRAME.assign(level=1 * (FRAME.index == 20)))
    assert said.startswith("level: a level has only one row, in row 20")
    assert not with_warnings(FINITE[model], FRAME.assign(level=FRAME["group"] % 2))[1]


def test_clusters_and_weights_decide_what_is_alone():
    frame = FRAME.assign(level=1 * (FRAME["group"] == 5))
    assert not with_warnings(regression.linear, frame, "share ~ w + level")[1]
    assert "only one cluster" in with_warnings(regression.linear, frame, "share ~ w + level", cluster="group")[1][0]
    weights = 1.0 * ~frame.index.isin([15, 16])
    assert "in row 17," in with_warnings(regression.linear, frame, "share ~ w + level", weights=weights)[1][0]


def test_standardisation_takes_the_limit():
    fit, said = with_warnings(regression.g_formula, FRAME.assign(level=1 * RARE), "b ~ a + level", "a", "logistic")
    peer = smf.logit("b ~ a", FRAME[~RARE]).fit(disp=0)
    close(fit.params[1:], peer.predict(pd.DataFrame({"a": [1, 0]})) * np.mean(~RARE))
    assert "no events" in said[0]


def test_weighting_names_an_arm_without_events():
    _, (said,) = with_warnings(regression.ipw, FRAME.assign(b=FRAME["b"] * A), "b", "a ~ w")
    assert said.startswith("mean if untreated: a level has no events")
    assert not with_warnings(regression.ipw, FRAME, "b", "a ~ w")[1]


def test_weighting_names_a_level_with_one_treatment():
    frame = FRAME.assign(level=1 * (FRAME.index != 20))
    for call in (
        lambda: regression.ipw(frame, "b", "a ~ level"),
        lambda: regression.inverse_probability(frame, "a ~ level"),
    ):
        with pytest.raises(eq.EqsolveError, match="predict row 20 perfectly") as raised:
            call()
        assert "singular=" not in str(raised.value)


def test_a_chosen_solver_has_the_last_word_and_no_start_is_asked_for():
    with pytest.raises(eq.NoRootError, match=r"level run off.*solver=") as raised:
        regression.glm(FRAME.assign(level=1 * RARE), "b ~ w + level", "logistic", solver=eq.Newton())
    assert "start" not in str(raised.value)


@pytest.mark.slow
@pytest.mark.parametrize(("q", "seed"), [(0.1, 1), (0.1, 2), (0.02, 0), (0.98, 3)])
def test_tail_quantiles_solve_the_linear_programme(q, seed):
    random = np.random.default_rng(seed)
    frame = pd.DataFrame({"t": random.integers(0, 2, 100), "x": random.normal(size=100)})
    frame["y"] = 1 + frame["x"] + random.normal(size=100)
    fit, said = with_warnings(regression.quantile, frame, "y ~ t + x", q)
    x, y = np.column_stack([np.ones(100), frame[["t", "x"]]]), frame["y"].to_numpy()
    assert fit.solver == "Smoothed, at the exact root"
    assert np.all((fit.se > 0.05) & (fit.se < 1))
    # The least loss is unique, and the coefficients need not be.
    ours, theirs = (y - x @ beta for beta in (fit.params, by_linear_programme(x, y, q)))
    close(ours @ (q - (ours < 0)), theirs @ (q - (theirs < 0)), 1e-4)
    assert [" rows lie beyond" in one for one in said] == [True] * (q != 0.1)


def test_a_quantile_fits_a_level_of_one_row_exactly():
    frame = FRAME.head(100).assign(level=1 * (np.arange(100) == 20))
    fit, (said,) = with_warnings(regression.quantile, frame, "share ~ w + level", 0.3)
    wanted = by_linear_programme(np.column_stack([np.ones(100), frame[["w", "level"]]]), frame["share"], 0.3)
    close(fit.params, wanted, 0, 2e-3)
    assert "only one row" in said
    assert np.isnan(fit.se).tolist() == [False, False, True]
