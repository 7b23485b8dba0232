"""The options beyond the paper: against reference values, dense NumPy, finite differences and invariances."""

import functools
import json
import pickle

import numpy as np
import pandas as pd
import pytest
from extension_settings import splines
from support import COVARIATES, OWN, by_weight, close, noticed, reference_trial, small_frame, trial_of

import eqsolve as eq
from eqsolve import models

pytestmark = pytest.mark.usefixtures("quiet")
FRAME = small_frame(dropout=6e-4, dropout_after_progression=1e-3)
OPTIONS = {
    "time_weights=contrast": {"time_weights": "contrast"},
    "switcher_gain=0.5": {"switcher_gain": 0.5},
    "direct_effect=5e-05": {"direct_effect": 5e-5},
    "modifiers=refractory": {"modifiers": ["refractory"]},
}
FURTHER = {
    "dropout": {"dropout_weights": True},
    "learned": {"hazard": models.CrossFitted(splines)},
}
KNOT = 300.0
EVERYTHING = {
    "time_weights": "contrast",
    "switcher_gain": 0.6,
    "direct_effect": 2e-4,
    "modifiers": ["male"],
    "dropout_weights": True,
    "hazard": models.CrossFitted(lambda x, time, event, new_x, times: np.outer(1 + new_x[:, 0], times) / times[-1]),
    "effect": models.Piecewise([KNOT]),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", ["crossover_days.csv", "two_way.csv"])
def test_reference_values(name):
    wanted = json.loads((OWN / "extensions.json").read_text())[name]
    for key, options in OPTIONS.items():
        fit = models.sncstm(reference_trial(name), COVARIATES, **options)
        close([fit.beta, fit.se], [wanted[key]["newton"], wanted[key]["se"]])
        if "p" in wanted[key]:
            close(fit.p, wanted[key]["p"])


@pytest.mark.parametrize("name", OPTIONS | FURTHER)
def test_influence_is_the_derivative_of_the_root_in_the_weights(name):
    fit = models.sncstm(trial_of(FRAME), ["refractory"], **(OPTIONS | FURTHER)[name])

    def root(w):  # the time weights and the learner's predictions are in the data, and so are held
        return eq.solve(fit.equation, fit.data, fit.beta, weights=w, guards=False).params

    for unit in FRAME.groupby(["arm", "event"]).head(1).index:
        close(fit.estimates.influence[unit], np.ravel(by_weight(root, 120, unit)), 1e-5, atol=1e-13)  # one is exactly 0


def cumulative_hazard(x, at_risk, events):
    """Cox's model with Breslow's ties on dense arrays, (patients, times), by Newton's method."""
    alpha = np.zeros(x.shape[2])
    for _ in range(30):
        risk = np.exp(x @ alpha) * at_risk
        share = risk / np.maximum(risk.sum(axis=0), 1e-300)
        centred = x - np.einsum("it,itc->tc", share, x)
        information = np.einsum("it,itc,itd->cd", share * events.sum(axis=0), centred, centred)
        alpha += np.linalg.solve(information, np.einsum("it,itc->c", events, centred))
    return np.cumsum(share * events.sum(axis=0), axis=1)


def hand_dropout_weights(frame, times, covariate, confounder=None, stabilised=True):
    time, control = frame["time"].to_numpy()[:, None], (frame["arm"] == "control").to_numpy()[:, None]
    left = (frame["event"].to_numpy()[:, None] == 0) & (time < 900)
    grid = np.unique(time[left])
    at_risk, events = time >= grid, left & (time == grid)
    columns = [frame[covariate].to_numpy()[:, None] + 0 * grid]
    columns += [grid >= frame[name].to_numpy()[:, None] for name in ("progression_time", "switch_time")]
    x = np.stack(columns + ([confounder(grid)] if confounder else []), axis=2)
    log_weight = sum(cumulative_hazard(x, at_risk & arm, 1.0 * (events & arm)) for arm in (control, ~control))
    log_weight -= stabilised * cumulative_hazard(x[..., :1], at_risk, 1.0 * events)
    return np.exp(np.column_stack([0 * time, log_weight])[:, np.searchsorted(grid, times)])


def hand_terms(frame, theta):
    """Each patient's part of the equation under EVERYTHING."""
    times = np.unique(frame["time"][frame["event"] == 1])
    Z, V = (frame["arm"] == "control").to_numpy()[:, None] * 1.0, frame[["male"]].to_numpy()
    time, widths = frame[["time"]].to_numpy(), np.diff(times, prepend=0.0)
    D = np.abs(Z - (times >= frame[["switch_time"]].to_numpy()))
    pieces = np.diff([np.minimum(times, KNOT), np.maximum(times - KNOT, 0)], prepend=0.0)
    dG = (D + 0.4 * Z * (1 - D)) * ((theta[:2] + V * theta[2:]) @ pieces) + 2e-4 * Z * widths
    Y = (time >= times) * hand_dropout_weights(frame, times, "male")
    q = np.maximum(
        (Y * Z * D).sum(axis=0) / (Y * Z).sum(axis=0) - (Y * (1 - Z) * D).sum(axis=0) / (Y * (1 - Z)).sum(axis=0), 0
    )
    weight = Y * np.exp(np.cumsum(dG, axis=1))
    p = sum(own * (weight * own * Z).sum(axis=0) / (weight * own).sum(axis=0) for own in (V, 1 - V))
    residual = (time == times) * frame[["event"]].to_numpy() - dG - (1 + V) * widths / times[-1]
    terms = (q * (Z - p) * weight * residual) @ (pieces / widths).T
    return np.hstack([terms, V * terms])


def test_all_options_together_solve_the_equation_written_out_in_full():
    fit = models.sncstm(trial_of(FRAME), **EVERYTHING)
    terms = hand_terms(FRAME, fit.beta)
    close(terms.sum(axis=0) / np.abs(terms).sum(axis=0), np.zeros(4), atol=1e-8)
    assert fit.estimates.names[2] == "slope (0, 300] × male"
    assert fit.interaction_test().df[0] == fit.constancy_test().df[0] == 2
    noticed(fit, "weighted log-rank test's, and no longer the treatment policy's")


def test_the_corrected_curves_under_all_options_together():
    fit = models.sncstm(trial_of(FRAME), **EVERYTHING)
    times = np.unique(FRAME["time"][FRAME["event"] == 1])
    Z, V = (FRAME["arm"] == "control").to_numpy()[:, None] * 1.0, FRAME[["male"]].to_numpy()
    time, D = FRAME[["time"]].to_numpy(), np.abs(Z - (times >= FRAME[["switch_time"]].to_numpy()))
    pieces = np.diff([np.minimum(times, KNOT), np.maximum(times - KNOT, 0)], prepend=0.0)
    dB = (fit.beta[:2] + V * fit.beta[2:]) @ pieces
    dH = (Z - D - 0.4 * Z * (1 - D)) * dB - 2e-4 * Z * np.diff(times, prepend=0.0)
    W = (time >= times) * hand_dropout_weights(FRAME, times, "male", stabilised=False) * np.exp(dH - dH.cumsum(axis=1))
    deaths = (time == times) * FRAME[["event"]].to_numpy() + dH
    found = models.adjusted_survival(fit, times)["estimate"]
    for arm, own in (("control", Z), ("experimental", 1 - Z)):
        curve = np.cumprod(1 - (own * W * deaths).sum(axis=0) / (own * W).sum(axis=0))
        close(found["survival", arm], np.minimum.accumulate(curve.clip(max=1)))
        close(found["restricted_mean", arm], np.cumsum(np.diff(times, prepend=0.0) * [1, *curve[:-1]]).clip(max=times))


def test_the_order_of_the_rows_and_the_unit_of_time_change_nothing():
    fit = models.sncstm(trial_of(FRAME), **EVERYTHING)
    weeks = FRAME.sample(frac=1, random_state=1).reset_index(drop=True)
    weeks[["time", "switch_time", "progression_time"]] /= 7
    in_weeks = EVERYTHING | {"direct_effect": 7 * 2e-4, "effect": models.Piecewise([KNOT / 7])}
    other = models.sncstm(trial_of(weeks), **in_weeks)
    close([*other.beta / 7, *other.se / 7, other.p], [*fit.beta, *fit.se, fit.p])
    curves = [models.adjusted_survival(one, at).loc["survival"] for one, at in ((other, 600 / 7), (fit, 600))]
    close(*curves)
    learned = [models.sncstm(trial_of(frame), ["refractory"], **FURTHER["learned"]) for frame in (FRAME, weeks)]
    close([learned[1].beta / 7, learned[1].p], [learned[0].beta, learned[0].p])


def test_neutral_values_give_the_papers_fit():
    trial = trial_of(small_frame(dropout=0.0))
    paper = models.sncstm(trial, ["refractory"])
    neutral = models.sncstm(trial, ["refractory"], switcher_gain=1, direct_effect=0, modifiers=[], dropout_weights=True)
    assert (neutral.beta, neutral.se, neutral.p) == (paper.beta, paper.se, paper.p)
    assert neutral.dropout_weights["max"].tolist() == [1, 1]
    assert paper.dropout_weights is None
    swept = paper.sensitivity(switcher_gain=[1.0], time=300).summary().iloc[0]
    close(swept[["estimate", "p", "ratio_lower"]], [paper.beta, paper.p, paper.survival_ratio(300).ci[0]])


def test_a_gain_of_zero_ignores_the_control_arms_switches():
    ignored = FRAME.assign(switch_time=FRAME["switch_time"].where(FRAME["arm"] != "control"))
    found = models.sncstm(trial_of(FRAME), ["refractory"], switcher_gain=0)
    wanted = models.sncstm(trial_of(ignored), ["refractory"])
    close([found.beta, found.se, found.p], [wanted.beta, wanted.se, wanted.p])


def test_dropout_weights_follow_a_confounder_and_show_their_spread():
    change = np.random.default_rng(0).choice([60.0, 210.0, 450.0], 120)
    later = pd.DataFrame({"id": FRAME["id"], "start": change, "ecog": 1.0})[change < FRAME["time"]]
    long = pd.concat([pd.DataFrame({"id": FRAME["id"], "start": 0.0, "ecog": 0.0}), later])
    fit = models.sncstm(trial_of(FRAME, long=long), ["male"], dropout_weights=True, confounders=["ecog"])
    times = np.unique(FRAME["time"][FRAME["event"] == 1])
    weights = hand_dropout_weights(FRAME, times, "male", lambda grid: grid > change[:, None])
    for arm, row in fit.dropout_weights.iterrows():
        own = weights[(FRAME[["time"]].to_numpy() >= times) & (FRAME[["arm"]].to_numpy() == arm)]
        close(row[["min", "median", "max"]], np.quantile(own, [0, 0.5, 1]))


def test_extreme_dropout_weights_are_named():
    frame = small_frame(dropout=6e-4, dropout_after_progression=0.02)
    stayer = frame.index[frame["arm"] == "control"][0]
    frame.loc[stayer, ["time", "event", "progression_time", "switch_time"]] = 900, 0, 30, np.nan
    fit = models.sncstm(trial_of(frame), ["refractory"], dropout_weights=True)
    assert noticed(fit, "largest dropout weight in the control arm").kind is models.PositivityWarning


@functools.cache
def modified_fit():
    return models.sncstm(trial_of(FRAME), ["refractory"], modifiers=["refractory"])


def test_a_subgroups_ratio_and_the_test_of_interaction_follow_from_the_parameters():
    fit = modified_fit()
    table, share = fit.subgroups(330), FRAME["refractory"].mean()
    assert table["patients"].to_dict() == {"all": 120, "refractory=0": 120 - 120 * share, "refractory=1": 120 * share}
    for name, contrast in (("refractory=0", np.array([330.0, 0.0])), ("refractory=1", np.array([330.0, 330.0]))):
        wanted = np.exp(eq.delta(contrast[None], fit.estimates).summary()[["estimate", "lower", "upper"]])
        close(table.loc[name, ["survival_ratio", "ratio_lower", "ratio_upper"]], wanted.iloc[0])
    close(fit.interaction_test().statistic, (fit.beta[1] / fit.se[1]) ** 2)


def test_subgroups_curves_are_standardised():
    fit = modified_fit()
    names = ["all", "refractory=0", "refractory=1"]
    share = FRAME["refractory"].mean()
    times = np.arange(15.0, 330, 30)  # the middles of the steps
    curves = [fit.survival(times, raw=True, subgroup=name)[["experimental", "control"]] for name in names]
    close(curves[0], (1 - share) * curves[1] + share * curves[2])
    close(curves[2]["experimental"] / curves[2]["control"], np.exp(fit.beta.sum() * times))
    half = 15 * fit.beta.sum()
    areas = 30 * curves[2].sum() * [1, np.sinh(half) / half]
    close(fit.restricted_mean(330, subgroup="refractory=1")["estimate"].iloc[:2], areas)


def test_a_pickled_fit_gives_the_same_subgroups():
    close(pickle.loads(pickle.dumps(modified_fit())).subgroups(330), modified_fit().subgroups(330))


def test_an_unknown_subgroup_is_refused():
    with pytest.raises(eq.DataError, match="Choose from 'all', 'refractory=0'"):
        modified_fit().survival(subgroup="refractory")


def test_a_subgroups_curve_is_that_of_its_own_patients():
    one_way = FRAME.assign(switch_time=FRAME["switch_time"].where(FRAME["arm"] == "control"))
    fit = models.sncstm(trial_of(one_way), ["refractory"], modifiers=["refractory"])
    own, times = one_way.query("arm == 'experimental' and refractory == 0"), np.arange(30.0, 331, 30)
    hazard = [((own["time"] == time) & (own["event"] == 1)).sum() / (own["time"] >= time).sum() for time in times]
    close(fit.survival(times, subgroup="refractory=0")["experimental"], np.exp(-np.cumsum(hazard)))


def test_no_patients_prediction_has_seen_that_patient():
    calls = []

    def learner(x, time, event, new_x, times):
        calls.append((set(x[:, 0]), set(new_x[:, 0])))
        return np.zeros((len(new_x), len(times)))

    frame = FRAME.assign(number=np.arange(120.0))
    control = set(frame["number"][frame["arm"] == "control"])
    options = {"arm_covariates": ["refractory"], "hazard_covariates": ["number"]}
    fit = models.sncstm(trial_of(frame), hazard=models.CrossFitted(learner, folds=4), **options)
    assert all(known == set(range(120)) - control - new and len(new & control) == 15 for known, new in calls)
    assert set.union(*(new for _, new in calls)) == set(range(120))
    close(fit.beta, models.sncstm(trial_of(frame), ["refractory"]).beta)
    models.sncstm(trial_of(frame), hazard=models.CrossFitted(learner, folds=4, seed=1), **options)
    assert calls[4] != calls[0]


def test_a_sweep_compiles_once_and_agrees_with_single_fits(builds):
    fit = models.sncstm(trial_of(FRAME), ["refractory"], switcher_gain=0.5)
    traced = len(builds.traced)
    sweep = fit.sensitivity()
    single = models.sncstm(trial_of(FRAME), ["refractory"], switcher_gain=1.25)
    assert len(builds.traced) == traced
    ratio = single.survival_ratio(sweep.time)
    row = sweep.summary().loc["switcher_gain", 1.25]
    close(row[["estimate", "ratio", "ratio_lower", "ratio_upper", "p"]], [single.beta, ratio, *ratio.ci, fit.p], 1e-5)
    assert sweep.tipping_points["switcher_gain"] == []
    assert "conclusion" not in sweep.sentences["switcher_gain"]
    ratios = sweep.summary().loc["switcher_gain", "ratio"]
    assert f"runs from {ratios.min():.3g} to {ratios.max():.3g}." in sweep.in_brief
    assert "holds if switchers" not in sweep.in_brief
    assert sweep.tipping_points["direct_effect"]
    for tip in sweep.tipping_points["direct_effect"]:
        close(models.sncstm(trial_of(FRAME), ["refractory"], switcher_gain=0.5, direct_effect=tip).p, 0.05, atol=0.002)
        assert f"by about {np.exp(tip * sweep.time):.3g}" in sweep.sentences["direct_effect"]


def test_rpsftm_sweeps_the_gain_too():
    trial = trial_of(FRAME, censor_time="censor_time")
    fit = models.rpsftm(trial)
    table = fit.sensitivity([0.0, 0.5]).summary().loc["switcher_gain"]
    ignored = FRAME.assign(switch_time=FRAME["switch_time"].where(FRAME["arm"] != "control"))
    wanted = models.rpsftm(trial_of(ignored, censor_time="censor_time")).psi
    close(table["estimate"], [wanted, models.rpsftm(trial, switcher_gain=0.5).psi, fit.psi])
    close(table["p"], [fit.p] * 3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"time_weights": "sharp"}, "Choose from 'contrast'"),
        ({"switcher_gain": "half"}, "must be a finite number"),
        ({"direct_effect": np.nan}, "must be a finite number"),
        ({"switcher_gain": -1}, "must be 0 or more"),
        ({"confounders": ["ecog"]}, "only to model dropout"),
        ({"modifiers": ["switch_time"]}, "not a baseline covariate"),
        ({"modifiers": ["rare"]}, "subgroup rare=1 lacks an arm"),
        ({"hazard": models.CrossFitted(lambda *_: [1.0])}, "returned shape"),
        ({"hazard": models.CrossFitted(lambda *_: 1 / 0)}, "failed with ZeroDivisionError"),
    ],
)
def test_bad_options_are_refused_by_name(options, message):
    with pytest.raises(eq.EqsolveError, match=message):
        models.sncstm(trial_of(FRAME.assign(rare=np.arange(120) == 0).astype({"rare": int})), **options)
