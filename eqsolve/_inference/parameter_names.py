"""The names of a result's parameters: which name each one gets, and how a user's values are matched to them.

A value goes by name where it has names, as a dict or a labelled Series does, and otherwise by position.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd

from .._declare.parameters import ParameterLayout, locate
from .._errors import DataError, ShapeError, listed
from .._types import Floats, PyTree

# A shorter key, such as "a", begins too many words to say that a label is meant for it.
_SHORTEST_PREFIX = 3


class ParameterNames(NamedTuple):
    """What a result's parameters are called. The methods' `argument` is what their errors call the user's value."""

    names: Sequence[str]  # the rows of the summary
    paths: Sequence[str] = ()  # each one's place in the start, such as "post[1]", if that is known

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
        for position, row in enumerate(rows):
            given = self.labelled(argument, row)
            matrix[position, list(given)] = list(given.values())
        if others := [name for k, name in enumerate(self.names) if k not in wanted and matrix[:, k].any()]:
            raise DataError(f"{argument} uses {listed(others)}, which were not chosen. Add them to the parameters.")
        return matrix[:, list(wanted)]

    def labelled(self, argument: str, value: PyTree) -> dict[int, float]:
        """Return the values by position, of the parameters that `value` names. A block's name covers all of it."""
        if (by_position := self._shaped_like_the_start(argument, value)) is not None:
            return by_position
        tree = _as_dict(value)
        if not isinstance(tree, Mapping):
            raise ShapeError(f"{argument} is not shaped like the start. Give a dict by name: {listed(self.names, 20)}.")
        given: dict[int, float] = {}
        self._add_values(given, argument, tree, prefix="")
        return given

    def knows(self, key: str | int) -> bool:
        """Say whether `key` is the name or the path of a parameter, or of a block of them."""
        return bool(_positions(self.names, str(key)) or _positions(self.paths, str(key)))

    def _under_its_block(self, value: PyTree, wanted: Sequence[int]) -> PyTree:
        """Return the dict of a block that holds all the `wanted` parameters, under that block's name."""
        if not (isinstance(value, Mapping) and self.paths and wanted):
            return value
        block = _enclosing_block(self.paths[wanted[0]])
        while block:
            holds_all = set(wanted) <= set(_positions(self.paths, block))
            if holds_all and all(_positions(self.paths, f"{block}.{key}") for key in value):
                return {block: value}
            block = _enclosing_block(block)
        return value

    def _shaped_like_the_start(self, argument: str, value: PyTree) -> dict[int, float] | None:
        """Return all the values by position if `value` has just the start's paths, and otherwise None."""
        if isinstance(value, pd.Series | pd.DataFrame) or not self.paths:
            return None
        tree = jax.tree.map(_as_dict, value)
        try:
            layout = ParameterLayout.of(tree, _without_index(self.paths[0]))
        except ShapeError:
            return None
        if sorted(layout.names) != sorted(self.paths):
            return None
        position_of = {path: k for k, path in enumerate(self.paths)}
        positions = [position_of[path] for path in layout.names]
        return dict(zip(positions, flattened(argument, tree), strict=True))

    def _add_values(
        self, given: dict[int, float], argument: str, tree: Mapping[str | int, PyTree], prefix: str
    ) -> None:
        """Add the values of a nested dict to `given`. `prefix` is the path of its block, with a final dot."""
        for key, entry in tree.items():
            part = _as_dict(entry)
            if isinstance(part, Mapping):
                self._add_values(given, argument, part, f"{prefix}{key}.")
                continue
            positions = self._locate(argument, key, prefix)
            flat = flattened(argument, part)
            if len(flat) not in (1, len(positions)):
                raise ShapeError(f"{argument} gives {len(flat)} values for the {len(positions)} of {key!r}.")
            if any(k in given for k in positions):
                raise DataError(f"{argument} gives {key!r} twice. Give it once.")
            given.update(zip(positions, np.resize(flat, len(positions)), strict=True))

    def _locate(self, argument: str, key: str | int, prefix: str) -> list[int]:
        """Return the positions that a key stands for: as a name, as a path, or as a name within its block."""
        if self.names.count(key) > 1:
            raise DataError(f"{argument} names {key!r}, as several parameters are called. Give the fits other names=.")
        found = _positions(self.names, f"{prefix}{key}") or _positions(self.paths, f"{prefix}{key}")
        if not found:
            block = _positions(self.paths, prefix.rstrip(".")) if prefix else range(len(self.names))
            found = [k for k in _positions(self.names, key) if k in block]
        if not found:
            raise DataError(
                f"{argument} names {prefix}{key}, but there is no parameter of that name. The parameters are "
                f"{listed(self.names, 20)}. To go by position, pass a list or an array."
            )
        return found


# Naming the parameters.


