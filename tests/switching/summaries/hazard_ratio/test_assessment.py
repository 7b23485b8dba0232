"""A hazard ratio's further checks: proportional hazards, the first stage's coefficients, and balance under weights."""

import functools
import pickle

import lifelines
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize, special, stats
from support import close, prompt_frame, prompt_trial, trial_of

from eqsolve import models

pytestmark = pytest.mark.usefixtures("quiet")
COVARIATES = ["age", "refractory"]
FRAME = prompt_frame()


@functools.cache
def fitted(method, **options):
    return models.hazard_ratio(prompt_trial(FRAME), method, COVARIATES, strata=["site"], bootstrap=0, **options)


# Proportional hazards


def scores_by_hand(rows, efron):
    """Return the scores of the outcome model's terms and then of treatment × g(t), given β and each row's count."""
    treated = rows.get("treatment", rows["arm"]) == "experimental"
    further = [rows["switched"], rows["switched"] * treated] if "switched" in rows else []
    x = np.column_stack([treated, (rows["age"] - 60) / 10, rows["refractory"], *further]).astype(float)
    start, stop, event, weight, site = (rows[name].to_numpy() for name in ["start", "time", "event", "weight", "site"])
    sets, survival = [], 1.0
    for time in np.unique(stop[event == 1]):
        at_risk = (start < time) & (time <= stop)
        dies = (stop == time) & (event == 1)
        for own in (np.flatnonzero(at_risk & (site == name)) for name in set(site[dies])):
            sets.append((own, dies[own], np.column_stack([x[own], x[own, 0] * (1 - survival)])))
        survival *= 1 - weight[dies].sum() / weight[at_risk].sum()

    def scores(beta, counts):
        total = 0.0
        for own, dies, z in sets:
            w = weight[own] * counts[..., own]
            total = total + w[..., dies] @ z[dies]
            for share in efron * np.arange(dies.sum()) / dies.sum():
                risk = w * np.exp(z @ beta) * (1 - share * dies)
                total = total - (w[..., dies].mean(axis=-1) / risk.sum(axis=-1))[..., None] * (risk @ z)
        return total

    return scores, x.shape[1]


def p_by_hand(rows, efron, robust, step=1e-5):
    """Return the score test's p-value, with every slope from central differences."""
    scores, terms = scores_by_hand(rows, efron)
    once = np.ones(len(rows))
    found = optimize.root(lambda beta: scores(np.append(beta, 0), once)[:-1], np.zeros(terms), tol=1e-12)
    beta = np.append(found.x, 0)
    information = np.array([scores(beta - h, once) - scores(beta + h, once) for h in step * np.eye(terms + 1)])
    information /= 2 * step
    net = np.append(-np.linalg.solve(information[:-1, :-1], information[:-1, -1]), 1)
    variance = net @ information @ net
    if robust:
        bumps = step * (rows["id"].unique()[:, None] == rows["id"].to_numpy())
        variance = np.sum(((scores(beta, 1 + bumps) - scores(beta, 1 - bumps)) @ net / (2 * step)) ** 2)
    return stats.chi2.sf(scores(beta, once)[-1] ** 2 / variance, 1)


@pytest.mark.parametrize(
    ("method", "ties"),
    [("treatment-policy", "breslow"), ("per-protocol", "efron"), ("as-treated", "efron"), ("two-stage", "efron")],
)
def test_proportionality_is_tested_in_the_methods_own_model(method, ties):
    options = {"bootstrap": 0} if method == "two-stage" else {}
    fit = models.hazard_ratio(prompt_trial(FRAME), method, COVARIATES, strata=["site"], ties=ties, **options)
    close(fit.own_assessment().proportionality_p, p_by_hand(fit.adjusted(), ties == "efron", robust=False))


@pytest.mark.slow
@pytest.mark.parametrize("method", ["ipcw-reset", "msm"])
def test_under_weights_the_test_has_a_robust_variance(method):
    fit = fitted(method)
    close(fit.own_assessment().proportionality_p, p_by_hand(fit.adjusted(), efron=True, robust=True))


def test_crossing_hazards_are_noticed_and_deaths_at_one_time_have_no_test():
    def p_of(frame):
        fit = models.hazard_ratio(trial_of(frame), "treatment-policy", COVARIATES, strata=["site"])
        return fit.own_assessment().proportionality_p

    frame = FRAME.assign(switch_time=np.nan, progression_time=np.nan)
    random = np.random.default_rng(0)
    lifetime = random.exponential(size=len(frame))
    assert p_of(frame.assign(time=300 * lifetime * np.where(frame["arm"] == "control", 1, 2))) > 0.05
    assert p_of(frame.assign(time=300 * lifetime ** np.where(frame["arm"] == "control", 1, 0.3))) < 1e-4
    assert p_of(frame.assign(time=np.where(frame["event"], 100.0, 200.0))) is None


