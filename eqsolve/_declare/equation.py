"""Declaring equations: per unit, as a weighted total, nested or stacked."""

import dataclasses
import functools
import inspect
import sys
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, overload

import jax
import jax.numpy as jnp
import numpy as np
from jax.ad_checkpoint import checkpoint_name

from .._errors import DataError, listed
from .._runtime.data import Packed, pack
from .._runtime.marks import GUESSED, auditing
from .._types import Array, PyTree
from .differentiable import differentiated
from .gaps import past_gaps
from .parameters import Layout
from .root import root

# What an equation may ask for by argument name. Each entry is computed when first asked for.
Scope = Mapping[str, Callable[[], PyTree]]
Reach = Callable[[PyTree, float], float]
_OUTER = "<outer parameter>"
_OF_A_TOTAL = ("theta", "data", "w")


class Equation:
    """An estimating equation. Make one with `equation`, `total` or `stack`."""

    def __call__(self, *args: Any, **kwargs: Any) -> PyTree:
        """Call the declared function itself, as when one equation is a part of another.

        Where that does not take `(theta, data, w)`, and for every built-in model, those three give the weighted total.
        """
        raise NotImplementedError

    def on(self, key: str) -> "Equation":
        """This equation, with `data[key]` as its data. So equations on different data share a stack."""
        return _Part(require_equation(self), key)


class Declaration(Equation):
    """An equation as the engine sees it."""

    name: str
    parameter: str
    pad: bool
    # True when the total is a plain sum, so that the units' scores can be taken directly.
    direct: bool
    linear: bool = False
    carry: Callable[[PyTree], PyTree] | None = None
    reach: Reach | None = None

    def __call__(self, *args: Any, **kwargs: Any) -> PyTree:
        if len(args) != len(_OF_A_TOTAL) or kwargs:
            raise DataError(f"{self!r} has no function of its own. Call it with (theta, data, w), or call a block.")
        theta, data, w = args
        return self.fresh_total(theta, jax.tree.map(jnp.asarray, pack(self.with_shared_marked(data))), w, {})

    def with_shared_marked(self, data: PyTree) -> PyTree:
        """Data as an equation is given them, with what has no row for each unit marked again."""
        return data

    def per_unit(self, theta: PyTree, data: Packed, w: Array, scope: Scope) -> Callable[..., PyTree] | None:
        """One unit's score as a function of that unit, with nuisances solved; None for a total."""
        raise NotImplementedError

    def total(self, theta: PyTree, data: Packed, w: Array, scope: Scope, carry: PyTree) -> tuple[PyTree, PyTree]:
        """The weighted total, and the carry for the next evaluation."""
        raise NotImplementedError

    def fresh_total(self, theta: PyTree, data: Packed, w: Array, scope: Scope) -> PyTree:
        return self.total(theta, data, w, scope, self.first_carry(data))[0]

    def first_carry(self, data: Packed) -> PyTree:
        return self.carry(data.open()) if self.carry else None

    def wanted(self) -> set[str]:
        """The names that this equation, or one within it, takes from outside."""
        raise NotImplementedError

    def owners(self, layout: Layout) -> list[str]:
        """For each parameter, the block of a stack that it belongs to."""
        return [""] * layout.size

    def is_built_in(self, block: str) -> bool:
        """Whether that one of its `owners` is a model of ours."""
        raise NotImplementedError

    def __repr__(self) -> str:
        return f"<Equation {self.name}>"


@dataclasses.dataclass(frozen=True, eq=False)
class Nuisance:
    """An equation that is solved anew at each value of the outer parameter.

    Attributes:
        equation: Its further arguments name the outer parameter, or nuisances declared beside it.
        start: A PyTree, or a JAX function of the data.
        singular: As for `root`.

    Examples:
        >>> mean = eq.equation(lambda mu, y: y - mu)
        >>> @eq.equation(nuisances={"mu": eq.Nuisance(mean, start=0.0)})
        ... def variance(v, y, mu):
        ...     return (y - mu) ** 2 - v
        >>> y = np.array([1.0, 2.0, 4.0, 9.0])
        >>> print(f"{eq.solve(variance, y, start=1.0).params:.2f}")
        9.50
    """

    equation: Equation
    start: PyTree
    singular: str = "raise"

    def __post_init__(self) -> None:
        require_equation(self.equation)


class _Extra(NamedTuple):
    """A further argument of a declared function."""

    name: str
    optional: bool


