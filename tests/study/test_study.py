"""`eq.study`, against sums by hand and closed forms, and on every kind of executor."""

import contextlib
import errno
import functools
import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import close, least_squares, regression_data, small_frame, trial_of

import eqsolve as eq
from eqsolve import models
from eqsolve._runtime import disk_cache, marks
from eqsolve._study import workers

pytestmark = pytest.mark.usefixtures("quiet")


def draw(seed):
    return np.random.default_rng(seed).normal(0.5, 1, 25)


def known_variance(y):
    return y.mean(), y.mean() - 1.96 / 5, y.mean() + 1.96 / 5


@functools.cache
def large_study():
    """Return a study of 2,000 replicates, and its data sets."""
    analyses = {"mean": known_variance, "shifted": lambda y: {"estimate": y.mean() + 1, "se": 0.2, "largest": y.max()}}
    return eq.study(draw, analyses, 2000, truth=0.5), np.array([draw(seed) for seed in range(2000)])


def test_the_summary_is_that_of_the_replicates():
    found, samples = large_study()
    row = found.summary().loc["mean"]
    means = samples.mean(axis=1)
    covered = np.mean(np.abs(means - 0.5) <= 0.392)
    close(found.rows.query("analysis == 'mean'")["estimate"], means)
    close(row[["bias", "bias_mcse", "sd", "width"]], [means.mean() - 0.5, stats.sem(means), means.std(ddof=1), 0.784])
    close(row[["coverage", "coverage_mcse"]], [covered, np.sqrt(covered * (1 - covered) / 2000)])
    assert row["failures"] == 0


def test_the_summary_is_near_the_closed_forms():
    found, _ = large_study()
    row = found.summary().loc["mean"]
    close(row["sd_mcse"], 0.2 / np.sqrt(4000), 0.1)
    assert abs(row["rejections"] - stats.norm.cdf(2.5 - 1.96)) < 3 * row["rejections_mcse"]


def test_a_dicts_figures_are_averaged_and_give_no_coverage():
    found, samples = large_study()
    summary = found.summary()
    wanted = [summary.loc["mean", "bias"] + 1, 0.2, samples.max(axis=1).mean()]
    close(summary.loc["shifted"][["bias", "mean_se", "largest"]], wanted)
    assert np.isnan(summary.loc["shifted", "coverage"])


def test_a_study_prints_its_number_of_replicates():
    found, _ = large_study()
    assert "2000 replicates" in repr(found)


@functools.cache
def rows_without_truth(replicates, seed):
    return eq.study(draw, {"a": known_variance}, replicates, seed=seed).rows


def test_a_longer_study_starts_alike():
    pd.testing.assert_frame_equal(rows_without_truth(5, seed=7), rows_without_truth(300, seed=7)[:5])


def test_another_seed_shares_no_data_set():
    assert not set(rows_without_truth(300, seed=7)["seed"]) & set(rows_without_truth(300, seed=8)["seed"])


def test_without_a_truth_nothing_is_covered():
    assert rows_without_truth(300, seed=7)["covered"].isna().all()


def test_a_large_seed_gives_seeds_of_31_bits():
    assert rows_without_truth(2, seed=20261224)["seed"].between(0, 2**31 - 1).all()


def test_failures_are_counted_and_stop_nothing():
    def simulate(seed):
        return seed / (seed != 9)

    def fragile(value):
        if value == 2:
            eq.warn("A doubt.")
        return (1 / 0, 0, 0) if value == 0 else (np.nan if value == 1 else value, -np.inf, np.inf)

    with pytest.warns(eq.InferenceWarning, match="'broken' failed in every replicate. KeyError"):
        found = eq.study(
            simulate, {"fragile": fragile, "sound": float, "broken": lambda _: {}["x"]}, 10, truth=5, null=1
        )
    summary, errors = found.summary(), found.rows.query("analysis == 'fragile' and failed")["error"]
    assert summary["failures"].tolist() == [3, 1, 10]
    close(summary.loc["fragile", ["bias", "coverage", "warned", "failures_mcse"]], [0, 1, 1 / 7, np.sqrt(2.1)])
    assert [text[:12] for text in errors] == ["ZeroDivision", "The estimate", "The simulato"]


