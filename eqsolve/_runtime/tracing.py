"""From a Python function and the shapes of its arguments to a program that XLA can compile."""

import contextlib
import dataclasses
import hashlib
import threading
import uuid
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from .._errors import ORDINARY, EqsolveError, from_function
from .._types import PyTree
from . import marks
from .blocks import ACCELERATOR_MEGABYTES, CPU_MEGABYTES
from .data import Packed
from .devices import Placement
from .fingerprint import Fingerprint, fingerprint
from .internals import Flow, Survey, flow, lower, survey
from .sigmoid import sigmoid

# JAX's settings that change what a traced function computes, or whether it is allowed.
SETTINGS = ["default_matmul_precision", "default_prng_impl", "threefry_partitionable"]
SETTINGS += ["numpy_dtype_promotion", "numpy_rank_promotion"]
# Python runs one thread at a time. Tracing in turn lets the first program compile while the next is traced.
_one_at_a_time = threading.RLock()


def current_settings(names: list[str]) -> dict[str, Any]:
    """This thread's values of those of JAX's settings that exist."""
    present = [name for name in names if hasattr(jax, name) and hasattr(jax.config, f"jax_{name}")]
    return {name: getattr(jax.config, f"jax_{name}") for name in present}


@contextlib.contextmanager
def under(settings: dict[str, Any]) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        for name, value in settings.items():
            if value != getattr(jax.config, f"jax_{name}"):
                stack.enter_context(getattr(jax, name)(value))
        yield


def following(code: Fingerprint) -> contextlib.AbstractContextManager[None]:
    """A context in which JAX recalls no trace that was made with other values of the user's variables."""
    if code.user_functions <= 1:
        return contextlib.nullcontext()  # JAX can remember only the helpers that a function hands to it
    return marks.state_of_variables(code.digest or uuid.uuid4().hex)


class Facts(NamedTuple):
    """What tracing showed."""

    outputs: Any  # the structure of the results
    survey: Survey | None
    content: str | None  # a digest of the computation; None for one that holds none of the user's code

    @property
    def self_contained(self) -> bool:
        """False if the program may call back into Python, which ties it to this process's objects."""
        return self.survey is not None and not self.survey.calls_host


class Traced(NamedTuple):
    lowered: Any
    facts: Facts


@dataclasses.dataclass(frozen=True, eq=False)
class Request:
    """`function(*static, *arrays)` for arrays of given shapes. It holds no data."""

    function: Callable[..., PyTree]
    static: tuple[Any, ...]
    structure: Any
    shapes: list[tuple[tuple[int, ...], str, bool]]  # with the type, and whether the rows are split over devices
    place: Placement
    megabytes: float
    recording: bool
    settings: dict[str, Any]

    @classmethod
    def of(
        cls, function: Callable[..., PyTree], static: tuple[Any, ...], place: Placement, arrays: PyTree
    ) -> "Request":
        leaves, structure = jax.tree.flatten(arrays)
        shapes = [
            (leaf.shape, leaf.dtype.str, getattr(leaf, "sharding", place.whole) != place.whole) for leaf in leaves
        ]
        default = CPU_MEGABYTES if place.platform == "cpu" else ACCELERATOR_MEGABYTES
        megabytes = marks.budget_megabytes.value or default
        settings = current_settings(SETTINGS)
        return cls(function, static, structure, shapes, place, megabytes, marks.recording.value, settings)

    @property
    def circumstances(self) -> str:
        """All that decides the program, apart from Python code and the arguments' structure."""
        return repr((self.shapes, self.place.description, self.megabytes, self.recording, self.settings))

    def trace(self, code: Fingerprint) -> Traced:
        """`code` is the present fingerprint of the program's Python code."""
        outputs: list[Any] = []
        with self._staged(code, outputs) as traced:
            found, lowered = survey(traced), lower(traced, sigmoid if self.place.platform == "cpu" else None)
        content = None
        if code.user_functions:
            results = fingerprint(outputs[0]).digest or str(outputs[0])
            names = sorted(found.marks) if found else None
            content = digest(lowered.as_text(), results, repr(names))
        return Traced(lowered, Facts(outputs[0], found, content))

    def read(self, code: Fingerprint) -> Flow | None:
        """The steps as the guards read them: without the searches for inner roots."""
        with marks.auditing(True), self._staged(code, []) as traced:
            return flow(traced)

    @contextlib.contextmanager
    def _staged(self, code: Fingerprint, outputs: list[Any]) -> Iterator[Any]:
        """The traced function, within the settings that it was traced under. `outputs` gets its results' structure."""

        def program(*leaves: Any) -> list[Any]:
            results, structure = jax.tree.flatten(self._call(jax.tree.unflatten(self.structure, leaves)))
            outputs.append(structure)
            return results

        with (
            _one_at_a_time,
            jax.enable_x64(),
            under(self.settings),
            marks.budget_megabytes(self.megabytes),
            marks.recording(self.recording),
            following(code),
        ):
            arguments = [
                jax.ShapeDtypeStruct(shape, np.dtype(kind), sharding=self.place.split if split else self.place.whole)
                for shape, kind, split in self.shapes
            ]
            # With unused arguments left out, equations on two different columns would read alike.
            yield jax.jit(program, out_shardings=self.place.whole, keep_unused=True).trace(*arguments)

    def _call(self, arrays: tuple[PyTree, ...]) -> PyTree:
        try:
            return self.function(*self.static, *arrays)
        except KeyError as error:
            packed = [array for array in arrays if isinstance(array, Packed)]
            raise (packed and packed[0].explain(error)) or from_function(error) from error
        except jax.errors.JAXTypeError as error:
            raise EqsolveError(
                "JAX cannot trace the function, which uses the value of an array in plain Python or NumPy. Write "
                f"jnp for np, and jnp.where for `if`. JAX says: {str(error).splitlines()[0]}"
            ) from error
        except EqsolveError:
            raise
        except ORDINARY as error:
            raise from_function(error) from error


def digest(*parts: str) -> str:
    return hashlib.sha256("\0".join(parts).encode(errors="backslashreplace")).hexdigest()
