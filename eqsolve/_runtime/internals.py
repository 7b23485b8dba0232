"""Every use of JAX's internal and experimental parts. Each has a plain fallback for a JAX that lacks it."""

import contextlib
import contextvars
import functools
import importlib
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._types import Array, HostArray

# What a changed or missing internal raises.
_ABSENT = (ImportError, AttributeError, TypeError)
_LOOP_TRIPS = 4  # a guess for a loop whose length depends on the data
_CELLS_PER_CALL = 40  # what starting one kernel costs


def _find(module: str, name: str) -> Any:
    try:
        return getattr(importlib.import_module(module), name)
    except _ABSENT:
        return None


def is_traced(value: object) -> bool:
    """Whether `value` is a placeholder inside a JAX transformation."""
    if tracer := _find("jax.core", "Tracer"):
        return isinstance(value, tracer)
    return any(kind.__name__ == "Tracer" for kind in type(value).__mro__)


class _PlainContext:
    def __init__(self, default: Any) -> None:
        self._variable = contextvars.ContextVar("eqsolve", default=default)

    @property
    def value(self) -> Any:
        return self._variable.get()

    @contextlib.contextmanager
    def __call__(self, value: Any) -> Iterator[None]:
        if value == self.value:
            yield
            return
        # JAX cannot see this setting, so it must forget what it traced under another value.
        jax.clear_caches()
        token = self._variable.set(value)
        try:
            yield
        finally:
            self._variable.reset(token)
            jax.clear_caches()


def tracing_context(default: Any) -> Any:
    """A setting that is read while tracing: `with context(value)` and `context.value`. JAX's caches heed it."""
    make = _find("jax", "make_user_context")
    return make(default_value=default) if make else _PlainContext(default)


def hoist_constants(function: Callable[[Array], Array], x: Array) -> tuple[Callable[..., Array], list[Array]]:
    """`function` traced once, as `closed(x, *constants)`; and the arrays that it closed over."""
    evaluate = _find("jax.core", "eval_jaxpr")
    if evaluate is None:
        return jax.closure_convert(function, x)
    traced = jax.make_jaxpr(function)(x)
    return lambda x, *constants: evaluate(traced.jaxpr, constants, x)[0], list(traced.consts)


class Halves(NamedTuple):
    """A function cut in two. `first(theta, unit)` gives two lists, and `second` takes both."""

    first: Callable[[Array, list[Array]], tuple[list[Array], list[Array]]]
    second: Callable[[list[Array], list[Array]], Array]
    width: int  # how many numbers in the first list: all that depends on theta


def cut_at_narrowest(function: Callable[[Array, list[Array]], Array], theta: Array, unit: list[Array]) -> Halves | None:
    """Cut `function` where fewest live numbers depend on theta. None if that cannot be done."""
    traced = jax.make_jaxpr(function)(theta, unit)
    evaluate = _find("jax.core", "eval_jaxpr")
    try:
        jaxpr = traced.jaxpr
        position, narrow, passed = _narrowest(jaxpr)
        unnamed = jaxpr.debug_info.with_unknown_names()
        before = jaxpr.replace(eqns=jaxpr.eqns[:position], outvars=[*narrow, *passed], debug_info=unnamed)
        after = jaxpr.replace(eqns=jaxpr.eqns[position:], constvars=[], invars=[*narrow, *passed], debug_info=unnamed)
    except _ABSENT:
        return None
    if evaluate is None or not narrow:
        return None

    def first(theta: Array, unit: list[Array]) -> tuple[list[Array], list[Array]]:
        values = evaluate(before, traced.consts, theta, *unit)
        return values[: len(narrow)], values[len(narrow) :]

    return Halves(first, lambda moving, still: evaluate(after, [], *moving, *still)[0], _width(narrow))


def _variables(atoms: Sequence[Any]) -> list[Any]:
    return [atom for atom in atoms if not hasattr(atom, "val")]  # the others are literals


def _narrowest(jaxpr: Any) -> tuple[int, list[Any], list[Any]]:
    """The cut's position, the live variables that depend on the first argument, and the other live ones."""
    last_use = {v: k for k, step in enumerate(jaxpr.eqns) for v in _variables(step.invars)}
    last_use |= {v: len(jaxpr.eqns) for v in _variables(jaxpr.outvars)}
    live, moving = [*jaxpr.constvars, *jaxpr.invars], {jaxpr.invars[0]}
    cuts = []
    for k, step in enumerate(jaxpr.eqns):
        if moving.intersection(_variables(step.invars)):
            moving.update(v for v in step.outvars if jnp.issubdtype(v.aval.dtype, jnp.inexact))
        live = [v for v in [*live, *step.outvars] if last_use.get(v, -1) > k]
        cuts.append((k + 1, [v for v in live if v in moving], [v for v in live if v not in moving]))
    return min(cuts, key=lambda cut: _width(cut[1]), default=(0, [], []))