def test_a_covariate_that_diverges_is_taken_in_its_limit():
    frame = FRAME.assign(spared=(FRAME["event"] == 0) & (FRAME.index % 3 == 0))
    fit = models.hazard_ratio(prompt_trial(frame), "treatment-policy", [*COVARIATES, "spared"], strata=["site"])
    rows = fit.adjusted()
    # The pooled curve that gives g still has everyone, and so those who are spared get a stratum of their own.
    rows["site"] = rows["site"].where(~rows["spared"].astype(bool), "apart")
    close(fit.own_assessment().proportionality_p, p_by_hand(rows, efron=True, robust=False), rtol=1e-5)


def test_the_chart_has_the_log_cumulative_hazards_of_the_adjusted_data():
    fit = fitted("two-stage")
    chart = fit.own_assessment().proportionality_chart
    assert chart.in_steps and chart.is_in_time
    for line, (arm, rows) in zip(chart.lines, fit.adjusted().groupby("arm"), strict=True):
        curve = lifelines.KaplanMeierFitter().fit(rows["time"], rows["event"])
        assert line.arm == arm
        close(line.y[:-1], np.log(-np.log(curve.predict(line.x[:-1]))))
        close(line.x[-1], rows["time"].max(), rtol=1e-5)


# The first stage


def with_a_confounder():
    """Return a trial with a score that changes on day 100, and its frame with the score at progression."""
    first = pd.DataFrame({"id": FRAME["id"], "start": 0.0, "score": 10.0 * (FRAME.index % 5)})
    later = first.assign(start=100.0, score=10.0 * (FRAME.index % 7))
    trial = prompt_trial(FRAME, id="id", long=pd.concat([first, later[FRAME["time"] > 100]]))
    return trial, FRAME.assign(score=later["score"].where(FRAME["progression_time"] >= 100, first["score"]))


def progressed(frame, arm):
    own = frame[(frame["arm"] == arm) & (frame["progression_time"] <= frame["time"])]
    terms = {"site[south]": own["site"] == "south", "time to progression": own["progression_time"]}
    return own.assign(switched=own["switch_time"].notna(), **terms)


def test_the_simple_first_stage_is_lifelines_weibull_model():
    trial, frame = with_a_confounder()
    options = {"strata": ["site"], "confounders": ["score"], "first_stage": ["age"], "bootstrap": 0}
    fit = models.hazard_ratio(trial, "two-stage", COVARIATES, **options)
    table = fit.own_assessment().first_stage
    terms = ["switched", "age", "site[south]", "time to progression", "score"]
    for arm in ("control", "experimental"):
        own = progressed(frame, arm)
        spread = own[terms].astype(float).std()
        rows = ((own[terms] - own[terms].mean()) / spread).astype(float)
        rows = rows.assign(time=own["time"] - own["progression_time"] + 3, event=own["event"])
        model = lifelines.WeibullAFTFitter().fit(rows, "time", "event", fit_options={"ftol": 1e-15})
        assert list(table.loc[arm].index) == terms
        assert list(table.loc[arm, "per_time"]) == [term == "time to progression" for term in terms]
        close(table.loc[arm, "coef"] * spread, model.params_["lambda_"][terms], atol=1e-5)
        close(table.loc[arm, "se"] * spread, model.standard_errors_["lambda_"][terms], atol=1e-5)
        assert table.loc[(arm, "switched"), "coef"] == -fit.psi[arm]


@pytest.mark.slow
def test_the_first_stage_of_g_estimation_is_a_logistic_model_of_the_decisions():
    table = fitted("two-stage-g").own_assessment().first_stage
    terms = [*COVARIATES, "site[south]", "time to progression"]
    steps = FRAME["time"].max() * np.arange(1, 30) / 30
    for arm in ("control", "experimental"):
        own = progressed(FRAME, arm)
        at_steps = own.merge(pd.DataFrame({"stop": steps}), how="cross")
        end = at_steps["switch_time"].fillna(at_steps["time"])
        stays = at_steps[(at_steps["stop"] > at_steps["progression_time"] - 1e-9) & (at_steps["stop"] < end - 1e-9)]
        switches = own[own["switched"]].assign(stop=lambda rows: rows["switch_time"], y=1.0)
        rows = pd.concat([stays.assign(y=0.0), switches], ignore_index=True)
        time = rows["stop"].to_numpy() / 1000
        knots = np.quantile(switches["stop"], [0, 1 / 3, 2 / 3, 1]) / 1000
        cubes = (time[:, None] - knots).clip(0) ** 3
        d = (cubes[:, :-1] - cubes[:, -1:]) / (knots[-1] - knots[:-1])
        x = np.column_stack([rows[terms].astype(float), np.ones(len(rows)), time, d[:, :-1] - d[:, -1:]])
        model = sm.Logit(rows["y"].to_numpy(), x).fit(disp=False, tol=1e-12)
        assert list(table.loc[arm].index) == terms
        close(table.loc[arm, ["coef", "se"]], np.column_stack([model.params, model.bse])[: len(terms)])


