"""A confirmed slip, and the helpers with which every guard confirms and words one."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from .._errors import listed
from .._runtime.sample import Sample
from .._solvers.evaluations import EquationValues
from .._types import Flags, Floats
from .._user_lines import Line, describe_line

# Two totals differ if they are further apart than this share of their size. That is far above the rounding of a sum
# in float64, and far below anything that would show in an estimate.
_RELATIVE_TOLERANCE = 1e-7
# This serves where the size is 0.
_ABSOLUTE_TOLERANCE = 1e-12
# The terms of a total can be as large as |Jacobian| · |θ| and then cancel, which leaves their rounding behind. Only a
# small share of that counts towards the size, or a parameter far from 0 would hide real slips.
_SHARE_OF_CANCELLED_TERMS = 1e-4
_MOST_LINES_NAMED = 3


class Slip(NamedTuple):
    """A mistake that a guard has confirmed, in the words of its warning."""

    cause: str  # what is wrong, and at which line
    subject: str  # the parameter, column or argument that it concerns
    remedy: str  # what the user should do
    jumping: tuple[str, ...] = ()  # the parameters in which the equation jumps


def differs(point: EquationValues, total: Floats) -> bool:
    """Say whether `total` is not that of all the equations at `point`, by more than rounding could explain."""
    whole = point.whole
    cancelled_terms = np.abs(whole.jacobian) @ np.abs(whole.theta)
    size = np.sqrt(whole.spread) + np.abs(whole.total) + cancelled_terms * _SHARE_OF_CANCELLED_TERMS
    return not np.all(np.abs(total - whole.total) <= _RELATIVE_TOLERANCE * size + _ABSOLUTE_TOLERANCE)


def lines_in_words(lines: Iterable[Line]) -> str:
    """Describe the first few distinct lines, as alternatives."""
    distinct = list(dict.fromkeys(lines))
    return " or ".join(map(describe_line, distinct[:_MOST_LINES_NAMED]))


def rows_in_words(sample: Sample, cells: Flags) -> str:
    """List the labels of the rows that hold any of the marked `cells`, apart from rows with weight 0."""
    is_marked = cells.reshape(len(cells), -1).any(axis=1)
    rows = np.flatnonzero(is_marked & (sample.w > 0))
    labels = np.asarray(sample.sampling.unit_labels, object)[rows]
    noun = "rows" if len(rows) > 1 else "row"
    return f"{noun} {listed(labels)}"
