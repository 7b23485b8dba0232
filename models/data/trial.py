"""A two-arm randomised trial in which patients may switch treatment."""

import copy
import dataclasses
import datetime
import hashlib
import inspect
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import eqsolve as eq

from ..arrays import Flags, Floats, HostArray, read_only
from ..files import adam
from ..files.cells import fold
from ..files.formats.any_format import FilePath, StatedFormat, read_further_table, read_table
from ..files.missing_cells import with_missing
from ..files.table import Table
from ..messages import collected, own_options, printed, worded_for
from ..sentences import Sentence
from .columns import Columns
from .history import History
from .population import checked_subset
from .progression_records import ProgressionRecords, WithProgression
from .times.cut_off import common_cut_off, cut_off_as_text
from .times.start_stop_rows import START_NAMES, STOP_NAMES
from .times.units import shown_unit_length
from .trial_contents import TrialInputs, read_contents
from .trial_options import ID_NAMES, TrialOptions


@dataclasses.dataclass(frozen=True)
class Source:
    """Where a trial came from, for the report."""

    options: dict[str, object]  # those that the user set
    files: dict[str, str] = dataclasses.field(default_factory=dict)  # each file's checksum, by its absolute path
    paths: dict[str, str] = dataclasses.field(default_factory=dict)  # as they were given, by "main", "adsl" or "long"
    has_long_table: bool = False
    simulation_seed: int | None = None  # None unless a simulator made the trial


