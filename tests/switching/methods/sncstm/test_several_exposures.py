"""Several exposures, against a dense NumPy program that shares no code with them, and against today's fits."""

import json
import pickle

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from eqsolve.models.cli.main import app
from exposures_study import patients
from scipy import optimize, special, stats
from statsmodels.api import OLS
from statsmodels.sandbox.regression.gmm import IV2SLS
from support import close, noticed, small_frame, trial_of
from typer.testing import CliRunner

import eqsolve as eq
from eqsolve import models

pytestmark = pytest.mark.usefixtures("quiet")
# The instruments look ahead at progression. That biases the estimate, but makes them strong in so small a trial.
FRAME = small_frame().assign(early=lambda frame: 1 * (frame["progression_time"] < 300))
FRAME["late"] = 1 * (FRAME["progression_time"] > 500)
TRIAL = trial_of(FRAME)
TIMES = np.unique(FRAME["time"][FRAME["event"] == 1])
ONES = np.ones(len(FRAME))


def two_effects(trial=TRIAL, covariates=("age",), instruments=("early",), **options):
    return models.sncstm(trial, list(covariates), exposure="by-progression", instruments=list(instruments), **options)


class Dense:
    """The equation from its definition, on arrays of times × patients."""

    def __init__(self, instruments):
        t = TIMES[:, None]
        self.Z = 1.0 * (FRAME["arm"] == "control").to_numpy()
        self.Y = FRAME["time"].to_numpy() >= t
        self.dN = (FRAME["time"].to_numpy() == t) * FRAME["event"].to_numpy()
        has_progressed = FRAME["progression_time"].to_numpy() <= t
        self.stages = np.stack([~has_progressed, has_progressed], axis=2)
        self.D = abs(self.Z - (FRAME["switch_time"].to_numpy() <= t))[..., None] * self.stages
        self.dt = np.diff(TIMES, prepend=0)[:, None]
        self.V = np.column_stack([ONES, FRAME[instruments]])
        self.L = np.column_stack([self.V, (FRAME["age"] - 60) / 10])

    def total(self, beta, w=ONES):
        dG = self.D @ beta * self.dt
        total = 0
        for weight, response in zip(w * self.Y * np.exp(dG.cumsum(axis=0)), self.dN - dG, strict=True):
            gamma = np.zeros(self.L.shape[1])
            for _ in range(8):
                p = special.expit(self.L @ gamma)
                gamma += np.linalg.solve((self.L.T * weight * p * (1 - p)) @ self.L, self.L.T @ (weight * (self.Z - p)))
            root = np.sqrt(weight * (1 - self.Z))
            hazard = self.L @ np.linalg.lstsq(self.L * root[:, None], response * root)[0]
            total += self.V.T @ (weight * (self.Z - special.expit(self.L @ gamma)) * (response - hazard))
        return total

    def scores(self, beta):
        return np.array([self.total(beta, 1 + h) - self.total(beta, 1 - h) for h in 1e-5 * np.eye(len(ONES))]) / 2e-5

    def slope(self, beta):
        return np.transpose([self.total(beta + h) - self.total(beta - h) for h in 1e-8 * np.eye(2)]) / 2e-8

    def corrected(self, beta, arm):
        dH = (self.Z[:, None] * self.stages - self.D) @ beta * self.dt
        weight = arm * self.Y * np.exp(dH - dH.cumsum(axis=0))
        return np.cumprod(1 - (weight * (self.dN + dH)).sum(axis=1) / weight.sum(axis=1))


def test_the_root_its_sandwich_its_test_and_its_curves():
    fit, dense = two_effects(), Dense(["early"])
    beta = optimize.fsolve(lambda x: dense.total(x / 1e3), [0.0, 0.0], xtol=1e-12) / 1e3
    close(fit.beta, beta)
    influence = dense.scores(beta) @ np.linalg.inv(dense.slope(beta)).T
    close(fit.cov, influence.T @ influence * 120 / 119, 1e-5)
    at_zero = dense.scores(np.zeros(2))
    squared = 120 * at_zero.mean(axis=0) @ np.linalg.solve(np.cov(at_zero.T), at_zero.mean(axis=0))
    close(fit.p, stats.f.sf(squared * 118 / (2 * 119), 2, 118), 1e-5)
    curves = models.adjusted_survival(fit, TIMES[[4, 14]]).loc["survival", "estimate"]
    close(curves["control"], dense.corrected(beta, dense.Z)[[4, 14]])
    close(curves["experimental"], dense.corrected(beta, 1 - dense.Z)[[4, 14]])
    close(pickle.loads(pickle.dumps(fit)).cov, fit.cov)


