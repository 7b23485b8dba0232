"""How well the instruments tell each exposure from the others: the conditional F of Sanderson and Windmeijer (2016).

It asks how much the arm and the instruments say of the time under one exposure, beyond what they say of the times under
the others. No outcome and no fitted effect enter it.
"""

import numpy as np
import pandas as pd

import eqsolve as eq

from .....arrays import Floats
from .....messages import warn
from .....sentences import FigureText, Sentence
from ....core.observed_follow_up import ObservedFollowUp
from .several import SeveralExposures

WEAK = 10.0  # the usual rule of thumb


def strength_of(exposures: SeveralExposures, follow_up: ObservedFollowUp, V: Floats, L: Floats) -> pd.Series:
    """Return each exposure's F. `V` is 1 and the instruments, and `L` the arm model's design, which holds them too."""
    root_weights = np.sqrt(follow_up.weights)[:, None]
    times = _residuals(root_weights * exposures.time_exposed(follow_up), root_weights * L)
    by_arm = _residuals(root_weights * V * follow_up.control[:, None], root_weights * L)
    explained = times - _residuals(times, by_arm)
    df = V.shape[1] - times.shape[1] + 1
    residual_df = np.count_nonzero(root_weights) - L.shape[1] - V.shape[1]
    strength = {}
    for number, name in enumerate(exposures.functions):
        # What is left of this exposure after two-stage least squares on the others.
        slopes, *_ = np.linalg.lstsq(np.delete(explained, number, axis=1), explained[:, number], rcond=None)
        left = np.insert(-slopes, number, 1.0)
        strength[name] = (
            np.sum((explained @ left) ** 2) / df / (np.sum(((times - explained) @ left) ** 2) / residual_df)
        )
    return pd.Series(strength, name="strength")


def _residuals(y: Floats, x: Floats) -> Floats:
    coefficients, *_ = np.linalg.lstsq(x, y, rcond=None)
    return np.asarray(y - x @ coefficients)


def warn_if_weak(strength: pd.Series) -> None:
    weak = strength[~(strength >= WEAK)]
    if len(weak):
        figures = ", ".join(f"{name} {f:.2g}" for name, f in weak.items())
        cause = Sentence(
            "The instruments hardly tell the exposures apart: their strength should reach {:g}, and is: {}. The root "
            "may be remote.",
            WEAK,
            FigureText(figures),
        )
        remedy = "Report the score intervals, and not the standard errors or the curves. Or find a stronger instrument."
        warn(cause, eq.InferenceWarning, subject="instruments", remedy=remedy, severity="serious")
