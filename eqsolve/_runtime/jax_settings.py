"""JAX's settings: those that decide a program, and those that the engine sets for itself."""

import contextlib
import functools
import re
from collections.abc import Iterator
from typing import TypeAlias

import jax

from .internals import setter

Settings: TypeAlias = dict[str, object]  # by the names in `jax.config`

# Searches step back from NaN on purpose, and a program exists only as compiled code.
_OUR_OWN: Settings = {
    "jax_enable_x64": True,
    "jax_debug_nans": False,
    "jax_debug_infs": False,
    "jax_disable_jit": False,
}
# These cannot change a program. Any other setting counts, so one that a later JAX adds costs a compile at worst.
_WITHOUT_EFFECT = re.compile(
    r"jax_(default_device|platforms|platform_name|num_cpu_devices|transfer_guard.*|no_tracing|no_execution"
    r"|log_.*|logging_level|debug_log_modules|explain_cache_misses|dump_ir_.*|traceback_.*"
    r"|enable_compilation_cache|compilation_cache_.*|persistent_cache_min_.*)"
)


def current() -> Settings:
    """Return this thread's values of all of JAX's settings."""
    return dict(jax.config.values)


def deciding() -> Settings:
    """Return this thread's values of the settings that can change what is traced, or how it is compiled."""
    settings = current()
    return {name: settings[name] for name in _deciding_names(tuple(settings))}


@functools.cache
def _deciding_names(names: tuple[str, ...]) -> list[str]:
    return [name for name in sorted(names) if name not in _OUR_OWN and not _WITHOUT_EFFECT.fullmatch(name)]


@contextlib.contextmanager
def under(settings: Settings) -> Iterator[None]:
    """Apply these settings to this thread. A setting that holds for the whole process stays as it is."""
    with contextlib.ExitStack() as stack:
        for name, value in settings.items():
            if value != getattr(jax.config, name, value) and (context := setter(name)):
                stack.enter_context(context(value))
        yield


def adopt_process_wide(settings: Settings) -> None:
    """Take over another process's settings that `under` leaves alone, where it has made them and JAX still allows."""
    for name, value in settings.items():
        if value is not None and value != getattr(jax.config, name, value) and not setter(name):
            with contextlib.suppress(RuntimeError):
                jax.config.update(name, value)


def as_the_engine_needs() -> contextlib.AbstractContextManager[None]:
    """Return a context with float64 on, and with JAX's checks for NaN and infinity and `disable_jit` off."""
    return under(_OUR_OWN)


@contextlib.contextmanager
def on_device(device: jax.Device) -> Iterator[None]:
    """Apply the engine's own settings, with this device in place of the caller's default one or mesh."""
    with contextlib.ExitStack() as stack:
        stack.enter_context(as_the_engine_needs())
        if not jax.sharding.get_abstract_mesh().empty:
            stack.enter_context(jax.set_mesh(None))
        if device != (jax.config.jax_default_device or jax.local_devices()[0]):  # type: ignore[attr-defined]
            stack.enter_context(jax.default_device(device))
        yield
