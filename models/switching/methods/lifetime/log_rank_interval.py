"""The interval that keeps the log-rank test of the arms as randomised, and where it cannot be trusted.

Its standard error is |estimate / z|, which holds if the estimate is a steady multiple of z. The conditions here are
our own addition.
"""

import numpy as np

import eqsolve as eq

from ....messages import warn
from ....sentences import Sentence
from ...summaries.hazard_ratio.outcome_model import fit_outcome
from ...summaries.hazard_ratio.ratio_parts import RatioParts

_LEAST_STATISTIC = 0.25  # below this, the jitter of ranks and recensoring decides the quotient
_MOST_CHANGE_BY_COVARIATES = 0.1
_LEAST_SHARE_OF_COX = 0.9


def keeping_the_test(estimate: float, z: float) -> float:
    """The standard error."""
    return abs(estimate / z) if z else np.inf


def doubt_about(parts: RatioParts, z: float, test: str) -> str | None:
    """Why that standard error does not hold for this hazard ratio, if it does not."""
    setting = parts.setting
    if abs(z) < _LEAST_STATISTIC:
        return f"it divides by the {test} statistic, which is only {z:.2f}"
    if setting.names:
        policy = fit_outcome(setting, setting.time, setting.event)
        adjusted_z = policy.log_hr / policy.model_se
        if abs(adjusted_z / z - 1) > _MOST_CHANGE_BY_COVARIATES:
            return f"it divides by the log-rank statistic, {z:.2f}, which the covariates would make {adjusted_z:.2f}"
    if parts.log_hr / z < 0:
        return f"the hazard ratio and the {test} test point in opposite directions"
    if parts.log_hr / z < _LEAST_SHARE_OF_COX * parts.model_se:
        return "it is narrower than Cox's, which already ignores the estimation of ψ"
    return None


def warn_of(doubt: str) -> None:
    warn(
        f"The test-based interval is not to be trusted here: {doubt}.",
        eq.InferenceWarning,
        subject="interval",
        remedy=Sentence("Ask for replicates with {option.bootstrap}."),
    )


def note_the_bootstrap(doubt: str, replicates: int) -> None:
    warn(
        f"The interval and p-value are from {replicates} bootstrap replicates. The usual test-based interval is not "
        f"to be trusted here: {doubt}.",
        eq.InferenceWarning,
        subject="interval",
        severity="note",
    )
