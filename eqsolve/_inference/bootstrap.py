"""The bootstrap of a fit: by Gaussian multipliers, or by refitting under resampled case weights."""

import collections
import dataclasses
import math
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._code_pages import printed
from .._counts import whole_counts
from .._declare.root import root
from .._declare.traced_newton import Status
from .._errors import (
    ConvergenceError,
    DataError,
    EqsolveError,
    InferenceWarning,
    OutOfMemoryError,
    check_level,
    choose,
    warn,
)
from .._runtime.blockwise import block_size, in_batches
from .._runtime.packing import Packed
from .._runtime.progress import progress
from .._runtime.sample import Sample
from .._runtime.sampling_design import SamplingDesign
from .._solvers.derivatives import Problem, total_of
from .._solvers.gmm import GMM
from .._solvers.smoothed import Smoothed
from .._solvers.solver import Trace
from .._types import Array, Floats, PyTree
from .estimates import AnyFit, Estimates, estimates_of
from .fit import Fit
from .resampling import replicates_at_once

_OUR_STREAM = int.from_bytes(b"eqsolve", "big")
_LARGEST_BATCH = 64  # on a CPU
_MOST_NEWTON_STEPS = 100  # of one replicate, which starts from the fit's own root


@dataclasses.dataclass(frozen=True)
class Bootstrap:
    """Bootstrap replicates of a fit.

    Attributes:
        draws: One row for each replicate that converged, and one named column for each parameter.
        failed: How many replicates did not.
        se: The standard deviation of the draws, shaped like the fit's parameters.
        estimate: The fit's own estimates, flat.
    """

    draws: pd.DataFrame
    failed: int
    se: PyTree
    estimate: Floats

    def confint(self, level: float = 0.95) -> pd.DataFrame:
        """Return percentile intervals, as the columns `lower` and `upper`."""
        check_level(level)
        lower, upper = np.quantile(self.draws.to_numpy(), [0.5 - level / 2, 0.5 + level / 2], axis=0)
        return pd.DataFrame({"lower": lower, "upper": upper}, index=self.draws.columns)

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Return the estimates, with bootstrap standard errors and percentile intervals."""
        table = self.confint(level)
        table.insert(0, "se", self.draws.std().to_numpy())
        table.insert(0, "estimate", self.estimate)
        return table

    def __repr__(self) -> str:
        return printed(f"Bootstrap of {len(self.draws)} replicates ({self.failed} more failed)\n{self.summary()}")


class _Refitted(NamedTuple):
    """One result, found again in some replicates."""

    values: Floats  # (replicates, parameters)
    failures: list[str]  # why each replicate failed; empty for one that did not


@whole_counts
def bootstrap(fit: AnyFit, replicates: int = 1000, *, method: str = "refit", seed: int = 0) -> Bootstrap:
    """Resample a fit, by cluster where it has clusters. Failed replicates are counted, with a warning.

    Args:
        fit: From `solve`, `statistic` or `delta`.
        replicates: How many.
        method: `"refit"` resamples units with replacement and does it all again: the root with its nuisances, or the
            function and every fit that it was given.
            `"multiplier"` sums the influence functions with Gaussian multipliers.
        seed: The same seed gives the same draws.

    Examples:
        >>> mean = eq.equation(lambda mu, y: y - mu)
        >>> fit = eq.solve(mean, np.arange(100.0), start=0.0)
        >>> print(f"{eq.bootstrap(fit, 200, seed=1).se:.1f}, where the sandwich gives {fit.se:.1f}")
        2.9, where the sandwich gives 2.9
    """
    choose("method", method, ["refit", "multiplier"])
    result = estimates_of(fit)
    if not isinstance(replicates, int | np.integer) or replicates < 2:
        raise DataError(f"replicates={replicates} must be a whole number above 1. Ask for some hundreds.")
    generator = _own_stream(seed)
    if method == "refit":
        draws, failures = _by_refitting(result, replicates, generator)
        draws = _without_failed(draws, failures)
    else:
        draws = _by_multipliers(result, replicates, generator)
    return Bootstrap(
        draws=pd.DataFrame(draws, columns=result.names),
        failed=int(replicates) - len(draws),
        se=result.record.layout.unflatten(draws.std(axis=0, ddof=1)),
        estimate=result.record.values.copy(),
    )


def _own_stream(seed: int) -> np.random.Generator:
    """Return a generator that shares no numbers with `default_rng(seed)`.

    Each unit gets the next random number. On the seed's plain stream, that could be the one that made its data.
    """
    return np.random.default_rng([_OUR_STREAM, *np.random.default_rng(seed).integers(2**32, size=4)])


def _batch_size(result: Estimates, replicates: int) -> int:
    """Return how many replicates a CPU takes at once. It is a power of two, so that few sizes are ever compiled."""
    within_memory = block_size(len(result.record.corrected)) * 2
    holding_all = 2 ** int(replicates - 1).bit_length()
    return min(within_memory, _LARGEST_BATCH, holding_all)


def _by_multipliers(result: Estimates, replicates: int, generator: np.random.Generator) -> Floats:
    """Return the estimates plus sums of their influence functions, each with a Gaussian multiplier."""
    influence = result.record.corrected
    size = _batch_size(result, replicates)
    batches = []
    for first in progress(range(0, replicates, size), "Bootstrap"):
        count = min(size, replicates - first)
        batches.append(result.record.values + generator.standard_normal((count, len(influence))) @ influence)
    return np.concatenate(batches)


def _by_refitting(result: Estimates, replicates: int, generator: np.random.Generator) -> _Refitted:
    """Resample the units, and find the result again with all that it rests on."""
    parts = _refittable_parts(result)
    # A unit to which one part gives no weight may count in another.
    copies = np.max([part.record.sampling.copies for part in parts], axis=0)
    sampling = dataclasses.replace(result.record.sampling, copies=copies)
    platform, _ = sampling.device
    size = replicates_at_once(platform, len(sampling.own_weights), replicates, _batch_size(result, replicates))
    batches = []
    failures = []
    for first in progress(range(0, replicates, size), "Bootstrap"):
        left = replicates - first
        multipliers = [_draw_multipliers(sampling, generator) for _ in range(min(size, left))]
        batch = _refit_parts(parts, multipliers, size, batches_left=math.ceil(left / size))
        batches.append(batch.values)
        failures += batch.failures
    return _Refitted(np.concatenate(batches), failures)


def _without_failed(draws: Floats, failures: list[str]) -> Floats:
    """Return the draws of the replicates that did not fail, and warn of the others."""
    kept = draws[[not failure for failure in failures]]
    causes = collections.Counter(failure for failure in failures if failure)
    failed = causes.total()
    reasons = ", ".join(f"{count} {cause}" for cause, count in causes.items())
    if len(kept) < 2:
        raise ConvergenceError(f"{failed} of {len(draws)} replicates failed ({reasons}). Use a simpler model.")
    if failed:
        warn(
            f"{failed} of {len(draws)} bootstrap replicates failed ({reasons}) and are left out, which can make the "
            "spread too small.",
            InferenceWarning,
            subject="bootstrap",
            remedy='Use a simpler model, or method="multiplier".',
        )
    return kept


def _draw_multipliers(sampling: SamplingDesign, generator: np.random.Generator) -> Floats:
    """Draw one bootstrap sample, and return what each unit's weight is multiplied by."""
    drawn = generator.multinomial(sampling.n, sampling.copies / sampling.n)
    by_row = drawn / np.maximum(sampling.copies, 1)  # a row's weight already holds its count
    return by_row if sampling.cluster is None else by_row[sampling.cluster]


