"""The tables of --csv-folder. We choose their names, so none may replace a file of the user's."""

from collections.abc import Iterable
from pathlib import Path

import pandas as pd

import eqsolve as eq

from ..report.files import as_csv, check_target

_ALWAYS_WRITTEN = {"results": '"method","estimand"', "trial": '"arm","patients"'}


def check_early(folder: Path, inputs: Iterable[Path]) -> None:
    """Check the files that every run writes."""
    if folder.is_dir():
        for name, header in _ALWAYS_WRITTEN.items():
            _require_own(check_target(folder / f"{name}.csv", inputs), header)


def placed(folder: Path, named: dict[str, pd.DataFrame]) -> dict[Path, pd.DataFrame]:
    """Every table by its path, once all the paths have passed the check."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise eq.DataError(f"The folder {folder} cannot be made: {error.strerror}. Choose another.") from error
    tables = {check_target(folder / f"{name}.csv"): table for name, table in named.items()}
    for path, table in tables.items():
        first_cells = as_csv(table).splitlines()[0].split(",")[:2]
        _require_own(path, ",".join(first_cells))
    return tables


def _require_own(path: Path, header: str) -> None:
    """Our file starts with a byte-order mark and its quoted header, which a spreadsheet that saves it drops."""
    if not path.exists():
        return
    start = header.encode("utf-8-sig")
    try:
        with path.open("rb") as file:
            is_own = file.read(len(start)) == start
    except OSError:
        is_own = False
    if not is_own:
        raise eq.DataError(
            f"{path} is not a table that eqsolve wrote, and --csv-folder would replace it. Move it, or choose "
            "another folder."
        )
