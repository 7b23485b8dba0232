"""The multiplier bootstrap, and the bootstrap that refits under resampled case weights."""

import collections
import dataclasses

import numpy as np
import pandas as pd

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
from .._runtime.blocks import block_size, in_batches
from .._runtime.data import Packed
from .._runtime.progress import progress
from .._runtime.sampling import Sampling
from .._solvers.derivatives import Problem, total_of
from .._solvers.gmm import GMM
from .._solvers.newton import Trace
from .._solvers.smoothed import Smoothed
from .._types import Array, Floats, PyTree
from .estimates import AnyFit, Estimates, estimates_of
from .fit import Fit
from .resampling import replicates_at_once

_OUR_STREAM = int.from_bytes(b"eqsolve", "big")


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
        """Percentile intervals."""
        check_level(level)
        lower, upper = np.quantile(self.draws.to_numpy(), [0.5 - level / 2, 0.5 + level / 2], axis=0)
        return pd.DataFrame({"lower": lower, "upper": upper}, index=self.draws.columns)

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Estimates, bootstrap standard errors and percentile intervals."""
        table = self.confint(level)
        table.insert(0, "se", self.draws.std().to_numpy())
        table.insert(0, "estimate", self.estimate)
        return table

    def __repr__(self) -> str:
        return f"Bootstrap of {len(self.draws)} replicates ({self.failed} more failed)\n{self.summary()}"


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
    source: Estimates = estimates_of(fit)
    if not isinstance(replicates, int | np.integer) or replicates < 2:
        raise DataError(f"replicates={replicates} must be a whole number above 1. Ask for some hundreds.")
    generator = _own_stream(seed)
    parts = _refittable_parts(source) if method == "refit" else [source]
    # A unit to which one part gives no weight may count in another.
    copies = np.max([part.record.sampling.copies for part in parts], axis=0)
    sampling = dataclasses.replace(source.record.sampling, copies=copies)
    size = min(block_size(len(source.record.corrected)) * 2, 64, 2 ** int(replicates - 1).bit_length())
    if method == "refit":
        size = replicates_at_once(sampling.device[0], len(sampling.own_weights), replicates, size)
    batches, causes = [], collections.Counter[str]()
    for first in progress(range(0, replicates, size), "Bootstrap"):
        count = min(size, replicates - first)
        if method == "refit":
            multipliers = [_resample(sampling, generator) for _ in range(count)]
            draws, failures = _refit_parts(parts, multipliers, size, -(-(replicates - first) // size))
            causes.update(filter(None, failures))
            draws = draws[[not failure for failure in failures]]
        else:
            draws = (
                source.record.values
                + generator.standard_normal((count, len(source.record.corrected))) @ source.record.corrected
            )
        batches.append(draws)
    kept, failed = np.concatenate(batches), causes.total()
    reasons = ", ".join(f"{count} {cause}" for cause, count in causes.items())
    if len(kept) < 2:
        raise ConvergenceError(f"{failed} of {replicates} replicates failed ({reasons}). Use a simpler model.")
    if failed:
        warn(
            f"{failed} of {replicates} bootstrap replicates failed ({reasons}) and are left out, which can make the "
            "spread too small.",
            InferenceWarning,
            subject="bootstrap",
            remedy='Use a simpler model, or method="multiplier".',
        )
    se = source.record.layout.unflatten(kept.std(axis=0, ddof=1))
    return Bootstrap(pd.DataFrame(kept, columns=source.names), failed, se, source.record.values.copy())


def _own_stream(seed: int) -> np.random.Generator:
    """Each unit gets the next random number. On the seed's plain stream, that could be the one that made its data."""
    return np.random.default_rng([_OUR_STREAM, *np.random.default_rng(seed).integers(2**32, size=4)])


def _resample(sampling: Sampling, generator: np.random.Generator) -> Floats:
    """What each unit's weight is multiplied by."""
    times = generator.multinomial(sampling.n, sampling.copies / sampling.n) / np.maximum(sampling.copies, 1)
    return times if sampling.cluster is None else times[sampling.cluster]