def _refittable_parts(result: Estimates) -> list[Estimates]:
    """Return the results that `result` rests on, each after its own sources, and then `result` itself."""
    if isinstance(result, Fit) and not result.dropped:
        result.solution.require_same_values()
        return [result]
    if result.derivation is None:
        cause = "A fit with dropped parameters" if isinstance(result, Fit) else "This result lacks its function, and"
        raise DataError(f'{cause} cannot be refitted. Use method="multiplier".')
    earlier = [part for source in result.derivation.sources for part in _refittable_parts(source)]
    return list(dict.fromkeys([*earlier, result]))


def _refit_parts(parts: list[Estimates], multipliers: list[Floats], size: int, batches_left: int) -> _Refitted:
    """Find each part again in one batch of replicates, and return the last. A program takes `size` replicates."""
    count = len(multipliers)
    draws: dict[Estimates, Floats] = {}
    failures = [""] * count

    def to_full_size(rows: Floats) -> Floats:
        return np.concatenate([rows, np.repeat(rows[-1:], size - count, axis=0)])

    for part in parts:
        if isinstance(part, Fit):
            values, causes = _refit(part, multipliers, size, batches_left)
        else:
            assert part.derivation
            given = [to_full_size(draws[source]) for source in part.derivation.sources]
            values = part.derivation.replicated(given, to_full_size(np.array(multipliers)), batches_left)[:count]
            causes = ["" if np.isfinite(row).all() else "non finite" for row in values]
        failures = [earlier or cause for earlier, cause in zip(failures, causes, strict=True)]
        # What follows from a failed replicate is left out, and meanwhile gets values that it can use.
        has_failed = np.array(failures) != ""
        draws[part] = np.where(has_failed[:, None], part.record.values, values)
    return _Refitted(draws[parts[-1]], failures)


