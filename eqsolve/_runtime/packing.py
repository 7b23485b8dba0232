"""Packs a user's data for compiled code: as numeric arrays, with those that have a row for each unit set apart."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any, Literal, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.tree_util import KeyPath, PyTreeDef

from .._errors import DataError, InferenceWarning, PrecisionWarning, listed, warn
from .._types import AnyArray, Array, HostArray, PyTree
from .blockwise import block_size
from .internals import is_traced
from .marks import auditing
from .missing_integers import MISSING_IN_R, with_gaps
from .pickling import portable, restored

_MAKE_NUMERIC = (
    "Code it as numbers, or build a design matrix. Rows of unequal length need padding, or a row each and cluster=. "
    "Wrap a constant in eq.Shared."
)
# A block of a sum over units holds this many times the cells that `block_size` allows a sweep's block.
_WIDTH_DIVISOR = 8
_FEWEST_BLOCKS = 4  # units that fill no more blocks than this are summed in one piece
_MOST_SHRINKING = 8  # a block may shrink by this factor, if the units then need no padding

_Kind: TypeAlias = Literal["unit", "shared", "static"]
# Where a leaf of the data is kept: its kind, and its position in that list of arrays or, if static, its value.
_Source: TypeAlias = tuple[_Kind, Any]


@dataclasses.dataclass(frozen=True)
class Shared:
    """An entry of `data` that does not have one row for each unit, such as a grid of times.

    The equation receives `value` itself. Arrays and floats in it are data; anything else (integers,
    strings, functions) is a compile-time constant, and must be hashable. In a dataclass that is
    registered with JAX, a field of type `Annotated[..., Shared]` is such an entry too.
    """

    value: PyTree

    def __getstate__(self) -> object:
        return portable(vars(self))

    def __setstate__(self, state: object) -> None:
        vars(self).update(restored(state))


@dataclasses.dataclass(frozen=True)
class _Skeleton:
    """All of the data but its arrays. It is a compile-time constant, so another skeleton means another program."""

    structure: PyTreeDef  # the user's containers
    sources: tuple[_Source, ...]  # one for each leaf of that structure
    unusable: tuple[str, ...]  # the columns that were left out because they are not numeric
    names: tuple[str, ...]  # of the units' arrays
    shards: int = 1  # how many devices the rows are split over
    gaps: bool = False  # whether derivatives must get past NaN in a branch that is not taken


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Packed:
    """Data that can cross into compiled code. Its arrays are NumPy's on the host, and JAX's on a device."""

    units: list[Any]  # the arrays with a row for each unit
    shared: list[Any]  # the other arrays
    skeleton: _Skeleton = dataclasses.field(metadata={"static": True})

    def open(self, units: list[Array] | None = None) -> PyTree:
        """Return the data in the user's own structure. Any `units` take the place of the units' arrays."""
        arrays = {"unit": self.units if units is None else units, "shared": self.shared}
        leaves = [what if kind == "static" else arrays[kind][what] for kind, what in self.skeleton.sources]
        return jax.tree.unflatten(self.skeleton.structure, leaves)

    @property
    def record_fields(self) -> list[str]:
        """The names of the units' arrays that are fields of a dataclass."""
        leaves, _ = jax.tree.flatten_with_path(self.open())
        fields = {_name_of(path) for path, _ in leaves if path and isinstance(path[-1], jax.tree_util.GetAttrKey)}
        return [name for name in self.skeleton.names if name in fields]

    def part(self, key: str) -> "Packed":
        """Return the entry `key` of a dict, as data of its own."""
        skeleton = self.skeleton
        numbered = jax.tree.unflatten(skeleton.structure, range(len(skeleton.sources)))
        if not isinstance(numbered, dict) or key not in numbered:
            raise DataError(f"An equation was put on {key!r}, so the data must be a dict with that key.")
        positions, structure = jax.tree.flatten(numbered[key])
        return self.marked(structure=structure, sources=tuple(skeleton.sources[k] for k in positions))

    def marked(self, **fields: Any) -> "Packed":
        """Return the same arrays, with these fields of the skeleton replaced."""
        return dataclasses.replace(self, skeleton=dataclasses.replace(self.skeleton, **fields))

    def unpacked(self, rows: int, labels: pd.Index | None) -> PyTree:
        """Return a copy of the first `rows` that `pack` takes again. Its columns carry the labels, to be matched by."""
        is_one_array = jax.tree_util.treedef_is_leaf(self.skeleton.structure)

        def column(array: HostArray) -> HostArray | pd.Series | pd.DataFrame:
            if labels is None or array.ndim > 2 or not array.size or is_one_array:
                return array[:rows].copy()
            table_type = pd.Series if array.ndim == 1 else pd.DataFrame
            return table_type(array[:rows], labels, copy=True)

        arrays: dict[str, list[object]] = {
            "unit": [column(array) for array in self.units],
            "shared": [Shared(np.array(array)) for array in self.shared],
        }
        leaves = [Shared(what) if kind == "static" else arrays[kind][what] for kind, what in self.skeleton.sources]
        return jax.tree.unflatten(self.skeleton.structure, leaves)

    def map_units(self, function: Callable[[PyTree], PyTree]) -> PyTree:
        """Apply `function` to each unit, and stack the results."""
        return jax.vmap(lambda units: function(self.open(units)))(self.units)

    def sum_blocks(self, function: Callable[["Packed", Array], PyTree], w: Array, width: int) -> PyTree:
        """Sum `function(block, its weights)` over blocks of units, each of which works on `width` cells."""
        shards = self.skeleton.shards
        length = len(w) // shards
        size = block_size(max(width // _WIDTH_DIVISOR, 1))
        if length <= _FEWEST_BLOCKS * size or auditing.value:
            return function(self, w)
        divisor = math.gcd(length, size)
        if divisor >= size // _MOST_SHRINKING:
            size = divisor
        spare = -length % size

        def cut(x: Array, padding: str) -> Array:
            """Reshape to (blocks, shards, size, ...). Each block has rows of every shard, so none leaves its device."""
            x = x.reshape(shards, length, *x.shape[1:])
            if spare:
                x = jnp.pad(x, [(0, 0), (0, spare)] + [(0, 0)] * (x.ndim - 2), mode=padding)
            return x.reshape(shards, -1, size, *x.shape[2:]).swapaxes(0, 1)

        def of_block(block: tuple[list[Array], Array]) -> PyTree:
            units, weights = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), block)
            return function(dataclasses.replace(self, units=units), weights)

        # The padding repeats the last unit, so that its scores are finite, and gives it the weight 0.
        blocks = ([cut(x, padding="edge") for x in self.units], cut(w, padding="constant"))
        sums = jax.lax.map(jax.checkpoint(of_block), blocks)
        return jax.tree.map(lambda x: x.sum(axis=0), sums)

    def explain(self, error: KeyError) -> DataError | None:
        """Return a clearer error for a column that an equation asked for and the data lack, if they are a dict."""
        columns = self.open()
        key = error.args[0] if error.args else None
        if not isinstance(columns, dict):
            return None
        if key in self.skeleton.unusable:
            return DataError(f"Column {key!r} is not numeric. {_MAKE_NUMERIC}")
        return DataError(
            f"The equation asked for {key!r}, which is not there. The data have {listed(columns, most=20)}."
        )