class _Guess(NamedTuple):
    """The outer parameter, for a nuisance's argument of any other name."""

    value: PyTree
    nuisance: str
    parameter: str
    unnamed: list[str]  # the siblings that may have been meant

    def for_argument(self, name: str) -> PyTree:
        if not (auditing.value and self.unnamed):
            return self.value
        return checkpoint_name(self.value, GUESSED + "\n".join([self.nuisance, name, self.parameter, *self.unnamed]))


def _is_optional(argument: inspect.Parameter) -> bool:
    return argument.default is not argument.empty or argument.kind > argument.KEYWORD_ONLY


class _Declared(Declaration):
    def __init__(
        self,
        function: Callable[..., PyTree],
        nuisances: Mapping[str, Nuisance] | None,
        per_unit: bool,
        pad: bool,
        carry: Callable[[PyTree], PyTree] | None = None,
        linear: bool = False,
        reach: Reach | None = None,
    ) -> None:
        functools.update_wrapper(self, function, updated=())
        self._function, self._nuisances, self._is_per_unit = function, dict(nuisances or {}), per_unit
        self.name = getattr(function, "__name__", "equation")
        self.carry, self.linear, self.reach = carry, linear, reach
        if not all(isinstance(one, Nuisance) for one in self._nuisances.values()):
            raise DataError(f"Each nuisance of '{self.name}' must be an eq.Nuisance(equation, start).")
        self.pad = pad and all(require_equation(one.equation).pad for one in self._nuisances.values())
        self.direct = per_unit and not self._nuisances
        expected = ["theta", "unit"] if per_unit else [*_OF_A_TOTAL, *["carry"] * bool(carry)]
        arguments = list(inspect.signature(function).parameters.values())
        if len(arguments) < len(expected):
            raise DataError(f"'{self.name}' must take the arguments ({', '.join(expected)}).")
        self.parameter = arguments[0].name
        self._extras = [_Extra(one.name, _is_optional(one)) for one in arguments[len(expected) :]]

    def __call__(self, *args: Any, **kwargs: Any) -> PyTree:
        if len(args) != len(_OF_A_TOTAL) or kwargs:
            return self._function(*args, **kwargs)
        if self._is_per_unit:
            takes_three = bool(self._extras) and all(extra.optional for extra in self._extras[1:])
            if takes_three and not self.is_built_in(""):
                return self._function(*args)
        elif all(extra.optional for extra in self._extras):
            return self._function(*args, self.carry(args[1]))[0] if self.carry else self._function(*args)
        return super().__call__(*args)

    def is_built_in(self, block: str) -> bool:
        return str(self.__module__).startswith("eqsolve.models")

    def __reduce_ex__(self, protocol: Any) -> Any:
        """By name where there is one: the decorator has taken the function's."""
        if self.__module__ != "__main__" and getattr(sys.modules.get(self.__module__), self.name, None) is self:
            return self.name
        return super().__reduce_ex__(protocol)

    def wanted(self) -> set[str]:
        inner = set().union(*(require_equation(one.equation).wanted() for one in self._nuisances.values()))
        names = (inner - {self.parameter}) | {argument.name for argument in self._extras}
        return names - set(self._nuisances)

    def per_unit(self, theta: PyTree, data: Packed, w: Array, scope: Scope) -> Callable[..., PyTree] | None:
        if not self._is_per_unit:
            return None
        extras = self._resolve(theta, data, w, scope)
        if data.skeleton.gaps:
            return functools.partial(past_gaps, self._differentiated, theta, extras)
        return lambda unit: self._differentiated(theta, unit, **extras)

    def total(self, theta: PyTree, data: Packed, w: Array, scope: Scope, carry: PyTree) -> tuple[PyTree, PyTree]:
        if score := self.per_unit(theta, data, w, scope):

            def weighted(block: Packed, w: Array) -> PyTree:
                return jax.tree.map(lambda scores: jnp.tensordot(w, scores, 1), block.map_units(score))

            return data.sum_blocks(weighted, w, Layout.of(theta, self.name).size ** 2), None
        extras = self._resolve(theta, data, w, scope)
        if self.carry:
            return self._differentiated(theta, data.open(), w, carry, **extras)
        return self._differentiated(theta, data.open(), w, **extras), None

    def _differentiated(self, *arguments: PyTree, **extras: PyTree) -> PyTree:
        return differentiated(lambda: self._function(*arguments, **extras), has_aux=bool(self.carry))

    def _resolve(self, theta: PyTree, data: Packed, w: Array, outer: Scope) -> dict[str, PyTree]:
        """Values for the function's further arguments."""
        solved: dict[str, PyTree] = {}

        def solve(name: str, waiting: tuple[str, ...]) -> PyTree:
            if name in waiting:
                raise DataError(f"The nuisances {listed(waiting)} need each other. Join them with eq.stack.")
            if name not in solved:
                nuisance = self._nuisances[name]
                inner = require_equation(nuisance.equation)
                # A sibling is solved out here, and not inside the search that asks for it.
                siblings = {
                    other: solve(other, (*waiting, name))
                    for other in self._nuisances
                    if other != name and other in inner.wanted()
                }
                unnamed = [other for other in self._nuisances if other != name and other not in siblings]
                guess = _Guess(theta, name, self.parameter, unnamed)
                scope = {**outer, **_constants({self.parameter: theta, _OUTER: guess, **siblings})}
                start = nuisance.start(data.open()) if callable(nuisance.start) else nuisance.start
                solved[name] = root(
                    lambda x: inner.fresh_total(x, data, w, scope),
                    start,
                    singular=nuisance.singular,
                    name=name,
                )
            return solved[name]

        scope: Scope = {**outer, **{name: functools.partial(solve, name, ()) for name in self._nuisances}}
        values, outer_taken = {}, False
        for argument in self._extras:
            if argument.name in scope:
                values[argument.name] = scope[argument.name]()
            elif argument.optional:
                continue
            elif _OUTER in outer and not outer_taken:
                values[argument.name], outer_taken = outer[_OUTER]().for_argument(argument.name), True
            else:
                known = listed((name for name in scope if name != _OUTER), 20) or "none"
                raise DataError(
                    f"'{self.name}' takes '{argument.name}', but no nuisance, stacked block or outer parameter "
                    f"has that name (available: {known}). Declare it, or rename the argument."
                )
        return values


