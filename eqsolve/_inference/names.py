"""The names of a result's rows."""

from collections.abc import Mapping, Sequence

import jax
import numpy as np

from .._declare.parameters import Layout
from .._errors import ShapeError
from .._types import PyTree


def row_names(layout: Layout, names: Sequence[str] | None, written: PyTree = None) -> list[str]:
    """The user's names for the parameters, or those from their PyTree.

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
    if sorted(labels) == sorted(layout.names) and has_unsorted_keys(written):
        return layout.names
    order = _written_order(written, layout.unflatten(np.arange(layout.size)))
    as_written = [labels[k] for k in np.argsort(order)]
    return max(as_written, labels, key=lambda candidate: _likeness(candidate, layout.names))


def has_unsorted_keys(tree: PyTree) -> bool:
    if isinstance(tree, Mapping):
        return list(tree) != sorted(tree) or any(map(has_unsorted_keys, tree.values()))
    return isinstance(tree, list | tuple) and any(map(has_unsorted_keys, tree))


def _written_order(written: PyTree, positions: PyTree) -> list[int]:
    if isinstance(written, Mapping):
        return [k for key, part in written.items() for k in _written_order(part, positions[key])]
    if isinstance(positions, list | tuple):
        return [k for part, own in zip(written, positions, strict=True) for k in _written_order(part, own)]
    return [int(k) for leaf in jax.tree.leaves(positions) for k in np.ravel(leaf)]


def _likeness(labels: list[str], paths: list[str]) -> int:
    """How many labels have their parameter's key as a word, or start with it."""

    def alike(label: str, key: str) -> bool:
        words = "".join(letter if letter.isalnum() else " " for letter in label).split()
        return key in (label, *words) or (len(key) > 2 and label.startswith(key))

    keys = [path.partition("[")[0].rpartition(".")[2] for path in paths]
    return sum(alike(label.casefold(), key.casefold()) for label, key in zip(labels, keys, strict=True))