class Trial:
    """One row for each patient, checked on construction. Nothing is dropped silently.

    A switch is to the other arm's treatment. Time columns hold times since randomisation in any one
    unit, or dates.

    Args:
        frame: A DataFrame with a row for each patient, or with (start, stop] rows. For a file, use `Trial.read`.
        arm: The column of randomised arms; by default ADaM's planned `TRT01P` or `TRTP`, or else `arm`.
        control: The control arm's label. It may be left out if that is "control" or "placebo", or `experimental` is
            the other of two.
        time: The end of follow-up; by default `time` or `AVAL`.
        event: Whether follow-up ends in the event; by default `event`, or else `CNSR` as `censored`.
        switch_time: When the patient switched; empty for never.
        progression_time: When the disease progressed; empty for never. IPCW uses it.
        experimental: The experimental arm's label, where there are three arms or more. The others are left out.
        subset: Columns, each with the value or the list of values to keep, such as `{"ITTFL": "Y"}`.
        switch_control_only: Adjust for the control arm's switches alone. Those in the experimental arm then count
            as part of its treatment.
        censor_time: When the data cut-off would have ended the patient's follow-up, for recensoring. In place of a
            column it may be one date, or one time since randomisation, for everybody.
        subsequent_time: When the patient started a therapy that is neither arm's; empty for never. The weighting and
            two-stage methods, per-protocol and censoring take the earlier of it and the switch, in both arms. The
            other methods take it as part of the treatment.
        no_switch: The value that means never, such as 0 or `".a"`, in `switch_time`, `progression_time` and
            `subsequent_time`.
        switched: A column that says who switched. Only their `switch_time` is read, and 0 means at once.
        event_value: The value of `event` that marks an event, for codings other than 0/1 and Yes/No.
        censored: In place of `event`: a column with 0 for the event and any positive value for censoring.
        id: The patient's id, which must not repeat.
        origin: The date of randomisation, where times are dates. It counts as day 1.
        date_order: `"dmy"` or `"mdy"`, for dates such as 01/02/2024.
        complete_cases: Let each analysis leave out patients with a missing covariate or time-varying confounder, and
            report how many.
        long: A table with the `id` column and a row for each change during follow-up, or an ADaM findings data set.
        long_start: Its column of the times from which each row holds; by default `start`, `tstart`, `ADT`, `ADTM`
            or `ADY`. Without `long`, the starts of the (start, stop] rows of `frame`.
        long_treatment: Its column of the treatment taken, by the arms' labels; in place of `switch_time`.
        time_unit: The unit of the times, such as `"days"`, for the report. It converts nothing.
        same_day: Which value counts where the long table has several for one patient and time: `"first"`,
            `"last"`, `"mean"`, `"lowest"` or `"highest"`. By default they are an error.
        show_unit: The unit in which text and plots show times: `"days"`, `"weeks"`, `"months"` or `"years"`. The
            data's own unit must be known. Arguments, results, the JSON and the CSV files stay in that.

    Attributes:
        n: The number of patients.
        arms: The labels of the control and the experimental arm.
        time_unit: As given; or `"days"` where times came from dates; or as `AVALU` or `PARAM` says. Otherwise None.
        warnings: What was noticed while reading.
        true_beta: For a simulated trial with a constant effect, that effect. Otherwise None.
        in_control: Whether each patient is in the control arm. This and the following arrays are read-only.
        time: The end of follow-up.
        event: Whether it ends in the event.
        switches: Each patient's times of switching, in a row that is filled up with infinity.
        progression: The time of progression, or infinity. None if no column or endpoint was named.
        cut_off: The time of the data cut-off. None if none was given.
        subsequent: The start of a subsequent therapy, or infinity. None if no column was named.

    Examples:
        >>> import pandas as pd
        >>> frame = pd.DataFrame({"arm": ["placebo", "placebo", "drug", "drug"], "time": [9, 5, 12, 7]})
        >>> frame = frame.assign(died=[1, 1, 0, 1], crossed=[3, None, None, None])
        >>> trial = models.Trial(frame, event="died", switch_time="crossed")
        >>> print(trial.arms, trial.switches[:, 0])
        ('placebo', 'drug') [ 3. inf inf inf]
    """

    arms: tuple[str, str]
    warnings: list[str]
    in_control: Flags
    time: Floats
    event: Flags
    switches: Floats
    progression: Floats | None
    cut_off: Floats | None
    subsequent: Floats | None
    columns: Columns
    history: History | None
    reserved: frozenset[str]
    time_unit: str | None
    show_unit: str | None = None
    inputs: TrialInputs

    @own_options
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
        censor_time: str | float | datetime.date | None = None,
        no_switch: float | str | None = None,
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
        experimental: object = None,
        subset: Mapping[str, object] | None = None,
        switch_control_only: bool = False,
        time_unit: str | None = None,
        same_day: str | None = None,
        subsequent_time: str | None = None,
        show_unit: str | None = None,
    ) -> None:
        options = TrialOptions(
            arm=arm,
            control=control,
            time=time,
            event=event,
            switch_time=switch_time,
            progression_time=progression_time,
            censor_time=cut_off_as_text(censor_time),
            subsequent_time=subsequent_time,
            no_switch=no_switch,
            switched=switched,
            event_value=event_value,
            censored=censored,
            id=id,
            origin=origin,
            date_order=date_order,
            complete_cases=complete_cases,
            long_start=None if long_start == "start" else long_start,
            experimental=experimental,
            subset=checked_subset(subset),
            switch_control_only=switch_control_only,
            long_treatment=long_treatment,
            time_unit=time_unit,
            same_day=same_day,
            show_unit=show_unit,
        )
        warnings: list[str] = []
        with collected(warnings):
            table, records = frame if isinstance(frame, WithProgression) else (Table.of(frame), None)
            long_table = None if long is None else Table.of(long)
            contents = read_contents(TrialInputs(table, long_table, records, options))
        shown_unit_length(contents.time_unit, show_unit)  # This refuses to convert from a unit that is not known.
        self.__setstate__(contents._asdict())
        self.warnings = warnings
        self.show_unit = show_unit
        self.complete_cases = complete_cases
        self.source = Source(options.given(), has_long_table=long is not None)
        self.true_beta: float | None = None

    def __setstate__(self, state: dict[str, object]) -> None:
        """Set the attributes, with the arrays read-only. Copying and unpickling would otherwise leave them writable."""
        for name, value in state.items():
            vars(self)[name] = read_only(value) if isinstance(value, np.ndarray) else value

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
        missing: object = None,
        progression_paramcd: str | None = None,
        progression_events: object = None,
        **keywords: Any,
    ) -> "Trial":
        """Read CSV, TSV, R's tables and saved frames, Excel, SAS, Stata, SPSS, Parquet or CDISC Dataset-JSON.

        A column such as `id` or `USUBJID` is the id.

        Args:
            path: The file.
            sheet: A workbook's sheet, a transport file's data set or an R file's frame, by name or by number from 1.
            encoding: The code page of text that is not Unicode.
            delimiter: The separator, if it is misjudged.
            decimal: `"."` or `","`, where the numbers do not show it.
            adsl: The ADSL that goes with an ADTTE.
            paramcd: The ADTTE's endpoint.
            missing: The cell, or the list of cells, that mean missing besides an empty one. They replace the usual
                words, such as `NA`, so `[]` makes those labels.
            progression_paramcd: In place of `progression_time`: the ADTTE's endpoint that ends at progression or
                death, such as `"PFS"`. Its `EVNTDESC` says which. A death or a censored record is no progression.
            progression_events: The value, or the list of values, of `EVNTDESC` that mean progression. It is needed
                only where a description speaks of both progression and death, or of neither.
            **keywords: Those of `Trial`. `long` may be a file too.
        """
        form = StatedFormat(encoding, delimiter, decimal)
        noticed: list[str] = []
        sources = {"main": path, "adsl": adsl, "long": keywords.get("long")}
        with worded_for([*inspect.signature(cls.read).parameters, *inspect.signature(cls).parameters]):
            _check_progression(progression_paramcd, progression_events, keywords.get("progression_time"))
            with collected(noticed):
                wanted = _wanted_names(keywords)
                tables = {"main": read_table(path, wanted, form, sheet)}
                for role in ("adsl", "long"):
                    if sources[role] is not None:
                        tables[role] = read_further_table(sources[role], wanted, form)
                if missing is not None:
                    tables = dict(zip(tables, with_missing(list(tables.values()), missing), strict=True))
                table = _endpoint(tables["main"], paramcd, checked_subset(keywords.get("subset")) or {})
                id = keywords.get("id") or table.first_present(*ID_NAMES)
                if "adsl" in tables:
                    table = adam.join_subjects(table, tables["adsl"], id or "USUBJID")
                records = None
                if progression_paramcd is not None:
                    records = ProgressionRecords.of(tables["main"], progression_paramcd, progression_events)
            keywords.update(id=id, long=tables.get("long"))
            trial = cls(WithProgression(table, records) if records else table, **keywords)
        # What was noticed in the files comes before what was noticed in the trial.
        trial.warnings[:0] = noticed
        if tables["main"].first_present("PARAMCD"):
            trial.inputs = trial.inputs._replace(every_endpoint=tables["main"])
        reading = {"sheet": sheet, "paramcd": paramcd, "missing": copy.copy(missing), **dataclasses.asdict(form)}
        reading["progression_paramcd"] = progression_paramcd
        reading["progression_events"] = records.events if records else None
        options = trial.source.options | {name: value for name, value in reading.items() if value is not None}
        paths = {role: os.fspath(one) for role, one in sources.items() if isinstance(one, str | os.PathLike)}
        files = {str(Path(one).resolve()): checksum(one) for one in paths.values()}
        trial.source = dataclasses.replace(trial.source, options=options, files=files, paths=paths)
        return trial

    @property
    def n(self) -> int:
        return len(self.time)

    @property
    def frame(self) -> pd.DataFrame:
        """A copy of the table, as it was given or read."""
        return self.columns.frame

    @property
    def ids(self) -> HostArray:
        """Each patient's id: from the column `id` names, or one such as `USUBJID`, or else the row's number from 1."""
        return self.columns.patient_ids().copy()

    @property
    def long(self) -> pd.DataFrame | None:
        """A copy of the long table's rows for these patients, by patient and time; or None without one."""
        return None if self.history is None else self.history.table.frame.copy()

    def summary(self) -> pd.DataFrame:
        """Return the patients, events, and the number and timing of switches, by arm."""
        rows = []
        for arm in (self.in_control, ~self.in_control):
            first_switch = self.switches[arm, 0]
            times = first_switch[np.isfinite(first_switch)]
            quartiles = np.quantile(times, [0.25, 0.5, 0.75]) if len(times) else [np.nan] * 3
            rows.append([int(arm.sum()), int(self.event[arm].sum()), len(times), len(times) / arm.sum(), *quartiles])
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

    def __repr__(self) -> str:
        return printed(
            f"Trial of {self.n} patients, control {self.arms[0]!r} and experimental {self.arms[1]!r}\n{self.summary()}"
        )

    def _repr_html_(self) -> str:
        return str(self.summary().assign(label=self.arms).to_html())


