"""Every use of JAX's internal and experimental parts. Each has a plain fallback for a JAX that lacks it.

They stand in one file so that a new version of JAX is met in one place. Its parts are:

1. Settings and tracers.
2. Functions that are traced once, and closed over their arrays or cut in two.
3. The size and the constants of a traced program.
4. A traced program's steps, for the guards.
5. Lowering, compiling and storing.
6. Several processes.

A *jaxpr* is JAX's record of a traced function. Its `eqns` are called steps here, since "equation" means another thing.
"""

import contextlib
import contextvars
import dataclasses
import hashlib
import importlib
import math
import re
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Protocol, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.stages import Compiled, Lowered
from jax.tree_util import PyTreeDef

from .._types import AnyArray, Array, HostArray, PyTree
from .._user_lines import Line

# JAX's classes for these are internal, and move between its versions, so they are not imported.
_Jaxpr: TypeAlias = Any  # it may be closed, and then holds its constants and an inner `jaxpr`
_JaxprStep: TypeAlias = Any
_Atom: TypeAlias = Any  # a step's input or output: a variable, or a literal with its `val`

CompilerOptions: TypeAlias = dict[str, Any]  # JAX declares strings and booleans, but takes integers too
StoredCode: TypeAlias = tuple[object, ...]
Frames: TypeAlias = Callable[[], list[Line]]  # lists the Python calls that were under way at a step, innermost first

# What a changed or missing internal raises.
_ABSENT = (ImportError, AttributeError, TypeError)
LOOP_TRIPS = 4  # a guess for a loop whose length depends on the data
_CELLS_PER_CALL = 40  # what starting one kernel costs
_TOO_WIDE = 10**9
_ODD_NUMBER = 3.37  # what a lookup out of range is made to give, in place of the nearest entry
_unknown_options: set[str] = set()  # those that this version of XLA has refused


# 1. Settings and tracers


def _find(module: str, name: str) -> Any:
    """Return a member of one of JAX's modules, or None if this version lacks it."""
    try:
        return getattr(importlib.import_module(module), name)
    except _ABSENT:
        return None


def setter(name: str) -> Callable[[object], contextlib.AbstractContextManager[object]] | None:
    """Return what sets one of JAX's settings for this thread alone, if anything does."""
    states = _find("jax._src.config", "config_states") or {}
    context = states.get(name, getattr(jax, name.removeprefix("jax_"), None))
    return None if context is None else lambda value: context(value)  # JAX's own object has no truth value


def is_traced(value: object) -> bool:
    """Say whether `value` is a placeholder inside a JAX transformation."""
    if tracer := _find("jax.core", "Tracer"):
        return isinstance(value, tracer)
    return any(kind.__name__ == "Tracer" for kind in type(value).__mro__)


class TracingContext(Protocol):
    """A setting that is read while tracing: it is made by `with context(value)`, and read as `context.value`."""

    @property
    def value(self) -> Any: ...

    def __call__(self, value: object) -> contextlib.AbstractContextManager[None]: ...


class _PlainContext:
    """A `TracingContext` for a JAX that has none of its own."""

    def __init__(self, default: object) -> None:
        self._variable = contextvars.ContextVar("eqsolve", default=default)

    @property
    def value(self) -> object:
        return self._variable.get()

    @contextlib.contextmanager
    def __call__(self, value: object) -> Iterator[None]:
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


def tracing_context(default: object) -> TracingContext:
    """Make a setting that JAX's caches heed, so that a trace made under one value never serves another."""
    make = _find("jax", "make_user_context")
    return make(default_value=default) if make else _PlainContext(default)


# 2. Functions that are traced once


def hoist_constants(function: Callable[[Array], Array], x: Array) -> tuple[Callable[..., Array], list[Array]]:
    """Trace `function` once. Return it as `closed(x, *constants)`, and the arrays that it closed over."""
    evaluate = _find("jax.core", "eval_jaxpr")
    if evaluate is None:
        return jax.closure_convert(function, x)
    traced = jax.make_jaxpr(function)(x)
    return lambda x, *constants: evaluate(traced.jaxpr, constants, x)[0], list(traced.consts)


def hoist_everything(call: Callable[[], PyTree]) -> tuple[Callable[..., list[Array]], list[Array], PyTreeDef]:
    """Trace `call` once. Return it as a function of the arrays it closed over, those, and its result's structure."""
    evaluate = _find("jax.core", "eval_jaxpr")
    if evaluate is None:
        closed, arrays = jax.closure_convert(lambda: jax.tree.leaves(call()))
        return closed, arrays, jax.tree.structure(jax.eval_shape(call))
    traced, shapes = jax.make_jaxpr(call, return_shape=True)()
    return lambda *arrays: evaluate(traced.jaxpr, arrays), list(traced.consts), jax.tree.structure(shapes)


