"""The workbook of an extrapolation that was made in Python."""

from collections.abc import Sequence

import numpy as np

import eqsolve as eq

from ...data.analysed_trial import is_same_trial
from ...dossier.extrapolation import Extrapolations, cycle_for, cycle_times, extrapolation_of
from ...files.formats.any_format import FilePath
from ...messages import collected
from ...options.declared import declared_options
from ...sentences import Reader
from ...switching.summaries.tails.parametric_fits import ParametricFits
from ..safe_writing import try_workbook, write_whole
from ..workbook_writer import to_workbook


@declared_options
def write_workbook(
    tails: ParametricFits | Sequence[ParametricFits], path: FilePath, time: float, cycle: float | None = None
) -> None:
    """Write what a spreadsheet model needs: parameters and formulas, the joint covariance, draws, and curves by cycle.

    Args:
        tails: The result of `extrapolate`; or several, for different methods on one trial.
        path: The .xlsx file. It is replaced whole, or not at all.
        time: The model's horizon.
        cycle: The length of its cycle. By default a week where times are in days or weeks, a month where they are in
            months or years, and otherwise a round number.
    """
    by_method = list(tails) if isinstance(tails, Sequence) else [tails]
    _require_one_analysis(by_method)
    try_workbook(path)
    if not isinstance(time, int | float | np.number) or not 0 < time < np.inf:
        raise eq.DataError(f"time must be the model's horizon, a number above 0, and not {time!r}.")
    trial = by_method[0].adjustment.follow_up.trial
    cycle = cycle_for(time, cycle, trial.time_unit)
    cycles = cycle_times(time, cycle)
    with collected([], show=False):  # the warnings are in the workbook
        found = [extrapolation_of(one.apart(), one.method, time, cycles=cycles) for one in by_method]
    whole = Extrapolations(trial=trial, time=time, cycle=cycle, found=found, missing={}, about_data=trial.warnings)
    write_whole(path, to_workbook(whole, Reader()))


def _require_one_analysis(tails: list[ParametricFits]) -> None:
    """Refuse results that cannot share a workbook: they must be of different methods, on one trial, at one level."""
    if not tails or not all(isinstance(one, ParametricFits) for one in tails):
        raise eq.DataError("The workbook needs the result of models.extrapolate, or a list of them.")
    if len({one.method for one in tails}) < len(tails):
        raise eq.DataError("Two of these are of one method, and could not be told apart. Give each its own workbook.")
    if len({one.level for one in tails}) > 1:
        raise eq.DataError("These have different confidence levels. Fit them at one, or give each its own workbook.")
    trials = [one.adjustment.follow_up.trial for one in tails]
    if not all(is_same_trial(one, trials[0]) for one in trials):
        raise eq.DataError("These are from different trials. Give each its own workbook.")
