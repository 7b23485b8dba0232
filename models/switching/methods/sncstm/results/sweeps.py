"""The SNCSTM over grids of its untestable assumptions."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

import eqsolve as eq

from .....arrays import Floats
from .....messages import listed
from ....core.analysis import Analysis
from ....core.sensitivity import DIRECT, GAIN, GAINS, Sensitivity, SweepPoint, SweepRoot, sweep
from ..exposure.exposure_table import ExposureTable, exposure_contrast, tabulated
from ..exposure.exposures import ReadyMade, values_of, with_value
from ..specification import Specification
from ..terms.cohort_data import Departure

# A grid of values for each assumption, by its name. One that is None is not varied.
Grids: TypeAlias = dict[str, ArrayLike | None]

_MULTIPLES = np.array([0, 0.25, 0.5, 1, 2, 4])  # of a ready-made exposure's own length of time
_STEPS_EACH_WAY = 4  # in the default grid of the direct effect


def default_grids(model: Specification, log_ratio: eq.Estimates, time: float) -> Grids:
    """Return a grid for each assumption.

    The direct effect reaches as far, each way, as the interval of the treatment's own effect at `time`.
    """
    reach = np.abs(log_ratio.confint(model.level).to_numpy()[0]).max() / time
    steps = np.arange(-_STEPS_EACH_WAY, _STEPS_EACH_WAY + 1)
    grids: Grids = {
        GAIN: _gains_past(model.switchers.risk),
        DIRECT: model.extensions.direct_effect + reach * steps / _STEPS_EACH_WAY,
    }
    if isinstance(model.exposure, ExposureTable) and isinstance(model.exposure.function, ReadyMade):
        grids |= {name: value * _MULTIPLES for name, value in _exposures_values(model).items() if value}
    return grids


def exposure_grids(model: Specification, asked: Mapping[str, ArrayLike] | None) -> Grids:
    """Return the user's grids for the exposure's numbers, checked against those that it has."""
    if asked is None:
        return {}
    if model.exposure is None:
        raise eq.DataError("This fit has no exposure to vary. Fit it with sncstm(exposure=...).")
    known = _exposures_values(model)
    if not known:
        raise eq.DataError(
            "This exposure has no number to vary. Give its function an argument with a default, as in "
            "def exposure(t, patient, half_life=60)."
        )
    if not (isinstance(asked, Mapping) and asked and set(asked) <= set(known)):
        example = f"exposure={{{next(iter(known))!r}: [...]}}"
        raise eq.DataError(f"The numbers that this exposure reads are {listed(known)}. Give a grid as in {example}.")
    return dict(asked)


def _exposures_values(model: Specification) -> dict[str, float]:
    """Return the exposure's numbers that can be varied, without any that has the name of another assumption."""
    values = values_of(model.exposure.function) if isinstance(model.exposure, ExposureTable) else {}
    return {name: value for name, value in values.items() if name not in (GAIN, DIRECT)}


def _with_exposures_value(model: Specification, name: str, value: float) -> Specification:
    """Return the model with another value in its exposure. What a fit would warn of as serious is an error here."""
    assert isinstance(model.exposure, ExposureTable)
    caught: list[eq.EqsolveWarning] = []
    with eq.collect_warnings(caught):
        exposure = tabulated(with_value(model.exposure.function, name, value), model.follow_up)
        exposure_contrast(exposure, model.follow_up)
    for warning in caught:
        if warning.subject == "exposure" and warning.severity == "serious":
            raise eq.DataError(warning.cause)
    return dataclasses.replace(model, exposure=exposure)


def _gains_past(risk: float | None) -> list[float]:
    """Return the usual gains, and up to four more that take in the relative one."""
    if risk is None or risk < GAINS[-1]:
        return GAINS
    distance = risk - GAINS[-1]
    # The step is the least multiple of one half that passes the risk within four steps.
    step = 0.5 * (distance // 2 + 1)
    return [*GAINS, *(GAINS[-1] + step * np.arange(1, distance // step + 2))]


def swept(
    fit: Analysis,
    model: Specification,
    grids: Grids,
    time: float,
    point_of: Callable[[Specification, eq.Fit], SweepPoint],
) -> Sensitivity:
    """Solve the model over each grid. `point_of` reads the result at `time` from another model and its root."""
    given: dict[str, Any] = {GAIN: model.extensions.switcher_gain, DIRECT: model.extensions.direct_effect}
    own = given | _exposures_values(model)
    if model.extensions.is_relative:
        own[GAIN] = model.switchers.risk

    def locate(name: str, value: float, start: Floats | None) -> SweepRoot:
        if name in given:
            other = dataclasses.replace(model, departure=Departure.of(**given | {name: value}))
        else:
            other = _with_exposures_value(model, name, value)
        root = other.solve(fit.beta if start is None else start, solver=None)
        if np.ndim(root.params) == 0:
            return SweepRoot(functools.partial(point_of, other, root), root.params, float(root.params) * time)
        point = point_of(other, root)
        return SweepRoot(lambda: point, root.params, np.log(point.ratio))

    tables = {}
    for name, grid in grids.items():
        if grid is not None:
            tables[name] = sweep(name, grid, own[name], functools.partial(locate, name), model.follow_up.device)
    return Sensitivity(fit.method, time, own, tables, model.follow_up.trial.time_unit, model.level)


def by_score_test(fit: Analysis, time: float) -> SweepPoint:
    """Return the result of a fit with a constant effect."""
    ratio = fit.survival_ratio(time)
    return SweepPoint(estimate=fit.beta, ratio=float(ratio), ci=ratio.ci, p=fit.p)


def by_wald_test(fit: Analysis, effect: pd.Series) -> SweepPoint:
    """Return the result of a fit with several parameters, from a row of its cumulative effect."""
    p = 2 * special.stdtr(fit.estimates.df, -abs(effect["B"]) / effect["se"])
    ci = (effect["ratio_lower"], effect["ratio_upper"])
    return SweepPoint(estimate=np.nan, ratio=effect["ratio"], ci=ci, p=p)
