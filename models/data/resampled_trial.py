"""The trial that a user's function is given: with an id for each patient, cut off at a horizon, or resampled."""

import numpy as np
import pandas as pd

import eqsolve as eq

from ..arrays import Floats, HostArray, Ints
from ..messages import Message, listed
from ..sentences import Sentence
from .analysed_trial import part_of, up_to
from .times.ties import NOISE
from .trial import Trial

# New ids lie so far past the old that they are nobody's, even if the trial is part of a larger one.
_PAST_EVERY_ID = 10**9


def identified(trial: Trial) -> Trial:
    """Return a copy of the trial with a column of ids, which are the rows' numbers if it had none."""
    ids = pd.Index(trial.ids)
    if (unusable := ids.duplicated(keep=False) | ids.isna()).any():
        cause = (
            f"The column that was taken for the patients' ids repeats or is missing in {trial.columns.where(unusable)}"
            f": {listed(ids[unusable].unique())}."
        )
        raise eq.DataError(Message(cause, Sentence("Name one that tells the patients apart with {Trial.id}.")))
    return _with_ids(part_of(trial, np.arange(trial.n)), trial.ids)


def cut_off_trial(trial: Trial, horizon: float) -> Trial:
    """Return the trial up to a horizon, with a `frame` that agrees with its arrays.

    A column of outcomes that holds plain numbers is cut off too. Any other, such as one of dates, is left out: beside
    the arrays it would give deaths after the horizon to follow-up that ends there.
    """
    whole = identified(trial)
    cut = up_to(whole, horizon)
    frame = whole.frame
    pairs = list(zip(_outcomes(whole), _outcomes(cut), strict=True))
    for name in whole.reserved.intersection(frame.columns):
        cells = frame[name]
        numbers = pd.to_numeric(cells.astype(object), errors="coerce").to_numpy(np.float64, na_value=np.nan)
        same = [after for before, after in pairs if np.allclose(numbers, before, 2 * NOISE, 0, equal_nan=True)]
        is_id = name == whole.columns.id_column
        is_arm = cells.nunique() > 1 and cells.groupby(whole.in_control).nunique(dropna=False).eq(1).all()
        if not (is_id or is_arm):
            cut.columns = cut.columns.with_numbers(name, same[0]) if same else cut.columns.without(name)
    return cut


def _outcomes(trial: Trial) -> list[Floats]:
    """Return the trial's outcomes as a table would hold them, with NaN for never."""
    times = [trial.time, trial.switches[:, 0], trial.progression, trial.subsequent, trial.cut_off]
    in_cells = [np.where(np.isinf(one), np.nan, one) for one in times if one is not None]
    return [*in_cells, trial.event.astype(int), (~trial.event).astype(int)]


def resampled_trial(trial: Trial, drawn: Ints) -> Trial:
    """Return the trial of the patients at these positions, which may repeat.

    None keeps their id. A function that looks the ids up in a table of its own then fails, where it would otherwise
    lose the copies, or find other patients.
    """
    ids = trial.ids
    if ids.dtype.kind in "iuf":
        new = int(ids.max()) + _PAST_EVERY_ID + np.arange(len(drawn))
    else:
        new = np.array([f"{id}#{number}" for number, id in enumerate(ids[drawn], 1)], dtype=object)
    return _with_ids(part_of(trial, drawn), new)


def _with_ids(trial: Trial, ids: HostArray) -> Trial:
    """Write the ids into both tables of a trial that nobody else holds."""
    trial.columns = trial.columns.with_ids(ids)
    if trial.history is not None:
        trial.history = trial.history.with_ids(ids)
    return trial