def pack(data: PyTree, beside: PyTree = None) -> Packed:
    """Convert a dict of arrays, a DataFrame or any PyTree of arrays.

    `beside` holds further data on the same units, such as those of the model for estimated weights. The two then form
    a dict, with the keys "model" and "beside".
    """
    data, unusable = _drop_unusable_columns(data)
    whole = data if beside is None else {"model": data, "beside": beside}
    try:
        entries, outer = jax.tree.flatten_with_path(_mark_shared(whole), is_leaf=_is_entry)
    except (TypeError, ValueError) as error:
        raise DataError(f"The data's keys cannot be sorted. Make them all strings. {error}") from error
    units: dict[str, AnyArray] = {}
    shared: list[AnyArray] = []

    def keep(leaf: object, name: str, *, per_unit: bool) -> _Kept:
        """Put a leaf among the units' arrays, the shared arrays or the constants, and say where it went."""
        is_data = isinstance(leaf, np.ndarray | jax.Array | float | np.number)
        is_gap = isinstance(leaf, int) and leaf == MISSING_IN_R
        if not (per_unit or is_data or is_gap):
            return _Kept(("static", leaf))
        array = _numeric(leaf)
        if array is None:
            raise DataError(f"'{name}' in the data is not numeric. {_MAKE_NUMERIC}")
        _warn_if_rounded(leaf, name)
        # A table's integers have become floats if it has columns of both kinds.
        if isinstance(array, np.ndarray) and (array.dtype.kind == "i" or isinstance(leaf, pd.DataFrame)):
            array = with_gaps(array, name)
        if per_unit and array.ndim:
            units[name] = array
            return _Kept(("unit", len(units) - 1))
        shared.append(array)
        return _Kept(("shared", len(shared) - 1))

    def keep_entry(entry: object, name: str) -> PyTree:
        if not isinstance(entry, Shared):
            return keep(entry, name, per_unit=True)
        return jax.tree.map(
            lambda leaf: keep(leaf.value if isinstance(leaf, Shared) else leaf, name, per_unit=False), entry.value
        )

    # A shared entry may be a container itself, so the whole is flattened a second time.
    kept_entries = [keep_entry(entry, _name_of(path)) for path, entry in entries]
    kept, structure = jax.tree.flatten(jax.tree.unflatten(outer, kept_entries))
    _require_equal_lengths(units)
    skeleton = _Skeleton(
        structure=structure, sources=tuple(one.source for one in kept), unusable=tuple(unusable), names=tuple(units)
    )
    return Packed(list(units.values()), shared, skeleton)


