"""A trial as one analysis takes it: its complete cases, its confounders, or the patients of every process."""

import dataclasses

import numpy as np

import eqsolve as eq

from ..arrays import Devices, Flags, Floats, HostArray, Ints
from ..messages import DataWarning, Message, collected, listed, warn
from ..options.declared import check
from ..sentences import Sentence, joined
from .covariates.design import Covariates
from .history import VaryingConfounders
from .times.ties import NOISE, merge_close
from .times.units import shown_unit_length
from .trial import Trial
from .trial_contents import read_contents


def for_covariates(trial: Trial, *covariates: Covariates, confounders: Covariates = None) -> Trial:
    """Return the whole trial or, if it asks for complete cases, its patients with every covariate and confounder."""
    names = trial.columns.used_by(*covariates)
    for name in names:
        if name in trial.reserved:
            raise eq.DataError(
                f"Column {name!r} is the id, the arm or an outcome, and not a baseline covariate. Leave it out."
            )
    if not trial.complete_cases:
        return trial
    lacking = trial.columns.any_missing(names)
    gaps = trial.columns.where_missing(names)
    if confounders and trial.history:
        unmeasured = trial.history.incomplete(confounders, trial.time)
        if unmeasured.any():
            lacking = lacking | unmeasured
            id, ids = trial.columns.ids(unmeasured)
            gaps.append(f"The long table lacks a confounder for {id} {listed(ids)}.")
    if not lacking.any():
        return trial

    part = part_of(trial, ~lacking)
    if len(set(part.in_control)) < 2 or not part.event.any():
        raise eq.DataError(f"The {part.n} complete cases lack an arm or events. Leave out a covariate with many gaps.")
    with collected(part.warnings):
        cause = f"Complete cases only: {lacking.sum()} of {trial.n} patients have a missing covariate and are left out."
        warn(joined([cause, *gaps]), DataWarning, subject="complete_cases")
    return part


def part_of(trial: Trial, members: Flags | Ints) -> Trial:
    """Return the trial of the marked patients, or of those at these positions. Nothing is read or checked again."""
    arrays = {name: value[members] for name, value in vars(trial).items() if isinstance(value, np.ndarray)}
    history = None if trial.history is None else trial.history.subset(members)
    return _replaced(trial, columns=trial.columns.subset(members), history=history, **arrays)


def ending_earlier(trial: Trial, time: Floats, event: Flags) -> Trial:
    """Return the same patients' trial of an endpoint that includes progression. What comes after its end is gone."""
    switches = np.where(trial.switches < time[:, None], trial.switches, np.inf)
    subsequent = None if trial.subsequent is None else np.where(trial.subsequent < time, trial.subsequent, np.inf)
    return _replaced(trial, time=time, event=event, switches=switches, subsequent=subsequent, progression=None)


def up_to(trial: Trial, horizon: float) -> Trial:
    """Return the trial as it would be had every patient's follow-up ended at the horizon."""
    changed: dict[str, HostArray] = {"event": trial.event & (trial.time <= horizon)}
    for name in "time", "cut_off":
        if (times := getattr(trial, name)) is not None:
            changed[name] = np.minimum(times, horizon)
    for name in "switches", "progression", "subsequent":
        if (times := getattr(trial, name)) is not None:
            changed[name] = np.where(times <= horizon, times, np.inf)
    return _replaced(trial, **changed)


def shown_in(trial: Trial, unit: str) -> Trial:
    """Return the trial with its times to be shown in this unit. They are stored and analysed as they were."""
    check(show_unit=unit)
    shown_unit_length(trial.time_unit, unit)
    return _replaced(trial, show_unit=unit)


def with_subsequent_from(trial: Trial, column: str | None) -> Trial:
    """Return the trial with its subsequent therapies from another column, or without any.

    The tables are read again, so that the times, refusals and warnings are those of `subsequent_time=column`.
    """
    earlier = trial.inputs.options.subsequent_time
    if column == earlier:
        return trial
    options = dataclasses.replace(trial.inputs.options, subsequent_time=column)
    given = {name: value for name, value in trial.source.options.items() if name != "subsequent_time"}
    if column:
        given["subsequent_time"] = column
    source = dataclasses.replace(trial.source, options=given)
    other = _replaced(trial, subsequent=None, inputs=trial.inputs._replace(options=options), source=source)
    if earlier:
        subjects = ("subsequent_time", trial.columns.own_name(earlier))
        other.warnings = [text for text in other.warnings if getattr(text, "subject", "") not in subjects]
    return _with_subsequent_read(other, column) if column else other


