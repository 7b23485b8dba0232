"""A study that goes on from its checkpoint, against one that ran in a single call."""

import functools
import json
import shutil
import threading
import time
from concurrent.futures import Executor, Future, ThreadPoolExecutor

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from support import ROOT, python

import eqsolve as eq

SCENARIOS = {"small": {"n": 4}, "ψ": {"n": 9, "scale": np.inf}}
SEEN, STOPS = [], set()
pytestmark = pytest.mark.filterwarnings("error::eqsolve.EqsolveWarning")


@pytest.fixture
def path(tmp_path):
    STOPS.clear()
    return tmp_path / "study.jsonl"


def draw(seed, n=4, scale=1.0):
    SEEN.append((seed, n))
    if (seed, n) in STOPS:
        raise KeyboardInterrupt
    return seed, np.random.default_rng(seed).normal(size=n)


def awkward(data):
    """It returns every kind of number, and sometimes fails or warns."""
    seed, y = data
    if seed % 4 == 1:
        raise ValueError('No "root"\n\u2028near β.')
    if seed % 4 == 2:
        eq.warn("A doubt.")
    return {"estimate": y.mean(), "lower": -np.inf, "upper": [np.inf, 9][seed % 2], "gap": np.nan, "tiny": 5e-324}


ANALYSES = {"awkward": awkward, "array": lambda data: data[1][:2]}


def run(replicates=5, checkpoint=None, **options):
    SEEN.clear()
    options = {"analyses": ANALYSES, "truth": {"awkward": 0.0}, "scenarios": SCENARIOS} | options
    return eq.study(draw, replicates=replicates, checkpoint=checkpoint, **options)


def same(found, wanted):
    pd.testing.assert_frame_equal(found.rows, wanted.rows, check_exact=True)


@pytest.mark.parametrize("options", [{}, {"scenarios": None}, {"seed": 4}, {"scenarios": {np.int64(3): {"n": 3}}}])
def test_a_later_call_adds_only_the_replicates_that_are_lacking(path, options):
    run(3, path, **options)
    first = set(SEEN)
    found = run(7, str(path), **options)
    added = list(SEEN)
    same(found, run(7, **options))
    assert added == [job for job in SEEN if job not in first]


def test_a_finished_study_is_read_and_its_file_is_left_alone(path):
    run(6, path)
    before = path.read_bytes()
    for options in [
        {"replicates": 6, "executor": Executor()},
        {"replicates": 3},
        {"truth": {"awkward": 10.0}, "null": 10.0},
        {"scenarios": dict(reversed(SCENARIOS.items()))},
    ]:
        found = run(checkpoint=path, **options)
        assert not SEEN
        same(found, run(**options | {"executor": None}))
    assert path.read_bytes() == before


@pytest.mark.parametrize("uses_threads", [False, True])
def test_an_interrupted_study_goes_on(path, uses_threads):
    STOPS.add((2, 9))
    with ThreadPoolExecutor(2) as pool, pytest.warns(eq.InferenceWarning, match="goes on from the checkpoint"):
        stopped = run(5, path, executor=pool if uses_threads else None)
    STOPS.clear()
    found = run(5, path)
    assert len(SEEN) == 10 - len(stopped.rows.query("analysis == 'awkward'")) < 10
    same(found, run(5))


def test_a_file_may_be_cut_off_anywhere(path):
    wanted = run(2, path)
    whole = path.read_bytes()
    ends = np.flatnonzero(np.frombuffer(whole, np.uint8) == ord("\n"))
    anywhere = np.random.default_rng(0).integers(len(whole), size=15)
    for size in {0, 1, *ends - 1, *ends, *ends + 1, *ends[:-1] + 2, *anywhere}:
        path.write_bytes(whole[:size])
        same(run(2, path), wanted)
        assert len(SEEN) == 4 - max(whole[:size].count(b"\n") - 1, 0)
        assert path.read_bytes() == whole


@pytest.mark.parametrize(
    "spoil",
    [
        lambda text: text[:-20] + b"\n",
        lambda text: text + b"\0" * 50,
        lambda text: text.replace(b"\n", b"\r\n\r\n"),
        lambda text: text + text,
    ],
)
def test_a_file_survives_an_editor_a_crash_and_a_second_writer(path, spoil):
    run(3, path)
    path.write_bytes(spoil(path.read_bytes()))
    wanted = run(5)
    same(run(5, path), wanted)
    same(run(5, path), wanted)
    assert not SEEN


