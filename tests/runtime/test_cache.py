"""Compiled programs on disk, and their tiers."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest
from support import close, mean, regression_data

import eqsolve as eq
from eqsolve._runtime import disk_cache, internals, programs, tiers

DATA = {"z": regression_data()["z"]}
on_posix = pytest.mark.skipif(not hasattr(os, "getuid"), reason="needs POSIX permissions")


def average(data, w):
    return w @ data["z"] / w.sum()


def run(builds, data=DATA, **options):
    """Evaluate a mean as a new process would, and return how many programs were compiled."""
    builds.restart()
    close(eq.evaluate(average, data, **options), data["z"].mean(), 1e-12)
    return len(builds.compiled)


def test_a_program_is_found_before_tracing(builds):
    assert [run(builds), run(builds)] == [1, 0]
    assert not builds.traced
    assert [run(builds, device=jax.devices()), run(builds, device=jax.devices())] == [1, 0]


def test_a_stored_program_repeats_its_warning(builds):
    for _ in range(2):
        builds.restart()
        with pytest.warns(eq.PrecisionWarning):
            eq.evaluate(lambda data, w: (data["z"] > 0).mean(), DATA)
    assert not builds.traced


@pytest.mark.parametrize(
    "change", ["source", "jax", "processor", "flags", "device", "shape", "type", "budget", "setting"]
)
def test_the_key_covers(change, builds, monkeypatch):
    run(builds)
    data = {"shape": {"z": DATA["z"][:100]}, "type": {"z": np.arange(200)}}.get(change, DATA)
    if change in ("source", "processor"):
        monkeypatch.setattr(disk_cache, f"_{change}", lambda: "another")
    if change == "jax":
        monkeypatch.setattr(jax, "__version__", "0.0.1")
    if change == "flags":
        monkeypatch.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_math=true")
    with (
        eq.memory_budget(1 if change == "budget" else 32),
        jax.default_matmul_precision("highest" if change == "setting" else None),
    ):
        compiled = run(builds, data, device="cpu:1" if change == "device" else None)
    assert len(builds.traced) == 1
    assert compiled == (change != "budget")  # the budget leaves this trace as it was


def test_the_source_digest_covers_the_engine_and_the_models(tmp_path, monkeypatch):
    monkeypatch.setattr(disk_cache, "__file__", str(tmp_path / "eqsolve" / "_runtime" / "store.py"))
    digests = set()
    for name, text in [("eqsolve/__init__.py", ""), ("eqsolve/__init__.py", "1"), ("models/deep/one.py", "1")]:
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
        digests.add(disk_cache.source_digest())
    assert len(digests) == 3


@pytest.mark.parametrize("damage", ["empty", "cut short", "one bit", "swapped", "pipe"])
def test_a_damaged_entry_is_replaced(damage, builds):
    run(builds)
    contents = {path: path.read_bytes() for path in builds.folder.iterdir()}
    for (path, own), other in zip(contents.items(), reversed(contents.values()), strict=True):
        flipped = own[:-100] + bytes([own[-100] ^ 1]) + own[-99:]
        path.write_bytes({"cut short": own[:-20], "one bit": flipped, "swapped": other}.get(damage, b""))
        if damage == "pipe" and hasattr(os, "mkfifo"):
            path.unlink()
            os.mkfifo(path)
    assert [run(builds), run(builds)] == [1, 0]


def test_an_entry_that_jax_cannot_load_is_replaced(builds, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("eqsolve._runtime.programs.to_bytes", lambda _: (b"no code", None, None))
        run(builds)
    assert [run(builds), run(builds)] == [1, 0]


def test_an_entry_that_loads_but_does_not_run_is_replaced(builds, monkeypatch):
    def broken(*_):
        raise jax.errors.JaxRuntimeError("NOT_FOUND: Function not found")

    run(builds)
    before = {path.stat().st_ino for path in builds.folder.iterdir()}
    monkeypatch.setattr("eqsolve._runtime.programs.from_bytes", lambda *_: broken)
    assert run(builds) == 1
    assert before != {path.stat().st_ino for path in builds.folder.iterdir()}


@pytest.mark.parametrize("failing", ["tempfile.mkstemp", "os.replace"])
def test_a_read_only_or_full_cache_is_still_read(failing, builds, monkeypatch):
    def refuse(*_, **__):
        raise PermissionError  # permissions would not stop root

    run(builds)
    before = set(builds.folder.iterdir())
    monkeypatch.setattr(failing, refuse)
    monkeypatch.setattr(os, "utime", refuse)
    assert [run(builds), run(builds, {"z": DATA["z"][:100]})] == [0, 1]
    assert set(builds.folder.iterdir()) == before


@on_posix
def test_the_folder_is_closed_to_others(builds):
    run(builds)
    assert all(not path.stat().st_mode & 0o077 for path in [builds.folder, *builds.folder.iterdir()])
    builds.folder.chmod(0o755)
    assert run(builds) == 0
    assert not builds.folder.stat().st_mode & 0o077


@on_posix
@pytest.mark.parametrize("fault", ["open folder", "open entries", "another's"])
def test_a_shared_cache_is_not_trusted(fault, builds, monkeypatch):
    run(builds)
    before = {path: path.stat().st_ino for path in builds.folder.iterdir()}
    if fault == "another's":
        monkeypatch.setattr(os, "getuid", lambda: builds.folder.stat().st_uid + 1)
    for path in {"open folder": [builds.folder], "open entries": before}.get(fault, []):
        path.chmod(0o777)
    assert run(builds) == 1
    replaced = before != {path: path.stat().st_ino for path in builds.folder.iterdir()}
    assert replaced == (fault == "open entries")


def test_the_size_is_bounded_and_what_is_used_stays(builds, monkeypatch):
    monkeypatch.setattr(disk_cache, "MOST_BYTES", 100_000)
    for k in range(60):
        disk_cache.save(str(k), bytes(4000))
        for path in builds.folder.iterdir():  # file times are too coarse to order such quick writes
            os.utime(path, (0, path.stat().st_mtime - 1))
        assert disk_cache.load("0")
        assert sum(path.stat().st_size for path in builds.folder.iterdir()) <= 100_000
    assert disk_cache.load("59")
    assert disk_cache.load("1") is None


def test_an_entry_that_another_run_holds_does_not_stop_the_trimming(builds, monkeypatch):
    """Windows removes no file that is open."""
    monkeypatch.setattr(disk_cache, "MOST_BYTES", 20_000)
    builds.folder.mkdir(parents=True, mode=0o700)
    held, older = builds.folder / "held.program", builds.folder / "older.program"
    for path, time in [(held, 2e8), (older, 1e8)]:
        path.write_bytes(bytes(20_000))
        os.utime(path, (time, time))
    unlink = os.unlink

    def unless_held(path, **options):
        if path == held:
            raise PermissionError
        unlink(path, **options)

    monkeypatch.setattr(os, "unlink", unless_held)
    disk_cache.save("new", b"")
    assert (held.exists(), older.exists()) == (True, False)


def test_the_switches_turn_it_off(builds, monkeypatch):
    with eq.compile_cache(False):
        assert [run(builds), run(builds)] == [1, 1]
    monkeypatch.setenv("EQSOLVE_NO_CACHE", "1")
    assert run(builds) == 1
    assert not builds.folder.parent.exists()
    with eq.compile_cache(True):
        assert [run(builds), run(builds)] == [1, 0]
    assert run(builds) == 1


SCRIPT = """
import jax, numpy as np, eqsolve as eq
events = []
jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: events.append(event))
fit = eq.solve(eq.equation(lambda mu, unit: unit["z"] - mu * ("a" in {"a", "b"})), {"z": np.arange(9.0)}, 0.0)
print(fit.params, sum("trace" in event for event in events) > 0)
"""


@pytest.mark.slow
def test_two_runs_at_once_fill_a_cache_that_a_third_reads(builds):
    def start():
        return subprocess.Popen([sys.executable, "-c", SCRIPT], stdout=subprocess.PIPE, stderr=subprocess.STDOUT)

    outputs = [process.communicate(timeout=120)[0].split() for process in [start(), start()]]
    assert [(len(output), output[0]) for output in outputs] == [(2, b"4.0")] * 2
    assert start().communicate(timeout=120)[0].split() == [b"4.0", b"False"]
    assert {path.suffix for path in builds.folder.iterdir()} == {".program"}


def test_work_earns_the_full_compile_at_the_same_call_whatever_is_cached(builds, monkeypatch):
    monkeypatch.setattr(tiers, "CELLS_PER_STEP", 1000)
    monkeypatch.setattr(tiers, "_FULL_OVER_MIDDLE", 2)

    def tiers_after_each_call():
        builds.restart()
        counts = []
        for _ in range(40):
            close(eq.evaluate(average, DATA), DATA["z"].mean(), 1e-12)
            counts.append(max(len(one.executables) for one in eq._runtime.programs._programs.values()))
        return counts

    cold = tiers_after_each_call()
    assert cold[:3] == [1] * 3
    assert cold[-1] == 3
    assert builds.compiled == ["quick", "middle", "full"]
    assert len(builds.traced) == 1
    assert tiers_after_each_call() == cold
    assert not builds.compiled


def test_work_that_is_coming_earns_it_at_once(builds):
    eq.solve(mean, DATA, 0.0)
    assert set(builds.compiled) == {"quick"}
    builds.restart()
    eq.solve(mean, {"z": np.resize(DATA["z"], 4_000_000)}, 0.0)
    assert builds.compiled[0] != "quick"


def test_repeated_work_earns_it_at_once(builds):
    with eq.repeating(10**6):
        eq.solve(mean, DATA, 0.0)
    assert builds.compiled[0] != "quick"


def test_an_unknown_compiler_option_is_dropped_alone():
    tried, lowered = [], jax.jit(lambda x: x + 1).lower(1.0)

    class Watched:
        def compile(self, options=None):
            tried.append(options)
            return lowered.compile(options)

    known = {"xla_backend_optimization_level": 0}
    assert internals.compile_with(Watched(), {"xla_no_such_option": True, **known})(1.0) == 2
    assert tried[-1] == known


def test_the_oldest_programs_leave_the_memory_before_its_maps_run_out(builds, monkeypatch):
    monkeypatch.setattr(programs, "_MOST_STEPS", 20)
    for rows in range(2, 10):
        assert eq.evaluate(lambda data, w: w @ np.ones(len(w)) + (2 * data + 1).sum(), np.ones(rows)) == 4 * rows
    held = [program.steps_held for program in set(programs._programs.values())]
    assert 1 < len(held) < 8
    assert sum(held) <= 20 + max(held)


def test_the_environment_sets_its_size():
    assert int(os.environ["EQSOLVE_CACHE_MEGABYTES"]) * 2**20 == disk_cache.MOST_BYTES > 200 * 2**20