@dataclasses.dataclass
class _Kept:
    """A leaf's source, wrapped so that JAX does not flatten the tuple."""

    source: _Source


def _drop_unusable_columns(data: PyTree) -> tuple[PyTree, list[str]]:
    """Return a table or dict as a dict without its columns that are not numeric, and the names of those."""
    if isinstance(data, pd.DataFrame) and not data.columns.is_unique:
        raise DataError(f"Columns {listed(data.columns[data.columns.duplicated()])} repeat. Rename them.")
    if not isinstance(data, pd.DataFrame | dict):
        return data, []
    columns = dict(data.items())
    unusable = [key for key, value in columns.items() if _is_column(value) and _numeric(value) is None]
    return {key: value for key, value in columns.items() if key not in unusable}, unusable


def _require_equal_lengths(units: dict[str, AnyArray]) -> None:
    if len({len(array) for array in units.values()}) > 1:
        lengths = listed((f"'{name}' has {len(array)}" for name, array in units.items()), most=20)
        raise DataError(
            f"The data's arrays differ in their number of rows: {lengths}. Give each one row for each unit, "
            "and wrap any other array in eq.Shared."
        )


def indexes_in(data: PyTree) -> dict[str, pd.Index]:
    """Return by name the index of each pandas object with a row for each unit, and of each record that keeps one."""
    entries, _ = jax.tree.flatten_with_path(_mark_shared(data), is_leaf=_is_entry)
    found = {_name_of(path): entry.index for path, entry in entries if isinstance(entry, pd.Series | pd.DataFrame)}
    records, _ = jax.tree.flatten_with_path(data, is_leaf=lambda node: _is_entry(node) or _keeps_index(node))
    return found | {_name_of(path): record.index for path, record in records if _keeps_index(record)}


def _keeps_index(node: object) -> bool:
    return dataclasses.is_dataclass(node) and isinstance(getattr(node, "index", None), pd.Index)


def _name_of(path: KeyPath) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".") or "data"


def _is_entry(value: object) -> bool:
    """Say whether `value` is one entry of the data, which is not to be flattened further."""
    return isinstance(value, Shared) or _is_column(value)


