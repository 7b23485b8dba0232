"""Test whether the treatment's hazard ratio drifts over time in the adjusted data (Grambsch and Therneau, 1994).

The test is the score test of a further term, treatment × g(t), in the method's own outcome model. g is one minus the
pooled Kaplan-Meier curve just before t. Any ψ or weights are held fixed.
"""

import dataclasses

import jax.numpy as jnp
import numpy as np
from scipy import special

import eqsolve as eq

from ....arrays import AnyArray, Array, Floats, Shared, record
from ....data.covariates.design import varying_within
from ....survival.partial_likelihood import CoxData, cox_data, cox_equation, drift_score, score_along
from ....survival.rows import Rows
from ....survival.tally import plain_curve
from ...core.setting import Setting
from .outcome_model import outcome_cox_data
from .ratio_parts import AdjustedRows, RatioParts

# A drift can be tested only if this share of its information is left after the coefficients have been fitted.
_LEAST_DRIFT_INFORMATION = 1e-10
# A direction with under this share of the most information is aliased, or that of a coefficient that diverges.
_NO_INFORMATION = 1e-12
# A robust standard error under this share of the largest weight is rounding error: nothing is left to test.
_LEAST_ROBUST_SE = 1e-8


@record
class DriftData:
    """The data of the weighted test.

    Attributes:
        cox: The outcome model, whose first column is the treatment.
        g: The function of time, in each slot.
    """

    cox: CoxData
    g: Shared[AnyArray]


def proportionality_p(parts: RatioParts) -> float | None:
    """Return the test's p-value; or None if the deaths come at too few times, or the weighted rows are too many."""
    if parts.weighting is None and np.isin(parts.adjusted.rows.weights_or_ones, (0, 1)).all():
        return _unweighted_p(parts)
    try:
        adjusted = _joined(parts.weighting.rows.in_full()) if parts.weighting else parts.adjusted
    except eq.DataError:  # The rows are past their limit.
        return None
    try:
        return _weighted_p(parts.setting, adjusted)
    except (eq.ConvergenceError, eq.NonFiniteError):  # Extreme weights can defeat this second fit.
        return None


def _unweighted_p(parts: RatioParts) -> float | None:
    """Return the p-value with the variance from the model's own information. The rows' weights are 0 or 1."""
    beta = parts.estimates.params
    rows = parts.adjusted.rows
    data = outcome_cox_data(parts.setting, rows, parts.adjusted.treated)
    g = _time_scale(rows, data)
    device = parts.setting.device
    score, information = eq.evaluate(drift_score, data, beta, g, weights=rows.weights, pad=True, device=device)
    of_beta, cross, of_drift = information
    explained = cross[0] @ np.linalg.pinv(of_beta, rcond=_NO_INFORMATION, hermitian=True) @ cross[0]
    variance = of_drift[0, 0] - explained
    if not variance > _LEAST_DRIFT_INFORMATION * of_beta[0, 0]:
        return None
    return float(special.chdtrc(1, score[0] ** 2 / variance))


def _weighted_p(setting: Setting, adjusted: AdjustedRows) -> float | None:
    """Return the p-value with the score's robust variance, by patient, since weighted rows are not so many patients."""
    rows = adjusted.rows
    stratum = None if setting.stratum is None else setting.stratum[adjusted.patient]
    x = np.column_stack([adjusted.treated, setting.x[adjusted.patient]])
    if (switched := adjusted.further.get("switched")) is not None:  # These are the marginal structural model's terms.
        x = np.column_stack([x, switched, switched * adjusted.treated])
        x = x[:, varying_within(x, stratum)]
    least = max(setting.n, setting.least_lengths.patients)
    cox = cox_data(rows, stratum, x, np.zeros(len(x)), setting.efron, least=least)
    data = DriftData(cox=cox, g=_time_scale(rows, cox))
    drift = eq.statistic(
        _treatment_drift,
        data,
        pad=True,
        names=["drift"],
        weights=rows.weights,
        cluster=adjusted.patient,
        device=setting.device,
    )
    if not drift.se > _LEAST_ROBUST_SE * rows.weights_or_ones[rows.event].max():
        return None
    # The engine centres the patients' scores at their mean, and a score test at 0, which is their mean without a drift.
    variance = drift.se**2 + drift.params**2 / setting.n
    return float(special.chdtrc(1, drift.params**2 / variance))


def _treatment_drift(data: DriftData, w: Array) -> Array:
    """Return the score of treatment × g(t), at the fit without that term."""
    start = jnp.zeros(data.cox.x.shape[1])
    beta = eq.root(lambda beta: cox_equation(beta, data.cox, w), start, singular="limit", name="outcome model")
    return score_along(beta, data.g, data.cox, w)[0]


def _time_scale(rows: Rows, data: CoxData) -> Floats:
    """Return g in each slot, centred at its mean over the deaths."""
    counted = rows.subset(rows.counted)

    def g(times: Floats) -> Floats:
        return 1 - plain_curve(counted, np.nextafter(times, -1))

    return g(np.asarray(data.sets.times)) - g(counted.stop[counted.event]).mean()


def _joined(adjusted: AdjustedRows) -> AdjustedRows:
    """Join a patient's successive rows where nothing changes, which leaves far fewer and the same likelihood."""
    rows = adjusted.rows
    assert rows.start is not None
    weights = rows.weights_or_ones
    changing = [adjusted.patient, weights, *adjusted.further.values()]
    is_first = np.append(True, np.any([values[1:] != values[:-1] for values in changing], axis=0))
    is_last = np.roll(is_first, -1)
    return AdjustedRows(
        patient=adjusted.patient[is_last],
        rows=dataclasses.replace(rows.subset(is_last), start=rows.start[is_first]),
        treated=adjusted.treated[is_last],
        further={name: values[is_last] for name, values in adjusted.further.items()},
    )
