"""From bytes to text, with one default for every format that does not state its code page."""

from pathlib import Path

import eqsolve as eq

from ..messages import DataWarning, warn
from ..sentences import Sentence

_STRAYS = {0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)}


def check_encoding(encoding: str | None) -> None:
    try:
        b"text".decode(encoding or "utf-8", "ignore")
    except LookupError:
        raise eq.DataError(f"The encoding {encoding!r} is not known. Try utf-8, cp1252 or shift_jis.") from None


def by_default(raw: bytes) -> str:
    """UTF-8, with each stray byte as in Windows-1252, so that numbers stay right and distinct labels distinct."""
    return raw.decode("utf-8", "surrogateescape").translate(_STRAYS)


def warn_of_default(path: Path, place: str) -> None:
    warn(
        f"{path.name} is not UTF-8 (see {place}), and was read as Windows-1252.",
        DataWarning,
        subject="encoding",
        remedy=Sentence("If names or labels look wrong, give the code page with {option.encoding}."),
        severity="note",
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
            warn_of_default(path, f"column {next(iter(self._misfits))!r}")
        return {}
