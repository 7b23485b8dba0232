"""Array types, and the typed records that the models hand to the engine."""

import dataclasses
from typing import Annotated, Any, TypeAlias, TypeVar, dataclass_transform

import jax
import numpy as np
from numpy.typing import NDArray

import eqsolve as eq

T = TypeVar("T")
# Inside an equation.
Array: TypeAlias = jax.Array
# On the host.
Floats: TypeAlias = NDArray[np.floating[Any]]
Ints: TypeAlias = NDArray[np.integer[Any]]
Flags: TypeAlias = NDArray[np.bool_]
HostArray: TypeAlias = NDArray[Any]
# A record's field: made on the host, and read inside an equation.
AnyArray: TypeAlias = Array | HostArray
Solver: TypeAlias = eq.Newton | eq.OneStep | eq.AtRoot | eq.Optax | eq.Smoothed | eq.GMM
# A field without a row for each unit.
Shared: TypeAlias = Annotated[T, eq.Shared]


@dataclass_transform(frozen_default=True)
def record(kind: type[T]) -> type[T]:
    """A frozen dataclass that can be an equation's data."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(kind))


def read_only(array: HostArray) -> HostArray:
    """A copy that cannot be changed."""
    copy = np.array(array)
    copy.flags.writeable = False
    return copy
