"""PyTrees of parameters as flat, named vectors."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._errors import DataError, ShapeError, listed
from .._types import AnyArray, Array, PyTree


def _is_number_list(node: object) -> bool:
    """A list of plain numbers is one vector, though JAX would see many scalars."""
    return (
        isinstance(node, list)
        and len(node) > 0
        and all(isinstance(item, int | float) or _is_number_list(item) for item in node)
    )


@dataclasses.dataclass(frozen=True)
class Layout:
    """The structure of a PyTree of parameters."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    paths: tuple[str, ...]
    label: str

    @classmethod
    def of(cls, tree: PyTree, label: str) -> "Layout":
        """The layout of `tree`. `label` names its entries where the tree has no keys of its own."""
        leaves, structure = jax.tree.flatten_with_path(tree, is_leaf=_is_number_list)
        paths = []
        for path, _ in leaves:
            text = "".join(
                f"[{key.idx}]"
                if isinstance(key, jax.tree_util.SequenceKey)
                else "." + jax.tree_util.keystr((key,), simple=True)
                for key in path
            )
            paths.append(text[1:] if text.startswith(".") else label + text)
        try:
            layout = cls(structure, tuple(np.shape(leaf) for _, leaf in leaves), tuple(paths), label)
        except ValueError:
            raise ShapeError(f"The rows of '{label}' differ in length. Give them as a dict or a tuple.") from None
        if layout.size == 0:
            raise ShapeError(f"'{label}' holds no parameters. Give a start with at least one number.")
        return layout

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    @property
    def names(self) -> list[str]:
        return [
            f"{path}[{','.join(map(str, index))}]" if index else path
            for path, shape in zip(self.paths, self.shapes, strict=True)
            for index in np.ndindex(*shape)
        ]

    def named(self, mask: AnyArray) -> list[str]:
        return [name for name, chosen in zip(self.names, mask, strict=True) if chosen]

    def flatten(self, tree: PyTree, xp: Any = np) -> Any:
        leaves = jax.tree.leaves(tree, is_leaf=_is_number_list)
        try:
            flat = xp.concatenate([xp.asarray(leaf, dtype=np.float64).ravel() for leaf in leaves])
        except (TypeError, ValueError) as error:
            raise DataError(f"The values for '{self.label}' must be numbers: {error}") from error
        if flat.size != self.size:
            raise ShapeError(f"Got {flat.size} values for the {self.size} parameters {listed(self.names)}.")
        return flat

    def unflatten(self, flat: AnyArray) -> PyTree:
        ends = np.cumsum([0, *map(math.prod, self.shapes)])
        leaves = [flat[a:b].reshape(shape) for a, b, shape in zip(ends, ends[1:], self.shapes, strict=False)]
        return jax.tree.unflatten(self.structure, leaves)

    def pairs_with(self, output: PyTree) -> bool:
        """Whether each entry of an equation's output plainly belongs to one parameter."""
        return len(self.shapes) == 1 or jax.tree.structure(output) == self.structure

    def match(self, output: PyTree, overidentified: bool = False) -> Array:
        """An equation's output as a flat vector, checked against the parameters."""
        leaves, structure = jax.tree.flatten(output)
        shapes = [jnp.shape(leaf) for leaf in leaves]
        size = sum(map(math.prod, shapes))
        if overidentified:
            fits = size >= self.size
        elif structure == self.structure:
            fits = list(map(math.prod, shapes)) == list(map(math.prod, self.shapes))
        else:
            keyed = isinstance(output, dict) and self.structure.node_data() is not None
            fits = size == self.size and not keyed
        if not fits:
            given = jax.tree.unflatten(structure, map(str, shapes))
            wanted = jax.tree.unflatten(self.structure, map(str, self.shapes))
            hint = " For more equations than parameters use solver=eq.GMM()." if size > self.size else ""
            raise ShapeError(
                f"The equation for {listed(self.names)} returned shape {given}, but its parameters have "
                f"shape {wanted}. Return one value for each parameter, in the same structure.{hint}"
            )
        return jnp.concatenate([jnp.ravel(leaf).astype(jnp.float64) for leaf in leaves])


def locate(names: Sequence[str], which: Any) -> list[int]:
    """The positions of parameters given by name, by the name of their block, or by position."""
    if np.iterable(which) and not isinstance(which, str):
        return [position for one in which for position in locate(names, one)]
    if isinstance(which, str):
        found = [k for k, name in enumerate(names) if name == which] or [
            k for k, name in enumerate(names) if name.startswith((which + "[", which + "."))
        ]
    else:
        known = isinstance(which, int | np.integer) and -len(names) <= which < len(names)
        found = [int(which) % len(names)] if known else []
    if not found:
        raise DataError(f"There is no parameter {which!r}. The parameters are {listed(names, 20)}.")
    return found
