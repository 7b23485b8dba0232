"""A cell as text, and the forms in which names and labels are compared.

Each form builds on the one before it: `tidy` is for showing, `fold` for matching names, and `label_key` for matching
labels and codes.
"""

import decimal
import unicodedata
from collections.abc import Iterable

import numpy as np

from .code_pages import decode_leniently

# A byte-order mark, a space of no width, and the marks of the two directions of writing.
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f"))

# What our reader of workbooks puts in a cell whose formula was never calculated.
NOT_CALCULATED = "#FORMULA WITHOUT A SAVED VALUE"
_SPREADSHEET_ERRORS = {"#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!", "#NULL!", "#SPILL!", "#CALC!", NOT_CALCULATED}
_SPREADSHEET_ERRORS |= {"#BLOCKED!", "#BUSY!", "#CONNECT!", "#FIELD!", "#GETTING_DATA", "#PYTHON!", "#UNKNOWN!"}


def tidy(value: object) -> str:
    """Return a cell as text, without stray spaces. A whole number has no decimals."""
    if isinstance(value, int | decimal.Decimal) and _is_huge(value):
        return f"{decimal.Decimal(value):E}"
    if isinstance(value, decimal.Decimal) and value.is_finite():
        return str(int(value)) if value == int(value) else str(float(value))
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    text = decode_leniently(value) if isinstance(value, bytes) else encodable(str(value))
    if not text.isascii():
        text = unicodedata.normalize("NFC", text).translate(_INVISIBLE)
    return " ".join(text.split())


def _is_huge(number: int | decimal.Decimal) -> bool:
    """Return whether a number needs an exponent. Python refuses to write a whole number of thousands of digits."""
    return number.bit_length() > 1000 if isinstance(number, int) else number.adjusted() > 300


def encodable(text: str) -> str:
    """Spell out NULs and halves of surrogate pairs, since pandas and most outputs cannot hold them."""
    if not text.isascii():
        text = text.encode(errors="backslashreplace").decode()
    return text.replace("\0", "\\x00")


def fold(value: object) -> str:
    """Return the form in which names are matched: tidy, and without regard to case."""
    return unicodedata.normalize("NFKC", tidy(value)).casefold()


def label_key(value: object) -> str:
    """Return the form in which labels and codes are matched: folded, and with "1.0" the same as "1"."""
    folded = fold(value)
    whole, mark, rest = folded.replace(",", ".").partition(".")
    return whole if whole.lstrip("-").isdigit() and mark and rest in ("0", "00") else folded


def one_or_many(cells: object) -> list[object]:
    """Return an argument that is one cell or several as a list."""
    return list(cells) if isinstance(cells, Iterable) and not isinstance(cells, str | bytes) else [cells]


def is_spreadsheet_error(text: str) -> bool:
    return text in _SPREADSHEET_ERRORS