def names_in(function: Callable[..., PyTree], shapes: Sequence[PyTree]) -> set[str]:
    """Return the names of the steps that `function` traces to, and its marks. The fallback returns other words too."""
    traced = jax.make_jaxpr(function)(*shapes)
    try:
        steps = [step for step, _ in _steps(traced.jaxpr)]
        return {step.params["name"] if step.primitive.name == "name" else step.primitive.name for step in steps}
    except (*_ABSENT, KeyError):
        return set(re.findall(r"[\w.]+", str(traced)))


def lowers(names: set[str]) -> bool:
    """Say whether steps of these names can be compiled. A `custom_vjp` taken forwards fails only that late."""
    return "custom_lin" not in names


class Halves(NamedTuple):
    """A function cut in two.

    `first(theta, unit)` returns the arrays that cross the cut, in two lists: those that depend on theta, and the
    others. `second` takes both lists, and returns the function's value.
    """

    first: Callable[[Array, list[Array]], tuple[list[Array], list[Array]]]
    second: Callable[[list[Array], list[Array]], Array]
    width: int  # how many numbers the first list holds


def cut_at_narrowest(function: Callable[[Array, list[Array]], Array], theta: Array, unit: list[Array]) -> Halves | None:
    """Cut `function` where fewest live numbers depend on theta. Return None if that cannot be done."""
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

    def second(dependent: list[Array], independent: list[Array]) -> Array:
        return evaluate(after, [], *dependent, *independent)[0]

    return Halves(first, second, _width(narrow))


class _Cut(NamedTuple):
    """A place between two steps of a jaxpr, and the variables that are still needed after it."""

    position: int  # how many steps lie before it
    dependent: list[_Atom]  # the variables that depend on the first argument
    independent: list[_Atom]  # the others


def _narrowest(jaxpr: _Jaxpr) -> _Cut:
    """Return the first cut at which fewest live numbers depend on the first argument."""
    last_use = _last_uses(jaxpr)
    live = [*jaxpr.constvars, *jaxpr.invars]
    dependent = {jaxpr.invars[0]}
    cuts = []
    for k, step in enumerate(jaxpr.eqns):
        if dependent.intersection(_variables(step.invars)):
            # Integers and flags have no derivative, so they pass on no dependence.
            dependent.update(v for v in step.outvars if jnp.issubdtype(v.aval.dtype, jnp.inexact))
        live = [v for v in [*live, *step.outvars] if last_use.get(v, -1) > k]
        cuts.append(_Cut(k + 1, [v for v in live if v in dependent], [v for v in live if v not in dependent]))
    return min(cuts, key=lambda cut: _width(cut.dependent), default=_Cut(0, [], []))


def _last_uses(jaxpr: _Jaxpr) -> dict[_Atom, int]:
    """Return the position of the last step that reads each variable. The outputs are read after all the steps."""
    last_use = {v: k for k, step in enumerate(jaxpr.eqns) for v in _variables(step.invars)}
    return last_use | {v: len(jaxpr.eqns) for v in _variables(jaxpr.outvars)}


def _is_literal(atom: _Atom) -> bool:
    return hasattr(atom, "val")


def _variables(atoms: Sequence[_Atom]) -> list[_Atom]:
    return [atom for atom in atoms if not _is_literal(atom)]


def _width(variables: list[_Atom]) -> int:
    """Count the numbers in these variables."""
    # A complex number is counted as too wide, since the two halves are differentiated as real functions.
    if any(jnp.issubdtype(v.aval.dtype, jnp.complexfloating) for v in variables):
        return _TOO_WIDE
    return sum(map(_cells, variables))


def _cells(variable: _Atom) -> int:
    return math.prod(getattr(variable.aval, "shape", ()))


# 3. The size and the constants of a traced program


class Survey(NamedTuple):
    """What reading a traced program showed."""

    steps: int  # its length, which the time to compile it follows
    cells: float  # roughly how many numbers one call computes
    marks: frozenset[str]  # the names given with `checkpoint_name`
    single_precision: bool  # whether any step computes in less than float64
    calls_host: bool  # whether it calls back into Python
    constants: str | None  # a digest of the arrays that it holds; None if one cannot be read


def survey(traced: jax.stages.Traced) -> Survey | None:
    """Read a traced program. Return None if its form is unknown."""
    try:
        steps = list(_steps(traced.jaxpr.jaxpr))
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


