"""From bytes to text, with one default for every format that does not state its code page.

The default is UTF-8. A byte that does not fit is a *stray*, and is read as in Windows-1252.
"""

import codecs
import contextlib
import re
from pathlib import Path

import eqsolve as eq

from ..messages import DataWarning, Message, warn
from ..sentences import Sentence

# UTF-32 comes first, since its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
]
# Python knows these codecs, but they are no code pages.
_NO_CODE_PAGES = ("idna", "punycode", "unicode-escape", "raw-unicode-escape")
# The handler "surrogateescape" gives a stray byte as U+DC00 plus the byte. Those that Windows-1252 lacks are Latin-1.
_STRAYS = {0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)}


def check_encoding(encoding: str | None) -> None:
    """Refuse an encoding that is not the name of a code page."""
    try:
        is_known = codecs.lookup(encoding or "utf-8").name not in _NO_CODE_PAGES
        # This fails for a codec that does not give text, such as base64.
        b"text".decode(encoding or "utf-8", "ignore")
    except (LookupError, TypeError, ValueError):
        is_known = False
    if not is_known:
        raise eq.DataError(f"The encoding {encoding!r} is not known. Try utf-8, cp1252 or shift_jis.")


def decode_leniently(raw: bytes, encoding: str = "utf-8") -> str:
    """Decode bytes, and each stray as in Windows-1252, so that numbers stay right and distinct labels distinct."""
    return raw.decode(encoding, "surrogateescape").translate(_STRAYS)


def whole_text(raw: bytes, encoding: str | None, path: Path) -> str:
    """Decode a whole file. A byte-order mark counts before `encoding`, unless the bytes belie it."""
    marked = next((name for mark, name in _BYTE_ORDER_MARKS if raw.startswith(mark)), None)
    with contextlib.suppress(UnicodeDecodeError):
        return raw.decode(marked or encoding or "utf-8", "surrogatepass")
    if marked == "utf-8-sig":
        raw = raw.removeprefix(codecs.BOM_UTF8)
        marked = None
    encoding = marked or encoding or "utf-8"
    try:
        return raw.decode(encoding)
    except UnicodeDecodeError as error:
        line = raw[: error.start].count(b"\n") + 1
    try:
        text = decode_leniently(raw, encoding)
    except UnicodeDecodeError:
        remedy = "Copy or export it again." if marked else Sentence("Give the right one with {option.encoding}.")
        raise eq.DataError(Message(f"Line {line} of {path} is not valid {encoding}.", remedy)) from None
    if not is_binary(text):
        _warn_of_strays(path, f"line {line}", encoding)
    return text


def is_binary(text: str) -> bool:
    """Return whether a file is no sound text: it has a NUL in its first line, or a long run of them.

    A cell may hold a few NULs. A run of them is a lost block of the disk, which may have held rows.
    """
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
    """A decoder of a typed file's cells, which remembers the columns with bytes that do not fit the code page."""

    def __init__(self, encoding: str | None) -> None:
        self._encoding = encoding
        self._misfits: dict[str, None] = {}  # a set that keeps its order

    def text(self, raw: bytes, column: str | None = None) -> str:
        """Decode a cell of `column`. Without one, the bytes are themselves a column's name."""
        try:
            return raw.decode(self._encoding or "utf-8")
        except UnicodeDecodeError:
            self._misfits[column or decode_leniently(raw)] = None
            return decode_leniently(raw)

    def label(self, raw: bytes) -> str:
        """Decode a variable's label. No result depends on it, so a byte that does not fit is no fault."""
        try:
            return raw.decode(self._encoding or "utf-8")
        except UnicodeDecodeError:
            return decode_leniently(raw)

    def faults(self, path: Path) -> dict[str, str]:
        """Return the faults of the columns that a stated code page cannot read. If none was stated, only warn."""
        if self._encoding:
            fault = Sentence("is not valid {}. Give the right code page with {Trial.read.encoding}.", self._encoding)
            return dict.fromkeys(self._misfits, fault)
        if self._misfits:
            _warn_of_strays(path, f"column {next(iter(self._misfits))!r}")
        return {}
