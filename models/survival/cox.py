"""Cox's proportional hazards model."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

import eqsolve as eq

from ..arrays import Flags, Floats, Ints
from ..data.design import Covariates, Design, design, varying_within
from ..data.weights import aligned, past_weightless
from ..devices import Devices
from ..files.adam import identifiers
from ..files.table import Table
from ..messages import DataWarning, choose, collected, listed, own_options, warn
from .coefficients import CoefficientFit, require_variation
from .curves import plain_curve
from .partial_likelihood import CoxData, cox_data, cox_equation, drift_score, log_breslow, residuals
from .risk_sets import time_grid
from .rows import RowOptions, Rows
from .solving import solve_model
from .thin_levels import warn_of_thin_follow_up


@dataclasses.dataclass(frozen=True, eq=False)
class _Model:
    design: Design
    rows: Rows
    data: CoxData
    index: pd.Index
    strata: dict[tuple[str, ...], int]  # each stratum's number, by its labels
    strata_names: list[str]
    ends: Floats  # of each stratum's follow-up
    offset: str | None
    mean_offset: float
    device: Devices

    def evaluate(self, function: Any, *params: Floats) -> Any:
        return eq.evaluate(function, self.data, *params, weights=self.rows.weights, pad=True, device=self.device)


class CoxFit(CoefficientFit):
    """A fitted Cox model, with `coef`, the robust `se` and `summary()`.

    Attributes:
        diverging: The coefficients that are infinite. The others are those of the limit.
        model_se: The standard errors from the information, which assume the model and independent, unweighted rows.
    """

    def __init__(self, fit: eq.Fit, warnings: list[str], model: _Model) -> None:
        super().__init__(fit, warnings)
        self.diverging, self._beta, self._model = list(fit.dropped), fit.params, model
        self.model_se = pd.Series(model_based_se(fit), fit.names)

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """The coefficients with robust inference, then `hr` with its interval, and `model_se`."""
        table = super().summary(level)
        with np.errstate(over="ignore"):
            table[["hr", "hr_lower", "hr_upper"]] = np.exp(table[["estimate", "lower", "upper"]].to_numpy())
        return table.assign(model_se=self.model_se)

    @own_options
    def survival(self, new: pd.DataFrame, times: Any = None) -> pd.DataFrame:
        """Survival by time (rows) for the fixed covariates of each row of `new` (columns), by Breslow's baseline.

        `new` also holds any strata and offset. A curve is NaN past the follow-up of its stratum.
        """
        model, table = self._model, Table.of(new)
        times, sets, steps = model.rows.report_times(times), model.data.sets, model.evaluate(log_breslow, self._beta)
        stratum = np.array([model.strata.get(labels, -1) for labels in _labels(table, model.strata_names)])
        if (stratum < 0).any():
            raise eq.DataError(f"The fit has not seen the stratum of {table.where(stratum < 0)}. Use one that it has.")
        baseline = np.empty((len(times), len(table)))
        for number in np.unique(stratum):
            own = np.asarray(sets.stratum) == number
            curve = np.logaddexp.accumulate(np.r_[-np.inf, steps[own]])
            baseline[:, stratum == number] = curve[np.searchsorted(np.asarray(sets.times)[own], times, "right"), None]
        baseline[times[:, None] > model.ends[stratum]] = np.nan
        predictor = (model.design.remake(table) - model.design.matrix.mean(axis=0)) @ self._beta
        with np.errstate(over="ignore"):
            survival = np.exp(-np.exp(baseline + predictor + _offset(table, model.offset) - model.mean_offset))
        return pd.DataFrame(survival, pd.Index(times, name="time"), table.frame.index)

    def martingale_residuals(self) -> pd.Series:
        """Each row's event less its expected events. NaN where its weight is 0."""
        model = self._model
        return pd.Series(model.evaluate(residuals, self._beta)[0][: len(model.index)], model.index, name="martingale")

    def schoenfeld_residuals(self) -> pd.DataFrame:
        """For each event, by its time: the covariates less their mean in the risk set."""
        model, rows = self._model, self._model.rows
        events = np.flatnonzero(rows.event)[np.argsort(rows.stop[rows.event], kind="stable")]
        found = model.evaluate(residuals, self._beta)[1][events]
        return pd.DataFrame(found, pd.Index(rows.stop[events], name="time"), model.design.names)

    def proportionality_test(self, transform: str = "km") -> pd.DataFrame:
        """Grambsch and Therneau's score test that a coefficient drifts with g(t): for each, and `global` for all.

        g is `"km"` (one minus the Kaplan-Meier curve just before t), `"log"` or `"identity"`.
        """
        choose("transform", transform, ["km", "log", "identity"])
        model, rows, times = self._model, self._model.rows, np.asarray(self._model.data.sets.times)
        if self.diverging or (transform == "log" and not times.all()):
            raise eq.DataError("The test needs finite coefficients, and for the logarithm no events at time 0.")
        g = np.log(times) if transform == "log" else times
        if transform == "km":
            g = 1 - plain_curve(dataclasses.replace(rows, weights=None), np.nextafter(times, -1))
        score, (information, cross, own) = model.evaluate(drift_score, self._beta, (g - g.mean()) / (g.std() or 1))
        variance = own - cross @ np.linalg.solve(information, cross)
        if np.linalg.eigvalsh(variance / np.sqrt(np.outer(np.diag(own), np.diag(own))))[0] < 1e-10:
            raise eq.DataError("There are too few distinct event times to test for a drift.")
        statistic = np.append(score**2 / np.diag(variance), score @ np.linalg.solve(variance, score))
        df = np.append(np.ones(len(score), int), len(score))
        columns = {"statistic": statistic, "df": df, "p": special.chdtrc(df, statistic)}
        return pd.DataFrame(columns, [*model.design.names, "global"])


