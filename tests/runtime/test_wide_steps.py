"""What an accelerator does otherwise than a CPU, forced on a CPU; and the memory budget."""

import functools
import threading
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import close, logistic, mean, regression_data

import eqsolve as eq
from eqsolve._runtime import concurrency, device_memory, marks, placement, programs

DATA = regression_data()


@pytest.fixture
def runs(monkeypatch):
    """The compiled code of each call."""
    found, run = [], programs.Program.run

    def noted(self, *arguments):
        results = run(self, *arguments)
        found.append(self.prepare(0, None))
        return results

    monkeypatch.setattr(programs.Program, "run", noted)
    return found


def heavy(data, w):
    """It holds a matrix of 200 × 200."""
    return jnp.sort(jnp.abs(jnp.outer(data["z"] * w, data["z"])), axis=0)[100].mean()


def test_replicates_run_side_by_side_within_the_budget(runs):
    wanted = eq.resample(heavy, DATA, 100)
    assert len(runs) == 10
    for megabytes, least in ((1024, 20), (8, 1)):
        runs.clear()
        with marks.wide_steps(True), eq.memory_budget(megabytes):
            close(eq.resample(heavy, DATA, 100), wanted, 1e-12)
        (only,) = runs
        assert least < only.memory_analysis().temp_size_in_bytes / 2**20 < megabytes


def test_a_refitting_bootstrap_is_one_call(runs):
    fit = eq.solve(logistic, DATA, np.zeros(3))
    wanted = eq.bootstrap(fit, 150).draws
    runs.clear()
    with marks.wide_steps(True):
        close(eq.bootstrap(fit, 150).draws, wanted, 1e-8)
    assert len(runs) == 1


@pytest.mark.parametrize("refine", [1, 5])
def test_a_wide_search_ends_at_the_same_crossings(refine, runs):
    """The total changes its sign many times within each cell of the grid."""
    jittery = eq.total(lambda x, data, w: w.mean() * (jnp.sin(x) + 0.3 * jnp.sin(977 * x)))
    search = functools.partial(eq.bracket, jittery, DATA, np.linspace(-4, 4, 41), [0.0, 0.5], refine=refine)
    wanted, narrow = search(), len(runs)
    with marks.wide_steps(True):
        close(np.concatenate(search()), np.concatenate(wanted), 1e-12)
    assert len(runs) - narrow < min(narrow / 2, 10)


def test_jobs_in_step_share_their_calls(runs):
    def fit(shift):
        if shift == 2:
            eq.warn("the third")
        return eq.solve(logistic, DATA | {"x": DATA["x"] + shift / 5}, np.zeros(3), guards=False).params

    jobs = [functools.partial(fit, shift) for shift in range(8)]
    with eq.collect_warnings(caught := []):
        wanted, in_turn = eq.in_step(jobs), len(runs)
        with marks.wide_steps(True):
            eq.in_step(jobs)
            runs.clear()
            close(eq.in_step(jobs), wanted, 1e-9)
    assert len(runs) < in_turn / 3
    assert [str(one) for one in caught] == ["the third"] * 3


def shifted_fits(count):
    data = [DATA | {"x": DATA["x"] + k / 50} for k in range(count)]
    return [functools.partial(eq.solve, logistic, one, np.zeros(3), guards=False) for one in data]


def test_jobs_in_step_send_their_data_once(monkeypatch):
    sent, put_rows = [], placement.Placement.put_rows
    monkeypatch.setattr(placement.Placement, "put_rows", lambda *given: sent.append(1) or put_rows(*given))
    with marks.wide_steps(True):
        eq.in_step(shifted_fits(12))
    assert len(sent) == 12


def test_their_stacked_copies_get_a_quarter_of_the_budget_and_their_work_the_rest(runs, monkeypatch):
    wanted, budgets, share = [fit.params for fit in eq.in_step(shifted_fits(8))], set(), programs.share_of_the_budget
    monkeypatch.setattr(
        programs, "share_of_the_budget", lambda *given: budgets.add(marks.budget_megabytes.value) or share(*given)
    )
    runs.clear()
    with marks.wide_steps(True), eq.memory_budget(0.25):
        close([fit.params for fit in eq.in_step(shifted_fits(8))], wanted, 1e-9)
    stacked = max(one.memory_analysis().argument_size_in_bytes for one in runs)
    assert 2**20 / 32 < stacked <= 2**20 / 16
    assert budgets == {0.1875}


