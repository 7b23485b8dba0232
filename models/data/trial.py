"""A two-arm randomised trial in which patients may switch treatment."""

import copy
import dataclasses
import hashlib
import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import eqsolve as eq

from ..arrays import Array
from ..files import adam
from ..files.formats import FilePath, Format, read_table
from ..files.table import Table
from ..messages import DataWarning, collected, option, warn
from .clock import Clock, merge_close
from .design import Covariates, used_columns
from .history import History
from .outcomes import check_times, read_arms, read_events

_ID_NAMES = [
    "usubjid",
    "id",
    "patient_id",
    "subject_id",
    "patientid",
    "patient id",
    "subjid",
    "patid",
    "patient",
    "subject",
]


class Trial:
    """One row for each patient, checked on construction. Nothing is dropped silently.

    A switch is to the other arm's treatment. Time columns hold times since randomisation in any one
    unit, or dates.

    Args:
        frame: A DataFrame. For a file, use `Trial.read`.
        arm: The column of randomised arms; by default `arm` or ADaM's `TRT01P`.
        control: The control arm's label. It may be left out only if that is "control" or "placebo".
        time: The end of follow-up; by default `time` or `AVAL`.
        event: Whether follow-up ends in the event; by default `event`, or else `CNSR` as `censored`.
        switch_time: When the patient switched; empty for never.
        progression_time: When the disease progressed; empty for never. IPCW uses it.
        censor_time: When the data cut-off would have ended the patient's follow-up. RPSFTM uses it.
        no_switch: The value of `switch_time` that means never, such as 0.
        switched: A column that says who switched. Only their `switch_time` is read, and 0 means at once.
        event_value: The value of `event` that marks an event, for codings other than 0/1 and Yes/No.
        censored: In place of `event`: a column with 0 for the event and any positive value for censoring.
        id: The patient's id, which must not repeat.
        origin: The date of randomisation, where times are dates. It counts as day 1.
        date_order: `"dmy"` or `"mdy"`, for dates such as 01/02/2024.
        complete_cases: Let each analysis leave out patients with a missing covariate, and report how many.
        long: A table with the `id` column and a row for each change during follow-up.
        long_start: Its column of the times from which each row holds.
        long_treatment: Its column of the treatment taken, by the arms' labels; in place of `switch_time`.

    Attributes:
        n: The number of patients.
        arms: The labels of the control and the experimental arm.
        warnings: What was noticed while reading.
        true_beta: For a simulated trial with a constant effect, that effect. Otherwise None.
    """

    def __init__(
        self,
        frame: pd.DataFrame,
        arm: str | None = None,
        control: object = None,
        time: str | None = None,
        event: str | None = None,
        switch_time: str | None = None,
        progression_time: str | None = None,
        *,
        censor_time: str | None = None,
        no_switch: float | None = None,
        switched: str | None = None,
        event_value: object = None,
        censored: str | None = None,
        id: str | None = None,
        origin: str | None = None,
        date_order: str | None = None,
        complete_cases: bool = False,
        long: pd.DataFrame | None = None,
        long_start: str = "start",
        long_treatment: str | None = None,
    ) -> None:
        given = {name: value for name, value in locals().items() if name not in ("self", "frame", "long")}
        self._options = {
            k: v
            for k, v in given.items()
            if v is not None and v is not False and (long is not None or k != "long_start")
        }
        self._files: dict[str, str] = {}
        self._complete_cases = complete_cases
        self.warnings: list[str] = []
        self.true_beta: float | None = None
        table = Table.of(frame)
        if not len(table):
            raise eq.DataError("The table has no rows. Give one for each patient.")
        if event and censored:
            raise eq.DataError(f"Give {option('event')} or {option('censored')}, not both.")
        if long_treatment and (switch_time or long is None):
            raise eq.DataError(
                f"{option('long_treatment')} needs {option('long')}, and replaces {option('switch_time')}."
            )
        if not switch_time and (switched or no_switch is not None):
            raise eq.DataError(f"{option('switched')} and {option('no_switch')} need {option('switch_time')} too.")
        arm = arm or table.first_present("arm", "TRT01P") or "arm"
        time = time or table.first_present("time", "AVAL") or "time"
        event = event or censored or table.first_present("event", "CNSR") or "event"
        id = id or (table.first_present(*_ID_NAMES) or "id" if long is not None else None)
        ids = adam.identifiers(table, id, unique=True) if id else None
        self._table = table = dataclasses.replace(table, id=table.find(id) if id else None)
        later = [name for name in (switch_time, progression_time, censor_time) if name]
        self._design_columns = {table.find(name) for name in (arm, time, event, *later, *filter(None, (id, switched)))}

        with collected(self.warnings):
            self._control, self.arms = read_arms(table, arm, control)
            self._event = read_events(table, event, event_value, bool(censored))
            clock = Clock(table, time, later, origin, date_order)
            end = check_times(table, time, clock.read(time), required=True)
            self._history = None if long is None or not id else History.of(Table.of(long), id, long_start, ids, clock)
            never = np.full(len(table), np.inf)
            if self._history and long_treatment:
                switches = self._history.switches(long_treatment, self.arms, self._control, end)
            elif switch_time:
                switches = _switch_times(table, clock, switch_time, no_switch, switched)[:, None]
            else:
                switches = never[:, None]
                warn(
                    f"No {option('switch_time')} was given, so the analyses assume that nobody switched.",
                    DataWarning,
                )
            progression = _progression_times(table, clock, progression_time, no_switch) if progression_time else never
            cut_off = check_times(table, censor_time, clock.read(censor_time), required=True) if censor_time else never

        self._time, self._switches, progression, cut_off = merge_close(end, switches, progression, cut_off)
        self._progression = progression if progression_time else None
        self._cut_off = cut_off if censor_time else None
        for name, times in ((switch_time, self._switches[:, 0]), (progression_time, progression)):
            remedy = f"Correct it or {time!r}; leave it empty if it did not happen during follow-up."
            table.refuse(
                name or time,
                bool(name) & np.isfinite(times) & (times > self._time),
                "is after the end of follow-up",
                remedy,
            )
        table.refuse(
            censor_time or time,
            cut_off < self._time,
            "is before the end of follow-up",
            f"Correct it or {time!r}.",
        )

    @classmethod
    def read(
        cls,
        path: FilePath,
        *,
        sheet: str | int | None = None,
        encoding: str | None = None,
        delimiter: str | None = None,
        decimal: str | None = None,
        adsl: FilePath | None = None,
        paramcd: str | None = None,
        **keywords: Any,
    ) -> "Trial":
        """Read CSV, TSV, R tables, Excel, SAS, Stata, SPSS or Parquet. A column such as `id` or `USUBJID` is the id.

        Args:
            path: The file.
            sheet: A workbook's sheet, by name or by its number from 1.
            encoding: The code page of text that is not Unicode.
            delimiter: The separator, if it is misjudged.
            decimal: `"."` or `","`, where the numbers do not show it.
            adsl: The ADSL that goes with an ADTTE.
            paramcd: The ADTTE's endpoint.
            **keywords: Those of `Trial`. `long` may be a file too.
        """
        form, noticed = Format(encoding, delimiter, decimal), list[str]()
        named = [
            value for key, value in keywords.items() if isinstance(value, str) and key not in ("control", "event_value")
        ]
        wanted = [*named, "arm", "time", "event", *_ID_NAMES, *adam.NAMES]
        files = [one for one in (path, adsl, keywords.get("long")) if isinstance(one, str | os.PathLike)]
        with collected(noticed):
            table = adam.one_parameter(read_table(path, wanted, form, sheet), paramcd)
            keywords["id"] = keywords.get("id") or table.first_present(*_ID_NAMES)
            if adsl is not None:
                table = adam.join_subjects(table, read_table(adsl, wanted, form), keywords["id"] or "USUBJID")
            if keywords.get("long") is not None:
                keywords["long"] = read_table(keywords["long"], [*wanted, "start"], form)
        trial = cls(table, **keywords)
        trial.warnings[:0] = noticed
        reading = {"sheet": sheet, "paramcd": paramcd, **dataclasses.asdict(form)}
        trial._options |= {name: value for name, value in reading.items() if value is not None}
        for file in files:
            with open(file, "rb") as stream:
                trial._files[str(Path(file).resolve())] = hashlib.file_digest(stream, "sha256").hexdigest()
        return trial

    @property
    def n(self) -> int:
        return len(self._table)

    @property
    def frame(self) -> pd.DataFrame:
        """A copy of the table, as it was given or read."""
        return self._table.frame.copy()

    def summary(self) -> pd.DataFrame:
        """Patients, events, and the number and timing of switches, by arm."""
        rows = []
        for arm in (self._control, ~self._control):
            first = self._switches[arm & np.isfinite(self._switches[:, 0]), 0]
            quartiles = np.quantile(first, [0.25, 0.5, 0.75]) if len(first) else [np.nan] * 3
            rows.append([int(arm.sum()), int(self._event[arm].sum()), len(first), len(first) / arm.sum(), *quartiles])
        columns = [
            "patients",
            "events",
            "switched",
            "share_switched",
            "switch_q1",
            "switch_median",
            "switch_q3",
        ]
        return pd.DataFrame(rows, columns=columns, index=pd.Index(["control", "experimental"], name="arm"))

    def _for_covariates(self, *covariates: Covariates) -> "Trial":
        """The patients to analyse: everyone, or if asked those with every covariate."""
        columns = dict.fromkeys(name for one in covariates for name in used_columns(self._table, one))
        for name in columns:
            if name in self._design_columns:
                raise eq.DataError(
                    f"Column {name!r} is the id, the arm or an outcome, and not a baseline covariate. Leave it out."
                )
        if not self._complete_cases:
            return self
        lacking = np.any([np.zeros(self.n, bool), *(self._table.missing(name) for name in columns)], axis=0)
        if not lacking.any():
            return self
        part = self._subset(~lacking)
        if len(set(part._control)) < 2 or not part._event.any():
            raise eq.DataError(
                f"The {part.n} complete cases lack an arm or events. Leave out a covariate with many gaps."
            )
        with collected(part.warnings):
            warn(
                f"Complete cases only: {lacking.sum()} of {self.n} patients have a missing covariate and are left out, "
                f"in {self._table.where(lacking)}.",
                DataWarning,
            )
        return part

    def _history_with_baseline(self) -> History:
        """The long table, for its time-varying confounders."""
        if self._history is None:
            raise eq.DataError(
                f"Time-varying {option('confounders')} come from a long table. Give it with {option('long')}."
            )
        self._history.require_baseline(self._table)
        return self._history

    def _subset(self, keep: Array) -> "Trial":
        part = copy.copy(self)
        part._table, part.warnings = self._table.subset(keep), list(self.warnings)
        part._history = self._history and self._history.subset(keep)
        for name in ("_control", "_time", "_event", "_switches", "_progression", "_cut_off"):
            values = getattr(self, name)
            setattr(part, name, None if values is None else values[keep])
        return part

    def __repr__(self) -> str:
        return (
            f"Trial of {self.n} patients, control {self.arms[0]!r} and experimental {self.arms[1]!r}\n{self.summary()}"
        )

    def _repr_html_(self) -> str:
        return str(self.summary().assign(label=self.arms).to_html())


