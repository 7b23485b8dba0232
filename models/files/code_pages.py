"""From bytes to text, with one default for every format that does not state its code page."""

import codecs
import contextlib
import re
from pathlib import Path

import eqsolve as eq

from ..messages import DataWarning, Message, warn
from ..sentences import Sentence

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
]
_NO_CODE_PAGES = ("idna", "punycode", "unicode-escape", "raw-unicode-escape")  # though Python knows them
_STRAYS = {0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)}


def check_encoding(encoding: str | None) -> None:
    try:
        is_known = codecs.lookup(encoding or "utf-8").name not in _NO_CODE_PAGES
        b"text".decode(encoding or "utf-8", "ignore")
    except (LookupError, TypeError, ValueError):
        is_known = False
    if not is_known:
        raise eq.DataError(f"The encoding {encoding!r} is not known. Try utf-8, cp1252 or shift_jis.")


def by_default(raw: bytes, encoding: str = "utf-8") -> str:
    """The text, with each stray byte as in Windows-1252, so that numbers stay right and distinct labels distinct."""
    return raw.decode(encoding, "surrogateescape").translate(_STRAYS)


def whole_text(raw: bytes, encoding: str | None, path: Path) -> str:
    """A file's text. A byte-order mark counts before `encoding`, unless the bytes belie it."""
    marked = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    with contextlib.suppress(UnicodeDecodeError):
        return raw.decode(marked or encoding or "utf-8", "surrogatepass")
    if marked == "utf-8-sig":
        raw, marked = raw.removeprefix(codecs.BOM_UTF8), None
    encoding = marked or encoding or "utf-8"
    try:
        return raw.decode(encoding)
    except UnicodeDecodeError as error:
        line = raw[: error.start].count(b"\n") + 1
    try:
        text = by_default(raw, encoding)
    except UnicodeDecodeError:
        remedy = "Copy or export it again." if marked else Sentence("Give the right one with {option.encoding}.")
        raise eq.DataError(Message(f"Line {line} of {path} is not valid {encoding}.", remedy)) from None
    if not is_binary(text):
        _warn_of_strays(path, f"line {line}", encoding)
    return text


def is_binary(text: str) -> bool:
    """A cell may hold a few NULs. A run of them is a lost block of the disk, which may have held rows."""
    first_line = re.split(r"[\r\n]", text[:4096], maxsplit=1)[0]
    return "\0" in first_line or "\0" * 256 in text


def _warn_of_strays(path: Path, place: str, encoding: str = "utf-8") -> None:
    is_default = codecs.lookup(encoding).name.startswith("utf-8")
    warn(
        f"{path.name} is not {'UTF-8' if is_default else encoding} (see {place}), and the bytes that do not fit were "
        "read as Windows-1252.",
        DataWarning,
        subject="encoding",
        remedy=Sentence("If names or labels look wrong, give the code page with {option.encoding}."),
        severity="note" if is_default else None,
    )


class Decoder:
    """Decodes a typed file's cells, and remembers the columns with bytes that do not fit the code page."""

    def __init__(self, encoding: str | None) -> None:
        self._encoding = encoding
        self._misfits: dict[str, None] = {}

    def text(self, raw: bytes, column: str | None = None) -> str:
        try:
            return raw.decode(self._encoding or "utf-8")
        except UnicodeDecodeError:
            self._misfits[column or by_default(raw)] = None
            return by_default(raw)

    def faults(self, path: Path) -> dict[str, str]:
        """The columns that a stated code page cannot read. Without one, there is a warning and no fault."""
        if self._encoding:
            fault = Sentence("is not valid {}. Give the right code page with {Trial.read.encoding}.", self._encoding)
            return dict.fromkeys(self._misfits, fault)
        if self._misfits:
            _warn_of_strays(path, f"column {next(iter(self._misfits))!r}")
        return {}
