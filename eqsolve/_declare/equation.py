"""Declaring equations: per unit, as a weighted total, nested or stacked."""

import dataclasses
import functools
import inspect
import sys
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, SupportsIndex, overload

import jax
import jax.numpy as jnp
from jax.ad_checkpoint import checkpoint_name

from .._code_pages import printed
from .._errors import DataError, listed
from .._runtime.marks import GUESSED, auditing
from .._runtime.packing import Packed, pack
from .._types import Array, PyTree
from .nan_branches import score_despite_nan
from .parameters import ParameterLayout
from .root import root
from .supplied_derivatives import differentiated

# What an equation may ask for by argument name. Each entry is computed when first asked for.
Scope = Mapping[str, Callable[[], PyTree]]
# From the data and the standard error to how far from the estimate a parameter has a meaning.
Reach = Callable[[PyTree, float], float]
# From the data to the first carry.
FirstCarry = Callable[[PyTree], PyTree]
# From one unit to its score.
UnitScore = Callable[[PyTree], PyTree]

_OUTER = "<outer parameter>"  # a key in a scope that no argument can have
_TOTAL_ARGUMENTS = ("theta", "data", "w")


class Equation:
    """An estimating equation. Make one with `equation`, `total` or `stack`."""

    def __call__(self, *args: Any, **kwargs: Any) -> PyTree:
        """Call the declared function itself, as when one equation is a part of another.

        Where that does not take `(theta, data, w)`, and for every built-in model, those three give the weighted total.
        """
        raise NotImplementedError

    def on(self, key: str) -> "Equation":
        """Return this equation, with `data[key]` as its data. So equations on different data share a stack."""
        return _OnPartOfData(require_equation(self), key)


class Declaration(Equation):
    """An equation as the engine sees it."""

    name: str  # what messages call the equation
    parameter: str  # the name of the function's first argument
    direct: bool  # whether the total is a plain sum, so that the units' scores can be taken directly
    # These four are the options of `total`.
    pad: bool
    linear: bool = False
    carry: FirstCarry | None = None
    reach: Reach | None = None

    def __call__(self, *args: Any, **kwargs: Any) -> PyTree:
        if len(args) != len(_TOTAL_ARGUMENTS) or kwargs:
            raise DataError(f"{self!r} has no function of its own. Call it with (theta, data, w), or call a block.")
        theta, data, w = args
        packed = jax.tree.map(jnp.asarray, pack(self.with_shared_marked(data)))
        return self.fresh_total(theta, packed, w, {})

    def with_shared_marked(self, data: PyTree) -> PyTree:
        """Take data as an equation is given them, and mark again what has no row for each unit."""
        return data

    def per_unit(self, theta: PyTree, data: Packed, w: Array, scope: Scope) -> UnitScore | None:
        """Return one unit's score as a function of that unit, with nuisances solved; None for a total."""
        raise NotImplementedError

    def total(self, theta: PyTree, data: Packed, w: Array, scope: Scope, carry: PyTree) -> tuple[PyTree, PyTree]:
        """Return the weighted total, and the carry for the next evaluation."""
        raise NotImplementedError

    def fresh_total(self, theta: PyTree, data: Packed, w: Array, scope: Scope) -> PyTree:
        """Return the weighted total, from the first carry."""
        value, _ = self.total(theta, data, w, scope, self.first_carry(data))
        return value

    def first_carry(self, data: Packed) -> PyTree:
        return self.carry(data.open()) if self.carry else None

    def wanted(self) -> set[str]:
        """Return the names that this equation, or one within it, takes from outside."""
        raise NotImplementedError

    def owners(self, layout: ParameterLayout) -> list[str]:
        """Return, for each parameter, the block of a stack that it belongs to; "" outside a stack."""
        return [""] * layout.size

    def is_built_in(self, block: str) -> bool:
        """Say whether `block`, which is one of the `owners`, is a built-in model."""
        raise NotImplementedError

    def __repr__(self) -> str:
        return printed(f"<Equation {self.name}>")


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
    optional: bool  # whether the function can be called without it


class _OuterParameter(NamedTuple):
    """The outer parameter, as it is offered to a nuisance's argument whose name matches nothing."""

    value: PyTree
    nuisance: str  # the name of the nuisance that takes it
    parameter: str  # its own name
    unused_siblings: list[str]  # the other nuisances, which the argument may have been meant for

    def for_argument(self, name: str) -> PyTree:
        """Return the value. If a sibling may have been meant, mark it, so that the guards can say so."""
        if not (auditing.value and self.unused_siblings):
            return self.value
        mark = GUESSED + "\n".join([self.nuisance, name, self.parameter, *self.unused_siblings])
        return checkpoint_name(self.value, mark)