def _switch_times(table: Table, clock: Clock, name: str, no_switch: float | None, switched: str | None) -> Array:
    times = clock.read(name)
    if no_switch is not None:
        times = np.where(table.maybe_numbers(name) == no_switch, np.nan, times)
    if switched:
        did = table.flags(switched, "Code it as 1 for a patient who switched, and 0 for the others.")
        table.refuse(
            name,
            did & ~np.isfinite(times),
            f"is missing, although {switched!r} marks a switch,",
            "Fill it in.",
        )
        times = np.where(did, times, np.nan)
    else:
        remedy = (
            f"If 0 means never, set {option('no_switch')} to 0. If it means at once, name a column that says who "
            f"switched with {option('switched')}."
        )
        table.refuse(name, times == 0, "is 0, which could mean never or at once,", remedy)
    return np.where(np.isnan(times), np.inf, check_times(table, name, times, required=False))


def _progression_times(table: Table, clock: Clock, name: str, never: float | None) -> Array:
    times = clock.read(name)
    if never is not None:
        times = np.where(table.maybe_numbers(name) == never, np.nan, times)
    remedy = (
        f"If 0 means never, leave those cells empty or set {option('no_switch')} to 0; otherwise give a time above 0."
    )
    table.refuse(name, times == 0, "is 0, which could mean never,", remedy)
    return np.where(np.isnan(times), np.inf, check_times(table, name, times, required=False))
