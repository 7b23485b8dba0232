"""How well the instruments tell each exposure from the others: the conditional F of Sanderson and Windmeijer (2016).

It asks whether the time under one exposure is, as far as the instruments can see, a combination of the times under the
others. Hansen's test of that combination is large if it is not. No outcome and no fitted effect enter it.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

import eqsolve as eq

from .....arrays import AnyArray, Array, Floats
from .....data.covariates.design import basis, independent_columns
from .....messages import warn
from .....sentences import FigureText, Sentence
from ....core.observed_follow_up import ObservedFollowUp
from .several import SeveralExposures

WEAK = 10.0  # the usual rule of thumb


class _FirstStage(NamedTuple):
    """One patient's time under an exposure, what is to explain it, and the columns to hold its residual against."""

    time: AnyArray
    regressors: AnyArray
    instruments: AnyArray


@eq.equation
def _unexplained(coefficients: Array, patient: _FirstStage) -> AnyArray:
    return patient.instruments * (patient.time - patient.regressors @ coefficients)


def strength_of(exposures: SeveralExposures, follow_up: ObservedFollowUp, V: Floats, covariates: Floats) -> pd.Series:
    """Return each exposure's F. `V` is 1 and the instruments, which the `covariates` hold too."""
    times = exposures.time_exposed(follow_up)
    by_arm = np.hstack([covariates, V * follow_up.control[:, None]])
    instruments = basis(by_arm[:, independent_columns(by_arm)])
    strength = {}
    for number, name in enumerate(exposures.functions):
        regressors = basis(np.hstack([covariates, np.delete(times, number, axis=1)]))
        stage = _FirstStage(times[:, number], regressors, instruments)
        strength[name] = _per_degree_of_freedom(stage, follow_up)
    return pd.Series(strength, name="strength")


def _per_degree_of_freedom(stage: _FirstStage, follow_up: ObservedFollowUp) -> float:
    """Return Hansen's statistic over its degrees of freedom, or NaN if the data do not give one."""
    start = np.zeros(stage.regressors.shape[1])
    try:
        with eq.collect_warnings([]):
            test = eq.solve(_unexplained, stage, start, solver=eq.GMM(), guards=False, **follow_up.sampling).j_test
    except (eq.SingularJacobianError, eq.ConvergenceError, eq.ShapeError):
        return np.nan
    extra_equations = stage.instruments.shape[1] - len(start)
    return test.statistic / extra_equations if test else np.nan


def warn_if_weak(strength: pd.Series) -> None:
    weak = strength[~(strength >= WEAK)]
    if len(weak):
        figures = ", ".join(f"{name} {'unknown' if np.isnan(f) else format(f, '.2g')}" for name, f in weak.items())
        cause = Sentence(
            "The instruments hardly tell the exposures apart: their strength should reach {:g}, and is: {}. The root "
            "may be remote.",
            WEAK,
            FigureText(figures),
        )
        remedy = "Report the score intervals, and not the standard errors or the curves. Or find a stronger instrument."
        warn(cause, eq.InferenceWarning, subject="instruments", remedy=remedy, severity="serious")
