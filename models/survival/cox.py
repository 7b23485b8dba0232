"""Cox's proportional hazards model on a table: its fit, predictions, residuals and test of proportionality."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

import eqsolve as eq

from ..arrays import Devices, Flags, Floats, Ints
from ..data.covariates.design import Covariates, Design, design, varying_within
from ..data.sampling_weights import allows_gaps_at_zero_weight, without_index
from ..files.adam import identifiers
from ..files.table import Table
from ..messages import DataWarning, collected, listed, own_options, require_choice, warn
from .coefficient_fit import CoefficientFit, require_variation
from .partial_likelihood import CoxData, cox_data, cox_equation, drift_score, log_breslow, model_based_se, residuals
from .risk_sets import time_grid
from .rows import RowOptions, Rows, SamplingWeights, read_groups, read_strata
from .solve_model import solve_model
from .tally import plain_curve
from .thin_levels import warn_of_thin_follow_up

# A drift can be tested only if this share of its information is left after the coefficients have been fitted.
_LEAST_DRIFT_INFORMATION = 1e-10


@dataclasses.dataclass(frozen=True, eq=False)
class _CoxModel:
    """What a fit keeps for its predictions and residuals.

    Attributes:
        design: The covariates, which can be made again for new rows.
        rows: The follow-up.
        data: The data of the equation.
        index: The table's index.
        strata: Each stratum's number, by its labels.
        strata_names: The columns of the strata.
        ends: The end of each stratum's follow-up.
        offset: The column of the offset, if there is one.
        mean_offset: What centring took from the offset.
        device: Where the fit ran.
    """

    design: Design
    rows: Rows
    data: CoxData
    index: pd.Index
    strata: dict[tuple[str, ...], int]
    strata_names: list[str]
    ends: Floats
    offset: str | None
    mean_offset: float
    device: Devices

    def evaluate(self, function: Callable[..., object], *params: Floats) -> Any:
        """Return `function(*params, data, w)`, with its arrays on the host."""
        return eq.evaluate(function, self.data, *params, weights=self.rows.weights, pad=True, device=self.device)


class CoxFit(CoefficientFit):
    """A fitted Cox model, with `coef`, the robust `se` and `summary()`.

    Attributes:
        diverging: The coefficients that are infinite. The others are those of the limit.
        model_se: The standard errors from the information, which assume the model and independent, unweighted rows.
    """

    def __init__(self, fit: eq.Fit, warnings: list[str], model: _CoxModel) -> None:
        super().__init__(fit, warnings)
        self.diverging = list(fit.dropped)
        self._beta = fit.params
        self._model = model
        self.model_se = pd.Series(model_based_se(fit), fit.names)

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Return the coefficients with robust inference, then `hr` with its interval, and `model_se`."""
        table = super().summary(level)
        with np.errstate(over="ignore"):
            table[["hr", "hr_lower", "hr_upper"]] = np.exp(table[["estimate", "lower", "upper"]].to_numpy())
        return table.assign(model_se=self.model_se)

    @own_options
    def survival(self, new: pd.DataFrame, times: ArrayLike | None = None) -> pd.DataFrame:
        """Return survival by time (rows) for the fixed covariates of each row of `new` (columns).

        The baseline is Breslow's. `new` also holds any strata and offset. A curve is NaN past the follow-up of its
        stratum.
        """
        model = self._model
        table = Table.of(new)
        times = model.rows.report_times(times)
        stratum = np.array([model.strata.get(labels, -1) for labels in _labels(table, model.strata_names)])
        if (stratum < 0).any():
            raise eq.DataError(f"The fit has not seen the stratum of {table.where(stratum < 0)}. Use one that it has.")
        log_baseline = self._log_baseline(times, stratum)
        predictor = (model.design.remake(table) - model.design.matrix.mean(axis=0)) @ self._beta
        with np.errstate(over="ignore"):
            survival = np.exp(-np.exp(log_baseline + predictor + _offset(table, model.offset) - model.mean_offset))
        return pd.DataFrame(survival, pd.Index(times, name="time"), table.frame.index)

    def _log_baseline(self, times: Floats, stratum: Ints) -> Floats:
        """Return the logarithm of the cumulative baseline hazard of each of these strata, as (times, strata)."""
        sets = self._model.data.sets
        log_steps = self._model.evaluate(log_breslow, self._beta)
        log_baseline = np.empty((len(times), len(stratum)))
        for number in np.unique(stratum):
            own = np.asarray(sets.stratum) == number
            curve = np.logaddexp.accumulate(np.r_[-np.inf, log_steps[own]])
            steps_taken = np.searchsorted(np.asarray(sets.times)[own], times, "right")
            log_baseline[:, stratum == number] = curve[steps_taken, None]
        log_baseline[times[:, None] > self._model.ends[stratum]] = np.nan
        return log_baseline

    def martingale_residuals(self) -> pd.Series:
        """Return each row's event less its expected events. It is NaN where the row's weight is 0."""
        model = self._model
        martingale, _ = model.evaluate(residuals, self._beta)
        return pd.Series(martingale[: len(model.index)], model.index, name="martingale")

    def schoenfeld_residuals(self) -> pd.DataFrame:
        """Return for each event, by its time, the covariates less their mean in the risk set."""
        model = self._model
        rows = model.rows
        events = np.flatnonzero(rows.event)[np.argsort(rows.stop[rows.event], kind="stable")]
        _, schoenfeld = model.evaluate(residuals, self._beta)
        return pd.DataFrame(schoenfeld[events], pd.Index(rows.stop[events], name="time"), model.design.names)

    def proportionality_test(self, transform: str = "km") -> pd.DataFrame:
        """Return Grambsch and Therneau's score test that a coefficient drifts with g(t): for each, and `global`.

        g is `"km"` (one minus the Kaplan-Meier curve just before t), `"log"` or `"identity"`.
        """
        require_choice("transform", transform, ["km", "log", "identity"])
        model = self._model
        times = np.asarray(model.data.sets.times)
        if self.diverging or (transform == "log" and not times.all()):
            raise eq.DataError("The test needs finite coefficients, and for the logarithm no events at time 0.")
        g = np.log(times) if transform == "log" else times
        if transform == "km":
            g = 1 - plain_curve(dataclasses.replace(model.rows, weights=None), np.nextafter(times, -1))
        standardised = (g - g.mean()) / (g.std() or 1)
        score, (of_beta, cross, of_drift) = model.evaluate(drift_score, self._beta, standardised)
        variance = of_drift - cross @ np.linalg.solve(of_beta, cross)
        share_left = variance / np.sqrt(np.outer(np.diag(of_drift), np.diag(of_drift)))
        if np.linalg.eigvalsh(share_left).min() < _LEAST_DRIFT_INFORMATION:
            raise eq.DataError("There are too few distinct event times to test for a drift.")
        statistic = np.append(score**2 / np.diag(variance), score @ np.linalg.solve(variance, score))
        df = np.append(np.ones(len(score), int), len(score))
        columns = {"statistic": statistic, "df": df, "p": special.chdtrc(df, statistic)}
        return pd.DataFrame(columns, [*model.design.names, "global"])


