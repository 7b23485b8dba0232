"""One device, several, and several processes all give the same numbers."""

import ipaddress
import json
import os
import runpy
import socket
import subprocess
import sys
import tempfile

import jax
import numpy as np
import pandas as pd
import pytest
from every_model import MODELS, TRIAL, TWO
from support import ROOT, close, logistic, regression_data

import eqsolve as eq
from eqsolve import models
from eqsolve._runtime import code, internals, marks, programs, tracing
from eqsolve._runtime.collectives import unordered_pairs

pytestmark = pytest.mark.usefixtures("quiet")
EXAMPLE = runpy.run_path(str(ROOT / "examples" / "cluster.py"))
LOWERED_FOR_CUDA = []  # by any case, since an earlier one may have built all the programs of a later one


def figures(result):
    """All the numbers of what a case returns."""
    if isinstance(result, list):
        return np.concatenate([figures(one) for one in result])
    table = result.summary() if hasattr(result, "summary") else result
    return np.ravel(table.select_dtypes("number") if isinstance(table, pd.DataFrame) else table).astype(float)


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_the_accelerators_path_gives_the_same_numbers_and_lowers_for_cuda(name, monkeypatch):
    """And it makes no implicit transfer."""
    wanted, lower = figures(MODELS[name]()), tracing.lower

    def for_cuda_too(traced, sigmoid):
        assert marks.wide_steps.value
        assert marks.DIFFERENCES not in internals.survey(traced).marks
        assert "callback" not in traced.lower(lowering_platforms=("cuda",)).as_text(debug_info=False)
        LOWERED_FOR_CUDA.append(name)
        return lower(traced, sigmoid)

    monkeypatch.setattr(tracing, "lower", for_cuda_too)
    with jax.transfer_guard("disallow"), marks.wide_steps(True), eq.compile_cache(False):
        found = figures(MODELS[name]())
    np.testing.assert_allclose(found, wanted, rtol=1e-6, atol=1e-12)
    assert LOWERED_FOR_CUDA


def whole_report(**on):
    with tempfile.TemporaryDirectory() as folder:
        models.write_report(models.compare(TRIAL, ["age"], **on), os.path.join(folder, "report.html"))


@pytest.mark.slow
@pytest.mark.parametrize("analysis", [*MODELS.values(), whole_report], ids=[*MODELS, "report"])
def test_the_chosen_device_holds_for_every_part(analysis, monkeypatch):
    used, runner, other = set(), code.Code.runner, jax.devices("cpu")[1]

    def noting(self, *arguments, **options):
        used.update(self._place.devices)
        return runner(self, *arguments, **options)

    monkeypatch.setattr(code.Code, "runner", noting)
    # The other way round, so that the programs of the other tests serve.
    with jax.default_device(other):
        analysis(device="cpu:0")
    assert used == {jax.devices("cpu")[0]}


def test_the_delta_method_runs_on_its_fits_device():
    fit, used = eq.solve(logistic, regression_data(), np.zeros(3), device="cpu:1"), []
    eq.delta(lambda beta: used.append(jax.config.jax_default_device) or beta, fit)
    assert used == [jax.devices("cpu")[1]]


@pytest.mark.parametrize("waits", [False, True])
def test_a_sum_beside_a_loop_of_sums_is_found_in_compiled_code(waits):
    def program(x):
        looped = jax.lax.map(lambda power: (x**power).sum(), np.arange(50.0)).sum()
        return looped, (x * looped if waits else x).max()

    split = jax.NamedSharding(jax.sharding.Mesh(jax.devices("cpu")[:2], "units"), jax.P("units"))
    compiled = jax.jit(program, in_shardings=split).lower(np.ones(64)).compile()
    assert bool(unordered_pairs(compiled.as_text())) != waits


@pytest.mark.slow
def test_no_program_that_runs_on_several_cpus_can_deadlock(monkeypatch):
    texts, prepare = set(), programs.Program.prepare

    def noting(self, *arguments):
        executable = prepare(self, *arguments)
        texts.add(executable.as_text())
        return executable

    wanted = models.sncstm(TRIAL, dropout_weights=True).summary()
    monkeypatch.setattr(programs.Program, "prepare", noting)
    two = jax.devices("cpu")[:2]
    with eq.compile_cache(False):
        for device in (two, np.array(two), jax.sharding.Mesh(two, "x")):
            close(models.sncstm(TRIAL, dropout_weights=True, device=device).summary(), wanted, 1e-9)
    assert not any(map(unordered_pairs, texts))
    assert any("all-reduce" in text for text in texts)


@pytest.mark.slow
def test_several_devices_equal_one():
    assert len(jax.devices("cpu")) == 4
    rows = EXAMPLE["all_rows"]()
    close(EXAMPLE["analyse"](rows, jax.devices("cpu")), EXAMPLE["analyse"](rows, "cpu"), 1e-9)


@pytest.mark.slow
def test_an_sncstm_on_three_devices_equals_that_on_one():
    close(models.sncstm(TRIAL, device=jax.devices("cpu")[:3]).summary(), models.sncstm(TRIAL).summary(), 1e-9)


@pytest.mark.slow
def test_units_in_blocks_on_several_devices_keep_their_influence():
    data = regression_data(1001)
    with eq.memory_budget(0.004):
        split = eq.solve(logistic, data, np.zeros(3), device=jax.devices("cpu"))
    close(split.influence, eq.solve(logistic, data, np.zeros(3)).influence, 1e-9)
    assert {shard.data.shape for shard in split.solution.source.sample.on_devices()[1].addressable_shards} == {(256,)}


@pytest.mark.slow
def test_two_processes_equal_one():
    # Gloo, which carries the sums between CPU processes, listens on the address of the host's name.
    if not ipaddress.ip_address(socket.gethostbyname(socket.gethostname())).is_loopback:
        pytest.skip("this host's name is not a loopback address, so the processes would leave loopback")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    environment = os.environ | {
        "JAX_NUM_CPU_DEVICES": "2",
        "JAX_PLATFORMS": "cpu",
    }
    command = [sys.executable, str(ROOT / "examples" / "cluster.py"), address, "2"]
    processes = [
        subprocess.Popen([*command, str(k)], env=environment, stdout=subprocess.PIPE, text=True) for k in range(2)
    ]
    try:
        outputs = [process.communicate(timeout=300)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    for output in outputs:
        close(json.loads(output.splitlines()[-1]), EXAMPLE["analyse"](EXAMPLE["all_rows"](), "cpu"), 1e-9)


def test_a_gpu_equals_the_cpu():
    if jax.default_backend() != "gpu":
        pytest.skip("there is no GPU")
    on_gpu, on_cpu = (models.compare(TRIAL, TWO, device=device).summary() for device in ("gpu", "cpu"))
    close(on_gpu[["beta", "se"]].dropna(), on_cpu[["beta", "se"]].dropna())


@pytest.mark.slow
def test_memory_does_not_grow_with_patients_times_event_times(monkeypatch):
    class Compiled(Exception):
        pass

    def stop_at_the_score(self, *_):
        raise Compiled(self.prepare(0, None).memory_analysis().temp_size_in_bytes)

    monkeypatch.setattr(programs.Program, "run", stop_at_the_score)
    with pytest.raises(Compiled) as caught:
        models.sncstm(models.simulate(50_000), TWO, solver=eq.OneStep(), start=0.0)
    assert caught.value.args[0] < 50_000 * 900 * 8 / 10
