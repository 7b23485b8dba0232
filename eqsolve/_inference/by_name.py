"""A user's value for each parameter, matched by name where it has names, and otherwise by position."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd

from .._declare.parameters import Layout, locate
from .._errors import DataError, ShapeError, listed
from .._types import Floats, PyTree


class Parameters(NamedTuple):
    """What a result's parameters are called: in its summary, and by their place in the start."""

    names: Sequence[str]
    paths: Sequence[str] = ()

    def values(self, argument: str, value: PyTree, wanted: Sequence[int], one_serves_all: bool = False) -> Floats:
        """Return the values of the `wanted` parameters. `value` has those, or one for every parameter."""
        if is_labelled(value):
            given = self.labelled(argument, self._under_its_block(value, wanted))
            if lacking := [self.names[k] for k in wanted if k not in given]:
                raise DataError(f"{argument} has no value for {listed(lacking, 10)}. Give one for each.")
            return np.array([given[k] for k in wanted])
        flat = flattened(argument, value)
        if len(flat) == len(wanted) or (one_serves_all and len(flat) == 1):
            return np.resize(flat, len(wanted))
        if len(flat) == len(self.names):
            return flat[list(wanted)]
        names = listed([self.names[k] for k in wanted], 10)
        raise ShapeError(f"Got {len(flat)} values for the {len(wanted)} parameters {names}. Give one for each.")

    def _under_its_block(self, value: PyTree, wanted: Sequence[int]) -> PyTree:
        """Return the dict of a block that holds all the `wanted` parameters, under that block's name."""
        block = self.paths[wanted[0]] if self.paths and wanted else ""
        while isinstance(value, Mapping) and (block := block.rpartition(".")[0]):
            holds_all = set(wanted) <= set(_positions(self.paths, block))
            if holds_all and all(_positions(self.paths, f"{block}.{key}") for key in value):
                return {block: value}
        return value

    def matrix(self, argument: str, rows: PyTree, wanted: Sequence[int]) -> Floats:
        """Return linear combinations of the `wanted` parameters. One that a labelled row leaves out counts as 0."""
        if isinstance(rows, pd.DataFrame) and has_labels(rows.columns):
            if list(rows.columns) == [self.names[k] for k in wanted]:  # which holds for repeated names too
                return np.asarray(rows, np.float64)
            rows = [row for _, row in rows.iterrows()]
        if isinstance(rows, pd.DataFrame) or not is_labelled(rows):
            return _unlabelled_matrix(argument, rows)
        rows = rows if isinstance(rows, list) else [rows]
        matrix = np.zeros((len(rows), len(self.names)))
        for into, row in zip(matrix, rows, strict=True):
            given = self.labelled(argument, row)
            into[list(given)] = list(given.values())
        if others := [name for k, name in enumerate(self.names) if k not in wanted and matrix[:, k].any()]:
            raise DataError(f"{argument} uses {listed(others)}, which were not chosen. Add them to the parameters.")
        return matrix[:, list(wanted)]

    def labelled(self, argument: str, value: PyTree) -> dict[int, float]:
        """Return the values by position, of the parameters that `value` names. A block's name covers all of it."""
        if (flat := self._shaped_like_the_start(argument, value)) is not None:
            return flat
        if not isinstance(tree := _as_dict(value), Mapping):
            raise ShapeError(f"{argument} is not shaped like the start. Give a dict by name: {listed(self.names, 20)}.")
        given: dict[int, float] = {}
        self._add(given, argument, tree, "")
        return given

    def _shaped_like_the_start(self, argument: str, value: PyTree) -> dict[int, float] | None:
        if isinstance(value, pd.Series | pd.DataFrame) or not self.paths:
            return None
        tree = jax.tree.map(_as_dict, value)
        try:
            own = Layout.of(tree, self.paths[0].partition("[")[0])
        except ShapeError:
            return None
        if sorted(own.names) != sorted(self.paths):
            return None
        position = {path: k for k, path in enumerate(self.paths)}
        return dict(zip(map(position.__getitem__, own.names), flattened(argument, tree), strict=True))

    def _add(self, given: dict[int, float], argument: str, tree: Mapping[str | int, PyTree], within: str) -> None:
        for key, part in tree.items():
            if isinstance(part := _as_dict(part), Mapping):
                self._add(given, argument, part, f"{within}{key}.")
                continue
            positions, flat = self._locate(argument, key, within), flattened(argument, part)
            if len(flat) not in (1, len(positions)):
                raise ShapeError(f"{argument} gives {len(flat)} values for the {len(positions)} of {key!r}.")
            if any(k in given for k in positions):
                raise DataError(f"{argument} gives {key!r} twice. Give it once.")
            given.update(zip(positions, np.resize(flat, len(positions)), strict=True))

    def _locate(self, argument: str, key: str | int, within: str) -> list[int]:
        if self.names.count(key) > 1:
            raise DataError(f"{argument} names {key!r}, as several parameters are called. Give the fits other names=.")
        block = _positions(self.paths, within.rstrip(".")) if within else range(len(self.names))
        found = _positions(self.names, f"{within}{key}") or _positions(self.paths, f"{within}{key}")
        found = found or [k for k in _positions(self.names, key) if k in block]
        if not found:
            raise DataError(
                f"{argument} names {within}{key}, but there is no parameter of that name. The parameters are "
                f"{listed(self.names, 20)}. To go by position, pass a list or an array."
            )
        return found

    def knows(self, key: str | int) -> bool:
        return bool(_positions(self.names, str(key)) or _positions(self.paths, str(key)))


