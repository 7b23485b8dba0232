"""Telling the guards which grid an array lies on."""

import jax
from jax.ad_checkpoint import checkpoint_name

from .._runtime.marks import ON_GRID, auditing
from .._types import AnyArray, Array


def on_grid(values: Array, *grid: AnyArray) -> Array:
    """Mark `values` as having a row for each point of a grid. That adds nothing to the compiled program.

    The `grid` is one or more `Shared` arrays of the data, such as times. Values on two grids that differ are refused
    where they are combined row by row.
    """
    if not auditing.value:
        return values
    # The barrier makes the values and their grid inputs of one step, where the guards find them together.
    marked: Array
    marked, *_ = jax.lax.optimization_barrier((checkpoint_name(values, ON_GRID), *grid))
    return marked