# Balance


def confounded_frame(n=4000):
    """Half of the patients are frail, and switch far less. Some switch before progression, and others just after it."""
    random = np.random.default_rng(1)
    frail = random.binomial(1, 0.5, n)
    control = np.arange(n) % 4 > 0
    progression = 10 * random.integers(2, 12, n)
    time = progression + 10 * np.ceil(random.exponential(8 - 4 * frail))
    early = random.random(n) < special.expit(-1 - 1.5 * frail)
    later = random.random(n) < special.expit(0.5 - 1.5 * frail - 0.02 * (progression - 65))
    switch = np.where(early, 10.0, np.where(later, progression + 5.0, np.nan))
    columns = {"time": time, "event": 1, "progression_time": progression, "frail": frail, "age": random.normal(size=n)}
    arm = np.where(control, "control", "experimental")
    return pd.DataFrame(columns | {"arm": arm, "switch_time": np.where(control, switch, np.nan)})


@pytest.mark.slow
def test_the_right_weights_balance_and_those_without_a_confounder_do_not():
    trial = trial_of(confounded_frame().assign(noise=lambda frame: np.cos(frame.index)))
    right = models.hazard_ratio(trial, "ipcw-reset", ["age", "frail"]).own_assessment().balance.loc["control"]
    assert list(right.index) == ["age", "frail", "time to progression"]
    assert (right.loc[["frail", "time to progression"], "unweighted"] > 0.15).all()
    assert (right["weighted"].abs() < 0.03).all()
    wrong = models.hazard_ratio(trial, "ipcw-reset", ["age", "noise"]).record.weighting.balance(covariates=["frail"])
    assert wrong.loc[("control", "frail"), "weighted"] > 0.3


def with_early_switches():
    """Return the usual frame, with some switches before progression, and a death as the last event of every patient."""
    frame = FRAME.assign(event=1)
    frame.loc[frame.index[frame["switch_time"].notna()][::4], "progression_time"] = np.nan
    return frame


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("ipcw-reset", {}),
        ("ipcw-reset", {"truncate": 0.05}),
        ("ipcw-cox", {"stabilised": False, "predictors": "progression"}),
        ("ipcw-logistic", {"stabilised": False, "truncate": 0.05}),
    ],
)
def test_balance_is_under_the_weights_of_the_adjusted_data(method, options):
    frame = with_early_switches()
    fit = models.hazard_ratio(prompt_trial(frame), method, COVARIATES, strata=["site"], **options)
    last = fit.adjusted().groupby("id")["weight"].last()
    table = fit.own_assessment().balance
    for arm, own in frame.groupby("arm"):
        stayers = own[own["switch_time"].isna()]
        means = np.array([stayers["age"].mean(), np.average(stayers["age"], weights=last[stayers["id"]])])
        close(table.loc[(arm, "age")], (means - own["age"].mean()) / own["age"].std())


@pytest.mark.slow
def test_both_scales_and_any_numerator_have_one_balance():
    trial = prompt_trial(with_early_switches())
    ratio = models.hazard_ratio(trial, "ipcw-cox", COVARIATES, predictors="progression").own_assessment().balance
    additive = models.ipcw(trial, COVARIATES, "progression").own_assessment().balance
    assert list(ratio.index) == list(additive.index)
    close(ratio, additive)


@pytest.mark.slow
def test_an_assessment_changes_nothing_and_survives_a_pickle():
    fit = fitted("ipcw-reset")
    before = (fit.summary(), list(fit.warnings))
    balance = fit.own_assessment().balance
    assert fit.summary().equals(before[0]) and fit.warnings == before[1]
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(fit)).own_assessment().balance, balance)


def test_no_label_has_a_time_and_only_a_recensored_fit_has_a_chart_of_recensoring():
    fit = fitted("two-stage")
    assert [line.label for line in fit.own_figures()["wait"]().lines] == ["control", "experimental"]
    assert "recensoring" in fit.own_figures()
    assert "recensoring" not in fit.without_recensoring.own_figures()