def _unclosed(jaxpr: _Jaxpr) -> _Jaxpr:
    """Return the jaxpr inside a closed one, and any other as it is."""
    return getattr(jaxpr, "jaxpr", jaxpr)


def _parts(step: _JaxprStep) -> list[_Jaxpr]:
    """Return the functions that a step calls. That of a scatter or a reduction is trivial, and is left out."""
    if step.primitive.name.startswith(("scatter", "reduce")):
        return []
    parts = []
    for value in step.params.values():
        candidates = value if type(value) is tuple else [value]
        parts += [one for one in candidates if hasattr(one, "eqns")]
    return parts


def _constants(function: _Jaxpr) -> Iterator[AnyArray]:
    """Yield the arrays that a traced function holds. JAX may leave them out of the text of its program."""
    jaxpr = _unclosed(function)
    yield from getattr(function, "consts", ())
    atoms = [atom for step in jaxpr.eqns for atom in step.invars] + list(jaxpr.outvars)
    yield from (atom.val for atom in atoms if _is_literal(atom) and atom.aval.shape)
    for step in jaxpr.eqns:
        for part in _parts(step):
            yield from _constants(part)


def _digest_of(arrays: Iterator[AnyArray]) -> str | None:
    """Digest the arrays' values, or return None if one of them has no fixed value."""
    found = hashlib.sha256()
    for array in arrays:
        if isinstance(array, jax.Ref):  # whose value is read at each call
            return None
        is_key = jax.dtypes.issubdtype(getattr(array, "dtype", float), jax.dtypes.prng_key)
        found.update(np.asarray(jax.random.key_data(array) if is_key else array).tobytes())
    return found.hexdigest()


def _steps(jaxpr: _Jaxpr, repeats: float = 1.0) -> Iterator[tuple[_JaxprStep, float]]:
    """Yield each elementary step, and how often one call runs it."""
    for step in jaxpr.eqns:
        parts = _parts(step)
        if not parts:
            yield step, repeats
            continue
        trips = LOOP_TRIPS if step.primitive.name == "while" else step.params.get("length", 1)
        for part in parts:
            yield from _steps(_unclosed(part), repeats * trips)


def _work(step: _JaxprStep) -> int:
    """Return roughly how many numbers a step computes. An update in place costs only the entries that it writes."""
    name = step.primitive.name
    if name.startswith("scatter"):
        _array, _indexes, updates, *_ = step.invars
        sized = [updates]
    elif name.startswith("dynamic_update"):
        _array, updates, *_ = step.invars
        sized = [updates]
    elif name.startswith(("reduce", "arg", "dot")):
        sized = step.invars
    else:
        sized = step.outvars
    return _CELLS_PER_CALL + max(map(_cells, sized), default=0)


def peak_bytes(function: Callable[..., PyTree], *shapes: PyTree) -> int | None:
    """Return the most that a function's own arrays take at once, were no steps fused; None if its form is unknown."""
    traced = jax.make_jaxpr(function)(*shapes)
    try:
        return _peak(traced.jaxpr)
    except (*_ABSENT, KeyError):
        return None


def _peak(jaxpr: _Jaxpr) -> int:
    last_use = _last_uses(jaxpr)
    live: dict[_Atom, int] = {}  # bytes, by variable
    peak = 0
    for k, step in enumerate(jaxpr.eqns):
        live |= {v: _bytes(v) for v in step.outvars}
        within = max((_peak(_unclosed(part)) for part in _parts(step)), default=0)
        peak = max(peak, sum(live.values()) + within)
        live = {v: size for v, size in live.items() if last_use.get(v, -1) > k}
    return peak


def _bytes(variable: _Atom) -> int:
    dtype = getattr(variable.aval, "dtype", None)
    return _cells(variable) * getattr(dtype, "itemsize", 8)


# 4. A traced program's steps, for the guards


@dataclasses.dataclass(frozen=True, eq=False)
class Value:
    """An array in a traced function. It equals only itself, so it can be the key of what is known about it."""

    shape: tuple[int, ...]
    kind: str  # as NumPy's `dtype.kind`
    constant: Any = None  # its number or array, if that is known when it is traced


class Step(NamedTuple):
    """An elementary operation; or "loop", by which any input of a loop or a branch may reach any of its values."""

    name: str  # that of JAX's primitive
    inputs: list[Value]
    outputs: list[Value]
    params: dict[str, Any]  # the primitive's own, such as the axes of a sum
    frames: Frames
    in_jax: bool  # whether it lies within one of JAX's own compiled functions


class Flow(NamedTuple):
    """A traced function as a plain list of steps, with those of the functions that it calls written out."""

    inputs: list[Value]
    steps: list[Step]
    outputs: list[Value]


