"""The levels of a column of labels, with the spellings that may be one."""

import re

import numpy as np

from ..arrays import Ints
from ..messages import DataWarning, listed, warn
from .cells import fold, label_key, tidy
from .column import Column

_MOST_COMPARED = 200  # labels; a column with more is not searched for typing slips
# A label is rare if it has at most this many rows, or at most this share of them.
_RARE_ROWS = 2
_RARE_SHARE = 0.02
_RARER_BY = 5  # how many times as common the label that was meant must be
_SHORTEST_WORD = 3  # letters
_ROMAN_NUMERAL = re.compile("[ivx]+[abc]?")


def levels(column: Column) -> tuple[Ints, list[str]]:
    """Return each row's level, or −1 if it is missing; and the levels' labels.

    A factor keeps its own levels and their order. Any other column's are sorted, and spellings that differ only in
    case are one level, with a warning.
    """
    positions, _, texts = column.distinct
    declared = list(map(tidy, column.cells.dtype.categories)) if column.is_factor else []
    identity = tidy if declared else label_key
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
    level_of = {one: k for k, one in enumerate(order)}
    level_of_text = [level_of[identity(text)] for text in texts]
    labels = [spellings[one][0] for one in order]
    return np.array([*level_of_text, -1])[positions], labels


def typing_slips(level: Ints, labels: list[str]) -> list[tuple[int, int]]:
    """Return the pairs of a rare level and a common one whose labels are one keystroke apart."""
    if len(labels) > _MOST_COMPARED:
        return []
    counts = np.bincount(level[level >= 0], minlength=len(labels))
    pairs = []
    for rare in np.flatnonzero(counts <= max(_RARE_ROWS, _RARE_SHARE * len(level))):
        for common in np.flatnonzero(counts >= _RARER_BY * counts[rare]):
            if _is_slip(fold(labels[rare]), fold(labels[common])):
                pairs.append((int(rare), int(common)))
    return pairs


def _is_slip(typed: str, meant: str) -> bool:
    """Return whether two labels differ by one keystroke that is unlikely to carry a meaning.

    Numbers, signs, numerals and single letters tell real labels apart, as in "Stage III" or "Arm B".
    """
    # What is left between the shared start and the shared end is the difference.
    head = _shared_start(typed, meant)
    tail = _shared_start(typed[head:][::-1], meant[head:][::-1])
    wrong = typed[head : len(typed) - tail]
    right = meant[head : len(meant) - tail]
    swapped = len(wrong) == 2 and wrong == right[::-1]
    if not (swapped or max(len(wrong), len(right)) == 1):
        return False
    is_punctuation = re.fullmatch(r"[ _.,]+", wrong + right) or {wrong, right} == {" ", "-"}
    if is_punctuation:
        # After a digit it may be a part of the number, as in "1.5" and "15".
        return not re.search(r"\d", meant[max(head - 1, 0) : head])
    words = [word[0] for word in re.finditer(r"[^\W\d_]+", meant) if word.start() <= head <= word.end()]
    in_word = any(len(word) >= _SHORTEST_WORD and not _ROMAN_NUMERAL.fullmatch(word) for word in words)
    return in_word and (wrong + right).replace(" ", "").isalpha()


def _shared_start(one: str, other: str) -> int:
    """Count the characters at the start in which two texts agree."""
    differing = (k for k, (a, b) in enumerate(zip(one, other, strict=False)) if a != b)
    return next(differing, min(len(one), len(other)))
