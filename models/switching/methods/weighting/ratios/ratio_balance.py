"""The balance under a hazard ratio's fitted weights."""

import numpy as np
import pandas as pd

from .....arrays import Floats
from .....data.arms import ARMS
from .....data.covariates.design import Covariates
from ....core.periods import Periods
from ....core.setting import Setting
from ..balance import StayerLogWeights, balance_table
from ..switch_models.reset_models import ResetModels
from .ratio_data import RatioData
from .ratio_weights import LogisticLogWeights, RatioWeights, ResetLogWeights

_PATIENTS_AT_ONCE = 256


def ratio_balance(
    setting: Setting,
    periods: Periods,
    data: RatioData,
    fitted: RatioWeights,
    *,
    covariates: Covariates,
    confounders: Covariates,
) -> pd.DataFrame:
    """Return the table of balance, under the weights without a numerator and after any truncation."""
    progression = np.full(setting.n, np.inf) if setting.progression is None else setting.progression
    by_row = np.asarray(fitted.by_row)[: len(periods.patient)]
    at_the_end = np.bincount(periods.patient, by_row, setting.n)
    if isinstance(fitted.log_weights, ResetLogWeights):
        before = _reset_log_weights_at(np.minimum(progression, setting.time), data, fitted.log_weights)
    else:
        ends_before = periods.stop < progression[periods.patient]
        before = np.bincount(periods.patient[ends_before], by_row[ends_before], setting.n).astype(float)
    cap = _caps(setting, periods, fitted)[setting.experimental.astype(int)]
    log_weights = StayerLogWeights(before_progression=np.minimum(before, cap), at_the_end=np.minimum(at_the_end, cap))
    return balance_table(setting.follow_up, log_weights, covariates, confounders, setting.strata)


def _reset_log_weights_at(times: Floats, data: RatioData, log_weights: ResetLogWeights) -> Floats:
    """Return each patient's clock-reset log weight just before their own time."""
    assert isinstance(data.switches, ResetModels)
    blocks = np.array_split(np.arange(len(times)), -(-len(times) // _PATIENTS_AT_ONCE))
    fits = log_weights.fits
    return np.concatenate([np.diag(fits.log_weights(data.switches, block, times[block], np)) for block in blocks])


def _caps(setting: Setting, periods: Periods, fitted: RatioWeights) -> Floats:
    """Return for each arm the log weight that none exceeds after truncation."""
    if isinstance(fitted.log_weights, LogisticLogWeights):  # These are truncated already.
        by_row = np.asarray(fitted.log_weights.by_row.without_numerator)[: len(periods.patient)]
        return np.array([by_row[setting.in_arm(arm)[periods.patient] & ~periods.after].max() for arm in ARMS])
    return np.full(len(ARMS), np.inf) if fitted.caps is None else np.asarray(fitted.caps.without_numerator)