def test_a_job_that_waits_for_a_lock_or_fails_stops_no_other():
    lock = threading.Lock()

    def fit(shift):
        with lock:
            return eq.evaluate(lambda z, w: w @ z / w.sum(), DATA["z"] + shift)

    with marks.wide_steps(True):
        close(eq.in_step([functools.partial(fit, k) for k in range(2)]), DATA["z"].mean() + np.arange(2))
        with pytest.raises(ZeroDivisionError):
            eq.in_step([functools.partial(fit, 0), lambda: 1 // 0])


@pytest.mark.parametrize(("megabytes", "most"), [(None, 4), (100, 4), (25, 2), (1, 1)])
def test_threads_share_one_budget(megabytes, most, monkeypatch):
    monkeypatch.setattr(concurrency, "cores", lambda: 4)
    monkeypatch.setattr(device_memory, "_bytes_of", lambda executable: 10 * 2**20)
    inside, seen, all_began = [], [], threading.Barrier(4)

    def job():
        all_began.wait(60)
        with device_memory.share_of_the_budget(None, jax.devices()[0]):
            inside.append(1)
            deadline = time.monotonic() + 30
            while len(seen) < 1 and len(inside) < most and time.monotonic() < deadline:
                time.sleep(0.01)
            time.sleep(0.05)
            seen.append(len(inside))
            inside.pop()

    with marks.budget_megabytes(megabytes):
        eq.concurrently([job] * 4)
    assert max(seen) == most


def test_the_compiler_says_what_a_program_needs(runs, monkeypatch):
    with eq.memory_budget(5):
        eq.evaluate(heavy, DATA)
    assert 200 * 200 * 8 <= device_memory._bytes_of(runs[0]) < 5 * 2**20
    monkeypatch.setattr(type(runs[0]), "memory_analysis", lambda self: pytest.fail("asked again"))
    with eq.memory_budget(5):
        eq.evaluate(heavy, DATA)


def test_running_out_of_memory_names_the_remedy():
    def petabytes(data, w):
        return jnp.sort(jnp.arange(2.0**48) * w[0])[7]

    with pytest.raises(eq.OutOfMemoryError, match=r"cpu:0 ran out of memory.* eq.memory_budget\(8\) .*--memory-budget"):
        eq.evaluate(petabytes, DATA)
    with marks.wide_steps(True), pytest.raises(eq.OutOfMemoryError, match="three quarters of a card for each process"):
        eq.evaluate(petabytes, DATA)


def test_an_interval_does_not_take_that_for_an_accepted_value(monkeypatch):
    fit = eq.solve(mean, DATA, 0.0)

    def fail(*_):
        raise eq.OutOfMemoryError("none left")

    monkeypatch.setattr(programs.Program, "run", fail)
    with pytest.raises(eq.OutOfMemoryError):
        fit.confidence_set()


@pytest.mark.parametrize("megabytes", [0, -1, np.nan, np.inf, None, "3"])
def test_a_budget_that_is_no_size_is_refused(megabytes):
    with pytest.raises(eq.DataError, match="finite, positive number of megabytes"):
        eq.memory_budget(megabytes)


@pytest.mark.parametrize("is_wide", [False, True])
@pytest.mark.parametrize("length", [0, 1, 7])
def test_each_maps_any_number_of_rows(is_wide, length):
    powers = np.arange(float(length))
    with marks.wide_steps(is_wide), eq.memory_budget(0.01):
        found = eq.evaluate(lambda data, w: eq.each(lambda k: w @ jnp.abs(data["z"]) ** k, powers), DATA)
    close(found, np.sum(np.abs(DATA["z"]) ** powers[:, None], axis=1), 1e-12)


def test_a_budget_may_be_an_array_of_one_number():
    with eq.memory_budget(np.array(7.0)):
        assert marks.budget_megabytes.value == 7.0
