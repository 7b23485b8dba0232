"""A trial's further columns, such as covariates. Each is typed once, when it is first asked for."""

import copy

import numpy as np
import pandas as pd

import eqsolve as eq

from ..arrays import Devices, Flags, Floats, HostArray, Ints, read_only
from ..files.adam import identifiers
from ..files.cells import fold
from ..files.column import Column, Declared
from ..files.table import Table
from ..sentences import Sentence
from .column_suggestions import likely_columns
from .covariates.covariate import IF_MISSING, Covariate, read_covariate, read_with_gaps
from .covariates.design import Covariates, Design, design, used_columns
from .covariates.fitted_formula import require_no_code
from .outcomes import read_events
from .sampling_weights import EngineWeights, GivenWeights, RowValues, read_weights, weights_for_engine, without_index
from .times.further_times import FurtherTimes
from .trial_options import ID_NAMES


class Columns:
    """The only way from an analysis to its table, which has a row for each patient."""

    def __init__(self, table: Table, times: FurtherTimes | None = None) -> None:
        self._table = table
        self._times = times
        # This holds each covariate that has been read, with the warnings that reading it gave.
        self._typed: dict[str, tuple[Covariate, list[eq.EqsolveWarning]]] = {}

    @property
    def frame(self) -> pd.DataFrame:
        return self._table.frame.copy()

    def used_by(self, *covariates: Covariates) -> list[str]:
        """Return the columns that any of these lists or formulas read, each once."""
        names = [name for one in covariates for name in used_columns(self._table, one)]
        return list(dict.fromkeys(names))

    def design(self, covariates: Covariates) -> Design:
        return design(self._table, covariates, self._covariate)

    def require_no_code(self, formula: str) -> None:
        """Refuse a formula that holds more than a plan's may."""
        require_no_code(self._table, formula)

    def values(self, name: str) -> Covariate:
        """Return one covariate, as numbers or as a factor."""
        return self._covariate(self._table, name)

    def own_name(self, name: str) -> str:
        """Return a column's name as the table spells it."""
        return self._table.find(name)

    def labels(self) -> dict[str, str]:
        """Return each column's label by its name. It is empty where the file gives none."""
        return self._table.variable_labels()

    def holds(self, name: str, text: str) -> bool:
        """Return whether there is such a column, with this text in any cell."""
        return self._table.is_readable(name) and text in self._table.texts(name)

    def with_gaps(self, name: str) -> Covariate:
        """Return a column whose cells may be empty. Dates and durations become times."""
        is_time = self._table.holds_dates(name) or self._table.column(name).cells.dtype.kind == "m"
        return self.times(name) if is_time else read_with_gaps(self._table, name)

    def where(self, rows: Flags) -> str:
        """Name the first of the marked rows, for a message."""
        return self._table.where(rows)

    def weights(self, weights: GivenWeights) -> tuple[Floats | None, EngineWeights]:
        """Return the values of sampling weights, and their form for the engine."""
        values = read_weights(self._table, weights)
        return values, weights_for_engine(self._table, weights, values)

    def clusters(self, cluster: RowValues | None) -> RowValues | None:
        """Return each row's cluster, from a column's name or as a copy of the given labels."""
        if isinstance(cluster, str):
            return identifiers(self._table, cluster, unique=False)
        return copy.deepcopy(without_index(self._table, cluster, "cluster"))

    def groups(self, name: str) -> Ints:
        """Return each row's number among the column's distinct values."""
        self._table.require(name, "Give every patient's stratum.")
        if self._table.column(name).is_numeric:
            _, rank = np.unique(self._table.numbers(name), return_inverse=True)
            return rank
        level, _ = self._table.labels(name)
        return level

    def times(self, name: str) -> Floats:
        """Read a further column as the trial's own times were read. Infinity stands for never."""
        return self.time_reader(name).read(name)

    def events(self, name: str) -> Flags:
        """Read a further column of events. One whose name ends in CNSR has 0 for an event, as in ADaM."""
        return read_events(self._table, name, censored=fold(name).endswith("cnsr"))

    def rows_as_read(self, name: str) -> Ints:
        """Return each patient's position in the trial as it was read, to take their times from the column `name`."""
        return self.time_reader(name).kept

    def patient_ids(self) -> HostArray:
        """Return the id column or, without one, the rows' numbers from 1."""
        name = self.id_column
        return self._table.frame[name].to_numpy() if name else np.arange(1, len(self._table) + 1)

    def with_ids(self, ids: HostArray) -> "Columns":
        """Return the columns with these ids. A table that had none gets the column `id`."""
        return Columns(self._table.with_ids(self.id_column or "id", ids), self._times)

    def with_numbers(self, name: str, values: HostArray) -> "Columns":
        return Columns(self._table.with_column(name, Column(pd.Series(values), Declared())), self._times)

    def without(self, name: str) -> "Columns":
        return Columns(self._table.without(name), self._times)

    @property
    def id_column(self) -> str | None:
        """The column that was named as the id, or else one that has a usual name for it."""
        name = self._table.id or self._table.first_present(*ID_NAMES)
        return self._table.find(name) if name else None

    def likely(self, role: str, taken: frozenset[str]) -> str:
        """Return a sentence that suggests columns for a role such as "switch_time", or nothing if none fits."""
        return likely_columns(self._table, role, taken)

    def any_missing(self, names: list[str]) -> Flags:
        """Mark the rows that have a gap in any of these columns."""
        has_gap = np.zeros(len(self._table), bool)
        for name in names:
            has_gap |= self._table.missing(name)
        return has_gap

    def where_missing(self, names: list[str]) -> list[str]:
        """Return a sentence on each column's gaps, and then the remedies for words that were taken for gaps."""
        table = self._table
        incomplete = [name for name in names if table.missing(name).any()]
        sentences = [table.describe(name, table.missing(name), "is missing") for name in incomplete]
        remedies = dict.fromkeys(table.if_not_missing(name) for name in incomplete)
        return sentences + [remedy for remedy in remedies if remedy]

    def ids(self, rows: Flags) -> tuple[str, pd.Series]:
        """Return the name of the id column, and its values in the marked rows."""
        return str(self._table.id), self._table.frame[self._table.id][rows]

    def subset(self, keep: Flags | Ints) -> "Columns":
        times = None if self._times is None else self._times.subset(keep)
        return Columns(self._table.subset(keep), times)

    def gathered(self, names: list[str], rows: int, device: Devices) -> "Columns":
        """Return these columns from every process. The processes have `rows` rows in all."""
        table = self._table
        columns = {}
        for name in names:
            table.require(name, "Fill it in.")
            cells, _ = eq.gather(table.frame[name].to_numpy(), device)
            is_factor = isinstance(table.frame[name].dtype, pd.CategoricalDtype)
            columns[name] = pd.Categorical(cells) if is_factor else cells
        return Columns(Table(pd.DataFrame(columns, index=range(rows)), table.declared))

    def time_reader(self, name: str) -> FurtherTimes:
        if self._times is None:
            raise eq.DataError(f"Column {name!r} can be read as times only in a trial that one process holds whole.")
        return self._times

    def _covariate(self, table: Table, name: str) -> Covariate:
        """Read a covariate once, but repeat its warnings to every analysis that uses it."""
        if name not in self._typed:
            table.require(name, (IF_MISSING, Sentence("Or ask for {Trial.complete_cases}.")))
            noticed: list[eq.EqsolveWarning] = []
            with eq.collect_warnings(noticed):
                values = read_covariate(table, name)
            if isinstance(values, np.ndarray):
                values = read_only(values)
            self._typed[name] = (values, noticed)
        values, noticed = self._typed[name]
        for warning in noticed:
            eq.warn(warning)
        return values
