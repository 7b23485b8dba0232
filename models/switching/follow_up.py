"""A trial up to its horizon: the grid of event times, and how far the data support extrapolation."""

import copy
import dataclasses
import functools
from typing import Any

import numpy as np
import pandas as pd

import eqsolve as eq

from ..arrays import Array, Data, padded, shared_width, widened
from ..data.clock import merge_close, snap
from ..data.design import Covariates, basis, design, independent_columns, used_columns
from ..data.outcomes import read_weights
from ..data.trial import Trial
from ..files.adam import identifiers
from ..files.limits import check_cells
from ..messages import DataWarning, listed, option, warn

FEW_SHARE, FEW_PATIENTS = 0.1, 5


class FollowUp:
    """The patients of one analysis, with all that happened after the horizon cut off."""

    def __init__(
        self,
        trial: Trial,
        horizon: float | None,
        *covariates: Covariates,
        weights: Any = None,
        cluster: Any = None,
        device: Any = None,
    ) -> None:
        if not isinstance(trial, Trial):
            raise eq.DataError(
                f"Expected a Trial, but got {type(trial).__name__}. Make one with models.Trial(frame, ...)."
            )
        if horizon is not None and not 0 < horizon < np.inf:
            raise eq.DataError(f"The {option('horizon')} must be a positive time, not {horizon!r}.")
        kept = trial._for_covariates(*covariates)
        if kept is not trial and not all(isinstance(one, str | None) for one in (weights, cluster)):
            raise eq.DataError("With complete cases, give weights and clusters as the names of columns.")
        self._own_cluster = identifiers(kept._table, cluster, unique=False) if isinstance(cluster, str) else cluster
        self.device = device
        self._own_weights = read_weights(kept._table, weights)
        self.own = eq.gather(kept._time, device)[1]
        self.trial = trial = _joined(kept, covariates, device)
        self.weights = np.ones(trial.n) if weights is None else eq.gather(self._own_weights, device)[0]
        self.horizon = float(trial._time.max() if horizon is None else snap(horizon, np.unique(trial._time)))
        self.control, self.time = trial._control, np.minimum(trial._time, self.horizon)
        self.event = trial._event & (trial._time <= self.horizon) & (self.weights > 0)
        self.switches = np.where(trial._switches <= self.horizon, trial._switches, np.inf)
        self.event_times = np.unique(self.time[self.event])
        if not len(self.event_times) or self.event_times[-1] == 0:
            raise eq.DataError(
                f"There are no events after time 0 and up to {self.horizon:g}. Choose a later {option('horizon')}."
            )

    @property
    def sampling(self) -> dict[str, Any]:
        """The engine's keywords for these patients."""
        return {"weights": self._own_weights, "cluster": self._own_cluster, "device": self.device}

    def require_one_process(self, method: str) -> None:
        if self.own != slice(0, len(self.time)):
            raise eq.DataError(
                f"{method} runs in one process; only sncstm and ying can span several. Give it a local device."
            )

    def covariates(self, covariates: Covariates) -> tuple[Array, list[str]]:
        """The model columns and their names, without those that add nothing."""
        model = design(self.trial._table, covariates)
        kept = independent_columns(model.matrix)
        if not kept.all():
            lost = listed(np.array(model.names)[~kept])
            warn(
                f"{lost}: constant, or a combination of earlier covariates, so it adds nothing and is left out.",
                DataWarning,
            )
        return model.matrix[:, kept], [name for name, keep in zip(model.names, kept, strict=True) if keep]

    def basis(self, covariates: Covariates) -> Array:
        """A well-conditioned design with an intercept, for a model whose coefficients are not reported."""
        return basis(self.covariates(covariates)[0])

    def widened(self, design: Array) -> Array:
        """A design with an intercept, and after its columns any zeros that let it share compiled code."""
        return widened(design, 1 + shared_width(design.shape[1] - 1, len(self.time) * len(self.event_times)))

    def data(self, shared: Data | None = None, **by_patient: Array) -> Data:
        """The engine's data on the grid of event times. Each patient is a few positions on that grid."""
        grid = self.event_times
        check_cells(len(self.time), len(grid))
        by_patient = {
            "Z": self.control * 1.0,
            "exit": np.searchsorted(grid, self.time, "right") * 1.0,
            "death": np.where(self.event, np.searchsorted(grid, self.time), -1.0),
            "switch": np.searchsorted(grid, self.switches),
            **by_patient,
        }
        constants = {name: eq.Shared(value) for name, value in {"times": padded(grid), **(shared or {})}.items()}
        return {name: values[self.own] for name, values in by_patient.items()} | constants

    def at_risk(self, times: Array, values: Array) -> Array:
        """The sum of `values` over the patients at risk at each time."""
        leaving = np.bincount(np.searchsorted(times, self.time, "right"), values, len(times) + 1)
        return np.cumsum(leaving[::-1])[::-1][1:]

    def on_control(self, times: Array, arm: Array) -> Array:
        """How many of the patients marked in `arm` are at risk and on control treatment at each time."""
        count = self.at_risk(times, (arm & self.control) * 1.0)
        exit_slot = np.searchsorted(times, self.time[arm], "right")
        for k, switch in enumerate(self.switches[arm].T):
            change = np.where(self.control[arm] == (k % 2 == 0), -1.0, 1.0)
            entry = np.minimum(np.searchsorted(times, switch), exit_slot)
            count += np.cumsum(
                np.bincount(entry, change, len(times) + 1) - np.bincount(exit_slot, change, len(times) + 1)
            )[:-1]
        return count

    @functools.cached_property
    def few(self) -> int:
        """Fewer control patients than this, still on control treatment, do not support an estimate."""
        patients = int(self.control.sum())
        return min(patients, max(FEW_PATIENTS, int(np.ceil(FEW_SHARE * patients))))

    @functools.cached_property
    def supported_until(self) -> float:
        """The last time at which enough control patients are alive, followed and on control treatment."""
        changes = np.concatenate([[0.0], self.time[self.control], self.switches[self.control].ravel()])
        times = np.unique(changes[np.isfinite(changes)])
        # Counted just before each change, so that the answer is the time of the change itself.
        enough = self.on_control(np.nextafter(times, 0), self.control) >= self.few
        return float(times[enough].max(initial=0.0))


def _joined(trial: Trial, covariates: tuple[Covariates, ...], device: Any) -> Trial:
    """The trial of all processes. The few columns are shared, so that all agree on the grid and the design."""
    time = eq.gather(trial._time, device)[0]
    if len(time) == trial.n:
        return trial
    widest = eq.gather(np.array([trial._switches.shape[1]]), device)[0].max()
    switches = eq.gather(padded(trial._switches.T, np.inf, widest).T, device)[0]
    table, whole = trial._table, copy.copy(trial)
    columns = {}
    for name in dict.fromkeys(name for one in covariates for name in used_columns(table, one)):
        table.refuse(name, table.missing(name), "is missing", "Fill it in.")
        columns[name] = eq.gather(table.frame[name].to_numpy(), device)[0]
        if isinstance(table.frame[name].dtype, pd.CategoricalDtype):
            columns[name] = pd.Categorical(columns[name])
    whole._table = dataclasses.replace(table, frame=pd.DataFrame(columns, index=range(len(time))), id=None)
    whole._time, whole._switches = merge_close(time, switches)
    whole._control, whole._event = eq.gather(trial._control, device)[0], eq.gather(trial._event, device)[0]
    whole._progression = whole._cut_off = whole._history = None
    return whole
