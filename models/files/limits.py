"""Limits far above any trial, so that a mistake is refused in seconds."""

from pathlib import Path

import eqsolve as eq

MOST_FILE_BYTES = 500 * 2**20
MOST_R_BYTES = 50 * 2**20  # unpacked; each text in such a file is parsed in Python, which is slow
MOST_FILE_CELLS = 100_000_000  # rows × columns
MOST_MODEL_COLUMNS = 100
MOST_CELLS = 2_000_000_000  # patients × distinct times, in an analysis
_SAVE_LESS = "Save only the rows and columns that the analysis needs."


def check_file_size(path: Path, size: int, whole: bool = True) -> None:
    """Refuse a file that is too large, as stored or once unpacked. `whole` is false if unpacking was stopped."""
    if size > MOST_FILE_BYTES:
        amount = f"holds {size / 2**20:,.0f} MB," if whole else "unpacks to a size"
        raise eq.DataError(f"{path} {amount} past the limit of {MOST_FILE_BYTES // 2**20} MB. {_SAVE_LESS}")


def check_r_size(path: Path, size: int) -> None:
    """Refuse a file of R's that unpacks to too much."""
    if size > MOST_R_BYTES:
        raise eq.DataError(
            f"{path} unpacks to a size past the limit of {MOST_R_BYTES // 2**20} MB for R's files. {_SAVE_LESS} "
            "Or save it as Parquet or CSV."
        )


def check_file_values(path: Path, values: int) -> None:
    """Refuse too many values, by an estimate from before the table's shape is known."""
    if values > MOST_FILE_CELLS:
        raise eq.DataError(f"{path} holds about {values:,} values, past the limit of {MOST_FILE_CELLS:,}. {_SAVE_LESS}")


def check_file_cells(path: Path, rows: int, columns: int) -> None:
    """Refuse a table with too many values."""
    if rows * columns > MOST_FILE_CELLS:
        raise eq.DataError(
            f"{path} holds {rows:,} rows × {columns:,} columns, past the limit of {MOST_FILE_CELLS:,} values. "
            f"{_SAVE_LESS}"
        )


def check_cells(patients: int, times: int) -> None:
    """Refuse an analysis whose work, patients × distinct times, is too much."""
    if patients * times > MOST_CELLS:
        raise eq.DataError(
            f"{patients:,} patients × {times:,} distinct times is past the limit of {MOST_CELLS:,}. Round the "
            "times, to whole days for example, or end the follow-up earlier."
        )
