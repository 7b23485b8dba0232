"""An exposure of the user's own: against references, today's options, dense NumPy and finite differences."""

import functools
import json
import pickle

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from eqsolve.models.survival.risk_sets import time_grid
from eqsolve.models.switching.core.observed_follow_up import ObservedFollowUp
from eqsolve.models.switching.methods.sncstm.exposure import exposure_table
from eqsolve.models.switching.methods.sncstm.exposure.exposures import as_function
from support import OWN, by_weight, close, noticed, small_frame, trial_of

import eqsolve as eq
from eqsolve import models

pytestmark = pytest.mark.usefixtures("quiet")
FRAME = small_frame()
TRIAL = trial_of(FRAME)
TIMES = np.unique(FRAME["time"][FRAME["event"] == 1])
Z = (FRAME[["arm"]] == "control").to_numpy() * 1.0
SINCE = TIMES - FRAME[["switch_time"]].fillna(np.inf).to_numpy()
AT_RISK = FRAME[["time"]].to_numpy() >= TIMES


def carry_over(t, patient, half_life=60):
    since = t - patient["switch_time"]
    return jnp.where(since >= 0, jnp.abs(1 - patient["control"] - 0.5 ** (since / half_life)), patient["control"])


def gain(t, patient, share=1.0):
    after = jnp.where(patient["control"] == 1, 1 - share, 1.0)
    return jnp.where(t >= patient["switch_time"], after, patient["control"])


def table_of(exposure, trial=TRIAL):
    """Patients × event times, with the warnings that it gave."""
    with eq.collect_warnings(caught := []):
        table = exposure_table.tabulated(as_function(exposure), follow_up := ObservedFollowUp(trial, None))
        exposure_table.exposure_contrast(table, follow_up)
    return table.values[table.kind], [str(one) for one in caught]


def test_reference_values():
    def by_x(t, patient):
        return patient["control"] * jnp.where(t >= patient["switch_time"], 0.6 * patient["x"], 1.0)

    references = json.loads((OWN / "adjusted.json").read_text())["illness_death.csv"]
    frame = pd.read_csv(OWN / "illness_death.csv")
    trial = trial_of(frame.assign(gain=(1 - 0.6 * frame["x"]).where(frame["switch_time"].notna())))
    cases = {"carry_over": [carry_over, models.CarryOver(60)], "gain_by_x": [by_x, models.GainBy("gain")]}
    for name, exposures in cases.items():
        for exposure in exposures:
            fit = models.sncstm(trial, ["x"], horizon=600, exposure=exposure)
            close([fit.beta, fit.se, fit.p], [references[name][key] for key in ("newton", "se", "p")])


def figures(fit):
    tables = [models.adjusted_survival(fit, [200, 500]).loc["survival"], fit.survival([200, 500])]
    return np.concatenate([np.ravel(one) for one in (fit.beta, fit.se, fit.p, fit.ci, fit.one_step, *tables)])


@pytest.mark.slow
@pytest.mark.parametrize("share", [1.0, 0.4])
def test_a_constant_exposure_is_the_switchers_gain(share):
    options = {} if share == 1 else {"time_weights": "contrast", "direct_effect": 1e-4}
    found = models.sncstm(TRIAL, ["refractory"], exposure=functools.partial(gain, share=share), **options)
    close(figures(found), figures(models.sncstm(TRIAL, ["refractory"], switcher_gain=share, **options)), 1e-7)


def test_the_ready_made_ones_in_both_arms():
    shares = np.linspace(0, 1, 120)[:, None]
    trial, since = trial_of(FRAME.assign(share=shares)), SINCE.clip(0)
    moved = {
        "carry-over:45": 1 - 0.5 ** (since / 45),
        "carry-over:0": 1,
        "build-up:100": np.minimum(since / 100, 1),
        "wear-off:200": np.maximum(1 - since / 200, 0),
        "gain-by:share": np.where(Z, shares, 1),
    }
    for text, share in moved.items():
        values, warnings = table_of(text, trial)
        close(values, Z + (1 - 2 * Z) * (SINCE >= 0) * share, 1e-12, 1e-14)
        assert as_function(text).text == text
        assert not warnings


def test_switching_back():
    switched = FRAME[FRAME["switch_time"] < FRAME["time"] - 90]
    other = switched["arm"].map({"control": "experimental", "experimental": "control"})
    steps = [(FRAME, 0.0, FRAME["arm"]), (switched, switched["switch_time"], other)]
    steps += [(switched, switched["switch_time"] + 90, switched["arm"])]
    long = pd.concat([pd.DataFrame({"id": rows["id"], "start": start, "on": on}) for rows, start, on in steps])
    trial = models.Trial(FRAME.drop(columns="switch_time"), long=long, long_treatment="on")
    since = SINCE[switched.index]
    moved = np.clip(since / 60, 0, 1) - np.clip((since - 90) / 60, 0, 1)
    values, warnings = table_of(models.BuildUp(60), trial)
    close(values[switched.index], np.abs(Z[switched.index] - moved), atol=1e-14)
    assert not warnings
    assert "only the first switch" in table_of(carry_over, trial)[1][0]


