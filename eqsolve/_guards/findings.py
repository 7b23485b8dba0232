"""What the guards have in common."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from .._errors import listed
from .._runtime.sample import Sample
from .._solvers.evaluations import Values
from .._source import Line, describe_line
from .._types import Flags, Floats


class Finding(NamedTuple):
    cause: str
    subject: str
    remedy: str
    jumping: tuple[str, ...] = ()  # the parameters in which the equation jumps


def differs(point: Values, total: Floats) -> bool:
    """Whether `total` is not that of all the equations at `point`, by more than rounding could explain."""
    whole = point.whole
    size = np.sqrt(whole.spread) + np.abs(whole.total) + np.abs(whole.jacobian) @ np.abs(whole.theta) * 1e-4
    return not np.all(np.abs(total - whole.total) <= 1e-7 * size + 1e-12)


def lines_in_words(lines: Iterable[Line]) -> str:
    return " or ".join(map(describe_line, list(dict.fromkeys(lines))[:3]))


def rows_in_words(sample: Sample, cells: Flags) -> str:
    rows = np.flatnonzero(cells.reshape(len(cells), -1).any(axis=1) & (sample.w > 0))
    return f"row{'s' * (len(rows) > 1)} {listed(np.asarray(sample.sampling.unit_labels, object)[rows])}"
