"""Writing an output's file safely: whole or not at all, and never over an input."""

import contextlib
import errno
import os
import re
import secrets
import stat
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path

import eqsolve as eq

from ..files.formats.any_format import FilePath, files_read
from ..messages import listed

_ANYONE_WRITES = stat.S_IWUSR | stat.S_IWGRP | stat.S_IWOTH
_FREE_SPACE = "Free some space, or choose another disk."
_REMEDIES: dict[int | None, str] = {
    errno.ENOSPC: _FREE_SPACE,
    errno.EDQUOT: _FREE_SPACE,
    errno.EFBIG: _FREE_SPACE,
    errno.ENAMETOOLONG: "Choose a shorter name.",
    errno.EINVAL: "Choose a plainer name.",
    errno.EILSEQ: "Choose a plainer name.",
}
# A file that another program holds gives the first on Windows, and the others on a shared drive.
_IN_USE = (errno.EACCES, errno.EBUSY, errno.ETXTBSY)
# Windows keeps these names for devices, whatever their ending, and takes what follows a colon for part of another file.
_NO_NAME_ON_WINDOWS = re.compile(r'(con|prn|aux|nul|com[1-9]|lpt[1-9]) *(\..*)?|.*[<>:"|?*].*', re.IGNORECASE)


@contextlib.contextmanager
def writing(path: FilePath) -> Iterator[None]:
    """Turn what the system refuses into our own error, which names the output."""
    try:
        yield
    except OSError as error:
        remedy = _REMEDIES.get(error.errno, "Check the folder and its permissions, or choose another.")
        name = listed([path]) if error.errno == errno.ENAMETOOLONG else path
        raise eq.DataError(f"{name} cannot be written: {error.strerror or error}. {remedy}") from error


def check_target(path: FilePath, inputs: Iterable[FilePath] = ()) -> Path:
    """Return where an output really goes, or refuse that place."""
    with writing(path):
        target = _resolved(path)
        if sys.platform == "win32" and _NO_NAME_ON_WINDOWS.fullmatch(target.name):
            raise eq.DataError(f"{path} cannot be the name of a file on Windows. Choose a plainer name.")
        try:
            mode = target.stat().st_mode
        except (FileNotFoundError, NotADirectoryError):
            if not target.parent.is_dir():
                raise eq.DataError(f"{path} cannot be written. Name a file in a folder that exists.") from None
            return target
        if any(os.path.exists(one) and target.samefile(one) for one in (*inputs, *files_read)):
            raise eq.DataError(
                f"{path} is an input file, and is never overwritten. Choose another name for the output."
            )
    if not stat.S_ISREG(mode):
        kind = "a folder" if stat.S_ISDIR(mode) else "a device or a pipe"
        raise eq.DataError(f"{path} cannot be written, since it is {kind}. Name a file.")
    if not _may_write(target):
        raise eq.DataError(f"{path} is write-protected, so it is not replaced. Choose another name, or allow writing.")
    require_closed(path)
    return target


def _may_write(path: FilePath) -> bool:
    """Say whether a file allows writing. Replacing it would need only its folder's permission."""
    is_allowed = os.access(path, os.W_OK, effective_ids=os.access in os.supports_effective_ids)
    # The administrator may write to any file, but one that nobody may write to was locked on purpose.
    return is_allowed and bool(os.stat(path).st_mode & _ANYONE_WRITES)


def require_closed(path: FilePath) -> None:
    """Refuse a file that another program keeps from being replaced. The file is left as it is.

    A write-protected file passes, since closing it would not help.
    """
    with writing(path), _replacing(path):
        if _may_write(path):
            os.close(os.open(path, os.O_WRONLY))  # Excel and Word let nobody else write
            os.rename(path, path)  # other programs allow that, but no move


@contextlib.contextmanager
def _replacing(path: FilePath) -> Iterator[None]:
    """Turn a refusal to touch an existing file into the advice to close it."""
    try:
        yield
    except OSError as error:
        if error.errno not in _IN_USE:
            raise
        raise eq.DataError(
            f"{path} cannot be replaced: {error.strerror}. If it is open in Excel, Word or another program, close "
            "it. Otherwise check its permissions, or choose another name."
        ) from error


def _resolved(path: FilePath) -> Path:
    """Follow any links, so that the file is replaced and not a link to it."""
    try:
        return Path(os.path.realpath(path))
    except (TypeError, ValueError) as error:  # such as for a null character
        raise eq.DataError(f"{path!r} cannot be the name of a file. Choose a plainer name.") from error


def try_target(path: FilePath, inputs: Iterable[FilePath] = ()) -> Path:
    """Check a target before a long analysis, also by writing a byte beside it. Nothing is left behind."""
    target = check_target(path, inputs)
    with writing(path), _draft(target, b"\n"):
        return target


def try_workbook(path: FilePath) -> None:
    """Try a workbook's target, and refuse a name that a spreadsheet would not open."""
    if try_target(path).suffix.lower() != ".xlsx":
        raise eq.DataError(f"The workbook's name must end in .xlsx, and {path} does not.")


def write_whole(path: FilePath, content: str | bytes, encoding: str = "utf-8") -> None:
    """Replace the file in one step, so that a failure leaves the old one as it was."""
    target = check_target(path)
    # A name that came in another encoding holds characters that UTF-8 has not.
    raw = content.encode(encoding, "backslashreplace") if isinstance(content, str) else content
    with writing(path), _draft(target, raw) as draft:
        if target.exists():
            draft.chmod(target.stat().st_mode)
        with _replacing(path):
            draft.replace(target)


@contextlib.contextmanager
def _draft(target: Path, content: bytes) -> Iterator[Path]:
    """Put the content on the disk beside the target, and remove it afterwards unless it has been moved."""
    draft = target.with_name(f".eqsolve-{secrets.token_hex(6)}.tmp")
    try:
        with draft.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        yield draft
    finally:
        with contextlib.suppress(OSError):
            draft.chmod(stat.S_IRUSR | stat.S_IWUSR)  # Windows removes no read-only file
        with contextlib.suppress(OSError):
            draft.unlink()
