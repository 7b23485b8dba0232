"""Parquet files."""

import contextlib
from pathlib import Path
from typing import Any

import pandas as pd

from ..column import Column
from ..limits import check_file_cells, check_file_size
from ..table import Table
from .typed import TYPED, typed_table

_BYTES = {"INT32": 4, "FLOAT": 4, "INT64": 8, "DOUBLE": 8, "INT96": 12}


def read_parquet(path: Path) -> Table:
    from pyarrow import parquet

    with parquet.ParquetFile(path) as file:
        check_file_cells(path, file.metadata.num_rows, file.metadata.num_columns)
        _check_unpacked_size(path, file.metadata)
        frame, faults = _as_frame(file)
    frame = frame.reset_index(drop=not any(frame.index.names))
    return typed_table([Column(cells, TYPED) for _, cells in frame.items()], faults)


def _check_unpacked_size(path: Path, metadata: Any) -> None:
    """The stated sizes count a repeated text once, so those columns are then measured without expanding them."""
    from pyarrow import compute, parquet, types

    groups = [metadata.row_group(k) for k in range(metadata.num_row_groups)]
    sizes, texts = {}, []
    for k in range(metadata.num_columns):
        schema, chunks = metadata.schema.column(k), [group.column(k) for group in groups]
        width = _BYTES.get(schema.physical_type, max(schema.length, 0))
        sizes[schema.path] = sum(max(chunk.total_uncompressed_size, width * chunk.num_values) for chunk in chunks)
        if schema.physical_type == "BYTE_ARRAY":
            texts.append(schema.path)
    check_file_size(path, sum(sizes.values()))
    with parquet.ParquetFile(path, read_dictionary=texts) as file:
        for name in texts:
            expanded = 0
            for chunk in _leaves(_chunks(file, name)):
                if types.is_dictionary(chunk.type):
                    lengths = compute.binary_length(chunk.dictionary).take(chunk.indices)
                    expanded += compute.sum(lengths).as_py() or 0
            sizes[name] = max(sizes[name], expanded)
    check_file_size(path, sum(sizes.values()))


def _chunks(file: Any, name: str) -> list[Any]:
    """Empty for a column that cannot be read, and so is never expanded."""
    with contextlib.suppress(*_failures()):
        return list(file.read([name]).column(0).chunks)
    return []


def _leaves(arrays: list[Any]) -> list[Any]:
    """The plain arrays within lists and records."""
    from pyarrow import types

    found = []
    for array in arrays:
        if types.is_struct(array.type):
            found += _leaves(array.flatten())
        else:
            found += _leaves([array.values]) if types.is_nested(array.type) else [array]
    return found


def _as_frame(file: Any) -> tuple[pd.DataFrame, dict[str, str]]:
    """The columns, and the faults of those that pandas cannot hold."""
    with contextlib.suppress(*_failures()):
        return _valid(file.read()).to_pandas(), {}
    columns, faults = [], {}
    for name in file.schema_arrow.names:
        try:
            cells = _valid(file.read([name])).column(0).to_pandas()
        except _failures() as error:
            cells, faults[name] = pd.Series([None] * file.metadata.num_rows), f"cannot be read: {error}. Correct it."
        columns.append(cells.rename(name))
    return pd.concat(columns, axis=1), faults


def _valid(stored: Any) -> Any:
    """Pandas 3 would keep text that is not UTF-8, and fail when it is looked at."""
    stored.validate(full=True)
    return stored


def _failures() -> tuple[type[Exception], ...]:
    """Those of one column's values. An unknown time zone is a `KeyError`."""
    from pyarrow import ArrowException

    return ArrowException, ValueError, OverflowError, KeyError
