"""The SNCSTM over grids of its untestable assumptions."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

import eqsolve as eq

from ...arrays import Floats
from ..analysis import Analysis
from ..sensitivity import DIRECT, GAIN, GAINS, Point, Sensitivity, sweep
from .cohort_data import Departure
from .specification import Specification


def default_grids(model: Specification, log_ratio: eq.Estimates, time: float) -> dict[str, Any]:
    """The direct effect reaches as far, each way, as the interval of the treatment's own effect at `time`."""
    reach = np.abs(log_ratio.confint(model.level).to_numpy()[0]).max() / time
    return {
        GAIN: _gains_past(model.switchers.risk),
        DIRECT: model.extensions.direct_effect + reach * np.arange(-4, 5) / 4,
    }


def _gains_past(risk: float | None) -> list[float]:
    """The usual gains, and up to four more that take in the relative one."""
    if risk is None or risk < GAINS[-1]:
        return GAINS
    distance = risk - GAINS[-1]
    step = 0.5 * (distance // 2 + 1)
    return [*GAINS, *(GAINS[-1] + step * np.arange(1, distance // step + 2))]


def swept(
    fit: Analysis,
    model: Specification,
    grids: dict[str, Any],
    time: float,
    point_of: Callable[[Specification, eq.Fit], Point],
) -> Sensitivity:
    """`point_of` reads the result at `time` from another model and its root."""
    given: dict[str, Any] = {GAIN: model.extensions.switcher_gain, DIRECT: model.extensions.direct_effect}
    own: dict[str, Any] = given | ({GAIN: model.switchers.risk} if model.extensions.is_relative else {})

    def point(name: str, value: float, start: Floats | None) -> Point:
        other = dataclasses.replace(model, departure=Departure.of(**given | {name: value}))
        return point_of(other, other.solve(fit.beta if start is None else start, None))

    asked = {name: values for name, values in grids.items() if values is not None}
    tables = {name: sweep(name, values, own[name], functools.partial(point, name)) for name, values in asked.items()}
    return Sensitivity(fit.method, time, own, tables, model.follow_up.trial.time_unit, model.level)


def by_score_test(fit: Analysis, time: float) -> Point:
    """For a constant effect."""
    ratio = fit.survival_ratio(time)
    return Point(estimate=fit.beta, ratio=float(ratio), ci=ratio.ci, p=fit.p, start=fit.beta)


def by_wald_test(fit: Analysis, effect: pd.Series) -> Point:
    """For several parameters, from a row of the cumulative effect."""
    p = 2 * special.stdtr(fit.estimates.df, -abs(effect["B"]) / effect["se"])
    ci = (effect["ratio_lower"], effect["ratio_upper"])
    return Point(estimate=np.nan, ratio=effect["ratio"], ci=ci, p=p, start=fit.beta)