def flow(traced: jax.stages.Traced) -> Flow | None:
    """List a traced function's steps. Return None if its form is unknown."""
    try:
        inputs = [_value(v) for v in traced.jaxpr.jaxpr.invars]
        steps: list[Step] = []
        outputs = _inline(traced.jaxpr, inputs, steps, caller=None)
    except (*_ABSENT, KeyError, ValueError):
        return None
    return Flow(inputs, steps, outputs)


def _value(variable: _Atom, constant: object = None) -> Value:
    dtype = getattr(variable.aval, "dtype", None)
    return Value(getattr(variable.aval, "shape", ()), getattr(dtype, "kind", ""), constant)


def _frames(step: _JaxprStep) -> Frames:
    return lambda: [(one.file_name, one.line_num) for one in getattr(step.source_info.traceback, "frames", ())]


def _is_jaxs_own(step: _JaxprStep) -> bool:
    """Say whether a step calls one of JAX's own compiled functions.

    JAX traces such a function once, so the frames within it are those of some earlier caller.
    """
    source = step.params["jaxpr"].jaxpr.debug_info.func_src_info if step.primitive.name == "jit" else ""
    return jax.__path__[0] in (source or "")


def _inline(function: _Jaxpr, inputs: list[Value], steps: list[Step], caller: Frames | None) -> list[Value]:
    """Append a function's steps to `steps`, and return its outputs.

    Within one of JAX's own functions, `caller` has the frames of the call to it, which stand for those of each step.
    """
    jaxpr = _unclosed(function)
    known = {v: _value(v, value) for v, value in zip(jaxpr.constvars, getattr(function, "consts", ()), strict=True)}
    known |= dict(zip(jaxpr.invars, inputs, strict=True))
    in_jax = caller is not None

    def read(atom: _Atom) -> Value:
        return _value(atom, atom.val) if _is_literal(atom) else known[atom]

    for step in jaxpr.eqns:
        name = step.primitive.name
        frames = caller or _frames(step)
        parts = _parts(step)
        given = list(map(read, step.invars))
        results = list(map(_value, step.outvars))
        if name in ("jit", "closed_call", "checkpoint", "remat2"):
            results = _inline(parts[0], given, steps, caller=frames if in_jax or _is_jaxs_own(step) else None)
        elif name in ("scan", "while", "cond"):
            for part in parts:
                inner = list(map(_value, _unclosed(part).invars))
                steps.append(Step("loop", given, inner, {}, frames, in_jax))
                given = [*given, *_inline(part, inner, steps, caller)]
            steps.append(Step("loop", given, results, {}, frames, in_jax))
        else:
            steps.append(Step(name, given, results, step.params, frames, in_jax))
        known |= dict(zip(step.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def with_loud_lookups(function: Callable[[], Array], chosen: Callable[[Frames], bool]) -> Array:
    """Return `function()`, except that in the `chosen` steps an index out of range gives something else than usual.

    JAX silently clamps such an index when it reads, and drops it when it writes. So the result changes just if an
    index out of range matters to it.
    """
    traced = jax.make_jaxpr(function)()
    evaluate = _find("jax.core", "eval_jaxpr")
    return evaluate(_loud(traced.jaxpr, chosen), traced.consts)[0] if evaluate else function()


def _loud(jaxpr: _Jaxpr, chosen: Callable[[Frames], bool]) -> _Jaxpr:
    """Rewrite the chosen lookups of a jaxpr, and those of the functions that it calls."""
    if _unclosed(jaxpr) is not jaxpr:
        return jaxpr.replace(jaxpr=_loud(jaxpr.jaxpr, chosen))

    def within(parameter: object) -> object:
        if type(parameter) is tuple:
            return tuple(map(within, parameter))
        return _loud(parameter, chosen) if hasattr(parameter, "eqns") else parameter

    def rewritten(step: _JaxprStep) -> _JaxprStep:
        if _parts(step) and not _is_jaxs_own(step):
            return step.replace(params={key: within(value) for key, value in step.params.items()})
        is_lookup = step.primitive.name in ("gather", "dynamic_slice", "scatter", "scatter-add")
        return _loud_lookup(step) if is_lookup and chosen(_frames(step)) else step

    return jaxpr.replace(eqns=list(map(rewritten, jaxpr.eqns)))


def _loud_lookup(step: _JaxprStep) -> _JaxprStep:
    """Make a write out of range land on the nearest entry, and a read out of range give an odd number."""
    name = step.primitive.name
    params = step.params
    modes = jax.lax.GatherScatterMode
    if name.startswith("scatter"):
        return step.replace(params=params | {"mode": modes.CLIP})
    odd = np.array(_ODD_NUMBER).astype(step.outvars[0].aval.dtype).item()
    if name == "gather":
        clamps = params["mode"] != modes.FILL_OR_DROP
        return step.replace(params=params | {"mode": modes.FILL_OR_DROP, "fill_value": odd}) if clamps else step

    # A dynamic slice has no mode, so it gives way to a step that checks its starts.
    def sliced(array: Array, *starts: Array) -> Array:
        last_starts = np.subtract(array.shape, params["slice_sizes"])
        inside = jnp.array([(start >= 0) & (start <= last) for start, last in zip(starts, last_starts, strict=True)])
        return jnp.where(inside.all(), step.primitive.bind(array, *starts, **params), odd)

    shapes = [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in step.invars]
    checked = jax.make_jaxpr(jax.jit(sliced))(*shapes).eqns[0]
    return checked.replace(invars=step.invars, outvars=step.outvars)


# 5. Lowering, compiling and storing


def lower(traced: jax.stages.Traced, sigmoid: Callable[..., Array] | None) -> Lowered:
    """Turn a traced program into XLA's input, with `sigmoid` for JAX's logistic function if that can be done."""
    # An array that is not copied into the program stays the user's own, who may then write to it.
    embedding = setter("jax_embedded_constants_max_bytes") or contextlib.nullcontext
    with embedding(sys.maxsize):
        lowered = _lower(traced, sigmoid)
    with contextlib.suppress(*_ABSENT, KeyError):
        callbacks = lowered._lowering.compile_args["host_callbacks"]  # noqa: SLF001
        callbacks[:] = map(_in_float64, callbacks)
    return lowered


def _in_float64(callback: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """Make a callback run in float64. XLA may call it from a thread of its own, in which JAX would round to float32."""

    def call(*arguments: PyTree) -> PyTree:
        with jax.enable_x64():
            return callback(*arguments)

    return call if callable(callback) else callback


def _lower(traced: jax.stages.Traced, sigmoid: Callable[..., Array] | None) -> Lowered:
    parameters = _find("jax.interpreters.mlir", "LoweringParameters")
    as_rule = _find("jax.interpreters.mlir", "lower_fun")
    if sigmoid is not None:
        with contextlib.suppress(*_ABSENT):
            rules = ((jax.lax.logistic_p, as_rule(sigmoid, multiple_results=False)),)
            return traced.lower(_private_parameters=parameters(override_lowering_rules=rules))
    return traced.lower()


def cache_key_hook() -> str:
    """Return what a site has added to the key of JAX's own cache."""
    hook = _find("jax._src.cache_key", "custom_hook")
    return str(hook()) if hook else ""


def to_bytes(executable: Compiled) -> StoredCode | None:
    """Return compiled code in a form that can be pickled, or None if it has none."""
    serialize = _find("jax.experimental.serialize_executable", "serialize")
    try:
        return tuple(serialize(executable))
    except Exception:  # the backend decides what it can store, and how it refuses
        return None


def from_bytes(stored: StoredCode, devices: Sequence[jax.Device]) -> Compiled | None:
    """Undo `to_bytes`. Return None if the code cannot be loaded."""
    load = _find("jax.experimental.serialize_executable", "deserialize_and_load")
    try:
        return load(*stored, backend=devices[0].client, execution_devices=list(devices))
    except Exception:  # a backend may refuse another's code in any way
        return None


def compile_with(lowered: Lowered, options: CompilerOptions) -> Compiled:
    """Compile with those of XLA's options that this version knows."""
    options = {name: value for name, value in options.items() if name not in _unknown_options}
    try:
        return lowered.compile(options)
    except jax.errors.JaxRuntimeError as error:
        unknown = [name for name in options if name in str(error)]
    _unknown_options.update(unknown)
    return compile_with(lowered, options) if unknown else lowered.compile()


# 6. Several processes


def from_every_process(array: HostArray, devices: Sequence[jax.Device]) -> HostArray:
    """Stack each process's `array`. All must have one shape."""
    if gather := _find("jax.experimental.multihost_utils", "process_allgather"):
        return gather(array)
    leaders = {device.process_index: device for device in devices}
    mesh = jax.sharding.Mesh(np.array(list(leaders.values())), ("processes",))
    split = jax.sharding.NamedSharding(mesh, jax.sharding.PartitionSpec("processes"))
    whole = jax.sharding.NamedSharding(mesh, jax.sharding.PartitionSpec())
    parts = jax.make_array_from_process_local_data(split, array[None])
    return np.asarray(jax.jit(lambda x: x, out_shardings=whole)(parts))
