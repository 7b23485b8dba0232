"""Survival, restricted means and medians had nobody switched."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

import eqsolve as eq

from ..arrays import Floats
from ..messages import collected, own_options
from .curve_summaries import CurveSummaries
from .level import OWN_LEVEL, or_own
from .milestone import AS_SHOWN, Contrast, Figure
from .options import check
from .result import Result
from .sncstm.curves import requested_times
from .sncstm.fit import SncstmFit

_QUANTITIES = ["survival", "restricted_mean", "median"]
_TREATMENTS = [*AS_SHOWN, "difference"]


@own_options
def adjusted_survival(fit: SncstmFit, times: ArrayLike | None = None, *, level: float = OWN_LEVEL) -> pd.DataFrame:
    """Each arm's survival, restricted mean and median had nobody switched, and their differences.

    These corrected curves are our own addition to the SNCSTM. Each starts from its arm's own deaths, and uses the
    fitted effect only for the time after a switch. In an arm without switches it is Kaplan and Meier's curve.

    Args:
        fit: A result of `sncstm`, with any of its options.
        times: One or more, up to the fit's horizon. By default the latest that the data support.
        level: The confidence level; by default the fit's.

    Returns:
        The columns `estimate`, `se`, `lower` and `upper`, by `quantity`, `treatment` and `time`. The quantities are
        `survival`, `restricted_mean` and `median`, whose time is NaN. The treatments are `experimental`, `control`
        and `difference`, which is the first less the second. A median, or an end of its interval, that is not reached
        by the horizon is NaN.
    """
    curves = fit.own_curves() if isinstance(fit, Result) else None
    if curves is None:
        given = f"the result of {fit.method}" if isinstance(fit, Result) else f"a {type(fit).__name__}"
        raise eq.DataError(f'This needs a fit of the SNCSTM, and not {given}. Of a comparison, pass its ["sncstm"].')
    level = or_own(level, fit.level)
    check(level=level)
    times = fit.follow_up.supported_time if times is None else times
    asked = np.unique(requested_times(fit.follow_up, times, most=1))
    summaries = CurveSummaries(curves, level)
    with collected(fit.warnings):
        survival, means = summaries.at_times(asked)
        medians = summaries.medians()
        end = np.nanmax([asked[-1], medians.control.estimate, medians.experimental.estimate])
        summaries.warn_of_limits(end)
        if np.isfinite(fit.follow_up.switches).any():
            fit.warn_past_support(end)
    return _table(survival, means, medians, asked)


def _table(
    survival: dict[str, pd.DataFrame], means: dict[str, pd.DataFrame], medians: Contrast, times: Floats
) -> pd.DataFrame:
    """Its codes are in order, so that pandas looks up part of an index without a warning."""
    rows = [by_treatment[name].to_numpy() for by_treatment in (survival, means) for name in _TREATMENTS]
    rows += [np.array([getattr(medians, name)]) for name in _TREATMENTS]
    codes = [*np.ndindex(2, len(_TREATMENTS), len(times)), *((2, k, -1) for k in range(len(_TREATMENTS)))]
    index = pd.MultiIndex(
        levels=[_QUANTITIES, _TREATMENTS, times], codes=np.transpose(codes), names=["quantity", "treatment", "time"]
    )
    return pd.DataFrame(np.vstack(rows), index, list(Figure._fields))
