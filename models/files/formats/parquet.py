"""Parquet files. Their size once unpacked is checked first, and a column that cannot be read stops no other."""

import contextlib
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from ..column import TYPED, Column
from ..limits import check_file_cells, check_file_size
from ..table import Table

if TYPE_CHECKING:
    import pyarrow
    from pyarrow.parquet import FileMetaData, ParquetFile

_BYTES_PER_VALUE = {"INT32": 4, "FLOAT": 4, "INT64": 8, "DOUBLE": 8, "INT96": 12}


def read_parquet(path: Path) -> Table:
    """Read a file. An index that pandas saved with a name becomes a column, and a field's `label` is its label."""
    from pyarrow import parquet

    with parquet.ParquetFile(path) as file:
        check_file_cells(path, file.metadata.num_rows, file.metadata.num_columns)
        _check_unpacked_size(path, file.metadata)
        frame, faults = _as_frame(file)
        labels = {field.name: (field.metadata or {}).get(b"label") for field in file.schema_arrow}
    frame = frame.reset_index(drop=not any(frame.index.names))
    columns = [Column(cells, TYPED).labelled(labels.get(name)) for name, cells in frame.items()]
    return Table.of_typed_columns(columns, faults)


def _check_unpacked_size(path: Path, metadata: "FileMetaData") -> None:
    """Refuse a file that would unpack to too much.

    The stated sizes count a repeated text once, so the columns of text are then measured without expanding them.
    """
    from pyarrow import parquet

    groups = [metadata.row_group(k) for k in range(metadata.num_row_groups)]
    sizes = {}
    texts = []
    for k in range(metadata.num_columns):
        schema = metadata.schema.column(k)
        chunks = [group.column(k) for group in groups]
        width = _BYTES_PER_VALUE.get(schema.physical_type, max(schema.length, 0))
        sizes[schema.path] = sum(max(chunk.total_uncompressed_size, width * chunk.num_values) for chunk in chunks)
        if schema.physical_type == "BYTE_ARRAY":
            texts.append(schema.path)
    check_file_size(path, sum(sizes.values()))
    with parquet.ParquetFile(path, read_dictionary=texts) as file:
        for name in texts:
            sizes[name] = max(sizes[name], _expanded_size(file, name))
    check_file_size(path, sum(sizes.values()))


def _expanded_size(file: "ParquetFile", name: str) -> int:
    """Count the bytes of a column of text that is read as a dictionary, with each text as often as it occurs."""
    from pyarrow import compute, types

    size = 0
    for chunk in _plain_arrays(_chunks(file, name)):
        if types.is_dictionary(chunk.type):
            lengths = compute.binary_length(chunk.dictionary).take(chunk.indices)
            size += compute.sum(lengths).as_py() or 0
    return size


def _chunks(file: "ParquetFile", name: str) -> list["pyarrow.Array"]:
    """Return a column's arrays. There are none for a column that cannot be read, and so is never expanded."""
    with contextlib.suppress(*_column_errors()):
        return list(file.read([name]).column(0).chunks)
    return []


def _plain_arrays(arrays: list["pyarrow.Array"]) -> list["pyarrow.Array"]:
    """Return the plain arrays within lists and records."""
    from pyarrow import types

    found = []
    for array in arrays:
        if types.is_struct(array.type):
            found += _plain_arrays(array.flatten())
        elif types.is_nested(array.type):
            found += _plain_arrays([array.values])
        else:
            found.append(array)
    return found


def _as_frame(file: "ParquetFile") -> tuple[pd.DataFrame, dict[str, str]]:
    """Return the columns, and the faults of those that pandas cannot hold."""
    with contextlib.suppress(*_column_errors()):
        return _validated(file.read()).to_pandas(), {}
    # Some column failed, so they are read one by one.
    columns = []
    faults = {}
    for name in file.schema_arrow.names:
        try:
            cells = _validated(file.read([name])).column(0).to_pandas()
        except _column_errors() as error:
            cells = pd.Series([None] * file.metadata.num_rows)
            faults[name] = f"cannot be read: {error}. Correct it."
        columns.append(cells.rename(name))
    return pd.concat(columns, axis=1), faults


def _validated(stored: "pyarrow.Table") -> "pyarrow.Table":
    """Check a table in full, since pandas 3 would keep text that is not UTF-8, and fail when it is looked at."""
    stored.validate(full=True)
    return stored


def _column_errors() -> tuple[type[Exception], ...]:
    """Return the exceptions that one column's values can cause. An unknown time zone is a `KeyError`."""
    from pyarrow import ArrowException

    return ArrowException, ValueError, OverflowError, KeyError
