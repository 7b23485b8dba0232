"""Pooled logistic regression: survival in discrete time, without a row for each period."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.nn import sigmoid as expit
from numpy.typing import ArrayLike
from scipy import special

import eqsolve as eq

from ..arrays import AnyArray, Array, Devices, Floats, Shared, record
from ..data.covariates.design import Covariates, Design, design
from ..data.sampling_weights import allows_gaps_at_zero_weight
from ..data.times.ties import snap
from ..files.limits import MOST_MODEL_COLUMNS, check_cells
from ..files.table import Table
from ..messages import collected, own_options
from .coefficient_fit import CoefficientFit
from .rows import RowOptions, Rows, SamplingWeights, checked_times
from .solve_model import solve_model
from .thin_levels import warn_of_thin_follow_up

_ROUNDING = 1e-9  # Follow-up that passes a period's end by this share of a period does not begin another.
# The search starts from the overall risk in a period, kept within these bounds so that its log odds are finite.
_LEAST_FIRST_RISK = 1e-9
_MOST_FIRST_RISK = 0.5


@record
class PeriodData:
    """The data of a pooled logistic model. A row is at risk in the periods first ≤ k < last.

    Attributes:
        x: The covariates.
        event: 1 if the row's last period ends in the event.
        first: Each row's first period.
        last: The period after its last.
        baseline: The terms in time, as (periods, terms).
    """

    x: AnyArray
    event: AnyArray
    first: AnyArray
    last: AnyArray
    baseline: Shared[AnyArray]


@eq.equation
def pooled_logistic_equation(theta: Array, unit: PeriodData) -> Array:
    """Return one row's logistic score, summed over its periods. θ is β and then the α of the terms in time."""
    beta = theta[: len(unit.x)]
    alpha = theta[len(unit.x) :]
    period = jnp.arange(len(unit.baseline))
    Y = (unit.first <= period) & (period < unit.last)
    dN = unit.event * (period == unit.last - 1)
    residual = Y * (dN - expit(unit.x @ beta + unit.baseline @ alpha))
    return jnp.concatenate([unit.x * residual.sum(), residual @ unit.baseline])


class PooledLogisticFit(CoefficientFit):
    """A fitted pooled logistic model, with `coef`, `se` and `summary()`. The terms in time come last."""

    def __init__(self, fit: eq.Fit, warnings: list[str], model: Design, ends: Floats, baseline: Floats, until: float):
        super().__init__(fit, warnings)
        beta, alpha = np.split(fit.params, [len(model.names)])
        self._model = model
        self._ends = ends
        self._beta = beta
        self._log_odds = baseline @ alpha
        self._until = until

    @own_options
    def survival(self, new: pd.DataFrame, times: ArrayLike | None = None) -> pd.DataFrame:
        """Return survival by time (rows) for the fixed covariates of each row of `new` (columns).

        It is NaN past the follow-up.
        """
        table = Table.of(new)
        if times is None:
            times = self._ends[self._ends <= self._until]
        else:
            times = checked_times(times, np.union1d(self._ends, self._until))
        survives_period = special.expit(-self._log_odds[:, None] - self._model.remake(table) @ self._beta)
        after_periods = np.cumprod(np.vstack([np.ones(len(table)), survives_period]), axis=0)
        survival = after_periods[np.searchsorted(self._ends, times, "right")]
        survival[times > self._until] = np.nan
        return pd.DataFrame(survival, pd.Index(times, name="time"), table.frame.index)


@own_options
@allows_gaps_at_zero_weight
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
    weights: SamplingWeights = None,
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
    table = Table.of(frame)
    warnings: list[str] = []
    with collected(warnings):
        rows = Rows.read(table, RowOptions(time, event, start, id, weights, event_value, censored, origin, date_order))
        model = design(table, covariates).require_full_rank()
        ends = _period_ends(rows, period, every=bool(baseline))
        terms, names = _terms_in_time(ends, baseline)
        first = np.zeros(len(table), int)
        if rows.start is not None:
            first = np.searchsorted(ends, snap(rows.start, ends), "right")
        stop = snap(rows.stop, ends)
        last = np.where(rows.event, np.searchsorted(ends, stop) + 1, np.searchsorted(ends, stop, "right"))
        data = PeriodData(x=model.matrix, event=rows.event.astype(float), first=first, last=last, baseline=terms)
        # A period in which everyone at risk dies has an infinite α.
        options = {"solver": eq.Newton(singular="limit"), "names": model.names + names, "device": device}
        fit = solve_model(pooled_logistic_equation, data, _guess(data), **options, **rows.sampling)
        one_stratum = np.zeros(len(table), int)
        warn_of_thin_follow_up(table, rows, model.matrix, model.names, rows.counted & (last > first), one_stratum)
    return PooledLogisticFit(fit, warnings, model, ends, terms, until=float(stop[rows.counted].max()))


def _guess(data: PeriodData) -> Floats:
    """Return the coefficients that come nearest to one risk for everyone in every period."""
    risk = np.clip(data.event.sum() / np.sum(data.last - data.first), _LEAST_FIRST_RISK, _MOST_FIRST_RISK)
    log_odds = np.full(len(data.baseline), special.logit(risk))
    alpha, *_ = np.linalg.lstsq(data.baseline, log_odds, rcond=None)
    return np.r_[np.zeros(data.x.shape[1]), alpha]


def _period_ends(rows: Rows, period: float | None, every: bool) -> Floats:
    """Return the ends of the periods that have events, or of `every` period."""
    if period is None:
        return rows.event_times
    count = max(int(np.ceil(rows.stop.max() / period - _ROUNDING)), 1)
    check_cells(len(rows.stop), count)
    ends = period * np.arange(1.0, count + 1)
    if every:
        return ends
    return ends[np.unique(np.searchsorted(ends, snap(rows.event_times, ends)))]


def _terms_in_time(ends: Floats, baseline: str | None) -> tuple[Floats, list[str]]:
    """Return the columns of α(time) and their names: those of the formula, or else one for each period."""
    if baseline:
        model = design(Table.of({"time": ends}), baseline).require_full_rank()
        return np.column_stack([np.ones(len(ends)), model.matrix]), ["Intercept", *model.names]
    if len(ends) > MOST_MODEL_COLUMNS:
        raise eq.DataError(
            f"{len(ends)} periods have events, and each would be a model column (the limit is {MOST_MODEL_COLUMNS}). "
            "Give a longer period=, or with it a smooth baseline= such as 'bs(time, df=4)'."
        )
    return np.eye(len(ends)), [f"time[{end:g}]" for end in ends]
