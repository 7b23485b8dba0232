"""The functional core: a fit as a pure JAX function, for use inside `jit`, `vmap` and `grad`.

Traced code cannot raise on a value, so a failure shows as a status and as NaN.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import pandas as pd

from .._counts import whole_counts
from .._declare.equation import Declaration, Equation, require_equation
from .._declare.parameters import ParameterLayout
from .._declare.root import require_float64, root
from .._declare.traced_newton import Status
from .._errors import DataError, choose
from .._runtime import jax_settings
from .._runtime.code import following_variables, note_differences
from .._runtime.fingerprint import fingerprint
from .._runtime.internals import is_traced, lowers, names_in
from .._runtime.linear import equilibrate
from .._runtime.marks import DIFFERENCES
from .._runtime.packing import Packed, pack, row_labels
from .._runtime.sample import count_units
from .._runtime.sampling_design import cluster_labels
from .._runtime.tracing import with_any_derivative
from .._solvers.derivatives import Problem, linearise, scores_of, total_of
from .._types import AnyArray, Array, PyTree
from .estimated_weights import PerUnit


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


@whole_counts
def estimate(
    equation: Equation,
    data: PyTree,
    start: PyTree,
    *,
    weights: AnyArray | None = None,
    variance: str = "full",
    max_steps: int = 200,
    cluster: PerUnit = None,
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
    row_labels(data, {"weights": weights, "cluster": cluster})  # which refuses pandas indexes that disagree
    packed = jax.tree.map(jnp.asarray, pack(data))
    clusters = None if cluster is None else _clusters(cluster, data, count_units(packed))
    source = equation, packed.skeleton
    code = fingerprint(source)

    def solution() -> Solution:
        return _estimate(equation, packed, start, weights, clusters, variance, max_steps)

    def attempt() -> Solution:
        # The caller compiles it, which is too late for a second attempt. So it is traced here first, to see whether
        # its derivatives will compile.
        names = names_in(solution, []) if code.user_functions else set()
        if not lowers(names):
            raise NotImplementedError("a custom_vjp has no forward mode")
        if DIFFERENCES in names:
            note_differences()
        return solution()

    with following_variables(source, code), jax_settings.as_the_engine_needs():
        return with_any_derivative(attempt, code)


class _Clusters(NamedTuple):
    """The units' clusters, numbered from 0 in order of appearance."""

    number: AnyArray  # each unit's cluster
    rows: int  # how many clusters there are, or for traced labels the most that there can be
    are_usable: Array | bool  # whether no label is NaN


def _clusters(cluster: PerUnit, data: PyTree, units: int) -> _Clusters:
    is_column = isinstance(cluster, str) and isinstance(data, dict) and cluster in data
    labels: PyTree = data[cluster] if is_column else cluster
    if is_traced(labels):
        return _traced_clusters(labels, units)
    number, _ = pd.factorize(cluster_labels(cluster, data, units))
    return _Clusters(number, rows=int(number.max()) + 1, are_usable=True)


def _traced_clusters(labels: Array, units: int) -> _Clusters:
    """Number traced labels as `pd.factorize` would, with arrays whose shapes do not depend on them."""
    if labels.shape != (units,):
        raise DataError(f"cluster has shape {labels.shape}, but there are {units} units. Give one value for each.")
    order = jnp.argsort(labels, stable=True)
    first_of_cluster = order[jnp.searchsorted(labels[order], labels)]  # for each unit
    is_first = first_of_cluster == jnp.arange(units)
    number = (jnp.cumsum(is_first) - 1)[first_of_cluster]
    return _Clusters(number, rows=units, are_usable=~jnp.isnan(labels).any())


def _estimate(
    equation: Declaration,
    packed: Packed,
    start: PyTree,
    weights: AnyArray | None,
    clusters: _Clusters | None,
    variance: str,
    max_steps: int,
) -> Solution:
    layout = ParameterLayout.of(start, equation.parameter)
    w = jnp.ones(count_units(packed)) if weights is None else jnp.asarray(weights, dtype=jnp.float64)
    problem = Problem(equation, layout, variance)
    carry = equation.first_carry(packed)

    def total(x: Array) -> Array:
        value, _ = total_of(problem, x, packed, w, carry)
        return value

    found = root(total, layout.flatten(start, jnp), full_output=True, max_steps=max_steps)
    at_root = linearise(problem, found.value, packed, w, carry)
    scores = scores_of(problem, found.value, packed, w, carry) if at_root.scores is None else at_root.scores
    inverse = _equilibrated_inverse(at_root.jacobian)
    influence = -(w[:, None] * scores) @ inverse.T
    is_sound = jnp.isfinite(influence).all() & (w >= 0).all()
    is_counted = w > 0
    if clusters is not None:
        influence = jax.ops.segment_sum(influence, clusters.number, clusters.rows)
        is_counted = jax.ops.segment_sum(w, clusters.number, clusters.rows) > 0
        # The influence of a lone cluster is 0, which is no variance.
        is_sound &= clusters.are_usable & (is_counted.sum() > 1)
    # A term without weights, such as a penalty, moves every score alike, which is no variance either. So the rows that
    # count are centred, and the mask leaves the others at 0.
    influence -= is_counted[:, None] * influence.sum(axis=0) / is_counted.sum()
    is_broken = (found.status == Status.CONVERGED) & ~is_sound
    status = jnp.where(is_broken, Status.NON_FINITE, found.status)
    nan_if_failed = jnp.where(status == Status.CONVERGED, 0.0, jnp.nan)
    cov = influence.T @ influence + nan_if_failed
    return Solution(
        params=layout.unflatten(found.value + nan_if_failed),
        se=layout.unflatten(jnp.sqrt(jnp.diag(cov))),
        cov=cov,
        influence=influence + nan_if_failed,
        status=status,
    )


def _equilibrated_inverse(jacobian: Array) -> Array:
    """Invert a Jacobian with its rows and columns scaled alike. The scales cancel, so they need no derivative."""
    rows, columns = jax.lax.stop_gradient(equilibrate(jax.lax.stop_gradient(jacobian), jnp))
    inverse: Array = columns[:, None] * jnp.linalg.inv(rows[:, None] * jacobian * columns) * rows
    return inverse