def _width(variables: list[Any]) -> int:
    # A complex number is counted as too wide, since the two halves are differentiated as real functions.
    if any(jnp.issubdtype(v.aval.dtype, jnp.complexfloating) for v in variables):
        return 10**9
    return sum(map(_cells, variables))


def _cells(variable: Any) -> int:
    return math.prod(getattr(variable.aval, "shape", ()))


class Survey(NamedTuple):
    """What reading a traced program showed."""

    steps: int  # its length, which the time to compile it follows
    cells: float  # roughly how many numbers one call computes
    marks: frozenset[str]  # the names given with `checkpoint_name`
    single_precision: bool
    calls_host: bool


def survey(traced: Any) -> Survey | None:
    """Read a traced program. None if its form is unknown."""
    try:
        steps = list(_steps(traced.jaxpr.jaxpr, 1.0))
        types = {getattr(v.aval, "dtype", None) for step, _ in steps for v in (*step.invars, *step.outvars)}
        return Survey(
            steps=len(steps),
            cells=sum(repeats * _work(step) for step, repeats in steps),
            marks=frozenset(step.params["name"] for step, _ in steps if step.primitive.name == "name"),
            single_precision=bool(types & {np.dtype(np.float32), np.dtype(np.float16)}),
            calls_host=any(step.primitive.name.endswith(("callback", "debug_print")) for step, _ in steps),
        )
    except (*_ABSENT, KeyError):
        return None


def _steps(jaxpr: Any, repeats: float) -> Iterator[tuple[Any, float]]:
    """Each elementary step, and how often one call runs it."""
    for step in jaxpr.eqns:
        values = [one for value in step.params.values() for one in (value if type(value) is tuple else [value])]
        inner = [getattr(value, "jaxpr", value) for value in values if hasattr(value, "eqns")]
        if not inner or step.primitive.name.startswith(("scatter", "reduce")):
            yield step, repeats
            continue
        trips = _LOOP_TRIPS if step.primitive.name == "while" else step.params.get("length", 1)
        for part in inner:
            yield from _steps(part, repeats * trips)


def _work(step: Any) -> int:
    name = step.primitive.name
    if name.startswith(("scatter", "dynamic_update")):
        return _CELLS_PER_CALL + _cells(step.invars[2 if name.startswith("scatter") else 1])
    reads_all = name.startswith(("reduce", "arg", "dot"))
    return _CELLS_PER_CALL + max(map(_cells, step.invars if reads_all else step.outvars), default=0)


def lower(traced: Any, sigmoid: Callable[..., Array] | None) -> Any:
    """A traced program as XLA's input, with `sigmoid` for JAX's logistic function if that can be done."""
    parameters = _find("jax.interpreters.mlir", "LoweringParameters")
    as_rule = _find("jax.interpreters.mlir", "lower_fun")
    if sigmoid is not None:
        with contextlib.suppress(*_ABSENT):
            rules = ((jax.lax.logistic_p, as_rule(sigmoid, multiple_results=False)),)
            return traced.lower(_private_parameters=parameters(override_lowering_rules=rules))
    return traced.lower()


def to_bytes(executable: Any) -> tuple[Any, ...] | None:
    """Compiled code in a form that can be pickled; None if it has none."""
    serialize = _find("jax.experimental.serialize_executable", "serialize")
    try:
        return tuple(serialize(executable))
    except Exception:  # the backend decides what it can store, and how it refuses
        return None


def from_bytes(stored: tuple[Any, ...], devices: Sequence[Any]) -> Any:
    """The inverse of `to_bytes`; None if the code cannot be loaded."""
    load = _find("jax.experimental.serialize_executable", "deserialize_and_load")
    try:
        return load(*stored, backend=devices[0].client, execution_devices=list(devices))
    except Exception:
        return None


def compile_with(lowered: Any, options: dict[str, Any]) -> Any:
    """Compile with those of XLA's options that this version knows."""
    options = {name: value for name, value in options.items() if name not in _unknown_options()}
    try:
        return lowered.compile(options)
    except jax.errors.JaxRuntimeError as error:
        unknown = [name for name in options if name in str(error)]
    _unknown_options().update(unknown)
    return compile_with(lowered, options) if unknown else lowered.compile()


@functools.cache
def _unknown_options() -> set[str]:
    return set()


def from_every_process(array: HostArray, devices: Sequence[Any]) -> HostArray:
    """Each process's `array`, stacked. All have one shape."""
    if gather := _find("jax.experimental.multihost_utils", "process_allgather"):
        return gather(array)
    leaders = {device.process_index: device for device in devices}
    mesh = jax.sharding.Mesh(np.array(list(leaders.values())), ("processes",))
    split = jax.sharding.NamedSharding(mesh, jax.sharding.PartitionSpec("processes"))
    whole = jax.sharding.NamedSharding(mesh, jax.sharding.PartitionSpec())
    parts = jax.make_array_from_process_local_data(split, array[None])
    return np.asarray(jax.jit(lambda x: x, out_shardings=whole)(parts))
