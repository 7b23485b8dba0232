"""Numbers written as text, with a decimal point or a decimal comma."""

import re
from collections.abc import Iterable

_GAP = r"[ '\u2019]"
_PATTERNS = {
    mark: re.compile(
        rf"[+-]?(?=[{mark}]?[0-9])([1-9][0-9]{{0,2}}((?:[{other}]|{_GAP})[0-9]{{3}})+|[0-9]*)"
        rf"([{mark}][0-9]*)?([eE][+-]?[0-9]+)?"
    )
    for mark, other in [(".", ","), (",", ".")]
}
_GROUPING = {".": re.compile(f",|{_GAP}"), ",": re.compile(rf"\.|{_GAP}")}


def parse_number(text: str, decimal: str) -> float | None:
    """The number that `text` is with this decimal mark, or None."""
    text = text.replace("\u2212", "-")
    if not _PATTERNS[decimal].fullmatch(text):
        return float(text) if text.lower() in ("inf", "-inf") else None
    return float(_GROUPING[decimal].sub("", text).replace(",", "."))


def decimal_marks(texts: Iterable[str]) -> tuple[set[str], str | None]:
    """The marks that some of `texts` plainly use, and a text that reads as a different number with each."""
    marks, ambiguous = set(), None
    for text in texts:
        if "." in text or "," in text:
            possible = [mark for mark in ".," if _PATTERNS[mark].fullmatch(text.replace("\u2212", "-"))]
            if len(possible) == 1:
                marks.update(possible)
            elif possible:
                ambiguous = ambiguous or text
    return marks, ambiguous
