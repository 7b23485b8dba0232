"""The guard against a standard error of exactly 0, which says that no unit's weight moves the estimate."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from .._errors import listed
from .._solvers.evaluations import EquationValues
from .._types import Flags, Floats
from .guarded import Guarded
from .slips import Slip

# A standard error below this share of its estimate is within some fifty units of the estimate's last place.
_ROUNDING = 1e-14
# One set of random weights may leave a median where it is, so several are tried.
_REWEIGHTINGS = 3
# A constant that is computed from other weights differs by rounding alone, which stays well below these.
_RELATIVE_STEP = 1e-9
_ABSOLUTE_STEP = 1e-12


def has_zero_error(values: Floats, se: Floats) -> Flags:
    """Say for each value whether its standard error is 0 but for rounding."""
    return se <= _ROUNDING * np.abs(values)


def of_parameters(names: list[str], x: Floats, se: Floats) -> Iterator[Slip]:
    """Yield a slip if any parameter of the root `x` has a standard error of 0."""
    is_zero = has_zero_error(x, se)
    if is_zero.any():
        yield _no_unit_moves(listed(np.array(names)[is_zero], 10), "If it is known, name it in fixed=.")


def of_statistic(guarded: Guarded, point: EquationValues, names: list[str], is_zero: Flags) -> Iterator[Slip]:
    """Yield a slip if a part that `is_zero` marks moves in steps, or if no part has any error.

    A part may well be constant, as is a survival curve before the first event.
    """
    sample = guarded.sample
    # The sum of the weights has scores, and loses its error only to centring, since the sample's size is fixed.
    is_zero = is_zero & has_zero_error(point.total, np.sqrt(point.spread))
    moves_in_steps = np.zeros(len(names), bool)
    for seed in range(_REWEIGHTINGS):
        w = sample.w * np.random.default_rng(seed).exponential(size=len(sample.w)) ** 2
        reweighted = guarded.at(point.x, dataclasses.replace(sample, w=w))
        change = np.abs(reweighted.total - point.total)
        moves_in_steps |= is_zero & (change > _RELATIVE_STEP * np.abs(point.total) + _ABSOLUTE_STEP)
    if moves_in_steps.any():
        shown = listed(np.array(names)[moves_in_steps], 10)
        yield Slip(
            f"The standard error of {shown} is exactly 0, and wrong: it moves with the weights only in steps, as a "
            "median does, and autodiff does not see a step.",
            shown,
            "Solve an equation for it with solver=eq.Smoothed(), or take its spread from eq.resample.",
        )
    elif is_zero.all():
        yield _no_unit_moves(listed(names, 10), "For a value alone, use eq.evaluate.")


def _no_unit_moves(names: str, other_remedy: str) -> Slip:
    return Slip(
        f"The standard error of {names} is exactly 0, since no unit's weight moves it, so its interval has no width.",
        names,
        f"Check that the data vary, and that the units enter through w and not only in steps. {other_remedy}",
    )
