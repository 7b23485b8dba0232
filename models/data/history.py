"""Read a long table: what changes during follow-up, with a row for each change.

It comes in two forms. A plain one has a column for each quantity. An ADaM findings data set has a row for each patient,
parameter and date, and is turned into a plain one for just the parameters that an analysis names. So only those need to
be sound.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
import pandas as pd

import eqsolve as eq

from ..arrays import Flags, Floats, HostArray, Ints
from ..files.adam import date_or_datetime, identifiers
from ..files.cells import fold
from ..files.column import Column
from ..files.table import Table
from ..messages import DataWarning, Message, listed, warn
from ..sentences import Sentence
from .columns import Columns
from .covariates.design import Covariates, Design, design, used_columns
from .same_day import HOW_TO_SETTLE, settled, visits
from .times.start_stop_rows import START_NAMES, is_first_row, is_last_row
from .times.ties import NOISE
from .times.time_reader import TimeReader
from .times.trial_time_reader import TrialTimeReader


class VaryingConfounders(NamedTuple):
    """Model columns with a row for each change. Every patient has one that starts at 0."""

    patient: Ints  # each row's position in the trial
    start: Floats  # the time from which each row holds
    design: Design


@dataclasses.dataclass(frozen=True, eq=False)
class History:
    """A long table's rows, sorted by patient and time. Each row's values hold from its start until the next row's."""

    table: Table
    patient: Ints  # each row's position in the trial
    start: Floats  # the time from which each row holds
    start_column: str  # the column that `start` was read from
    baseline: float  # the time of a row from the day of randomisation: 1 if that is day 1, or 0
    same_day: str | None = None  # the rule for several rows at one time

    @classmethod
    def of(
        cls,
        table: Table,
        start_column: str | None,
        ids: pd.Index,
        known_ids: pd.Index,
        reader: TrialTimeReader,
        same_day: str | None,
    ) -> "History":
        """Read the rows of the patients with these `ids`. `known_ids` also has those whom the trial leaves out."""
        row_ids = identifiers(table, str(table.id), unique=False)
        patient = ids.get_indexer(row_ids)
        is_analysed = patient >= 0
        _check_unknown_patients(table, ~is_analysed & ~row_ids.isin(known_ids))
        table = table.subset(is_analysed)
        patient = patient[is_analysed]
        start_column = start_column or default_start_column(table, reader)
        start, baseline = reader.read_long(start_column, table, patient)
        order = np.lexsort((start, patient))
        history = cls(table.subset(order), patient[order], start[order], start_column, baseline, same_day)
        return history if _is_findings(table) else _checked(history)

    def subset(self, keep: Flags | Ints) -> "History":
        """Return the history of the patients marked in `keep`, or of those at these positions, which may repeat."""
        positions = np.flatnonzero(keep) if keep.dtype == bool else keep
        first = np.searchsorted(self.patient, positions)
        lengths = np.searchsorted(self.patient, positions, "right") - first
        patient = np.repeat(np.arange(len(positions)), lengths)
        earlier_rows = np.arange(len(patient)) - np.searchsorted(patient, patient)
        return dataclasses.replace(_rows(self, first[patient] + earlier_rows), patient=patient)

    def with_ids(self, ids: HostArray) -> "History":
        """Return the history with these ids for the trial's patients."""
        return dataclasses.replace(self, table=self.table.with_ids(str(self.table.id), ids[self.patient]))

    def labels(self) -> dict[str, str]:
        """Return the label of each column, and of each parameter of a findings data set. Some may be empty."""
        table = self.table
        labels = table.variable_labels()
        if not (_is_findings(table) and table.is_readable("PARAMCD")):
            return labels
        codes = table.column("PARAMCD").distinct
        words: dict[str, set[str]] = {fold(code): set() for code in codes.texts}
        if table.is_readable("PARAM"):
            params = table.column("PARAM").distinct
            given = (codes.positions >= 0) & (params.positions >= 0)
            for code, param in set(zip(codes.positions[given], params.positions[given], strict=True)):
                words[fold(codes.texts[code])].add(params.texts[param])
        for code in codes.texts:
            # A code with several PARAMs has no one label.
            own_words = words[fold(code)]
            labels[code] = min(own_words) if len(own_words) == 1 else ""
        return labels

    def switches(self, treatment: str, arms: tuple[str, str], in_control: Flags, end: Floats) -> Floats:
        """Return each patient's times of changing treatment, in a row that is filled up with infinity."""
        # Rows after the end of follow-up are kept, so that a change among them is refused and not lost.
        history = _changes_of(self, [treatment], end=np.full(len(end), np.inf))
        table = history.table
        control, experimental = arms
        on_control = table.equals(treatment, control)
        on_experimental = table.equals(treatment, experimental)
        remedy = f"Give the treatment taken by the label of its arm, {control!r} or {experimental!r}."
        table.refuse(treatment, ~(on_control | on_experimental), "is not an arm's label", remedy)

        was_on_control = np.where(is_first_row(history.patient), in_control[history.patient], np.roll(on_control, 1))
        changes = on_control != was_on_control
        too_early = history.start < self.baseline
        table.refuse(treatment, changes & too_early, "starts before randomisation", "Start the history at time 0.")
        too_late = history.start > end[history.patient] * (1 + NOISE)
        remedy = "Correct the time, or remove the row."
        table.refuse(treatment, changes & too_late, "changes after the end of follow-up", remedy)

        switcher = history.patient[changes]
        earlier_switches = np.arange(len(switcher)) - np.searchsorted(switcher, switcher)
        times = np.full((len(end), earlier_switches.max(initial=0) + 1), np.inf)
        times[switcher, earlier_switches] = history.start[changes]
        return times

    def incomplete(self, confounders: Covariates, end: Floats) -> Flags:
        """Mark the patients who lack a confounder at baseline, or in a row that starts during their follow-up."""
        history = _changes_of(self, confounders, end)
        gaps = Columns(history.table).any_missing(used_columns(history.table, confounders))
        has_gap = _patients_with(history, gaps & _takes_effect(history, end), len(end))
        has_baseline = _patients_with(history, history.start <= self.baseline, len(end))
        return has_gap | ~has_baseline

    def varying(self, confounders: Covariates, trial: Columns, end: Floats) -> VaryingConfounders:
        """Return the confounders' model columns, for the patients of `trial`, whose follow-up lasts until `end`."""
        history = _changes_of(self, confounders, end)
        names = used_columns(history.table, confounders)
        gaps = Columns(history.table).any_missing(names)
        # A gap does no harm in a row that starts once follow-up is over.
        history = _rows(history, ~gaps | _takes_effect(history, end))
        at_baseline = history.start <= self.baseline
        _require_baseline(trial, ~_patients_with(history, at_baseline, len(end)), "row")
        for name in names:
            lacking = _patients_with(history, at_baseline & history.table.missing(name), len(end))
            _require_baseline(trial, lacking, f"value of {name!r}")
            history.table.require(name, "Fill it in, or remove the row so that the earlier values hold.")
        start = np.where(at_baseline, 0.0, history.start)
        return VaryingConfounders(history.patient, start, design(history.table, confounders))


