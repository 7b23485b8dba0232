"""Names for the kinds of value that pass through the engine."""

from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

PyTree: TypeAlias = Any
Floats: TypeAlias = NDArray[np.floating[Any]]
# A NumPy array on the host, or a JAX array or tracer.
Array: TypeAlias = Any


class TestResult(NamedTuple):
    """A test's statistic, its degrees of freedom (a pair for an F test, None if simulated) and p-value."""

    statistic: float
    df: Any
    p: float


TestResult.__test__ = False  # type: ignore[attr-defined]  # not a class of tests, whatever pytest thinks