def _with_subsequent_read(trial: Trial, column: str) -> Trial:
    """Return the trial with the times of `column`, which its inputs name as the subsequent therapy."""
    rows = trial.columns.rows_as_read(column)
    noticed: list[eq.EqsolveWarning] = []
    with eq.collect_warnings(noticed):
        contents = read_contents(trial.inputs)
    if not np.allclose(contents.time[rows], trial.time, rtol=2 * NOISE, atol=0):
        cause = f"Column {column!r} gives days, but the trial's times are in {trial.time_unit}."
        raise eq.DataError(Message(cause, Sentence("Give the end of follow-up as a date, with {Trial.time}.")))
    assert contents.subsequent is not None
    times = {name: getattr(trial, name) for name in ("time", "switches", "progression", "cut_off")}
    times = {name: values for name, values in times.items() if values is not None}
    times["subsequent"] = contents.subsequent[rows]
    tied = dict(zip(times, merge_close(*times.values()), strict=True))
    other = _replaced(trial, reserved=contents.reserved, **tied)
    known = {getattr(text, "cause", text) for text in trial.warnings}
    with collected(other.warnings):
        for warning in noticed:
            if warning.cause not in known:
                eq.warn(warning)
    return other


def with_subsequent_as_switch(trial: Trial) -> Trial:
    """Return the trial for a method that can adjust for a subsequent therapy.

    A therapy that starts before a patient's first switch becomes that patient's only switch.
    """
    if not isinstance(trial, Trial) or trial.subsequent is None:
        return trial
    therapy_alone = np.full_like(trial.switches, np.inf)
    therapy_alone[:, 0] = trial.subsequent
    comes_first = trial.subsequent < trial.switches[:, 0]
    return _replaced(trial, switches=np.where(comes_first[:, None], therapy_alone, trial.switches))


def across_processes(trial: Trial, covariates: tuple[Covariates, ...], device: Devices) -> Trial:
    """Return the trial of all processes. The few columns are shared, so that all agree on the grid and the design."""

    def gathered(array: HostArray) -> HostArray:
        of_all, _ = eq.gather(array, device)
        return of_all

    time = gathered(trial.time)
    if len(time) == trial.n:
        return trial
    # The processes' rows of switches must be equally long before they can be joined.
    own_width = trial.switches.shape[1]
    width = gathered(np.array([own_width])).max()
    switches = gathered(np.pad(trial.switches, [(0, 0), (0, width - own_width)], constant_values=np.inf))
    columns = trial.columns.gathered(trial.columns.used_by(*covariates), len(time), device)
    time, switches = merge_close(time, switches)
    return _replaced(
        trial,
        time=time,
        switches=switches,
        in_control=gathered(trial.in_control),
        event=gathered(trial.event),
        columns=columns,
        progression=None,
        cut_off=None,
        subsequent=None,
        history=None,
    )


def time_varying(trial: Trial, confounders: Covariates) -> VaryingConfounders:
    """Return the confounders' model columns, from the long table."""
    if trial.history is None:
        raise eq.DataError(
            Sentence("Time-varying {option.confounders} come from a long table. Give it with {Trial.long}.")
        )
    return trial.history.varying(confounders, trial.columns, trial.time)


def is_same_trial(one: Trial, other: Trial) -> bool:
    """Return whether two analyses took the same trial.

    Their complete cases may differ, and one may count a subsequent therapy as a switch.
    """
    if one.arms != other.arms or one.source.files != other.source.files:
        return False
    if one.complete_cases:
        return True
    same_switches = np.array_equal(with_subsequent_as_switch(one).switches, with_subsequent_as_switch(other).switches)
    return np.array_equal(one.time, other.time) and same_switches


def _replaced(trial: Trial, **attributes: object) -> Trial:
    """Return a copy with these attributes, and a list of warnings of its own. Nothing is read or checked again."""
    other = object.__new__(type(trial))
    other.__setstate__(vars(trial) | attributes | {"warnings": list(trial.warnings)})
    return other
