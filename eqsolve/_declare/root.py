"""Roots inside equations, differentiated by the implicit function theorem."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.ad_checkpoint import checkpoint_name
from jax.custom_derivatives import SymbolicZero

from .._errors import DataError, choose
from .._runtime.internals import hoist_constants
from .._runtime.marks import PARAMETER, SOLVED, UNREPORTED_LIMIT, auditing, holding_nuisances, recording
from .._types import Array, PyTree
from .differentiable import differentiated
from .parameters import Layout
from .traced_newton import Outcome, Status, solve_linear, traced_newton


class Root(NamedTuple):
    """A root with its diagnostics, from `root(..., full_output=True)`.

    Attributes:
        value: The root, shaped like the start. NaN unless the search converged.
        status: A `Status` code.
        dropped: True for each parameter that lies in an aliased or diverging direction.
        inverse_jacobian: Of the flattened system, on the directions that were kept.
    """

    value: PyTree
    status: Array
    dropped: PyTree
    inverse_jacobian: Array


class Record(NamedTuple):
    """A root that failed or dropped directions, seen during a diagnostic run."""

    name: str
    status: Status
    parameters: list[str]


records: list[Record] = []


def root(
    f: Callable[[PyTree], PyTree],
    start: PyTree,
    *,
    singular: str = "raise",
    full_output: bool = False,
    max_steps: int = 200,
    name: str | None = None,
    linear: bool = False,
    known: Root | None = None,
) -> Any:
    """The x with f(x) = 0, differentiable in everything that `f` closes over.

    Use it inside an equation. If the search fails the root is NaN, and `solve` raises an error with
    the cause.

    Args:
        f: Returns a PyTree shaped like its argument.
        start: Where the search begins. With `"limit"` it also sets the scale against which a slope
            counts as vanished, so it must not itself lie far out along a separated direction.
        singular: `"raise"`, or `"limit"` to drop aliased and separated directions. `solve` then warns
            of what was dropped, unless you take the report yourself with `full_output`.
        full_output: Return a `Root` in place of the value.
        max_steps: The most evaluations of `f`.
        name: What messages call this root.
        linear: Say that `f` is linear, as in least squares. That needs no search, and compiles sooner.
        known: The `Root` that an earlier call found for this very `f`. It gets its derivative here, without a search.

    Examples:
        >>> def geometric_mean(y, w):
        ...     return jnp.exp(eq.root(lambda log_mean: w @ (jnp.log(y) - log_mean), 0.0))
        >>> print(f"{eq.statistic(geometric_mean, np.array([1.0, 4.0, 16.0])).params:.2f}")
        4.00
    """
    choose("singular", singular, ["raise", "limit"])
    require_float64("eq.root")
    layout = Layout.of(start, name or "root")
    x0 = jax.lax.stop_gradient(layout.flatten(start, jnp))
    if auditing.value:
        x = checkpoint_name(x0, PARAMETER + layout.label)
        x = x + layout.match(f(layout.unflatten(x)))
        sketch = Root(layout.unflatten(x), jnp.zeros((), int), layout.unflatten(x0 != x0), jnp.eye(layout.size))
        return sketch if full_output else sketch.value
    with holding_nuisances(False):
        closed, constants = hoist_constants(lambda x: layout.match(differentiated(lambda: f(layout.unflatten(x)))), x0)
    if known is None:
        frozen = jax.lax.stop_gradient(constants)
        search = solve_linear if linear else functools.partial(traced_newton, max_steps=max_steps)
        outcome = search(lambda x: closed(x, *frozen), x0, singular)
    else:
        dropped = layout.flatten(known.dropped, jnp) > 0
        outcome = outcome_of(known._replace(value=layout.flatten(known.value, jnp), dropped=dropped))
    found = differentiable(closed, constants, outcome, layout, quiet=full_output)
    if full_output:
        return found._replace(value=layout.unflatten(found.value), dropped=layout.unflatten(found.dropped))
    return layout.unflatten(checkpoint_name(found.value, UNREPORTED_LIMIT) if singular == "limit" else found.value)


def outcome_of(known: Root) -> Outcome:
    """Return a flat root as its search left it, without any derivative that it had."""
    outcome = Outcome(x=known.value, inverse=known.inverse_jacobian, unidentified=known.dropped, status=known.status)
    frozen: Outcome = jax.lax.stop_gradient(jax.tree.map(jnp.asarray, outcome))
    return frozen


def differentiable(
    f: Callable[..., Array], constants: list[Array], outcome: Outcome, layout: Layout, quiet: bool
) -> Root:
    """The flat root of f(x, *constants) that a search found, or a stack of independent ones, with its derivative."""
    x = jnp.where((outcome.status == Status.CONVERGED)[..., None], outcome.x, jnp.nan)
    # Named, so that the reverse pass of `sweep` keeps them and does not solve again.
    x, inverse = checkpoint_name(x, SOLVED), checkpoint_name(outcome.inverse, SOLVED)
    x = fitted(_implicit_root(f, x, inverse, *constants))
    if recording.value:
        jax.debug.callback(functools.partial(_record, layout, quiet=quiet), outcome.status, outcome.unidentified)
    return Root(x, outcome.status, outcome.unidentified, inverse)


def fitted(nuisance: PyTree) -> PyTree:
    """Mark a nuisance with a closed form, so that `variance="plug-in"` holds it fixed as it does a root."""
    return jax.lax.stop_gradient(nuisance) if holding_nuisances.value else nuisance


def require_float64(what: str) -> None:
    """Raise unless JAX computes in double precision here."""
    if not jax.config.jax_enable_x64:  # type: ignore[attr-defined]
        raise DataError(
            f"{what} needs float64, which eqsolve cannot switch on inside your own JAX code. Put the "
            "outermost call under `with jax.enable_x64():`, or call "
            "jax.config.update('jax_enable_x64', True) first."
        )


def _record(layout: Layout, codes: Array, unidentified: Array, quiet: bool) -> None:
    for code, lost in zip(np.ravel(codes), np.reshape(unidentified, (-1, layout.size)), strict=True):
        if code != Status.CONVERGED or (lost.any() and not quiet):
            records.append(Record(layout.label, Status(int(code)), layout.named(lost)))


def _jacobian(f: Callable[..., Array], x: Array, *constants: Array) -> Array:
    """In x, or for a stack of independent equations in each row of x."""

    def along(direction: Array) -> Array:
        return jax.jvp(lambda x: f(x, *constants), (x,), (jnp.broadcast_to(direction, x.shape),))[1]

    return jax.vmap(along, out_axes=-1)(jnp.eye(x.shape[-1]))


def _tangent(g: Callable[..., Array], primals: tuple[Array, ...], tangents: tuple[Any, ...]) -> Array:
    """The change in g(*primals), without work for the arguments that stand still."""
    moving = [k for k, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero)]

    def of_moving(*values: Array) -> Array:
        replaced = dict(zip(moving, values, strict=True))
        return g(*(replaced.get(k, primal) for k, primal in enumerate(primals)))

    return jax.jvp(of_moving, [primals[k] for k in moving], [tangents[k] for k in moving])[1]


# The solver's last inverse Jacobian is reused for the derivative. Both rules call these same
# functions, so derivatives of any order are right.
@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _root_with_rule(f: Callable[..., Array], x: Array, inverse: Array, *constants: Array) -> Array:
    return x


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _inverse_with_rule(f: Callable[..., Array], inverse: Array, x: Array, *constants: Array) -> Array:
    return inverse


def _keeping_its_rule(function: Callable[..., Array]) -> Callable[..., Array]:
    """JAX 0.10 drops a custom rule when it differentiates a scan, unless the call lies under a checkpoint."""
    return lambda f, *arrays: jax.checkpoint(functools.partial(function, f), prevent_cse=False)(*arrays)


_implicit_root, _known_inverse = _keeping_its_rule(_root_with_rule), _keeping_its_rule(_inverse_with_rule)


@functools.partial(_root_with_rule.defjvp, symbolic_zeros=True)
def _root_rule(f: Callable[..., Array], primals: Any, tangents: Any) -> tuple[Array, Array]:
    x, inverse, *constants = primals
    x = _implicit_root(f, x, inverse, *constants)
    inverse = _known_inverse(f, inverse, x, *constants)
    change = _tangent(functools.partial(f, x), tuple(constants), tangents[2:])
    return x, -jnp.einsum("...ij,...j->...i", inverse, change)


@functools.partial(_inverse_with_rule.defjvp, symbolic_zeros=True)
def _inverse_rule(f: Callable[..., Array], primals: Any, tangents: Any) -> tuple[Array, Array]:
    inverse = _known_inverse(f, *primals)
    return inverse, -inverse @ _tangent(functools.partial(_jacobian, f), primals[1:], tangents[1:]) @ inverse
