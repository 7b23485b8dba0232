"""Every use of JAX's internal and experimental parts. Each has a plain fallback for a JAX that lacks it."""

import contextlib
import contextvars
import dataclasses
import functools
import hashlib
import importlib
import math
import re
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._types import Array, HostArray, PyTree

# What a changed or missing internal raises.
_ABSENT = (ImportError, AttributeError, TypeError)
LOOP_TRIPS = 4  # a guess for a loop whose length depends on the data
_CELLS_PER_CALL = 40  # what starting one kernel costs


def _find(module: str, name: str) -> Any:
    try:
        return getattr(importlib.import_module(module), name)
    except _ABSENT:
        return None


def setter(name: str) -> Callable[[Any], contextlib.AbstractContextManager[Any]] | None:
    """What sets one of JAX's settings for this thread alone, if anything does."""
    states = _find("jax._src.config", "config_states") or {}
    context = states.get(name, getattr(jax, name.removeprefix("jax_"), None))
    return None if context is None else lambda value: context(value)  # JAX's own object has no truth value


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


def hoist_everything(call: Callable[[], PyTree]) -> tuple[Callable[..., list[Array]], list[Array], Any]:
    """`call` traced once, as a function of the arrays that it closed over; those; and the structure of its result."""
    evaluate = _find("jax.core", "eval_jaxpr")
    if evaluate is None:
        closed, arrays = jax.closure_convert(lambda: jax.tree.leaves(call()))
        return closed, arrays, jax.tree.structure(jax.eval_shape(call))
    traced, shapes = jax.make_jaxpr(call, return_shape=True)()
    return lambda *arrays: evaluate(traced.jaxpr, arrays), list(traced.consts), jax.tree.structure(shapes)


def names_in(function: Callable[..., PyTree], shapes: Sequence[Any]) -> set[str]:
    """Those of the steps that `function` traces to, and those given with `checkpoint_name`. Perhaps more words."""
    traced = jax.make_jaxpr(function)(*shapes)
    try:
        steps = [step for step, _ in _steps(traced.jaxpr, 1.0)]
        return {step.params["name"] if step.primitive.name == "name" else step.primitive.name for step in steps}
    except (*_ABSENT, KeyError):
        return set(re.findall(r"[\w.]+", str(traced)))


def lowers(names: set[str]) -> bool:
    """Whether steps of these names can be compiled. A `custom_vjp` taken forwards fails only that late."""
    return "custom_lin" not in names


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
    constants: str | None  # a digest of the arrays that it holds; None if one cannot be read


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
            constants=_digest_of(_constants(traced.jaxpr)),
        )
    except (*_ABSENT, KeyError):
        return None


def _constants(function: Any) -> Iterator[Any]:
    """The arrays that a traced function holds. JAX may leave them out of the text of its program."""
    jaxpr = getattr(function, "jaxpr", function)
    yield from getattr(function, "consts", ())
    atoms = [atom for step in jaxpr.eqns for atom in step.invars] + list(jaxpr.outvars)
    yield from (atom.val for atom in atoms if hasattr(atom, "val") and atom.aval.shape)
    for step in jaxpr.eqns:
        for part in _parts(step):
            yield from _constants(part)


def _digest_of(arrays: Iterator[Any]) -> str | None:
    found = hashlib.sha256()
    for array in arrays:
        if isinstance(array, jax.Ref):  # whose value is read at each call
            return None
        is_key = jax.dtypes.issubdtype(getattr(array, "dtype", float), jax.dtypes.prng_key)
        found.update(np.asarray(jax.random.key_data(array) if is_key else array).tobytes())
    return found.hexdigest()


def _steps(jaxpr: Any, repeats: float) -> Iterator[tuple[Any, float]]:
    """Each elementary step, and how often one call runs it."""
    for step in jaxpr.eqns:
        inner = [getattr(part, "jaxpr", part) for part in _parts(step)]
        if not inner:
            yield step, repeats
            continue
        trips = LOOP_TRIPS if step.primitive.name == "while" else step.params.get("length", 1)
        for part in inner:
            yield from _steps(part, repeats * trips)


