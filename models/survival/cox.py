"""Cox's proportional hazards model."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import eqsolve as eq

from ..arrays import AnyArray, Array, Shared, record
from ..data.design import Covariates, Design, design
from ..data.weights import past_weightless
from ..files.table import Table
from ..messages import choose, collected
from ..offered import own_options
from . import grid
from .coefficients import CoefficientFit, require_variation
from .risk_sets import RiskSets
from .rows import RowOptions, Rows


@record
class CoxData:
    sets: RiskSets
    x: AnyArray
    # For each event: its slot, the share of the tied that it no longer sees, and 1 / their number.
    ties: Shared[tuple[AnyArray, AnyArray, AnyArray]]


@eq.total(pad=True)
def cox_equation(beta: Array, data: CoxData, w: Array) -> Array:
    """The gradient of the log partial likelihood.

    The k-th of d tied events sees the risk set less the share k/d of the tied (Efron), or all of it (Breslow).
    """
    sets, (slot, share, portion) = data.sets, data.ties
    deaths = sets.at_events(w)[slot] * portion

    def log_likelihood(beta: Array) -> Array:
        predictor = data.x @ beta
        log_total = sets.log_at_risk(w, predictor)
        relative = jnp.where(w * sets.event > 0, predictor - sets.at_exit(log_total), 0.0)
        tied = sets.at_events(w * jnp.exp(relative))
        return (w * sets.event) @ predictor - deaths @ (log_total[slot] + jnp.log1p(-share * tied[slot]))

    return jax.grad(log_likelihood)(beta)


def log_breslow(beta: Array, data: CoxData, w: Array) -> Array:
    """The logarithm of each slot's baseline hazard."""
    return jnp.log(data.sets.at_events(w)) - data.sets.log_at_risk(w, data.x @ beta)


class CoxFit(CoefficientFit):
    """A fitted Cox model, with `coef`, `se` and `summary()`.

    Attributes:
        diverging: The coefficients that are infinite. The others are those of the limit.
    """

    def __init__(self, fit: eq.Fit, warnings: list[str], model: Design, rows: Rows, data: CoxData, device: Any) -> None:
        super().__init__(fit, warnings)
        self.diverging = list(fit.dropped)
        self._beta, self._model, self._rows, self._data, self._device = fit.params, model, rows, data, device

    def survival(self, new: pd.DataFrame, times: Any = None) -> pd.DataFrame:
        """Survival by time (rows) for the fixed covariates of each row of `new` (columns), by Breslow's baseline."""
        rows, table = self._rows, Table.of(new)
        times = rows.report_times(times)
        steps = eq.evaluate(log_breslow, self._data, self._beta, weights=rows.weights, pad=True, device=self._device)
        baseline = np.logaddexp.accumulate(np.r_[-np.inf, steps])[np.searchsorted(rows.event_times, times, "right")]
        baseline[times > rows.stop.max()] = np.nan
        predictor = (self._model.remake(table) - self._model.matrix.mean(axis=0)) @ self._beta
        with np.errstate(over="ignore"):
            survival = np.exp(-np.exp(baseline[:, None] + predictor))
        return pd.DataFrame(survival, pd.Index(times, name="time"), table.frame.index)


@own_options
@past_weightless
def cox(
    frame: pd.DataFrame,
    covariates: Covariates,
    *,
    time: str = "time",
    event: str = "event",
    start: str | None = None,
    id: str | None = None,
    weights: Any = None,
    event_value: object = None,
    censored: str | None = None,
    origin: str | None = None,
    date_order: str | None = None,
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
        rows = Rows.read(table, RowOptions(time, event, start, id, weights, event_value, censored, origin, date_order))
        model = design(table, covariates).require_full_rank()
        if not model.names:
            raise eq.DataError("Cox's model needs a covariate. For survival without any, use kaplan_meier.")
        sets = RiskSets(*grid.at_times(rows, rows.event_times))
        w = np.ones(len(table)) if rows.weights is None else rows.weights
        slot, share, portion = grid.tied_events(rows.stop[rows.event & (w > 0)], rows.event_times)
        data = CoxData(sets, model.matrix - model.matrix.mean(axis=0), (slot, share * (ties == "efron"), portion))
        solver, zeros = eq.Newton(singular="limit"), np.zeros(len(model.names))
        fit = eq.solve(cox_equation, data, zeros, solver=solver, names=model.names, device=device, **rows.sampling)
        require_variation(fit, model.matrix, float(w @ rows.event))
    return CoxFit(fit, warnings, model, rows, data, device)
