"""An equation whose weights come from a fitted model, which is solved again within it."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp

from .._runtime.packing import Packed, Shared
from .._types import Array, PyTree
from .equation import Declaration, Scope
from .parameters import ParameterLayout
from .root import root
from .supplied_derivatives import differentiated


@dataclasses.dataclass(frozen=True)
class Reweighting:
    """Weights that are a function of a fitted model's parameters.

    Its data have two parts. "model" holds the weighted equation's own data, and "beside" all that the weights need:

    - "fit": the data of the weights' model;
    - "weights": the case weights with which that was fitted;
    - "start": its estimate, from which it is solved again;
    - "units": the data that `function` takes.
    """

    function: Callable[[PyTree, PyTree], Array]  # from the parameters and one unit to that unit's weight
    fitted: Declaration  # the equation of the weights' model

    def __call__(self, data: Packed, w: Array) -> tuple[Packed, Array]:
        """Solve the weights' model under the case weights w. Return the weighted equation's data, and its weights."""
        weights_data = data.part("beside")
        opened = weights_data.open()

        def total(params: PyTree) -> PyTree:
            return self.fitted.fresh_total(params, weights_data.part("fit"), w * opened["weights"], {})

        params = root(total, opened["start"], name="the weights' model")
        return data.part("model"), w * self.weights(params, weights_data)

    def weights(self, params: PyTree, weights_data: Packed) -> Array:
        """Return each unit's weight at these parameters."""

        def of_unit(unit: PyTree) -> Array:
            # The product makes a float of a boolean or a whole number.
            return differentiated(lambda: self.function(params, unit) * 1.0)

        return weights_data.part("units").map_units(of_unit)


class ReweightedEquation(Declaration):
    """An equation under estimated weights. It solves their model too, so its sandwich counts their uncertainty."""

    def __init__(self, inner: Declaration, reweighting: Reweighting) -> None:
        self._inner = inner
        self._reweighting = reweighting
        self.name = inner.name
        self.parameter = inner.parameter
        self.carry = inner.carry
        self.pad = inner.pad and reweighting.fitted.pad
        self.direct = False

    def with_shared_marked(self, data: PyTree) -> PyTree:
        return data | {"beside": data["beside"] | {"start": Shared(data["beside"]["start"])}}

    def wanted(self) -> set[str]:
        return self._inner.wanted()

    def owners(self, layout: ParameterLayout) -> list[str]:
        return self._inner.owners(layout)

    def is_built_in(self, block: str) -> bool:
        return self._inner.is_built_in(block)

    def first_carry(self, data: Packed) -> PyTree:
        return self._inner.first_carry(data.part("model"))

    def per_unit(self, theta: PyTree, data: Packed, w: Array, scope: Scope) -> None:
        return None

    def total(self, theta: PyTree, data: Packed, w: Array, scope: Scope, carry: PyTree) -> tuple[PyTree, PyTree]:
        data, w = self._reweighting(data, w)
        if self._inner.pad:
            # An outcome may be missing where its weight is 0, so such a unit gets the data of the first that counts.
            rows = jnp.where(w > 0, jnp.arange(len(w)), jnp.argmax(w > 0))
            data = dataclasses.replace(data, units=jax.tree.map(lambda array: array[rows], data.units))
        return self._inner.total(theta, data, w, scope, carry)
