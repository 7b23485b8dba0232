"""The fitted weights of IPCW on the additive scale, read on the host."""

import numpy as np
import pandas as pd

from .....arrays import AnyArray, Flags, Floats, Ints
from .....data.times.ties import snap
from .ipcw_equation import IpcwWeighting
from .ipcw_rows import IpcwRows

# The matrix of rows × slots is never whole in memory. Summaries sample its times, fewer of them in a large trial.
_CELLS_AT_ONCE = 5_000_000
_FEWEST_TIMES = 10
_MOST_TIMES = 200


class IpcwWeights:
    """The weights of the rows, truncated to `log_limits`.

    Attributes:
        times: The times at which they are sampled. These are evenly spaced, so that summaries are over person-time.
    """

    def __init__(self, rows: IpcwRows, weighting: IpcwWeighting, log_limits: AnyArray) -> None:
        size = len(rows.first)
        self._rows = rows
        self._log_limits = np.asarray(log_limits)
        self._offset = np.asarray(weighting.log_weights.offset)[:size]
        self._loadings = np.asarray(weighting.log_weights.loadings)[:size]
        self._curves = np.asarray(weighting.log_weights.curves)
        count = int(np.clip(_CELLS_AT_ONCE // size, _FEWEST_TIMES, _MOST_TIMES))
        self.times = snap(rows.grid[-1] * (np.arange(count) + 0.5) / count, rows.grid)

    def at(self, slots: Ints, arm: str) -> Floats:
        """Return an arm's weights in some slots, as (rows, slots), with NaN where a row is not at risk."""
        in_arm = self._in_arm(arm)
        at_risk = (self._rows.first[in_arm, None] <= slots) & (slots < self._rows.last[in_arm, None])
        log_weight = self._offset[in_arm, None] + self._loadings[in_arm] @ self._curves[slots].T
        return np.exp(np.where(at_risk, log_weight, np.nan).clip(*self._log_limits))

    def sampled(self, arm: str) -> Floats:
        """Return an arm's weights at `times`."""
        return self.at(np.searchsorted(self._rows.grid, self.times), arm)

    def largest(self, arm: str, until: float = np.inf) -> float:
        """Return an arm's largest weight up to that time, from every slot and not only the sampled ones."""
        slots = np.arange(len(self._rows.grid))[: np.searchsorted(self._rows.grid, until) + 1]
        blocks = min(len(slots), 1 + len(slots) * len(self._offset) // _CELLS_AT_ONCE)
        return max(float(np.nanmax(self.at(block, arm), initial=0.0)) for block in np.array_split(slots, blocks))

    def summary(self, arms: list[str]) -> pd.DataFrame:
        """Return the columns of `IpcwFit.weight_summary`, but for the weight handed on."""
        table = {}
        for arm in arms:
            values = self.sampled(arm)
            values = np.ones(1) if np.isnan(values).all() else values[~np.isnan(values)]
            patients = len(np.unique(self._rows.patient[self._in_arm(arm)]))
            cv = values.std() / values.mean()
            quartiles = np.quantile(values, [0.25, 0.5, 0.75])
            table[arm] = [*quartiles, self.largest(arm), cv, patients, patients / (1 + cv**2)]
        columns = ["q1", "median", "q3", "max", "cv", "patients", "effective_sample_size"]
        return pd.DataFrame.from_dict(table, orient="index", columns=columns).rename_axis("arm")

    def _in_arm(self, arm: str) -> Flags:
        return self._rows.control == (arm == "control")


def truncation_limits(rows: IpcwRows, arms: list[str], truncate: float, weighting: IpcwWeighting) -> Floats:
    """Return the logarithms of the quantiles `truncate` and 1 − `truncate` of these arms' weights, over person-time."""
    weights = IpcwWeights(rows, weighting, log_limits=np.array([-np.inf, np.inf]))
    pooled = np.concatenate([weights.sampled(arm).ravel() for arm in arms])
    return np.log(np.nanquantile(pooled, [truncate, 1 - truncate]))