@pytest.mark.slow
def test_more_instruments_give_iterated_gmm_and_its_test():
    fit, dense = two_effects(instruments=["early", "late"], horizon=None), Dense(["early", "late"])
    scores, total, slope = dense.scores(fit.beta), dense.total(fit.beta), dense.slope(fit.beta)
    weighted = np.linalg.solve(scores.T @ scores, np.column_stack([total, slope]))
    step = np.linalg.solve(slope.T @ weighted[:, 1:], slope.T @ weighted[:, 0])
    close(step / fit.se, [0, 0], atol=1e-5)
    close([fit.j_test.statistic, fit.j_test.df], [total @ weighted[:, 0], 1], 1e-4)
    assert two_effects().j_test is None


@pytest.mark.slow
def test_the_intervals_invert_the_test():
    fit = two_effects(trial_of(simulated(12)), [], ["x"])
    close([fit.estimates.score_test(end, k).p for k in range(2) for end in fit.ci[k]], 0.05, 1e-4)


@pytest.mark.slow
def test_equality_is_the_score_test_of_the_difference():
    fit = two_effects()

    def treatment(t, patient):
        return jnp.abs(patient["control"] - (t >= patient["switch_time"]))

    def extra(t, patient):
        return treatment(t, patient) * (t >= patient["progression_time"])

    other = models.sncstm(TRIAL, ["age"], exposure={"any": treatment, "extra": extra}, instruments=["early"])
    close(other.beta, [fit.beta[0], fit.beta[1] - fit.beta[0]])
    close(fit.equality_test().p, other.estimates.score_test(0.0, "extra").p)


@pytest.mark.parametrize(
    "options",
    [
        {},
        pytest.param({"time_weights": "contrast", "direct_effect": 1e-4, "horizon": 600}, marks=pytest.mark.slow),
        pytest.param(
            {"hazard": "cox", "weights": 1 + FRAME["male"], "cluster": FRAME["id"] % 40}, marks=pytest.mark.slow
        ),
        pytest.param({"dropout_weights": True, "variance": "plug-in"}, marks=pytest.mark.slow),
    ],
)
def test_one_exposure_is_todays_fit(options):
    one, named = (
        models.sncstm(TRIAL, ["age"], exposure=e, **options) for e in ("carry-over:60", {"a": "carry-over:60"})
    )
    close([*named.beta, *named.se, *named.ci[0], named.p], [one.beta, one.se, *one.ci, one.p], 1e-5)
    close(*(models.adjusted_survival(fit, 600).loc[["survival", "restricted_mean"]] for fit in (named, one)))
    close(named.arm_balance(), one.arm_balance())


def test_the_strength_is_the_conditional_f():
    dense = Dense(["early", "late"])
    times = np.einsum("ti,tik->ik", dense.Y * dense.dt, dense.D)
    instruments = np.column_stack([dense.L, dense.V * dense.Z[:, None]])
    wanted = []
    for own, other in times.T, times.T[::-1]:
        left = IV2SLS(own, np.column_stack([dense.L, other]), instruments).fit().resid
        f, _, df = OLS(left, instruments).fit().compare_f_test(OLS(left, dense.L).fit())
        wanted.append(f * df / (df - 1))
    close(two_effects(instruments=["early", "late"]).strength, wanted)


@pytest.mark.slow
def test_the_order_of_the_exposures_changes_nothing():
    """Each is control treatment in one subgroup, so each has that subgroup's own estimate, and is well identified."""

    def within(level):
        return lambda t, patient: (
            jnp.abs(patient["control"] - (t >= patient["switch_time"])) * (patient["male"] == level)
        )

    women, men = within(0), within(1)
    one, other = (
        models.sncstm(TRIAL, exposure=exposures, instruments=["male"])
        for exposures in ({"women": women, "men": men}, {"men": men, "women": women})
    )
    close(one.summary(), other.summary().iloc[::-1], 1e-5)
    close(one.equality_test().p, other.equality_test().p)
    alone = models.sncstm(trial_of(FRAME[FRAME["male"] == 1]))
    assert one.strength.min() > 10
    close(one.summary().loc["men", ["estimate", "lower", "upper"]], [alone.beta, *alone.ci_set[0]], atol=0.3 * alone.se)


def simulated(factor, seed=1):
    frame = patients(seed, factor, [4e-4, 12e-4])
    times = ["time", "switch_time", "progression_time"]
    return frame.assign(**30 * np.ceil(frame[times] / 30))


@pytest.mark.slow
def test_a_weak_instrument_is_warned_of_and_a_strong_one_is_not():
    strong, weak = (two_effects(trial_of(simulated(factor)), [], ["x"]) for factor in (12, 1))
    assert not [text for text in strong.warnings if text.severity != "note"]
    assert strong.strength.min() > 20 and np.all((strong.ci[:, 0] < [4e-4, 12e-4]) & (strong.ci[:, 1] > [4e-4, 12e-4]))
    assert noticed(weak, "hardly tell the exposures apart").severity == "serious"