EVERYTHING = {"switcher_gain": 0.6, "direct_effect": 2e-4, "modifiers": ["male"], "effect": models.Piecewise([300])}


def hand_increments(theta):
    """dG under EVERYTHING and `carry_over`, and the same without the exposure and the direct effect."""
    exposure = np.where(SINCE >= 0, np.abs(1 - Z - 0.5 ** (SINCE.clip(0) / 60)), Z)
    exposure = np.where((SINCE >= 0) * Z, 1 - 0.6 * (1 - exposure), exposure)
    pieces = np.diff([np.minimum(TIMES, 300), np.maximum(TIMES - 300, 0)], prepend=0.0)
    dB = (theta[:2] + FRAME[["male"]].to_numpy() * theta[2:]) @ pieces
    return exposure * dB + 2e-4 * Z * np.diff(TIMES, prepend=0.0), dB, pieces


def test_with_the_other_options_it_solves_the_equation_written_out_in_full():
    fit = models.sncstm(TRIAL, hazard=None, exposure=carry_over, **EVERYTHING)
    (dG, dB, pieces), V = hand_increments(fit.beta), FRAME[["male"]].to_numpy()
    dN = (FRAME[["time"]].to_numpy() == TIMES) * FRAME[["event"]].to_numpy()
    weight = AT_RISK * np.exp(np.cumsum(dG, axis=1))
    p = sum(own * (weight * own * Z).sum(axis=0) / (weight * own).sum(axis=0) for own in (V, 1 - V))
    terms = ((Z - p) * weight * (dN - dG)) @ (pieces / np.diff(TIMES, prepend=0.0)).T
    terms = np.hstack([terms, V * terms])
    close(terms.sum(axis=0) / np.abs(terms).sum(axis=0), np.zeros(4), atol=1e-8)

    dH = Z * dB - dG
    W = AT_RISK * np.exp(dH - np.cumsum(dH, axis=1))
    found = models.adjusted_survival(fit, 480).loc["survival", "estimate"]
    for arm, members in (("control", Z), ("experimental", 1 - Z)):
        curve = np.cumprod(1 - (members * W * (dN + dH)).sum(axis=0) / (members * W).sum(axis=0))
        close(found[arm], curve[TIMES <= 480].min())


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{}, {"dropout_weights": True, "switcher_gain": "relative", "hazard": "cox"}], ids=str
)
def test_influence_is_the_derivative_of_the_root_in_the_weights(options):
    fit = models.sncstm(TRIAL, ["refractory"], exposure=models.BuildUp(120), **options)

    def root(w):
        return eq.solve(fit.equation, fit.data, fit.beta, weights=w, guards=False).params

    for unit in FRAME[FRAME["switch_time"].notna()].groupby(["arm", "event"]).head(1).index:
        close(fit.estimates.influence[unit], np.ravel(by_weight(root, 120, unit)), 1e-5)


def test_pools_change_nothing(monkeypatch):
    few = models.sncstm(TRIAL, exposure=carry_over)
    monkeypatch.setattr(time_grid, "TINY_CELLS", 0)
    monkeypatch.setattr(time_grid, "_FEW_POOLS", 64)
    many = models.sncstm(TRIAL, exposure=carry_over)
    assert many.data["sncstm"].sets.pools
    close([many.beta, many.se], [few.beta, few.se], 1e-8)


@functools.cache
def carry_over_fit():
    """It has been pickled, which must lose nothing that a sweep needs."""
    return pickle.loads(pickle.dumps(models.sncstm(TRIAL, ["refractory"], exposure=carry_over)))


def test_a_sweep_over_a_value_that_it_reads():
    sweep = carry_over_fit().sensitivity(exposure={"half_life": [1e-9, 200]})
    others = [models.sncstm(TRIAL, ["refractory"], exposure=models.CarryOver(one)) for one in (1e-9, 60, 200)]
    close(sweep.summary().loc["half_life", "estimate"], [one.beta for one in others])
    close(sweep.summary()["p"], [models.sncstm(TRIAL, ["refractory"]).p] * 3)
    assert "If the exposure's half-life is 1e-09 to 200" in sweep.sentences["half_life"]
    assert models.plots.sensitivity(sweep).get_xlabel() == "The exposure's half-life"