def _wanted_names(keywords: dict[str, object]) -> list[str]:
    """Return the names that a table is likely to have, by which its header and its sheet are found."""
    not_columns = ("control", "experimental", "event_value", "no_switch", "same_day", "show_unit")
    named = []
    for keyword, name in keywords.items():
        if not isinstance(name, str) or keyword in not_columns:
            continue
        is_common_cut_off = name == keywords.get("censor_time") and common_cut_off(name) is not None
        if not is_common_cut_off:
            named.append(name)
    return [*named, "arm", "time", "event", *ID_NAMES, *START_NAMES, *STOP_NAMES, *adam.NAMES]


def _check_progression(paramcd: str | None, events: object, column: object) -> None:
    """Refuse options for progression that contradict each other, or that would be ignored."""
    if paramcd is not None and column is not None:
        raise eq.DataError(
            Sentence("{option.progression_paramcd} replaces {option.progression_time}. Give one of them.")
        )
    if paramcd is None and events is not None:
        raise eq.DataError(Sentence("{option.progression_events} needs {option.progression_paramcd} too."))


def _endpoint(table: Table, paramcd: str | None, subset: dict[str, object]) -> Table:
    """Return one endpoint's rows, unless the subset is to choose them."""
    if paramcd is None and any(fold(name) in ("paramcd", "param", "paramn") for name in subset):
        return table
    return adam.one_parameter(table, paramcd)


def checksum(file: FilePath) -> str:
    with open(file, "rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()
