"""Settings for the command's own process. The library changes none."""

import contextlib
import gc
import os
import sys
import warnings
from pathlib import Path

_MOST_CACHE_BYTES = 200 * 2**20


def prepare_jax(cache: bool) -> None:
    """Import JAX for one short run, with a compile cache if one can be had."""
    gc.disable()  # importing and tracing make many objects and little garbage
    import jax

    gc.freeze()
    gc.set_threshold(100_000)
    gc.enable()
    if cache and not os.environ.get("JAX_COMPILATION_CACHE_DIR") and (folder := _usable_cache_folder()):
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    # JAX compiles afresh when an entry is damaged or cannot be written, so there is nothing to tell.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")


def _usable_cache_folder() -> Path | None:
    with contextlib.suppress(OSError, RuntimeError):
        folder = _cache_home() / "eqsolve" / "jax"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        # Cached code is run as it is, so nobody else may be able to write there.
        if hasattr(os, "getuid") and (folder.stat().st_uid != os.getuid() or folder.stat().st_mode & 0o022):
            return None
        with contextlib.suppress(OSError):
            _trim(folder)
        return folder
    return None


def _cache_home() -> Path:
    if chosen := os.environ.get("XDG_CACHE_HOME") or (
        os.environ.get("LOCALAPPDATA") if sys.platform == "win32" else None
    ):
        return Path(chosen)
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")


def _trim(folder: Path) -> None:
    """Remove the oldest entries past the size limit."""
    total = 0
    for entry in sorted(folder.glob("*-cache"), key=lambda entry: -entry.stat().st_mtime):
        total += entry.stat().st_size
        if total > _MOST_CACHE_BYTES:
            entry.unlink()
