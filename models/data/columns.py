"""A trial's further columns, such as covariates. Each is typed once, when it is first asked for."""

import copy
from typing import Any

import numpy as np
import pandas as pd

import eqsolve as eq

from ..arrays import Flags, Floats, HostArray, Ints, read_only
from ..devices import Devices
from ..files.adam import identifiers
from ..files.table import Table
from ..sentences import Sentence
from .covariates import Covariate, read_covariate, read_with_gaps
from .design import Covariates, Design, design, used_columns
from .formulas import require_no_code
from .likely import likely_columns
from .times.further_times import FurtherTimes
from .trial_options import ID_NAMES
from .weights import aligned, for_engine, read_weights


class Columns:
    """The only way from an analysis to its table."""

    def __init__(self, table: Table, times: FurtherTimes | None = None) -> None:
        self._table = table
        self._times = times
        self._typed: dict[str, tuple[Covariate, list[eq.EqsolveWarning]]] = {}

    @property
    def frame(self) -> pd.DataFrame:
        return self._table.frame.copy()

    def used_by(self, *covariates: Covariates) -> list[str]:
        return list(dict.fromkeys(name for one in covariates for name in used_columns(self._table, one)))

    def design(self, covariates: Covariates) -> Design:
        return design(self._table, covariates, self._covariate)

    def require_no_code(self, formula: str) -> None:
        require_no_code(self._table, formula)

    def values(self, name: str) -> Covariate:
        """One covariate: numbers, or a factor."""
        return self._covariate(self._table, name)

    def own_name(self, name: str) -> str:
        """As the table spells it."""
        return self._table.find(name)

    def with_gaps(self, name: str) -> Covariate:
        """A column whose cells may be empty. Dates and durations become times."""
        is_time = self._table.holds_dates(name) or self._table.column(name).cells.dtype.kind == "m"
        return self.times(name) if is_time else read_with_gaps(self._table, name)

    def where(self, rows: Flags) -> str:
        """The first of the marked rows, in words."""
        return self._table.where(rows)

    def weights(self, weights: Any) -> tuple[Floats | None, Any]:
        """Their values, and their form for the engine."""
        values = read_weights(self._table, weights)
        return values, for_engine(self._table, weights, values)

    def clusters(self, cluster: Any) -> Any:
        """From a column's name, or a copy of the labels."""
        if isinstance(cluster, str):
            return identifiers(self._table, cluster, unique=False)
        return copy.deepcopy(aligned(self._table, cluster, "cluster"))

    def groups(self, name: str) -> Ints:
        """Each row's number among the column's distinct values."""
        self._table.require(name, "Give every patient's stratum.")
        if self._table.column(name).is_numeric:
            return np.unique(self._table.numbers(name), return_inverse=True)[1]
        return self._table.labels(name)[0]

    def numbers(self, name: str) -> Floats:
        return self._table.numbers(name)

    def times(self, name: str) -> Floats:
        """A further column of times, by the trial's clock. Infinity for an empty cell, or the code for never."""
        if self._times is None:
            raise eq.DataError(f"Column {name!r} can be read as times only in a trial that one process holds whole.")
        return self._times.read(name)

    def patient_ids(self) -> HostArray:
        """From the id column; without one, the rows' numbers from 1."""
        name = self._table.id or self._table.first_present(*ID_NAMES)
        return self._table.frame[self._table.find(name)].to_numpy() if name else np.arange(1, len(self._table) + 1)

    def likely(self, part: str, taken: frozenset[str]) -> str:
        return likely_columns(self._table, part, taken)

    def any_missing(self, names: list[str]) -> Flags:
        return np.any([np.zeros(len(self._table), bool), *map(self._table.missing, names)], axis=0)

    def where_missing(self, names: list[str]) -> list[str]:
        """Sentences with each column's gaps, and the cells that were taken for them."""
        table = self._table
        gaps = [name for name in names if table.missing(name).any()]
        sentences = [table.describe(name, table.missing(name), "is missing") for name in gaps]
        return [*sentences, *dict.fromkeys(filter(None, map(table.if_not_missing, gaps)))]

    def ids(self, rows: Flags) -> tuple[str, pd.Series]:
        """The name of the id column, and its values in the marked rows."""
        return str(self._table.id), self._table.frame[self._table.id][rows]

    def subset(self, keep: Flags) -> "Columns":
        return Columns(self._table.subset(keep), self._times and self._times.subset(keep))

    def gathered(self, names: list[str], rows: int, device: Devices) -> "Columns":
        """These columns from every process, which has `rows` rows in all."""
        table, columns = self._table, dict[str, Any]()
        for name in names:
            table.require(name, "Fill it in.")
            columns[name] = eq.gather(table.frame[name].to_numpy(), device)[0]
            if isinstance(table.frame[name].dtype, pd.CategoricalDtype):
                columns[name] = pd.Categorical(columns[name])
        return Columns(Table(pd.DataFrame(columns, index=range(rows)), table.declared))

    def _covariate(self, table: Table, name: str) -> Covariate:
        """Every analysis that uses a column hears what was noticed in reading it."""
        if name not in self._typed:
            remedy = ("Fill it in, or leave the covariate out.", Sentence("Or ask for {Trial.complete_cases}."))
            table.require(name, remedy)
            noticed: list[eq.EqsolveWarning] = []
            with eq.collect_warnings(noticed):
                values = read_covariate(table, name)
            self._typed[name] = read_only(values) if isinstance(values, np.ndarray) else values, noticed
        values, noticed = self._typed[name]
        for warning in noticed:
            eq.warn(warning)
        return values
