"""The leading method's curves had nobody switched, for a figure. They go on past the supported time without a jump."""

from typing import NamedTuple

import numpy as np
import pandas as pd

import eqsolve as eq

from ..data.arms import ARMS, ByArm
from ..survival.rows import thin
from ..switching.core.result_table import MethodRow
from ..switching.summaries.curves.curve_summaries import CurveSummaries
from .headline import Headline

_BAND_TIMES = 64
# Both stretches of the paper's curves have this many points, so that they share compiled code.
_POINTS = 32
# This keeps a curve that has already reached 0 from being scaled by 0 / 0.
_LEAST_SURVIVAL = 1e-300
_NEEDS_SNCSTM = "It needs a result of the SNCSTM."


class UnswitchedCurves(NamedTuple):
    """Both curves had nobody switched."""

    supported: ByArm[pd.Series]  # up to the supported time
    bands: ByArm[pd.DataFrame]  # with `lower` and `upper`
    beyond: ByArm[pd.Series] | None  # going on from where those end, at the hazards of the fit to the horizon
    in_steps: bool  # whether they are drawn as steps, and not as smooth lines


def corrected_curves(headline: Headline) -> UnswitchedCurves:
    """Return the curves that come from each arm's own deaths."""
    supported = _summaries(headline.row)
    if supported is None:
        raise eq.DataError(_NEEDS_SNCSTM)
    follow_up = headline.supported.follow_up
    times = thin(np.union1d(follow_up.event_times, [0.0, headline.time]), len(follow_up.time), _BAND_TIMES)
    bands = supported.survival(times)
    curves = supported.shown()
    whole = _summaries(headline.horizon_row) if headline.refit else None
    return UnswitchedCurves(
        supported=curves,
        bands=bands,
        beyond=_going_on(curves, whole.shown()) if whole else None,
        in_steps=True,
    )


def papers_curves(headline: Headline) -> UnswitchedCurves:
    """Return the paper's curves. They end with the experimental arm's follow-up, on which both rest."""
    follow_up = headline.table.follow_up
    early = _stretch(headline.row, 0.0, headline.time)
    if early is None:
        raise eq.DataError(_NEEDS_SNCSTM)
    end = float(follow_up.time[~follow_up.control].max())
    late = _stretch(headline.horizon_row, headline.time, end)
    curves = ByArm(*(early[arm] for arm in ARMS))
    bands = (early[[f"{arm}_lower", f"{arm}_upper"]].set_axis(["lower", "upper"], axis=1) for arm in ARMS)
    return UnswitchedCurves(
        supported=curves,
        bands=ByArm(*bands),
        beyond=None if late is None else _going_on(curves, ByArm(*(late[arm] for arm in ARMS))),
        in_steps=False,
    )


def _summaries(row: MethodRow | None) -> CurveSummaries | None:
    if row is None or row.fit is None or not row.about.shows_follow_up:
        return None
    adjustment = row.fit.own_adjustment()
    return CurveSummaries(adjustment, row.fit.level) if adjustment else None


def _stretch(row: MethodRow | None, start: float, stop: float) -> pd.DataFrame | None:
    """Return the paper's curves from `start` to `stop`; or None if the row has none, or the stretch is empty."""
    survival = row.fit.apart().own_figures().get("survival") if row and row.fit else None
    return survival(np.linspace(start, stop, _POINTS)) if survival and start < stop else None


def _going_on(early: ByArm[pd.Series], late: ByArm[pd.Series]) -> ByArm[pd.Series]:
    """Return each late curve from where the early one ends, scaled to meet it there."""

    def scaled(first: pd.Series, second: pd.Series) -> pd.Series:
        end = first.index[-1]
        rest = second.reindex(np.union1d(second.index, end), method="ffill").loc[end:]
        return first.iloc[-1] * rest / max(rest.iloc[0], _LEAST_SURVIVAL)

    return ByArm(*map(scaled, early, late))