def test_an_end_that_is_not_reached_is_open_and_its_estimate_counts():
    with pytest.warns(eq.InferenceWarning, match="lacks an end of its interval in 2 of 4"):
        found = eq.study(int, {"a": lambda k: None if k == 4 else (k, k - 1, np.nan if k > 1 else k + 1)}, 5, truth=9)
    close(found.summary().loc["a", ["mean", "coverage", "rejections", "failures"]], [1.5, 0.5, 0.5, 1])


@pytest.mark.parametrize(
    ("simulate", "analysis", "null", "doubt"),
    [
        (draw, known_variance, 1, None),
        (lambda seed: draw(0), known_variance, 0, "uses its seed"),
        (draw, lambda y: sorted(known_variance(y)), 0, "The order is"),
        (draw, lambda y: {"est": y.mean()}, 0, "nothing to judge"),
        (draw, lambda y: pd.DataFrame({"estimate": y.mean()}, ["log hr"]), {"a": 1}, "as logarithms"),
    ],
)
def test_a_likely_slip_gets_a_warning(simulate, analysis, null, doubt):
    with eq.collect_warnings(caught := []):
        eq.study(simulate, {"a": analysis}, 10, truth=0.5, null=null)
    assert [doubt in str(one) for one in caught] == ([True] if doubt else [])


def test_each_parameter_of_a_fit_gets_a_row():
    def fit(data):
        return eq.solve(least_squares, data, np.zeros(3))

    found = eq.study(
        lambda seed: regression_data(seed=seed),
        {"all": fit, "row": lambda data: fit(data).summary().iloc[1]},
        3,
        truth={"all": [1, 2, 0.5]},
    )
    assert list(found.summary().index) == ["all: beta[0]", "all: beta[1]", "all: beta[2]", "row"]
    wanted = fit(regression_data(seed=2)).summary().iloc[1, :4]
    close(found.rows.query("analysis in ['all: beta[1]', 'row'] and replicate == 2")[wanted.index], [wanted] * 2)


def test_a_model_is_judged_by_its_own_interval():
    analyses = {
        "sncstm": models.sncstm,
        "psi": models.rpsftm,
        "hr": lambda trial: models.hazard_ratio(trial, "rpsftm", bootstrap=0),
    }
    found = eq.study(lambda seed: trial_of(small_frame(seed), censor_time="censor_time"), analyses, 2)
    fits = [analysis(trial_of(small_frame(), censor_time="censor_time")) for analysis in analyses.values()]
    wanted = [[fits[0].beta, *fits[0].ci], [fits[1].psi, *fits[1].ci], np.log([fits[2].hr, *fits[2].ci])]
    close(found.rows.query("replicate == 0")[["estimate", "lower", "upper"]], wanted)
    assert found.summary()["parameter"].tolist() == ["beta", "psi", "log hr"]


@pytest.mark.parametrize(
    ("analyses", "options", "message"),
    [
        (known_variance, {}, "a dict of functions"),
        ({"a": lambda y: "text"}, {}, "returned a str"),
        ({"a": lambda y: (0, 1, -1)}, {}, "the lower first"),
        ({"a": lambda y: {"estimate": y}}, {}, "one number for each"),
        ({"a": lambda y: {"bias": 0}}, {}, "which a study computes"),
        ({"a": known_variance}, {"truth": [1, 2]}, "its truth has 2 values"),
        ({"a": known_variance}, {"truth": {"b": 1}}, "truth has b"),
        ({"a": known_variance}, {"seed": -1}, "0 or more"),
        ({"a": known_variance}, {"null": "one"}, "null must be a number"),
        ({"a": known_variance}, {"executor": 2}, "is no executor"),
        ({"a": lambda y: pd.DataFrame({"hr": [1]})}, {}, "without `estimate`"),
    ],
)
def test_a_slip_in_the_study_itself_is_refused_at_once(analyses, options, message):
    seen = []
    with pytest.raises(eq.DataError, match=message):
        eq.study(lambda seed: seen.append(seed) or draw(seed), analyses, 100, **options)
    assert len(seen) <= 1


def warned(*arguments, **options):
    with eq.collect_warnings(caught := []):
        return eq.study(*arguments, **options), " ".join(map(str, caught))