def _work(step: Any) -> int:
    name = step.primitive.name
    if name.startswith(("scatter", "dynamic_update")):
        return _CELLS_PER_CALL + _cells(step.invars[2 if name.startswith("scatter") else 1])
    reads_all = name.startswith(("reduce", "arg", "dot"))
    return _CELLS_PER_CALL + max(map(_cells, step.invars if reads_all else step.outvars), default=0)


def peak_bytes(function: Callable[..., PyTree], *shapes: PyTree) -> int | None:
    """The most that its own arrays take at once, were none of its steps fused. None if its form is unknown."""
    traced = jax.make_jaxpr(function)(*shapes)
    try:
        return _peak(traced.jaxpr)
    except (*_ABSENT, KeyError):
        return None


def _peak(jaxpr: Any) -> int:
    last_use = {v: k for k, step in enumerate(jaxpr.eqns) for v in _variables(step.invars)}
    last_use |= {v: len(jaxpr.eqns) for v in _variables(jaxpr.outvars)}
    live: dict[Any, int] = {}
    peak = 0
    for k, step in enumerate(jaxpr.eqns):
        live |= {v: _cells(v) * getattr(getattr(v.aval, "dtype", None), "itemsize", 8) for v in step.outvars}
        within = max((_peak(getattr(part, "jaxpr", part)) for part in _parts(step)), default=0)
        peak = max(peak, sum(live.values()) + within)
        live = {v: size for v, size in live.items() if last_use.get(v, -1) > k}
    return peak


@dataclasses.dataclass(frozen=True, eq=False)
class Value:
    """An array in a traced function."""

    shape: tuple[int, ...]
    kind: str  # as NumPy's `dtype.kind`
    constant: Any = None


Frames = Callable[[], list[tuple[str, int]]]  # the file and line of each Python call under way, innermost first


class Step(NamedTuple):
    """An elementary operation; or "loop", by which any input of a loop or a branch may reach any of its values."""

    name: str
    inputs: list[Value]
    outputs: list[Value]
    params: dict[str, Any]
    frames: Frames
    in_jax: bool  # within one of JAX's own compiled functions


class Flow(NamedTuple):
    inputs: list[Value]
    steps: list[Step]
    outputs: list[Value]


def flow(traced: Any) -> Flow | None:
    """A traced function as a plain list of steps. None if its form is unknown."""
    try:
        inputs, steps = [_value(v) for v in traced.jaxpr.jaxpr.invars], list[Step]()
        return Flow(inputs, steps, _inline(traced.jaxpr, inputs, steps, None))
    except (*_ABSENT, KeyError, ValueError):
        return None


def _value(variable: Any, constant: Any = None) -> Value:
    return Value(
        getattr(variable.aval, "shape", ()), getattr(getattr(variable.aval, "dtype", None), "kind", ""), constant
    )


def _frames(step: Any) -> Frames:
    return lambda: [(one.file_name, one.line_num) for one in getattr(step.source_info.traceback, "frames", ())]


def _parts(step: Any) -> list[Any]:
    """The functions that a step calls."""
    values = [one for value in step.params.values() for one in (value if type(value) is tuple else [value])]
    return [] if step.primitive.name.startswith(("scatter", "reduce")) else [v for v in values if hasattr(v, "eqns")]


def _is_jaxs_own(step: Any) -> bool:
    """JAX traces such a function once, so the frames within it are those of some earlier caller."""
    source = step.params["jaxpr"].jaxpr.debug_info.func_src_info if step.primitive.name == "jit" else ""
    return jax.__path__[0] in (source or "")


