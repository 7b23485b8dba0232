"""The interval that keeps the log-rank test of the arms as randomised, and where it cannot be trusted.

Its standard error is |estimate / z|, which holds if the estimate is a steady multiple of z. The conditions here are
our own addition.
"""

import numpy as np

import eqsolve as eq

from .....messages import warn
from .....sentences import Sentence
from ....core.setting import Setting
from ....summaries.hazard_ratio.outcome_model import fit_outcome
from ....summaries.hazard_ratio.ratio_parts import RatioParts

# Below this |z|, the jitter of ranks and recensoring decides the quotient.
_LEAST_STATISTIC = 0.25
# Covariates enter the estimate and not the log-rank statistic. They may change the arms' test by at most this share.
_MOST_CHANGE_BY_COVARIATES = 0.1
# Cox's standard error ignores the estimation of ψ, so a sound one cannot be much smaller.
_LEAST_SHARE_OF_COX = 0.9


def se_keeping_the_test(estimate: float, z: float) -> float:
    """Return the standard error that gives the estimate the same p-value as the statistic `z`."""
    return abs(estimate / z) if z else np.inf


def policy_wald_z(setting: Setting) -> float:
    """Return Wald's statistic for the arms as randomised, in Cox's model with the covariates."""
    policy = fit_outcome(setting, setting.time, setting.event)
    return policy.log_hr / policy.model_se


def doubt_about(parts: RatioParts, z: float, test: str) -> str | None:
    """Return why the test-based standard error does not hold for this hazard ratio, or None if it does."""
    setting = parts.setting
    if abs(z) < _LEAST_STATISTIC:
        return f"it divides by the {test} statistic, which is only {z:.2f}"
    if setting.names:
        adjusted_z = policy_wald_z(setting)
        if abs(adjusted_z / z - 1) > _MOST_CHANGE_BY_COVARIATES:
            return f"it divides by the log-rank statistic, {z:.2f}, which the covariates would make {adjusted_z:.2f}"
    signed_se = parts.log_hr / z
    if signed_se < 0:
        return f"the hazard ratio and the {test} test point in opposite directions"
    if signed_se < _LEAST_SHARE_OF_COX * parts.model_se:
        return "it is narrower than Cox's, which already ignores the estimation of ψ"
    return None


def warn_of_doubt(doubt: str) -> None:
    """Warn that the test-based interval is reported in spite of a doubt."""
    warn(
        f"The test-based interval is not to be trusted here: {doubt}.",
        eq.InferenceWarning,
        subject="interval",
        remedy=Sentence("Ask for replicates with {option.bootstrap}."),
    )


def note_the_bootstrap(doubt: str, replicates: int) -> None:
    """Say why the bootstrap has taken the test-based interval's place."""
    warn(
        f"The interval and p-value are from {replicates} bootstrap replicates. The usual test-based interval is not "
        f"to be trusted here: {doubt}.",
        eq.InferenceWarning,
        subject="interval",
        severity="note",
    )
