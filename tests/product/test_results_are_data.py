"""Results and warnings can be copied, pickled and shared between threads, and keep no memory of their caller's."""

import copy
import multiprocessing
import pickle
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import jax
import numpy as np
import pandas as pd
import pytest
from support import close, logistic, regression_data, small_frame, trial_of

import eqsolve as eq
from eqsolve import models

FRAME, TWO = small_frame(), ["refractory", "age"]
TRIAL = trial_of(FRAME, censor_time="censor_time")


def of_comparison(table):
    fit = table["sncstm"]
    figures = [table.summary().select_dtypes("number").fillna(0), table["rpsftm"].survival([90]).fillna(0)]
    figures += [[table[name].p_value(1e-3) for name in ("sncstm", "as-treated", "ipcw-progression")]]
    return [*figures, fit.survival([200, 600]), fit.estimates.confidence_set(level=0.9, other_roots=False)]


def of_fit(fit):
    return [fit.summary(), fit.score_test(0.5).p, fit.refit().params]


RESULTS = {
    "trial": (lambda: TRIAL, lambda trial: [models.additive(trial).summary()]),
    "comparison": (lambda: models.compare(TRIAL, TWO), of_comparison),
    "lambda": (lambda: eq.solve(eq.equation(lambda mu, unit: unit["age"] - mu), FRAME, 0.0), of_fit),
    "devices": (lambda: eq.solve(logistic, regression_data(), np.zeros(3), device=jax.devices()[1]), of_fit),
    "cox": (lambda: models.cox(FRAME, "refractory + scale(age)"), lambda fit: [fit.survival(FRAME[:2], [300])]),
    "aalen": (lambda: models.aalen(FRAME, ["age"], ["male"]), lambda fit: [fit.survival(FRAME[:2], [300])]),
    "effect": (
        lambda: models.sncstm(
            TRIAL, effect=models.Effect(lambda t, theta: theta[0] * t, [0.0]), hazard=None, start=0.0
        ),
        lambda fit: [fit.summary(), fit.p_value([1e-3])],
    ),
}


@pytest.mark.usefixtures("quiet")
@pytest.mark.parametrize("kind", RESULTS)
def test_a_copy_gives_the_same_intervals_and_tests(kind):
    make, use = RESULTS[kind]
    result = make()
    copies = [pickle.loads(pickle.dumps(result)), copy.deepcopy(result), copy.copy(result)]
    wanted = use(result)
    for one in copies:
        for found, expected in zip(use(one), wanted, strict=True):
            close(found, expected, 1e-9)


@pytest.mark.usefixtures("quiet")
def test_a_fit_comes_back_from_a_process_pool(monkeypatch):
    here = models.sncstm(TRIAL, TWO)
    monkeypatch.setenv("PYTHONWARNINGS", "ignore")
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        there = pool.submit(models.sncstm, TRIAL, TWO).result()
    close([there.beta, *there.ci, there.p_value(1e-3)], [here.beta, *here.ci, here.p_value(1e-3)], 1e-9)
    assert [(text, text.kind) for text in there.warnings] == [(text, text.kind) for text in here.warnings]


@pytest.mark.usefixtures("quiet")
def test_a_result_shares_no_memory_with_its_caller():
    @eq.total
    def shifted(mu, data, w):
        return w @ (data["z"] + data["shift"][0] - mu)

    # Aligned, since JAX would read such an array in place.
    memory = np.zeros(300)
    z, shift, weights = memory[-memory.ctypes.data % 64 // 8 :][:120], np.ones(1), np.ones(120)
    z[:], cluster = FRAME["age"], np.arange(120) // 2
    fit = eq.solve(shifted, {"z": z, "shift": eq.Shared(shift)}, 0.0, weights=weights)
    model = models.sncstm(TRIAL, TWO, weights=weights, cluster=cluster)
    fit_before, model_before = copy.deepcopy(fit), copy.deepcopy(model)
    for array in (z, shift, weights, cluster, fit.influence, fit.cov, fit.jacobian, model.data["sncstm"].Z):
        array[...] = 0
    close(
        [fit.score_test(60).p, fit.wald_test().statistic],
        [fit_before.score_test(60).p, fit_before.wald_test().statistic],
    )
    close(eq.delta(np.eye(1), fit).se, fit_before.se)
    close(model.cumulative_effect([600]), model_before.cumulative_effect([600]))


def test_a_trials_arrays_are_its_own_and_read_only():
    frame = FRAME.copy()
    trial = trial_of(frame, censor_time="censor_time")
    frame.loc[:, "time"] = 1.0
    close(trial.time, FRAME["time"], 0)
    for one in (trial, pickle.loads(pickle.dumps(trial)), copy.deepcopy(trial)):
        arrays = [one.in_control, one.time, one.event, one.switches, one.progression, one.cut_off]
        assert not any(array.flags.writeable for array in arrays)


def test_a_column_is_typed_once_and_warns_each_analysis(monkeypatch):
    trial, read = trial_of(FRAME.assign(site=np.resize(["a", "A", "b"], 120))), []
    reader = models.data.columns.read_covariate
    monkeypatch.setattr(models.data.columns, "read_covariate", lambda *place: read.append(place) or reader(*place))
    for covariates in (["site"], "C(site)"):
        with pytest.warns(models.DataWarning, match="spellings"):
            trial.columns.design(covariates)
    assert len(read) == 1


def test_a_warning_is_data():
    with pytest.warns(models.ExtrapolationWarning) as seen:
        fit = models.additive(trial_of(small_frame(switch_by=500)), "as-treated")
        fit.survival_ratio()
    for one in (seen[-1].message, pickle.loads(pickle.dumps(seen[-1].message)), fit.warnings[-1]):
        assert (one.subject, one.severity) == ("horizon", "serious")
        assert one.remedy.startswith("Prefer a horizon")
        assert f"{one.cause} {one.remedy}" == str(one)
    assert fit.warnings[-1].kind is models.ExtrapolationWarning


@pytest.mark.usefixtures("quiet")
def test_threads_keep_their_own_warnings():
    frame, filters = pd.concat([FRAME] * 50), list(warnings.filters)

    def warnings_of(k):
        return models.Trial(frame, switch_time="switch_time" if k % 2 else None).warnings

    with ThreadPoolExecutor(4) as pool:
        assert [len(found) for found in pool.map(warnings_of, range(40))] == [1, 0] * 20
    assert warnings.filters[-len(filters) :] == filters
