"""`study`, which runs a simulation study."""

import numbers
from collections.abc import Mapping
from concurrent.futures import Executor

import numpy as np

from .._counts import whole_counts
from .._errors import DataError, InferenceWarning, warn
from .._runtime.progress import progress
from .ledger import Ledger
from .replicates import Analyser, Simulator
from .study_result import Study
from .targets import Target, TargetValue
from .workers import StudyTask, run_on_executor, run_replicate

# Studies with nearby seeds share no data set, and every seed fits the 31 bits that all generators take.
_SEEDS_APART = 1_000_003
_SEEDS = 2**31


@whole_counts
def study(
    simulate: Simulator,
    analyses: Mapping[str, Analyser],
    replicates: int,
    truth: TargetValue = None,
    seed: int = 0,
    executor: Executor | None = None,
    *,
    null: TargetValue = 0.0,
) -> Study:
    """ReplicateId each analysis on many simulated data sets, for its bias, precision, coverage and power.

    An error in a replicate is counted as a failure, and the study goes on. So are None, an estimate that is not
    finite, and a worker's death. After Ctrl-C it returns the replicates that are finished, with a warning.

    Args:
        simulate: Makes a data set from an integer, which must be its only source of randomness.
        analyses: By name, functions of a data set, which are called in this order. Each returns a fit;
            `(estimate, lower, upper)`; rows of a summary; a test's result; or a dict of numbers. Of a dict, `estimate`,
            `se`, `lower`, `upper`, `covered` and `rejected` are read as such, and any others are averaged. A fit with
            several parameters gets a row for each, and a hazard ratio is judged by its logarithm.
        replicates: How many data sets.
        truth: What the analyses aim at: a number, one for each parameter by name or in order, or a dict of those by
            analysis. Without it there is no bias or coverage.
        seed: With 0 the data sets have the seeds 0, 1, 2 and so on. Another gives other data sets.
        executor: Any `concurrent.futures` executor, to share the work among processes or machines. The result is the
            same, but for rounding.
        null: An interval that leaves out this value counts as a rejection. It may be given as `truth` is.

    Examples:
        >>> mean = eq.equation(lambda mu, y: y - mu)
        >>> def simulate(seed):
        ...     return np.random.default_rng(seed).normal(size=100)
        >>> found = eq.study(simulate, {"mean": lambda y: eq.solve(mean, y, 0.0)}, 50, truth=0.0)
        >>> print(found.summary().loc["mean", "coverage"])
        0.9
    """
    _check_arguments(simulate, analyses, replicates, seed, executor)
    seeds = [(int(seed) * _SEEDS_APART + k) % _SEEDS for k in range(replicates)]
    truths = Target("truth", truth, analyses, otherwise=np.nan)
    nulls = Target("null", null, analyses, otherwise=0.0)
    ledger = Ledger(analyses, seeds, truths, nulls)
    task = StudyTask(simulate, dict(analyses))
    try:
        if executor is None:
            for one in progress(seeds, "Simulating"):
                ledger.keep(one, run_replicate(task, one))
        else:
            run_on_executor(task, seeds, executor, ledger.keep)
    except KeyboardInterrupt:
        if not ledger.finished:
            raise
        cause = f"The study was interrupted. It holds only the {ledger.finished} finished replicates of {replicates}."
        warn(cause, InferenceWarning, subject="study", severity="serious")
    return ledger.study()


def _check_arguments(simulate: object, analyses: object, replicates: object, seed: object, executor: object) -> None:
    if not callable(simulate):
        raise DataError("simulate must be a function that makes a data set from an integer seed.")
    if not (isinstance(analyses, Mapping) and analyses and all(map(callable, analyses.values()))):
        raise DataError('Give the analyses as a dict of functions, such as {"mean": lambda data: data.mean()}.')
    if not isinstance(replicates, numbers.Integral) or int(replicates) < 2:
        raise DataError(f"replicates={replicates!r} must be a whole number above 1. Ask for some hundreds.")
    if not isinstance(seed, numbers.Integral) or int(seed) < 0:
        raise DataError(f"seed={seed!r} must be a whole number of 0 or more.")
    if not (executor is None or hasattr(executor, "submit")):
        raise DataError(f"executor={executor!r} is no executor. Pass one such as ProcessPoolExecutor(2).")
