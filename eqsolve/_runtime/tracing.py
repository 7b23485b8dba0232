"""Traces a Python function, for arguments of given shapes, to a program that XLA can compile."""

import contextlib
import dataclasses
import hashlib
import threading
import uuid
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jax.stages import Lowered
from jax.tree_util import PyTreeDef

from .._errors import ORDINARY_ERRORS, EqsolveError, error_in_users_function
from .._types import Array, PyTree
from . import jax_settings, marks
from .blockwise import budget_on, is_wide_on
from .fingerprint import Fingerprint, fingerprint
from .internals import Flow, Survey, flow, lower, survey
from .jax_settings import Settings
from .packing import Packed
from .placement import Placement
from .sigmoid import sigmoid

T = TypeVar("T")
# Python runs one thread at a time. Tracing in turn lets the first program compile while the next is traced.
_one_at_a_time = threading.RLock()


def following(code: Fingerprint, owner: str = "") -> contextlib.AbstractContextManager[None]:
    """Return a context in which JAX recalls no trace that was made with other values of the user's variables.

    Nor does it recall a trace of another `owner`, which can hold an array that has been written to since.
    """
    if not code.user_functions:
        return contextlib.nullcontext()
    return marks.state_of_variables(owner + (code.digest or uuid.uuid4().hex))


def with_any_derivative(attempt: Callable[[], T], code: Fingerprint) -> T:
    """Call `attempt`. If a user's function fails in it, call it again and supply that function's derivatives.

    JAX's errors do not say reliably whether a derivative is missing. Any other fault just comes again.
    """
    try:
        return attempt()
    except (*ORDINARY_ERRORS, NotImplementedError):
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
    """What tracing a program showed. The cache keeps it, so that a later process need not trace."""

    outputs: PyTreeDef  # the structure of the results
    survey: Survey | None  # None if this JAX's traces cannot be read
    content: str | None  # a digest of the computation; None for one that holds none of the user's code
    has_supplied_derivatives: bool  # whether it took the second try of `with_any_derivative`

    @property
    def self_contained(self) -> bool:
        """Whether the program needs none of this process's objects, as a callback into Python or a `jax.Ref` does."""
        return self.survey is not None and not self.survey.calls_host and self.survey.constants is not None


class Traced(NamedTuple):
    """A program that is ready to be compiled."""

    lowered: Lowered
    facts: Facts
    # For several CPU devices, the same with all the rows on each. It serves if the split one could deadlock.
    unsplit: Lowered | None = None


class ArraySpec(NamedTuple):
    """All that a program depends on in one of its arrays."""

    shape: tuple[int, ...]
    dtype: str
    is_split: bool  # whether its rows are split over the devices