def _changes_of(history: History, names: Covariates, end: Floats) -> History:
    """Return a plain history with a row for each change of these columns, or of these parameters."""
    if not _is_findings(history.table):
        return _one_row_per_visit(history, names)
    # In an empty table with a column for each parameter, a list or a formula finds its names in the usual way.
    parameters = list(dict.fromkeys(history.table.texts("PARAMCD")))
    as_columns = Table(pd.DataFrame(columns=parameters))
    try:
        chosen = used_columns(as_columns, names)
    except eq.DataError:
        # With a single parameter, columns such as AVAL and CHG can be named too.
        if len(parameters) > 1:
            raise
        return _one_row_per_visit(_checked(history), names)
    return _parameters_as_columns(history, chosen, end)


def _checked(history: History) -> History:
    """Return a plain history without its superseded screening rows, once its starts have passed the checks."""
    remedy = "Give each row the time from which it holds."
    history.table.refuse(history.start_column, ~np.isfinite(history.start), "is missing", remedy)
    part = _rows(history, ~_superseded_by_baseline(history.patient, history.start, history.baseline))
    if not history.same_day:
        repeated = pd.MultiIndex.from_arrays([part.patient, part.start]).duplicated(keep=False)
        remedies = ("Give each patient one row for each time.", HOW_TO_SETTLE)
        part.table.refuse(part.start_column, repeated, "repeats within a patient", remedies)
    return part


def _one_row_per_visit(history: History, names: Covariates) -> History:
    """Return one row for each patient and time, with the values of these columns that the rule chooses."""
    if not history.same_day:
        return history
    table = history.table
    visit = visits(history.patient, history.start)
    for name in used_columns(table, names):
        column = settled(history.table, name, visit, history.same_day, quantity=name)
        table = table.with_column(table.find(name), column)
    return _rows(dataclasses.replace(history, table=table), is_first_row(visit))


def _rows(history: History, keep: Flags | Ints) -> History:
    return dataclasses.replace(
        history, table=history.table.subset(keep), patient=history.patient[keep], start=history.start[keep]
    )


def _patients_with(history: History, rows: Flags, patients: int) -> Flags:
    """Mark the patients who have any of the marked rows."""
    return np.isin(np.arange(patients), history.patient[rows])


def _takes_effect(history: History, end: Floats) -> Flags:
    """Mark the rows that give the baseline, or that start before the patient's follow-up ends."""
    return (history.start <= history.baseline) | (history.start < end[history.patient])


