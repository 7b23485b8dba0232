"""A study's replicates as they come in. A slip in the study is refused at the first result, and never after hours."""

import contextlib
from collections.abc import Collection
from typing import Any

from .._errors import DataError, InferenceWarning, listed, warn
from .._inference.by_name import Parameters
from .batches import Replicate
from .doubts import doubts
from .reading import DIED, Figures, Outcome, Unreadable, as_interval
from .result import Run, Study, check_names, rows_of, study_of
from .targets import Target

_ARRAY_OF_THREE = (
    "returns an array of three, which is read as (estimate, lower, upper). Return a tuple to say so, or for three "
    "estimates a table with `estimate`."
)


class Ledger:
    """Keeps the replicates, in whatever order they come."""

    def __init__(self, analyses: Collection[str], seeds: list[int], truth: Target, null: Target) -> None:
        self._analyses, self._seeds, self._truth, self._null = list(analyses), seeds, truth, null
        self._kept: dict[int, Replicate] = {}
        self._first: dict[str, Parameters] = {}

    @property
    def finished(self) -> int:
        return len(self._kept)

    def keep(self, seed: int, replicate: Replicate) -> None:
        self._kept[seed] = replicate
        for name, outcome in replicate.items():
            if name in self._first:
                continue
            if outcome.is_unreadable:
                raise Unreadable(f"{outcome.error} That was with the seed {seed}.")
            if outcome.figures:
                self._check_first(name, outcome)

    def _check_first(self, name: str, outcome: Outcome) -> None:
        (outcome,) = self._as_intervals(name, [outcome]) or [outcome]
        check_names(name, next(iter(outcome.figures.values())))
        self._first[name] = outcome.parameters
        for target in (self._truth, self._null):
            target.of(name, outcome.parameters)
            if len(self._first) == len(self._analyses):
                target.refuse_unknown(self._first.values())

    def _as_intervals(self, name: str, outcomes: list[Outcome]) -> list[Outcome] | None:
        """Return arrays of three as intervals, if all could be that and no truth or null says that they are not."""
        if self._truth.size(name) > 1 or self._null.size(name) > 1 or not any(one.is_array for one in outcomes):
            return None
        intervals = [as_interval(one) if one.is_array else one for one in outcomes]
        return None if None in intervals else [one for one in intervals if one]

    def study(self) -> Study:
        runs = [Run(k, seed) for k, seed in enumerate(self._seeds) if seed in self._kept]
        if died := [run.seed for run in runs if self._kept[run.seed][self._analyses[0]].error == DIED]:
            cause = f"A worker died in {len(died)} replicates, with the seeds {listed(died, 20)}. Those are failures."
            warn(cause, InferenceWarning, subject="executor", remedy="If memory ran out, use fewer workers.")
        for target in (self._truth, self._null):
            try:
                target.refuse_unknown(self._first.values())
            except DataError as error:  # not known sooner, where an analysis never had a result
                warn(str(error), InferenceWarning)
        return study_of([row for name in self._analyses for row in self._rows(name, runs)])

    def _rows(self, name: str, runs: list[Run]) -> list[dict[str, Any]]:
        outcomes = [self._kept[run.seed][name] for run in runs]
        if intervals := self._as_intervals(name, outcomes):
            outcomes = intervals
            _doubt(name, _ARRAY_OF_THREE)
        truths, nulls = (self._values(target, name, outcomes) for target in (self._truth, self._null))
        rows = list(rows_of(name, dict(zip(runs, outcomes, strict=True)), truths, nulls))
        has_intervals = any("lower" in row for row in rows)
        for label, own in study_of(rows).rows.groupby("analysis", sort=False):
            for doubt in doubts(own, has_intervals):
                _doubt(str(label), doubt)
        return rows

    def _values(self, target: Target, name: str, outcomes: list[Outcome]) -> Figures:
        """Return the target of each parameter that the replicates have, where the target has one for it."""
        found: Figures = {}
        for parameters in {tuple(one.figures): one.parameters for one in outcomes if one.figures}.values():
            # Values in order are those of the first result's parameters.
            if not found or target.size(name) < 2 or target.has_names(name):
                with contextlib.suppress(DataError):
                    found = target.of(name, parameters) | found
        return found


def _doubt(name: str, doubt: str) -> None:
    warn(InferenceWarning(f"The analysis {name!r} {doubt}"))
