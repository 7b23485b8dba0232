"""The bootstrap of any function of the data and the weights, for analyses that have no influence functions."""

import math
from collections.abc import Callable

import numpy as np
import pandas as pd

from .._counts import whole_counts
from .._errors import DataError, InferenceWarning, warn
from .._runtime.blockwise import bucket, budget_on, each, is_wide_on
from .._runtime.code import Code
from .._runtime.packing import Packed
from .._runtime.progress import progress
from .._runtime.sample import Sample
from .._types import Array, Devices, Floats, Ints, PyTree
from .estimated_weights import PerUnit

# So many replicates hardly have one value by chance, so the function must be ignoring the weights.
_TOO_MANY_TO_AGREE = 20
_BATCH_ON_A_CPU = 10
_BYTES_OF_A_WEIGHT = 8
# On an accelerator, the weights of one call may take one of this many parts of the memory budget.
_PARTS_OF_THE_BUDGET = 8


@whole_counts
def resample(
    function: Callable[[PyTree, Array], Array],
    data: PyTree,
    replicates: int,
    *,
    strata: PerUnit = None,
    seed: int = 0,
    pad: bool = False,
    device: Devices = None,
) -> Floats:
    """Return the array `function(data, w)` for each bootstrap sample, where `w` is how often each unit was drawn.

    It is for analyses with steps that have no derivative. A replicate whose inner root fails is NaN.

    Args:
        function: It is compiled once, and must read a weight of 2 as two units.
        data: As for `solve`.
        replicates: How many.
        strata: Labels, within each of which as many units are drawn as there are.
        seed: The same seed gives the same draws.
        pad: As for `total`.
        device: As for `solve`.

    Examples:
        >>> def median(y, w):  # y is sorted
        ...     return y[jnp.argmax(jnp.cumsum(w) >= w.sum() / 2)]
        >>> print(f"{eq.resample(median, np.arange(100.0), 200, seed=1).std():.1f}")
        4.9
    """
    if not isinstance(replicates, int | np.integer) or replicates < 1:
        raise DataError(f"replicates={replicates!r} must be a whole number above 0.")
    sample = Sample.of(data, pad, device=device)
    place = sample.place
    generator = np.random.default_rng(seed)
    stratum = _stratum_of_each(strata, place.units)
    by_stratum = np.argsort(stratum, kind="stable")  # the units, with each stratum's together
    sizes = np.bincount(stratum)
    starts = np.cumsum(sizes) - sizes
    size = replicates_at_once(place.platform, place.rows, replicates, _BATCH_ON_A_CPU)

    def draw_counts() -> Floats:
        counts = np.zeros((size, place.rows))
        for row in counts:
            # Each unit is replaced by a random one of its own stratum.
            drawn = by_stratum[starts[stratum] + generator.integers(sizes[stratum])]
            row[place.real] = np.bincount(drawn, minlength=len(stratum))
        return counts

    batches = range(0, replicates, size)
    packed, _ = sample.on_devices()
    example = place.passed(np.zeros((size, place.rows)))  # only its shape matters
    runner = Code((function,), sample).runner(_replicates, packed, example, calls=len(batches))
    draws = np.concatenate([runner(packed, place.passed(draw_counts())) for _ in progress(batches, "Bootstrap")])
    draws = draws[:replicates]  # the last batch is a full one too
    if replicates >= _TOO_MANY_TO_AGREE and (draws == draws[0]).all():
        remedy = "Check that the function counts each unit `w` times: the data themselves are not redrawn."
        warn("Every replicate has the same value.", InferenceWarning, severity="serious", remedy=remedy)
    return draws


def _stratum_of_each(strata: PyTree, units: int) -> Ints:
    """Number the units' strata from 0. A missing label makes a stratum of its own."""
    if strata is None:
        return np.zeros(units, int)
    if np.shape(strata) != (units,):
        raise DataError(f"strata has shape {np.shape(strata)}, but there are {units} units. Give each a label.")
    stratum, _ = pd.factorize(np.asarray(strata), use_na_sentinel=False)
    return stratum


def replicates_at_once(platform: str, units: int, replicates: int, on_a_cpu: int) -> int:
    """Return how many replicates to send in one call. An accelerator gets as few calls as its memory allows."""
    if not is_wide_on(platform):
        return on_a_cpu
    budget_bytes = int(budget_on(platform) * 2**20)
    most = max(budget_bytes // (_PARTS_OF_THE_BUDGET * _BYTES_OF_A_WEIGHT * units), 1)
    calls = math.ceil(replicates / most)
    return min(bucket(math.ceil(replicates / calls)), most)


def _replicates(function: Callable[[PyTree, Array], Array], data: Packed, counts: Array) -> Array:
    """Return the function's value for each row of `counts`. This is traced."""
    found: Array = each(lambda w: function(data.open(), w), counts)
    return found
