"""The patients of one analysis: the complete cases of a trial, and those of every process."""

from typing import Any

import numpy as np

import eqsolve as eq

from ..devices import Devices
from ..messages import DataWarning, collected, listed, warn
from ..sentences import Sentence, joined
from .design import Covariates
from .history import Varying
from .subsequent import earlier_of
from .times.clock import merge_close
from .trial import Trial


def for_covariates(trial: Trial, *covariates: Covariates, confounders: Covariates = None) -> Trial:
    """Everyone, or if the trial asks for complete cases, those with every covariate and confounder."""
    names = trial.columns.used_by(*covariates)
    for name in names:
        if name in trial.reserved:
            raise eq.DataError(
                f"Column {name!r} is the id, the arm or an outcome, and not a baseline covariate. Leave it out."
            )
    if not trial.complete_cases:
        return trial
    lacking, gaps = trial.columns.any_missing(names), trial.columns.where_missing(names)
    if confounders and trial.history and (unmeasured := trial.history.incomplete(confounders, trial.time)).any():
        lacking = lacking | unmeasured
        id, ids = trial.columns.ids(unmeasured)
        gaps.append(f"The long table lacks a confounder for {id} {listed(ids)}.")
    if not lacking.any():
        return trial
    arrays = {name: value[~lacking] for name, value in vars(trial).items() if isinstance(value, np.ndarray)}
    history = trial.history and trial.history.subset(~lacking)
    part = _changed(trial, columns=trial.columns.subset(~lacking), history=history, **arrays)
    if len(set(part.in_control)) < 2 or not part.event.any():
        raise eq.DataError(f"The {part.n} complete cases lack an arm or events. Leave out a covariate with many gaps.")
    with collected(part.warnings):
        cause = f"Complete cases only: {lacking.sum()} of {trial.n} patients have a missing covariate and are left out."
        warn(joined([cause, *gaps]), DataWarning, subject="complete_cases")
    return part


def with_subsequent_as_switch(trial: Trial) -> Trial:
    """For the methods that can adjust for a subsequent therapy."""
    if not isinstance(trial, Trial) or trial.subsequent is None:
        return trial
    return _changed(trial, switches=earlier_of(trial.switches, trial.subsequent))


def across_processes(trial: Trial, covariates: tuple[Covariates, ...], device: Devices) -> Trial:
    """The trial of all processes. The few columns are shared, so that all agree on the grid and the design."""

    def gathered(array: Any) -> Any:
        return eq.gather(array, device)[0]

    time = gathered(trial.time)
    if len(time) == trial.n:
        return trial
    spare = gathered([trial.switches.shape[1]]).max() - trial.switches.shape[1]
    switches = gathered(np.pad(trial.switches, [(0, 0), (0, spare)], constant_values=np.inf))
    columns = trial.columns.gathered(trial.columns.used_by(*covariates), len(time), device)
    time, switches = merge_close(time, switches)
    outcomes = {
        "time": time,
        "switches": switches,
        "in_control": gathered(trial.in_control),
        "event": gathered(trial.event),
    }
    return _changed(trial, columns=columns, progression=None, cut_off=None, subsequent=None, history=None, **outcomes)


def time_varying(trial: Trial, confounders: Covariates) -> Varying:
    """The confounders' model columns, from the long table."""
    if trial.history is None:
        raise eq.DataError(
            Sentence("Time-varying {option.confounders} come from a long table. Give it with {Trial.long}.")
        )
    return trial.history.varying(confounders, trial.columns, trial.time)


def is_same_trial(one: Trial, other: Trial) -> bool:
    """Their complete cases may differ, and one may count a subsequent therapy as a switch."""
    if one.arms != other.arms or one.source.files != other.source.files:
        return False
    first, second = (with_subsequent_as_switch(trial).switches for trial in (one, other))
    return one.complete_cases or (np.array_equal(one.time, other.time) and np.array_equal(first, second))


def _changed(trial: Trial, **fields: Any) -> Trial:
    other = object.__new__(type(trial))
    other.__setstate__(vars(trial) | fields | {"warnings": list(trial.warnings)})
    return other
