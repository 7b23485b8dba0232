"""The fitted weights of IPCW on the additive scale, read on the host."""

import numpy as np
import pandas as pd

from ....arrays import AnyArray, Floats, Ints
from ....data.times.ties import snap
from .ipcw_data import IpcwRows
from .ipcw_equation import Weighting

LARGE_WEIGHT = 10.0
_SAMPLED_TIMES, _SAMPLED_CELLS = 200, 5_000_000


class FittedWeights:
    def __init__(self, rows: IpcwRows, fits: Weighting, log_limits: AnyArray) -> None:
        self._rows, self._log_limits, size = rows, np.asarray(log_limits), len(rows.first)
        offset, loadings, self._curves = map(np.asarray, fits.log_weights)
        self._offset, self._loadings = offset[:size], loadings[:size]
        # Evenly spaced, so that summaries are over person-time.
        count = int(np.clip(_SAMPLED_CELLS // size, 10, _SAMPLED_TIMES))
        self.times = snap(rows.grid[-1] * (np.arange(count) + 0.5) / count, rows.grid)

    def at(self, slots: Ints, arm: str) -> Floats:
        """The weights of an arm's rows (rows) in some slots (columns); NaN where the row is not at risk."""
        rows, chosen = self._rows, self._rows.control == (arm == "control")
        at_risk = (rows.first[chosen, None] <= slots) & (slots < rows.last[chosen, None])
        log_weight = self._offset[chosen, None] + self._loadings[chosen] @ self._curves[slots].T
        return np.exp(np.where(at_risk, log_weight, np.nan).clip(*self._log_limits))

    def sampled(self, arm: str) -> Floats:
        return self.at(np.searchsorted(self._rows.grid, self.times), arm)

    def largest(self, arm: str, until: float = np.inf) -> float:
        slots = np.arange(len(self._rows.grid))[: np.searchsorted(self._rows.grid, until) + 1]
        blocks = np.array_split(slots, min(len(slots), 1 + len(slots) * len(self._offset) // _SAMPLED_CELLS))
        return max(float(np.nanmax(self.at(block, arm), initial=0.0)) for block in blocks)

    def summary(self, arms: list[str]) -> pd.DataFrame:
        table = {}
        for arm in arms:
            values = self.sampled(arm)
            values = values[~np.isnan(values)] if not np.isnan(values).all() else np.ones(1)
            patients = len(np.unique(self._rows.patient[self._rows.control == (arm == "control")]))
            cv = values.std() / values.mean()
            table[arm] = [
                *np.quantile(values, [0.25, 0.5, 0.75]),
                self.largest(arm),
                cv,
                patients,
                patients / (1 + cv**2),
            ]
        columns = ["q1", "median", "q3", "max", "cv", "patients", "effective_sample_size"]
        return pd.DataFrame.from_dict(table, orient="index", columns=columns).rename_axis("arm")


def log_limits(rows: IpcwRows, arms: list[str], truncate: float, fits: Weighting) -> Floats:
    """Return the logarithms of those quantiles of the arms' weights together, over person-time."""
    weights = FittedWeights(rows, fits, np.array([-np.inf, np.inf]))
    pooled = np.concatenate([weights.sampled(arm).ravel() for arm in arms])
    return np.log(np.nanquantile(pooled, [truncate, 1 - truncate]))
