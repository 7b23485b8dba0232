import gc
import os
import tempfile
import warnings
from importlib import metadata

import pytest

# Read when JAX starts: four devices for the sharding tests.
os.environ["JAX_NUM_CPU_DEVICES"] = "4"
# The quick tier's options, for the tests' own calls of JAX too. Later versions lack the second.
_quick = "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
if metadata.version("jaxlib").startswith("0.10."):
    _quick += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", _quick)
os.environ["JAX_TRACEBACK_IN_LOCATIONS_LIMIT"] = "0"  # source lines in compiled code, which slow its lowering
os.environ["MPLBACKEND"] = "Agg"
# One new cache for the workers and the subprocesses of a run.
if "PYTEST_XDIST_WORKER" not in os.environ:
    _cache = tempfile.TemporaryDirectory(prefix="eqsolve-tests-", ignore_cleanup_errors=True)
    os.environ["XDG_CACHE_HOME"] = _cache.name
os.environ["EQSOLVE_CACHE_MEGABYTES"] = "3000"  # or a program would be gone before a later test needs it
# A worker with a core of its own runs its analyses in turn. Threads that share the cores with other workers only wait.
if "PYTEST_XDIST_WORKER" in os.environ and hasattr(os, "sched_setaffinity"):
    _cores = sorted(os.sched_getaffinity(0))
    if len(_cores) == int(os.environ["PYTEST_XDIST_WORKER_COUNT"]):
        os.sched_setaffinity(0, {_cores[int(os.environ["PYTEST_XDIST_WORKER"].removeprefix("gw")) % len(_cores)]})
gc.set_threshold(200_000)  # tracing makes many objects and little garbage
os.environ.pop("EQSOLVE_NO_CACHE", None)


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="also run the slow tests, as .ci/run does")


def pytest_runtest_setup(item):
    if item.get_closest_marker("slow") and not item.config.getoption("--slow"):
        pytest.skip("slow, so it runs only with --slow")


@pytest.fixture(autouse=True)
def no_full_tier(request, monkeypatch):
    """Under the flags above the full tier's code is the quick one's, so only the tests that count builds use it."""
    from eqsolve._runtime import tiers

    if "builds" not in request.fixturenames:
        monkeypatch.setattr(tiers, "_MOST_STEPS_IN_FULL", 0)


@pytest.fixture
def threads(monkeypatch):
    """Analyses run side by side, however few cores the worker has."""
    from eqsolve._runtime import concurrency

    monkeypatch.setattr(concurrency, "cores", lambda: 2)


@pytest.fixture
def quiet():
    """For tests of numbers, on data that rightly give warnings."""
    import eqsolve as eq

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", eq.EqsolveWarning)
        warnings.simplefilter("error", eq.EquationWarning)
        yield


@pytest.fixture
def builds(tmp_path, monkeypatch):
    """An empty cache, in memory and on disk, and a count of what is then traced and compiled."""
    from support import Builds

    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    return Builds(tmp_path / "cache" / "eqsolve" / "programs", monkeypatch)
