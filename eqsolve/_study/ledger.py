"""Collects a study's replicates as they come in, and looks in them for slips.

A slip in the study is refused at the first result, and never after hours. What only all the replicates can show gets a
warning at the end.
"""

import contextlib
from collections.abc import Iterator

import pandas as pd

from .._errors import DataError, InferenceWarning, listed, warn
from .._inference.parameter_names import ParameterNames
from .replicates import DIED, AnalysisOutcome, Figures, Replicate, Unreadable, as_interval
from .scenarios import Job, ScenarioName, Scenarios, in_scenario
from .study_result import ReplicateId, Study, StudyRow, check_names, rows_of, study_of
from .targets import Target, Targets

_ENOUGH = 10  # replicates, for a pattern in all of them to be no chance
_ARRAY_OF_THREE = (
    "returns an array of three, which is read as (estimate, lower, upper). Return a tuple to say so, or for three "
    "estimates a table with `estimate`."
)


class Ledger:
    """Keeps the replicates, in whatever order they come."""

    def __init__(self, scenarios: Scenarios, seeds: list[int], truth: Targets, null: Targets) -> None:
        self._targets = (truth, null)
        self._sheets = {
            name: _Sheet(name, list(scenario.analyses), seeds, truth.by_scenario[name], null.by_scenario[name])
            for name, scenario in scenarios.items()
        }

    @property
    def finished(self) -> int:
        """The number of replicates that have come in."""
        return sum(len(sheet.kept) for sheet in self._sheets.values())

    def keep(self, job: Job, replicate: Replicate) -> None:
        """Keep a replicate, and check the result of each analysis that has had none before."""
        sheet = self._sheets[job.scenario]
        known = len(sheet.first)
        sheet.keep(job.seed, replicate)
        if len(sheet.first) == known:
            return
        for targets in self._targets:
            targets.refuse_ambiguous([name for own in sheet.first.values() for name in own.names], "parameters")
        for target in (sheet.truth, sheet.null):
            if all(len(one.first) == len(one.analyses) for one in self._sharing(target)):
                self._refuse_unknown(target)

    def study(self) -> Study:
        """Return the study of the replicates that have come in, and give its warnings."""
        begun = [sheet for sheet in self._sheets.values() if sheet.kept]
        rows = [row for sheet in begun for row in sheet.rows()]
        for target in dict.fromkeys(target for sheet in begun for target in (sheet.truth, sheet.null)):
            try:
                self._refuse_unknown(target)
            except DataError as error:  # not known sooner, where an analysis never had a result
                warn(str(error), InferenceWarning)
        return study_of(rows, has_scenarios=None not in self._sheets)

    def _sharing(self, target: Target) -> list["_Sheet"]:
        return [sheet for sheet in self._sheets.values() if target in (sheet.truth, sheet.null)]

    def _refuse_unknown(self, target: Target) -> None:
        target.refuse_unknown([own for sheet in self._sharing(target) for own in sheet.first.values()])


class _Sheet:
    """The replicates of one scenario."""

    def __init__(
        self, scenario: ScenarioName, analyses: list[str], seeds: list[int], truth: Target, null: Target
    ) -> None:
        self.analyses = analyses
        self.truth = truth
        self.null = null
        self.kept: dict[int, Replicate] = {}  # by seed
        self.first: dict[str, ParameterNames] = {}  # by analysis, the parameters of its first result
        self._scenario = scenario
        self._seeds = seeds
        self._checked = 0  # how many of the seeds

    def keep(self, seed: int, replicate: Replicate) -> None:
        """Keep a replicate. They are checked in the seeds' order, so that no verdict depends on a worker's speed."""
        self.kept[seed] = replicate
        while self._checked < len(self._seeds) and self._seeds[self._checked] in self.kept:
            self._check(self._seeds[self._checked])
            self._checked += 1

    def _check(self, seed: int) -> None:
        for name, outcome in self.kept[seed].items():
            if name in self.first:
                continue
            if outcome.is_unreadable:
                raise Unreadable(f"{outcome.error} That was with the seed {seed}{in_scenario(self._scenario)}.")
            if outcome.figures:
                self._check_first(name, outcome)

    def _check_first(self, name: str, outcome: AnalysisOutcome) -> None:
        """Refuse an analysis's first result if its names clash with a study's own, or do not fit the targets."""
        (outcome,) = self._as_intervals(name, [outcome]) or [outcome]
        check_names(name, next(iter(outcome.figures.values())), has_scenarios=self._scenario is not None)
        self.first[name] = outcome.parameters
        for target in (self.truth, self.null):
            target.of(name, outcome.parameters)  # this raises if they do not fit

    def _as_intervals(self, name: str, outcomes: list[AnalysisOutcome]) -> list[AnalysisOutcome] | None:
        """Return arrays of three as intervals, if all could be that and no truth or null says that they are not."""
        if self.truth.size(name) > 1 or self.null.size(name) > 1 or not any(one.is_array for one in outcomes):
            return None
        intervals = [as_interval(one) if one.is_array else one for one in outcomes]
        return None if None in intervals else [one for one in intervals if one]

    def rows(self) -> list[StudyRow]:
        """Return the rows of the replicates that have come in, and give their warnings."""
        runs = [ReplicateId(k, seed) for k, seed in enumerate(self._seeds) if seed in self.kept]
        for run in runs[self._checked :]:  # an interrupt has left a gap before these
            self._check(run.seed)
        any_analysis = self.analyses[0]  # a death fails them all
        if died := [run.seed for run in runs if self.kept[run.seed][any_analysis].error == DIED]:
            where = f"{len(died)} replicates{in_scenario(self._scenario)}"
            cause = f"A worker died in {where}, with the seeds {listed(died, most=20)}. Those are failures."
            warn(cause, InferenceWarning, subject="executor", remedy="If memory ran out, use fewer workers.")
        rows = [row for name in self.analyses for row in self._rows_of(name, runs)]
        return rows if self._scenario is None else [row | {"scenario": self._scenario} for row in rows]

    def _rows_of(self, name: str, runs: list[ReplicateId]) -> list[StudyRow]:
        """Return an analysis's rows, and warn of what is doubtful in them."""
        outcomes = [self.kept[run.seed][name] for run in runs]
        if intervals := self._as_intervals(name, outcomes):
            outcomes = intervals
            self._warn_about(name, _ARRAY_OF_THREE)
        truths = self._values(self.truth, name, outcomes)
        nulls = self._values(self.null, name, outcomes)
        rows = list(rows_of(name, dict(zip(runs, outcomes, strict=True)), truths, nulls))
        has_intervals = any("lower" in row for row in rows)
        for label, own in study_of(rows, has_scenarios=False).rows.groupby("analysis", sort=False):
            for doubt in _doubts(own, has_intervals):
                self._warn_about(str(label), doubt)
        return rows

    def _warn_about(self, name: str, doubt: str) -> None:
        warn(InferenceWarning(f"The analysis {name!r}{in_scenario(self._scenario)} {doubt}"))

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