def _refittable_parts(result: Estimates) -> list[Estimates]:
    """The results that it rests on, each after its own sources, and then itself."""
    if isinstance(result, Fit) and not result.dropped:
        result.solution.require_same_values()
        return [result]
    if result.derivation is None:
        cause = "A fit with dropped parameters" if isinstance(result, Fit) else "This result lacks its function, and"
        raise DataError(f'{cause} cannot be refitted. Use method="multiplier".')
    earlier = [part for source in result.derivation.sources for part in _refittable_parts(source)]
    return list(dict.fromkeys([*earlier, result]))


def _refit_parts(
    parts: list[Estimates], multipliers: list[Floats], size: int, batches_left: int
) -> tuple[Floats, list[str]]:
    """The last part's values in each replicate, and why that failed, if it did. `size` replicates share a program."""
    count, draws = len(multipliers), dict[Estimates, Floats]()
    failures = [""] * count

    def filled(rows: Floats) -> Floats:
        return np.concatenate([rows, np.repeat(rows[-1:], size - count, axis=0)])

    for part in parts:
        if isinstance(part, Fit):
            values, causes = _refit(part, multipliers, size, batches_left)
        else:
            assert part.derivation
            given = [filled(draws[source]) for source in part.derivation.sources]
            values = part.derivation.replicated(given, filled(np.array(multipliers)), batches_left)[:count]
            causes = ["" if np.isfinite(row).all() else "non finite" for row in values]
        failures = [earlier or cause for earlier, cause in zip(failures, causes, strict=True)]
        # What follows from a failed replicate is left out, and meanwhile gets values that it can use.
        draws[part] = np.where(np.array(failures)[:, None] != "", part.record.values, values)
    return draws[parts[-1]], failures


def _refit(fit: Fit, multipliers: list[Floats], size: int, batches_left: int) -> tuple[Floats, list[str]]:
    """Each replicate's root, and why it did not converge, if it did not."""
    if isinstance(fit.solution.solver, GMM | Smoothed) or fit.solution.solved.by:
        return _refit_in_turn(fit, multipliers)
    system, place = fit.solution.source, fit.solution.source.sample.place
    padded = np.ones((size, place.rows))
    padded[: len(multipliers), place.real] = multipliers
    arguments = system.arguments(fit.record.values, fit.solution.solved.point.carry)
    arguments = (*arguments, place.put(padded))
    options = (tuple(system.free.tolist()), system.sample.has_gaps)
    runner = system.code.runner(_roots, *arguments, options=options, calls=batches_left)
    roots, status = runner(*arguments)
    causes = ["" if code == Status.CONVERGED else Status(code).name.lower().replace("_", " ") for code in status]
    return roots[: len(multipliers)], causes[: len(multipliers)]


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
    chosen, data = np.array(free), data.marked(gaps=gaps)

    def one(multiplier: Array) -> tuple[Array, Array]:
        def score(x: Array) -> Array:
            return total_of(problem, theta.at[chosen].set(x), data, w * multiplier, carry)[0][chosen]

        found = root(score, theta[chosen], full_output=True, max_steps=100)
        return theta.at[chosen].set(found.value), found.status

    found: tuple[Array, Array] = in_batches(one, multipliers, on_a_cpu=len(multipliers))
    return found


def _refit_in_turn(fit: Fit, multipliers: list[Floats]) -> tuple[Floats, list[str]]:
    """For solvers that work on the host, as GMM and the fallbacks do, the replicates run one after another."""
    source, roots, causes = fit.solution.source, [], []
    sample, old = source.sample, source.sample.sampling
    if len(old.own_weights) != sample.place.units:
        raise DataError(f'A fit by {fit.solver} cannot be refitted across processes. Use method="multiplier".')
    source.code.require_unchanged()
    for multiplier in multipliers:
        by_row = multiplier if old.cluster is None else multiplier[np.unique(old.cluster, return_index=True)[1]]
        sampling = dataclasses.replace(old, copies=old.copies * by_row)
        resampled = dataclasses.replace(
            sample, w=sample.place.padded(old.own_weights * multiplier, 0.0), sampling=sampling
        )
        system = source.on(resampled)
        try:
            roots.append(system.embed(fit.solution.solver.search(system, fit.solution.solved.x, Trace(system.names)).x))
            causes.append("")
        except OutOfMemoryError:
            raise
        except EqsolveError as error:
            roots.append(fit.record.values)
            causes.append(type(error).__name__)
    return np.reshape(roots, (-1, len(fit.names))), causes
