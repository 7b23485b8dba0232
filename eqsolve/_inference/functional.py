"""The functional core: a fit as a pure JAX function."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import pandas as pd

from .._declare.equation import Declaration, Equation, require_equation
from .._declare.parameters import Layout
from .._declare.root import Root, require_float64, root
from .._declare.traced_newton import Status
from .._errors import DataError, choose
from .._runtime import settings
from .._runtime.alignment import row_labels
from .._runtime.code import following_variables, note_differences
from .._runtime.data import Packed, pack
from .._runtime.fingerprint import fingerprint
from .._runtime.internals import is_traced, lowers, names_in
from .._runtime.linear import equilibrate
from .._runtime.marks import DIFFERENCES
from .._runtime.sample import count_units
from .._runtime.sampling import cluster_labels
from .._runtime.tracing import with_any_derivative
from .._solvers.derivatives import Problem, linearise, scores_of, total_of
from .._types import AnyArray, Array, PyTree


class Solution(NamedTuple):
    """What `estimate` returns. Unless `status` is `Status.CONVERGED`, the rest is NaN.

    Attributes:
        params: The root, shaped like the start.
        se: Standard errors, shaped like the start.
        cov: The uncorrected sandwich.
        influence: One row for each unit, or for each cluster in order of appearance. Where the labels are traced, rows
            of 0 follow, up to the number of units.
        status: A `Status` code.
    """

    params: PyTree
    se: PyTree
    cov: Array
    influence: Array
    status: Array


def estimate(
    equation: Equation,
    data: PyTree,
    start: PyTree,
    *,
    weights: AnyArray | None = None,
    variance: str = "full",
    max_steps: int = 200,
    cluster: Any = None,
) -> Solution:
    """Solve an equation inside your own `jit`, `vmap` or `grad`. It returns a status where `solve` raises.

    The caller enables float64, as with `jax.enable_x64()`. `weights` are sampling weights. `cluster` has a label
    for each unit, or names a column; labels that your transformation traces must be numbers.

    Examples:
        >>> mean = eq.equation(lambda mu, y: y - mu)
        >>> samples = np.array([[1.0, 2.0, 6.0], [4.0, 5.0, 9.0]])
        >>> with jax.enable_x64():
        ...     many = jax.vmap(lambda y: eq.estimate(mean, y, 0.0))(samples)
        >>> print(np.asarray(many.params).round(2))
        [3. 6.]
    """
    equation = require_equation(equation)
    require_float64("eq.estimate")
    choose("variance", variance, ["full", "plug-in"])
    start = start(data) if callable(start) else start
    row_labels(data, {"weights": weights, "cluster": cluster})
    packed = jax.tree.map(jnp.asarray, pack(data))
    clusters = None if cluster is None else _clusters(cluster, data, count_units(packed))
    source = equation, packed.skeleton
    code = fingerprint(source)

    def solution() -> Solution:
        return _estimate(equation, packed, start, weights, clusters, variance, max_steps)

    def attempt() -> Solution:
        # The caller compiles it, too late for a second attempt.
        names = names_in(solution, []) if code.user_functions else set()
        if not lowers(names):
            raise NotImplementedError("a custom_vjp has no forward mode")
        if DIFFERENCES in names:
            note_differences()
        return solution()

    with following_variables(source, code), settings.as_the_engine_needs():
        return with_any_derivative(attempt, code)


class _Clusters(NamedTuple):
    number: AnyArray  # each unit's, in order of appearance
    rows: int
    are_usable: Array | bool


def _clusters(cluster: Any, data: PyTree, units: int) -> _Clusters:
    labels = data[cluster] if isinstance(cluster, str) and isinstance(data, dict) and cluster in data else cluster
    if not is_traced(labels):
        number = pd.factorize(cluster_labels(cluster, data, units))[0]
        return _Clusters(number, int(number.max()) + 1, True)
    if labels.shape != (units,):
        raise DataError(f"cluster has shape {labels.shape}, but there are {units} units. Give one value for each.")
    ordered = jnp.argsort(labels, stable=True)
    first = ordered[jnp.searchsorted(labels[ordered], labels)]
    number = (jnp.cumsum(first == jnp.arange(units)) - 1)[first]
    return _Clusters(number, units, ~jnp.isnan(labels).any())


def _estimate(
    equation: Declaration,
    packed: Packed,
    start: PyTree,
    weights: AnyArray | None,
    clusters: _Clusters | None,
    variance: str,
    max_steps: int,
) -> Solution:
    layout = Layout.of(start, equation.parameter)
    w = jnp.ones(count_units(packed)) if weights is None else jnp.asarray(weights, dtype=jnp.float64)
    problem, carry = Problem(equation, layout, variance), equation.first_carry(packed)
    found = find_root(problem, layout.flatten(start, jnp), packed, w, carry, max_steps)
    at = linearise(problem, found.value, packed, w, carry)
    scores = scores_of(problem, found.value, packed, w, carry) if at.scores is None else at.scores
    rows, columns = jax.lax.stop_gradient(equilibrate(jax.lax.stop_gradient(at.jacobian), jnp))
    inverse = columns[:, None] * jnp.linalg.inv(rows[:, None] * at.jacobian * columns) * rows
    influence = -(w[:, None] * scores) @ inverse.T
    is_sound, counts = jnp.isfinite(influence).all() & (w >= 0).all(), w > 0
    if clusters is not None:
        influence = jax.ops.segment_sum(influence, clusters.number, clusters.rows)
        counts = jax.ops.segment_sum(w, clusters.number, clusters.rows) > 0
        # The influence of a lone cluster is 0, which is no variance.
        is_sound &= clusters.are_usable & (counts.sum() > 1)
    # A term without weights, such as a penalty, moves every score alike, which is no variance either.
    influence -= counts[:, None] * influence.sum(axis=0) / counts.sum()
    broken = (found.status == Status.CONVERGED) & ~is_sound
    status = jnp.where(broken, Status.NON_FINITE, found.status)
    spoil = jnp.where(status == Status.CONVERGED, 0.0, jnp.nan)
    cov = influence.T @ influence + spoil
    params, se = layout.unflatten(found.value + spoil), layout.unflatten(jnp.sqrt(jnp.diag(cov)))
    return Solution(params, se, cov, influence + spoil, status)


def find_root(problem: Problem, start: Array, data: Packed, w: Array, carry: PyTree, max_steps: int) -> Root:
    """The flat root of an equation, traced."""
    return root(lambda x: total_of(problem, x, data, w, carry)[0], start, full_output=True, max_steps=max_steps)