def _is_optional(argument: inspect.Parameter) -> bool:
    return argument.default is not argument.empty or argument.kind is argument.VAR_KEYWORD


class _Declared(Declaration):
    """A function that `equation` or `total` has decorated."""

    def __init__(
        self,
        function: Callable[..., PyTree],
        nuisances: Mapping[str, Nuisance] | None,
        per_unit: bool,
        pad: bool,
        carry: FirstCarry | None = None,
        linear: bool = False,
        reach: Reach | None = None,
    ) -> None:
        functools.update_wrapper(self, function, updated=())
        self._function = function
        self._nuisances = dict(nuisances or {})
        self._is_per_unit = per_unit
        self.name = getattr(function, "__name__", "equation")
        self.carry = carry
        self.linear = linear
        self.reach = reach
        if not all(isinstance(one, Nuisance) for one in self._nuisances.values()):
            raise DataError(f"Each nuisance of '{self.name}' must be an eq.Nuisance(equation, start).")
        self.pad = pad and all(require_equation(one.equation).pad for one in self._nuisances.values())
        self.direct = per_unit and not self._nuisances

        expected = ["theta", "unit"] if per_unit else list(_TOTAL_ARGUMENTS)
        if carry:
            expected.append("carry")
        arguments = list(inspect.signature(function).parameters.values())
        if len(arguments) < len(expected):
            raise DataError(f"'{self.name}' must take the arguments ({', '.join(expected)}).")
        self.parameter = arguments[0].name
        self._extras = [_Extra(name=one.name, optional=_is_optional(one)) for one in arguments[len(expected) :]]

    def __call__(self, *args: Any, **kwargs: Any) -> PyTree:
        if len(args) != len(_TOTAL_ARGUMENTS) or kwargs:
            return self._function(*args, **kwargs)
        # Three arguments may be the function's own, or ask for the total. The function has the first claim.
        if self._is_per_unit:
            takes_three = bool(self._extras) and all(extra.optional for extra in self._extras[1:])
            if takes_three and not self.is_built_in(""):
                return self._function(*args)
        elif all(extra.optional for extra in self._extras):
            if not self.carry:
                return self._function(*args)
            theta, data, w = args
            return self._function(theta, data, w, self.carry(data))[0]
        return super().__call__(*args)

    def is_built_in(self, block: str) -> bool:
        return str(self.__module__).startswith("eqsolve.models")

    def __reduce_ex__(self, protocol: SupportsIndex) -> str | tuple[Any, ...]:
        """Pickle by name where there is one. The function itself cannot be, as the decorator has taken its name."""
        if self.__module__ != "__main__" and getattr(sys.modules.get(self.__module__), self.name, None) is self:
            return self.name
        return super().__reduce_ex__(protocol)

    def wanted(self) -> set[str]:
        names = {argument.name for argument in self._extras}
        for nuisance in self._nuisances.values():
            names |= require_equation(nuisance.equation).wanted() - {self.parameter}
        return names - set(self._nuisances)

    def per_unit(self, theta: PyTree, data: Packed, w: Array, scope: Scope) -> UnitScore | None:
        if not self._is_per_unit:
            return None
        extras = self._resolve(theta, data, w, scope)
        if data.skeleton.gaps:
            return functools.partial(score_despite_nan, self._differentiated, theta, extras)
        return lambda unit: self._differentiated(theta, unit, **extras)

    def total(self, theta: PyTree, data: Packed, w: Array, scope: Scope, carry: PyTree) -> tuple[PyTree, PyTree]:
        if score := self.per_unit(theta, data, w, scope):

            def weighted(block: Packed, w: Array) -> PyTree:
                return jax.tree.map(lambda scores: jnp.tensordot(w, scores, 1), block.map_units(score))

            jacobian_size = ParameterLayout.of(theta, self.name).size ** 2  # what one unit's derivative takes in memory
            return data.sum_blocks(weighted, w, jacobian_size), None
        extras = self._resolve(theta, data, w, scope)
        if self.carry:
            return self._differentiated(theta, data.open(), w, carry, **extras)
        return self._differentiated(theta, data.open(), w, **extras), None

    def _differentiated(self, *arguments: PyTree, **extras: PyTree) -> PyTree:
        return differentiated(lambda: self._function(*arguments, **extras), has_aux=bool(self.carry))

    def _resolve(self, theta: PyTree, data: Packed, w: Array, outer: Scope) -> dict[str, PyTree]:
        """Return the values of the function's further arguments, solving each nuisance that they need once."""
        solved: dict[str, PyTree] = {}

        def solve(name: str, waiting: tuple[str, ...]) -> PyTree:
            """Return one nuisance's root. Those in `waiting` need it for their own."""
            if name in waiting:
                raise DataError(f"The nuisances {listed(waiting)} need each other. Join them with eq.stack.")
            if name in solved:
                return solved[name]
            nuisance = self._nuisances[name]
            inner = require_equation(nuisance.equation)
            others = [other for other in self._nuisances if other != name]
            # A sibling is solved out here, and not inside the search that asks for it.
            siblings = {other: solve(other, (*waiting, name)) for other in others if other in inner.wanted()}
            offered = _OuterParameter(
                value=theta,
                nuisance=name,
                parameter=self.parameter,
                unused_siblings=[other for other in others if other not in siblings],
            )
            inner_scope = {**outer, **scope_of({self.parameter: theta, _OUTER: offered, **siblings})}
            start = nuisance.start(data.open()) if callable(nuisance.start) else nuisance.start
            solved[name] = root(
                lambda x: inner.fresh_total(x, data, w, inner_scope), start, singular=nuisance.singular, name=name
            )
            return solved[name]

        scope: Scope = {**outer, **{name: functools.partial(solve, name, waiting=()) for name in self._nuisances}}
        values = {}
        is_outer_taken = False
        for argument in self._extras:
            if argument.name in scope:
                values[argument.name] = scope[argument.name]()
            elif argument.optional:
                continue
            elif _OUTER in outer and not is_outer_taken:
                values[argument.name] = outer[_OUTER]().for_argument(argument.name)
                is_outer_taken = True
            else:
                known = listed((name for name in scope if name != _OUTER), 20) or "none"
                raise DataError(
                    f"'{self.name}' takes '{argument.name}', but no nuisance, stacked block or outer parameter "
                    f"has that name (available: {known}). Declare it, or rename the argument."
                )
        return values