def model_based_se(fit: eq.Fit) -> Floats:
    """For a likelihood's score: from the inverse of its slope. NaN for dropped coefficients."""
    scale = np.sqrt(np.abs(np.diag(fit.jacobian)))
    scale = np.where(scale > 0, scale, 1.0)
    inverse = np.linalg.pinv(-fit.jacobian / np.outer(scale, scale), 1e-13, hermitian=True)
    return np.where(np.isin(fit.names, fit.dropped), np.nan, np.sqrt(np.abs(np.diag(inverse))) / scale)


def _labels(table: Table, names: list[str]) -> list[tuple[str, ...]]:
    groups = [time_grid.read_groups(table, name) for name in names]
    return (
        [tuple(labels[group[row]] for group, labels in groups) for row in range(len(table))]
        if names
        else [()] * len(table)
    )


def _offset(table: Table, name: str | None) -> Floats:
    if name is None:
        return np.zeros(len(table))
    table.refuse(name, ~np.isfinite(values := table.numbers(name)), "is missing or infinite", "Fill it in.")
    return values


def _clustered(table: Table, rows: Rows, cluster: Any) -> Rows:
    if not isinstance(cluster, str):
        if np.shape(cluster) != (len(table),):
            raise eq.DataError(f"There are {len(table)} rows but {np.size(cluster)} clusters. Give one for each.")
        table, cluster = Table.of({"cluster": aligned(table, cluster, "cluster")}), "cluster"
    codes: Ints = pd.factorize(identifiers(table, cluster, unique=False))[0]
    if rows.cluster is not None:
        split = pd.Series(codes).groupby(rows.cluster).transform("nunique").to_numpy() > 1
        table.refuse(cluster, split, "differs within a patient", "Give all of a patient's rows one cluster.")
    return dataclasses.replace(rows, cluster=codes)


def _compared(rows: Rows, stratum: Ints | None) -> Flags:
    """The rows that the partial likelihood reads: those at risk at an event of their stratum."""
    placed = time_grid.placed(dataclasses.replace(rows, event=rows.event & rows.counted), stratum, exact=False)
    return rows.counted & (placed.last > placed.first)


def _within_strata(model: Design, stratum: Ints, compared: Flags) -> Design:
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
    strata: str | list[str] | None = None,
    cluster: Any = None,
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
    choose("method for ties", ties, ["efron", "breslow"])
    table, warnings = Table.of(frame), list[str]()
    with collected(warnings):
        rows = Rows.read(table, RowOptions(time, event, start, id, weights, event_value, censored, origin, date_order))
        model = design(table, covariates)
        if not model.names:
            raise eq.DataError("Cox's model needs a covariate. For survival without any, use kaplan_meier.")
        rows = rows if cluster is None else _clustered(table, rows, cluster)
        stratum, shift = time_grid.read_strata(table, strata), _offset(table, offset)
        if not (compared := _compared(rows, stratum)).any():
            raise eq.DataError("Every event has weight 0. Check the weights.")
        model = model.require_full_rank() if stratum is None else _within_strata(model, stratum, compared)
        data = cox_data(rows, stratum, model.matrix, shift, ties == "efron")
        w = np.ones(len(table)) if rows.weights is None else rows.weights
        solver, zeros = eq.Newton(singular="limit"), np.zeros(len(model.names))
        fit = solve_model(cox_equation, data, zeros, solver=solver, names=model.names, device=device, **rows.sampling)
        require_variation(fit, model.matrix, float(w @ rows.event))
        stratum = np.zeros(len(table), int) if stratum is None else stratum
        warn_of_thin_follow_up(table, rows, model.matrix, model.names, compared, stratum)
    names = [strata] if isinstance(strata, str) else list(strata or ())
    numbers = dict(zip(_labels(table, names), stratum.tolist(), strict=True))
    ends = pd.Series(rows.stop * rows.counted).groupby(stratum).max().to_numpy()
    return CoxFit(
        fit, warnings, _Model(model, rows, data, table.frame.index, numbers, names, ends, offset, shift.mean(), device)
    )
