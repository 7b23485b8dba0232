import os
import tempfile
import warnings

import pytest

# Read when JAX starts: four devices for the sharding tests, and compiled code shared between the workers and
# the subprocesses of one run.
os.environ["JAX_NUM_CPU_DEVICES"] = "4"
# Compiling is most of the suite's time. This skips LLVM's optimiser alone; XLA's own passes still run.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0")
os.environ["MPLBACKEND"] = "Agg"
if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
    _cache = tempfile.TemporaryDirectory(prefix="eqsolve-tests-")
    os.environ["JAX_COMPILATION_CACHE_DIR"] = _cache.name
os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.2"


@pytest.fixture
def quiet():
    """For tests of numbers, on data that rightly give warnings."""
    import eqsolve as eq

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", eq.EqsolveWarning)
        yield
