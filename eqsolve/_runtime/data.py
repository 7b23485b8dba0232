"""A user's data as a PyTree of float64 arrays, with the units' arrays apart from the rest."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from .._errors import DataError, PrecisionWarning, listed, warn
from .._types import AnyArray, Array, HostArray, PyTree
from .blocks import block_size
from .internals import is_traced
from .marks import auditing
from .pickling import portable, restored

_MAKE_NUMERIC = (
    "Code it as numbers, or build a design matrix. Rows of unequal length need padding, or a row each and cluster=. "
    "Wrap a constant in eq.Shared."
)


@dataclasses.dataclass(frozen=True)
class Shared:
    """An entry of `data` that does not have one row for each unit, such as a grid of times.

    The equation receives `value` itself. Arrays and floats in it are data; anything else (integers,
    strings, functions) is a compile-time constant, and must be hashable. In a dataclass that is
    registered with JAX, a field of type `Annotated[..., Shared]` is such an entry too.
    """

    value: PyTree

    def __getstate__(self) -> Any:
        return portable(vars(self))

    def __setstate__(self, state: Any) -> None:
        vars(self).update(restored(state))


@dataclasses.dataclass(frozen=True)
class _Skeleton:
    structure: Any
    slots: tuple[tuple[str, Any], ...]
    unusable: tuple[str, ...]
    names: tuple[str, ...]  # of the units' arrays
    shards: int = 1
    gaps: bool = False  # whether derivatives must get past NaN in a branch that is not taken


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Packed:
    """Data that can cross into compiled code."""

    units: list[Any]  # NumPy's arrays on the host, and JAX's on a device
    shared: list[Any]
    skeleton: _Skeleton = dataclasses.field(metadata={"static": True})

    def open(self, units: list[Array] | None = None) -> PyTree:
        """The user's structure again; with `units`, those in place of the units' arrays."""
        arrays = {"unit": self.units if units is None else units, "shared": self.shared}
        leaves = [what if kind == "static" else arrays[kind][what] for kind, what in self.skeleton.slots]
        return jax.tree.unflatten(self.skeleton.structure, leaves)

    @property
    def record_fields(self) -> list[str]:
        """The names of the units' arrays that are fields of a dataclass."""
        paths = [path for path, _ in jax.tree.flatten_with_path(self.open())[0]]
        fields = {_name_of(path) for path in paths if path and isinstance(path[-1], jax.tree_util.GetAttrKey)}
        return [name for name in self.skeleton.names if name in fields]

    def part(self, key: str) -> "Packed":
        """The entry `key` of a dict, as data of its own."""
        skeleton = self.skeleton
        entries = jax.tree.unflatten(skeleton.structure, range(len(skeleton.slots)))
        if not isinstance(entries, dict) or key not in entries:
            raise DataError(f"An equation was put on {key!r}, so the data must be a dict with that key.")
        places, structure = jax.tree.flatten(entries[key])
        return self.marked(structure=structure, slots=tuple(skeleton.slots[k] for k in places))

    def marked(self, **facts: Any) -> "Packed":
        """The same arrays, with these fields of the skeleton replaced."""
        return dataclasses.replace(self, skeleton=dataclasses.replace(self.skeleton, **facts))

    def unpacked(self, rows: int, labels: pd.Index | None) -> PyTree:
        """A copy that `pack` takes again, without the padding. Columns carry the labels, so that they are matched."""

        def column(array: HostArray) -> Any:
            if (
                labels is None
                or array.ndim > 2
                or not array.size
                or jax.tree_util.treedef_is_leaf(self.skeleton.structure)
            ):
                return array[:rows].copy()
            return (pd.Series if array.ndim == 1 else pd.DataFrame)(array[:rows], labels, copy=True)

        arrays = {"unit": list(map(column, self.units)), "shared": [Shared(np.array(one)) for one in self.shared]}
        leaves = [Shared(what) if kind == "static" else arrays[kind][what] for kind, what in self.skeleton.slots]
        return jax.tree.unflatten(self.skeleton.structure, leaves)

    def map_units(self, function: Callable[[PyTree], PyTree]) -> PyTree:
        """`function` of each unit, stacked."""
        return jax.vmap(lambda units: function(self.open(units)))(self.units)

    def sum_blocks(self, function: Callable[["Packed", Array], PyTree], w: Array, width: int) -> PyTree:
        """The sum of `function(block, its weights)` over blocks of units."""
        shards = self.skeleton.shards
        length = len(w) // shards
        size = block_size(max(width // 8, 1))
        if length <= 4 * size or auditing.value:
            return function(self, w)
        size = math.gcd(length, size) if math.gcd(length, size) >= size // 8 else size
        spare = -length % size

        def fold(x: Array, mode: str = "edge") -> Array:
            # Each block takes rows from every shard, so no rows move between devices.
            x = x.reshape(shards, length, *x.shape[1:])
            x = jnp.pad(x, [(0, 0), (0, spare)] + [(0, 0)] * (x.ndim - 2), mode=mode) if spare else x
            return x.reshape(shards, -1, size, *x.shape[2:]).swapaxes(0, 1)

        def one(block: tuple[list[Array], Array]) -> PyTree:
            units, weights = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), block)
            return function(dataclasses.replace(self, units=units), weights)

        blocks = ([fold(x) for x in self.units], fold(w, "constant"))
        return jax.tree.map(lambda x: x.sum(axis=0), jax.lax.map(jax.checkpoint(one), blocks))

    def explain(self, error: KeyError) -> DataError | None:
        """A clearer error for a column that an equation asked for and the data lack."""
        columns, key = self.open(), error.args[0] if error.args else None
        if not isinstance(columns, dict):
            return None
        if key in self.skeleton.unusable:
            return DataError(f"Column {key!r} is not numeric. {_MAKE_NUMERIC}")
        return DataError(f"The equation asked for {key!r}, which is not there. The data have {listed(columns, 20)}.")