def _labels(table: Table, names: list[str]) -> list[tuple[str, ...]]:
    """Return each row's labels in these columns."""
    if not names:
        return [()] * len(table)
    groups = [read_groups(table, name) for name in names]
    return [tuple(labels[group[row]] for group, labels in groups) for row in range(len(table))]


def _offset(table: Table, name: str | None) -> Floats:
    """Return the checked column of offsets, or zeros if there is none."""
    if name is None:
        return np.zeros(len(table))
    values = table.numbers(name)
    table.refuse(name, ~np.isfinite(values), "is missing or infinite", "Fill it in.")
    return values


def _clustered(table: Table, rows: Rows, cluster: str | ArrayLike) -> Rows:
    """Return the rows with these clusters in place of their patients, each of whom must lie in one cluster."""
    if not isinstance(cluster, str):
        if np.shape(cluster) != (len(table),):
            raise eq.DataError(f"There are {len(table)} rows but {np.size(cluster)} clusters. Give one for each.")
        table = Table.of({"cluster": without_index(table, cluster, "cluster")})
        cluster = "cluster"
    codes: Ints = pd.factorize(identifiers(table, cluster, unique=False))[0]
    if rows.cluster is not None:
        split = pd.Series(codes).groupby(rows.cluster).transform("nunique").to_numpy() > 1
        table.refuse(cluster, split, "differs within a patient", "Give all of a patient's rows one cluster.")
    return dataclasses.replace(rows, cluster=codes)


