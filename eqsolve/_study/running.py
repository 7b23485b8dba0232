"""`study`, which runs a simulation study."""

import numbers
import os
from collections.abc import Mapping
from concurrent.futures import Executor

import numpy as np

from .._counts import whole_counts
from .._errors import DataError, InferenceWarning, warn
from .._runtime.progress import progress
from .checkpoint import Checkpoint
from .ledger import Ledger
from .replicates import Replicate, Simulator
from .scenarios import Analyses, Job, Keywords, ScenarioName, scenarios_of
from .study_result import Study
from .targets import Targets, TargetValue
from .workers import Keep, StudyTask, run_on_executor, run_replicate

# Studies with nearby seeds share no data set, and every seed fits the 31 bits that all generators take.
_SEEDS_APART = 1_000_003
_SEEDS = 2**31


@whole_counts
def study(
    simulate: Simulator,
    analyses: Analyses | Mapping[ScenarioName, Analyses],
    replicates: int,
    truth: TargetValue = None,
    seed: int = 0,
    executor: Executor | None = None,
    *,
    null: TargetValue = 0.0,
    scenarios: Mapping[ScenarioName, Keywords] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Study:
    """Run each analysis on many simulated data sets, for its bias, precision, coverage and power.

    An error in a replicate is counted as a failure, and the study goes on. So are None, an estimate that is not
    finite, and a worker's death. After Ctrl-C it returns the replicates that are finished, with a warning.

    Args:
        simulate: Makes a data set from an integer, which must be its only source of randomness.
        analyses: By name, functions of a data set, which are called in this order. Each returns a fit;
            `(estimate, lower, upper)`; rows of a summary; a test's result; or a dict of numbers. Of a dict, `estimate`,
            `se`, `lower`, `upper`, `covered` and `rejected` are read as such, and any others are averaged. A fit with
            several parameters gets a row for each, and a hazard ratio is judged by its logarithm. Where the
            scenarios need different analyses, give a dict of such dicts by scenario.
        replicates: How many data sets, in each scenario.
        truth: What the analyses aim at: a number, one for each parameter by name or in order, or a dict of those by
            analysis. If it differs by scenario, give a dict of any of those by scenario, or a function that returns
            one from a scenario's keywords. Without it there is no bias or coverage.
        seed: With 0 the data sets have the seeds 0, 1, 2 and so on. Another gives other data sets.
        executor: Any `concurrent.futures` executor, to share the work among processes or machines. The result is the
            same, but for rounding.
        null: An interval that leaves out this value counts as a rejection. It may be given as `truth` is.
        scenarios: By name, the keywords of each scenario, for `simulate(seed, **scenario)`. All get the same seeds.
        checkpoint: A file in which each replicate is kept as it ends. A later call runs only those that it lacks. A
            file from another seed, other scenarios or other analyses is refused.

    Examples:
        >>> mean = eq.equation(lambda mu, y: y - mu)
        >>> def simulate(seed):
        ...     return np.random.default_rng(seed).normal(size=100)
        >>> found = eq.study(simulate, {"mean": lambda y: eq.solve(mean, y, 0.0)}, 50, truth=0.0)
        >>> print(found.summary().loc["mean", "coverage"])
        0.9
    """
    _check_arguments(simulate, replicates, seed, executor)
    grid = scenarios_of(simulate, analyses, scenarios)
    seeds = [(int(seed) * _SEEDS_APART + k) % _SEEDS for k in range(replicates)]
    truths = Targets("truth", truth, grid, otherwise=np.nan)
    nulls = Targets("null", null, grid, otherwise=0.0)
    ledger = Ledger(grid, seeds, truths, nulls)
    # Each scenario's first replicate comes first, so that a slip in any shows at once. The others take no turns, since
    # the memory may not hold the compiled code of all the scenarios.
    jobs = [Job(name, seeds[0]) for name in grid] + [Job(name, one) for name in grid for one in seeds[1:]]
    file = None if checkpoint is None else Checkpoint(checkpoint, int(seed), simulate, grid)
    remaining = _resume(file, jobs, ledger) if file else jobs

    def keep(job: Job, replicate: Replicate) -> None:
        ledger.keep(job, replicate)  # this comes first, so that a slip which it refuses is not written
        if file:
            file.keep(job, replicate)

    try:
        _run(StudyTask(simulate, grid), remaining, executor, keep, one_by_one=file is not None)
    except KeyboardInterrupt:
        if not ledger.finished:
            raise
        cause = f"The study was interrupted. It holds only the {ledger.finished} finished replicates of {len(jobs)}."
        remedy = "The same call goes on from the checkpoint." if file else ""
        warn(cause, InferenceWarning, subject="study", remedy=remedy, severity="serious")
    return ledger.study()


def _resume(file: Checkpoint, jobs: list[Job], ledger: Ledger) -> list[Job]:
    """Give the ledger the replicates that the file has, and return the other jobs."""
    stored = file.resume()
    for job in jobs:
        if job in stored:
            ledger.keep(job, stored[job])
    remaining = [job for job in jobs if job not in stored]
    if remaining:
        file.check_writable()
    return remaining


def _run(task: StudyTask, jobs: list[Job], executor: Executor | None, keep: Keep, one_by_one: bool) -> None:
    if executor is None:
        for job in progress(jobs, "Simulating"):
            keep(job, run_replicate(task, job))
    elif jobs:
        run_on_executor(task, jobs, executor, keep, one_by_one)


def _check_arguments(simulate: object, replicates: object, seed: object, executor: object) -> None:
    if not callable(simulate):
        raise DataError("simulate must be a function that makes a data set from an integer seed.")
    if not isinstance(replicates, numbers.Integral) or int(replicates) < 2:
        raise DataError(f"replicates={replicates!r} must be a whole number above 1. Ask for some hundreds.")
    if not isinstance(seed, numbers.Integral) or int(seed) < 0:
        raise DataError(f"seed={seed!r} must be a whole number of 0 or more.")
    if not (executor is None or hasattr(executor, "submit")):
        raise DataError(f"executor={executor!r} is no executor. Pass one such as ProcessPoolExecutor(2).")
