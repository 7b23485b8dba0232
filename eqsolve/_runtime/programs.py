"""Compiling and running the engine's JAX programs."""

import collections
import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import jaxprs_in_params

from .. import _root
from .._errors import EqsolveError, PrecisionWarning, warn
from .._types import PyTree
from .blocks import ACCELERATOR_MEGABYTES, CPU_MEGABYTES, budget_megabytes
from .data import Packed
from .devices import Placement

_MOST_PROGRAMS = 256


class Program(NamedTuple):
    """Compiled code, and what reading its source showed."""

    executable: Any
    has_unreported_limit: bool

    def __call__(self, *arrays: PyTree) -> PyTree:
        with jax.enable_x64():
            return self.executable(*arrays)


_programs: collections.OrderedDict[Any, Program] = collections.OrderedDict()


def compiled(function: Callable[..., PyTree], static: tuple[Any, ...], place: Placement, *arrays: PyTree) -> Program:
    """`function(*static, *arrays)` compiled in float64, or the copy compiled earlier for such arrays."""
    default = CPU_MEGABYTES if place.devices[0].platform == "cpu" else ACCELERATOR_MEGABYTES
    megabytes = budget_megabytes.value or default
    leaves, structure = jax.tree.flatten(arrays)
    shapes = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
    key = (function, static, structure, shapes, place.whole, megabytes, _root.recording.value)
    if key not in _programs:
        with jax.enable_x64(), budget_megabytes(megabytes):
            _programs[key] = _compile(functools.partial(function, *static), place, arrays)
        if len(_programs) > _MOST_PROGRAMS:
            _programs.popitem(last=False)
    _programs.move_to_end(key)
    return _programs[key]


def run(function: Callable[..., PyTree], static: tuple[Any, ...], place: Placement, *arrays: PyTree) -> PyTree:
    """Run `function(*static, *arrays)` on the devices, and fetch its results."""
    return jax.device_get(compiled(function, static, place, *arrays)(*arrays))


def _compile(function: Callable[..., PyTree], place: Placement, arrays: tuple[PyTree, ...]) -> Program:
    try:
        traced = jax.jit(function, out_shardings=place.whole).trace(*arrays)
    except KeyError as error:
        packed = [array for array in arrays if isinstance(array, Packed)]
        if packed:
            raise packed[0].explain(error) from error
        raise
    except jax.errors.JAXTypeError as error:
        raise EqsolveError(
            "JAX cannot trace the function, which uses the value of an array in plain Python or NumPy. Write "
            f"jnp for np, and jnp.where for `if`. JAX says: {str(error).splitlines()[0]}"
        ) from error
    steps = list(_steps(traced.jaxpr.jaxpr))
    narrow = {np.dtype(np.float32), np.dtype(np.float16)}
    if any(getattr(v.aval, "dtype", None) in narrow for step in steps for v in (*step.invars, *step.outvars)):
        warn(
            "Part of the function computes in float32, which keeps only 7 digits. The usual causes are a JAX "
            "array made outside eqsolve's calls (make it with NumPy, or pass it in the data) and the mean of "
            "booleans (convert them with .astype(float)).",
            PrecisionWarning,
        )
    limit = any(step.params.get("name") == _root.UNREPORTED_LIMIT for step in steps)
    lowered = traced.lower()
    if place.devices[0].platform == "cpu":
        with contextlib.suppress(jax.errors.JaxRuntimeError):  # another XLA may not know the option
            return Program(lowered.compile({"xla_cpu_prefer_vector_width": 512}), limit)
    return Program(lowered.compile(), limit)


def _steps(jaxpr: Any) -> Iterator[Any]:
    for step in jaxpr.eqns:
        yield step
        for inner in jaxprs_in_params(step.params):
            yield from _steps(inner)