class _OnPartOfData(Declaration):
    """An equation that takes one entry of the data, from `Equation.on`."""

    def __init__(self, inner: Declaration, key: str) -> None:
        self._inner = inner
        self._key = key
        self.name = inner.name
        self.parameter = inner.parameter
        self.pad = inner.pad
        self.direct = inner.direct
        self.linear = inner.linear
        self.carry = inner.carry

    def wanted(self) -> set[str]:
        return self._inner.wanted()

    def owners(self, layout: ParameterLayout) -> list[str]:
        return self._inner.owners(layout)

    def is_built_in(self, block: str) -> bool:
        return self._inner.is_built_in(block)

    def first_carry(self, data: Packed) -> PyTree:
        return self._inner.first_carry(data.part(self._key))

    def per_unit(self, theta: PyTree, data: Packed, w: Array, scope: Scope) -> UnitScore | None:
        score = self._inner.per_unit(theta, data.part(self._key), w, scope)
        if score is None:
            return None
        return lambda unit: score(unit[self._key])

    def total(self, theta: PyTree, data: Packed, w: Array, scope: Scope, carry: PyTree) -> tuple[PyTree, PyTree]:
        return self._inner.total(theta, data.part(self._key), w, scope, carry)


def scope_of(values: Mapping[str, PyTree]) -> Scope:
    """Return a scope of values that are known already."""
    return {name: functools.partial(lambda value: value, value) for name, value in values.items()}


def require_equation(candidate: object) -> Declaration:
    """Return `candidate`, or raise unless it was declared as an equation."""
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
def equation(
    function: Callable[..., PyTree] | None = None, *, nuisances: Mapping[str, Nuisance] | None = None
) -> Equation | Callable[..., Equation]:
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
    carry: FirstCarry | None = None,
    linear: bool = False,
    reach: Reach | None = None,
) -> Callable[..., Equation]: ...
def total(
    function: Callable[..., PyTree] | None = None,
    *,
    nuisances: Mapping[str, Nuisance] | None = None,
    pad: bool = False,
    carry: FirstCarry | None = None,
    linear: bool = False,
    reach: Reach | None = None,
) -> Equation | Callable[..., Equation]:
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
