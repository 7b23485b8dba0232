"""Roots inside equations, differentiated by the implicit function theorem."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.ad_checkpoint import checkpoint_name
from jax.custom_derivatives import SymbolicZero

from .._counts import whole_counts
from .._errors import DataError, choose
from .._runtime.internals import hoist_constants
from .._runtime.marks import PARAMETER, SOLVED, UNREPORTED_LIMIT, auditing, holding_nuisances, recording
from .._types import Array, PyTree
from .parameters import ParameterLayout
from .supplied_derivatives import differentiated
from .traced_newton import NewtonOutcome, Status, solve_linear, traced_newton

_Tangents = tuple[Array | SymbolicZero, ...]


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


class InnerRootReport(NamedTuple):
    """A root that failed or dropped directions, seen during a diagnostic run."""

    name: str  # what messages call the root
    status: Status
    parameters: list[str]  # the names of those left unidentified


# Host callbacks add to this while `recording` is set, and the diagnosis empties it.
reports: list[InnerRootReport] = []


@whole_counts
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
) -> PyTree:
    """Return the x with f(x) = 0, differentiable in everything that `f` closes over.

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
    layout = ParameterLayout.of(start, name or "root")
    x0 = jax.lax.stop_gradient(layout.flatten(start, jnp))
    if auditing.value:
        sketch = _sketch_for_guards(f, x0, layout)
        return sketch if full_output else sketch.value

    def flat_f(x: Array) -> Array:
        return layout.match(differentiated(lambda: f(layout.unflatten(x))))

    # The search needs the whole slope of f, through any roots within it, even under a plug-in variance.
    with holding_nuisances(False):
        closed, constants = hoist_constants(flat_f, x0)
    if known is None:
        # The search itself is never differentiated: the root gets its derivative afterwards.
        frozen = jax.lax.stop_gradient(constants)
        search = solve_linear if linear else functools.partial(traced_newton, max_steps=max_steps)
        outcome = search(lambda x: closed(x, *frozen), x0, singular)
    else:
        dropped = layout.flatten(known.dropped, jnp) > 0
        outcome = outcome_of(known._replace(value=layout.flatten(known.value, jnp), dropped=dropped))
    found = with_derivative(closed, constants, outcome, layout, quiet=full_output)
    if full_output:
        return found._replace(value=layout.unflatten(found.value), dropped=layout.unflatten(found.dropped))
    if singular == "limit":
        # The mark tells `solve` to look for dropped directions, which the caller has not asked to see.
        return layout.unflatten(checkpoint_name(found.value, UNREPORTED_LIMIT))
    return layout.unflatten(found.value)


def _sketch_for_guards(f: Callable[[PyTree], PyTree], x0: Array, layout: ParameterLayout) -> Root:
    """Return a stand-in for the root: one step from a marked start. It depends on all that the root does."""
    x = checkpoint_name(x0, PARAMETER + layout.label)
    x = x + layout.match(f(layout.unflatten(x)))
    return Root(
        value=layout.unflatten(x),
        status=jnp.zeros((), int),
        dropped=layout.unflatten(x0 != x0),
        inverse_jacobian=jnp.eye(layout.size),
    )


def outcome_of(known: Root) -> NewtonOutcome:
    """Return a flat root as its search left it, without any derivative that it had."""
    outcome = NewtonOutcome(
        x=known.value, inverse=known.inverse_jacobian, unidentified=known.dropped, status=known.status
    )
    frozen: NewtonOutcome = jax.lax.stop_gradient(jax.tree.map(jnp.asarray, outcome))
    return frozen