def test_damage_within_the_file_is_refused_and_its_remedy_works(path):
    wanted = run(3, path)
    lines = path.read_bytes().splitlines(keepends=True)
    path.write_bytes(damaged := b"".join([*lines[:2], lines[2][:30] + b"\n", *lines[3:], b'{"scen']))
    with pytest.raises(eq.DataError, match="damaged in line 3"):
        run(3, path)
    assert path.read_bytes() == damaged
    path.write_bytes(b"".join([*lines[:2], *lines[3:]]))
    same(run(3, path), wanted)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"seed": 1}, "is from seed=0, and this study has seed=1"),
        ({"scenarios": None}, "this study has no scenarios"),
        (
            {"scenarios": {"small": {"n": 4}}},
            "has the scenarios 'small', 'ψ', and this study has the scenarios 'small'",
        ),
        ({"scenarios": SCENARIOS | {"more": {}}}, "this study has the scenarios 'small', 'ψ', 'more'"),
        (
            {"scenarios": SCENARIOS | {"small": {"n": 5}}},
            "{'n': 4} in the scenario 'small', and this study has {'n': 5}",
        ),
        ({"analyses": {"awkward": awkward}}, "has the analyses"),
        ({"analyses": dict(reversed(ANALYSES.items()))}, "has the analyses"),
    ],
)
def test_a_file_of_another_study_is_refused_and_left_alone(path, options, message):
    run(2, path)
    path.write_bytes(before := path.read_bytes()[:-9])
    with pytest.raises(eq.DataError, match=message):
        run(5, path, **options)
    assert not SEEN
    assert path.read_bytes() == before


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"id,time\n1,2\n", "other kind of file"),
        (b"one line without an end", "other kind of file"),
        (b'{"seed": 0}', "other kind of file"),
        (b"[1]\n[2]\n", "other kind of file"),
        (b"\nnotes", "other kind of file"),
        (bytes(range(255, 0, -1)), "other kind of file"),
        (b'{"format": "eqsolve study", "version": 2}\n', "version 2 of the format"),
        (b'{"format": "eqsolve study", "version": 1}\n', "damaged in its first line"),
    ],
)
def test_any_other_file_is_refused_and_left_alone(path, content, message):
    path.write_bytes(content)
    with pytest.raises(eq.DataError, match=message):
        run(2, path)
    assert path.read_bytes() == content


def test_a_path_that_cannot_be_used_is_refused_before_any_work(path):
    for wrong, message in [(path.parent, "cannot be used"), (path / "a.jsonl", "cannot be written"), (True, "no path")]:
        with pytest.raises(eq.DataError, match=message):
            run(2, wrong)
        assert not SEEN


def test_numpy_values_in_a_scenario_count_as_the_plain_ones(path):
    plain = {"a": {"n": 4, "scale": [0.5, {"x": np.nan}, [0, 1], [[1.5]], True, None, "s"]}}
    scale = (np.float32(0.5), {"x": np.float64("nan")}, np.arange(2), jnp.array([[1.5]]), np.True_, None, np.str_("s"))
    run(2, path, scenarios={"a": {"scale": scale, "n": np.int64(4)}})
    run(2, path, scenarios=plain)
    assert not SEEN


def test_a_change_deep_in_a_long_array_is_noticed(path):
    run(2, path, scenarios={"a": {"scale": np.zeros(5000)}})
    with pytest.raises(eq.DataError, match="has the keywords"):
        run(2, path, scenarios={"a": {"scale": np.eye(1, 5000, 2500)[0]}})


def test_a_value_that_cannot_be_compared_is_refused_only_with_a_checkpoint(path):
    scenarios = {"a": {"scale": [lambda t: t]}}
    assert len(run(2, scenarios=scenarios).summary()) == 3
    with pytest.raises(eq.DataError, match=r"`scale` in the scenario 'a' has changed, since it holds a function"):
        run(2, path, scenarios=scenarios)


def test_the_file_is_strict_json(path):
    run(4, path)
    lines = [json.loads(line, parse_constant=pytest.fail) for line in path.read_text("ascii").splitlines()]
    assert (lines[0]["format"], lines[0]["version"], len(lines)) == ("eqsolve study", 1, 9)


def test_a_fits_truth_may_go_by_its_paths_after_resuming(path):
    equation = eq.equation(lambda theta, y: y - theta["mu"])
    analyses = {"a": lambda data: eq.solve(equation, data[1], {"mu": 0.0}, names=["centre"])}
    options = {"analyses": analyses, "scenarios": None, "truth": {"mu": 0.5}}
    wanted = run(2, path, **options)
    same(run(2, path, **options), wanted)
    assert wanted.summary()["truth"].tolist() == [0.5]


def test_other_code_gets_a_warning_and_the_same_code_none(path):
    def with_code(source):
        return run(2, path, analyses={"a": eval(source)}, truth=None)

    with_code("lambda data: data[1].mean() + 1")
    with_code("\n\nlambda data: (data[1].mean() + 1)  # moved, and with a comment")
    for edited in ["lambda data: data[1].max() + 1", "lambda data: data[1].mean() + 2"]:
        with pytest.warns(eq.InferenceWarning, match="other code for the analysis 'a'. .* delete the file"):
            with_code(edited)


