import types

import jax
import numpy as np
import pytest
from eqsolve.models.cli import device_check
from eqsolve.models.cli.main import app
from typer.testing import CliRunner

from eqsolve._runtime import marks, programs


@pytest.fixture
def two_devices(monkeypatch):
    """The second CPU device stands in for a GPU."""
    found = jax.local_devices()[:2]
    monkeypatch.setattr(device_check, "_SMALL", 120)
    monkeypatch.setattr(device_check, "_REPLICATES", 0)
    monkeypatch.setattr(device_check.jax, "local_devices", lambda *_, **__: found)


def report():
    result = CliRunner().invoke(app, ["devices", "--patients", "120"], catch_exceptions=False)
    return result.exit_code, result.stdout


@pytest.mark.slow
def test_it_lists_and_compares_every_device(two_devices):
    status, text = report()
    assert status == 0
    assert text.count("which agrees") == 2
    assert text.count("cpu:1") == 3
    assert f"jaxlib {jax.lib.__version__}" in text
    assert "finds no accelerator" in text
    assert text.count("```") == 2


def test_a_device_that_disagrees_or_fails_is_shown(two_devices, monkeypatch):
    def timed(patients, with_bootstrap, device):
        if device.id and not with_bootstrap:
            raise RuntimeError("no kernel")
        return device_check._Run(figures=np.ones(2) + 0.01 * device.id, se=np.ones(2), first=1.0, again=1.0)

    monkeypatch.setattr(device_check, "_timed", timed)
    status, text = report()
    assert status == 1
    assert "1e-02, which DISAGREES" in text
    assert "failed with RuntimeError: no kernel" in text


def test_the_flag_for_the_memory_budget(monkeypatch):
    budgets, run = set(), programs.Program.run
    monkeypatch.setattr(
        programs.Program, "run", lambda *given: budgets.add(marks.budget_megabytes.value) or run(*given)
    )
    flags = ["demo", "--patients", "120", "--methods", "as-treated", "--memory-budget"]
    assert CliRunner().invoke(app, [*flags, "7"]).exit_code == 0
    assert budgets == {7.0}


def test_a_memory_budget_of_nothing_is_refused():
    flags = ["demo", "--patients", "120", "--methods", "as-treated", "--memory-budget", "0"]
    assert "--memory-budget must be a number of megabytes above 0" in CliRunner().invoke(app, flags).stderr


def test_a_package_without_metadata_does_not_stop_it(tmp_path, monkeypatch):
    (tmp_path / "leftover-1.0.dist-info").mkdir()
    monkeypatch.syspath_prepend(tmp_path)
    assert f"jax {jax.__version__}" in device_check._versions()[1]


@pytest.mark.parametrize(("system", "advice"), [("linux", "pip install"), ("win32", "WSL2"), ("darwin", "on Linux")])
def test_an_extra_is_advised_only_where_it_installs(system, advice, monkeypatch):
    monkeypatch.setattr(device_check, "sys", types.SimpleNamespace(platform=system))
    monkeypatch.setattr(device_check.jax, "local_devices", lambda **_: jax.devices("cpu")[:1])
    monkeypatch.setattr(device_check, "_compared", lambda *_, **__: True)
    _status, text = report()
    assert advice in text
    assert ("pip install" in text) == (system == "linux")
