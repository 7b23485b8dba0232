"""Equations that are joined into one system, with a block of parameters for each."""

from collections.abc import Mapping

import numpy as np

from .._errors import DataError, listed
from .._runtime.packing import Packed
from .._types import Array, PyTree
from .equation import Declaration, Equation, Scope, UnitScore, require_equation, scope_of
from .parameters import ParameterLayout


class _Stacked(Declaration):
    """Equations that are solved together, each for its own entry of a dict of parameters."""

    def __init__(self, blocks: Mapping[str, Declaration]) -> None:
        self._blocks = dict(blocks)
        self.name = f"stack({', '.join(blocks)})"
        self.parameter = "theta"
        self.pad = all(block.pad for block in blocks.values())
        self.direct = all(block.direct for block in blocks.values())

    def wanted(self) -> set[str]:
        return set().union(*(block.wanted() for block in self._blocks.values())) - set(self._blocks)

    def owners(self, layout: ParameterLayout) -> list[str]:
        parts = layout.unflatten(np.zeros(layout.size))
        owners = []
        for name in sorted(parts):  # JAX flattens a dict in the order of its keys
            owners += [name] * ParameterLayout.of(parts[name], name).size
        return owners

    def is_built_in(self, block: str) -> bool:
        return block in self._blocks and self._blocks[block].is_built_in("")

    def _scope(self, theta: PyTree, outer: Scope) -> Scope:
        """Return the scope in which each block finds the others' parameters by name."""
        if not isinstance(theta, dict) or set(theta) != set(self._blocks):
            raise DataError(f"The start of a stack must be a dict with the keys {listed(self._blocks, 20)}.")
        return {**outer, **scope_of(theta)}

    def per_unit(self, theta: PyTree, data: Packed, w: Array, scope: Scope) -> UnitScore | None:
        scope = self._scope(theta, scope)
        scores = {}
        for name, block in self._blocks.items():
            if score := block.per_unit(theta[name], data, w, scope):
                scores[name] = score
        if len(scores) < len(self._blocks):  # some block is a total
            return None
        return lambda unit: {name: _shaped(theta[name], score(unit), name) for name, score in scores.items()}

    def total(self, theta: PyTree, data: Packed, w: Array, scope: Scope, carry: PyTree) -> tuple[PyTree, PyTree]:
        scope = self._scope(theta, scope)
        totals = {name: block.fresh_total(theta[name], data, w, scope) for name, block in self._blocks.items()}
        return {name: _shaped(theta[name], value, name) for name, value in totals.items()}, None


def _shaped(theta: PyTree, output: PyTree, name: str) -> PyTree:
    """Return a block's output in its parameters' structure, unless it has more entries than they do."""
    layout = ParameterLayout.of(theta, name)
    flat = layout.match(output, overidentified=True)
    return layout.unflatten(layout.match(output)) if flat.size == layout.size else flat


def stack(**blocks: Equation) -> Equation:
    """Join equations into one, whose parameters are a dict with the same keys.

    A block receives another's parameters through an argument of that block's name.

    Examples:
        >>> mean = eq.equation(lambda mu, y: y - mu)
        >>> variance = eq.equation(lambda v, y, mu: (y - mu) ** 2 - v)
        >>> y = np.array([1.0, 2.0, 4.0, 9.0])
        >>> fit = eq.solve(eq.stack(mu=mean, v=variance), y, start={"mu": 0.0, "v": 1.0})
        >>> print(fit.summary()[["estimate", "se"]].round(2))
            estimate    se
        mu       4.0  1.54
        v        9.5  4.75
    """
    return _Stacked({name: require_equation(block) for name, block in blocks.items()})
