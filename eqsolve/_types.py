"""Names for the kinds of value that pass through the engine."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

PyTree: TypeAlias = Any
Floats: TypeAlias = NDArray[np.floating[Any]]
# A NumPy array on the host, or a JAX array or tracer.
Array: TypeAlias = Any
