"""A fit's seed, which is used many times and must always give the same draws."""

import numpy as np

import eqsolve as eq

from ..sentences import Sentence
from .declared import check
from .option import Value

# A seed that is drawn lies below this.
_SEEDS = 2**32


class _FitsOwnSeed(int):
    """The type of the one `seed` that marks it as left out."""


# The default of a fit's own methods. It stands for the seed that the fit was made with.
OWN_SEED: int = _FitsOwnSeed(0)


def repeatable_seed(seed: Value) -> Value:
    """Return a seed that repeats. None and a generator would not, so one number is drawn from them.

    A replicate's ψ and its patients are drawn apart, and belong together only if both come from the same stream.
    """
    check(seed=seed)
    try:
        generator = np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise eq.DataError(Sentence("{option.seed} must be a whole number of 0 or more, not {!r}.", seed)) from None
    if isinstance(seed, int | np.integer | np.random.SeedSequence):
        return seed
    if isinstance(seed, list | tuple | np.ndarray):
        return np.random.SeedSequence(np.array(seed))
    return int(generator.integers(_SEEDS))