def _superseded_by_baseline(patient: Ints, start: Floats, baseline: float) -> Flags:
    """Mark the rows that give way to a later one by the time that follow-up starts."""
    up_to_baseline = pd.Series(np.where(start <= baseline, start, -np.inf))
    latest = up_to_baseline.groupby(patient).transform("max").to_numpy()
    return start < latest


def default_start_column(table: Table, reader: TimeReader) -> str:
    """Choose the column of starts. ADT comes before ADY, which may count from the first dose and not randomisation."""
    dates = date_or_datetime(table, "ADT") or "ADT"
    # ADTM is left empty where only the day is known.
    dates_have_gaps = dates == "ADTM" and table.column(dates).missing_or_na.any()
    of_adam = [dates, "ADY"] if reader.origin and not dates_have_gaps else ["ADY", dates]
    if found := table.first_present(*START_NAMES, *of_adam):
        return found
    raise eq.DataError(
        Message(
            "The long table has no column 'start'.",
            Sentence("Name the times from which its rows hold with {option.long_start}."),
        )
    )


def _check_unknown_patients(table: Table, unknown: Flags) -> None:
    """Refuse rows whose id the trial lacks, unless a findings data set may have them from screening alone."""
    id = str(table.id)
    fault = "of the long table has patients who are not in the trial"
    if not _is_findings(table) or unknown.all():
        table.refuse(id, unknown, fault, "Remove them, and check that both tables write the ids alike.")
    elif unknown.any():
        cause = f"{table.describe(id, unknown, fault)} Their {unknown.sum()} rows are left out."
        warn(cause, DataWarning, subject="long", severity="note")


def _require_baseline(trial: Columns, lacking: Flags, what: str) -> None:
    if lacking.any():
        name, ids = trial.ids(lacking)
        raise eq.DataError(
            f"The long table has no {what} at time 0 for {name} {listed(ids)}. Time-varying confounders need every "
            "patient's baseline values; add them."
        )


# ADaM's findings data sets


def _is_findings(table: Table) -> bool:
    return bool(table.first_present("PARAMCD") and table.first_present("AVAL", "AVALC"))


def _parameters_as_columns(findings: History, parameters: list[str], end: Floats) -> History:
    """Return a plain history with a column for each parameter, which holds the patient's latest value of it."""
    measured = {parameter: _measurements(findings, parameter, end) for parameter in parameters}
    rows = np.unique(np.concatenate([own_rows for own_rows, _ in measured.values()]))
    patient = findings.patient[rows]
    start = np.maximum(findings.start[rows], findings.baseline)

    # The last row of a visit stands for it, since all of that visit's measurements come at or before that row.
    ends_visit = is_last_row(patient) | (np.diff(start, append=np.inf) != 0)
    rows = rows[ends_visit]
    patient = patient[ends_visit]
    start = start[ends_visit]

    source = findings.table.subset(rows)
    table = Table(source.frame[[source.id]], row_word=source.row_word, id=source.id)
    for parameter, (own_rows, values) in measured.items():
        latest = np.maximum(np.searchsorted(own_rows, rows, "right") - 1, 0)
        is_known = (own_rows[latest] <= rows) & (findings.patient[own_rows[latest]] == patient)
        table = table.with_column(parameter, Column(values.cells.iloc[latest].where(is_known), values.declared))
    return History(table, patient, start, findings.start_column, findings.baseline)


def _measurements(findings: History, parameter: str, end: Floats) -> tuple[Ints, Column]:
    """Return the positions of a parameter's rows that count, and their values."""
    table = findings.table
    start = findings.start
    counts = table.equals("PARAMCD", parameter)
    value_column = _value_column(table, parameter, counts)
    counts &= ~table.missing(value_column)
    # A derived row, such as one carried forward, may have no date.
    if table.first_present("DTYPE"):
        counts &= table.missing("DTYPE") | np.isfinite(start)
    table.refuse(findings.start_column, counts & np.isnan(start), "is missing", "Give each measurement its date.")

    in_time = start <= np.maximum(end[findings.patient], findings.baseline)
    rows = np.flatnonzero(counts & in_time)
    rows = rows[~_superseded_by_baseline(findings.patient[rows], start[rows], findings.baseline)]
    if not len(rows):
        raise eq.DataError(
            f"The long table has no value of {parameter!r} before the end of follow-up. Check its dates."
        )
    visit = visits(findings.patient[rows], start[rows])
    return rows, settled(table.subset(rows), value_column, visit, findings.same_day, quantity=parameter)


def _value_column(table: Table, parameter: str, rows: Flags) -> str:
    """Return AVAL if it has a value in any of a parameter's rows, or else AVALC."""
    for column in ("AVAL", "AVALC"):
        if table.first_present(column) and (rows & ~table.missing(column)).any():
            return column
    raise eq.DataError(f"The long table has no value for the parameter {parameter!r}. Choose another.")
