"""A standard error of exactly 0."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from .._errors import listed
from .._solvers.evaluations import Values
from .._types import Flags, Floats
from .findings import Finding
from .subject import Subject

_ROUNDING = 1e-14


def is_certain(values: Floats, se: Floats) -> Flags:
    return se <= _ROUNDING * np.abs(values)


def of_parameters(names: list[str], certain: Flags) -> Iterator[Finding]:
    if certain.any():
        yield _no_unit_moves(listed(np.array(names)[certain], 10), "If it is known, name it in fixed=.")


def of_statistic(subject: Subject, point: Values, names: list[str], certain: Flags) -> Iterator[Finding]:
    """A part may well be constant, as is a survival curve before the first event. One that moves in steps is not."""
    sample, stepping = subject.sample, np.zeros(len(names), bool)
    certain = certain & is_certain(point.total, np.sqrt(point.spread))  # or it is the sample's size, which is fixed
    for seed in range(3):
        w = sample.w * np.random.default_rng(seed).exponential(size=len(sample.w)) ** 2
        moved = np.abs(subject.at(point.x, dataclasses.replace(sample, w=w)).total - point.total)
        stepping |= certain & (moved > 1e-9 * np.abs(point.total) + 1e-12)
    if stepping.any():
        shown = listed(np.array(names)[stepping], 10)
        yield Finding(
            f"The standard error of {shown} is exactly 0, and wrong: it moves with the weights only in steps, as a "
            "median does, and autodiff does not see a step.",
            shown,
            "Solve an equation for it with solver=eq.Smoothed(), or take its spread from eq.resample.",
        )
    elif certain.all():
        yield _no_unit_moves(listed(names, 10), "For a value alone, use eq.evaluate.")


def _no_unit_moves(names: str, otherwise: str) -> Finding:
    return Finding(
        f"The standard error of {names} is exactly 0, since no unit's weight moves it, so its interval has no width.",
        names,
        f"Check that the data vary, and that the units enter through w and not only in steps. {otherwise}",
    )
