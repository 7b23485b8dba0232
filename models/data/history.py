"""A long table: what changes during follow-up, with a row for each change."""

import dataclasses
from typing import NamedTuple

import numpy as np
import pandas as pd

import eqsolve as eq

from ..arrays import Flags, Floats, Ints
from ..files.adam import date_or_datetime, identifiers
from ..files.table import Table
from ..messages import DataWarning, Message, listed, warn
from ..sentences import Sentence
from .columns import Columns
from .design import Covariates, Design, design, used_columns
from .findings import Findings, is_findings, parameters, replaced_before_baseline
from .intervals import START_NAMES
from .same_day import HOW_TO_SETTLE, settled, visits
from .times.trial_clock import TrialClock


class Varying(NamedTuple):
    """Model columns with a row for each change. Every patient has one that starts at 0."""

    patient: Ints
    start: Floats
    design: Design


@dataclasses.dataclass(frozen=True, eq=False)
class History:
    """Rows sorted by patient and time. Each row's values hold from its start until the next row's."""

    table: Table
    patient: Ints
    start: Floats
    when: str  # the column of `start`
    baseline: float  # the time of a row from the day of randomisation: 1 if that is day 1, or 0
    same_day: str | None = None  # the rule for several rows at one time

    @classmethod
    def of(
        cls, table: Table, start: str | None, ids: pd.Index, left_out: pd.Index, clock: TrialClock, same_day: str | None
    ) -> "History":
        """The rows of the patients with these `ids`. `left_out` are the trial's other patients."""
        own = identifiers(table, str(table.id), unique=False)
        patient = ids.get_indexer(own)
        _check_strangers(table, (patient < 0) & ~own.isin(left_out))
        table, patient = table.subset(patient >= 0), patient[patient >= 0]
        start = start or _default_start(table, clock)
        times, baseline = clock.read_long(start, table, patient)
        order = np.lexsort((times, patient))
        history = cls(table.subset(order), patient[order], times[order], start, baseline, same_day)
        return history if is_findings(table) else _checked(history)

    def subset(self, keep: Flags) -> "History":
        """The history of the patients marked in `keep`."""
        part = _rows(self, keep[self.patient])
        return dataclasses.replace(part, patient=(np.cumsum(keep) - 1)[part.patient])

    def switches(self, treatment: str, arms: tuple[str, str], in_control: Flags, end: Floats) -> Floats:
        """Each patient's times of changing treatment, in a row that is filled up with infinity."""
        history = self._with([treatment], np.full(len(end), np.inf))
        table, patient, start = history.table, history.patient, history.start
        on_control, on_experimental = (table.equals(treatment, label) for label in arms)
        remedy = f"Give the treatment taken by the label of its arm, {arms[0]!r} or {arms[1]!r}."
        table.refuse(treatment, ~(on_control | on_experimental), "is not an arm's label", remedy)
        first = np.diff(patient, prepend=-1) != 0
        changes = on_control != np.where(first, in_control[patient], np.roll(on_control, 1))
        early, late = start < self.baseline, start > end[patient] * (1 + 1e-11)
        table.refuse(treatment, changes & early, "starts before randomisation", "Start the history at time 0.")
        remedy = "Correct the time, or remove the row."
        table.refuse(treatment, changes & late, "changes after the end of follow-up", remedy)
        patient = patient[changes]
        number = np.arange(len(patient)) - np.searchsorted(patient, patient)
        times = np.full((len(end), number.max(initial=0) + 1), np.inf)
        times[patient, number] = start[changes]
        return times

    def incomplete(self, confounders: Covariates, end: Floats) -> Flags:
        """The patients who lack a confounder at baseline, or in a row that starts during their follow-up."""
        history = self._with(confounders, end)
        gaps = Columns(history.table).any_missing(used_columns(history.table, confounders))
        at_baseline = history.start <= self.baseline
        counted = at_baseline | (history.start < end[history.patient])
        everyone = np.arange(len(end))
        return np.isin(everyone, history.patient[gaps & counted]) | ~np.isin(everyone, history.patient[at_baseline])

    def varying(self, confounders: Covariates, trial: Columns, end: Floats) -> Varying:
        """The confounders' model columns, for the patients of `trial`, whose follow-up lasts until `end`."""
        history = self._with(confounders, end)
        names = used_columns(history.table, confounders)
        gaps = Columns(history.table).any_missing(names)
        history = _rows(history, ~gaps | (history.start <= self.baseline) | (history.start < end[history.patient]))
        at_baseline = history.start <= self.baseline
        _require_baseline(trial, ~np.isin(np.arange(len(end)), history.patient[at_baseline]), "row")
        for name in names:
            lacking = history.patient[at_baseline & history.table.missing(name)]
            _require_baseline(trial, np.isin(np.arange(len(end)), lacking), f"value of {name!r}")
            history.table.require(name, "Fill it in, or remove the row so that the earlier values hold.")
        return Varying(history.patient, np.where(at_baseline, 0.0, history.start), design(history.table, confounders))

    def _with(self, names: Covariates, end: Floats) -> "History":
        """A row for each change of these columns, or of these parameters of a findings data set."""
        if not is_findings(self.table):
            return _settled(self, names)
        known = parameters(self.table)
        try:
            chosen = used_columns(known, names)
        except eq.DataError:
            # With a single parameter, columns such as AVAL and CHG can be named too.
            if known.frame.shape[1] > 1:
                raise
            return _settled(_checked(self), names)
        findings = Findings(self.table, self.patient, self.start, self.when, self.baseline, self.same_day)
        return History(*findings.side_by_side(chosen, end), self.when, self.baseline)