def _inline(function: Any, inputs: list[Value], steps: list[Step], caller: Frames | None) -> list[Value]:
    jaxpr = getattr(function, "jaxpr", function)
    known = {v: _value(v, value) for v, value in zip(jaxpr.constvars, getattr(function, "consts", ()), strict=True)}
    known |= dict(zip(jaxpr.invars, inputs, strict=True))

    def read(atom: Any) -> Value:
        return _value(atom, atom.val) if hasattr(atom, "val") else known[atom]

    for step in jaxpr.eqns:
        name, frames, parts = step.primitive.name, caller or _frames(step), _parts(step)
        given, results = list(map(read, step.invars)), list(map(_value, step.outvars))
        if name in ("jit", "closed_call", "checkpoint", "remat2"):
            results = _inline(parts[0], given, steps, frames if caller or _is_jaxs_own(step) else None)
        elif name in ("scan", "while", "cond"):
            for part in parts:
                inner = list(map(_value, getattr(part, "jaxpr", part).invars))
                steps.append(Step("loop", given, inner, {}, frames, bool(caller)))
                given = [*given, *_inline(part, inner, steps, caller)]
            steps.append(Step("loop", given, results, {}, frames, bool(caller)))
        else:
            steps.append(Step(name, given, results, step.params, frames, bool(caller)))
        known |= dict(zip(step.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def with_loud_lookups(function: Callable[[], Array], chosen: Callable[[Frames], bool]) -> Array:
    """`function()`, except that in the `chosen` steps an index out of range gives something else than usual."""
    traced, evaluate = jax.make_jaxpr(function)(), _find("jax.core", "eval_jaxpr")
    return evaluate(_loud(traced.jaxpr, chosen), traced.consts)[0] if evaluate else function()


def _loud(jaxpr: Any, chosen: Callable[[Frames], bool]) -> Any:
    if getattr(jaxpr, "jaxpr", jaxpr) is not jaxpr:
        return jaxpr.replace(jaxpr=_loud(jaxpr.jaxpr, chosen))

    def within(value: Any) -> Any:
        if type(value) is tuple:
            return tuple(map(within, value))
        return _loud(value, chosen) if hasattr(value, "eqns") else value

    def changed(step: Any) -> Any:
        name, params, modes = step.primitive.name, step.params, jax.lax.GatherScatterMode
        if _parts(step) and not _is_jaxs_own(step):
            return step.replace(params={key: within(value) for key, value in params.items()})
        if name not in ("gather", "dynamic_slice", "scatter", "scatter-add") or not chosen(_frames(step)):
            return step
        if name.startswith("scatter"):
            return step.replace(params=params | {"mode": modes.CLIP})
        odd = np.array(3.37).astype(step.outvars[0].aval.dtype).item()
        if name == "gather":
            clamps = params["mode"] != modes.FILL_OR_DROP
            return step.replace(params=params | {"mode": modes.FILL_OR_DROP, "fill_value": odd}) if clamps else step

        def sliced(array: Array, *starts: Array) -> Array:
            room = np.subtract(array.shape, params["slice_sizes"])
            inside = jnp.array([(start >= 0) & (start <= most) for start, most in zip(starts, room, strict=True)])
            return jnp.where(inside.all(), step.primitive.bind(array, *starts, **params), odd)

        shapes = [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in step.invars]
        return jax.make_jaxpr(jax.jit(sliced))(*shapes).eqns[0].replace(invars=step.invars, outvars=step.outvars)

    return jaxpr.replace(eqns=list(map(changed, jaxpr.eqns)))


def lower(traced: Any, sigmoid: Callable[..., Array] | None) -> Any:
    """A traced program as XLA's input, with `sigmoid` for JAX's logistic function if that can be done."""
    # An array that is not copied into the program stays the user's own, who may then write to it.
    embedding = setter("jax_embedded_constants_max_bytes") or contextlib.nullcontext
    with embedding(sys.maxsize):
        lowered = _lower(traced, sigmoid)
    with contextlib.suppress(*_ABSENT, KeyError):
        callbacks = lowered._lowering.compile_args["host_callbacks"]  # noqa: SLF001
        callbacks[:] = map(_in_float64, callbacks)
    return lowered


def _in_float64(callback: Callable[..., Any]) -> Callable[..., Any]:
    """XLA may call back from a thread of its own, in which JAX would round the arguments and results to float32."""

    def call(*arguments: Any) -> Any:
        with jax.enable_x64():
            return callback(*arguments)

    return call if callable(callback) else callback


def _lower(traced: Any, sigmoid: Callable[..., Array] | None) -> Any:
    parameters = _find("jax.interpreters.mlir", "LoweringParameters")
    as_rule = _find("jax.interpreters.mlir", "lower_fun")
    if sigmoid is not None:
        with contextlib.suppress(*_ABSENT):
            rules = ((jax.lax.logistic_p, as_rule(sigmoid, multiple_results=False)),)
            return traced.lower(_private_parameters=parameters(override_lowering_rules=rules))
    return traced.lower()


def cache_key_hook() -> str:
    """What a site has added to the key of JAX's own cache."""
    return str((_find("jax._src.cache_key", "custom_hook") or str)())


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