def pack(data: PyTree, beside: PyTree = None) -> Packed:
    """Convert a dict of arrays, a DataFrame or any PyTree of arrays. With `beside`, the two form a dict."""
    unusable: list[str] = []
    if isinstance(data, pd.DataFrame) and not data.columns.is_unique:
        raise DataError(f"Columns {listed(data.columns[data.columns.duplicated()])} repeat. Rename them.")
    if isinstance(data, pd.DataFrame | dict):
        data = dict(data.items())
        unusable = [key for key, value in data.items() if _is_column(value) and _numeric(value) is None]
        data = {key: value for key, value in data.items() if key not in unusable}
    whole = data if beside is None else {"model": data, "beside": beside}
    try:
        entries, outer = jax.tree.flatten_with_path(_mark_shared(whole), is_leaf=_is_entry)
    except (TypeError, ValueError) as error:
        raise DataError(f"The data's keys cannot be sorted. Make them all strings. {error}") from error
    units: dict[str, AnyArray] = {}
    shared: list[AnyArray] = []

    def slot(leaf: Any, path: Any, per_unit: bool) -> "_Slot":
        name = _name_of(path)
        if not per_unit and not isinstance(leaf, np.ndarray | jax.Array | float | np.number):
            return _Slot("static", leaf)
        array = _numeric(leaf)
        if array is None:
            raise DataError(f"'{name}' in the data is not numeric. {_MAKE_NUMERIC}")
        _warn_if_rounded(leaf, name)
        if per_unit and array.ndim:
            units[name] = array
            return _Slot("unit", len(units) - 1)
        shared.append(array)
        return _Slot("shared", len(shared) - 1)

    def slots_of(path: Any, entry: Any) -> PyTree:
        if isinstance(entry, Shared):
            return jax.tree.map(
                lambda leaf: slot(leaf.value if isinstance(leaf, Shared) else leaf, path, False), entry.value
            )
        return slot(entry, path, True)

    slots, structure = jax.tree.flatten(jax.tree.unflatten(outer, [slots_of(*entry) for entry in entries]))
    if len({len(array) for array in units.values()}) > 1:
        lengths = listed((f"'{name}' has {len(array)}" for name, array in units.items()), 20)
        raise DataError(
            f"The data's arrays differ in their number of rows: {lengths}. Give each one row for each unit, "
            "and wrap any other array in eq.Shared."
        )
    skeleton = _Skeleton(structure, tuple((s.kind, s.what) for s in slots), tuple(unusable), tuple(units))
    return Packed(list(units.values()), shared, skeleton)


