"""A plugin that fails to start, and a device without float64. Both are stand-ins."""

import types

import jax
import numpy as np
import pytest
from support import close, mean, python, regression_data

import eqsolve as eq
from eqsolve._runtime import platforms

WITH_A_BROKEN_PLUGIN = """
import sys
import numpy as np
from jax._src import xla_bridge
import eqsolve as eq

def fail():
    raise RuntimeError("the driver is too old")

xla_bridge.register_backend_factory("mock", fail, priority=500, fail_quietly=False)
for device in sys.argv[1:]:
    try:
        print(eq.evaluate(lambda y, w: w @ y, np.ones(3), device=None if device == "default" else device))
    except eq.DataError as error:
        print(error)
"""


@pytest.mark.parametrize("devices", [["cpu", "gpu"], ["default", "cpu"]])
def test_a_plugin_that_fails_gives_its_reason_and_leaves_the_cpu(devices):
    run = python("-c", WITH_A_BROKEN_PLUGIN, *devices)
    for device, line in zip(devices, run.stdout.splitlines(), strict=True):
        if device == "cpu":
            assert line == "3.0"
        else:
            assert "the driver is too old" in line
            assert "--device cpu" in line


@pytest.fixture
def without_float64(monkeypatch):
    """The last CPU device is taken for another platform's, and rounds what it is sent."""
    device, put = jax.local_devices()[-1], jax.device_put
    monkeypatch.setattr(platforms, "_HAVE_FLOAT64", ())
    monkeypatch.setattr(jax, "device_put", lambda x, to: put(np.float32(x) if to is device else x, to))
    for clear in (caches := (platforms.has_float64.cache_clear, platforms._or_the_cpu.cache_clear)):
        clear()
    yield device
    for clear in caches:
        clear()


def test_a_default_device_without_float64_is_passed_over_with_one_note(without_float64):
    data = regression_data()
    with eq.collect_warnings(caught := []):
        eq.solve(mean, data, 0.0)
        assert not caught
        with jax.default_device(without_float64):
            fits = [eq.solve(mean, data, 0.0) for _ in range(2)]
    close([fit.params for fit in fits], data["z"].mean(), 1e-12)
    assert [(one.severity, "uses the CPU" in str(one)) for one in caught] == [("note", True)]
    assert fits[0].record.sampling.device == ("cpu", 0)


def test_a_named_device_without_float64_is_refused(without_float64):
    with pytest.raises(eq.DataError, match="cannot compute in float64"):
        eq.solve(mean, regression_data(), 0.0, device=f"cpu:{without_float64.id}")


@pytest.mark.parametrize(("system", "advice"), [("linux", "pip install"), ("win32", "WSL2"), ("darwin", "on Linux")])
def test_an_extra_is_advised_only_where_it_installs(system, advice, monkeypatch):
    monkeypatch.setattr(platforms, "sys", types.SimpleNamespace(platform=system))
    with pytest.raises(eq.DataError, match=advice) as caught:
        platforms.named_device("gpu:99")
    assert ("pip install" in str(caught.value)) == (system == "linux")