class _Stacked(Declaration):
    def __init__(self, blocks: Mapping[str, Declaration]) -> None:
        self._blocks = dict(blocks)
        self.name, self.parameter = f"stack({', '.join(blocks)})", "theta"
        self.pad = all(block.pad for block in blocks.values())
        self.direct = all(block.direct for block in blocks.values())

    def wanted(self) -> set[str]:
        return set().union(*(block.wanted() for block in self._blocks.values())) - set(self._blocks)

    def owners(self, layout: Layout) -> list[str]:
        parts = layout.unflatten(np.zeros(layout.size))
        return [name for name in sorted(parts) for _ in range(Layout.of(parts[name], name).size)]

    def is_built_in(self, block: str) -> bool:
        return block in self._blocks and self._blocks[block].is_built_in("")

    def _scope(self, theta: PyTree, outer: Scope) -> Scope:
        if not isinstance(theta, dict) or set(theta) != set(self._blocks):
            raise DataError(f"The start of a stack must be a dict with the keys {listed(self._blocks, 20)}.")
        return {**outer, **_constants(theta)}

    def per_unit(self, theta: PyTree, data: Packed, w: Array, scope: Scope) -> Callable[..., PyTree] | None:
        scope = self._scope(theta, scope)
        scores: dict[str, Any] = {k: b.per_unit(theta[k], data, w, scope) for k, b in self._blocks.items()}
        if not all(scores.values()):
            return None
        return lambda unit: {k: _shaped(theta[k], score(unit), k) for k, score in scores.items()}

    def total(self, theta: PyTree, data: Packed, w: Array, scope: Scope, carry: PyTree) -> tuple[PyTree, PyTree]:
        scope = self._scope(theta, scope)
        totals = {k: block.fresh_total(theta[k], data, w, scope) for k, block in self._blocks.items()}
        return {k: _shaped(theta[k], value, k) for k, value in totals.items()}, None


class _Part(Declaration):
    def __init__(self, inner: Declaration, key: str) -> None:
        self._inner, self._key = inner, key
        self.name, self.parameter, self.pad = inner.name, inner.parameter, inner.pad
        self.direct, self.linear, self.carry = inner.direct, inner.linear, inner.carry

    def wanted(self) -> set[str]:
        return self._inner.wanted()

    def owners(self, layout: Layout) -> list[str]:
        return self._inner.owners(layout)

    def is_built_in(self, block: str) -> bool:
        return self._inner.is_built_in(block)

    def first_carry(self, data: Packed) -> PyTree:
        return self._inner.first_carry(data.part(self._key))

    def per_unit(self, theta: PyTree, data: Packed, w: Array, scope: Scope) -> Callable[..., PyTree] | None:
        score = self._inner.per_unit(theta, data.part(self._key), w, scope)
        return score and (lambda unit: score(unit[self._key]))

    def total(self, theta: PyTree, data: Packed, w: Array, scope: Scope, carry: PyTree) -> tuple[PyTree, PyTree]:
        return self._inner.total(theta, data.part(self._key), w, scope, carry)