def test_a_slip_that_is_refused_leaves_the_file_free(path):
    with pytest.raises(eq.DataError, match="which a study computes"):
        run(2, path, analyses={"wrong": lambda data: {"bias": 0}}, truth=None)
    same(run(2, path), run(2))


def test_a_replicate_is_kept_while_an_earlier_one_still_runs(path):
    """There are more replicates than batches would be without a checkpoint."""

    def simulate(seed):
        deadline = time.monotonic() + 30
        while seed == 0 and path.read_bytes().count(b"\n") < 300:
            assert time.monotonic() < deadline
            time.sleep(0.01)
        return seed

    with ThreadPoolExecutor(2) as pool:
        found = eq.study(simulate, {"a": float}, 300, executor=pool, checkpoint=path)
    assert found.rows["estimate"].tolist() == list(range(300))
    assert json.loads(path.read_text().splitlines()[-1])["seed"] == 0


def test_an_odd_result_that_ends_first_is_one_failure(path):
    third_has_begun = threading.Event()

    def simulate(seed):
        if seed == 2:
            third_has_begun.set()
        assert seed or third_has_begun.wait(30)
        return seed

    with ThreadPoolExecutor(2) as pool:
        found = eq.study(simulate, {"a": lambda k: "text" if k == 1 else k}, 3, executor=pool, checkpoint=path)
    assert found.rows["failed"].tolist() == [False, True, False]


def test_a_replicate_that_the_executor_lost_is_run_again(path):
    lines_at_each_submission = []

    class Flaky(Executor):
        def submit(self, function, *arguments):
            lines_at_each_submission.append(path.read_bytes().count(b"\n"))
            future = Future()
            if len(lines_at_each_submission) == 3:
                future.set_exception(ConnectionError("The machine has gone."))
            else:
                future.set_result(function(*arguments))
            return future

    assert run(4, path, scenarios=None, executor=Flaky()).rows["error"].str.contains("has gone").sum() == 3
    assert lines_at_each_submission == [0, 2, 3, 3]
    found = run(4, path, scenarios=None)
    assert SEEN == [(2, 4)]
    same(found, run(4, scenarios=None))


@pytest.mark.slow
def test_a_process_that_is_killed_loses_only_the_replicate_in_hand(path):
    script = """
import os, sys, warnings
import eqsolve as eq
warnings.simplefilter("error", eq.EqsolveWarning)
def simulate(seed):
    print(seed, end=" ", flush=True)
    if seed == int(sys.argv[2]) and "a" in {"a", "b", "c", "d", "e"}:
        os._exit(1)
    return seed
print(eq.study(simulate, {"a": float}, 6, checkpoint=sys.argv[1]).rows["estimate"].sum())
"""
    assert python("-c", script, path, "3").stdout == "0 1 2 3 "
    assert python("-c", script, path, "9").stdout.strip() == "3 4 5 15.0"


def test_version_1_is_read_for_good(path):
    """Never edit the sample. The functions here would give other figures, so all come from the file."""
    shutil.copy(ROOT / "tests" / "study" / "checkpoint-version-1.jsonl", path)
    analyses = dict.fromkeys(["interval", "fit", "array"], lambda data: None)
    options = {"scenarios": {"small": {"n": 2}, "ψ": {"n": 4, "scale": [np.inf, 0.5]}}, "seed": 1}
    with eq.collect_warnings([]):  # about the other code, under the sample's version of Python
        found = run(3, path, analyses=analyses, truth={"interval": 1.0, "fit": {"mu": 0.5}}, **options)
    assert SEEN == [(1_000_005, 4)]  # its line was cut off
    rows = found.rows.set_index(["scenario", "analysis", "replicate"])
    figures = ["estimate", "lower", "upper", "gap", "covered"]
    np.testing.assert_array_equal(
        rows.loc[("small", "interval", 0), figures].tolist(), [0.1, -np.inf, np.inf, np.nan, 1]
    )
    assert rows.loc[("small", "interval", 1), "error"] == "ValueError: No root near β."
    assert rows.loc[("small", "interval", 2), "warnings"] == "A doubt."
    assert rows.loc[("ψ", "fit", 1), ["parameter", "truth", "estimate"]].tolist() == ["centre", 0.5, 2.5]
    assert rows.loc[("ψ", "array: [1]", 1), "estimate"] == 2


def test_a_partials_other_number_is_noticed(path):
    def simulate(seed, shift):
        return np.random.default_rng(seed).normal(shift, size=5)

    def with_shift(shift):
        eq.study(functools.partial(simulate, shift=shift), {"mean": np.mean}, 2, checkpoint=path)

    with eq.collect_warnings(caught := []):
        with_shift(1)
        with_shift(1)
    assert not [one for one in caught if "other code" in str(one)]
    with pytest.warns(eq.InferenceWarning, match="other code for the simulator"):
        with_shift(5)
