"""Printing on a code page that lacks some of our signs, as that of a file or a pipe on Windows does.

The signs are spelt out by a handler of encoding errors, which the models too reach by its name, "eqsolve".
"""

import codecs
import contextlib
import io
import re
import sys
import unicodedata

_HANDLER = "eqsolve"
# Python's own choices for the standard streams. Any other handler is the user's, and stays.
_DEFAULT_HANDLERS = ("strict", "surrogateescape", "backslashreplace")
_GREEK_LETTER = re.compile(r"GREEK (SMALL|CAPITAL) LETTER (\w+)")
_SIGNS = {
    "−": "-",
    "–": "-",
    "×": "x",
    "·": "*",
    "±": "+/-",
    "²": "^2",
    "≤": "<=",
    "≥": ">=",
    "…": "...",
    "λ": "lambda",  # Unicode's name for it lacks the b
    "Λ": "Lambda",
    "\ufffd": "?",
}


def printed(text: str) -> str:
    """Return the text as standard output can take it."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.encode(encoding, _HANDLER).decode(encoding)


def spell_out_on_standard_streams() -> None:
    """Have standard output and error spell out what their code page lacks. A stream in Unicode is left alone.

    A result's tables and warnings are plain DataFrames and strings, so only the stream can keep them from failing.
    """
    for stream in (sys.stdout, sys.stderr):
        if not isinstance(stream, io.TextIOWrapper) or stream.errors not in _DEFAULT_HANDLERS:
            continue
        if not codecs.lookup(stream.encoding).name.startswith("utf"):
            with contextlib.suppress(OSError, ValueError):  # it is broken or closed
                stream.reconfigure(errors=_HANDLER)


def _spelt_out(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    return "".join(map(_in_ascii, error.object[error.start : error.end])), error.end


def _in_ascii(character: str) -> str:
    """Spell a sign or a Greek letter. Any other character gets its escape, so that two labels stay distinct."""
    if character in _SIGNS:
        return _SIGNS[character]
    if letter := _GREEK_LETTER.fullmatch(unicodedata.name(character, "")):
        return letter[2].lower() if letter[1] == "SMALL" else letter[2].capitalize()
    return character.encode("ascii", "backslashreplace").decode()


codecs.register_error(_HANDLER, _spelt_out)