def _compared(rows: Rows, stratum: Ints | None) -> Flags:
    """Mark the rows that the partial likelihood reads: those at risk at an event of their stratum."""
    on_grid = time_grid.on_own_times(dataclasses.replace(rows, event=rows.event & rows.counted), stratum, exact=False)
    return rows.counted & (on_grid.last > on_grid.first)


def _within_strata(model: Design, stratum: Ints, compared: Flags) -> Design:
    """Return the design without the columns that the strata absorb, with a note of them."""
    kept = varying_within(model.matrix[compared], stratum[compared])
    if kept.all():
        return model
    lost = listed(np.array(model.names)[~kept])
    cause = f"{lost}: constant within strata, or there a combination of earlier covariates"
    if not kept.any():
        raise eq.SingularJacobianError(f"{cause}, so no effect is left to estimate. Leave it out of the strata.")
    warn(f"{cause}, so it adds nothing and is left out.", DataWarning, subject=lost, severity="note")
    return model.only(kept)


@own_options
@allows_gaps_at_zero_weight
def cox(
    frame: pd.DataFrame,
    covariates: Covariates,
    *,
    time: str = "time",
    event: str = "event",
    start: str | None = None,
    id: str | None = None,
    weights: SamplingWeights = None,
    event_value: object = None,
    censored: str | None = None,
    origin: str | None = None,
    date_order: str | None = None,
    ties: str = "efron",
    strata: str | list[str] | None = None,
    cluster: str | ArrayLike | None = None,
    offset: str | None = None,
    device: Devices = None,
) -> CoxFit:
    """Fit Cox's (1972) model, with standard errors that are robust, and by patient if `id` is given.

    `covariates` is a list of columns or a formula, and `ties` is `"efron"` or `"breslow"`. Each combination of
    the columns `strata` has a baseline hazard of its own, and a covariate that is constant within them drops out with
    a note. The rows of one `cluster`, such as a centre's, may be dependent and at risk together. `offset` is a column
    that is added to the predictor. The other arguments are those of `kaplan_meier`. Covariates may change from one of
    a patient's rows to the next.

    Examples:
        >>> frame = models.simulate().frame
        >>> print(models.cox(frame, ["arm", "age"]).coef.round(3).to_dict())
        {'arm[experimental]': -0.455, 'age': 0.007}
    """
    require_choice("method for ties", ties, ["efron", "breslow"])
    table = Table.of(frame)
    warnings: list[str] = []
    with collected(warnings):
        rows = Rows.read(table, RowOptions(time, event, start, id, weights, event_value, censored, origin, date_order))
        model = design(table, covariates)
        if not model.names:
            raise eq.DataError("Cox's model needs a covariate. For survival without any, use kaplan_meier.")
        rows = rows if cluster is None else _clustered(table, rows, cluster)
        stratum = read_strata(table, strata)
        offsets = _offset(table, offset)
        compared = _compared(rows, stratum)
        if not compared.any():
            raise eq.DataError("Every event has weight 0. Check the weights.")
        model = model.require_full_rank() if stratum is None else _within_strata(model, stratum, compared)
        data = cox_data(rows, stratum, model.matrix, offsets, efron=ties == "efron")
        options = {"solver": eq.Newton(singular="limit"), "names": model.names, "device": device, **rows.sampling}
        fit = solve_model(cox_equation, data, np.zeros(len(model.names)), **options)
        require_variation(fit, model.matrix, exposure=float(rows.weights_or_ones @ rows.event))
        stratum = np.zeros(len(table), int) if stratum is None else stratum
        warn_of_thin_follow_up(table, rows, model.matrix, model.names, compared, stratum)
    strata_names = [strata] if isinstance(strata, str) else list(strata or ())
    kept = _CoxModel(
        design=model,
        rows=rows,
        data=data,
        index=table.frame.index,
        strata=dict(zip(_labels(table, strata_names), stratum.tolist(), strict=True)),
        strata_names=strata_names,
        ends=pd.Series(np.where(rows.counted, rows.stop, 0.0)).groupby(stratum).max().to_numpy(),
        offset=offset,
        mean_offset=offsets.mean(),
        device=device,
    )
    return CoxFit(fit, warnings, kept)