@dataclasses.dataclass(frozen=True, eq=False)
class Request:
    """A request for the program `function(*static, *arrays)`, for arrays of given shapes. It holds no data."""

    function: Callable[..., PyTree]
    static: tuple[object, ...]  # the compile-time arguments
    structure: PyTreeDef  # of the arrays
    shapes: list[ArraySpec]  # one for each leaf of that structure
    place: Placement
    # The rest are the caller's settings when the request was made. A later trace is made under the same.
    megabytes: float
    is_wide: bool
    recording: bool
    settings: Settings

    @classmethod
    def of(
        cls, function: Callable[..., PyTree], static: tuple[object, ...], place: Placement, arrays: PyTree
    ) -> "Request":
        """Make the request for arrays like these, under the present settings."""
        leaves, structure = jax.tree.flatten(arrays)
        shapes = [
            ArraySpec(leaf.shape, leaf.dtype.str, is_split=getattr(leaf, "sharding", place.whole) != place.whole)
            for leaf in leaves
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
            settings=jax_settings.deciding(),
        )

    @property
    def circumstances(self) -> str:
        """All that decides the program, apart from Python code and the arguments' structure."""
        return repr((self.shapes, self.place.description, self.megabytes, self.is_wide, self.recording, self.settings))

    def trace(self, code: Fingerprint, owner: str) -> Traced:
        """Trace and lower the program.

        `code` is the present fingerprint of its Python code, and `owner` is as for `following`.
        """
        traced = self.trace_as_placed(code, owner)
        if self.place.platform != "cpu" or len(self.place.devices) == 1:
            return traced
        unsplit = dataclasses.replace(self, shapes=[spec._replace(is_split=False) for spec in self.shapes])
        return traced._replace(unsplit=unsplit.trace_as_placed(code, owner).lowered)

    def trace_as_placed(self, code: Fingerprint, owner: str) -> Traced:
        """Trace and lower the program for the arrays as they lie, without an unsplit one in reserve."""
        return with_any_derivative(lambda: self._trace(code, owner), code)

    def _trace(self, code: Fingerprint, owner: str) -> Traced:
        with self._staged(code, owner) as (staged, outputs):
            found = survey(staged)
            lowered = lower(staged, sigmoid if self.place.platform == "cpu" else None)
        content = _content(lowered, outputs, found) if code.user_functions else None
        facts = Facts(outputs, found, content, has_supplied_derivatives=marks.supplying_derivatives.value)
        return Traced(lowered, facts)

    def read(self, code: Fingerprint, owner: str) -> Flow | None:
        """Return the program's steps as the guards read them, without the searches for inner roots."""
        return with_any_derivative(lambda: self._read(code, owner), code)

    def _read(self, code: Fingerprint, owner: str) -> Flow | None:
        with marks.auditing(True), self._staged(code, owner) as (staged, _):
            return flow(staged)

    @contextlib.contextmanager
    def _staged(self, code: Fingerprint, owner: str) -> Iterator[tuple[jax.stages.Traced, PyTreeDef]]:
        """Yield JAX's trace and the structure of its results, within the settings that it was traced under."""
        outputs: list[PyTreeDef] = []

        def program(*leaves: Array) -> list[Array]:
            results, structure = jax.tree.flatten(self._call(jax.tree.unflatten(self.structure, leaves)))
            outputs.append(structure)
            return results

        with (
            _one_at_a_time,
            jax_settings.on_device(self.place.local_device),
            jax_settings.under(self.settings),
            marks.budget_megabytes(self.megabytes),
            marks.wide_steps(self.is_wide),
            marks.recording(self.recording),
            following(code, owner),
        ):
            arguments = [
                jax.ShapeDtypeStruct(shape, np.dtype(dtype), sharding=self.place.split if split else self.place.whole)
                for shape, dtype, split in self.shapes
            ]
            # With unused arguments left out, equations on two different columns would read alike.
            staged = jax.jit(program, out_shardings=self.place.whole, keep_unused=True).trace(*arguments)
            yield staged, outputs[0]

    def _call(self, arrays: tuple[PyTree, ...]) -> PyTree:
        """Call the function, and reword its errors for the user whose code it runs."""
        try:
            return self.function(*self.static, *arrays)
        except KeyError as error:
            packed = [array for array in arrays if isinstance(array, Packed)]
            missing_column = packed[0].explain(error) if packed else None
            raise missing_column or error_in_users_function(error) from error
        except jax.errors.JAXTypeError as error:
            raise EqsolveError(
                "JAX cannot trace the function, which uses the value of an array in plain Python or NumPy. Write "
                f"jnp for np, and jnp.where for `if`. JAX says: {str(error).splitlines()[0]}"
            ) from error
        except EqsolveError:
            raise
        except ORDINARY_ERRORS as error:
            raise error_in_users_function(error) from error


def _content(lowered: Lowered, outputs: PyTreeDef, found: Survey | None) -> str:
    """Digest a computation: its text, and the results' structure, marks and constants, which the text may lack."""
    results = fingerprint(outputs).digest or str(outputs)
    names = sorted(found.marks) if found else None
    constants = found.constants if found else None
    return digest(lowered.as_text(), results, repr(names), repr(constants))


def digest(*parts: str) -> str:
    """Return one hash of several strings."""
    return hashlib.sha256("\0".join(parts).encode(errors="backslashreplace")).hexdigest()