def test_a_swept_value_that_reverses_the_exposure_is_no_tipping_point():
    fit = models.sncstm(TRIAL, ["refractory"], exposure=lambda t, one, k=1: k * gain(t, one))
    sweep = fit.sensitivity(exposure={"k": [-1, 0.5]})
    assert "higher in the experimental arm" in sweep.summary().loc[("k", -1), "notes"]
    assert sweep.tipping_points == {"k": []}


def test_a_fit_names_its_exposure_and_what_that_reads():
    noticed(carry_over_fit(), r"follow the function carry_over\(half_life=60\), which reads switch_time, control")


def test_a_sweep_over_a_value_that_it_does_not_read_is_refused():
    with pytest.raises(eq.DataError, match="reads are half_life"):
        carry_over_fit().sensitivity(exposure={"halflife": [30]})


def test_a_later_change_to_its_variables_does_not_reach_the_fit():
    share = [0.4]
    fit = models.sncstm(TRIAL, ["refractory"], exposure=lambda t, patient: gain(t, patient, share[0]))
    share[0] = 1.0
    wanted = models.sncstm(TRIAL, ["refractory"], switcher_gain=0.4)
    close(*(models.extrapolate(one, ["exponential"]).table(2000)[["estimate", "se"]] for one in (fit, wanted)))


def test_labels_and_dates():
    def two_kinds(t, patient):
        return patient["control"] * jnp.where(t >= patient["second"], 0.5 * (patient["kind"] != "Full dose"), 1.0)

    start, is_full = pd.Timestamp("2020-01-01"), FRAME["id"].to_numpy()[:, None] % 2
    frame = FRAME.assign(kind=np.where(is_full, "full dose", "half"), start=start)
    frame["second"] = start + pd.to_timedelta(FRAME["switch_time"] - 1, "D")
    values, warnings = table_of(two_kinds, trial_of(frame, origin="start"))
    close(values, Z * np.where(SINCE >= 0, 0.5 * (1 - is_full), 1))
    assert not warnings


GAPS = trial_of(FRAME.assign(dose=np.where(FRAME["id"] > 20, 0.5, np.nan), kind="a", stop=FRAME["switch_time"]))


@pytest.mark.parametrize(
    ("exposure", "message"),
    [
        (lambda t, one: one["control"] * 0.5 ** (t - one["switch_time"]), r"not finite in rows .* switch_time = inf"),
        (models.GainBy("dose"), r"gain-by:dose is not finite in rows? .* empty cells of 'dose'"),
        (lambda t, one: one["control"] * (t < one["stop"]), "depends on the column 'stop', which is empty in rows"),
        (models.GainBy("dos"), "reads 'dos'. There is no column 'dos'. Did you mean 'dose'"),
        (models.GainBy("kind"), "takes the column 'kind' for numbers"),
        (lambda t, one: one["kind"] == "b", "looks for 'b' in the column 'kind'"),
        (lambda t, one: t < one["time"], "'time', which has a role in the trial"),
        (lambda t, one: 1 // 0, r"test_exposures.py, line \d+, with ZeroDivisionError"),
        (lambda t, one: t < one["subsequent_time"], "'subsequent_time', which this trial lacks"),
        (lambda t, one: 1.0, "no contrast"),
        (lambda t, one: one["age"] / 100, "no contrast"),
        (lambda t, one: jnp.ones(2), "must return one number"),
        (lambda t, one: 1.0 if t < one["switch_time"] else 0.0, "jnp.where"),
        ("carry-over:-1", "half_life of 0 or more"),
        ("fade", "not an exposure of the SNCSTM"),
    ],
)
def test_refusals(exposure, message):
    with pytest.raises(eq.EqsolveError, match=message):
        models.compare(GAPS, methods="sncstm", exposure=exposure)


@pytest.mark.parametrize(
    ("exposure", "message"),
    [
        (lambda t, one: one["control"] * jnp.isinf(one["switch_time"]), "still to come"),
        (lambda t, one: 1 - gain(t, one), "higher in the experimental arm"),
        (lambda t, one: one["control"] * ~(t >= one["stop"]), "read as infinite"),
        (lambda t, one: one["control"] * ~((t > 99) & (one["lines"] == "1")), "'lines', but is the same whatever"),
        (lambda t, one: 100 * gain(t, one), "runs from 0 to 100"),
    ],
)
def test_warnings(exposure, message):
    (warning,) = table_of(exposure, GAPS)[1]
    assert message in warning
    assert not table_of(gain, GAPS)[1]


def test_too_large_a_table_is_refused(monkeypatch):
    monkeypatch.setattr(exposure_table, "MOST_CELLS", 100)
    with pytest.raises(eq.DataError, match="Round the times"):
        table_of(carry_over)