@pytest.mark.slow
def test_an_instrument_that_modifies_the_effect_is_warned_of():
    def fit(frame):
        return two_effects(trial_of(frame), [], ["x", "z"])

    frame = simulated(12).assign(z=np.arange(600) % 2)
    assert not [text for text in fit(frame).warnings if "disagree" in text]
    spared = (frame["z"] == 1) & (frame["arm"] == "control")
    assert noticed(fit(frame.assign(event=frame["event"] & ~spared)), "instruments disagree")


def test_a_switch_before_progression_is_warned_of():
    assert not [text for text in two_effects().warnings if "had not progressed" in text]
    early = FRAME.assign(switch_time=FRAME["switch_time"].mask(FRAME["id"] % 2 == 0, FRAME["switch_time"] / 4))
    assert noticed(two_effects(trial_of(early)), r"\d+ of \d+ switchers had not progressed")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"instruments": None}, "2 exposures, and the arm and the instruments give 1 of the 2"),
        ({"exposure": None}, "tells several exposures apart"),
        ({"exposure": "carry-over:60"}, "tells several exposures apart"),
        ({"exposure": {}}, "Give each exposure a name"),
        ({"exposure": {"a": "carry-over:60", "b": "carry-over:60"}}, "'b' is never there, or follows from the others"),
        ({"instruments": ["time"]}, "not a baseline covariate"),
        ({"effect": models.Piecewise([300])}, "cannot take this effect"),
        ({"modifiers": ["male"]}, "cannot take this modifiers"),
        ({"switcher_gain": 0.5}, "cannot take this switcher_gain"),
        ({"solver": eq.OneStep()}, "no consistent start"),
    ],
)
def test_what_cannot_be_fitted(options, words):
    with pytest.raises(eq.DataError, match=words):
        models.sncstm(TRIAL, ["age"], **{"exposure": "by-progression", "instruments": ["early"]} | options)


def test_there_is_no_survival_ratio():
    with pytest.raises(eq.DataError, match="adjusted_survival"):
        two_effects().survival_ratio()
    with pytest.raises(AttributeError, match="adjusted_survival"):
        two_effects().survival()


@pytest.mark.slow
def test_a_plan_adds_the_fit_and_leaves_the_rows_alone(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    FRAME.to_csv("trial.csv", index=False)
    keys = {"version": 1, "file": "trial.csv", "switch-time": "switch_time", "progression-time": "progression_time"}
    keys |= {"covariates": ["age"], "methods": ["sncstm"], "extrapolate": 3650, "distributions": ["weibull"]}
    keys |= {"exposure": "by-progression", "instruments": ["early"]}
    (tmp_path / "plan.toml").write_text("".join(f"{key} = {json.dumps(value)}\n" for key, value in keys.items()))
    result = CliRunner().invoke(app, "analyze --plan plan.toml --json --report r.html --csv-folder all")
    assert result.exit_code == 0, result.output
    document, fit = json.loads(result.stdout), two_effects()
    (row,) = document["results"]
    close(row["beta"], models.sncstm(TRIAL, ["age"]).beta)
    close(
        pd.DataFrame(row["instruments"]["exposures"])[["estimate", "se", "strength"]],
        fit.summary()[["estimate", "se", "strength"]],
    )
    close(row["instruments"]["equality_p"], fit.equality_test().p)
    tails = document["extrapolation"]["results"][-1]["figures"]
    close([one["estimate"] for one in tails], models.extrapolate(fit, "weibull").table(3650)["estimate"])
    assert "Test that the effects are equal" in (tmp_path / "r.html").read_text()
    assert "after progression" in CliRunner().invoke(app, "analyze --plan plan.toml").stdout
    refused = CliRunner().invoke(app, "analyze trial.csv --progression-time progression_time --exposure by-progression")
    assert refused.exit_code == 2 and "--instruments" in refused.stderr


@pytest.mark.slow
def test_a_comparison_has_the_fit_and_a_report_of_it(tmp_path):
    exposure = {
        "early": "carry-over:60",
        "late": lambda t, patient: patient["control"] * (t >= patient["progression_time"]),
    }
    table = models.compare(TRIAL, ["age"], methods=["sncstm"], exposure=exposure, instruments=["early"])
    close(table.by_exposure.beta, models.sncstm(TRIAL, ["age"], exposure=exposure, instruments=["early"]).beta)
    models.write_report(table, tmp_path / "r.html")
    assert "early: carry-over:60; late: lambda" in (tmp_path / "r.html").read_text()
