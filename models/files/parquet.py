"""Parquet files."""

import contextlib
from pathlib import Path
from typing import Any

import pandas as pd

from .column import Column
from .limits import check_file_cells, check_file_size
from .table import Table
from .typed import TYPED, typed_table

_BYTES = {"INT32": 4, "FLOAT": 4, "INT64": 8, "DOUBLE": 8, "INT96": 12}


def read_parquet(path: Path) -> Table:
    from pyarrow import parquet

    with parquet.ParquetFile(path) as file:
        check_file_cells(path, file.metadata.num_rows, file.metadata.num_columns)
        _check_unpacked_size(path, file.metadata)
        frame, faults = _as_frame(file.read())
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
            for chunk in _leaves(file.read([name]).column(0).chunks):
                if types.is_dictionary(chunk.type):
                    lengths = compute.binary_length(chunk.dictionary).take(chunk.indices)
                    expanded += compute.sum(lengths).as_py() or 0
            sizes[name] = max(sizes[name], expanded)
    check_file_size(path, sum(sizes.values()))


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


def _as_frame(stored: Any) -> tuple[pd.DataFrame, dict[str, str]]:
    """The columns, and the faults of those that pandas cannot hold."""
    from pyarrow import ArrowException

    failures = (ArrowException, ValueError, OverflowError)
    with contextlib.suppress(*failures):
        return stored.to_pandas(), {}
    columns, faults = {}, {}
    for name, values in zip(stored.column_names, stored.columns, strict=True):
        try:
            columns[name] = values.to_pandas()
        except failures as error:
            columns[name], faults[name] = None, f"cannot be read: {error}. Correct it."
    return pd.DataFrame(columns), faults
