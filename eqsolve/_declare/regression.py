"""Many regressions on one design, solved together and differentiated by the implicit function theorem."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from .._counts import whole_counts
from .._errors import choose
from .._runtime.internals import hoist_constants
from .._runtime.marks import holding_nuisances
from .._types import Array, PyTree
from .parameters import ParameterLayout
from .root import Root, outcome_of, require_float64, with_derivative
from .traced_newton import NewtonOutcome, newton_for_each


@whole_counts
def regressions(
    residual: Callable[[Array, PyTree], Array],
    design: Array,
    blocks: PyTree,
    start: Array,
    *,
    singular: str = "raise",
    max_steps: int = 200,
    name: str = "regression",
    known: Root | None = None,
) -> Root:
    """Find, for each row γ of `start`, the root of Σ x · residual(x'γ), summed over the rows x of a shared design.

    It is `root` under `vmap`, but quicker: one derivative of `residual` and one matrix product give every Jacobian.

    Args:
        residual: Takes the linear predictors of one block, (rows, regressions), and that block's part of `blocks`.
            Each entry of its result may depend only on the same entry of the predictors, and should fall or
            rise with it throughout.
        design: The design in blocks of rows, (blocks, rows, columns). One block is in memory at a time.
        blocks: Arrays with a leading axis over the blocks, such as responses and weights.
        start: (regressions, columns).
        singular: As for `root`.
        max_steps: As for `root`.
        name: As for `root`.
        known: As for `root`.

    Returns:
        A `Root` whose parts have a leading axis over the regressions.
    """
    choose("singular", singular, ["raise", "limit"])
    require_float64("eq.regressions")
    start = jax.lax.stop_gradient(jnp.asarray(start, jnp.float64))
    columns = start.shape[1]
    # A Jacobian is symmetric, so only the pairs of columns in its upper triangle are computed.
    left, right = np.triu_indices(columns)
    pair_number = np.zeros((columns, columns), int)
    pair_number[left, right] = np.arange(len(left))
    pair_number[right, left] = np.arange(len(left))

    # XLA's quickest products want the design both ways round in memory.
    pieces = (*jax.lax.optimization_barrier((design, design.swapaxes(1, 2))), blocks)

    def score(gamma: Array) -> Array:
        return _sum_blocks(lambda x, x_transposed, block: x_transposed @ residual(x @ gamma.T, block), pieces).T

    def score_and_slope(gamma: Array) -> Array:
        """Return a row for each regression: its score, and then its Jacobian's upper triangle."""

        def of_block(x: Array, x_transposed: Array, block: PyTree) -> Array:
            predictor = x @ gamma.T
            value, curvature = jax.jvp(lambda eta: residual(eta, block), (predictor,), (jnp.ones_like(predictor),))
            return jnp.vstack([x_transposed @ value, (x_transposed[left] * x_transposed[right]) @ curvature])

        return _sum_blocks(of_block, pieces).T

    def search() -> NewtonOutcome:
        closed_both, constants = hoist_constants(score_and_slope, start)
        frozen = jax.lax.stop_gradient(constants)

        def linearised(gamma: Array) -> tuple[Array, Array]:
            both = closed_both(gamma, *frozen)
            return both[:, :columns], both[:, columns + pair_number]

        return newton_for_each(linearised, start, singular, max_steps)

    with holding_nuisances(False):
        closed, constants = hoist_constants(score, start)
        outcome = search() if known is None else outcome_of(known)
    return with_derivative(closed, constants, outcome, ParameterLayout.of(np.zeros(columns), name), quiet=True)


def _sum_blocks(function: Callable[..., Array], pieces: tuple[PyTree, ...]) -> Array:
    """Sum `function` over the blocks. The reverse pass computes each block again, to hold only one in memory."""
    design, *_ = pieces
    if len(design) == 1:
        return function(*jax.tree.map(lambda x: x[0], pieces))
    return jax.lax.map(jax.checkpoint(lambda piece: function(*piece), prevent_cse=False), pieces).sum(axis=0)
