"""Pooled logistic regression: survival in discrete time, without a row for each period."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.nn import sigmoid as expit
from scipy import special

import eqsolve as eq

from ..arrays import AnyArray, Array, Floats, Shared, record
from ..data.design import Covariates, Design, design
from ..data.times.clock import snap
from ..data.weights import past_weightless
from ..devices import Devices
from ..files.limits import MOST_MODEL_COLUMNS, check_cells
from ..files.table import Table
from ..messages import collected, own_options
from .coefficients import CoefficientFit
from .rows import RowOptions, Rows, checked_times
from .solving import solve_model
from .thin_levels import warn_of_thin_follow_up


@record
class PeriodData:
    x: AnyArray
    event: AnyArray
    first: AnyArray  # a row is at risk in the periods first ≤ k < last
    last: AnyArray
    baseline: Shared[AnyArray]  # the terms in time, with a row for each period


@eq.equation
def pooled_logistic_equation(theta: Array, unit: PeriodData) -> Array:
    beta, alpha, period = theta[: len(unit.x)], theta[len(unit.x) :], jnp.arange(len(unit.baseline))
    at_risk, dies = (unit.first <= period) & (period < unit.last), unit.event * (period == unit.last - 1)
    residual = at_risk * (dies - expit(unit.x @ beta + unit.baseline @ alpha))
    return jnp.concatenate([unit.x * residual.sum(), residual @ unit.baseline])


class PooledLogisticFit(CoefficientFit):
    """A fitted pooled logistic model, with `coef`, `se` and `summary()`. The terms in time come last."""

    def __init__(self, fit: eq.Fit, warnings: list[str], model: Design, ends: Floats, baseline: Floats, until: float):
        super().__init__(fit, warnings)
        beta, alpha = np.split(fit.params, [len(model.names)])
        self._model, self._ends, self._beta, self._log_odds, self._until = model, ends, beta, baseline @ alpha, until

    @own_options
    def survival(self, new: pd.DataFrame, times: Any = None) -> pd.DataFrame:
        """Survival by time (rows) for the fixed covariates of each row of `new` (columns). NaN past the follow-up."""
        table, seen = Table.of(new), self._ends[self._ends <= self._until]
        times = seen if times is None else checked_times(times, np.union1d(self._ends, self._until))
        survive = special.expit(-self._log_odds[:, None] - self._model.remake(table) @ self._beta)
        survival = np.cumprod(np.vstack([np.ones(len(table)), survive]), axis=0)[
            np.searchsorted(self._ends, times, "right")
        ]
        survival[times > self._until] = np.nan
        return pd.DataFrame(survival, pd.Index(times, name="time"), table.frame.index)


@own_options
@past_weightless
def pooled_logistic(
    frame: pd.DataFrame,
    covariates: Covariates = None,
    *,
    period: float | None = None,
    baseline: str | None = None,
    time: str = "time",
    event: str = "event",
    start: str | None = None,
    id: str | None = None,
    weights: Any = None,
    event_value: object = None,
    censored: str | None = None,
    origin: str | None = None,
    date_order: str | None = None,
    device: Devices = None,
) -> PooledLogisticFit:
    """Fit the log odds of an event in a period, among those at risk, as α(time) + β'covariates.

    `period` is the periods' length; by default each event time ends one. `baseline` is a formula in `time`, the
    period's end, such as `"np.log(time)"`, and needs `period`; by default each period with events has its own α. A row
    counts in the periods whose end it sees, and in that of its event. The other arguments are those of `cox`.
    """
    if (period is None and baseline) or not (period is None or 0 < period < np.inf):
        raise eq.DataError("period= must be a length of time above 0, and a baseline= needs one.")
    table, warnings = Table.of(frame), list[str]()
    with collected(warnings):
        rows = Rows.read(table, RowOptions(time, event, start, id, weights, event_value, censored, origin, date_order))
        model = design(table, covariates).require_full_rank()
        ends = _period_ends(rows, period, every=bool(baseline))
        terms, names = _terms_in_time(ends, baseline)
        first = (
            np.zeros(len(table), int) if rows.start is None else np.searchsorted(ends, snap(rows.start, ends), "right")
        )
        stop = snap(rows.stop, ends)
        last = np.where(rows.event, np.searchsorted(ends, stop) + 1, np.searchsorted(ends, stop, "right"))
        data = PeriodData(model.matrix, rows.event * 1.0, first, last, terms)
        level = special.logit(np.clip(rows.event.sum() / np.sum(last - first), 1e-9, 0.5))
        guess = np.r_[np.zeros(len(model.names)), np.linalg.lstsq(terms, np.full(len(ends), level), rcond=None)[0]]
        # A period in which everyone at risk dies has an infinite α.
        options = {"solver": eq.Newton(singular="limit"), "names": model.names + names, "device": device}
        fit = solve_model(pooled_logistic_equation, data, guess, **options | rows.sampling)
        one_stratum = np.zeros(len(table), int)
        warn_of_thin_follow_up(table, rows, model.matrix, model.names, rows.counted & (last > first), one_stratum)
    return PooledLogisticFit(fit, warnings, model, ends, terms, float(stop[rows.counted].max()))


def _period_ends(rows: Rows, period: float | None, every: bool) -> Floats:
    if period is None:
        return rows.event_times
    count = max(int(np.ceil(rows.stop.max() / period - 1e-9)), 1)
    check_cells(len(rows.stop), count)
    ends = period * np.arange(1.0, count + 1)
    return ends if every else ends[np.unique(np.searchsorted(ends, snap(rows.event_times, ends)))]


def _terms_in_time(ends: Floats, baseline: str | None) -> tuple[Floats, list[str]]:
    if baseline:
        model = design(Table.of({"time": ends}), baseline).require_full_rank()
        return np.column_stack([np.ones(len(ends)), model.matrix]), ["Intercept", *model.names]
    if len(ends) > MOST_MODEL_COLUMNS:
        raise eq.DataError(
            f"{len(ends)} periods have events, and each would be a model column (the limit is {MOST_MODEL_COLUMNS}). "
            "Give a longer period=, or with it a smooth baseline= such as 'bs(time, df=4)'."
        )
    return np.eye(len(ends)), [f"time[{end:g}]" for end in ends]
