"""`eqsolve devices`: what JAX finds, and how each device agrees with the CPU, in a form for a bug report."""

import os
import platform
import sys
import time
from importlib import metadata
from typing import NamedTuple

import jax
import numpy as np

import eqsolve as eq

from ..arrays import Floats
from ..data.simulate.additive_hazards import simulate
from ..messages import collected
from ..switching.api.hazard_ratios import hazard_ratio
from ..switching.methods.sncstm.estimator import sncstm

_COVARIATES = ["refractory", "lines", "male", "age"]
# The small trial has the size of the demo's, and is also bootstrapped.
_SMALL = 578
_REPLICATES = 200
# The first run compiles, and one of the other two may compile a higher tier, so the quicker of them counts.
_RUNS = 3
# A device agrees with the CPU if each figure is within so many standard errors.
_AGREEMENT = 1e-4
_IF_IT_FAILS = "A card may be full, or its driver too old. And JAX_PLATFORMS, if it is set, must leave it a CPU."
_FOR_A_GPU = {
    "linux": 'For an NVIDIA GPU, install an extra: pip install ".[cuda]" or ".[cuda13]"',
    "win32": "On Windows it can use an NVIDIA GPU only within WSL2. Install eqsolve there to use one.",
}
# The environment variables that are listed start with one of these.
_VARIABLES = ("JAX_", "XLA_", "CUDA_VISIBLE_DEVICES")


class _Run(NamedTuple):
    """What one device found, and how long it took."""

    figures: Floats
    se: Floats  # the standard error by which each figure is judged
    first: float  # the seconds of the first run
    again: float  # and of the quickest later one


def try_devices(patients: int) -> int:
    """Print the report, and return the exit status: 1 if a device fails or disagrees with the CPU."""
    print("```", *_versions(), "", sep="\n")
    try:
        found = list(dict.fromkeys([jax.local_devices(backend="cpu")[0], *jax.local_devices()]))
    except (RuntimeError, AssertionError) as error:
        print(f"JAX cannot start, with {type(error).__name__}: {error}\n{_IF_IT_FAILS}\n```")
        return 1
    for device in found:
        software = " ".join(device.client.platform_version.split())
        kind = ", ".join(dict.fromkeys([device.device_kind, software]))
        print(f"Device {_name(device)} ({kind}){_memory(device)}")
    if all(device.platform == "cpu" for device in found):
        print("JAX finds no accelerator.", _FOR_A_GPU.get(sys.platform, "It can use an NVIDIA GPU only on Linux."))
    print(f"\n{'Simulated trial':48}{'device':8}{'first, s':>9}{'again, s':>10}  off the CPU by, in standard errors")
    small = f"{_SMALL} patients: SNCSTM, {_REPLICATES} RPSFTM replicates"
    small_agrees = _compared(small, _SMALL, found, with_bootstrap=True)
    large_agrees = _compared(f"{patients:,} patients: SNCSTM", patients, found, with_bootstrap=False)
    print("```")
    return 0 if small_agrees and large_agrees else 1


def _versions() -> list[str]:
    packages = sorted({(one.name, one.version) for one in metadata.distributions() if _is_jax(one)})
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    lines = [
        f"eqsolve {eq.__version__}, Python {platform.python_version()}, {platform.platform()}, cores: {cores}",
        ", ".join(f"{name} {version}" for name, version in [*packages, ("numpy", np.__version__)]),
    ]
    return lines + [f"{name}={value}" for name, value in sorted(os.environ.items()) if name.startswith(_VARIABLES)]


def _is_jax(package: metadata.Distribution) -> bool:
    # What an uninstall has left behind may have no metadata.
    return bool(package.read_text("METADATA") or package.read_text("PKG-INFO")) and str(package.name).startswith("jax")


def _name(device: jax.Device) -> str:
    return f"{device.platform}:{device.id}"


def _memory(device: jax.Device) -> str:
    limit = (device.memory_stats() or {}).get("bytes_limit")
    return f", {limit / 2**30:.1f} GB for JAX" if limit else ""


def _compared(title: str, patients: int, devices: list[jax.Device], *, with_bootstrap: bool) -> bool:
    """Print a line for each device, and say whether all agree with the first."""
    reference = None
    all_agree = True
    for device in devices:
        start = f"{title:48}{_name(device):8}"
        try:
            run = _timed(patients, with_bootstrap, device)
        except Exception as error:  # whatever it is, it belongs in the report
            print(f"{start}failed with {type(error).__name__}: {error}", flush=True)
            all_agree = False
            continue
        verdict = ""
        if device is devices[0]:
            reference = run
            verdict = "  not compared: it is the standard"
        elif reference:
            gap = float(np.max(np.abs(run.figures - reference.figures) / reference.se))
            verdict = f"  {gap:.0e}, which {'agrees' if gap < _AGREEMENT else 'DISAGREES'}"
            all_agree &= gap < _AGREEMENT
        print(f"{start}{run.first:9.1f}{run.again:10.2f}{verdict}", flush=True)
    return all_agree


def _timed(patients: int, with_bootstrap: bool, device: jax.Device) -> _Run:
    trial = simulate(patients)
    seconds = []
    for _ in range(_RUNS):
        start = time.perf_counter()
        with collected([], show=False):
            fit = sncstm(trial, _COVARIATES, device=device)
            figures = [(value, fit.se) for value in (fit.beta, fit.se, *fit.ci)]
            if with_bootstrap:
                ratio = hazard_ratio(trial, "rpsftm", _COVARIATES, bootstrap=_REPLICATES, device=device)
                figures += [(value, ratio.se) for value in (np.log(ratio.hr), ratio.se)]
        seconds.append(time.perf_counter() - start)
    values, se = np.transpose(figures)
    return _Run(values, se, first=seconds[0], again=min(seconds[1:]))
