"""Word a column's name, or a model's term, by the labels that the trial's files give their variables."""

import re

from ..files.cells import fold
from .trial import Trial

# A factor's model column is named as in SEX[M], or by a formula as in SEX[T.M] and C(SITEID)[T.3].
_LEVEL_OF_FACTOR = re.compile(r"(?:C\(`?(?P<coded>[^,`]+?)`?(?:,.*?)?\)|(?P<name>.+?))\[(?P<level>.*)\]")
# These contrasts have a column for a level. Any other's columns, such as a polynomial's, keep their names.
_OTHER_CONTRAST = re.compile(r"C\(.*\b(?:contr\.(?!treatment|SAS)|Sum|Poly|Helmert|Diff)")
_AGAINST_REFERENCE = "T."


def term_label(trial: Trial, term: str) -> str:
    """Return a column's label, or a term such as `STRAT1[ECOG 1]` as "ECOG status: ECOG 1".

    A column without a label keeps its name. Any text that is no column and no term comes back unchanged.
    """
    labels = _distinct_labels(trial)
    if whole := _column_label(trial, labels, term):
        return whole
    factors = _factors(term)
    worded = [_factor_label(trial, labels, factor) for factor in factors]
    if not any(worded):
        return term
    return " × ".join(label or factor for label, factor in zip(worded, factors, strict=True))


def _distinct_labels(trial: Trial) -> dict[str, str]:
    """Return the words for each column and parameter, by its name. A label that two share has the name added."""
    labels = trial.columns.labels()
    for name, label in (trial.history.labels() if trial.history else {}).items():
        # A term does not say which table it is from, so neither of two labels for one name can be trusted.
        is_in_doubt = label and labels.get(name) and labels[name] != label
        labels[name] = "" if is_in_doubt else label or labels.get(name, "")
    names_by_words: dict[str, set[str]] = {}
    for name, label in labels.items():
        names_by_words.setdefault(fold(label or name), set()).add(name)
    shared = {words for words, names in names_by_words.items() if len(names) > 1}
    return {
        name: f"{label} ({name})" if label and fold(label) in shared else label or name
        for name, label in labels.items()
    }


def _column_label(trial: Trial, labels: dict[str, str], name: str) -> str | None:
    """Return the words for a column, which a user may spell in another case; or None if there is no such column."""
    if name in labels:
        return labels[name]
    # An outcome is no term, so "progression" is not taken for the column PROGRESSION of its times.
    found = [one for one in labels if fold(one) == fold(name) and one not in trial.reserved]
    if len(found) != 1:
        return None
    (own_name,) = found
    return name if labels[own_name] == own_name else labels[own_name]


def _factor_label(trial: Trial, labels: dict[str, str], factor: str) -> str | None:
    """Return the words for a column or for one of its levels, or None if the text is neither."""
    if whole := _column_label(trial, labels, factor):
        return whole
    found = _LEVEL_OF_FACTOR.fullmatch(factor)
    if not found or _OTHER_CONTRAST.match(factor):
        return None
    name = found["coded"] or found["name"]
    label = _column_label(trial, labels, name)
    if label is None:
        return None
    level = found["level"]
    if level.startswith(_AGAINST_REFERENCE) and not trial.columns.holds(name, level):
        level = level.removeprefix(_AGAINST_REFERENCE)
    return f"{label}: {level}"


def _factors(term: str) -> list[str]:
    """Split an interaction at its colons. One within brackets belongs to a level or to a call."""
    factors = [""]
    depth = 0
    for character in term:
        # Round and square brackets count alike, since a level such as (50, 65] has one of each.
        if character in "([":
            depth += 1
        elif character in ")]":
            depth = max(depth - 1, 0)
        if character == ":" and depth == 0:
            factors.append("")
        else:
            factors[-1] += character
    return factors
