"""PyTrees of parameters as flat, named vectors."""

import dataclasses
import math
from collections.abc import Iterable, Sequence
from types import ModuleType
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from .._errors import DataError, ShapeError, listed
from .._types import AnyArray, Array, PyTree

# A parameter's name or position, a block's name, or several of these.
Selection = str | int | np.integer | Iterable["Selection"]


def _is_number_list(node: object) -> bool:
    """Say whether this is a list of plain numbers. That is one vector, though JAX would see many scalars."""
    return (
        isinstance(node, list)
        and len(node) > 0
        and all(isinstance(item, int | float) or _is_number_list(item) for item in node)
    )


def _name_of(path: jax.tree_util.KeyPath, label: str) -> str:
    """Return the name of one array of a PyTree, such as "outcome.beta", or "theta[0]" where it begins with no key."""
    text = ""
    for key in path:
        if isinstance(key, jax.tree_util.SequenceKey):
            text += f"[{key.idx}]"
        else:
            text += "." + jax.tree_util.keystr((key,), simple=True)
    return text[1:] if text.startswith(".") else label + text


@dataclasses.dataclass(frozen=True)
class ParameterLayout:
    """The structure of a PyTree of parameters, by which it becomes one vector and back."""

    structure: jax.tree_util.PyTreeDef
    shapes: tuple[tuple[int, ...], ...]  # of each array in the tree
    paths: tuple[str, ...]  # the name of each array
    label: str  # the name of the whole

    @classmethod
    def of(cls, tree: PyTree, label: str) -> Self:
        """Return the layout of `tree`. `label` names its entries where the tree has no keys of its own."""
        leaves, structure = jax.tree.flatten_with_path(tree, is_leaf=_is_number_list)
        paths = tuple(_name_of(path, label) for path, _ in leaves)
        try:
            shapes = tuple(np.shape(leaf) for _, leaf in leaves)
        except ValueError:
            raise ShapeError(f"The rows of '{label}' differ in length. Give them as a dict or a tuple.") from None
        layout = cls(structure=structure, shapes=shapes, paths=paths, label=label)
        if layout.size == 0:
            raise ShapeError(f"'{label}' holds no parameters. Give a start with at least one number.")
        return layout

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    @property
    def names(self) -> list[str]:
        """The name of each entry of the flat vector, such as "beta[1]"."""
        names = []
        for path, shape in zip(self.paths, self.shapes, strict=True):
            for index in np.ndindex(*shape):
                names.append(f"{path}[{','.join(map(str, index))}]" if index else path)
        return names

    def named(self, mask: AnyArray) -> list[str]:
        """Return the names of the entries at which `mask` is true."""
        return [name for name, chosen in zip(self.names, mask, strict=True) if chosen]

    def flatten(self, tree: PyTree, xp: ModuleType = np) -> Any:
        """Return the tree's values as one float64 vector of `xp`, which is NumPy or `jax.numpy`."""
        leaves = jax.tree.leaves(tree, is_leaf=_is_number_list)
        try:
            flat = xp.concatenate([xp.asarray(leaf, dtype=np.float64).ravel() for leaf in leaves])
        except (TypeError, ValueError) as error:
            raise DataError(f"The values for '{self.label}' must be numbers: {error}") from error
        if flat.size != self.size:
            raise ShapeError(f"Got {flat.size} values for the {self.size} parameters {listed(self.names)}.")
        return flat

    def unflatten(self, flat: AnyArray) -> PyTree:
        """Return the vector as a tree of this structure."""
        leaves = []
        start = 0
        for shape in self.shapes:
            stop = start + math.prod(shape)
            leaves.append(flat[start:stop].reshape(shape))
            start = stop
        return jax.tree.unflatten(self.structure, leaves)

    def pairs_with(self, output: PyTree) -> bool:
        """Say whether each entry of an equation's output plainly belongs to one parameter."""
        return len(self.shapes) == 1 or jax.tree.structure(output) == self.structure

    def match(self, output: PyTree, overidentified: bool = False) -> Array:
        """Return an equation's output as a flat vector, checked against the parameters."""
        leaves, structure = jax.tree.flatten(output)
        shapes = [jnp.shape(leaf) for leaf in leaves]
        size = sum(map(math.prod, shapes))
        if overidentified:
            fits = size >= self.size
        elif structure == self.structure:
            fits = list(map(math.prod, shapes)) == list(map(math.prod, self.shapes))
        else:
            # Another structure is read in order. But a dict with other keys than the parameters' is surely a slip.
            has_other_keys = isinstance(output, dict) and self.structure.node_data() is not None
            fits = size == self.size and not has_other_keys
        if not fits:
            given = jax.tree.unflatten(structure, map(str, shapes))
            wanted = jax.tree.unflatten(self.structure, map(str, self.shapes))
            hint = " For more equations than parameters use solver=eq.GMM()." if size > self.size else ""
            raise ShapeError(
                f"The equation for {listed(self.names)} returned shape {given}, but its parameters have "
                f"shape {wanted}. Return one value for each parameter, in the same structure.{hint}"
            )
        return jnp.concatenate([jnp.ravel(leaf).astype(jnp.float64) for leaf in leaves])


def locate(names: Sequence[str], which: Selection) -> list[int]:
    """Return the positions of parameters given by name, by the name of their block, or by position."""
    found = []
    if isinstance(which, str):
        found = [k for k, name in enumerate(names) if name == which]
        if not found:
            found = [k for k, name in enumerate(names) if name.startswith((which + "[", which + "."))]
    elif isinstance(which, int | np.integer):
        if -len(names) <= which < len(names):
            found = [int(which) % len(names)]
    elif np.iterable(which):
        return [position for one in which for position in locate(names, one)]
    if not found:
        raise DataError(f"There is no parameter {which!r}. The parameters are {listed(names, 20)}.")
    return found
