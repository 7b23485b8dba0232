"""Collects a study's replicates as they come in, and looks in them for slips.

A slip in the study is refused at the first result, and never after hours. What only all the replicates can show gets a
warning at the end.
"""

import contextlib
from collections.abc import Collection, Iterator

import pandas as pd

from .._errors import DataError, InferenceWarning, listed, warn
from .._inference.parameter_names import ParameterNames
from .replicates import DIED, AnalysisOutcome, Figures, Replicate, Unreadable, as_interval
from .study_result import ReplicateId, Study, StudyRow, check_names, rows_of, study_of
from .targets import Target

_ENOUGH = 10  # replicates, for a pattern in all of them to be no chance
_ARRAY_OF_THREE = (
    "returns an array of three, which is read as (estimate, lower, upper). Return a tuple to say so, or for three "
    "estimates a table with `estimate`."
)


class Ledger:
    """Keeps the replicates, in whatever order they come."""

    def __init__(self, analyses: Collection[str], seeds: list[int], truth: Target, null: Target) -> None:
        self._analyses = list(analyses)
        self._seeds = seeds
        self._truth = truth
        self._null = null
        self._kept: dict[int, Replicate] = {}  # by seed
        self._first: dict[str, ParameterNames] = {}  # by analysis, the parameters of its first result

    @property
    def finished(self) -> int:
        """The number of replicates that have come in."""
        return len(self._kept)

    def keep(self, seed: int, replicate: Replicate) -> None:
        """Keep a replicate, and check the result of each analysis that has had none before."""
        self._kept[seed] = replicate
        for name, outcome in replicate.items():
            if name in self._first:
                continue
            if outcome.is_unreadable:
                raise Unreadable(f"{outcome.error} That was with the seed {seed}.")
            if outcome.figures:
                self._check_first(name, outcome)

    def _check_first(self, name: str, outcome: AnalysisOutcome) -> None:
        """Refuse an analysis's first result if its names clash with a study's own, or do not fit the targets."""
        (outcome,) = self._as_intervals(name, [outcome]) or [outcome]
        check_names(name, next(iter(outcome.figures.values())))
        self._first[name] = outcome.parameters
        for target in (self._truth, self._null):
            target.of(name, outcome.parameters)  # this raises if they do not fit
            if len(self._first) == len(self._analyses):
                target.refuse_unknown(self._first.values())

    def _as_intervals(self, name: str, outcomes: list[AnalysisOutcome]) -> list[AnalysisOutcome] | None:
        """Return arrays of three as intervals, if all could be that and no truth or null says that they are not."""
        if self._truth.size(name) > 1 or self._null.size(name) > 1 or not any(one.is_array for one in outcomes):
            return None
        intervals = [as_interval(one) if one.is_array else one for one in outcomes]
        return None if None in intervals else [one for one in intervals if one]

    def study(self) -> Study:
        """Return the study of the replicates that have come in, and give its warnings."""
        runs = [ReplicateId(k, seed) for k, seed in enumerate(self._seeds) if seed in self._kept]
        any_analysis = self._analyses[0]  # a death fails them all
        if died := [run.seed for run in runs if self._kept[run.seed][any_analysis].error == DIED]:
            seeds = listed(died, most=20)
            cause = f"A worker died in {len(died)} replicates, with the seeds {seeds}. Those are failures."
            warn(cause, InferenceWarning, subject="executor", remedy="If memory ran out, use fewer workers.")
        for target in (self._truth, self._null):
            try:
                target.refuse_unknown(self._first.values())
            except DataError as error:  # not known sooner, where an analysis never had a result
                warn(str(error), InferenceWarning)
        return study_of([row for name in self._analyses for row in self._rows(name, runs)])

    def _rows(self, name: str, runs: list[ReplicateId]) -> list[StudyRow]:
        """Return an analysis's rows, and warn of what is doubtful in them."""
        outcomes = [self._kept[run.seed][name] for run in runs]
        if intervals := self._as_intervals(name, outcomes):
            outcomes = intervals
            _warn_about(name, _ARRAY_OF_THREE)
        truths = self._values(self._truth, name, outcomes)
        nulls = self._values(self._null, name, outcomes)
        rows = list(rows_of(name, dict(zip(runs, outcomes, strict=True)), truths, nulls))
        has_intervals = any("lower" in row for row in rows)
        for label, own in study_of(rows).rows.groupby("analysis", sort=False):
            for doubt in _doubts(own, has_intervals):
                _warn_about(str(label), doubt)
        return rows

    def _values(self, target: Target, name: str, outcomes: list[AnalysisOutcome]) -> Figures:
        """Return the target of each parameter that the replicates have, where the target has one for it."""
        found: Figures = {}
        distinct = {tuple(one.figures): one.parameters for one in outcomes if one.figures}
        for parameters in distinct.values():
            # Values that were given in order belong to the first result's parameters, and to no other set.
            if not found or target.size(name) < 2 or target.has_names(name):
                with contextlib.suppress(DataError):
                    found = target.of(name, parameters) | found
        return found


def _warn_about(name: str, doubt: str) -> None:
    warn(InferenceWarning(f"The analysis {name!r} {doubt}"))


def _doubts(rows: pd.DataFrame, has_intervals: bool) -> Iterator[str]:
    """Yield what in one analysis's rows suggests a slip, or changes what its summary means.

    Each doubt is the rest of a sentence that begins with the analysis's name.
    """
    good = rows[~rows["failed"]]
    if good.empty:
        yield f"failed in every replicate. {rows['error'].iloc[0]} That was with the seed {rows['seed'].iloc[0]}."
        return
    estimate = good["estimate"]
    first = good.iloc[0]
    if pd.notna(first["truth"]) and estimate.isna().all() and good["covered"].isna().all():
        yield "has a truth, but nothing to judge by it. In a dict, name the figures estimate, lower and upper."
    if str(first["parameter"]).startswith("log ") and first["null"] == 1:
        yield f"estimates {first['parameter']}, but null is 1. Give null and truth as logarithms."
    if len(good) >= _ENOUGH and estimate.nunique() == 1:
        yield "has the same estimate in every replicate. Check that the simulator uses its seed."
    if len(good) >= _ENOUGH and ((estimate < good["lower"]) | (estimate > good["upper"])).all():
        yield "always has its estimate outside its interval. The order is (estimate, lower, upper)."
    ends_lacking = good[["lower", "upper"]].isna().sum(axis=1)
    half_open = (ends_lacking == 1).sum()
    if half_open:
        yield (
            f"lacks an end of its interval in {half_open} of {len(good)} replicates. Such an end counts as open, and "
            "its interval is left out of the mean width."
        )
    no_interval = good["seed"][ends_lacking == 2]
    if has_intervals and no_interval.size:
        yield (
            f"has no interval in {no_interval.size} of {len(good)} replicates, with the seeds {listed(no_interval)}. "
            "They are left out of the coverage, the rejections and the width."
        )
    # With intervals, `covered` and `rejected` come from them, and so their gaps have just been told.
    figures = ["se"] if has_intervals else ["se", "covered", "rejected"]
    for figure in figures:
        lacking = good["seed"][good[figure].isna()]
        if 0 < lacking.size < len(good):
            yield (
                f"has NaN for `{figure}` in {lacking.size} of {len(good)} replicates, with the seeds "
                f"{listed(lacking)}. They are left out of that measure."
            )
