"""The SNCSTM over grids of its untestable assumptions."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

import eqsolve as eq

from ..sensitivity import DIRECT, GAIN, GAINS, Point, Sensitivity, sweep
from .cohort_data import Departure
from .specification import Specification


def default_grids(model: Specification, log_ratio: eq.Estimates, time: float) -> dict[str, Any]:
    """The direct effect reaches as far, each way, as the interval of the treatment's own effect at `time`."""
    reach = np.abs(log_ratio.confint(model.level).to_numpy()[0]).max() / time
    return {GAIN: GAINS, DIRECT: model.extensions.direct_effect + reach * np.arange(-4, 5) / 4}


def swept(
    fit: Any, model: Specification, grids: dict[str, Any], time: float, result: Callable[[Specification, eq.Fit], Any]
) -> Sensitivity:
    """`result` makes a fit like `fit` from another model and its root."""
    own = {GAIN: model.extensions.switcher_gain, DIRECT: model.extensions.direct_effect}

    def point(name: str, value: float, start: Any) -> Point:
        other = dataclasses.replace(model, departure=Departure.of(**own | {name: value}))
        return _point(result(other, other.solve(fit.beta if start is None else start, None)), time)

    asked = {name: values for name, values in grids.items() if values is not None}
    tables = {name: sweep(name, values, own[name], functools.partial(point, name)) for name, values in asked.items()}
    return Sensitivity(fit.method, time, own, tables, model.follow_up.trial.time_unit, model.level)


def _point(fit: Any, time: float) -> Point:
    if np.ndim(fit.beta) == 0:
        ratio = fit.survival_ratio(time)
        return Point(fit.beta, float(ratio), ratio.ci, fit.p, fit.beta)
    row = fit.cumulative_effect(time).iloc[0]
    p = 2 * special.stdtr(fit.estimates.df, -abs(row["B"]) / row["se"])
    return Point(np.nan, row["ratio"], (row["ratio_lower"], row["ratio_upper"]), p, fit.beta)
