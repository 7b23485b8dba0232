"""Which equations a score test solves for the other parameters, and which it tests.

An equation stays with its parameter where it plainly has one: in a stack, a triangular system or a gradient. Equations
that determine several parameters only together, as instruments do, are mixed as restricted GMM would mix them (Newey
and West, 1987). That gives one test for any invertible mix of them.
"""

import numpy as np

from .._runtime.linear import decompose
from .._solvers.solver import Solved
from .._types import Flags, Floats, Ints

# This share of a slope can be noise. An exact one has only rounding, but a smoothed one is a mean over draws.
_NOISE = 1e-7
_NOISE_IF_SMOOTHED = 0.1


def own_equations(solved: Solved, influence: Floats, tested: list[int]) -> Floats:
    """Return a matrix whose k-th row is the mix of the equations that belongs to the k-th free parameter.

    `influence` has a column for every parameter, free or fixed.
    """
    system = solved.system
    jacobian = solved.point.jacobian
    mix = np.eye(len(jacobian))
    # A built-in model already lists each equation with its parameter.
    blocks = [block for name, block in system.blocks.items() if not system.problem.equation.is_built_in(name)]
    if len(set(tested)) == len(mix) or not blocks:
        return mix
    influence = influence[:, system.free]
    if not np.isfinite(influence).all():
        return mix
    # `enters` says whether each parameter enters each equation.
    if system.resolution:
        # A smoothed slope is seldom exactly 0. So a parameter enters only if one standard error of it has a fair share
        # of the largest such effect on that equation.
        tolerance = _NOISE_IF_SMOOTHED
        effects = np.abs(jacobian) * np.linalg.norm(influence, axis=0)
        enters = effects > tolerance * effects.max(axis=1, keepdims=True)
    else:
        tolerance = _NOISE
        enters = jacobian != 0
    for block in blocks:
        for rows_in_block, columns_in_block in _joint_parts(enters[np.ix_(block, block)]):
            rows = block[rows_in_block]
            columns = block[columns_in_block]
            is_tested = np.isin(columns, tested)
            slope = jacobian[np.ix_(rows, columns)]
            own = _as_a_gradient(slope, tolerance)
            if own is None and is_tested.any() and not is_tested.all():
                own = _efficient_mix(slope, influence[:, columns], is_tested)
            mix[columns] = 0.0
            mix[np.ix_(columns, rows)] = np.eye(len(rows)) if own is None else own
    return mix


def _joint_parts(enters: Flags) -> list[tuple[Ints, Ints]]:
    """Return the smallest sets of equations that determine as many parameters, once the others are known.

    Each set comes with those parameters. They are the diagonal blocks of the matrix's block-triangular form.
    """
    from scipy.sparse import csgraph, csr_array

    row_of = csgraph.maximum_bipartite_matching(csr_array(enters), perm_type="row")
    if (row_of < 0).any():
        return []
    count, part = csgraph.connected_components(csr_array(enters[row_of]), connection="strong")
    return [(np.sort(row_of[part == k]), np.flatnonzero(part == k)) for k in range(count)]


def _as_a_gradient(slope: Floats, tolerance: float) -> Floats | None:
    """Return the order of the equations in which their slope is symmetric, as a matrix, if there is one."""
    from scipy.optimize import linear_sum_assignment

    size = np.abs(slope).max(axis=0)[:, None]
    # A gradient's k-th equation has the slopes that all the equations have in the k-th parameter.
    by_equation = np.sort(slope, axis=1)
    by_parameter = np.sort(slope.T, axis=1)
    mismatch = np.array([np.abs(by_equation - own).max(axis=1) for own in by_parameter]) / size
    # Of two orders that are symmetric, as with standardised covariates, the gradient has the larger diagonal.
    _, likeliest = linear_sum_assignment(mismatch - tolerance * np.abs(slope.T) / size)
    for order in (likeliest, np.arange(len(slope))):
        ordered = slope[order]
        if np.all(np.abs(ordered - ordered.T) <= tolerance * _size_of_entries(ordered)):
            return np.eye(len(slope))[order]
    return None


def _size_of_entries(slope: Floats) -> Floats:
    """Return the size of each entry and its mirror image, in a way that no change of units alters."""
    diagonal = np.sqrt(np.abs(np.diag(slope)))
    return np.maximum(np.outer(diagonal, diagonal), np.abs(slope))


def _efficient_mix(slope: Floats, influence: Floats, is_tested: Flags) -> Floats:
    """Return the mix of the equations that restricted GMM would use.

    A tested parameter's equation is Newton's step in it. Any other's is its step less its regression on those steps.
    """
    steps = -decompose(slope).inverse
    regression, *_ = np.linalg.lstsq(influence[:, is_tested], influence[:, ~is_tested], rcond=None)
    steps[~is_tested] -= regression.T @ steps[is_tested]
    return steps
