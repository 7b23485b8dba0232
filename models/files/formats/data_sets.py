"""Choosing among the data sets of a file that holds several."""

from collections.abc import Sequence
from pathlib import Path

import eqsolve as eq

from ...messages import DataWarning, Message, listed, warn
from ...sentences import Sentence
from ..cells import fold


def choose_data_set(
    names: list[str], columns: list[list[str]], wanted: Sequence[str], sheet: str | int | None, path: Path
) -> int:
    """Return the place of the data set with this name or number, or of the only one with several wanted columns."""
    if sheet is None and len(names) == 1:
        return 0
    if sheet is None:
        folded = set(map(fold, wanted))
        found = [k for k, own in enumerate(columns) if len(folded & set(map(fold, own))) > 1]
    else:
        # In R, two names may differ only in their case.
        found = [k for k, name in enumerate(names) if name == sheet]
        found = found or [k for k, name in enumerate(names) if fold(sheet) in (fold(name), str(k + 1))]
    choices = listed(map(repr, names), most=20)
    if len(found) != 1:
        fault = "holds several data sets" if sheet is None else f"has no data set {sheet!r}"
        remedy = Sentence("Choose one of {} with {option.sheet}.", choices)
        raise eq.DataError(Message(f"{path} {fault}.", remedy))
    if sheet is None:
        cause = f"{path.name} holds several data sets, {choices}, and only {names[found[0]]!r} was read."
        warn(cause, DataWarning, subject="sheet", severity="note")
    return found[0]
