"""The tables that users get: `Comparison` on the additive scale, and `HazardRatios`."""

from typing import Any

import pandas as pd

from ...messages import printed, require_choice
from ...result_mixins import Portable
from ..core.option_usage import partly_used
from ..core.result import level_note, notebook_view
from ..core.result_table import ResultTable
from ..methods.sncstm.results.exposures_fit import ExposuresFit
from ..methods.sncstm.results.sncstm_fit import SncstmFit
from ..summaries.hazard_ratio.hazard_ratio import HazardRatio


class PublicTable(Portable):
    """What both public tables share: the `ResultTable` behind them as `record`, and the way in which they print."""

    def __init__(self, record: ResultTable, warnings: list[str]) -> None:
        self.record = record
        self.warnings = warnings
        self.trial = record.trial
        self.follow_up = record.follow_up
        self.level = record.level

    def _result(self, method: str, where: str) -> Any:
        """Return a method's fit, whose class depends on the method. An error calls this table `where`."""
        require_choice(f"method of this {where}", method, self.record.rows)
        return self.record.rows[method].result()

    def __repr__(self) -> str:
        table = self.record
        shown = table.summary().drop(columns=["notes", "prone_to_selection_bias"], errors="ignore")
        usage = partly_used([table])
        return printed("\n".join([shown.to_string(), *level_note(self.level), *usage, *table.notes()]))

    def _repr_html_(self) -> str:
        return notebook_view(self.record.summary().drop(columns="notes"), self.record.notes(), self.level)


def table_of(public: PublicTable) -> ResultTable:
    """Return the data behind a public table, from which the outputs are written."""
    return public.record


class Comparison(PublicTable):
    """Several analyses of one trial. `comparison["sncstm"]` is that method's own fit.

    Attributes:
        trial: The patients analysed.
        horizon: The time of the survival ratios.
        level: The confidence level of the intervals.
        time_varying: The SNCSTM under the `effect` that was asked for, or None.
        modified: The SNCSTM with the `modifiers` that were asked for, or None.
        by_exposure: The SNCSTM with the several exposures that were asked for, or None.
        sensitivity: If it was asked for, each swept method's `Sensitivity`.
        warnings: Those about the data and the options. Each method's own are in its fit and in `summary()`.
    """

    def __init__(self, record: ResultTable) -> None:
        super().__init__(record, record.warnings)
        fits = {option: row.result() for option, row in record.extensions.items() if row.fit}
        self.horizon = record.horizon
        self.time_varying: SncstmFit | None = fits.get("effect")
        self.modified: SncstmFit | None = fits.get("modifiers")
        self.by_exposure: ExposuresFit | None = fits.get("instruments")
        self.sensitivity = record.sweeps

    def __getitem__(self, method: str) -> Any:
        return self._result(method, "comparison")

    def summary(self) -> pd.DataFrame:
        """Return one row for each method. RPSFTM's ψ has columns of its own, since it is on another scale than β."""
        return self.record.summary()


class HazardRatios(PublicTable):
    """Several methods' hazard ratios for one trial. `table["rpsftm"]` is that method's `HazardRatio`.

    Attributes:
        trial: The patients analysed.
        level: The confidence level of the intervals.
        warnings: Those about the data and the options. Each method's own are in its result and in `summary()`.
    """

    def __getitem__(self, method: str) -> HazardRatio:
        found: HazardRatio = self._result(method, "table")
        return found

    def summary(self) -> pd.DataFrame:
        """Return one row for each method, with its `status` and, in `notes`, its warnings or why it has no result."""
        return self.record.summary()

    def notes(self) -> list[str]:
        """Return each distinct warning or reason once, with the methods that it concerns."""
        return self.record.notes()
