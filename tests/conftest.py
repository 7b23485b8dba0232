import gc
import os
import tempfile
import warnings

import pytest

# Read when JAX starts: four devices for the sharding tests.
os.environ["JAX_NUM_CPU_DEVICES"] = "4"
# For the tests' own calls of JAX, which no tier governs. This skips LLVM's optimiser alone.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0")
os.environ["MPLBACKEND"] = "Agg"
# One new cache for the workers and the subprocesses of a run.
if "PYTEST_XDIST_WORKER" not in os.environ:
    _cache = tempfile.TemporaryDirectory(prefix="eqsolve-tests-")
    os.environ["XDG_CACHE_HOME"] = _cache.name
gc.set_threshold(200_000)  # tracing makes many objects and little garbage
os.environ.pop("EQSOLVE_NO_CACHE", None)


@pytest.fixture
def quiet():
    """For tests of numbers, on data that rightly give warnings."""
    import eqsolve as eq

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", eq.EqsolveWarning)
        yield


@pytest.fixture
def builds(tmp_path, monkeypatch):
    """An empty cache, in memory and on disk, and a count of what is then traced and compiled."""
    from support import Builds

    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    return Builds(tmp_path / "cache" / "eqsolve" / "programs", monkeypatch)