@pytest.mark.parametrize("odd", [np.nan, (np.nan,) * 3, np.full(2, np.nan), "text", (0, 1, -1)])
def test_one_odd_result_late_in_a_study_is_one_failure(odd):
    table = pd.DataFrame({"estimate": 1.0}, ["mu"])
    found = eq.study(int, {"a": lambda k: odd if k == 3 else table}, 5, truth=1.0)
    assert found.rows.query("failed")["seed"].tolist() == [3]
    assert found.summary()["bias"].tolist() == [0]


def test_a_parameter_that_comes_late_costs_nothing():
    found = eq.study(int, {"a": lambda k: pd.Series(1.0, ["mu", "rare"][: 1 + (k == 3)])}, 5, truth=0.5)
    assert found.summary()["failures"].tolist() == [0, 4]
    assert found.summary()["bias"].iloc[0] == 0.5


def test_without_an_interval_there_is_no_coverage():
    analyses = {"never": lambda k: (k, np.nan, np.nan), "mostly": lambda k: (k, *([np.nan] * 2 if k < 2 else [k, 9]))}
    found, said = warned(int, analyses, 6, truth=3)
    assert np.isnan(found.summary().loc["never", ["coverage", "rejections"]].astype(float)).all()
    assert found.summary().loc["mostly", "coverage"] == 0.5
    assert "no interval in 2 of 6 replicates" in said
    assert "no interval" not in warned(draw, {"a": known_variance, "b": np.mean}, 6)[1]


@pytest.mark.parametrize("figure", ["se", "rejected"])
def test_a_figure_that_is_sometimes_nan_gets_a_warning(figure):
    assert f"NaN for `{figure}` in 1 of 4" in warned(int, {"a": lambda k: {figure: 1.0 if k else np.nan}}, 4)[1]
    assert not warned(int, {"a": lambda k: {figure: 1.0}}, 4)[1]


def test_an_array_holds_estimates_unless_it_can_only_be_an_interval():
    assert len(eq.study(draw, {"a": lambda y: y[:3]}, 30).summary()) == 3
    as_array = {"a": lambda y: np.array(known_variance(y))}
    assert len(eq.study(draw, as_array, 5, truth=[1, 2, 3]).summary()) == 3
    found, said = warned(draw, as_array, 5, truth=0.5)
    pd.testing.assert_frame_equal(found.rows, eq.study(draw, {"a": known_variance}, 5, truth=0.5).rows)
    assert "is read as (estimate, lower, upper)" in said


def test_a_tests_result_gives_its_rejections():
    def ours(y):
        return eq.TestResult(0.0, 24, stats.ttest_1samp(y, 0).pvalue)

    found = eq.study(draw, {"ours": ours, "scipy": lambda y: stats.ttest_1samp(y, 0)}, 50).summary()
    close(found["rejections"], np.mean([stats.ttest_1samp(draw(seed), 0).pvalue < 0.05 for seed in range(50)]))


def test_the_root_of_the_mean_variance_has_morris_error():
    found = eq.study(draw, {"a": lambda y: {"estimate": y.mean(), "se": stats.sem(y)}}, 50)
    variances = found.rows["se"] ** 2
    wanted = [np.sqrt(variances.mean()), np.sqrt(variances.var() / (4 * 50 * variances.mean()))]
    close(found.summary().loc["a", ["rms_se", "rms_se_mcse"]], wanted)


def test_a_truth_by_parameter_serves_analyses_that_have_only_some():
    analyses = {"both": lambda k: pd.Series({"b": k, "a": k}), "one": lambda k: pd.Series({"a": k})}
    assert eq.study(int, analyses, 2, truth={"a": 1, "b": 2}).summary()["truth"].tolist() == [2, 1, 1]


