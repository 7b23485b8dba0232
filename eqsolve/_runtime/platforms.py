"""Finds the devices that a `device=` argument means, and checks that JAX can start them and compute in float64."""

import contextlib
import functools
import sys

import jax
import numpy as np
from jax.sharding import Mesh

from .._errors import DataError, PrecisionWarning, warn
from .._types import Devices

_failures: list[str] = []  # JAX gives its reason once, and from then on answers without that platform
_HAVE_FLOAT64 = ("cpu", "gpu")
# JAX's plugins for CUDA exist only for Linux.
_FOR_A_GPU = {
    "linux": 'For an NVIDIA GPU install the extra for its driver: pip install ".[cuda]" for CUDA 12, or ".[cuda13]".',
    "win32": "On Windows, JAX can use an NVIDIA GPU only within WSL2. Install eqsolve there to use one.",
}


def named_device(name: str) -> jax.Device:
    """Return the device of a name such as "cpu" or "gpu:1"."""
    platform, _, number = name.lower().partition(":")
    if not (_start() or _start()):  # the second try does without what failed
        raise _cannot_start()
    try:
        device = jax.local_devices(backend=platform or "unnamed")[int(number or 0)]
    except (RuntimeError, IndexError, ValueError):
        if _failures:
            raise _cannot_start() from None
        present = ", ".join(f"{one.platform}:{k}" for k, one in enumerate(jax.local_devices()))
        advice = _FOR_A_GPU.get(sys.platform, "JAX can use an NVIDIA GPU only on Linux.")
        raise DataError(f"The device {name!r} is not available; JAX finds {present}. Use 'cpu'. {advice}") from None
    if not has_float64(device):
        raise DataError(f"The device {name!r} cannot compute in float64, which eqsolve needs. Use 'cpu'.")
    return device


def default_device() -> jax.Device:
    """Return JAX's default device, or the CPU if that has no float64."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    if isinstance(chosen, str):
        return named_device(chosen)
    if chosen is None and not _start():
        raise _cannot_start()
    return _or_the_cpu(chosen or jax.local_devices()[0])


@functools.cache
def _or_the_cpu(device: jax.Device) -> jax.Device:
    """Return the device if it has float64, and otherwise the CPU. The cache makes the note come only once."""
    if has_float64(device):
        return device
    cause = f"JAX's default device, {device.platform}:{device.id}, cannot compute in float64. So eqsolve uses the CPU."
    warn(cause, PrecisionWarning, subject="device", severity="note")
    return jax.local_devices(backend="cpu")[0]


@functools.cache
def has_float64(device: jax.Device) -> bool:
    """Say whether a device keeps double precision. An unfamiliar one is tried on a sum that float32 would round."""
    if device.platform in _HAVE_FLOAT64:
        return True
    try:
        with jax.enable_x64(), jax.ensure_compile_time_eval(), jax.transfer_guard("allow"):
            return bool(np.asarray(jax.device_put(np.float64(1), device) + 1e-12) > 1)
    except Exception:  # a plugin decides how it refuses
        return False


def _start() -> bool:
    """Have JAX start its platforms, and say whether it could. The reason for a failure is kept."""
    try:
        jax.local_devices()
    except (RuntimeError, AssertionError) as error:
        _failures.append(str(error).strip().rstrip(".") or "none of JAX_PLATFORMS is there")
        return False
    return True


def _cannot_start() -> DataError:
    return DataError(
        f"JAX could not start a device. It says: {_failures[0]}. A card may be full, or its driver too old. To go on "
        'without it, pass device="cpu", or give the command --device cpu.'
    )


def find_devices(device: Devices) -> list[jax.Device]:
    """Return the devices that a `device=` argument stands for."""
    if device is None:
        return [default_device()]
    if isinstance(device, str):
        return [named_device(device)]
    given = device.devices if isinstance(device, Mesh) else np.array(device, dtype=object)
    devices = list(np.ravel(given))
    if not devices or not all(isinstance(one, jax.Device) for one in devices):
        raise DataError(f"device={device!r} is not a name such as 'cpu', a JAX device or a list of devices.")
    return sorted(set(devices), key=lambda one: (one.process_index, one.id))


def first_local(devices: list[jax.Device]) -> jax.Device:
    """Return the first of these devices that belongs to this process."""
    return next(one for one in devices if one.process_index == jax.process_index())


def same_device(platform: str, number: int) -> jax.Device:
    """Return the device with this platform and id, or the default one in a process that lacks it."""
    with contextlib.suppress(RuntimeError, KeyError):
        return {one.id: one for one in jax.devices(platform)}[number]
    return default_device()