def row_names(layout: ParameterLayout, names: Sequence[str] | None, written: PyTree = None) -> list[str]:
    """Return the user's names for the parameters, or else those from their PyTree.

    JAX sorts a dict's keys, but a user lists names in the order of `written`, the dict as it was typed. Only names
    that follow the sorted keys more closely are taken in that order.
    """
    if names is None:
        return layout.names
    labels = [str(name) for name in np.atleast_1d(np.array(names, object))]
    if len(labels) != layout.size:
        raise ShapeError(f"Got {len(labels)} names for {layout.size} parameters. Give a list with one for each.")
    if written is None:
        return labels
    if sorted(labels) == sorted(layout.names) and _has_unsorted_keys(written):
        return layout.names
    order = _written_order(written, layout.unflatten(np.arange(layout.size)))
    as_written = [labels[k] for k in np.argsort(order)]
    follows_sorted_keys = _likeness(labels, layout.names) > _likeness(as_written, layout.names)
    return labels if follows_sorted_keys else as_written


def paths_in(start: PyTree, layout: ParameterLayout) -> list[str]:
    """Return each parameter's place in the start, by its label where that place is in a Series."""
    paths = layout.names
    parts = layout.structure.flatten_up_to(start)
    positions_of_parts = layout.structure.flatten_up_to(layout.unflatten(np.arange(layout.size)))
    for path, part, positions in zip(layout.paths, parts, positions_of_parts, strict=True):
        if isinstance(part, pd.Series) and has_labels(part.index):
            prefix = "" if part is start else f"{path}."
            paths[positions[0] : positions[-1] + 1] = [f"{prefix}{label}" for label in part.index]
    return paths


def _has_unsorted_keys(tree: PyTree) -> bool:
    if isinstance(tree, Mapping):
        return list(tree) != sorted(tree) or any(map(_has_unsorted_keys, tree.values()))
    return isinstance(tree, list | tuple) and any(map(_has_unsorted_keys, tree))


def _written_order(written: PyTree, positions: PyTree) -> list[int]:
    """Return the flat `positions`, a PyTree like `written`, in the order in which `written` was typed."""
    if isinstance(written, Mapping):
        return [k for key, part in written.items() for k in _written_order(part, positions[key])]
    if isinstance(positions, list | tuple):
        return [k for part, own in zip(written, positions, strict=True) for k in _written_order(part, own)]
    return [int(k) for leaf in jax.tree.leaves(positions) for k in np.ravel(leaf)]


def _likeness(labels: list[str], paths: list[str]) -> int:
    """Count the labels that have their parameter's key as a word, or start with it."""

    def is_alike(label: str, key: str) -> bool:
        words = "".join(letter if letter.isalnum() else " " for letter in label).split()
        return key in (label, *words) or (len(key) >= _SHORTEST_PREFIX and label.startswith(key))

    keys = [_without_index(path).split(".")[-1] for path in paths]
    return sum(is_alike(label.casefold(), key.casefold()) for label, key in zip(labels, keys, strict=True))


def _without_index(path: str) -> str:
    """Return "a.b" for "a.b[0]"."""
    return path.partition("[")[0]


def _enclosing_block(path: str) -> str:
    """Return "a" for "a.b", and "" for "a"."""
    return path.rpartition(".")[0]


def _positions(names: Sequence[str], key: str | int) -> list[int]:
    """Return the positions of the parameter or block `key`, or none if it is unknown."""
    try:
        return locate(names, key)
    except DataError:
        return []


# Reading a user's values.


def is_labelled(value: PyTree) -> bool:
    """Say whether any part of `value` has names."""
    parts = jax.tree.leaves(value, is_leaf=lambda node: isinstance(node, Mapping))
    return any(isinstance(_as_dict(part), Mapping) for part in parts)


def has_labels(index: pd.Index) -> bool:
    """Say whether a pandas index holds names. Integers are positions."""
    return not pd.api.types.is_integer_dtype(index)


def flattened(argument: str, value: PyTree) -> Floats:
    """Return all the numbers in `value` as one vector, by position."""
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
    except (TypeError, ValueError):  # it is one row, shaped like a start that has parts
        return flattened(argument, rows)[None]


def _as_dict(value: PyTree) -> PyTree:
    """Return a labelled Series, or a frame with one row or column of values, as a dict. Leave all else as it is."""
    if isinstance(value, pd.DataFrame):
        value = _as_series(value)
    if not (isinstance(value, pd.Series) and has_labels(value.index)):
        return value
    if value.index.has_duplicates:
        raise DataError(f"{listed(value.index[value.index.duplicated()].unique())} is given twice. Give it once.")
    return value.to_dict()


def _as_series(frame: pd.DataFrame) -> pd.Series | pd.DataFrame:
    """Return a summary's estimates, or a frame's one column or row. A larger frame without labels stays a matrix."""
    if "estimate" in frame and has_labels(frame.index):
        return frame["estimate"]
    if frame.shape[1] == 1 and has_labels(frame.index):
        return frame.iloc[:, 0]
    if len(frame) == 1:
        return frame.iloc[0]
    if has_labels(frame.index) or has_labels(frame.columns):
        raise ShapeError("A frame of values needs one row, one column, or a column `estimate`. Select the values.")
    return frame
