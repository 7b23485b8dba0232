"""An equation whose weights come from a fitted model, which is solved again within it."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp

from .._runtime.data import Packed, Shared
from .._types import Array, PyTree
from .differentiable import differentiated
from .equation import Declaration, Scope
from .parameters import Layout
from .root import root


@dataclasses.dataclass(frozen=True)
class Reweighting:
    """It reads data with the parts "model" and "beside", and that has "fit", "start", "weights" and "units"."""

    function: Callable[[PyTree, PyTree], Array]
    fitted: Declaration

    def __call__(self, data: Packed, w: Array) -> tuple[Packed, Array]:
        """The weighted model's data, and its weights."""
        beside = data.part("beside")
        own = beside.open()

        def total(params: PyTree) -> PyTree:
            return self.fitted.fresh_total(params, beside.part("fit"), w * own["weights"], {})

        params = root(total, own["start"], name="the weights' model")
        return data.part("model"), w * self.weights(params, beside)

    def weights(self, params: PyTree, beside: Packed) -> Array:
        return beside.part("units").map_units(lambda unit: differentiated(lambda: self.function(params, unit) * 1.0))


class Reweighted(Declaration):
    def __init__(self, inner: Declaration, reweighting: Reweighting) -> None:
        self._inner, self._reweighting = inner, reweighting
        self.name, self.parameter, self.carry = inner.name, inner.parameter, inner.carry
        self.pad, self.direct = inner.pad and reweighting.fitted.pad, False

    def with_shared_marked(self, data: PyTree) -> PyTree:
        return data | {"beside": data["beside"] | {"start": Shared(data["beside"]["start"])}}

    def wanted(self) -> set[str]:
        return self._inner.wanted()

    def owners(self, layout: Layout) -> list[str]:
        return self._inner.owners(layout)

    def is_built_in(self, block: str) -> bool:
        return self._inner.is_built_in(block)

    def first_carry(self, data: Packed) -> PyTree:
        return self._inner.first_carry(data.part("model"))

    def per_unit(self, theta: PyTree, data: Packed, w: Array, scope: Scope) -> None:
        return None

    def total(self, theta: PyTree, data: Packed, w: Array, scope: Scope, carry: PyTree) -> tuple[PyTree, PyTree]:
        data, w = self._reweighting(data, w)
        if self._inner.pad:  # an outcome may be missing where its weight is 0
            rows = jnp.where(w > 0, jnp.arange(len(w)), jnp.argmax(w > 0))
            data = dataclasses.replace(data, units=jax.tree.map(lambda array: array[rows], data.units))
        return self._inner.total(theta, data, w, scope, carry)
