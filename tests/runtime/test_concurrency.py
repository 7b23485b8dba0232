"""`eq.concurrently`: jobs overlap, and yet report and count as if they ran in turn."""

import threading
import warnings

import jax
import pytest
from support import close, mean, regression_data

import eqsolve as eq
from eqsolve._runtime import disk_cache, marks, tiers

DATA = {"z": regression_data()["z"]}
pytestmark = pytest.mark.usefixtures("threads")


def test_jobs_overlap_and_report_in_order():
    second_is_done = threading.Event()

    def first():
        assert second_is_done.wait(60)
        eq.warn("first")
        return 1

    def second():
        eq.warn("second", eq.LimitWarning)
        second_is_done.set()
        return 2

    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        assert eq.concurrently([first, second]) == [1, 2]
    assert [(str(one.message), one.filename) for one in seen] == [("first", __file__), ("second", __file__)]


def test_jobs_keep_the_callers_settings():
    def settings():
        return marks.budget_megabytes.value, disk_cache.in_use(), jax.config.jax_default_device

    with eq.memory_budget(3), eq.compile_cache(False), jax.default_device(jax.devices()[1]):
        assert eq.concurrently([settings] * 2) == [(3.0, False, jax.devices()[1])] * 2


def test_an_error_stops_the_other_jobs():
    solved = []

    def endless():
        for _ in range(100_000):
            solved.append(eq.solve(mean, DATA, 0.0))

    with pytest.raises(ZeroDivisionError):
        eq.concurrently([lambda: 1 / 0, endless])
    assert len(solved) < 1000


def test_a_program_that_two_jobs_need_is_built_once(builds):
    close([fit.params for fit in eq.concurrently([lambda: eq.solve(mean, DATA, 0.0)] * 4)], DATA["z"].mean(), 1e-12)
    assert len(builds.traced) == len(builds.compiled) == 2


def test_a_job_does_not_see_the_work_of_another():
    counter, both = tiers.CallCounter(), threading.Barrier(2)

    def job():
        counter.add(1)
        both.wait(60)
        return counter.calls

    counter.add(5)
    assert eq.concurrently([job, job]) == [6, 6]
    assert counter.calls == 7