def _shaped(theta: PyTree, output: PyTree, name: str) -> PyTree:
    """A block's output in its parameters' structure, unless it has more entries than they do."""
    layout = Layout.of(theta, name)
    flat = layout.match(output, overidentified=True)
    return layout.unflatten(layout.match(output)) if flat.size == layout.size else flat


def _constants(values: Mapping[str, PyTree]) -> Scope:
    return {name: functools.partial(lambda value: value, value) for name, value in values.items()}


def require_equation(candidate: object) -> Declaration:
    """`candidate`, if it was declared as an equation."""
    if not isinstance(candidate, Declaration):
        raise DataError(
            f"{getattr(candidate, '__name__', candidate)!r} is not an equation. Decorate the function with "
            "@eq.equation (one unit's score) or @eq.total (the weighted total)."
        )
    return candidate


@overload
def equation(function: Callable[..., PyTree], *, nuisances: Mapping[str, Nuisance] | None = None) -> Equation: ...
@overload
def equation(*, nuisances: Mapping[str, Nuisance] | None = None) -> Callable[..., Equation]: ...
def equation(function: Any = None, *, nuisances: Mapping[str, Nuisance] | None = None) -> Any:
    """Declare `function(theta, unit, ...)`, one unit's contribution to an estimating equation.

    Further arguments are filled by name: with a nuisance, another block of a `stack`, or the parameter
    of an enclosing equation. In a nuisance, one argument of any other name is the outer parameter.

    Examples:
        >>> @eq.equation
        ... def ratio(rho, unit):
        ...     return unit["y"] - rho * unit["x"]
        >>> data = {"x": np.array([1.0, 2.0, 3.0]), "y": np.array([2.0, 5.0, 5.0])}
        >>> print(f"{eq.solve(ratio, data, start=0.0).params:.2f}")
        2.00
    """
    declare = functools.partial(_Declared, nuisances=nuisances, per_unit=True, pad=True)
    return declare if function is None else declare(function)


@overload
def total(function: Callable[..., PyTree]) -> Equation: ...
@overload
def total(
    *,
    nuisances: Mapping[str, Nuisance] | None = None,
    pad: bool = False,
    carry: Callable[[PyTree], PyTree] | None = None,
    linear: bool = False,
    reach: Reach | None = None,
) -> Callable[..., Equation]: ...
def total(
    function: Any = None,
    *,
    nuisances: Any = None,
    pad: bool = False,
    carry: Any = None,
    linear: bool = False,
    reach: Any = None,
) -> Any:
    """Declare `function(theta, data, w, ...)`, the total of an equation that couples units.

    Every sum over units must be weighted by `w`: a unit's score is the derivative in its weight.

    Args:
        function: The total.
        nuisances: As for `equation`.
        pad: Promise that a unit with weight 0 adds nothing. The engine may then pad the data, so that
            similar sizes share compiled code and any size can be split over devices.
        carry: A function of the data that gives a first carry. `function` then takes the carry after `w`,
            and returns `(total, next_carry)`. Use it to start inner roots where they last ended, and to
            pass diagnostics out as `Fit.carry`. It must not change the total.
        linear: Promise that the total is linear in its single parameter, and that the carry does not depend on
            it. Two evaluations then serve for the root and all tests and intervals.
        reach: `reach(data, se)` says how far from the estimate a parameter still has a meaning. A score interval is
            searched for only so far, and without a look for distant roots.

    Examples:
        >>> @eq.total(pad=True)
        ... def variance(v, y, w):
        ...     mean = w @ y / w.sum()
        ...     return w @ ((y - mean) ** 2 - v)
        >>> y = np.array([1.0, 2.0, 4.0, 9.0])
        >>> print(f"{eq.solve(variance, y, start=1.0).params:.2f}")
        9.50
    """
    declare = functools.partial(
        _Declared, nuisances=nuisances, per_unit=False, pad=pad, carry=carry, linear=linear, reach=reach
    )
    return declare if function is None else declare(function)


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