@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize("workers", [None, ThreadPoolExecutor, ProcessPoolExecutor])
def test_ctrl_c_keeps_the_finished_replicates(workers):
    def simulate(seed):
        if seed >= 7:
            raise KeyboardInterrupt
        return seed

    with workers(1) if workers else contextlib.nullcontext() as pool:
        found, said = warned(simulate, {"a": float}, 20, executor=pool)
    assert found.rows["estimate"].tolist() == list(range(7))
    assert "7 finished replicates of 20" in said
    with pytest.raises(KeyboardInterrupt):
        eq.study(simulate, {"a": float}, 20, seed=1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize("method", sorted({"fork", "spawn"} & set(multiprocessing.get_all_start_methods())))
def test_a_workers_death_is_one_failure_with_its_seed(method, tmp_path):
    with ProcessPoolExecutor(1, multiprocessing.get_context(method)) as pool:
        options = {"executor": pool, "checkpoint": tmp_path / "study.jsonl" if method == "spawn" else None}
        found, said = warned(lambda seed: os._exit(1) if seed == 4 else seed, {"a": float}, 600, **options)
    if options["checkpoint"]:  # it keeps no death, whose cause may have been the memory
        assert not warned(int, {"a": float}, 600, checkpoint=options["checkpoint"])[0].rows["failed"].any()
    assert found.rows.query("failed")["seed"].tolist() == [4]
    assert "with the seeds 4." in said
    assert found.rows["estimate"].dropna().tolist() == [seed for seed in range(600) if seed != 4]


@pytest.mark.parametrize(("number", "is_broken"), [(errno.EINVAL, True), (errno.EIO, False)])
def test_a_dead_helpers_pipe_counts_as_broken_on_windows(number, is_broken):
    class Pipe:
        def write(self, _):
            raise OSError(number, os.strerror(number))

    with pytest.raises(OSError) as caught:
        workers._send("a request", Pipe())
    assert isinstance(caught.value, BrokenPipeError) == is_broken


def dask_executor():
    distributed = pytest.importorskip("distributed")
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    options |= {"worker_dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        yield client.get_executor()


@pytest.fixture(params=["threads", "spawn", "fork", "dask"])
def executor(request):
    if request.param == "dask":
        yield from dask_executor()
    elif request.param == "threads":
        with ThreadPoolExecutor(2) as pool:
            yield pool
    elif request.param in multiprocessing.get_all_start_methods():
        with ProcessPoolExecutor(2, multiprocessing.get_context(request.param)) as pool:
            yield pool
    else:
        pytest.skip("this system cannot fork")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*fork")
def test_the_result_is_the_same_however_the_work_is_shared(executor, tmp_path):
    """JAX has run in this process by then, which would hang a forked worker."""
    equation = eq.equation(lambda mu, unit: unit - mu)
    analyses = {
        "root": lambda y: eq.solve(equation, y, 0.0),
        "fragile": lambda y: print("noise") or 1 / int(y[0] > 0),
        "where": lambda y: {"process": os.getpid()},
    }

    def run(executor):
        return eq.study(lambda seed: np.random.default_rng(seed).normal(size=25), analyses, 12, 0.0, 3, executor).rows

    alone, shared = run(None), run(executor)
    pd.testing.assert_frame_equal(shared.drop(columns="process"), alone.drop(columns="process"), rtol=1e-12)
    assert 0 < alone["failed"].sum() < 12
    assert (os.getpid() in set(shared["process"])) == isinstance(executor, ThreadPoolExecutor)

    def over_scenarios(replicates, **options):
        scenarios = {"small": {"n": 5}, "large": {"n": np.int64(25)}}
        return eq.study(normal, {"mean": np.mean}, replicates, scenarios=scenarios, **options).rows

    def normal(seed, n):
        return np.random.default_rng(seed).normal(size=n)

    for replicates in (3, 6):
        resumed = over_scenarios(replicates, executor=executor, checkpoint=tmp_path / "study.jsonl")
        pd.testing.assert_frame_equal(resumed, over_scenarios(replicates), check_exact=True)
    assert len((tmp_path / "study.jsonl").read_text().splitlines()) == 13

    def settings(_):
        return {
            "bits": jax.numpy.zeros(1).itemsize * 8,
            "cache": disk_cache.in_use(),
            "budget": marks.budget_megabytes.value,
        }

    with jax.enable_x64(), eq.compile_cache(False), eq.memory_budget(7):
        found = eq.study(int, {"a": settings}, 2, executor=executor)
    assert found.summary().loc["a", ["bits", "cache", "budget"]].tolist() == [64, 0, 7]