def _mark_shared(data: PyTree) -> PyTree:
    """Return `data`, with the fields that a dataclass declares as shared wrapped in `Shared`."""

    def mark(node: PyTree) -> PyTree:
        if _is_entry(node) or not dataclasses.is_dataclass(node):
            return node
        children, structure = jax.tree.flatten_with_path(node, is_leaf=lambda child: child is not node)
        # A dataclass that is not registered with JAX is its own only leaf, with an empty path.
        if not any(path for path, _ in children):
            return node
        shared = {one.name for one in dataclasses.fields(node) if Shared in getattr(one.type, "__metadata__", ())}
        marked = []
        for path, child in children:
            is_shared = getattr(path[0], "name", None) in shared
            marked.append(Shared(child) if is_shared else _mark_shared(child))
        return jax.tree.unflatten(structure, marked)

    return jax.tree.map(mark, data, is_leaf=lambda node: _is_entry(node) or dataclasses.is_dataclass(node))


def _is_column(value: object) -> bool:
    """Say whether `value` is to become one array. A list is, unless its first item shows it to be a container."""
    if isinstance(value, list):
        return not any(isinstance(item, jax.Array | dict | Shared) for item in value[:1])
    return isinstance(value, np.ndarray | pd.Series | pd.DataFrame | pd.Index | pd.api.extensions.ExtensionArray)


def _numeric(value: Any) -> AnyArray | None:
    """Convert floats to float64 and integers to int64, and keep booleans. Return None for anything else."""
    if isinstance(value, pd.Index | pd.api.extensions.ExtensionArray) and not isinstance(value, pd.MultiIndex):
        value = pd.Series(np.asarray(value) if isinstance(value, pd.Categorical | pd.CategoricalIndex) else value)
    if isinstance(value, pd.Series | pd.DataFrame):
        kinds = [value.dtype] if isinstance(value, pd.Series) else list(value.dtypes)
        if not kinds or not all(map(pd.api.types.is_numeric_dtype, kinds)):
            return None
        if len(set(kinds)) > 1 or not isinstance(kinds[0], np.dtype):
            # NumPy would make objects of mixed or nullable columns, so one type is chosen for them here.
            are_integers = all(map(pd.api.types.is_integer_dtype, kinds)) and not value.isna().to_numpy().any()
            value = value.to_numpy(np.int64) if are_integers else value.to_numpy(np.float64, na_value=np.nan)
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


def _warn_if_rounded(leaf: object, name: str) -> None:
    """Warn of a float32 JAX array with fractions, which JAX makes from float64 values unless it is told not to."""
    if not isinstance(leaf, jax.Array) or is_traced(leaf):
        return
    if leaf.dtype == np.float32 and np.any(np.asarray(leaf) % 1 > 0):
        warn(
            f"'{name}' is a float32 JAX array, so its values were rounded to 7 digits when it was made.",
            PrecisionWarning,
            subject=name,
            remedy="eqsolve computes in float64 from here; pass the NumPy array to keep every digit.",
        )


def row_labels(data: PyTree, others: Mapping[str, object], checked: bool = True) -> pd.Index | None:
    """Return the index that the pandas objects in `data` and among `others` share, or None if there are none.

    Units are matched by position, so indexes that disagree are reported, unless `checked` is False.
    """
    indexes = indexes_in(data) | {name: one.index for name, one in others.items() if isinstance(one, pd.Series)}
    if not indexes:
        return None
    first, *rest = indexes
    labels = indexes[first]
    if checked:
        for name in rest:
            if len(indexes[name]) == len(labels) and not indexes[name].equals(labels):
                _report_disagreement(f"'{first}' and '{name}'", labels, indexes[name])
    return labels.copy(deep=True)


def _report_disagreement(names: str, one: pd.Index, other: pd.Index) -> None:
    """Refuse two indexes that differ, or only warn if matching them by position was probably meant."""
    cause = f"The indexes of {names} disagree: {listed(one, 3)} against {listed(other, 3)}."
    remedy = "Put them in one order with .loc or .reindex. If they are matched by position, pass .to_numpy()."
    # Next to a filtered table, 0, 1, 2, ... is most likely the index of something that never had labels.
    has_default_index = any(index.equals(pd.RangeIndex(len(index))) for index in (one, other))
    if not has_default_index or set(one) == set(other):
        raise DataError(f"{cause} {remedy}")
    warn(f"{cause} They were matched by position.", InferenceWarning, subject="index", remedy=remedy)
