"""The tables of --csv-folder. We choose their names, so none may replace a file of the user's."""

import contextlib
import os
from collections.abc import Collection, Iterable
from pathlib import Path

import pandas as pd

import eqsolve as eq

from ..report.files import as_csv, check_target, try_target, write_csv, writing

_ALWAYS_WRITTEN = {"results": '"method","estimand"', "trial": '"arm","patients"'}


def try_folder(folder: Path, inputs: Iterable[Path]) -> None:
    """Try the files that every run writes. A folder that is made for that is removed again."""
    missing = [one for one in (folder, *folder.parents) if not os.path.lexists(one)]
    try:
        _make(folder)
        for name, header in _ALWAYS_WRITTEN.items():
            _require_own(try_target(folder / f"{name}.csv", inputs), header)
    finally:
        for one in missing:
            with contextlib.suppress(OSError):
                one.rmdir()


def write_folder(folder: Path, named: dict[str, pd.DataFrame], spoken_for: Collection[Path]) -> list[str]:
    """Write every table, once all the paths have passed the check.

    Return the names of the folder's other tables, but for the run's inputs and further outputs, which are `spoken_for`.
    """
    _make(folder)
    tables = {check_target(folder / f"{name}.csv"): table for name, table in named.items()}
    for path, table in tables.items():
        first_cells = as_csv(table).splitlines()[0].split(",")[:2]
        _require_own(path, ",".join(first_cells))
    for path, table in tables.items():
        write_csv(table, path)
    known = {os.path.realpath(path) for path in (*tables, *spoken_for)}
    return sorted(path.name for path in folder.glob("*.csv") if os.path.realpath(path) not in known)


def _make(folder: Path) -> None:
    if os.path.isfile(folder):
        raise eq.DataError(f"{folder} is a file, and --csv-folder needs a folder. Choose another name.")
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)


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
