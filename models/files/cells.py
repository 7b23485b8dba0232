"""A cell as text, and the forms in which names and labels are compared."""

import decimal
import unicodedata
from collections.abc import Iterable

import numpy as np

from .code_pages import by_default

_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f"))

NOT_CALCULATED = "#FORMULA WITHOUT A SAVED VALUE"
_SPREADSHEET_ERRORS = {"#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!", "#NULL!", "#SPILL!", "#CALC!", NOT_CALCULATED}
_SPREADSHEET_ERRORS |= {"#BLOCKED!", "#BUSY!", "#CONNECT!", "#FIELD!", "#GETTING_DATA", "#PYTHON!", "#UNKNOWN!"}


def tidy(value: object) -> str:
    """A cell as text, without stray spaces; a whole number has no decimals."""
    if isinstance(value, int | decimal.Decimal) and _is_huge(value):
        return f"{decimal.Decimal(value):E}"
    if isinstance(value, decimal.Decimal) and value.is_finite():
        return str(int(value)) if value == int(value) else str(float(value))
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    text = by_default(value) if isinstance(value, bytes) else encodable(str(value))
    return " ".join((text if text.isascii() else unicodedata.normalize("NFC", text).translate(_INVISIBLE)).split())


def _is_huge(number: int | decimal.Decimal) -> bool:
    """Python refuses to write a whole number of thousands of digits."""
    return number.bit_length() > 1000 if isinstance(number, int) else number.adjusted() > 300


def encodable(text: str) -> str:
    """NULs and halves of surrogate pairs are spelt out, since pandas and most outputs cannot hold them."""
    if not text.isascii():
        text = text.encode(errors="backslashreplace").decode()
    return text.replace("\0", "\\x00")


def fold(value: object) -> str:
    """What is compared when names are matched."""
    return unicodedata.normalize("NFKC", tidy(value)).casefold()


def key(value: object) -> str:
    """What is compared when labels and codes are matched: `fold`, with "1.0" the same as "1"."""
    folded = fold(value)
    whole, mark, rest = folded.replace(",", ".").partition(".")
    return whole if whole.lstrip("-").isdigit() and mark and rest in ("0", "00") else folded


def one_or_many(cells: object) -> list[object]:
    """An argument that is a cell or several, as a list."""
    return list(cells) if isinstance(cells, Iterable) and not isinstance(cells, str | bytes) else [cells]


def is_spreadsheet_error(text: str) -> bool:
    return text in _SPREADSHEET_ERRORS