@dataclasses.dataclass
class _Slot:
    kind: str
    what: Any


def indexes_in(data: PyTree) -> dict[str, pd.Index]:
    """By name, those of the pandas objects with a row for each unit, and of any record that keeps its table's."""
    entries = jax.tree.flatten_with_path(_mark_shared(data), is_leaf=_is_entry)[0]
    found = {_name_of(path): entry.index for path, entry in entries if isinstance(entry, pd.Series | pd.DataFrame)}
    records = jax.tree.flatten_with_path(data, is_leaf=lambda node: _is_entry(node) or _keeps_index(node))[0]
    return found | {_name_of(path): record.index for path, record in records if _keeps_index(record)}


def _keeps_index(node: object) -> bool:
    return dataclasses.is_dataclass(node) and isinstance(getattr(node, "index", None), pd.Index)


def _name_of(path: Any) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".") or "data"


def _is_entry(value: object) -> bool:
    return isinstance(value, Shared) or _is_column(value)


def _mark_shared(data: PyTree) -> PyTree:
    """`data`, with the fields that a dataclass declares as shared wrapped in `Shared`."""

    def mark(node: Any) -> Any:
        if _is_entry(node) or not dataclasses.is_dataclass(node):
            return node
        children, structure = jax.tree.flatten_with_path(node, is_leaf=lambda child: child is not node)
        if not children or not children[0][0]:  # not registered with JAX
            return node
        shared = {one.name for one in dataclasses.fields(node) if Shared in getattr(one.type, "__metadata__", ())}
        marked = [Shared(v) if getattr(path[0], "name", None) in shared else _mark_shared(v) for path, v in children]
        return jax.tree.unflatten(structure, marked)

    return jax.tree.map(mark, data, is_leaf=lambda node: _is_entry(node) or dataclasses.is_dataclass(node))


def _is_column(value: object) -> bool:
    if isinstance(value, list):
        return not any(isinstance(item, jax.Array | dict | Shared) for item in value[:1])
    return isinstance(value, np.ndarray | pd.Series | pd.DataFrame | pd.Index | pd.api.extensions.ExtensionArray)


def _numeric(value: Any) -> AnyArray | None:
    """Floats as float64, integers as int64 and booleans as they are; None for anything else."""
    if isinstance(value, pd.Index | pd.api.extensions.ExtensionArray) and not isinstance(value, pd.MultiIndex):
        value = pd.Series(np.asarray(value) if isinstance(value, pd.Categorical | pd.CategoricalIndex) else value)
    if isinstance(value, pd.Series | pd.DataFrame):
        kinds = [value.dtype] if isinstance(value, pd.Series) else list(value.dtypes)
        if not kinds or not all(map(pd.api.types.is_numeric_dtype, kinds)):
            return None
        if len(set(kinds)) > 1 or not isinstance(kinds[0], np.dtype):
            whole = all(map(pd.api.types.is_integer_dtype, kinds)) and not value.isna().to_numpy().any()
            value = value.to_numpy(np.int64) if whole else value.to_numpy(np.float64, na_value=np.nan)
    if np.ma.is_masked(value) and value.dtype.kind in "fiub":
        value = value.astype(np.float64).filled(np.nan)
    try:
        array = value if is_traced(value) else np.asarray(value)
    except ValueError:  # rows of unequal length
        return None
    for kind, wide in [(jnp.floating, np.float64), (jnp.integer, np.int64), (jnp.bool_, np.bool_)]:
        if jnp.issubdtype(array.dtype, kind):
            return array if array.dtype == wide else array.astype(wide)
    return None


def _warn_if_rounded(leaf: Any, name: str) -> None:
    concrete = isinstance(leaf, jax.Array) and not is_traced(leaf)
    if concrete and leaf.dtype == np.float32 and np.any(np.asarray(leaf) % 1 > 0):
        warn(
            f"'{name}' is a float32 JAX array, so its values were rounded to 7 digits when it was made.",
            PrecisionWarning,
            subject=name,
            remedy="eqsolve computes in float64 from here; pass the NumPy array to keep every digit.",
        )
