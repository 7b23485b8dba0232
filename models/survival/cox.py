"""Cox's proportional hazards model."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import eqsolve as eq

from ..arrays import Array, Data, padded
from ..data.design import Covariates, Design, design
from ..data.outcomes import read_events
from ..files.table import Table
from ..messages import choose, collected
from .coefficients import CoefficientFit, require_variation
from .risk_sets import cumulate
from .rows import Rows, risk_sets


@eq.total(pad=True)
def cox_equation(beta: Array, data: Data, w: Array) -> Array:
    """The gradient of the log partial likelihood.

    The k-th of d tied events sees the risk set less the share k/d of the tied (Efron), or all of it (Breslow).
    """
    sets, (slot, share, portion) = risk_sets(data), data["ties"]
    deaths = sets.at_events(w)[slot] * portion

    def log_likelihood(beta: Array) -> Array:
        predictor = data["x"] @ beta
        risk = w * jnp.exp(predictor)
        remaining = sets.at_risk(risk)[slot] - share * sets.at_events(risk)[slot]
        return (w * sets.event) @ predictor - deaths @ jnp.log(jnp.where(deaths > 0, remaining, 1.0))

    return jax.grad(log_likelihood)(beta)


def breslow(beta: Array, data: Data, w: Array) -> Array:
    """The cumulative baseline hazard after 0, 1, 2, ... slots."""
    sets = risk_sets(data)
    return cumulate(sets.ratio(sets.at_events(w), sets.at_risk(w * jnp.exp(data["x"] @ beta)), w))


class CoxFit(CoefficientFit):
    """A fitted Cox model, with `coef`, `se` and `summary()`.

    Attributes:
        diverging: The coefficients that are infinite. The others are those of the limit.
    """

    def __init__(self, fit: eq.Fit, warnings: list[str], model: Design, rows: Rows, data: Data, device: Any) -> None:
        super().__init__(fit, warnings)
        self.diverging = fit.dropped
        self._beta, self._model, self._rows, self._data, self._device = fit.params, model, rows, data, device

    def survival(self, new: pd.DataFrame, times: Any = None) -> pd.DataFrame:
        """Survival by time (rows) for the fixed covariates of each row of `new` (columns), by Breslow's baseline."""
        rows, table = self._rows, Table.of(new)
        times = rows.report_times(times)
        baseline = eq.evaluate(breslow, self._data, self._beta, weights=rows.weights, pad=True, device=self._device)
        hazard = np.where(
            times <= rows.stop.max(), baseline[np.searchsorted(_event_times(rows), times, "right")], np.nan
        )
        risk = np.exp((self._model.remake(table) - self._model.matrix.mean(axis=0)) @ self._beta)
        return pd.DataFrame(np.exp(-np.outer(hazard, risk)), pd.Index(times, name="time"), table.frame.index)


def cox(
    frame: pd.DataFrame,
    covariates: Covariates,
    *,
    time: str = "time",
    event: str = "event",
    start: str | None = None,
    id: str | None = None,
    weights: Any = None,
    ties: str = "efron",
    device: Any = None,
) -> CoxFit:
    """Fit Cox's model, with standard errors that are robust, and by patient if `id` is given.

    `covariates` is a list of columns or a formula, and `ties` is `"efron"` or `"breslow"`. The other
    arguments are those of `kaplan_meier`. Covariates may change from one of a patient's rows to the next.
    """
    choose("method for ties", ties, ["efron", "breslow"])
    table, warnings = Table.of(frame), list[str]()
    with collected(warnings):
        rows = Rows.of(table, time, read_events(table, event), start, id, weights)
        model = design(table, covariates).require_full_rank()
        if not model.names:
            raise eq.DataError("Cox's model needs a covariate. For survival without any, use kaplan_meier.")
        data = rows.on(_event_times(rows)) | {"x": model.matrix - model.matrix.mean(axis=0)}
        w = np.ones(len(table)) if rows.weights is None else rows.weights
        slot = np.sort(data["last"][rows.event & (w > 0)] - 1)
        tied = np.bincount(slot)[slot]
        share = (np.arange(len(slot)) - np.searchsorted(slot, slot)) / tied * (ties == "efron")
        data["ties"] = eq.Shared((padded(slot), padded(share), padded(1 / tied, 0.0)))
        solver, zeros = eq.Newton(singular="limit"), np.zeros(len(model.names))
        fit = eq.solve(cox_equation, data, zeros, solver=solver, names=model.names, device=device, **rows.sampling)
        require_variation(fit, model.matrix, w @ rows.event)
    return CoxFit(fit, warnings, model, rows, data, device)


def _event_times(rows: Rows) -> Array:
    return np.unique(rows.stop[rows.event])
