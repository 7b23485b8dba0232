"""From a Python function and the shapes of its arguments to a program that XLA can compile."""

import contextlib
import dataclasses
import hashlib
import threading
import uuid
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from .._errors import ORDINARY, EqsolveError, from_function
from .._types import PyTree
from . import marks, settings
from .blocks import budget_on, is_wide_on
from .data import Packed
from .devices import Placement
from .fingerprint import Fingerprint, fingerprint
from .internals import Flow, Survey, flow, lower, survey
from .settings import Settings
from .sigmoid import sigmoid

T = TypeVar("T")
# Python runs one thread at a time. Tracing in turn lets the first program compile while the next is traced.
_one_at_a_time = threading.RLock()


def following(code: Fingerprint, owner: str = "") -> contextlib.AbstractContextManager[None]:
    """A context in which JAX recalls no trace that was made with other values of the user's variables.

    Nor any of another `owner`: such a trace can hold an array that has been written to since.
    """
    if not code.user_functions:
        return contextlib.nullcontext()
    return marks.state_of_variables(owner + (code.digest or uuid.uuid4().hex))


def with_any_derivative(attempt: Callable[[], T], code: Fingerprint) -> T:
    """`attempt()`; or if a user's function fails in it, a second one in which we supply that function's derivatives.

    JAX's errors do not say reliably whether a derivative is missing. Any other fault just comes again.
    """
    try:
        return attempt()
    except (*ORDINARY, NotImplementedError):
        if not code.user_functions or marks.supplying_derivatives.value:
            raise
    try:
        with marks.supplying_derivatives(True):
            return attempt()
    except NotImplementedError as error:
        raise EqsolveError(
            f"JAX cannot evaluate the function: {str(error).splitlines()[0].rstrip('.')}. If that is a derivative "
            "which the function itself takes, as by jax.grad, write that part by hand or by a difference."
        ) from error


class Facts(NamedTuple):
    """What tracing showed."""

    outputs: Any  # the structure of the results
    survey: Survey | None
    content: str | None  # a digest of the computation; None for one that holds none of the user's code
    has_supplied_derivatives: bool

    @property
    def self_contained(self) -> bool:
        """False if the program may call back into Python or read a `jax.Ref`, and so needs this process's objects."""
        return self.survey is not None and not self.survey.calls_host and self.survey.constants is not None


class Traced(NamedTuple):
    lowered: Any
    facts: Facts
    unsplit: Any = None  # for several CPU devices, the same with all the rows on each


@dataclasses.dataclass(frozen=True, eq=False)
class Request:
    """`function(*static, *arrays)` for arrays of given shapes. It holds no data."""

    function: Callable[..., PyTree]
    static: tuple[Any, ...]
    structure: Any
    shapes: list[tuple[tuple[int, ...], str, bool]]  # with the type, and whether the rows are split over devices
    place: Placement
    megabytes: float
    is_wide: bool
    recording: bool
    settings: Settings

    @classmethod
    def of(
        cls, function: Callable[..., PyTree], static: tuple[Any, ...], place: Placement, arrays: PyTree
    ) -> "Request":
        leaves, structure = jax.tree.flatten(arrays)
        shapes = [
            (leaf.shape, leaf.dtype.str, getattr(leaf, "sharding", place.whole) != place.whole) for leaf in leaves
        ]
        return cls(
            function=function,
            static=static,
            structure=structure,
            shapes=shapes,
            place=place,
            megabytes=budget_on(place.platform),
            is_wide=is_wide_on(place.platform),
            recording=marks.recording.value,
            settings=settings.deciding(),
        )

    @property
    def circumstances(self) -> str:
        """All that decides the program, apart from Python code and the arguments' structure."""
        return repr((self.shapes, self.place.description, self.megabytes, self.is_wide, self.recording, self.settings))

    def trace(self, code: Fingerprint, owner: str) -> Traced:
        """`code` is the present fingerprint of the program's Python code."""
        traced = self.trace_as_placed(code, owner)
        if self.place.platform != "cpu" or len(self.place.devices) == 1:
            return traced
        unsplit = dataclasses.replace(self, shapes=[(shape, kind, False) for shape, kind, _ in self.shapes])
        return traced._replace(unsplit=unsplit.trace_as_placed(code, owner).lowered)

    def trace_as_placed(self, code: Fingerprint, owner: str) -> Traced:
        return with_any_derivative(lambda: self._trace(code, owner), code)

    def _trace(self, code: Fingerprint, owner: str) -> Traced:
        outputs: list[Any] = []
        with self._staged(code, owner, outputs) as traced:
            found, lowered = survey(traced), lower(traced, sigmoid if self.place.platform == "cpu" else None)
        content = None
        if code.user_functions:
            results = fingerprint(outputs[0]).digest or str(outputs[0])
            names = sorted(found.marks) if found else None
            content = digest(lowered.as_text(), results, repr(names), repr(found and found.constants))
        return Traced(lowered, Facts(outputs[0], found, content, marks.supplying_derivatives.value))

    def read(self, code: Fingerprint, owner: str) -> Flow | None:
        """The steps as the guards read them: without the searches for inner roots."""
        return with_any_derivative(lambda: self._read(code, owner), code)

    def _read(self, code: Fingerprint, owner: str) -> Flow | None:
        with marks.auditing(True), self._staged(code, owner, []) as traced:
            return flow(traced)

    @contextlib.contextmanager
    def _staged(self, code: Fingerprint, owner: str, outputs: list[Any]) -> Iterator[Any]:
        """The traced function, within the settings that it was traced under. `outputs` gets its results' structure."""

        def program(*leaves: Any) -> list[Any]:
            results, structure = jax.tree.flatten(self._call(jax.tree.unflatten(self.structure, leaves)))
            outputs.append(structure)
            return results

        with (
            _one_at_a_time,
            settings.on_device(self.place.local_device),
            settings.under(self.settings),
            marks.budget_megabytes(self.megabytes),
            marks.wide_steps(self.is_wide),
            marks.recording(self.recording),
            following(code, owner),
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
