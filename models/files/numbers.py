"""Numbers as doubles, however they are written or stored.

Text may have a decimal point or a decimal comma, and separators of thousands. Stored numbers may be decimals, or in
single precision.
"""

import re
from collections.abc import Iterable

_MINUS_SIGN = "\u2212"
# Besides the mark that is not the decimal one, a space or an apostrophe may separate thousands.
_GAP = r"[ '\u2019]"
# For each decimal mark: a sign, the whole part in groups of three or without any, the fraction, and an exponent.
_PATTERNS = {
    mark: re.compile(
        rf"[+-]?(?=[{mark}]?[0-9])([1-9][0-9]{{0,2}}((?:[{other}]|{_GAP})[0-9]{{3}})+|[0-9]*)"
        rf"([{mark}][0-9]*)?([eE][+-]?[0-9]+)?"
    )
    for mark, other in [(".", ","), (",", ".")]
}
_GROUPING = {".": re.compile(f",|{_GAP}"), ",": re.compile(rf"\.|{_GAP}")}


def parse_number(text: str, decimal: str) -> float | None:
    """Return the number that `text` is with this decimal mark, or None if it is no number."""
    text = text.replace(_MINUS_SIGN, "-")
    if not _PATTERNS[decimal].fullmatch(text):
        return float(text) if text.lower() in ("inf", "-inf") else None
    return float(_GROUPING[decimal].sub("", text).replace(",", "."))


def decimal_marks(texts: Iterable[str]) -> tuple[set[str], str | None]:
    """Return the marks that some of `texts` plainly use, and a text that reads as a different number with each."""
    marks = set()
    ambiguous = None
    for text in texts:
        if "." in text or "," in text:
            possible = [mark for mark in ".," if _PATTERNS[mark].fullmatch(text.replace(_MINUS_SIGN, "-"))]
            if len(possible) == 1:
                marks.update(possible)
            elif possible:
                ambiguous = ambiguous or text
    return marks, ambiguous
