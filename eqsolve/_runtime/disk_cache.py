"""The cache on disk, for compiled programs and what was read from their traces. A failure here costs only time.

An entry is one file: a checksum, and then a pickle. Its name is a digest of its key and of the `environment`.
"""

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
_LARGEST_ENTRY_DIVISOR = 4  # no entry takes more than a quarter of the cache
_SLACK_DIVISOR = 20  # trimming leaves a twentieth of the cache free
_OWNER_ONLY = stat.S_IRWXU
_OPEN_TO_OTHERS = stat.S_IRWXG | stat.S_IRWXO
_WRITABLE_BY_OTHERS = stat.S_IWGRP | stat.S_IWOTH
_bytes_until_trim: dict[Path, int] = {}  # by folder
_checking_source = threading.Lock()
_enabled = contextvars.ContextVar[bool | None]("compile_cache", default=None)


@contextlib.contextmanager
def compile_cache(enabled: bool) -> Iterator[None]:
    """Set whether, within this context, compiled code is read from and written to the user's cache folder.

    Outside any such context it is, unless the environment variable `EQSOLVE_NO_CACHE` is set to 1.
    """
    token = _enabled.set(bool(enabled))
    try:
        yield
    finally:
        _enabled.reset(token)


def in_use() -> bool:
    """Say whether this thread uses the cache."""
    chosen = _enabled.get()
    if chosen is not None:
        return chosen
    return os.environ.get("EQSOLVE_NO_CACHE", "") in ("", "0")


def is_writable() -> bool:
    """Say whether the folder would take an entry."""
    try:
        return MOST_BYTES > 0 and os.access(_folder(), os.W_OK)
    except (OSError, RuntimeError):  # the second, if the user has no home
        return False


def load(key: str) -> Any:
    """Return what was saved under `key` in this environment, or None if it is absent, damaged or someone else's."""
    with contextlib.suppress(Exception):  # unpickling can raise anything
        path = _folder() / _name(key)
        with open(path, "rb", opener=_open_without_waiting) as file:
            status = os.fstat(file.fileno())
            if not (stat.S_ISREG(status.st_mode) and _is_own(status) and status.st_size <= MOST_BYTES):
                return None
            checksum = file.read(_CHECKSUM_BYTES)
            content = file.read()
        if checksum == _checksum(path, content):
            with contextlib.suppress(OSError):
                os.utime(path)  # entries leave in the order of their last use
            return pickle.loads(content)
    return None


def _open_without_waiting(name: str, flags: int) -> int:
    """Open a file so that a pipe which has taken its name cannot block us."""
    return os.open(name, flags | getattr(os, "O_NONBLOCK", 0))


def save(key: str, entry: object) -> None:
    """Write an entry in one step, so that another run sees all of it or none."""
    with contextlib.suppress(Exception):  # pickling can raise anything
        path = _folder() / _name(key)
        content = pickle.dumps(entry)
        if len(content) > MOST_BYTES // _LARGEST_ENTRY_DIVISOR:
            return
        handle, draft = tempfile.mkstemp(".draft", dir=path.parent)
        try:
            with open(handle, "wb") as file:
                file.write(_checksum(path, content) + content)
            os.replace(draft, path)
        finally:
            Path(draft).unlink(missing_ok=True)
        _trim(path.parent, len(content))


def _checksum(path: Path, content: bytes) -> bytes:
    """Digest an entry together with its name, so that one which has taken another's place counts as damaged."""
    return hashlib.sha256(path.name.encode() + content).digest()


def _is_own(status: os.stat_result) -> bool:
    """Say whether nobody else can have written a file or folder. That matters, since cached code is run as it is."""
    return not hasattr(os, "getuid") or (status.st_uid == os.getuid() and not status.st_mode & _WRITABLE_BY_OTHERS)


def _folder() -> Path:
    """Return the cache's folder, made if need be and closed to others. Refuse one that others could write to."""
    folder = _cache_home() / "eqsolve" / "programs"
    for level in (folder.parent.parent, folder.parent, folder):
        level.mkdir(mode=_OWNER_ONLY, parents=True, exist_ok=True)
    status = folder.stat()
    if not _is_own(status):
        raise PermissionError(folder)
    if status.st_mode & _OPEN_TO_OTHERS:
        folder.chmod(status.st_mode & _OWNER_ONLY)
    return folder


def _cache_home() -> Path:
    """Return the folder in which this system keeps a user's caches."""
    # The XDG specification has a relative path ignored.
    if os.path.isabs(chosen := os.environ.get("XDG_CACHE_HOME", "")):
        return Path(chosen)
    if sys.platform == "win32" and (chosen := os.environ.get("LOCALAPPDATA", "")):
        return Path(chosen)
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")


def _trim(folder: Path, written: int) -> None:
    """Remove the entries used longest ago. It frees a little more, so that not every write need list the folder."""
    _bytes_until_trim[folder] = _bytes_until_trim.get(folder, 0) - written
    if _bytes_until_trim[folder] >= 0:
        return
    slack = MOST_BYTES // _SLACK_DIVISOR
    _bytes_until_trim[folder] = slack
    statuses = {}
    for path in folder.iterdir():
        with contextlib.suppress(OSError):  # another run may be trimming too
            if path.suffix in (".program", ".draft"):
                statuses[path] = path.stat()
    total = 0
    latest_first = sorted(statuses, key=lambda path: -statuses[path].st_mtime_ns)
    for path in latest_first:
        total += statuses[path].st_size
        if total > MOST_BYTES - slack:
            with contextlib.suppress(OSError):  # Windows removes no file that another run is reading
                path.unlink()


def _name(key: str) -> str:
    return hashlib.sha256(repr((key, environment())).encode()).hexdigest() + ".program"


def environment() -> dict[str, object]:
    """Return all that could change a program, apart from its own key."""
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
    """Describe the kind of processor that code is made for. Where that cannot be read, the machine's name stands in."""
    wanted = ("vendor_id", "model", "cpu family", "flags", "Features", "CPU implementer", "CPU part", "isa")
    lines: list[str] = []
    with contextlib.suppress(OSError):
        lines = [line for line in Path("/proc/cpuinfo").read_text().splitlines() if line.startswith(wanted)]
    return repr((platform.system(), platform.machine(), sorted(set(lines)) or platform.node()))


def _source() -> str:
    """Return what identifies the source of eqsolve that this process runs."""
    with _checking_source:
        modules_loaded = sum(name.startswith("eqsolve.") for name in list(sys.modules))
        return _source_with(modules_loaded)


@functools.cache
def _source_with(modules_loaded: int) -> str:
    """Check the source again, once for each number of modules loaded.

    A module that is imported after an edit leaves this process with both old and new source, which no other shares.
    """
    return _SOURCE_AT_IMPORT if source_digest() == _SOURCE_AT_IMPORT else _THIS_PROCESS


def source_digest() -> str:
    """Digest the source of the whole package, the models included."""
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