def _checked(history: History) -> History:
    remedy = "Give each row the time from which it holds."
    history.table.refuse(history.when, ~np.isfinite(history.start), "is missing", remedy)
    part = _rows(history, ~replaced_before_baseline(history.patient, history.start, history.baseline))
    if not history.same_day:
        repeated = pd.MultiIndex.from_arrays([part.patient, part.start]).duplicated(keep=False)
        remedies = ("Give each patient one row for each time.", HOW_TO_SETTLE)
        part.table.refuse(part.when, repeated, "repeats within a patient", remedies)
    return part


def _settled(history: History, names: Covariates) -> History:
    """One row for each patient and time, with the values of these columns that the rule chooses."""
    if not history.same_day:
        return history
    table, visit = history.table, visits(history.patient, history.start)
    for name in used_columns(table, names):
        table = table.with_column(table.find(name), settled(history.table, name, visit, history.same_day, what=name))
    return _rows(dataclasses.replace(history, table=table), np.diff(visit, prepend=-1) != 0)


def _rows(history: History, keep: Flags) -> History:
    table, patient, start = history.table.subset(keep), history.patient[keep], history.start[keep]
    return dataclasses.replace(history, table=table, patient=patient, start=start)


def _default_start(table: Table, clock: TrialClock) -> str:
    """ADT comes before ADY, which may count from the first dose and not from randomisation."""
    dates = date_or_datetime(table, "ADT") or "ADT"
    lacks_times = dates == "ADTM" and table.column(dates).void.any()  # as where only the day is known
    dated = [dates, "ADY"] if clock.origin and not lacks_times else ["ADY", dates]
    if found := table.first_present(*START_NAMES, *dated):
        return found
    raise eq.DataError(
        Message(
            "The long table has no column 'start'.",
            Sentence("Name the times from which its rows hold with {option.long_start}."),
        )
    )


def _check_strangers(table: Table, strangers: Flags) -> None:
    """A findings data set also holds patients who were screened and never randomised."""
    id, fault = str(table.id), "of the long table has patients who are not in the trial"
    if not is_findings(table) or strangers.all():
        table.refuse(id, strangers, fault, "Remove them, and check that both tables write the ids alike.")
    elif strangers.any():
        cause = f"{table.describe(id, strangers, fault)} Their {strangers.sum()} rows are left out."
        warn(cause, DataWarning, subject="long", severity="note")


def _require_baseline(trial: Columns, lacking: Flags, what: str) -> None:
    if lacking.any():
        name, ids = trial.ids(lacking)
        raise eq.DataError(
            f"The long table has no {what} at time 0 for {name} {listed(ids)}. Time-varying confounders need every "
            "patient's baseline values; add them."
        )
