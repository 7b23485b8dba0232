"""The levels of a column of labels, with the spellings that may be one."""

import re

import numpy as np

from ..arrays import Ints
from ..messages import DataWarning, listed, warn
from .cells import fold, key, tidy
from .column import Column

_MOST_COMPARED = 200
_RARER_BY = 5


def levels(column: Column) -> tuple[Ints, list[str]]:
    """Each row's level, -1 if it is missing; and the levels, sorted. Spellings that differ in case are one."""
    positions, _, texts = column.distinct
    declared = list(map(tidy, column.cells.dtype.categories)) if column.is_factor else []
    identity = tidy if declared else key
    spellings: dict[str, list[str]] = {}
    for text in texts:
        spellings.setdefault(identity(text), []).append(text)
    if merged := [" = ".join(sorted(set(one))) for one in spellings.values() if len(set(one)) > 1]:
        warn(
            f"In column {column.cells.name!r}, spellings were read as one label: {listed(merged)}.",
            DataWarning,
            subject=column.cells.name,
            remedy="If they differ in meaning, rename them.",
        )
    order = [text for text in dict.fromkeys(declared) if text in spellings] or sorted(spellings)
    level = {one: k for k, one in enumerate(order)}
    return np.array([*(level[identity(text)] for text in texts), -1])[positions], [spellings[one][0] for one in order]


def slips(level: Ints, labels: list[str]) -> list[tuple[int, int]]:
    """Each rare level that is one keystroke from a common one, with that one."""
    if len(labels) > _MOST_COMPARED:
        return []
    counts = np.bincount(level[level >= 0], minlength=len(labels))
    rare = np.flatnonzero(counts <= max(2, 0.02 * len(level)))
    pairs = [(k, other) for k in rare for other in np.flatnonzero(counts >= _RARER_BY * counts[k])]
    return [(int(k), int(other)) for k, other in pairs if _is_slip(fold(labels[k]), fold(labels[other]))]


def _is_slip(typed: str, meant: str) -> bool:
    """Numbers, signs, numerals and single letters tell real labels apart, as in "Stage III" or "Arm B"."""
    head = _shared_start(typed, meant)
    tail = _shared_start(typed[head:][::-1], meant[head:][::-1])
    wrong, right = typed[head : len(typed) - tail], meant[head : len(meant) - tail]
    swapped = len(wrong) == 2 and wrong == right[::-1]
    if not (swapped or max(len(wrong), len(right)) == 1):
        return False
    if re.fullmatch(r"[ _.,]+", wrong + right) or {wrong, right} == {" ", "-"}:
        return not re.search(r"\d", meant[max(head - 1, 0) : head])
    words = [word[0] for word in re.finditer(r"[^\W\d_]+", meant) if word.start() <= head <= word.end()]
    in_word = any(len(word) >= 3 and not re.fullmatch("[ivx]+[abc]?", word) for word in words)
    return in_word and (wrong + right).replace(" ", "").isalpha()


def _shared_start(one: str, other: str) -> int:
    differing = (k for k, (a, b) in enumerate(zip(one, other, strict=False)) if a != b)
    return next(differing, min(len(one), len(other)))