def paths_in(start: PyTree, layout: Layout) -> list[str]:
    """Return each parameter's place in the start, by its label where that place is in a Series."""
    paths = layout.names
    places = layout.structure.flatten_up_to(layout.unflatten(np.arange(layout.size)))
    for path, part, place in zip(layout.paths, layout.structure.flatten_up_to(start), places, strict=True):
        if isinstance(part, pd.Series) and has_labels(part.index):
            within = "" if part is start else f"{path}."
            paths[place[0] : place[-1] + 1] = [f"{within}{label}" for label in part.index]
    return paths


def is_labelled(value: PyTree) -> bool:
    """Say whether any part of `value` has names. A pandas index of 0, 1, 2 and so on is none."""
    leaves = jax.tree.leaves(value, is_leaf=lambda node: isinstance(node, Mapping))
    return any(isinstance(_as_dict(leaf), Mapping) for leaf in leaves)


def has_labels(index: pd.Index) -> bool:
    return not pd.api.types.is_integer_dtype(index)


def flattened(argument: str, value: PyTree) -> Floats:
    try:
        return np.concatenate([np.asarray(_in_order(leaf), np.float64).ravel() for leaf in jax.tree.leaves(value)])
    except (TypeError, ValueError) as error:
        raise DataError(f"{argument} must be numbers: {error}") from error


def _in_order(value: PyTree) -> PyTree:
    """Return a Series or a frame's columns by their index, if that holds the positions in another order."""
    if isinstance(value, pd.Series | pd.DataFrame) and set(value.keys()) == set(range(len(value.keys()))):
        return value.sort_index(axis=value.ndim - 1)
    return value


def _unlabelled_matrix(argument: str, rows: PyTree) -> Floats:
    try:
        return np.asarray(_in_order(rows), np.float64)
    except (TypeError, ValueError):  # one row, shaped like a start that has parts
        return flattened(argument, rows)[None]


def _as_dict(value: PyTree) -> PyTree:
    """Return a labelled Series, or a frame with one row or column of values, as a dict. Leave all else as it is."""
    if isinstance(value, pd.DataFrame):
        value = value["estimate"] if "estimate" in value and has_labels(value.index) else _as_series(value)
    if not (isinstance(value, pd.Series) and has_labels(value.index)):
        return value
    if value.index.has_duplicates:
        raise DataError(f"{listed(value.index[value.index.duplicated()].unique())} is given twice. Give it once.")
    return value.to_dict()


def _as_series(frame: pd.DataFrame) -> PyTree:
    if frame.shape[1] == 1 and has_labels(frame.index):
        return frame.iloc[:, 0]
    if len(frame) == 1:
        return frame.iloc[0]
    if has_labels(frame.index) or has_labels(frame.columns):
        raise ShapeError("A frame of values needs one row, one column, or a column `estimate`. Select the values.")
    return frame


def _positions(names: Sequence[str], key: str | int) -> list[int]:
    try:
        return locate(names, key)
    except DataError:
        return []