def with_derivative(
    f: Callable[..., Array], constants: list[Array], outcome: NewtonOutcome, layout: ParameterLayout, quiet: bool
) -> Root:
    """Give a derivative to the flat root of f(x, *constants) that a search found, or to a stack of independent ones."""
    x = jnp.where((outcome.status == Status.CONVERGED)[..., None], outcome.x, jnp.nan)
    # These are named, so that the reverse pass of `sweep` keeps them and does not solve again.
    x = checkpoint_name(x, SOLVED)
    inverse = checkpoint_name(outcome.inverse, SOLVED)
    x = fitted(_implicit_root(f, x, inverse, *constants))
    if recording.value:
        jax.debug.callback(functools.partial(_report, layout, quiet=quiet), outcome.status, outcome.unidentified)
    return Root(value=x, status=outcome.status, dropped=outcome.unidentified, inverse_jacobian=inverse)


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


def _report(layout: ParameterLayout, codes: Array, unidentified: Array, quiet: bool) -> None:
    """Report each root that failed and, unless `quiet`, each that dropped a direction."""
    for code, lost in zip(np.ravel(codes), np.reshape(unidentified, (-1, layout.size)), strict=True):
        if code != Status.CONVERGED or (lost.any() and not quiet):
            reports.append(InnerRootReport(name=layout.label, status=Status(int(code)), parameters=layout.named(lost)))


def _jacobian(f: Callable[..., Array], x: Array, *constants: Array) -> Array:
    """Return the Jacobian of f in x, or for a stack of independent equations one for each row of x."""

    def along(direction: Array) -> Array:
        _, change = jax.jvp(lambda x: f(x, *constants), (x,), (jnp.broadcast_to(direction, x.shape),))
        return change

    return jax.vmap(along, out_axes=-1)(jnp.eye(x.shape[-1]))


def _tangent(g: Callable[..., Array], primals: tuple[Array, ...], tangents: _Tangents) -> Array:
    """Return the change in g(*primals), without work for the arguments that stand still."""
    moving = [k for k, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero)]

    def of_moving(*values: Array) -> Array:
        replaced = dict(zip(moving, values, strict=True))
        return g(*(replaced.get(k, primal) for k, primal in enumerate(primals)))

    _, change = jax.jvp(of_moving, [primals[k] for k in moving], [tangents[k] for k in moving])
    return change


# The solver's last inverse Jacobian is reused for the derivative. Both rules call these same
# functions, so derivatives of any order are right.
@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _root_with_rule(f: Callable[..., Array], x: Array, inverse: Array, *constants: Array) -> Array:
    return x


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _inverse_with_rule(f: Callable[..., Array], inverse: Array, x: Array, *constants: Array) -> Array:
    return inverse


def _keeping_its_rule(function: Callable[..., Array]) -> Callable[..., Array]:
    """Put the call under a checkpoint. Without one, JAX 0.10 drops a custom rule when it differentiates a scan."""
    return lambda f, *arrays: jax.checkpoint(functools.partial(function, f), prevent_cse=False)(*arrays)


_implicit_root = _keeping_its_rule(_root_with_rule)
_known_inverse = _keeping_its_rule(_inverse_with_rule)


@functools.partial(_root_with_rule.defjvp, symbolic_zeros=True)
def _root_rule(f: Callable[..., Array], primals: tuple[Array, ...], tangents: _Tangents) -> tuple[Array, Array]:
    """Apply the implicit function theorem: dx = −J⁻¹ df, where df is the change that the constants make."""
    x, inverse, *constants = primals
    _, _, *constant_tangents = tangents
    x = _implicit_root(f, x, inverse, *constants)
    inverse = _known_inverse(f, inverse, x, *constants)
    change = _tangent(functools.partial(f, x), tuple(constants), tuple(constant_tangents))
    return x, -jnp.einsum("...ij,...j->...i", inverse, change)


@functools.partial(_inverse_with_rule.defjvp, symbolic_zeros=True)
def _inverse_rule(f: Callable[..., Array], primals: tuple[Array, ...], tangents: _Tangents) -> tuple[Array, Array]:
    """Apply d(J⁻¹) = −J⁻¹ dJ J⁻¹. The first primal is the inverse, and J depends on all the others."""
    inverse = _known_inverse(f, *primals)
    return inverse, -inverse @ _tangent(functools.partial(_jacobian, f), primals[1:], tangents[1:]) @ inverse
