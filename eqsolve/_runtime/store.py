"""Compiled programs on disk. Whatever goes wrong here costs only time."""

import contextlib
import contextvars
import functools
import hashlib
import os
import pickle
import platform
import stat
import sys
import tempfile
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np

from .internals import cache_key_hook

_ASKED_MEGABYTES = os.environ.get("EQSOLVE_CACHE_MEGABYTES", "")
MOST_BYTES = (int(_ASKED_MEGABYTES) if _ASKED_MEGABYTES.isdecimal() else 200) * 2**20
_CHECKSUM_BYTES = hashlib.sha256().digest_size
_room: dict[Path, int] = {}
_checking = threading.Lock()
_enabled = contextvars.ContextVar[bool | None]("compile_cache", default=None)


@contextlib.contextmanager
def compile_cache(enabled: bool) -> Iterator[None]:
    """A context in which compiled code is, or is not, read from and written to the user's cache folder.

    Outside any such context it is, unless the environment variable `EQSOLVE_NO_CACHE` is set to 1.
    """
    token = _enabled.set(bool(enabled))
    try:
        yield
    finally:
        _enabled.reset(token)


def in_use() -> bool:
    chosen = _enabled.get()
    return os.environ.get("EQSOLVE_NO_CACHE", "") in ("", "0") if chosen is None else chosen


def is_writable() -> bool:
    """Say whether the folder would take an entry."""
    try:
        return MOST_BYTES > 0 and os.access(_folder(), os.W_OK)
    except (OSError, RuntimeError):  # the second, if the user has no home
        return False


def load(key: str) -> Any:
    """What was saved under `key` in this same setting; None if it is absent, damaged or not the user's own."""
    with contextlib.suppress(Exception):  # unpickling can raise anything
        path = _folder() / _name(key)
        # Without waiting, in case something other than a file has that name.
        with open(path, "rb", opener=lambda name, flags: os.open(name, flags | getattr(os, "O_NONBLOCK", 0))) as file:
            status = os.fstat(file.fileno())
            if not (stat.S_ISREG(status.st_mode) and _is_own(status) and status.st_size <= MOST_BYTES):
                return None
            checksum, content = file.read(_CHECKSUM_BYTES), file.read()
        if checksum == _checksum(path, content):
            with contextlib.suppress(OSError):
                os.utime(path)  # entries leave in the order of their last use
            return pickle.loads(content)
    return None


def save(key: str, entry: object) -> None:
    """Write an entry in one step, so that another run sees all of it or none."""
    with contextlib.suppress(Exception):  # so can pickling
        path, content = _folder() / _name(key), pickle.dumps(entry)
        if len(content) > MOST_BYTES // 4:
            return
        handle, draft = tempfile.mkstemp(".draft", dir=path.parent)
        try:
            with open(handle, "wb") as file:
                file.write(_checksum(path, content) + content)
            os.replace(draft, path)
        finally:
            Path(draft).unlink(missing_ok=True)
        _make_room(path.parent, len(content))


def _checksum(path: Path, content: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + content).digest()


def _is_own(status: os.stat_result) -> bool:
    """Cached code is run as it is, so nobody else may have been able to write it."""
    return not hasattr(os, "getuid") or (status.st_uid == os.getuid() and not status.st_mode & 0o022)


def _folder() -> Path:
    folder = _cache_home() / "eqsolve" / "programs"
    for level in (folder.parent.parent, folder.parent, folder):
        level.mkdir(mode=0o700, parents=True, exist_ok=True)
    status = folder.stat()
    if not _is_own(status):
        raise PermissionError(folder)
    if status.st_mode & 0o077:
        folder.chmod(status.st_mode & 0o700)
    return folder


def _cache_home() -> Path:
    # The XDG specification has a relative path ignored.
    if os.path.isabs(chosen := os.environ.get("XDG_CACHE_HOME", "")):
        return Path(chosen)
    if sys.platform == "win32" and (chosen := os.environ.get("LOCALAPPDATA", "")):
        return Path(chosen)
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")


def _make_room(folder: Path, written: int) -> None:
    """Remove the entries used longest ago. It leaves some room, so that not every write need list the folder."""
    _room[folder] = _room.get(folder, 0) - written
    if _room[folder] >= 0:
        return
    _room[folder] = MOST_BYTES // 20
    entries = []
    for path in folder.iterdir():
        with contextlib.suppress(OSError):  # another run may be trimming too
            if path.suffix in (".program", ".draft"):
                entries.append((path.stat(), path))
    total = 0
    for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime_ns):
        total += status.st_size
        if total > MOST_BYTES - MOST_BYTES // 20:
            path.unlink(missing_ok=True)


def _name(key: str) -> str:
    return hashlib.sha256(repr((key, setting())).encode()).hexdigest() + ".program"


def setting() -> dict[str, object]:
    """All that could change a program, apart from its own key."""
    return {
        "source": _source(),
        "python": sys.version,
        "jax": jax.__version__,
        "jaxlib": jaxlib.__version__,
        "numpy": np.__version__,
        "flags": [os.environ.get(name) for name in ("XLA_FLAGS", "LIBTPU_INIT_ARGS")],
        "arguments": [word for word in sys.argv if word.startswith("--xla")],
        "hook": cache_key_hook(),
        "processor": _processor(),
    }


@functools.cache
def _processor() -> str:
    """Code is made for one kind of processor. Where the kind cannot be read, the machine's name stands in."""
    wanted = ("vendor_id", "model", "cpu family", "flags", "Features", "CPU implementer", "CPU part", "isa")
    lines: list[str] = []
    with contextlib.suppress(OSError):
        lines = [line for line in Path("/proc/cpuinfo").read_text().splitlines() if line.startswith(wanted)]
    return repr((platform.system(), platform.machine(), sorted(set(lines)) or platform.node()))


def _source() -> str:
    with _checking:
        return _source_with(sum(name.startswith("eqsolve.") for name in list(sys.modules)))


@functools.cache
def _source_with(modules: int) -> str:
    """Checked again after each import: following an edit, this process would hold both old and new source."""
    return _SOURCE_AT_IMPORT if source_digest() == _SOURCE_AT_IMPORT else _THIS_PROCESS


def source_digest() -> str:
    """Of the whole package, the models included."""
    package = Path(__file__).parent.parent
    digest = hashlib.sha256()
    # In a checkout the models lie beside the package.
    for folder in [package] if (package / "models").is_dir() else [package, package.parent / "models"]:
        for path in sorted(folder.rglob("*.py")):
            with contextlib.suppress(OSError):
                digest.update(path.relative_to(folder).as_posix().encode() + path.read_bytes())
    if not (package / "__init__.py").is_file():  # without the source, no other process can be trusted to match
        digest.update(_THIS_PROCESS.encode())
    return digest.hexdigest()


_THIS_PROCESS = os.urandom(16).hex()
_SOURCE_AT_IMPORT = source_digest()