def _refit(fit: Fit, multipliers: list[Floats], size: int, batches_left: int) -> _Refitted:
    """Solve a batch of replicates, in one program if Newton alone found the fit."""
    solution = fit.solution
    if isinstance(solution.solver, GMM | Smoothed) or solution.solved.by:
        return _refit_in_turn(fit, multipliers)
    system = solution.source
    place = system.sample.place
    count = len(multipliers)
    padded = np.ones((size, place.rows))
    padded[:count, place.real] = multipliers
    arguments = (*system.arguments(fit.record.values, solution.solved.point.carry), place.put(padded))
    options = (tuple(system.free.tolist()), system.sample.has_gaps)
    runner = system.code.runner(_roots, *arguments, options=options, calls=batches_left)
    roots, statuses = runner(*arguments)
    return _Refitted(roots[:count], [_failure_in_words(Status(code)) for code in statuses[:count]])


def _failure_in_words(status: Status) -> str:
    return "" if status == Status.CONVERGED else status.name.lower().replace("_", " ")


def _roots(
    problem: Problem,
    free: tuple[int, ...],
    gaps: bool,
    theta: Array,
    data: Packed,
    w: Array,
    carry: PyTree,
    multipliers: Array,
) -> tuple[Array, Array]:
    """Return the root and its status for each row of `multipliers`. This is traced."""
    chosen = np.array(free)
    data = data.marked(gaps=gaps)

    def of_replicate(multiplier: Array) -> tuple[Array, Array]:
        def score(x: Array) -> Array:
            total, _ = total_of(problem, theta.at[chosen].set(x), data, w * multiplier, carry)
            return total[chosen]

        found = root(score, theta[chosen], full_output=True, max_steps=_MOST_NEWTON_STEPS)
        return theta.at[chosen].set(found.value), found.status

    found: tuple[Array, Array] = in_batches(of_replicate, multipliers, on_a_cpu=len(multipliers))
    return found


def _refit_in_turn(fit: Fit, multipliers: list[Floats]) -> _Refitted:
    """Solve the replicates one after another, as solvers must that work on the host: GMM and the fallbacks."""
    solution = fit.solution
    sample = solution.source.sample
    if len(sample.sampling.own_weights) != sample.place.units:
        raise DataError(f'A fit by {fit.solver} cannot be refitted across processes. Use method="multiplier".')
    solution.source.code.require_unchanged()
    roots = []
    failures = []
    for multiplier in multipliers:
        system = solution.source.on(_reweighted(sample, multiplier))
        try:
            solved = solution.solver.search(system, solution.solved.x, Trace(system.names))
            roots.append(system.embed(solved.x))
            failures.append("")
        except OutOfMemoryError:
            raise
        except EqsolveError as error:
            roots.append(fit.record.values)
            failures.append(type(error).__name__)
    return _Refitted(np.reshape(roots, (-1, len(fit.names))), failures)


def _reweighted(sample: Sample, multiplier: Floats) -> Sample:
    """Return the sample in which each unit counts `multiplier` times as often."""
    sampling = sample.sampling
    by_row = multiplier
    if sampling.cluster is not None:
        _, first_of_each_cluster = np.unique(sampling.cluster, return_index=True)
        by_row = multiplier[first_of_each_cluster]
    return dataclasses.replace(
        sample,
        w=sample.place.padded(sampling.own_weights * multiplier, 0.0),
        sampling=dataclasses.replace(sampling, copies=sampling.copies * by_row),
    )
